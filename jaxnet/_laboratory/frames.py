"""The frames of a film of single molecules: their interval, the last, and the shortest visible track."""

import numpy as np

from jaxnet._checks import whole_number
from jaxnet._files.tracks import OFF_FRAME, Spots
from jaxnet._laboratory.runs import Recording, Runs
from jaxnet._types import Options

_NEAR = 4  # frames, up to which a gap tells whether times are on a grid
_LATE = 0.05  # of the frames. So many may come late, as a camera's do when its buffer is full
_SAME = 0.01  # the relative difference of two intervals that only rounding has made
_TELLING = 5  # tracks of the least length, from which it is no chance that none is shorter


def frames_of(
    spots: Spots, time: np.ndarray, track: np.ndarray, film: np.ndarray, interval: float | None
) -> tuple[np.ndarray, float]:
    """Times may be rounded, so the interval comes from all the steps, and frames from step to step."""
    path, gaps = spots.table.path, np.diff(time)[(np.diff(track) == 0) & (np.diff(time) > 0)]
    if interval is None:
        interval = gaps[gaps < 1.5 * np.quantile(gaps, 0.1)].mean()
    moments, owner = np.unique(np.c_[film, time], axis=0, return_inverse=True)
    begins = np.diff(moments[:, 0], prepend=-1) > 0
    jumps = np.where(begins, moments[:, 1], np.diff(moments[:, 1], prepend=0)) / interval
    near = ~begins & (jumps < _NEAR)
    late = near & (np.abs(jumps - np.rint(jumps)) > OFF_FRAME)
    steps, even = np.where(late, np.floor(jumps), np.rint(jumps)), near & ~late
    ratio = jumps[even].sum() / max(steps[even].sum(), 1) if even.any() else 1
    rounding = OFF_FRAME / np.sqrt(max(even.sum(), 1))
    if late.sum() > _LATE * near.sum() or np.any(jumps[late] < 1) or abs(ratio - 1) > max(_SAME, rounding):
        raise ValueError(
            f"{path}: its times are not those of frames {interval:.4g} s apart, but most differ by "
            f"{np.median(gaps):.4g} s. Give the true `interval` (--interval), or correct the unit of the "
            "times. If it holds several films, tell them apart by a column `film`."
        )
    if late.any():
        spots.table.remarks.append(f"{late.sum()} frames come late, and are taken to be on time.")
    total = np.cumsum(steps)
    frames = total - (total - steps)[begins][np.cumsum(begins) - 1]
    return frames.astype(int)[owner.ravel()], float(interval)


def _shortest(spots: Spots, runs: Runs, interval: float, given: int | None, notes: list[str]) -> int:
    spans = (runs.frame - runs.frame[runs.first])[~runs.steps()[0]] + 1
    least, stated = int(spans.min()), given
    if given is None and spots.has("shortest"):
        if (frames := spots.counts("shortest")) is None:
            frames = np.ceil(spots.amounts("shortest", "time") / interval - OFF_FRAME / 10) + 1
        stated = int(np.nanmax(np.r_[1, frames]))
    if stated is None:
        notes.append(
            f"Without `shortest`, every track of {least} frames or more is taken to have been found."
        )
        return least
    if whole_number("shortest", stated, 1) < least and np.sum(spans == least) >= _TELLING:
        used = (
            "so that is taken instead" if given is None else "which lowers the rates if none could be found"
        )
        spots.table.remarks.append(f"`shortest` is {stated}, but no track has under {least} frames, {used}.")
        return least if given is None else given
    return stated


def film_of(spots: Spots, runs: Runs, interval: float, settings: Options, notes: list[str]) -> Recording:
    latest, duration = int(runs.frame.max()), settings["duration"]
    if duration is None and (stated := spots.counts("duration")) is not None and not np.isnan(stated[0]):
        duration = stated[0] * interval
    if duration is None:
        notes.append(
            f"Without `duration`, the film is taken to end with the last spot, at {latest * interval:.4g} s."
        )
    elif runs.frame.min() < 0 or latest > duration / interval + 1:
        raise ValueError(
            f"{spots.table.path} has times from {runs.frame.min() * interval:.6g} to "
            f"{latest * interval:.6g} s, and the film lasts from 0 to its `duration` (--duration), "
            f"{duration:.6g} s. Correct one of them."
        )
    last = latest if duration is None else max(latest, int(duration / interval + OFF_FRAME) - 1)
    return Recording(interval, last, _shortest(spots, runs, interval, settings["shortest"], notes))
