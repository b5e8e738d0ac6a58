"""Which straight pieces of lines are within reach of each other, by way of a k-d tree."""

from typing import NamedTuple

import numpy as np

from jaxnet import _resources
from jaxnet._network.paths import Curves, spans

MAX_CROSSINGS = 3_000_000  # each makes two segments and four links, which keeps a network within its limit
_MAX_PAIRS = 100_000_000  # of pieces near enough to be compared, about a minute's work
_BYTES_PER_PAIR = 80
_LONGEST = 1.5  # pieces longer than this many times the mean are cut, so that one search radius suits all
_SAMPLE = 2000  # pieces whose neighbours are counted to foresee the work
_BATCH = 2**16  # pairs compared at a time, which stay in the processor's cache


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


class Chords(NamedTuple):
    """In the order of their lines, and along each. Methods take arrays of indices."""

    curves: Curves
    start: np.ndarray
    step: np.ndarray
    arc: np.ndarray
    length: np.ndarray
    line: np.ndarray

    @classmethod
    def of(cls, curves: Curves) -> "Chords":
        (points, starts), arc = curves.paths, curves.arc
        first = np.delete(np.arange(len(arc)), starts[1:] - 1)
        first = first[arc[first + 1] > arc[first]]
        length = arc[first + 1] - arc[first]
        parts = np.ceil(length / (_LONGEST * length.mean())).astype(int)
        piece, place = spans(parts)
        first, share = first[piece], 1 / parts[piece]
        step, length = (points[first + 1] - points[first]) * share[:, None], length[piece] * share
        line = np.searchsorted(starts, first, "right") - 1
        start = points[first] + place[:, None] * step
        return cls(curves, start, step, arc[first] + place * length, length, line)

    def point(self, piece: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        return self.start[piece] + fraction[:, None] * self.step[piece]

    def place(self, piece: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        return self.arc[piece] + fraction * self.length[piece]

    def foot(self, piece: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fraction of a piece that is nearest to a point, and their distance."""
        offset, step = point - self.start[piece], self.step[piece]
        fraction = np.clip(dot(offset, step) / dot(step, step), 0, 1)
        miss = offset - fraction[:, None] * step
        return fraction, np.sqrt(dot(miss, miss))

    def nearest(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fractions of two pieces at which they are nearest, and their distance."""
        u, v, offset = self.step[a], self.step[b], self.start[b] - self.start[a]
        across = u - v * (dot(u, v) / dot(v, v))[:, None]
        s = np.clip(dot(across, offset) / np.maximum(dot(across, across), np.finfo(float).tiny ** 0.5), 0, 1)
        t = self.foot(b, self.point(a, s))[0]
        s, distance = self.foot(a, self.point(b, t))
        return s, t, distance

    def beside(self, piece: np.ndarray, way: int) -> np.ndarray:
        """The next piece along the line (`way` 1) or the last (−1), round a ring's seam; or −1 at an end."""
        line, other = self.line[piece], piece + way
        past = self.line[other % len(self.line)] != line
        past |= (other < 0) | (other == len(self.line))
        seam = np.searchsorted(self.line, line[past], "left" if way > 0 else "right") - (way < 0)
        other[past] = np.where(self.curves.closed[line[past]], seam, -1)
        return other

    def rounding(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.maximum(self.curves.rounding[self.line[a]], self.curves.rounding[self.line[b]])

    def are_neighbours(self, a: np.ndarray, b: np.ndarray, reach: float) -> np.ndarray:
        """Whether two pieces are within reach along their own line."""
        line, (early, late) = self.line[a], (np.minimum(a, b), np.maximum(a, b))
        gap = self.arc[late] - self.arc[early] - self.length[early]
        around = self.curves.length[line] - gap - self.length[a] - self.length[b]
        gap = np.where(self.curves.closed[line], np.minimum(gap, around), gap)
        return (line == self.line[b]) & (gap <= reach + self.curves.rounding[line])


class Contacts(NamedTuple):
    """Pairs of pieces `a` and `b`, which are `distance` apart at the fractions `s` and `t`."""

    a: np.ndarray
    b: np.ndarray
    s: np.ndarray
    t: np.ndarray
    distance: np.ndarray

    def picked(self, index: np.ndarray) -> "Contacts":
        return Contacts(*(column[index] for column in self))


def too_many(what: str, reach: float) -> ValueError:
    remedy = "Lower `reach`, which is in the unit of the coordinates" if reach else "Take a part of the field"
    return ValueError(f"With a reach of {reach:g}, {what}. {remedy}, or use fewer filaments.")


def _candidates(pieces: Chords, reach: float) -> np.ndarray:
    from scipy.spatial import KDTree

    centres = pieces.start + pieces.step / 2
    radius = pieces.length.max() + reach + pieces.curves.rounding.max()
    tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
    sample = centres[np.random.default_rng(0).integers(len(centres), size=_SAMPLE)]
    pairs = (tree.count_neighbors(KDTree(sample), radius) / _SAMPLE - 1) * len(centres) / 2
    if pairs > _MAX_PAIRS:
        limits = f"the limits are {_MAX_PAIRS:,} such pairs and {MAX_CROSSINGS:,} crossings"
        raise too_many(f"about {pairs:,.0f} pairs of pieces could meet, and {limits}", reach)
    _resources.require_memory(_BYTES_PER_PAIR * pairs, "Finding the crossings", "Lower `reach`.")
    return tree.query_pairs(radius, output_type="ndarray")


def contacts(pieces: Chords, reach: float) -> Contacts:
    """All but neighbours, with a < b. Those within one line stand both ways, since a ring has no order."""
    pairs, found = _candidates(pieces, reach), []
    for batch in np.array_split(pairs, len(pairs) // _BATCH + 1):
        a, b = batch[~pieces.are_neighbours(*batch.T, reach)].T  # type: ignore[call-arg]
        near = Contacts(a, b, *pieces.nearest(a, b))
        near = near.picked(near.distance <= reach + pieces.rounding(a, b))
        own = near.picked(pieces.line[near.a] == pieces.line[near.b])
        found += [near, Contacts(own.b, own.a, own.t, own.s, own.distance)]
    return Contacts(*map(np.concatenate, zip(*found, strict=True)))
