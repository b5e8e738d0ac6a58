"""Errors, and input checks that hold under every transformation.

A compiled check runs only if something uses its result. So `guarded` makes every value of a public function,
and every derivative, depend on all the checks that were made inside it.
"""

import contextvars
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxnet import _internals as internals
from jaxnet._types import Flags, Numbers, Numeric, Values

T = TypeVar("T")
P = ParamSpec("P")
Scalar = Float[ArrayLike, ""]
Fault = tuple[Flags, str]
"""A condition, possibly traced, and the message for when it holds."""
_ON_HOST = np.ndarray, np.generic, float, int, type(None)


class ConvergenceError(RuntimeError):
    """An iteration stopped without reaching its tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the user's own line, however deep this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxnet.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


def unchecked(kind: type[T], fields: dict[str, object]) -> T:
    """`kind(**fields)` without Equinox's checks, each use of which would add a twentieth to a small solve."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def is_traced(tree: PyTree) -> bool:
    if isinstance(tree, _ON_HOST):  # the usual case, dozens of times in a solve
        return False
    return any(map(_is_tracer, map(type, jax.tree.leaves(tree))))


@functools.cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def known(value: Numbers) -> np.ndarray | None:
    """Its numbers, which `grad` alone does not hide; or None."""
    if is_traced(value) and is_traced(value := jax.lax.stop_gradient(value)):
        return None
    return np.asarray(value)


