"""Which film each spot is from, in a table that pools several. Each film may number its tracks anew."""

import numpy as np

from jaxnet._files.table import Table


def joined(*columns: np.ndarray) -> np.ndarray:
    """A number for each distinct row of these, in their order."""
    found = np.zeros(len(columns[0]), int)
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        found = np.unique(found * len(values) + own, return_inverse=True)[1]
    return found


def _distinct(*columns: np.ndarray) -> int:
    return int(joined(*columns).max()) + 1


def _runs(*columns: np.ndarray) -> int:
    return 1 + int(np.any([np.diff(column) != 0 for column in columns], 0).sum())


def keeps_tracks(film: np.ndarray, track: np.ndarray) -> bool:
    """Whether it leaves tracks their spots, as the name of each frame's own file would not."""
    return 2 * _distinct(film, track) <= len(track) or _distinct(film, track) == _distinct(track)


def unnamed(table: Table, rows: np.ndarray, track: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For these rows, where no header says `film`. All is one film unless the tracks themselves deny it.

    A column tells films apart if the rows come in a block for each of its values, and the same tracks are in
    several blocks at the same times. Without one, a film begins where tracks and time both start again.
    """
    none, count = np.zeros(len(rows), int), _distinct(track)
    clashes = len(rows) - _distinct(track, time)
    if _runs(track) == count and not clashes:
        return none
    for column in (k for k in range(table.width) if clashes and k not in table.taken):
        film = np.unique(table.coded(column)[0][rows], return_inverse=True)[1]
        if 1 < _runs(film) == film.max() + 1 <= count and _distinct(film, track, time) == len(rows):
            table.remarks.append(
                f"Its {table.title(table.take(column, 'films'))} is taken to tell films apart."
            )
            return film
    film = np.r_[0, np.cumsum((np.diff(track) < 0) & (np.diff(time) < 0))]
    again = _distinct(film, track)
    if again == _runs(film, track) > count and np.bincount(film).min() > 1 and keeps_tracks(film, track):
        table.remarks.append(
            f"Its tracks are numbered anew, and so are taken to be from {film.max() + 1} films."
        )
        return film
    return none
