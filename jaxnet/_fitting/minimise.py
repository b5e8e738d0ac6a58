"""Least squares within bounds, as an optax optimiser on the host.

Gradient descent alone needs thousands of steps on the long valleys that kinetic rates make. So the
gradient is scaled by the damped Gauss–Newton matrix (Levenberg–Marquardt), from exact derivatives.
"""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxnet import _resources
from jaxnet._checks import by_precision, epsilon
from jaxnet._fitting.parameters import Chart

if TYPE_CHECKING:
    import optax

_REACH = 2.0  # the longest step in a free coordinate: a factor of e² on a positive parameter
_LINEAR_REACH = 5.0  # a parameter without bounds may move this many times its start, and its own size
_OWN_DAMPING, _SHARED_DAMPING = 1e-2, 1e-4  # of a coordinate's curvature and of the mean, for flat ones
_FACTORS = ((0.5, 0.1), (0.1, 0.7), (-np.inf, 2.0))  # on the damping, by the share of its promise a step kept
_AFTER_FAILURE, _LEAST_AFTER_FAILURE, _LEAST_DAMPING = 8.0, 1e-4, 1e-12
_OF_THE_WAY = 0.03  # to a goal: a gain that is smaller leaves χ² well on its side of that
_THREADS = 4  # more would only wait for Python, which has a third of the work
_NUDGE = 1e-4  # of a second difference: the fourth root of the rounding error
_STALLS = 3  # steps in a row that gain nothing: one or two also occur on entering a valley


class Point(NamedTuple):
    """Free coordinates, and there χ², half its gradient, and the Gauss–Newton matrix."""

    x: np.ndarray
    chi2: float
    gradient: np.ndarray
    curvature: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray) -> "Point":
        with np.errstate(all="ignore"):
            chi2, curvature = float(residuals @ residuals), jacobian.T @ jacobian
            return cls(
                x, chi2 if np.isfinite(chi2 + curvature.sum()) else np.inf, residuals @ jacobian, curvature
            )


class Descent(NamedTuple):
    best: Point
    steps: int
    converged: bool


@dataclasses.dataclass(frozen=True)
class Approach:
    """A descent begins with `damping`, and ends once a step promises under `enough` of what matters."""

    damping: float
    enough: float


FROM_AFAR = Approach(damping=10.0, enough=1e-6)  # wary at first, and precise, since the parameters are wanted
FROM_NEARBY = Approach(damping=0.01, enough=1.0)  # along a profile, where only χ² is


@functools.cache
def _optimiser() -> "optax.GradientTransformationExtraArgs":
    import optax

    def update(
        gradient: np.ndarray, state: PyTree, params: PyTree = None, **extra: PyTree
    ) -> tuple[np.ndarray, PyTree]:
        curvature, free = extra["curvature"], extra["free"]
        # Coordinates are logarithms or in units of the start, so one damping suits them all.
        own, tiny = curvature.diagonal(), epsilon()
        mean = own.sum() / len(own) or 1.0
        ridge = extra["damping"] * (_OWN_DAMPING * own + _SHARED_DAMPING * mean)
        ridge += len(own) * tiny * (own + tiny * mean)
        step = np.zeros(len(own))
        step[free] = np.linalg.solve((curvature + np.diag(ridge))[free][:, free], gradient[free])
        return np.clip(-step, -extra["reach"], extra["reach"]), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def minimise(
    measure: Callable[[np.ndarray], Point],
    start: np.ndarray,
    chart: Chart,
    held: np.ndarray,
    max_steps: int,
    negligible: float,
    approach: Approach,
    goal: float | None = None,
) -> Descent:
    """Descend from `start`, leaving the coordinates marked `held` where they are.

    A change in χ² below `negligible` counts as none. So does one that is small beside the way to a `goal`, if
    all that matters is where χ² lies from that.
    """
    optimiser, memory, linear = _optimiser(), _optimiser().init(start), chart.linear
    best, damping, stalls, (low, high) = measure(start), approach.damping * _FACTORS[0][1], 0, chart.box
    relative, least_move = by_precision(1e-7, 1e-4), by_precision(5e-11, 2e-4)
    for steps in range(1, max_steps + 1):
        if not np.isfinite(best.chi2):
            break
        blocked = (best.x <= low) & (best.gradient > 0) | (best.x >= high) & (best.gradient < 0)
        reach = _REACH * np.where(linear, _LINEAR_REACH + np.abs(best.x), 1)
        extra = {"curvature": best.curvature, "free": ~held & ~blocked, "reach": reach}
        change = optimiser.update(best.gradient, memory, damping=damping, **extra)[0]
        move = np.clip(best.x + change, low, high) - best.x

        # Converged when steps no longer matter, cannot move at all, or promise nothing even undamped.
        matters = relative * abs(best.chi2) + negligible
        matters += 0 if goal is None else _OF_THE_WAY * abs(best.chi2 - goal)
        if level := -change @ best.gradient <= approach.enough * matters:
            undamped = optimiser.update(best.gradient, memory, damping=0, **extra)[0]
            level = (
                np.all(np.abs(undamped) < reach) and -undamped @ best.gradient <= approach.enough * matters
            )
        if stalls >= _STALLS or level or np.abs(move).max() < least_move:
            return Descent(best, steps, True)
        if steps == max_steps:
            break
        new, promised = measure(best.x + move), -move @ (2 * best.gradient + best.curvature @ move)
        gain = best.chi2 - new.chi2
        stalls = stalls + 1 if abs(gain) <= matters and promised <= 10 * matters else 0
        if gain > 0:
            factor = next((f for kept, f in _FACTORS[:-1] if gain > kept * promised), _FACTORS[-1][1])
            best, damping = new, max(damping * factor, _LEAST_DAMPING)
        else:
            damping = max(_AFTER_FAILURE * damping, _LEAST_AFTER_FAILURE)
    return Descent(best, steps, False)


def side_by_side(
    measure: Callable[[np.ndarray], Point],
    starts: Iterable[tuple[np.ndarray, np.ndarray]],
    chart: Chart,
    *settings: Any,
) -> list[Descent]:
    """`minimise` from each start, with its own coordinates held. An error or Ctrl-C ends them all."""
    ended = threading.Event()

    def unless_ended(x: np.ndarray) -> Point:
        if ended.is_set():
            raise CancelledError
        return measure(x)

    def descend(start: tuple[np.ndarray, np.ndarray]) -> Descent:
        return minimise(unless_ended, start[0], chart, start[1], *settings)

    try:
        return list(_resources.in_threads(descend, starts, _THREADS))
    finally:
        ended.set()


def least_of(
    function: Callable[[np.ndarray], float], start: np.ndarray, box: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Where a deviance in a few numbers of order 1 is least. SciPy's optimisers are slow to import."""
    nudges = _NUDGE * np.eye(len(start))

    def measure(x: np.ndarray) -> Point:
        here, (ahead, behind) = function(x), np.array([[function(x + v), function(x - v)] for v in nudges]).T
        bend = np.diag(ahead + behind - 2 * here)
        for a, b in itertools.combinations(range(len(x)), 2):
            bend[a, b] = bend[b, a] = function(x + nudges[a] + nudges[b]) - ahead[a] - ahead[b] + here
        strength, axes = np.linalg.eigh(bend / (2 * _NUDGE**2))
        return Point(x, here, (ahead - behind) / (4 * _NUDGE), axes * np.abs(strength) @ axes.T)

    chart = Chart(-np.inf + start, np.inf + start, 1.0, box)
    return minimise(measure, start, chart, np.zeros(len(start), bool), 100, 1e-7, FROM_NEARBY).best.x
