"""The two real branches of Lambert's W."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import as_float
from jaxnet._compiled import compiled, horner, log, stored
from jaxnet._types import Numbers

# W = Σ aₖ pᵏ about the branch point, with p = ±√(2(ez + 1)) (Corless et al. 1996, eq. 4.22).
_BRANCH_SERIES = (-1, 1, -1 / 3, 11 / 72, -43 / 540, 769 / 17280, -221 / 8505, 680863 / 43545600)
_EXPM1_SERIES = tuple(1 / math.factorial(k + 1) for k in range(7))
_INVERSE_E_REMAINDER = -1.2428753672788363e-17  # 1/e minus its nearest double


def evaluate(z: Array, log_z: Array, gap: Array, lower: Array | bool, steps: int = 2) -> Array:
    """W from z, ln|z| and ez + 1, each as precise as the caller has it; z may have overflowed.

    Two `steps` reach rounding, and one gives six digits.
    """
    negative = jnp.signbit(z)
    p = jnp.sqrt(2 * jnp.clip(gap, 0, 1))
    series = horner(_BRANCH_SERIES, jnp.where(lower, -p, p))
    large = jnp.where(lower, log_z < -1.8, ~negative & (log_z > 1.2))
    log_log = log(jnp.abs(log_z))
    rational = z + z * z * (-1 - 5 / 6 * z) * (1 / (1 + z * (7 / 3 + 5 / 6 * z)))
    w = jnp.where(lower | (z < -0.25), series, rational)
    w = stored(jnp.where(large, log_z - log_log + log_log * (1 / log_z), w))
    for _ in range(steps):  # the fourth-order step of Fritsch, Shafer and Crowley
        miss = stored(log(jnp.abs(jnp.where(large, 1, z) * (1 / w))) + jnp.where(large, log_z - w, -w))
        newton = miss * (1 / (1 + w))  # reciprocals keep the rest in one kernel
        scale = 2 * (1 + w + 2 / 3 * miss)
        w = w + w * newton * ((scale - newton) * (1 / (scale - 2 * newton)))
    w = jnp.where(p < (0.01 if z.dtype == np.float64 else 0.1), series, w)
    w = jnp.where(~large & (jnp.abs(z) < 1e-6), rational, w)
    return jnp.where(large & jnp.isinf(log_z), log_z, w)


def evaluate_log(log_z: Array, negative: Array | bool, lower: Array | bool, steps: int = 2) -> Array:
    size = jnp.exp(log_z)
    near = jnp.clip(1 + log_z, -0.01, 0.01)  # where 1 − e·size would lose digits that W needs
    gap = jnp.where(near == 1 + log_z, -near * horner(_EXPM1_SERIES, near), 1 - math.e * size)
    return evaluate(jnp.where(negative, -size, size), log_z, jnp.where(negative, gap, 1), lower, steps)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _w(z: Array, lower: bool) -> Array:
    head = float(z.dtype.type(math.exp(-1)))
    tail = math.exp(-1) - head + _INVERSE_E_REMAINDER
    gap = math.e * (z + head) + math.e * tail
    w = evaluate(z, log(jnp.abs(z)), gap, lower)
    return jnp.where((z < -head) | (lower & (z > 0)), jnp.nan, w)


@_w.defjvp
def _w_jvp(lower: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    w = _w(primals[0], lower)
    return w, jnp.exp(-w) / (1 + w) * tangents[0]


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _w_log(log_z: Array, negative: bool, lower: bool) -> Array:
    w = evaluate_log(log_z, negative, lower)
    return jnp.where(log_z > -1, jnp.nan, w) if negative else w


@_w_log.defjvp
def _w_log_jvp(
    negative: bool, lower: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    w = _w_log(primals[0], negative, lower)
    return w, w / (1 + w) * tangents[0]


@compiled("Lambert W", varying=1)
def _w_compiled(z: Array, *, lower: bool) -> Array:
    return _w(z, lower)


@compiled("Lambert W", varying=1)
def _w_log_compiled(log_z: Array, *, negative: bool, lower: bool) -> Array:
    return _w_log(log_z, negative, lower)


def _is_lower(branch: int) -> bool:
    if branch not in (0, -1):
        raise ValueError(f"`branch` must be 0 or -1, the two real branches; got {branch!r}.")
    return branch == -1


def lambertw(z: Numbers, branch: int = 0) -> Array:
    """The real w with w·exp(w) = z, differentiable to any order.

    Outside its branch the result is NaN, as for `jnp.log` of a negative number.

    Args:
        z: A number or an array.
        branch: 0 has w ≥ −1 and z ≥ −1/e. −1 has w ≤ −1 and −1/e ≤ z < 0.

    >>> round(float(jn.lambertw(1.0)), 5)
    0.56714
    """
    return _w_compiled(as_float("z", z), lower=_is_lower(branch))


def lambertw_log(log_z: Numbers, branch: int = 0, *, negative: bool | None = None) -> Array:
    """W(±exp(log_z)), for arguments that would overflow or underflow.

    Args:
        log_z: The logarithm of the argument's size: a number or an array.
        branch: As for `lambertw`.
        negative: Whether the argument is. By default it is on branch −1, and not on branch 0.

    >>> round(float(jn.lambertw_log(1000.0)), 2)
    993.1
    """
    lower = _is_lower(branch)
    if lower and negative is False:
        raise ValueError("Branch -1 has only negative arguments: leave `negative` out.")
    return _w_log_compiled(as_float("log_z", log_z), negative=lower or bool(negative), lower=lower)
