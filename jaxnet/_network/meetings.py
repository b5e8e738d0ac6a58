"""Where lines cross, touch or pass near each other, by way of a k-d tree over their straight pieces."""

from typing import Any, NamedTuple

import numpy as np

from jaxnet import _resources
from jaxnet._network import topology
from jaxnet._network.paths import Paths, spans

MAX_CROSSINGS = 3_000_000  # each makes two segments and four links, which keeps a network within its limit
_MAX_PAIRS = 100_000_000  # of pieces near enough to be compared, about a minute's work
_BYTES_PER_PAIR = 80
_LONGEST = 1.5  # pieces longer than this many times the mean are cut, so that one search radius suits all
_SAMPLE = 2000  # pieces whose neighbours are counted to foresee the work
_BATCH = 2**16  # pairs compared at a time, which stay in the processor's cache
_OWN_BEND = 2.0  # points of one line under this many reaches apart along it are neighbours, and do not meet


class _Pieces(NamedTuple):
    start: np.ndarray
    step: np.ndarray
    arc: np.ndarray
    length: np.ndarray
    line: np.ndarray


def _pieces(paths: Paths, arc: np.ndarray) -> _Pieces:
    first = np.delete(np.arange(len(arc)), paths.starts[1:] - 1)
    first = first[arc[first + 1] > arc[first]]
    length = arc[first + 1] - arc[first]
    parts = np.ceil(length / (_LONGEST * length.mean())).astype(int)
    piece, place = spans(parts)
    first, share = first[piece], 1 / parts[piece]
    step, length = (paths.points[first + 1] - paths.points[first]) * share[:, None], length[piece] * share
    line = np.searchsorted(paths.starts, first, "right") - 1
    return _Pieces(
        paths.points[first] + place[:, None] * step, step, arc[first] + place * length, length, line
    )


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def _foot(offset: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The fraction of a piece that is nearest to a point, which is given from the piece's start."""
    return np.clip(_dot(offset, step) / _dot(step, step), 0, 1)


def _nearest(pieces: _Pieces, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distance between two pieces, and the fractions of each at which it is least."""
    u, v, offset = pieces.step[a], pieces.step[b], pieces.start[b] - pieces.start[a]
    across = u - v * (_dot(u, v) / _dot(v, v))[:, None]
    s = np.clip(_dot(across, offset) / np.maximum(_dot(across, across), np.finfo(float).tiny ** 0.5), 0, 1)
    t = _foot(s[:, None] * u - offset, v)
    s = _foot(offset + t[:, None] * v, u)
    return np.linalg.norm(offset + t[:, None] * v - s[:, None] * u, axis=1), s, t


def _too_many(what: str, reach: float) -> ValueError:
    remedy = "Lower `reach`, which is in the unit of the coordinates" if reach else "Take a part of the field"
    return ValueError(f"With a reach of {reach:g}, {what}. {remedy}, or use fewer filaments.")


def _candidates(pieces: _Pieces, within: float, reach: float) -> np.ndarray:
    from scipy.spatial import KDTree

    centres, radius = pieces.start + pieces.step / 2, pieces.length.max() + within
    tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
    sample = centres[np.random.default_rng(0).integers(len(centres), size=_SAMPLE)]
    pairs = (tree.count_neighbors(KDTree(sample), radius) / _SAMPLE - 1) * len(centres) / 2
    if pairs > _MAX_PAIRS:
        limits = f"the limits are {_MAX_PAIRS:,} such pairs and {MAX_CROSSINGS:,} crossings"
        raise _too_many(f"about {pairs:,.0f} pairs of pieces could meet, and {limits}", reach)
    _resources.require_memory(_BYTES_PER_PAIR * pairs, "Finding the crossings", "Lower `reach`.")
    return tree.query_pairs(radius, output_type="ndarray")  # type: ignore[no-any-return]


def _contacts(pieces: _Pieces, within: float, reach: float) -> list[np.ndarray]:
    """The pairs of pieces a < b that are `within` each other's reach; their distance, and where on each."""
    pairs, found = _candidates(pieces, within, reach), []
    for batch in np.array_split(pairs, len(pairs) // _BATCH + 1):
        a, b = batch.T
        apart = pieces.arc[b] - pieces.arc[a] - pieces.length[a] > _OWN_BEND * within
        a, b = batch[apart | (pieces.line[a] != pieces.line[b])].T
        distance, s, t = _nearest(pieces, a, b)
        found.append([column[distance <= within] for column in (a, b, distance, s, t)])
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def _stretches(pieces: _Pieces, a: np.ndarray, b: np.ndarray, within: float) -> Any:
    """Labels contacts alike where the two lines stay within reach from one to the next."""
    count, joined = len(pieces.line), []
    order = np.argsort(keys := a * count + b)
    for moved, other, stride in ((a, b, count), (b, a, 1)):
        following = order[np.minimum(np.searchsorted(keys, keys + stride, sorter=order), len(keys) - 1)]
        near = np.flatnonzero(keys[following] == keys + stride)
        near = near[pieces.line[moved[near] + 1] == pieces.line[moved[near]]]
        offset, step = pieces.start[moved[near] + 1] - pieces.start[other[near]], pieces.step[other[near]]
        near = near[np.linalg.norm(offset - _foot(offset, step)[:, None] * step, axis=1) <= within]
        joined.append([near, following[near]])
    one, other = np.concatenate(joined, axis=1)
    return topology.groups(one, other, len(keys))


def meetings(paths: Paths, arc: np.ndarray, reach: float, rounding: float) -> np.ndarray:
    """Distances (meeting, which line) on `arc`. Lines side by side meet once, where they are nearest."""
    pieces, within = _pieces(paths, arc), reach + rounding
    a, b, distance, s, t = _contacts(pieces, within, reach)
    if not len(a):
        return np.zeros((0, 2))
    stretch = _stretches(pieces, a, b, within)
    if (count := stretch.max() + 1) > MAX_CROSSINGS:
        raise _too_many(f"there would be {count:,} crossings, and the limit is {MAX_CROSSINGS:,}", reach)
    places = np.c_[pieces.arc[a] + s * pieces.length[a], pieces.arc[b] + t * pieces.length[b]]
    # Among places that are equally near, take the most central.
    off_centre = np.abs(places[:, 0] - (np.bincount(stretch, places[:, 0]) / np.bincount(stretch))[stretch])
    least = np.full(count, np.inf)
    np.minimum.at(least, stretch, distance)
    order = np.lexsort(
        (off_centre, distance > least[stretch] + np.finfo(float).eps ** 0.25 * rounding, stretch)
    )
    return places[order[np.diff(stretch[order], prepend=-1) > 0]]
