"""Which tracks are of motors that walk toward the plus end, and how fast a track in a plane goes.

A track's noise is how far it would get by chance. That shows in its moves against its own direction, which
a motor that pauses does not make. A track is left out only if its data show that it is no walker. So brief
ones stay, and bias nothing.
"""

from typing import NamedTuple

import numpy as np

from jaxnet._laboratory.runs import Runs, without
from jaxnet._types import Numeric

SURE = 4.0  # times its noise, from which a distance is no chance
_MAD = 1.4826  # the standard deviation of a Gaussian, over its median absolute deviation
_PARTS = 16  # of a track: enough for a mean, and long enough for diffusion to show above localisation
_SLOW = 0.25  # of the walkers' speed, below which a track that gets nowhere is not one of them
_RESTLESS = 2.0  # times the usual noise of a step. Steps back that large on average are diffusion
_STEADY = 0.9  # its mean step back over their rms, from which it never turns
_NEIGHBOURS, _SLOWER = 41, 25  # steps near one place, and the percentile that is taken as its speed
_RESOLVED = 5.0  # times its error. Measured along its own direction, such a velocity is under 2% too high
_LEAST_NOISE = 1e-6  # µm, for synthetic tracks that have none
_A_KIND = 10  # tracks that run backward, from which those are no accident
_FEW = 0.1  # of the tracks. If fewer run toward a stated plus end, that is stated wrongly


def jitter(steps: np.ndarray) -> float:
    """The noise of a step. Two in a row mostly have one state, so pauses hardly add to it."""
    return max(float(_MAD * np.median(np.abs(np.diff(steps))) / np.sqrt(2)), _LEAST_NOISE)


