"""From traced lines to the segments and links of a network.

A filament is cut at its stations: its two ends, unless it is closed, the places where it meets another, and
those where a label changes. A station has a junction `before` it, where the last segment arrives, and one
`after` it. Links lead from each junction before a meeting to every junction after it. Where only a label
changes, the two are one.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxnet._checks import check_range, float_type, whole_number
from jaxnet._network import topology
from jaxnet._network.labels import NO_LABELS, Along, Labels
from jaxnet._network.meetings import Listed, meetings
from jaxnet._network.paths import Curves, Paths, Tracing
from jaxnet._network.wiring import Links
from jaxnet._types import Values

Points = Values | Sequence[Sequence[float]]
Polarity = str | Points
MAX_POINTS = 30_000_000


class Mesh(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    length: np.ndarray
    positions: np.ndarray
    tracing: Tracing
    links: Links | None
    labels: Labels


def _line(k: int, given: Points) -> np.ndarray:
    try:
        line = np.asarray(given, float)
    except (TypeError, ValueError):
        line = np.zeros(0)
    if line.ndim != 2 or line.shape[1] not in (2, 3):
        raise ValueError(
            f"Filament {k} must be an (n, 2) or (n, 3) array of points. Give a list of such arrays."
        )
    if len(line) < 2:
        raise ValueError(f"Filament {k} has {len(line)} point, and a line needs two: remove it.")
    return line


def checked_paths(lines: Iterable[Points]) -> Paths:
    if isinstance(lines, str) or not isinstance(lines, Iterable):
        raise ValueError("`lines` must be a list of arrays of points. For a file, use `read_filaments`.")
    arrays = [_line(k, line) for k, line in enumerate(lines)]
    if not arrays:
        raise ValueError("There are no filaments: give at least one line.")
    if len({line.shape[1] for line in arrays}) > 1:
        raise ValueError("Some filaments have two coordinates and some three: give all a z, or none.")
    if (count := sum(map(len, arrays))) > MAX_POINTS:
        raise ValueError(f"The filaments have {count:,} points and the limit is {MAX_POINTS:,}: thin them.")
    paths = Paths.of(arrays)
    for point in np.flatnonzero(~np.isfinite(paths.points).all(1))[:1]:
        k = np.searchsorted(paths.starts, point, "right") - 1
        raise ValueError(
            f"Point {point - paths.starts[k]} of filament {k} has a NaN or infinite coordinate: remove "
            "it, or split the filament there."
        )
    return paths


def _reversed(paths: Paths, polarity: Polarity, seed: int) -> np.ndarray:
    """Which lines are listed from their plus ends."""
    count, dimension = len(paths.starts) - 1, paths.points.shape[1]
    if isinstance(polarity, str) and polarity in ("listed", "forward"):
        return np.zeros(count, bool)
    if isinstance(polarity, str) and polarity == "random":
        return np.random.default_rng(whole_number("seed", seed, 0)).random(count) < 0.5
    try:
        centres = np.atleast_2d(np.asarray(polarity, float))
    except (TypeError, ValueError):
        centres = np.zeros((0, 0))
    if centres.ndim > 2 or not 2 <= centres.shape[1] <= dimension or not np.isfinite(centres).all():
        raise ValueError(
            f'`polarity` must be "listed", "random", or centres with {dimension} coordinates each, toward '
            f"which the minus ends point; got {polarity!r}."
        )
    from scipy.spatial import KDTree

    ends = paths.points[[paths.starts[:-1], paths.starts[1:] - 1], : centres.shape[1]]
    first, last = KDTree(centres).query(ends)[0]
    return last < first


def _polarised(paths: Paths, labels: Labels, polarity: Polarity, seed: int) -> Along:
    if (reverse := _reversed(paths, polarity, seed)).any():
        every = np.arange(len(reverse))
        order = paths._replace(points=np.arange(len(paths.points))).picked(every, reverse).points
        paths, labels = paths._replace(points=paths.points[order]), labels.picked(order)
    return Along(Curves.of(paths), labels)


def _stations(curves: Curves, met: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each station's place and filament, in order; and the two stations of each meeting."""
    inner = np.r_[met.ravel(), cuts]
    alone = curves.closed & (np.bincount(curves.line_at(inner), minlength=len(curves.first)) == 0)
    ends = np.r_[curves.first[~curves.closed | alone], curves.last[~curves.closed]]
    places = np.r_[ends, inner]
    filament, order = curves.line_at(places), np.argsort(places, kind="stable")
    new = np.diff(places[order], prepend=-np.inf) > curves.rounding[filament[order]]
    new |= np.diff(filament[order], prepend=-1) > 0
    station = np.empty(len(places), int)
    station[order] = np.cumsum(new) - 1
    distance = places[order][new]
    distance[station[: len(ends)]] = ends
    return distance, filament[order][new], station[len(ends) :][: met.size].reshape(-1, 2)


