"""`fit`: weighted least squares for any JAX prediction, with honest uncertainty."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxnet import _resources
from jaxnet._analysis import parameters, uncertainty
from jaxnet._analysis.parameters import Chart, Shapes
from jaxnet._checks import ConvergenceError, float_type, is_traced, whole_number

_PROFILED = 12  # with more parameters than this, profiles are made only on request
POOR = 1e-3  # the p-value below which a fit is called poor
_WIDE = np.log(100)  # an interval wider than a factor of 100 leaves a parameter undetermined


class Fit(eqx.Module):
    """The result of `fit`. `params`, `stderr` and `intervals` are dictionaries by parameter.

    `intervals` hold (low, high) at 95%. `correlation` has a row for each of `labels`. `p_value` is the
    chance of so large a χ² if the model and error bars are right; it is NaN without error bars.
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    intervals: dict[str, Any]
    correlation: np.ndarray
    chi2: float
    dof: int
    p_value: float
    converged: bool
    steps: int
    prediction: Any
    residuals: Any
    labels: tuple[str, ...] = eqx.field(static=True)
    undetermined: tuple[str, ...] = eqx.field(static=True)
    at_bound: tuple[str, ...] = eqx.field(static=True)

    def summary(self, units: Mapping[str, str] | None = None) -> str:
        """A table of the parameters, and what should give pause."""
        values, errors = (
            np.concatenate([np.ravel(d[k]) for k in self._order()]) for d in (self.params, self.stderr)
        )
        ends = np.concatenate([np.reshape(self.intervals[k], (-1, 2)) for k in self._order()])
        width = max(map(len, ("parameter", *self.labels)))
        lines = [f"{'parameter':<{width}} {'value':>11} {'± error':>9}  {'95% interval':<24}unit"]
        for label, value, error, (low, high) in zip(self.labels, values, errors, ends, strict=True):
            notes = ["undetermined"] * (label in self.undetermined) + ["at a bound"] * (
                label in self.at_bound
            )
            lines.append(
                f"{label:<{width}} {value:>11.5g} {error:>9.2g}  {f'{low:.4g} to {high:.4g}':<24}"
                f"{(units or {}).get(label, ''):<10} {', '.join(notes)}".rstrip()
            )
        if np.isnan(self.p_value):
            lines.append(
                f"Squared residuals sum to {self.chi2:.4g} on {self.dof} degrees of freedom. Without "
                "error bars, the quality of the fit cannot be tested."
            )
        else:
            lines.append(f"χ² = {self.chi2:.4g} on {self.dof} degrees of freedom, p = {self.p_value:.2g}.")
        if self.p_value < POOR:
            lines.append(
                "POOR FIT: the model misses the data by more than their errors. Do not trust the intervals."
            )
        if not self.converged:
            lines.append("NOT CONVERGED: these values are not a minimum.")
        return "\n".join(lines)

    def _order(self) -> list[str]:
        return list(
            dict.fromkeys(
                label if label in self.params else label.rpartition("[")[0] for label in self.labels
            )
        )

    def __str__(self) -> str:
        return self.summary()


class _Problem(NamedTuple):
    chart: Chart
    data: Any
    weight: Any
    kept: Any