class _Motion(NamedTuple):
    """For each track. `step` is the usual noise of one step, of any track."""

    distance: np.ndarray
    frames: np.ndarray
    noise: np.ndarray
    back: np.ndarray  # the rms of its steps back
    step: float

    @classmethod
    def of(cls, runs: Runs) -> "_Motion":
        (_, frames, moved), size, used = runs.steps(), runs.track.max() + 1, runs.paired()
        track, frames, moved = runs.track[used], frames[used], moved[used]
        count, time, distance = (np.bincount(track, v, size) for v in (None, frames, moved))
        own = (moved - frames * (distance / np.maximum(time, 1))[track]) / np.sqrt(frames)
        if (several := count[track] > 1).any():
            own = (own * np.sqrt(count / np.maximum(count - 1, 1))[track])[several]
        else:  # each run is given by its two ends, so only the tracks together tell
            own = (
                (np.abs(moved) - frames * np.median(np.abs(moved) / frames)) / np.sqrt(frames)
                if len(own)
                else own
            )
        step = max(_MAD * np.median(np.abs(own)) if len(own) else 0, _LEAST_NOISE)
        step = min(step, jitter(moved[frames == 1])) if np.sum(several & (frames == 1)) > _PARTS else step

        lag, so_far = np.maximum(count // _PARTS, 1), np.r_[0, np.cumsum(moved)]
        ahead = np.arange(len(track)) + lag[track]
        fits = ahead <= np.cumsum(count)[track]
        leaps, owner = so_far[ahead[fits]] - so_far[:-1][fits], track[fits]
        against = np.minimum(leaps * np.sign(distance)[owner], 0)
        spread = np.sqrt(
            2 * np.bincount(owner, against**2, size) / np.maximum(np.bincount(owner, None, size), 1)
        )
        noise = np.sqrt(np.maximum(spread**2 - step**2, 0) * count / lag + step**2)
        back = np.sqrt(np.bincount(track, np.minimum(moved, 0) ** 2 / frames, size) / np.maximum(count, 1))
        return cls(distance, time, noise, back, float(step))

    def clear(self) -> np.ndarray:
        """1 for a track that clearly runs forward, −1 for backward, and else 0."""
        return np.sign(self.distance) * (np.abs(self.distance) > SURE * self.noise)


def noise_of(runs: Runs) -> float:
    return _Motion.of(runs).step


def has_moved(runs: Runs) -> np.ndarray:
    """Whether each spot's track has by then clearly left its first place."""
    return ~runs.always(np.abs(runs.x - runs.x[runs.first]) < SURE * noise_of(runs))


def backward(runs: Runs) -> np.ndarray:
    """The spots of the tracks that end behind their start, if so many clearly do that they are a kind."""
    motion = _Motion.of(runs)
    back, ahead = (np.sum(motion.clear() == way) for way in (-1, 1))
    return (motion.distance < 0)[runs.track] & (min(back, ahead) > 0) & (back >= max(_A_KIND, _FEW * ahead))


def turning(runs: Runs) -> int:
    """How many tracks clearly go both ways; or 0, if their steps have no memory, as in diffusion."""
    (_, _, moved), apart = runs.steps(), runs.track * (np.ptp(runs.x) + 1)
    gone = (np.maximum.accumulate(way * runs.x + apart) - apart - way * runs.x for way in (1, -1))
    both = np.logical_and(*(np.isin(runs.track, runs.track[v > 2 * SURE * noise_of(runs)]) for v in gone))
    pairs = (both & runs.paired())[:-2] & runs.paired()[2:] & (runs.track[:-2] == runs.track[2:])
    memory = (moved[:-2] * moved[2:])[pairs]  # neighbouring steps share an error of localisation
    return len(np.unique(runs.track[both])) * bool(memory.sum() > SURE * np.linalg.norm(memory))


def turned(runs: Runs, count: int, plus_end: str | None) -> np.ndarray:
    """Whether each of `count` filaments has its plus end at small x: as stated, or as most tracks run."""
    motion, first = _Motion.of(runs), np.unique(runs.first)
    filament, way = runs.filament[first], motion.clear()[runs.track[first]]
    right, left = (np.bincount(filament, way == sign, count) for sign in (1, -1))
    most = np.where(
        right == left, np.bincount(filament, motion.distance[runs.track[first]], count) < 0, left > right
    )
    if plus_end is None:
        return most
    toward, away = (left, right) if plus_end == "left" else (right, left)
    if toward.sum() < _FEW * away.sum():
        raise ValueError(f"The tracks run away from the {plus_end}: check `plus_end` (--plus-end).")
    return np.where((toward > 0) & (toward >= _FEW * away), plus_end == "left", most)


def _possible(runs: Runs, walking: np.ndarray, lengths: np.ndarray | None) -> Numeric:
    """How fast those that are clearly `walking` pass where each track begins, which in a jam is slowly."""
    from scipy import ndimage

    if lengths is None or not (used := runs.paired() & walking[runs.track]).any():
        return np.inf
    (_, frames, moved), left, first = runs.steps(), lengths[runs.filament] - runs.x, np.unique(runs.first)
    order, found = np.flatnonzero(used)[np.argsort(left[used])], np.zeros(len(walking))
    speed = ndimage.percentile_filter(moved[order] / frames[order], _SLOWER, _NEIGHBOURS, mode="reflect")
    found[runs.track[first]] = np.interp(left[first], left[order], speed)
    return found


def walkers(runs: Runs, lengths: np.ndarray | None, remarks: list[str], turn: bool = False) -> Runs:
    """Without the tracks that run backward, diffuse or are stuck. Where motors `turn`, any that moves
    stays."""
    motion = _Motion.of(runs)
    way, velocity = motion.clear(), motion.distance / np.maximum(motion.frames, 1)
    usual = np.median(velocity[way > 0]) if np.any(way > 0) else 0
    expected = np.minimum(usual, _possible(runs, way > 0, lengths)) * motion.frames
    told = (1 - _SLOW) * expected > SURE * motion.step * np.sqrt(motion.frames)
    slow, restless = told & (motion.distance < _SLOW * expected), motion.back > _RESTLESS * motion.step
    restless |= slow & (motion.noise > SURE * motion.step)
    if turn:
        still = np.bincount(runs.track, has_moved(runs)) == 0
        return without(runs, (still & told)[runs.track], "are stuck", remarks)
    for tracks, why in (
        ((way < 0) | (restless & (-motion.distance > _STEADY * motion.back * motion.frames)), "run backward"),
        ((way == 0) & restless, "diffuse"),
        ((way == 0) & slow, "are stuck"),
    ):
        runs = without(runs, tracks[runs.track], why, remarks)
    return runs


class _Lines(NamedTuple):
    """Each track's velocity per frame, from a straight fit; and its variance along any one axis."""

    velocity: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, runs: Runs, places: np.ndarray) -> "_Lines":
        track, count = runs.track, np.maximum(np.bincount(runs.track), 1)
        time, *axes = (v - (np.bincount(track, v) / count)[track] for v in (runs.frame, *places.T))
        spread = np.maximum(np.bincount(track, time**2), 1e-9)
        velocity = np.stack([np.bincount(track, time * v) / spread for v in axes], 1)
        misses = (np.stack(axes, 1) - time[:, None] * velocity[track])[(inner := count[track] > 2)]
        misses *= np.sqrt(count / np.maximum(count - 2, 1))[track[inner], None]
        # Neighbouring misses differ by the noise of localisation alone, however a track bends or pauses.
        jumps = np.diff(misses, axis=0)[np.diff(track[inner]) == 0]
        noise = _MAD * np.median(np.abs(jumps), axis=0) / np.sqrt(2) if len(jumps) else np.zeros(1)
        return cls(velocity, max(np.mean(noise**2), _LEAST_NOISE**2) / spread)


def along_lines(runs: Runs, places: np.ndarray) -> Runs:
    """With x along each track's own direction."""
    velocity = _Lines.of(runs, places).velocity[runs.track]
    size = np.linalg.norm(velocity, axis=1)
    return runs._replace(x=np.sum((places - places[runs.first]) * velocity, 1) / np.where(size > 0, size, 1))


def timed(runs: Runs, places: np.ndarray, path: str) -> np.ndarray:
    """The spots of tracks so long that their direction is known. On others, noise would count as progress.

    That is decided by their duration and the speed of all, since a track's own speed would select the fast.
    """
    lines, present, axes = _Lines.of(runs, places), np.unique(runs.track), places.shape[1]
    square, variance = np.sum(lines.velocity[present] ** 2, 1), lines.variance[present]
    weight = 1 / (variance * (variance + max(np.median(square - axes * variance), 0)))
    speed = np.sqrt(max(np.average(square - axes * variance, weights=weight), 0))
    if not (resolved := speed > _RESOLVED * np.sqrt(lines.variance))[present].any():
        raise ValueError(
            f"{path}: nothing moves by much more than the noise of its position. If the motors are only "
            "slow, give their filaments as `net` (--net)."
        )
    return resolved[runs.track]
