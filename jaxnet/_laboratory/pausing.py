"""The steps of tracks, as evidence on a motor's walking speed and on its pauses or reversals."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced
from jaxnet._fitting import parameters
from jaxnet._fitting.minimise import FROM_NEARBY, Point, minimise
from jaxnet._laboratory import hidden, walking
from jaxnet._laboratory.hidden import Gait, Steps
from jaxnet._laboratory.observation import Observation
from jaxnet._laboratory.result import STATES, Curve
from jaxnet._laboratory.runs import Runs
from jaxnet._models.motor import DIMER
from jaxnet._types import Numeric

_STRIDES = 2  # that a motor makes at least in a step, on average
_SPARSEST = 100  # frames in a step, for one that hardly moves
_NEVER = 1e-9  # for a rate or a speed that a model lacks
_VAGUE = 5.0  # the width of a prior on each logarithm, which only keeps a flat one from running away
_TESTED = 8000  # steps in a test for pauses. Each costs time, and pauses that so many cannot show are slight
_FEWEST = 30  # steps from frame to frame, below which no test is made
_CLAIMED = 13.8  # the fall in χ² that chance gives two further parameters once in a thousand times
_FIXED = 0.5  # the error of a logarithm, below which pauses have a rate and a duration
_BRIEFEST = 1.5  # switches in a frame. A state that is left sooner is hardly more than noise
_GAUSSIAN = 0.1  # and below which the likelihood is a Gaussian, to a tenth of an error at the interval's ends
_STARTS = [
    (share, frames) for share in (0.15, 0.5) for frames in (1.5, 8.0, 60.0)
]  # paused, and for how long
_STEPS, _NEGLIGIBLE = 40, 0.01  # of a descent, and in its χ²
_QUEUED = 0.05  # the share of the stops that are behind a paused motor, from which `pause` is notably high
_SHOWN = 12, 4000  # tracks in a picture, and their steps
_MISSED = 0.05  # the share of the steps that lie in other bars than the model's, beyond what chance makes
_BARS = 30  # of a histogram


def frames_in_a_step(pace: Numeric) -> Numeric:
    """For a motor that goes so far in a frame. Else its waits between single strides would pass for
    pauses."""
    return (jnp if is_traced(pace) else np).clip(_STRIDES * DIMER // pace, 1, _SPARSEST)


class Estimate(NamedTuple):
    """The `best` logarithms of a `Gait`, which are `free` or held, with their `errors`.

    The first `count` free ones are wanted. The `whitener` takes their changes to independent errors, and the
    `path` takes those to changes in all. Tracks differ more than the model says by the factor `spread`.
    """

    best: Point
    centre: np.ndarray
    whitener: np.ndarray
    path: np.ndarray
    spread: float

    @property
    def gait(self) -> Gait:
        return Gait(*np.exp(self.best.x))

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(np.linalg.inv(self.whitener), axis=1)


@dataclasses.dataclass(frozen=True)
class TrackSteps:
    """A track's steps are `counted` once it has clearly moved. So it biases nothing that those which never do
    are left out as stuck. Motors that `turn` walk back in their second state."""

    steps: Steps
    counted: np.ndarray
    track: np.ndarray
    frame: np.ndarray  # at the end of each step, since the track began
    x: np.ndarray
    interval: float
    turn: bool

    @classmethod
    def of(
        cls, runs: Runs, used: np.ndarray, landed: np.ndarray, interval: float, turn: bool
    ) -> "TrackSteps":
        """`runs` have a spot in every frame, and the steps from those that are `used` begin their tracks."""
        real, pace = np.diff(runs.row, prepend=-1) != 0, runs.steps()[2][used]
        every = 1 if turn else int(frames_in_a_step(max(abs(pace.mean()), _NEVER)))
        kept = np.flatnonzero((runs.frame - runs.frame[runs.first]) % every == 0)
        runs, real, landed, interval = runs.picked(kept), real[kept], landed[kept], every * interval
        spot = np.flatnonzero(runs.steps()[0][:-1] & used[kept[1:] - 1])
        runs = runs._replace(frame=(runs.frame - runs.frame[runs.first]) // every)
        last = np.maximum.accumulate(np.arange(len(real)) * real)[spot]
        steps = Steps(runs.first[spot] == spot, landed[spot], real[spot + 1], runs.x[spot + 1] - runs.x[last])
        own = runs.track[spot], runs.frame[spot + 1], runs.x[spot + 1]
        return cls(
            steps, walking.has_moved(runs.picked(real))[np.cumsum(real) - 1][spot], *own, interval, turn
        )

    def _some(self, count: int) -> "TrackSteps":
        """Whole tracks from all over the film, with about so many steps."""
        number = np.cumsum(np.asarray(self.steps.begins)) - 1
        kept = number % -(-len(number) // count) == 0
        own = (values[kept] for values in (self.counted, self.track, self.frame, self.x))
        return TrackSteps(Steps(*(np.asarray(v)[kept] for v in self.steps)), *own, self.interval, self.turn)  # type: ignore[call-arg]

    @functools.cached_property
    def _single(self) -> np.ndarray:
        """The counted steps that span one frame."""
        begins, _, seen, moved = map(np.asarray, self.steps)
        return moved[self.counted & seen & (begins | np.roll(seen, 1))]

    @property
    def are_enough(self) -> bool:
        return len(self._single) >= _FEWEST

    def _guess(self, share: float, frames: float) -> np.ndarray:
        noise, stop = walking.jitter(self._single), max(share / (1 - share) / frames, _NEVER)
        speed = np.abs(self._single).mean() if self.turn else abs(self._single.mean()) / (1 - share)
        back = speed if self.turn else _NEVER * speed
        return np.log(np.array(Gait(speed, stop, 1 / frames, back, noise / 2, noise**2 / 2)))

    def _slopes(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The deviance, and the slopes of each step's log-likelihood."""
        values, slopes, _ = hidden.scores(logs, self.steps)
        return -2 * values[self.counted].sum(), slopes[self.counted]

    def measure(self, logs: np.ndarray, centre: np.ndarray) -> Point:
        """The outer product of the steps' slopes stands for the curvature."""
        (deviance, slopes), pull = self._slopes(logs), (logs - centre) / _VAGUE
        deviance, curvature = deviance + pull @ pull, slopes.T @ slopes + np.eye(len(logs)) / _VAGUE**2
        return Point(
            logs, deviance if np.isfinite(deviance) else np.inf, pull / _VAGUE - slopes.sum(0), curvature
        )

    def _best(self, start: np.ndarray, centre: np.ndarray, held: tuple[str, ...]) -> Point:
        chart = parameters.chart({"gait": np.exp(start)}, {})[0]
        measure, mask = functools.partial(self.measure, centre=centre), np.isin(Gait._fields, held)
        return minimise(measure, start, chart, mask, _STEPS, _NEGLIGIBLE, FROM_NEARBY).best

    def _estimate(self, start: np.ndarray, centre: np.ndarray) -> Estimate:
        """Where tracks differ more than chance, the likelihood is widened (Chandler and Bate 2007)."""
        best, wanted = self._best(start, centre, () if self.turn else ("back",)), slice(3 + self.turn)
        free = np.flatnonzero(self.turn | (np.array(Gait._fields) != "back"))
        covariance = np.zeros_like(best.curvature)
        covariance[np.ix_(free, free)] = np.linalg.inv(best.curvature[np.ix_(free, free)])
        firsts = np.unique(self.track[self.counted], return_index=True)[1]
        pulls = np.add.reduceat(self._slopes(best.x)[1], firsts) @ covariance[:, wanted]
        inverse = np.linalg.inv(np.linalg.cholesky(covariance[wanted, wanted]))
        spread, axes = np.linalg.eigh(inverse @ pulls.T @ pulls @ inverse.T)
        spread, turned = np.maximum(spread, 1), axes.T @ inverse
        path = covariance[:, wanted] @ turned.T
        return Estimate(best, centre, turned / np.sqrt(spread)[:, None], path, float(spread.mean()))

    @functools.cached_property
    def _sample(self) -> "TrackSteps":
        return self._some(_TESTED)

    @functools.cached_property
    def _rough(self) -> Estimate:
        starts = [self._guess(*start) for start in _STARTS]
        start = min(starts, key=lambda logs: self._sample.measure(logs, logs).chi2)
        return self._sample._estimate(start, start)

    @functools.cached_property
    def estimate(self) -> Estimate:
        is_all = len(self._sample.track) == len(self.track)
        return self._rough if is_all else self._estimate(self._rough.best.x, self._rough.centre)

    @functools.cached_property
    def evidence(self) -> float:
        """The rise in χ² for a motor that never stops."""
        steady = self._sample._best(start := self._guess(0, 1), start, ("stop", "go", "back"))
        return max(steady.chi2 - self._rough.best.chi2, 0) / self._rough.spread

    @property
    def switch(self) -> bool:
        """Whether they clearly do, and at rates that can be told."""
        if not self.are_enough or self.evidence < _CLAIMED:
            return False
        return bool(np.all(self._rough.errors < _FIXED) and max(self._rough.gait[1:3]) < _BRIEFEST)

    def verdict(self, fitted: bool, bound: float, crowded: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """What the test has found, and what needs action. A µm of a lane has so many motors `bound`."""
        if self.turn:
            return (
                "Motors turn toward the minus end at the rate `reversal`, and walk there at `speed_back`.",
            ), self._misfit()
        if not self.are_enough or (crowded and not fitted):
            why = "queues would pass for them" if self.are_enough else "there are too few steps"
            return (f"Pauses were not sought, since {why}.",), ()
        rise = f"without them, χ² rises by {self.evidence:.1f}"
        if not self.switch:
            return (f"The tracks show no clear pauses: {rise}.",), ()
        if not fitted:
            return (), ("The motors pause, so `speed` is a mean. Add pause and resume to `free` (--free).",)
        speed, stop, go, _, noise, _ = np.exp(self.estimate.best.x)
        found = f"The tracks show pauses: {rise}. Spots are localised to {1e3 * noise:.0f} nm."
        caution = (
            f"About {min(queued := speed * bound / (stop + go), 1):.0%} of the stops may be behind another "
            "motor, which raises `pause`. Give the true `lanes`, or film at a lower concentration."
        )
        return (found,), (caution,) * bool(queued > _QUEUED) + self._misfit()

    def observation(self) -> "Switching":
        from scipy import sparse

        count = len(errors := self.estimate.errors)
        values = np.exp(self.estimate.best.x[:count]) / self.interval
        return Switching(np.arange(count), values, errors * values, sparse.eye_array(count), moves=self)

    def _histogram(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the steps: the middles of its bars, their counts, and those of this gait."""
        from scipy.special import ndtr

        gait = Gait(*np.exp(logs))
        first = hidden.scores(logs, self._sample.steps).joint[self._sample.counted].sum(2).mean(0)
        chance, mean, variance, _ = map(np.asarray, hidden.outcomes_of(gait))
        counts, edges = np.histogram(self._single, _BARS, tuple(np.quantile(self._single, [0.001, 0.999])))
        below = ndtr((edges[:, None, None] - mean) / np.sqrt(variance + 2 * np.square(gait.localisation)))
        expected = len(self._single) * np.diff(np.sum(below * chance.sum(2) * first[:, None], (1, 2)))
        return (edges[1:] + edges[:-1]) / 2, counts * 1.0, expected

    def _misfit(self) -> tuple[str, ...]:
        _, counts, expected = self._histogram(self.estimate.best.x)
        share = (np.abs(counts - expected).sum() - np.sqrt(expected).sum()) / 2 / counts.sum()
        note = f"Two states miss {share:.0%} of the steps, so their rates are only a rough description."
        return (note,) * bool(share > _MISSED)

    def curves(self, name: str, rates: np.ndarray) -> Iterator[Curve]:
        """The steps beside the model's, and some tracks with the chance of the second state."""
        logs = np.r_[np.log(rates * self.interval), self.estimate.best.x[len(rates) :]]
        middles, counts, expected = self._histogram(logs)
        yield Curve(
            name,
            "count",
            f"step in {self.interval:.3g} s (µm)",
            middles,
            counts,
            np.sqrt(expected + 1),
            expected,
        )
        some = self._some(min(_SHOWN[0] * len(self.track) // len(np.unique(self.track)) + 1, _SHOWN[1]))
        second = hidden.smoothed(hidden.scores(logs, some.steps).joint, np.asarray(some.steps.begins))
        time = some.frame * self.interval
        yield Curve(
            name,
            STATES[self.turn],
            "time since first seen (s)",
            np.c_[time, some.track],
            some.x,
            None,
            second,
        )


@dataclasses.dataclass(frozen=True)
class Switching(Observation):
    """The `values` are the likeliest speed and rates. Their χ² is the rise in the deviance of the `moves`."""

    moves: TrackSteps = dataclasses.field(kw_only=True)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        estimate, rates = self.moves.estimate, np.maximum(columns[:, :1], _NEVER)
        misses, slopes = estimate.whitener @ np.log(rates[:, 0] / self.values), np.eye(len(rates))
        if np.any(estimate.errors > _GAUSSIAN) and (square := misses @ misses) > _NEGLIGIBLE:
            # Scaled so that the squares, and their gradient, are those of the true likelihood.
            found = self.moves.measure(estimate.best.x + estimate.path @ misses, estimate.centre)
            factor = np.sqrt(max(found.chi2 - estimate.best.chi2, _NEGLIGIBLE**2) / square)
            misses, slopes = factor * misses, factor * slopes
            slopes += np.outer(misses, found.gradient @ estimate.path - factor * misses) / (misses @ misses)
        return np.c_[misses, slopes @ estimate.whitener @ (columns[:, 1:] / rates)]
