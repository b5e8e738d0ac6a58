"""Spots that form tracks, and their losses and speeds as data for a fit."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxnet._fitting.uncertainty import student
from jaxnet._laboratory.observation import Counts, Observation
from jaxnet._network.paths import spans

if TYPE_CHECKING:
    from scipy import sparse

_PER_CLASS, _CLASSES = 40, 5  # events in each class of age or of place, at least; and classes, at most
_THEORY = (
    0.005  # the relative error of mean field in a speed, which keeps perfect data from seeming to defy it
)
_SLOWING = 0.05  # of the speeds' range along the filament: the crowd fluctuates, for all tracks at once
_MOST_SPOTS = 50_000_000
_TAIL = 5  # tracks that must be left for the survival curve to go on


class Runs(NamedTuple):
    """Spots, by track and then by frame. `x` is in µm from the minus end, of the `filament` of that spot.

    A spot is `followed` unless its track has left the filament, or splits after it. `row` is its place in the
    table.
    """

    track: np.ndarray
    frame: np.ndarray
    x: np.ndarray
    filament: np.ndarray
    followed: np.ndarray
    row: np.ndarray

    def picked(self, spots: np.ndarray) -> "Runs":
        return Runs(*(values[spots] for values in self))

    @property
    def first(self) -> np.ndarray:
        """The first spot of each spot's track."""
        return np.searchsorted(self.track, self.track)

    def always(self, holds: np.ndarray) -> np.ndarray:
        """Whether something has held from the track's first spot to this one."""
        return np.maximum.accumulate(np.where(holds, -1, np.arange(len(holds)))) < self.first

    def steps(self) -> tuple[np.ndarray, ...]:
        """To each spot's next: whether there is one, the frames, and the distance."""
        goes_on = np.diff(self.track, append=-1) == 0
        return goes_on, *(np.where(goes_on, np.diff(v, append=0), 0) for v in (self.frame, self.x))

    def paired(self) -> np.ndarray:
        """Whether each spot is followed to a next."""
        return self.steps()[0] & self.followed & np.roll(self.followed, -1)

    def in_every_frame(self) -> "Runs":
        """With spots evenly spaced in gaps, where a tracker missed frames or only the ends were marked."""
        _, frames, moved = self.steps()
        if (counts := np.where(self.paired(), frames, 1)).sum() > _MOST_SPOTS:
            raise ValueError(f"The tracks span {counts.sum():,} frames in all: too many. Check `interval`.")
        spot, later = spans(counts)
        found = self.picked(spot)
        return found._replace(frame=found.frame + later, x=found.x + later * (moved / counts)[spot])


class Recording(NamedTuple):
    """Frames are `interval` s apart, up to number `last`. A visible track spans at least `shortest`."""

    interval: float
    last: int
    shortest: int


def without(runs: Runs, spots: np.ndarray, why: str, remarks: list[str]) -> Runs:
    if spots.all():
        raise ValueError(f"All tracks {why}. Check the settings, and the unit of the positions.")
    if count := len(np.unique(runs.track[spots])):
        remarks.append(f"Left out {count} tracks that {why}.")
    return runs.picked(~spots)


def _sums(
    rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, shape: tuple[int, int]
) -> "sparse.csr_array":
    from scipy import sparse

    return sparse.csr_array((weights.astype(float), (rows, columns)), shape)


def classes(events: np.ndarray) -> np.ndarray:
    """Borders between classes with about equal numbers of these events."""
    count = int(np.clip(len(events) // _PER_CLASS, 1, _CLASSES))
    return np.unique(np.quantile(events, np.arange(1, count) / count, method="lower") if len(events) else [])


def losses_by_age(
    age: np.ndarray, trials: np.ndarray, lost: np.ndarray, cell: np.ndarray, size: int
) -> Observation:
    """By age, so that a motor with two lifetimes shows as a poor fit."""
    borders = classes(age[lost])
    group = np.unique(np.searchsorted(borders, age), return_inverse=True)[1]
    total, count = np.bincount(group, trials), np.bincount(group, lost)
    design = _sums(group, cell, trials, (len(total), size))
    return Counts(borders[: len(total) - 1], count, np.sqrt(count + 1), design, trials=total)


def speeds_by_place(
    runs: Runs, used: np.ndarray, place: np.ndarray, cell: np.ndarray, size: int, interval: float
) -> Observation:
    """By place. Errors come from the spread between tracks, whatever ties the steps of one together."""
    frames, moved = (values[used] for values in runs.steps()[1:])
    track, place = np.unique(runs.track[used], return_inverse=True)[1], place[used]
    tracks, seconds = int(track.max()) + 1, frames * interval
    borders = np.quantile(place, np.arange(1, (n := len(classes(np.arange(tracks))) + 1)) / n)
    group = np.unique(np.searchsorted(borders, place), return_inverse=True)[1]
    time = np.bincount(group, seconds)
    speed = np.bincount(group, moved) / time
    misses = _sums(track, group, (moved - speed[group] * seconds) / time[group], (tracks, len(time)))
    widened = (student(max(tracks - len(time), 1)) / student(np.inf)) ** 2 * tracks / max(tracks - 1, 1)
    floor = (_THEORY if tracks > 1 else 1) * moved.sum() / time.sum()
    floor = np.hypot(floor, _SLOWING * np.ptp(speed))
    covariance = widened * (misses.T @ misses).toarray() + floor**2 * (1 + np.eye(len(time)))
    design = _sums(group, cell[used], seconds / time[group], (len(time), size))
    return Observation(np.bincount(group, seconds * place) / time, speed, None, design).correlated(covariance)


def kaplan_meier(age: np.ndarray, trials: np.ndarray, lost: np.ndarray) -> tuple[np.ndarray, ...]:
    """Ages in frames, the share that is left after each, and its error by Greenwood's formula."""
    size = int((age + trials).max()) + 1
    at_risk = np.cumsum(np.bincount(age, minlength=size) - np.bincount(age + trials, minlength=size))
    ages = np.arange(age.min(), size)
    ages = ages[np.logical_and.accumulate(at_risk[ages] >= min(_TAIL, at_risk.max()))]
    ending, at_risk = np.bincount(age, lost, size)[ages], at_risk[ages]
    left = np.cumprod(1 - ending / at_risk)
    variance = np.cumsum(ending / (at_risk * np.maximum(at_risk - ending, 1)))
    return ages, left, np.maximum(left * np.sqrt(variance), 1 / at_risk.max())
