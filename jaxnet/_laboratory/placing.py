"""Where on its filament each spot of a track lies, counted from the minus end."""

import numpy as np

from jaxnet import _imaging
from jaxnet._files.tracks import Spots
from jaxnet._laboratory import walking
from jaxnet._laboratory.runs import Runs
from jaxnet._laboratory.settings import place
from jaxnet._network import Network, Paths
from jaxnet._network.paths import spans
from jaxnet._network.sites import along_filaments
from jaxnet._types import Options

NEAR = 0.25  # µm from its filament, beyond which a spot has left it: about a microscope's resolution
_SAMPLED = 0.05  # µm between the points of a filament, among which a spot's nearest is sought
_MOST_SAMPLES = 5_000_000


def on_filaments(runs: Runs, places: np.ndarray, net: Network, unit: float) -> tuple[Runs, np.ndarray]:
    """Each track goes to the filament on which it stays longest from its start. Also their lengths."""
    from scipy.spatial import KDTree

    points, starts = _imaging.geometry(net)
    paths, owner = (
        Paths(unit * points, starts),
        np.unique(net.filament[: len(starts) - 1], return_inverse=True)[1],
    )
    _, first, last = paths.arcs()
    length = last - first
    lengths, before = np.bincount(owner, length), along_filaments(owner, length)[0]
    if (counts := np.ceil(length / _SAMPLED).astype(int)).sum() > _MOST_SAMPLES:
        raise ValueError(f"The filaments are {length.sum():,.0f} µm long in all: too long. Check `pixel`.")
    segment, k = spans(counts)
    size = min(points.shape[1], places.shape[1])
    begin, end = (paths.along(segment, (k + half) / counts[segment])[:, :size] for half in (0, 1))
    middle, places = (begin + end) / 2, places[:, :size]
    # A further coordinate keeps filaments far apart, so that one tree finds the nearest point of any of them.
    apart = 10 * np.ptp(np.r_[middle, places], axis=0).sum() + 1
    nearest = owner[segment[KDTree(middle).query(places)[1]]]
    track, filament = np.divmod(np.unique(runs.track * len(lengths) + nearest), len(lengths))
    offset = np.searchsorted(runs.track, track)
    pair, rank = spans(np.searchsorted(runs.track, track, "right") - offset)
    spot = offset[pair] + rank
    tree = KDTree(np.c_[middle, apart * owner[segment]])
    distance, at = tree.query(np.c_[places[spot], apart * filament[pair]])
    chord = (end - begin)[at]
    share = np.sum((places[spot] - middle[at]) * chord, 1) / np.maximum(
        np.sum(chord**2, 1), _SAMPLED**2 / 100
    )
    x = before[segment[at]] + (k[at] + 0.5 + share) * (length / counts)[segment[at]]
    tried = Runs(pair, runs.frame[spot], x, filament[pair], runs.followed[spot], runs.row[spot])
    stays = tried.always(distance < NEAR)
    best = np.lexsort((np.bincount(pair, stays * distance), -np.bincount(pair, stays), track))
    chosen = np.isin(pair, best[np.diff(track[best], prepend=-1) > 0])
    return tried._replace(
        track=track[pair],
        followed=tried.followed & stays,
        filament=np.where(stays[tried.first], tried.filament, -1),
    ).picked(chosen), lengths


def on_a_line(spots: Spots, runs: Runs, settings: Options) -> tuple[Runs, np.ndarray | None]:
    """Positions count from the filament's left end, which is at `origin`."""
    x, lengths = runs.x - place(settings["origin"], 1)[0], None
    if spots.has("length"):
        lengths, own = (
            np.zeros(runs.filament.max() + 1),
            spots.amounts("length", "length", settings["pixel"])[runs.row],
        )
        lengths[runs.filament] = own
        if not np.all((own > 0) & (lengths[runs.filament] == own)):
            raise ValueError(
                f"{spots.table.path} needs one length for each filament: add a column `filament`."
            )
        if settings["length"] is not None and not np.allclose(own, settings["length"]):
            spots.table.remarks.append(
                "It has its own column of lengths, so `length` (--length) is not used."
            )
    elif settings["length"] is not None:
        lengths = np.full(runs.filament.max() + 1, settings["length"])
    if lengths is not None and np.any((x < -2 * NEAR) | (x > lengths[runs.filament] + 2 * NEAR)):
        raise ValueError(
            f"{spots.table.path} has positions from {runs.x.min():.4g} to {runs.x.max():.4g} µm, beyond the "
            "filament. Correct its `length`, or give the place of its left end as `origin` (--origin)."
        )
    return runs._replace(x=x), lengths


def forward(runs: Runs, lengths: np.ndarray | None, settings: Options, remarks: list[str]) -> Runs:
    """With x toward each filament's plus end."""
    plus_end, count = settings["plus_end"], runs.filament.max() + 1 if lengths is None else len(lengths)
    back = walking.turned(runs, count, plus_end)
    wrong = (back != (plus_end == "left"))[np.unique(runs.filament)]
    if turned := int(wrong.sum()) * bool(plus_end or settings["net"]):
        remarks.append(
            f"On {turned} filaments the tracks run toward the minus end, so those are turned round."
        )
    end = 0 if lengths is None else lengths[runs.filament]
    return runs._replace(x=np.where(back[runs.filament], end - runs.x, runs.x))
