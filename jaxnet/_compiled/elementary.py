"""Polynomials, logarithms, `expm1` and a matrix product in forms that a CPU computes quickly.

Before JAX 0.12, XLA calls the C library for each float64 logarithm, and a kernel with such a call is not
vectorised at all. These take a fifth of the time. Its `expm1` computes both an exponential and a tanh,
where one series will do. Delete both series with those versions.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet import _internals as internals
from jaxnet._types import Numeric, Values

Function = Callable[..., Array]
_FRACTION_BITS, _BIAS = 52, 1023  # of a float64
_VANISHED = -40.0  # below this, eˣ is lost beside 1
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_ATANH = tuple(2 / (2 * k + 3) for k in range(10))  # the terms after these are below rounding
_EXPM1 = tuple(1 / math.factorial(k + 2) for k in range(12))  # likewise
_LN2_HEAD = float(np.float32(math.log(2)))  # so few bits that its product with any exponent is exact
_LN2_TAIL = -1.904654299957768e-09


def horner(coefficients: Sequence[Numeric], x: Array) -> Array:
    """The polynomial with these coefficients, lowest order first."""
    total = jnp.zeros_like(x) + coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The same, in two halves that do not wait for each other."""
    return horner(coefficients[::2], x * x) + x * horner(coefficients[1::2], x * x)


def _log_by_series(x: Array) -> Array:
    """x = 2ᵏ(1 + f) with 1 + f between √½ and √2, and ln(1 + f) = 2 atanh(s) with s = f/(2 + f)."""
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - _ROOT_HALF) >> _FRACTION_BITS
    f = lax.bitcast_convert_type(bits - (power << _FRACTION_BITS), np.float64) - 1
    s, k = f * (1 / (2 + f)), power.astype(np.int32).astype(np.float64)
    tail = _polynomial(_ATANH, s * s)
    found = k * _LN2_HEAD + (f - (f * f / 2 - (s * (f * f / 2 + s * s * tail) + k * _LN2_TAIL)))
    return jnp.where(x > 0, jnp.where(x < np.inf, found, x), jnp.where(x == 0, -np.inf, np.nan))


def _expm1_by_series(x: Array) -> Array:
    """x = k ln 2 + r, and eˣ − 1 = 2ᵏ(eʳ − 1) + 2ᵏ − 1."""
    x = jnp.maximum(x, _VANISHED)
    k = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - k * _LN2_HEAD - k * _LN2_TAIL
    scale = lax.bitcast_convert_type((k.astype(np.int32) + _BIAS).astype(np.int64) << _FRACTION_BITS, x.dtype)
    return scale * (r + r * r * _polynomial(_EXPM1, r)) + (scale - 1)


def _operation(of_jax: Function, by_series: Function, slope: Function) -> Function:
    """`of_jax`, which in float64 on a CPU is computed `by_series`."""
    if internals.PLAIN or jax.__version_info__ >= (0, 12):
        return of_jax
    primitive = internals.Primitive(f"vectorised_{of_jax.__name__}")
    primitive.def_impl(of_jax)
    primitive.def_abstract_eval(lambda kind: kind)

    def on_cpu(x: Array) -> Array:
        return by_series(x) if x.dtype == np.float64 else of_jax(x)

    for rule, platform in (of_jax, None), (on_cpu, "cpu"):
        internals.register_lowering(primitive, internals.lower_fun(rule, multiple_results=False), platform)
    internals.defvectorized(primitive)
    internals.defjvp(primitive, slope)
    return primitive.bind


log = _operation(jnp.log, _log_by_series, lambda change, x: change / x)
expm1: Function = _operation(jnp.expm1, _expm1_by_series, lambda change, x: change * (expm1(x) + 1))
"""For x up to 709."""


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """For finite x above −1. The second term returns what rounding took from 1 + x."""
    rounded = jnp.maximum(1 + x, 0)  # the maximum keeps XLA from simplifying (1 + x) − 1
    return log(rounded) + jnp.where(rounded > 0, (x - (rounded - 1)) * (1 / rounded), 0)


log1p.defjvps(lambda change, _, x: change / (1 + x))


def product(first: Numeric, second: Values) -> Array:
    """In place of `@`, for which an accelerator would round float32 to three digits."""
    return jnp.matmul(first, second, precision="highest")


def _product(matrix: Values, columns: Array) -> Array:
    return product(jnp.broadcast_to(matrix, (*columns.shape[:-2], *matrix.shape)), columns)


if not internals.PLAIN:
    _times = internals.Primitive("fixed_matrix_times")
    _times.def_impl(_product)
    _times.def_abstract_eval(lambda m, x: x.update(shape=(*x.shape[:-2], m.shape[0], x.shape[-1])))
    internals.register_lowering(_times, internals.lower_fun(_product, multiple_results=False))
    internals.defjvp(_times, None, lambda change, matrix, _: _times.bind(matrix, change))
    internals.primitive_transposes[_times] = lambda weight, matrix, _: [
        None,
        None if type(weight) is internals.Zero else _times.bind(matrix.T, weight),
    ]
    internals.primitive_batchers[_times] = lambda v, axes: (
        _times.bind(v[0], jnp.moveaxis(v[1], axes[1], 0)),
        0,
    )


def times(matrix: np.ndarray, x: Array) -> Array:
    """`matrix` times the first axis of `x`. Under `vmap`, JAX's would transpose the batch twice."""
    how = _product if internals.PLAIN or not isinstance(matrix, np.ndarray) else _times.bind
    return how(matrix.astype(x.dtype), x.reshape(len(x), -1)).reshape(len(matrix), *x.shape[1:])
