"""`fit`: weighted least squares for any JAX prediction, with honest uncertainty."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _internals as internals
from jaxnet import _resources
from jaxnet._checks import ConvergenceError, epsilon, float_type, is_traced, whole_number
from jaxnet._compiled import staged
from jaxnet._fitting import parameters
from jaxnet._fitting.least_squares import PROFILED, LeastSquares
from jaxnet._fitting.result import POOR, Fit
from jaxnet._types import Numbers, Numeric

F = TypeVar("F", bound=Fit)


class _Problem(NamedTuple):
    """The points of the data that are `kept`, and the inverses of their errors."""

    data: np.ndarray
    weight: np.ndarray
    kept: np.ndarray


def _flat(tree: Array, *trailing: int) -> np.ndarray:
    return np.concatenate(
        [np.asarray(leaf).reshape(-1, *trailing) for leaf in jax.tree.leaves(tree)], dtype=float
    )


def _like(prediction: PyTree, given: Numbers, name: str) -> list[np.ndarray]:
    """`given`, as one array for each array of the prediction."""
    leaves = jax.tree.leaves(prediction)
    structure: PyTree = jax.tree.structure(prediction)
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


def _problem(prediction: PyTree, data: Numbers, sigma: Numeric | None) -> _Problem:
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
    return _Problem(values[kept], 1 / errors[kept], kept)


def check_count(points: int, count: int, has_errors: bool) -> None:
    if points < count + (not has_errors):
        raise ValueError(
            f"There are {points} data points for {count} parameters"
            f"{' and the unknown error bar' * (not has_errors)}: fewer points than parameters. "
            "Fix some, or add data."
        )


def rounding(weighted: np.ndarray) -> float:
    """The χ² that errors of arithmetic alone can make in these weighted data."""
    return max(epsilon() ** 1.5 * float(np.sum(weighted**2)), epsilon() ** 8)


def linearised(function: Callable[[Array], PyTree], example: np.ndarray) -> Callable[[np.ndarray], PyTree]:
    """A function that gives the Jacobian of this one, and its value."""
    both = jax.jacfwd(lambda values: (function(values),) * 2, has_aux=True)
    if internals.PLAIN:  # which has no spare device
        evaluate = staged(both, example)
        return lambda values: evaluate(values.astype(example.dtype))
    with jax.disable_jit(False):
        traced, shapes = jax.make_jaxpr(both, return_shape=True)(example)

    @functools.cache
    def on(device: object) -> Callable[[np.ndarray], PyTree]:
        """A likelihood under `jit` runs on another device, and must not see the function's variables anew."""
        return staged(internals.jaxpr_as_fun(traced), example)

    on(_resources.default_device())
    structure = jax.tree.structure(shapes)
    return lambda values: jax.tree.unflatten(
        structure, on(_resources.default_device())(values.astype(example.dtype))
    )


def checked(result: F, max_steps: int, throw: bool) -> F:
    if throw and not result.converged:
        raise ConvergenceError(
            f"The fit did not converge in {max_steps} steps (χ² = {result.chi2:.4g}). Start nearer, raise "
            "`max_steps`, or pass throw=False to inspect it."
        )
    if result.p_value < POOR:
        message = f"Poor fit: χ² = {result.chi2:.4g} on {result.dof} degrees of freedom."
        warnings.warn(message + " Do not trust its intervals.", RuntimeWarning, 3)
    return result


def fit(
    predict: Callable[[dict[str, Array]], PyTree],
    start: Mapping[str, Numbers],
    data: PyTree,
    sigma: PyTree = None,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    starts: int = 4,
    profile: bool | None = None,
    max_steps: int = 300,
    throw: bool = True,
) -> Fit:
    """Fit any JAX prediction to data, by minimising χ² = Σ((predict(params) − data)/sigma)².

    It takes Levenberg–Marquardt steps on exact derivatives.

    Args:
        predict: A function from a dictionary of parameters to an array, or to a dictionary or tuple of
            arrays. It is traced anew in each call, so it sees the present values of the variables that it
            reads. Inside it, call `solve` with `throw=False`, so that the fit can step back from a point that
            fails.
        start: The first guess of each parameter, by name: a number or an array.
        data: In the shape of the prediction. NaN is skipped.
        sigma: Their standard errors, likewise, or one for all. Without it, one is estimated from the
            residuals.
        bounds: (low, high) by name, with None for no limit. Other parameters are positive.
        starts: The number of descents, from `start` and up to a factor of ten around it. The best is kept.
        profile: Whether intervals come from the profile likelihood, and not from the curvature. By default
            they do, up to 12 parameters.
        max_steps: The most steps of a descent.
        throw: Whether a fit that does not converge raises `ConvergenceError`, or only has `converged` false.

    Returns:
        A `Fit`.

    >>> t = jnp.arange(5.0)
    >>> result = jn.fit(lambda p: jnp.exp(-p["rate"] * t), {"rate": 3.0}, jnp.exp(-0.5 * t), 0.01)
    >>> round(result.params["rate"], 3)
    0.5
    """
    if is_traced((start, data, sigma)):
        raise ValueError("`fit` cannot run under jit, vmap or grad. Call it in a loop.")
    chart, x, shapes = parameters.chart(start, bounds or {})
    count, starts = len(x), whole_number("starts", starts, 1, 10_000)
    max_steps = whole_number("max_steps", max_steps, 1)

    def predicted(values: Array) -> Array:
        return predict(parameters.named(values, shapes))

    given = chart.values(x).astype(float_type())
    problem = _problem(jax.eval_shape(predicted, given), data, sigma)
    check_count(len(problem.kept), count, sigma is not None)
    needed = 40 * count * (starts * count + len(problem.kept))
    _resources.require_memory(needed, "This fit", "Use fewer starts or parameters.")
    evaluate, (measured, weight, kept) = linearised(predicted, given), problem

    def residuals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, prediction = evaluate(values)
        return (_flat(prediction)[kept] - measured) * weight, _flat(slopes, count)[kept] * weight[:, None]

    noise_dof = None if sigma is None else np.inf
    squares = LeastSquares(
        residuals, chart, x, shapes, len(kept), noise_dof, rounding(measured * weight), max_steps
    )
    profiled = np.full(count, bool(count <= PROFILED if profile is None else profile))
    result = squares.result(squares.scattered(starts), profiled)

    prediction = jax.tree.map(np.asarray, evaluate(parameters.joined(result.params, shapes))[1])
    seen = _like(prediction, data, "data"), _like(prediction, 1.0 if sigma is None else sigma, "sigma")
    with np.errstate(invalid="ignore", divide="ignore"):
        misses = [(d - p) / s for p, d, s in zip(jax.tree.leaves(prediction), *seen, strict=True)]
    misses = jax.tree.unflatten(jax.tree.structure(prediction), misses)
    return checked(dataclasses.replace(result, prediction=prediction, residuals=misses), max_steps, throw)