def float_type() -> np.dtype:
    """The floating type that JAX's current setting gives."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    return float(np.finfo(float_type()).eps)


def by_precision(double: float, single: float) -> float:
    """A tolerance for float64, or the one for float32."""
    return double if float_type() == np.float64 else single


def _real(name: str, value: Numbers | None) -> Values:
    if is_traced(value):
        return jnp.asarray(value).astype(float_type())
    try:
        if value is None or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError
        return np.array(value, float_type())
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be a real number or an array of them, got {value!r}.") from None


def as_float(name: str, value: Numbers | None) -> Array:
    """`value` as an array of the working precision, never weakly typed, so one trace serves all."""
    array = _real(name, value)
    return jax.device_put(array) if isinstance(array, np.ndarray) else cast(Array, array)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if isinstance(value, bool) or not whole or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"`{name}` must be a whole number {span}, got {value!r}.")
    return int(value)


def _check(bad: Any, *, message: str | None, error: type[Exception] = ValueError) -> Any:
    """Whether a flag is set in any member of a batch. With a `message`, it raises if so."""
    if (seen := known(bad)) is not None:
        if message and seen.any():
            raise error(message)
        return seen.any()
    if not internals.PLAIN:
        return check_p.bind(jnp.any(bad), message=message, error=error)
    whole = jax.custom_batching.custom_vmap(functools.partial(_check_when_run, message=message))
    whole.def_vmap(lambda _, __, flags: (jnp.asarray(_check(flags, message=message, error=error)), False))
    return whole(jnp.any(bad))


def anywhere(flag: Flags) -> Any:
    """Whether it is set in any member of a batch."""
    return _check(flag, message=None)


def _check_when_run(bad: Flags, *, message: str | None, **_: object) -> Flags:
    return eqx.error_if(bad, bad, message) if message else bad


if not internals.PLAIN:  # an operation of its own, so that `fit` can make it outside compiled code
    check_p = internals.Primitive("check")
    check_p.def_impl(_check)
    check_p.def_abstract_eval(lambda bad, **_: bad)
    internals.register_lowering(check_p, internals.lower_fun(_check_when_run, multiple_results=False))
    internals.primitive_batchers[check_p] = lambda given, _, **how: (_check(*given, **how), None)
_trace = bool if internals.PLAIN else internals.get_opaque_trace_state


def _is_real(value: Array) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating)


def nan_where(result: T, failed: Any, inputs: PyTree) -> T:
    """`result` with NaN in its real arrays if it `failed`, and in all their derivatives along `inputs`."""
    if not is_traced(somewhere := anywhere(failed)) and not somewhere:
        return result
    varying = [jnp.sum(v) for v in jax.tree.leaves(inputs) if is_traced(v) and _is_real(v)]
    poison = jnp.exp(jnp.where(failed, np.nan, 0) * jnp.where(failed, sum(varying), 0))
    return jax.tree.map(lambda v: jnp.where(failed, poison, v) if _is_real(v) else v, result)


class _Guard(NamedTuple):
    trace: object
    flags: list[Array]


_guard: contextvars.ContextVar[_Guard | None] = contextvars.ContextVar("guard", default=None)


def guarded(function: Callable[P, T]) -> Callable[P, T]:
    """For every public function that may `require` something of traced values."""

    @functools.wraps(function)
    def checked(*arguments: P.args, **options: P.kwargs) -> T:
        token = _guard.set(guard := _Guard(_trace(), []))
        try:
            result = function(*arguments, **options)
        finally:
            _guard.reset(token)
        if not guard.flags:
            return result
        failed = functools.reduce(jnp.logical_or, guard.flags)

        def tied(value: Values) -> Values:  # `nan_where` sees to the real arrays
            counts = isinstance(value, jax.Array) and not _is_real(value)
            return jnp.where(failed, jnp.zeros_like(value), value) if counts else value

        return nan_where(jax.tree.map(tied, result), failed, (arguments, options))

    return checked


def require(bad: Any, message: str, error: type[Exception] = ValueError) -> Any:
    """Raise if any of `bad` holds: at once when that is known, else when the guarded function runs.

    Returns a flag that is false, for work that should wait for the check.
    """
    flag, guard = _check(bad, message=message, error=error), _guard.get()
    if is_traced(flag):
        if not guard or guard.trace != _trace():  # the check would be lost
            raise ValueError(f"{message} It cannot be traced here: give a plain number.")
        guard.flags.append(flag)
    return flag


def passes(bad: Any, message: str, throw: bool) -> Any:
    """Whether none of `bad` holds. Without `throw`, only what is known to be bad raises."""
    if bad is np.False_:  # the usual case, a dozen times in a solve
        return np.True_
    return ~(require(bad, message) if throw or known(bad) is not None else jnp.any(bad))


def outside(value: Any, low: float, high: float, positive: bool = False) -> Values:
    """Where `value` is NaN, infinite or beyond its range."""
    value = jax.lax.stop_gradient(value) if (seen := known(value)) is None else seen[()]
    above = value > low if positive else value >= low
    return ~(above & (value <= high) & (abs(value) < math.inf))


def range_message(name: str, low: float, high: float, positive: bool = False) -> str:
    if high < math.inf:
        return f"`{name}` must be a number from {low:g} to {high:g}"
    return f"`{name}` must be a finite number {'above' if positive else 'of at least'} {low:g}"


def check_range(
    name: str,
    value: Numbers | None,
    low: float = 0.0,
    high: float = math.inf,
    *,
    positive: bool = False,
    defer: bool = False,
) -> Values:
    """The value, `on_host`. With `defer`, a traced one is left for its consumer to check."""
    bad = outside(array := _real(name, value), low, high, positive)
    message = range_message(name, low, high, positive)
    if is_traced(bad):
        if not defer:
            require(bad, message + ", and not NaN.")
    elif np.any(bad):
        seen = np.asarray(known(array) if is_traced(value) else value)
        first = int(np.flatnonzero(bad)[0])
        place = f" at index {first}" if seen.ndim else ""
        raise ValueError(f"{message}, got {seen.flat[first]:g}{place}.")
    return array


def in_range(name: str, value: Numbers | None, *limits: float, **how: bool) -> Array:
    """`check_range` and `as_float`."""
    return as_float(name, check_range(name, value, *limits, **how))


def on_host(value: Numbers) -> Values:
    """In the working precision. Known numbers stay in NumPy, where they compile nothing and stay known."""
    return _real("value", value) if is_traced(value) else np.asarray(value, float_type())


def range_fault(
    name: str, value: Numeric, low: float = 0.0, high: float = math.inf, positive: bool = False
) -> Fault:
    if isinstance(value, np.ndarray) and not value.ndim and low < value.item() < high:
        return np.False_, ""  # the usual case, in a tenth of the time
    message = range_message(name, low, high, positive) + ", and not NaN."
    return outside(value, low, high, positive).any(), message
