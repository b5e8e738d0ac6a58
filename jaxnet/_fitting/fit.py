"""`fit`: weighted least squares for any JAX prediction, with honest uncertainty."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxnet import _resources
from jaxnet._checks import ConvergenceError, epsilon, float_type, is_traced, whole_number
from jaxnet._compiled import staged
from jaxnet._fitting import parameters, uncertainty
from jaxnet._fitting.minimise import FROM_AFAR, FROM_NEARBY, Descent, Point, minimise
from jaxnet._fitting.parameters import Chart
from jaxnet._fitting.result import POOR, Fit

_PROFILED = 12  # with more parameters than this, profiles are made only on request
_WIDE = np.log(100)  # an interval wider than a factor of 100 leaves a parameter undetermined
_SCATTER = np.log(10)  # further starts lie up to a factor of ten from the given one
_NORMAL_95 = 1.959964
_ROUNDS = 4  # times that a profile may come upon a lower minimum
_LOWER = 0.05  # the fall in χ² that counts as one
_NEGLIGIBLE, _NEGLIGIBLE_IN_PROFILE = 1e-6, 2e-3  # changes in χ²; an interval needs it to about 0.01
_FAR = 2.0  # a coordinate this far from its start, or this uncertain, spans a factor of e²
_FLAT_CURVATURE, _FLAT_GRADIENT = 1e-4, 1e-2  # of χ², once a coordinate has run into its bound


class _Problem(NamedTuple):
    """The points of the data that are `kept`, and the inverses of their errors."""

    data: np.ndarray
    weight: np.ndarray
    kept: np.ndarray

    def rounding(self) -> float:
        """The χ² that errors of arithmetic alone can make."""
        return max(epsilon() ** 1.5 * float(np.sum((self.data * self.weight) ** 2)), epsilon() ** 8)


def _flat(tree: Any, *trailing: int) -> np.ndarray:
    return np.concatenate(
        [np.asarray(leaf).reshape(-1, *trailing) for leaf in jax.tree.leaves(tree)], dtype=float
    )


def _like(prediction: Any, given: Any, name: str) -> list[np.ndarray]:
    """`given`, as one array for each array of the prediction."""
    leaves = jax.tree.leaves(prediction)
    structure: Any = jax.tree.structure(prediction)
    try:
        spread = name == "sigma" and not isinstance(given, Mapping | list | tuple)
        parts = [given] * len(leaves) if spread else structure.flatten_up_to(given)
        arrays: list[np.ndarray] = [np.ma.filled(np.ma.asarray(part, float), np.nan) for part in parts]
        if name == "sigma" or all(a.shape == leaf.shape for a, leaf in zip(arrays, leaves, strict=True)):
            return [np.broadcast_to(a, leaf.shape) for a, leaf in zip(arrays, leaves, strict=True)]
    except (TypeError, ValueError):
        pass
    shapes = jax.tree.map(lambda leaf: list(leaf.shape), prediction)
    raise ValueError(f"`{name}` must be numbers shaped like the prediction, which has the shape {shapes}.")


def _problem(chart: Chart, prediction: Any, data: Any, sigma: Any) -> _Problem:
    values, errors = (
        np.concatenate([part.ravel() for part in _like(prediction, given, name)])
        for name, given in (("data", data), ("sigma", 1.0 if sigma is None else sigma))
    )
    kept = np.flatnonzero(~np.isnan(values))
    for point in kept[np.isinf(values[kept])][:1]:
        raise ValueError(f"`data` is infinite at point {point}. Mark a missing value with NaN.")
    for point in kept[~(np.isfinite(errors[kept]) & (errors[kept] > 0))][:1]:
        raise ValueError(
            f"`sigma` is {errors[point]:g} at point {point}, and an error bar must be positive. Correct it, "
            "or skip the point by making its data NaN."
        )
    if len(kept) < len(chart.low) + (sigma is None):
        raise ValueError(
            f"There are {len(kept)} data points for {len(chart.low)} parameters"
            f"{' and the unknown error bar' * (sigma is None)}: fewer points than parameters. "
            "Fix some, or add data."
        )
    return _Problem(values[kept], 1 / errors[kept], kept)


def _scatter(x: np.ndarray, count: int, chart: Chart) -> np.ndarray:
    """The given start, and others up to ten times off, spread evenly along each coordinate."""
    rng = np.random.default_rng(0)
    offsets = rng.permuted(np.tile(np.linspace(-_SCATTER, _SCATTER, count - 1)[:, None], len(x)), axis=0)
    return np.clip(np.r_[x[None], x + offsets], *chart.box)


def fit(
    predict: Callable[[dict[str, Array]], Any],
    start: Mapping[str, Any],
    data: Any,
    sigma: Any = None,
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    starts: int = 4,
    profile: bool | None = None,
    max_steps: int = 300,
    throw: bool = True,
) -> Fit:
    """Minimise χ² = Σ((predict(params) − data)/sigma)².

    `predict` is a JAX function from a dictionary of parameters to an array, or to a dictionary or tuple
    of arrays, which `data` and `sigma` mirror. NaN in `data` is skipped. Without `sigma`, one error
    bar is estimated from the residuals. Parameters are positive unless `bounds` gives (low, high), with
    None for no limit. The best of `starts` descents, from `start` and around it, is kept.

    Intervals come from the profile likelihood if `profile` is true, the default up to 12 parameters,
    and otherwise from the curvature. `predict` is traced anew in each call, so it sees the present values
    of the variables that it reads.

    >>> import jax.numpy as jnp
    >>> t = jnp.arange(5.0)
    >>> result = fit(lambda p: jnp.exp(-p["rate"] * t), {"rate": 3.0}, jnp.exp(-0.5 * t), 0.01)
    >>> round(result.params["rate"], 3)
    0.5
    """
    if is_traced((start, data, sigma)):
        raise ValueError("`fit` cannot run under jit, vmap or grad. Call it in a loop.")
    chart, x, shapes = parameters.chart(start, bounds or {})
    count, starts = len(x), whole_number("starts", starts, 1, 10_000)
    max_steps = whole_number("max_steps", max_steps, 1)

    def predicted(values: Array) -> Any:
        return predict(parameters.named(values, shapes))

    given = chart.values(x).astype(float_type())
    problem = _problem(chart, jax.eval_shape(predicted, given), data, sigma)
    needed = 40 * count * (starts * count + len(problem.kept))
    _resources.require_memory(needed, "This fit", "Use fewer starts or parameters.")
    evaluate = staged(jax.jacfwd(lambda values: (predicted(values),) * 2, has_aux=True), given)

    def measure(point: np.ndarray) -> Point:
        slopes, prediction = evaluate(chart.values(point).astype(given.dtype))
        with np.errstate(all="ignore"):
            jacobian = _flat(slopes, count)[problem.kept] * problem.weight[:, None] * chart.slopes(point)
            return Point.of(
                point, (_flat(prediction)[problem.kept] - problem.data) * problem.weight, jacobian
            )

    def descend(point: np.ndarray) -> Descent:
        negligible = problem.rounding() + (0 if sigma is None else _NEGLIGIBLE)
        return minimise(measure, point, chart, np.zeros(count, bool), max_steps, negligible, FROM_AFAR)

    def refit(points: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        settings = max_steps, _NEGLIGIBLE_IN_PROFILE * unit, FROM_NEARBY
        found = [minimise(measure, p, chart, h, *settings).best for p, h in zip(points, held, strict=True)]
        return np.array([point.x for point in found]), np.array([point.chi2 for point in found])

    from scipy import special

    dof, points, linear = len(problem.kept) - count, _scatter(x, starts, chart), chart.linear
    critical = _NORMAL_95 if sigma is not None else special.stdtrit(dof, 0.975)
    for _ in range(_ROUNDS):
        descent = min(map(descend, points), key=lambda d: d.best.chi2 * (1 + _NEGLIGIBLE * (not d.converged)))
        best, chi2, converged = descent.best.x, descent.best.chi2, descent.converged
        if not np.isfinite(chi2):
            raise ValueError("The prediction or its gradient is not finite at any start. Start elsewhere.")
        unit = 1.0 if sigma is not None else max(chi2 / dof, problem.rounding())
        curvature, gradient = descent.best.curvature / unit, descent.best.gradient / unit
        # At a bound, χ² flattens in the coordinate: going the rest of the way would change nothing.
        far = ~linear & (np.abs(best - x) > _FAR) & np.isfinite(np.where(best < x, chart.low, chart.high))
        at_bound = far & (np.diag(curvature) < _FLAT_CURVATURE) & (np.abs(gradient) < _FLAT_GRADIENT)
        spread, flat = uncertainty.covariance(curvature, ~at_bound)
        error = np.where(flat | at_bound, np.inf, np.sqrt(np.diag(spread)))
        ends = np.clip(
            best[:, None] + critical * error[:, None] * [-1, 1], *(edge[:, None] for edge in chart.box)
        )
        reaches = ends == np.c_[chart.box]
        if not converged or not (count <= _PROFILED if profile is None else profile):
            break
        found = uncertainty.profiles(
            refit, best, chi2, critical**2 * unit, critical**2 * spread, chart.box, linear
        )
        ends, reaches, points = found.ends, found.open, found.lowest[None]
        if found.lowest_chi2 > chi2 * (1 - _NEGLIGIBLE) - _LOWER * unit - problem.rounding():
            break
    else:
        converged = False
    if throw and not converged:
        raise ConvergenceError(
            f"The fit did not converge in {max_steps} steps (χ² = {chi2:.4g}). Start nearer, raise "
            "`max_steps`, or pass throw=False to inspect it."
        )

    limits = np.where(reaches, np.c_[chart.low, chart.high], np.stack([chart.values(e) for e in ends.T], 1))
    wide = ~linear & np.isinf(chart.high - chart.low) & (np.ptp(ends, axis=1) > _WIDE) & ~reaches.any(1)
    undetermined = (
        flat | wide | reaches.all(1) | np.isinf(limits).any(1) | (reaches.any(1) & ~at_bound & (error > _FAR))
    )
    # On a bound the interval is one-sided, and the error is the step that raises χ² by about one.
    stderr = np.where(at_bound, np.ptp(limits, axis=1) / critical, error * np.abs(chart.slopes(best)))
    with np.errstate(invalid="ignore"):
        correlation = np.where(np.isfinite(np.outer(error, error)), spread / np.outer(error, error), np.nan)
    params = parameters.named(chart.values(best), shapes)
    prediction = jax.tree.map(np.asarray, evaluate(chart.values(best).astype(given.dtype))[1])
    measured = _like(prediction, data, "data"), _like(prediction, 1.0 if sigma is None else sigma, "sigma")
    with np.errstate(invalid="ignore", divide="ignore"):
        misses = [(d - p) / s for p, d, s in zip(jax.tree.leaves(prediction), *measured, strict=True)]
    labels = parameters.labels(shapes)

    def plain(parts: dict[str, np.ndarray]) -> dict[str, Any]:
        return {name: part if part.ndim else float(part) for name, part in parts.items()}

    result = Fit(
        params=plain(params),
        stderr=plain(parameters.named(stderr, shapes)),
        intervals=parameters.named(limits, shapes),
        correlation=correlation,
        chi2=chi2,
        dof=dof,
        p_value=float(special.chdtrc(dof, chi2)) if sigma is not None and dof else np.nan,
        converged=converged,
        steps=int(descent.steps),
        prediction=prediction,
        residuals=jax.tree.unflatten(jax.tree.structure(prediction), misses),
        labels=labels,
        undetermined=tuple(name for name, flag in zip(labels, undetermined, strict=True) if flag),
        at_bound=tuple(name for name, flag in zip(labels, at_bound & ~undetermined, strict=True) if flag),
    )
    if result.p_value < POOR:
        message = f"Poor fit: χ² = {chi2:.4g} on {dof} degrees of freedom. Do not trust its intervals."
        warnings.warn(message, RuntimeWarning, 2)
    return result