def _links(before: np.ndarray, after: np.ndarray, pairs: np.ndarray) -> Links | None:
    """`before` and `after` are each station's junctions, or -1 at an end. So far, all motors go straight."""
    through = np.flatnonzero((before >= 0) & (after >= 0) & (before != after))
    start, goal = np.r_[pairs, pairs[:, ::-1]].T
    possible = (before[start] >= 0) & (after[goal] >= 0) & (start != goal)
    start, goal = np.divmod(np.unique((start * len(before) + goal)[possible]), len(before))
    choices = np.bincount(start, minlength=len(before))
    straight = np.arange(len(through) + len(start)) < len(through)
    share = np.r_[-1.0 * (choices[through] > 0), 1 / choices[start]]
    ends = before[np.r_[through, start]].astype(np.int32), after[np.r_[through, goal]].astype(np.int32)
    return Links(*ends, straight.astype(float_type()), straight, share) if len(share) else None


def mesh(
    lines: Iterable[Points],
    reach: float,
    polarity: Polarity,
    seed: int,
    shared: bool,
    listed: Listed | None = None,
    labels: Labels = NO_LABELS,
) -> Mesh:
    """`listed` are the junctions that a file names, and `labels` those of all points in order."""
    if check_range("reach", reach).ndim:
        raise ValueError("`reach` is one distance, in the unit of the coordinates.")
    curves = (along := _polarised(checked_paths(lines), labels, polarity, seed)).curves
    for k in np.flatnonzero(curves.length == 0)[:1]:
        raise ValueError(f"Filament {k} has no length, as its points coincide: remove it.")
    distance, filament, pairs = _stations(curves, meetings(curves, float(reach), listed), along.cuts())
    final = np.diff(filament, append=-1) != 0
    starts = np.flatnonzero(~final | curves.closed[filament])  # the stations at which a segment begins
    line = filament[starts]
    stops = np.where(final[starts], np.searchsorted(filament, line), starts + 1)
    places, links = curves.paths.at(curves.arc, distance)[:, :2], None
    if shared:
        after = before = topology.groups(pairs[:, 0], pairs[:, 1], len(distance))
        positions = np.stack([np.bincount(after, axis) / np.bincount(after) for axis in places.T], 1)
    else:
        # Only a minus end or a meeting needs a junction of its own to begin a segment.
        apart = ~np.isin(starts, stops) | np.isin(starts, pairs)
        before, after = np.full((2, len(distance)), -1)
        before[stops] = np.cumsum(1 + apart) - 1
        after[starts] = np.where(apart, before[stops] - 1, before[starts])
        positions = places[np.c_[starts, stops][np.c_[apart, np.ones_like(apart)]]]
        links = _links(before, after, pairs)
    length = distance[stops] - distance[starts] + final[starts] * curves.length[line]
    tracing = Tracing(curves.cut(line, distance[starts], distance[stops]), line)
    labels = along.of_segments(line, distance[starts], length) if labels.columns else labels
    return Mesh(after[starts], before[stops], length, positions, tracing, links, labels)
