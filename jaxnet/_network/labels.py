"""What a file says of each segment, beside its geometry."""

import dataclasses
import functools
import zlib
from typing import NamedTuple

import numpy as np

from jaxnet._network.paths import Curves


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Arrays of numbers or text by name. They compare by value, as a static part of a pytree must."""

    columns: dict[str, np.ndarray]

    @functools.cached_property
    def _hash(self) -> int:
        return hash(tuple((name, zlib.crc32(values.tobytes())) for name, values in self.columns.items()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or list(self.columns) != list(other.columns):
            return False
        return self is other or all(
            v.tobytes() == other.columns[k].tobytes() for k, v in self.columns.items()
        )

    def picked(self, index: np.ndarray | slice) -> "Labels":
        return Labels({name: values[index] for name, values in self.columns.items()})


NO_LABELS = Labels({})


class Along(NamedTuple):
    """The `labels` of all points of some `curves`. Each holds half way to the next point."""

    curves: Curves
    labels: Labels

    def _changes(self, values: np.ndarray) -> np.ndarray:
        """From each point to the next of its line."""
        changes = np.diff(np.unique(values, return_inverse=True)[1]) != 0
        changes[self.curves.paths.starts[1:-1] - 1] = False
        return changes

    def is_measured(self, values: np.ndarray) -> bool:
        """Whether these are numbers that change at most steps, as a brightness does, and mark no patches."""
        steps = np.diff(self.curves.arc) > 0
        steps[self.curves.paths.starts[1:-1] - 1] = False
        varied = values.dtype.kind == "f" and len(np.unique(values)) > 2
        return varied and bool(self._changes(values)[steps].mean() > 0.5)

    def steps(self, values: np.ndarray) -> np.ndarray:
        """The points after which a filament is cut."""
        return np.flatnonzero(self._changes(values) & (not self.is_measured(values)))

    def cuts(self) -> np.ndarray:
        """The places where a label changes, the seam of a ring included."""
        curves, starts, found = self.curves, self.curves.paths.starts, [np.zeros(0)]
        for values in (v for v in self.labels.columns.values() if not self.is_measured(v)):
            codes, steps = np.unique(values, return_inverse=True)[1], self.steps(values)
            found.append((curves.arc[steps] + curves.arc[steps + 1]) / 2)
            found.append(curves.first[curves.closed & (codes[starts[:-1]] != codes[starts[1:] - 1])])
        places = np.concatenate(found)
        return curves.snapped(places, curves.line_at(places), 0.0)

    def of_segments(self, line: np.ndarray, first: np.ndarray, length: np.ndarray) -> Labels:
        """For the stretches that begin at these places: their labels, or the means of those measured."""
        curves, arc = self.curves, self.curves.arc
        borders = np.r_[arc[0], (arc[1:] + arc[:-1]) / 2, arc[-1]]
        beyond = np.maximum(first + length - curves.last[line], 0)  # a ring's seam
        places = np.stack([first, first + length - beyond, curves.first[line], curves.first[line] + beyond])
        middle = np.where(2 * beyond > length, places[2:].mean(0), places[:2].mean(0))

        def total(values: np.ndarray) -> np.ndarray:
            return [-1, 1, -1, 1] @ np.interp(places, borders, np.cumsum(np.r_[0, values * np.diff(borders)]))

        def own(values: np.ndarray) -> np.ndarray:
            if not self.is_measured(values):
                return values[np.searchsorted(borders[1:-1], middle)]
            known = total(np.isfinite(values))
            return total(np.nan_to_num(values, posinf=0, neginf=0)) / np.where(known > 0, known, np.nan)

        return Labels({name: own(values) for name, values in self.labels.columns.items()})
