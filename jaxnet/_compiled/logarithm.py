"""Logarithms that a CPU can vectorise.

Before JAX 0.12, XLA calls the C library for each float64 logarithm, and a kernel with such a call is not
vectorised at all. These take a fifth of the time. Delete this module with those versions.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet import _internals as internals

_FRACTION_BITS = 52
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_ATANH = tuple(2 / (2 * k + 3) for k in range(10))  # the terms after these are below rounding
_LN2_HEAD = float(np.float32(math.log(2)))  # so few bits that its product with any exponent is exact
_LN2_TAIL = -1.904654299957768e-09


def _by_series(x: Array) -> Array:
    """x = 2ᵏ(1 + f) with 1 + f between √½ and √2, and ln(1 + f) = 2 atanh(s) with s = f/(2 + f)."""
    if x.dtype != np.float64:
        return lax.log(x)
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - _ROOT_HALF) >> _FRACTION_BITS
    f = lax.bitcast_convert_type(bits - (power << _FRACTION_BITS), np.float64) - 1
    s, k = f * (1 / (2 + f)), power.astype(np.int32).astype(np.float64)
    tail = jnp.full_like(s, _ATANH[-1])
    for coefficient in _ATANH[-2::-1]:
        tail = tail * (s * s) + coefficient
    found = k * _LN2_HEAD + (f - (f * f / 2 - (s * (f * f / 2 + s * s * tail) + k * _LN2_TAIL)))
    return jnp.where(x > 0, jnp.where(x < np.inf, found, x), jnp.where(x == 0, -np.inf, np.nan))


_NEEDED = not internals.PLAIN and jax.__version_info__ < (0, 12)
if _NEEDED:
    _log_p = internals.Primitive("vectorised_log")
    _log_p.def_impl(lax.log)
    _log_p.def_abstract_eval(lambda kind: kind)
    internals.register_lowering(_log_p, internals.lower_fun(lax.log, multiple_results=False))
    internals.register_lowering(
        _log_p, internals.lower_fun(_by_series, multiple_results=False), platform="cpu"
    )
    internals.defvectorized(_log_p)
    internals.defjvp(_log_p, lambda change, x: change / x)


def log(x: Array) -> Array:
    return _log_p.bind(x) if _NEEDED else jnp.log(x)  # type: ignore[no-any-return]


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """For finite x above −1. The second term returns what rounding took from 1 + x."""
    rounded = jnp.maximum(1 + x, 0)  # the maximum keeps XLA from simplifying (1 + x) − 1
    return log(rounded) + jnp.where(rounded > 0, (x - (rounded - 1)) * (1 / rounded), 0)


log1p.defjvps(lambda change, _, x: change / (1 + x))
