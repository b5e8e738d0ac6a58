"""Many lines in one array, and pieces cut out of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxnet._types import Flags, Numeric, Values

_ROUNDING = 1e-5  # of a line's length: files keep about six digits, so nearer points are the same


def spans(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes: each member's group, and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


class Paths(NamedTuple):
    """Line k is `points[starts[k] : starts[k + 1]]`."""

    points: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, lines: Sequence[np.ndarray | Sequence[Sequence[float]]]) -> "Paths":
        return cls(np.concatenate(lines, dtype=float), np.cumsum([0, *map(len, lines)]))

    def line(self, k: int) -> np.ndarray:
        return np.array(self.points[self.starts[k] : self.starts[k + 1]])

    def arcs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's distance along all lines laid end to end, and each line's beginning and end."""
        steps = np.r_[0, np.linalg.norm(np.diff(self.points, axis=0), axis=1)]
        steps[self.starts[1:-1]] = 0
        steps[self.starts[1:-1]] = steps.mean()  # a gap, so that an end is not also the next beginning
        arc = np.cumsum(steps)
        return arc, arc[self.starts[:-1]], arc[self.starts[1:] - 1]

    def at(self, arc: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The points at these distances, given those of `arcs`."""
        return np.stack([np.interp(wanted, arc, axis) for axis in np.asarray(self.points).T], -1)

    def along(self, line: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """The points at these fractions of these lines."""
        arc, first, last = self.arcs()
        return self.at(arc, first[line] + fraction * (last - first)[line])

    def cut(self, arc: np.ndarray, first: np.ndarray, last: np.ndarray) -> "Paths":
        """The stretches between these distances, each within one line."""
        after, before = np.searchsorted(arc, first, "right"), np.searchsorted(arc, last)
        counts = np.maximum(before - after, 0) + 2
        (stretch, place), starts = spans(counts), np.r_[0, np.cumsum(counts)]
        points = self.points[np.minimum(after[stretch] + place - 1, len(arc) - 1)]
        points[starts[:-1]], points[starts[1:] - 1] = self.at(arc, first), self.at(arc, last)
        return Paths(points, starts)

    def picked(self, lines: np.ndarray | slice, reverse: Flags = False) -> "Paths":
        """Some of the lines, each reversed or not."""
        first, counts = self.starts[:-1][lines], np.diff(self.starts)[lines]
        line, place = spans(counts)
        place = np.where(np.broadcast_to(reverse, counts.shape)[line], counts[line] - 1 - place, place)
        return Paths(self.points[first[line] + place], np.r_[0, np.cumsum(counts)])


class Curves(NamedTuple):
    """Lines with their `arcs`. A *place* is a distance on `arc`. Places within `rounding` are the same."""

    paths: Paths
    arc: np.ndarray
    first: np.ndarray
    last: np.ndarray
    length: np.ndarray
    rounding: np.ndarray
    closed: np.ndarray

    @classmethod
    def of(cls, paths: Paths) -> "Curves":
        (arc, first, last), (points, starts) = paths.arcs(), paths
        gap, rounding = (
            np.linalg.norm(points[starts[:-1]] - points[starts[1:] - 1], axis=1),
            _ROUNDING * (last - first),
        )
        return cls(paths, arc, first, last, last - first, rounding, gap <= rounding)

    def line_at(self, places: Values | tuple[float, float]) -> np.ndarray:
        return np.searchsorted((self.last[:-1] + self.first[1:]) / 2, places)

    def snapped(self, places: np.ndarray, line: np.ndarray, within: Numeric) -> np.ndarray:
        """Moved to the ends that are this near. A ring has no ends, and its seam is its first place."""
        first, last, closed = self.first[line], self.last[line], self.closed[line]
        nearer = np.where(places - first < last - places, first, last)
        moves = np.abs(places - nearer) <= np.where(closed, self.rounding[line], within)
        return np.where(moves, np.where(closed, first, nearer), places)

    def apart(self, one: Values, other: Any) -> np.ndarray:
        """The distance between places along their line, or infinity."""
        line, gap = self.line_at(one), np.abs(np.subtract(one, other))
        gap = np.where(self.closed[line], np.minimum(gap, self.length[line] - gap), gap)
        return np.where(line == self.line_at(other), gap, np.inf)

    def cut(self, line: np.ndarray, first: np.ndarray, last: np.ndarray) -> Paths:
        """The stretches between these places. On a ring, one that does not rise goes round the seam."""
        round_ = last <= first
        counts = 1 + round_
        owner, half = spans(counts)
        begin = np.where(half == 0, first[owner], self.first[line[owner]])
        end = np.where(round_[owner] & (half == 0), self.last[line[owner]], last[owner])
        points, starts = self.paths.cut(self.arc, begin, end)
        return Paths(points, starts[np.r_[0, np.cumsum(counts)]])


class Tracing(NamedTuple):
    """Each segment's path, and its filament if the network was made of filaments."""

    paths: Paths
    filament: Values | None = None