def _flat(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@eqx.filter_jit
def _descend(
    predict: Any, shapes: Shapes, problem: _Problem, starts: Any, held: Any, max_steps: Array, settings: Any
) -> Any:
    from jaxnet._analysis.minimise import minimise  # optax takes a second to import

    def residuals(x: Array) -> Array:
        predicted = _flat(predict(parameters.named(problem.chart.values(x), shapes)))
        return (predicted[problem.kept] - problem.data) * problem.weight

    def one(start: Array, fixed: Array) -> Any:
        return minimise(
            residuals, start, problem.chart.box, fixed, problem.chart.linear, max_steps, *settings
        )

    return jax.vmap(one)(starts, held)


@eqx.filter_jit
def _predict(predict: Any, params: dict[str, Any]) -> Any:
    return predict(params)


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
    return _Problem(
        chart, np.asarray(values[kept], float_type()), np.asarray(1 / errors[kept], float_type()), kept
    )


def _scatter(x: np.ndarray, count: int, chart: Chart) -> np.ndarray:
    """The given start, and others up to ten times off, spread evenly along each coordinate."""
    rng = np.random.default_rng(0)
    offsets = rng.permuted(np.tile(np.linspace(-2.3, 2.3, count - 1)[:, None], len(x)), axis=0)
    return np.clip(np.r_[x[None], x + offsets], *chart.box).astype(x.dtype)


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
    and otherwise from the curvature. Passing the same `predict` again reuses its compilation.

    >>> import jax.numpy as jnp
    >>> t = jnp.arange(5.0)
    >>> result = fit(lambda p: jnp.exp(-p["rate"] * t), {"rate": 3.0}, jnp.exp(-0.5 * t), 0.01)
    >>> round(result.params["rate"], 3)
    0.5
    """
    if is_traced((start, data, sigma)):
        raise ValueError("`fit` cannot run under jit, vmap or grad. Call it in a loop; it compiles once.")
    chart, x, shapes = parameters.chart(start, bounds or {})
    count, starts = len(x), whole_number("starts", starts, 1, 10_000)
    limit = jnp.asarray(whole_number("max_steps", max_steps, 1), jnp.int32)
    values = jax.jit(Chart.values)
    problem = _problem(chart, _predict(predict, parameters.named(values(chart, x), shapes)), data, sigma)
    needed = 40 * starts * count * (count + len(problem.kept))
    _resources.require_memory(needed, "This fit", "Use fewer starts or parameters.")

    def descend(points: np.ndarray, held: np.ndarray, negligible: float, near: bool) -> Any:
        """In batches of `starts`, so that one compilation serves the fit and its profiles."""
        rows = np.resize(np.arange(len(points)), len(points) + -len(points) % starts).reshape(-1, starts)
        run = partial(_descend, predict, shapes, problem)
        batches = [
            run(
                points[r].astype(x.dtype), held[r], limit, (np.asarray(negligible, x.dtype), np.asarray(near))
            )
            for r in rows
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *batches)

    def refit(points: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = descend(points, held, 2e-3 * unit, near=True).best  # an interval needs χ² to about 0.01
        return found.x, found.chi2

    dof, points = len(problem.kept) - count, _scatter(x, starts, chart)
    critical = 1.959964 if sigma is not None else special.stdtrit(dof, 0.975)
    linear = np.isinf(chart.low) & np.isinf(chart.high)
    for _ in range(4):  # a profile may come upon a lower minimum
        descents = descend(points, np.zeros(points.shape, bool), 0.0 if sigma is None else 1e-6, near=False)
        winner = np.argmin(descents.best.chi2 * np.where(descents.converged, 1, 1 + 1e-6))
        descent = jax.tree.map(lambda v, k=winner: v[k], descents)
        best, chi2, converged = (
            descent.best.x.astype(float),
            float(descent.best.chi2),
            bool(descent.converged),
        )
        if not np.isfinite(chi2):
            raise ValueError("The prediction or its gradient is not finite at any start. Start elsewhere.")
        unit = 1.0 if sigma is not None else chi2 / dof + 1e-300
        curvature, gradient = descent.best.curvature.astype(float) / unit, descent.best.gradient / unit
        # At a bound, χ² flattens in the coordinate: going the rest of the way would change nothing.
        far = ~linear & (np.abs(best - x) > 2) & np.isfinite(np.where(best < x, chart.low, chart.high))
        at_bound = far & (np.diag(curvature) < 1e-4) & (np.abs(gradient) < 1e-2)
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
        if found.lowest_chi2 > chi2 - 0.05 * unit - 1e-9 * chi2:
            break
    else:
        converged = False
    if throw and not converged:
        raise ConvergenceError(
            f"The fit did not converge in {max_steps} steps (χ² = {chi2:.4g}). Start nearer, raise "
            "`max_steps`, or pass throw=False to inspect it."
        )

    limits = np.where(
        reaches, np.c_[chart.low, chart.high], np.stack([values(chart, e.astype(x.dtype)) for e in ends.T], 1)
    )
    wide = ~linear & np.isinf(chart.high - chart.low) & (np.ptp(ends, axis=1) > _WIDE) & ~reaches.any(1)
    undetermined = (
        flat | wide | reaches.all(1) | np.isinf(limits).any(1) | (reaches.any(1) & ~at_bound & (error > 2))
    )
    # On a bound the interval is one-sided, and the error is the step that raises χ² by about one.
    stderr = np.where(at_bound, np.ptp(limits, axis=1) / critical, error * np.abs(chart.slopes(best)))
    with np.errstate(invalid="ignore"):
        correlation = np.where(np.isfinite(np.outer(error, error)), spread / np.outer(error, error), np.nan)
    params = parameters.named(np.asarray(values(chart, best.astype(x.dtype))), shapes)
    prediction = jax.tree.map(np.asarray, _predict(predict, params))
    given = _like(prediction, data, "data"), _like(prediction, 1.0 if sigma is None else sigma, "sigma")
    with np.errstate(invalid="ignore", divide="ignore"):
        misses = [(d - p) / s for p, d, s in zip(jax.tree.leaves(prediction), *given, strict=True)]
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
