"""Errors, and input checks that also work under `jit`."""

import math
import numbers
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
Numbers = Any
"""A number, a sequence of numbers, or a NumPy or JAX array."""


class ConvergenceError(RuntimeError):
    """An iteration stopped without reaching its tolerance."""


def is_traced(tree: Any) -> bool:
    kinds = set(map(type, jax.tree.leaves(tree)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def float_type() -> np.dtype:
    """The floating type that JAX's current setting gives."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    return float(np.finfo(float_type()).eps)


def by_precision(double: float, single: float) -> float:
    """A tolerance for float64, or the one for float32."""
    return double if float_type() == np.float64 else single


def as_float(name: str, value: Numbers) -> Array:
    """`value` as an array of the working precision, never weakly typed, so one trace serves all."""
    if is_traced(value):
        return jnp.asarray(value).astype(float_type())
    try:
        if value is None or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError
        return jax.device_put(np.array(value, float_type()))
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be a real number or an array of them, got {value!r}.") from None


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if isinstance(value, bool) or not whole or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"`{name}` must be a whole number {span}, got {value!r}.")
    return int(value)


# A check of traced values. It is an operation of its own so that `fit` can make it outside compiled code.
check_p = Primitive("check")
check_p.multiple_results = True
check_p.def_abstract_eval(lambda bad, *values, **_: values)


@check_p.def_impl
def _check_now(bad: Any, *values: Any, message: str, error: type[Exception]) -> Any:
    return require(values, np.asarray(bad), message, error)


def _check_when_run(bad: Any, *values: Any, message: str, **_: Any) -> Any:
    return eqx.error_if(values, jnp.any(bad), message)


mlir.register_lowering(check_p, mlir.lower_fun(_check_when_run))
batching.primitive_batchers[check_p] = lambda given, axes, **how: (check_p.bind(*given, **how), axes[1:])
ad.primitive_jvps[check_p] = lambda given, changes, **how: (check_p.bind(*given, **how), changes[1:])


def require(carrier: T, bad: Any, message: str, error: type[Exception] = ValueError) -> T:
    """Raise if any of `bad` holds: at once when it is known, else when `carrier` is computed."""
    if is_traced(bad):
        leaves, structure = jax.tree.flatten(carrier)
        return jax.tree.unflatten(structure, check_p.bind(bad, *leaves, message=message, error=error))
    if np.any(bad):
        raise error(message)
    return carrier


def outside(value: Any, low: float, high: float, positive: bool = False) -> Any:
    """Where `value` is NaN, infinite or beyond its range."""
    value = jax.lax.stop_gradient(value) if is_traced(value) else value
    value = value if is_traced(value) else np.asarray(value)
    above = value > low if positive else value >= low
    return ~(above & (value <= high) & (abs(value) < math.inf))


def range_message(name: str, low: float, high: float, positive: bool = False) -> str:
    if high < math.inf:
        return f"`{name}` must be a number from {low:g} to {high:g}"
    return f"`{name}` must be a finite number {'above' if positive else 'of at least'} {low:g}"


def in_range(
    name: str,
    value: Numbers,
    low: float = 0.0,
    high: float = math.inf,
    *,
    positive: bool = False,
    defer: bool = False,
) -> Array:
    """Convert and check. With `defer`, a traced value is left for its consumer to check."""
    array = as_float(name, value)
    bad = outside(array if is_traced(value) else np.asarray(value, float_type()), low, high, positive)
    message = range_message(name, low, high, positive)
    if is_traced(bad):
        return array if defer else require(array, bad, message + ", and not NaN.")
    if np.any(bad):
        known = np.asarray(jax.lax.stop_gradient(array) if is_traced(value) else value)
        first = int(np.flatnonzero(bad)[0])
        place = f" at index {first}" if known.ndim else ""
        raise ValueError(f"{message}, got {known.flat[first]:g}{place}.")
    return array
