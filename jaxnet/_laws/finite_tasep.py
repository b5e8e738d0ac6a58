"""TASEP on N sites, from the matrix-product solution of Derrida, Evans, Hakim and Pasquier (1993).

The normalisations have the generating function Σ Z_N·tᴺ = αβ/((α − x)(β − x)), with x(1 − x) = t.
Inverting it on a Talbot contour costs the same for every N, extends to N between integers, and has
no cancellation at α = β. The current is Z_{N−1}/Z_N, and the mean density is
½ + (α(1−α)∂_α − β(1−β)∂_β) ln Z_N/(2N).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._laws.branches import flux, lesser

_SHORT = 4  # below this many sites the contour meets its periodic copies


def _contour() -> tuple[Array, Array]:
    """Upper half of the contour of Trefethen, Weideman and Schmelzer (2006): z and dz/(i dθ)."""
    half = 9 if epsilon() < 1e-10 else 6
    angle = (np.arange(half) + 0.5) * np.pi / half
    cotangent = 1 / np.tan(0.6407 * angle)
    z = 2 * half * (0.5017 * angle * cotangent - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j
    return jnp.asarray(z), jnp.asarray(-1j * slope * np.exp(z))


def _inverse(z: Array) -> Array:
    size = 1 / (z.real**2 + z.imag**2)
    return jax.lax.complex(z.real * size, -z.imag * size)


def _root(z: Array) -> Array:
    """The square root off the negative real axis, in real arithmetic, which XLA vectorises."""
    larger = jnp.sqrt((jnp.sqrt(z.real**2 + z.imag**2) + jnp.abs(z.real)) / 2)
    smaller, right = z.imag / (2 * larger), z.real >= 0
    return jax.lax.complex(jnp.where(right, larger, smaller), jnp.where(right, smaller, larger))


def _complex(x: Array) -> Array:
    return jax.lax.complex(x, jnp.zeros_like(x))


def _long(alpha: Array, beta: Array, sites: Array) -> tuple[Array, Array]:
    nodes, weights = (v.reshape(-1, *(1,) * alpha.ndim) for v in _contour())
    least = lesser(lesser(alpha, beta), 0.5)
    limit, offset = flux(least), 0.5 - least
    shrink = -jnp.expm1(-nodes / _complex(sites)[None])  # 1 − t/limit
    a, b, least_, limit_, offset_ = (_complex(v)[None] for v in (alpha, beta, least, limit, offset))
    gap = shrink * (1 - least_) * _inverse(_root(offset_**2 + limit_ * shrink) + offset_)
    x = least_ * (1 - gap)
    # Each pole is written as least/(rate − x), scaled so that no square leaves the range of float32.
    ratio_a, ratio_b = (_complex(least / rate)[None] for rate in (alpha, beta))
    pole_a = _inverse(_complex((alpha - least) / alpha)[None] + ratio_a * gap)
    pole_b = _inverse(_complex((beta - least) / beta)[None] + ratio_b * gap)
    term = weights * pole_a * pole_b
    tilt = x * ((1 - b) * _inverse(b) * pole_b - (1 - a) * _inverse(a) * pole_a)
    total, shrunk, tilted = ((term * factor).real.sum(0) for factor in (1, shrink, tilt))
    return limit * (1 - shrunk / total), 0.5 + tilted / total / (2 * sites)


def _short(alpha: Array, beta: Array) -> list[tuple[Array, Array]]:
    """Current and density on one, two and three sites."""
    scale = alpha + beta

    def normalisations(a: Array, b: Array) -> list[Array]:
        product, one, two = a * b * scale, a + b, a * a + a * b + b * b
        three = 2 * product * (product * one + two) + one * (a * a + b * b)
        return [jnp.ones_like(a), one, product * one + two, three]

    a, b = alpha / scale, beta / scale
    z, dz = jax.jvp(normalisations, (a, b), (a * (1 - alpha), -b * (1 - beta)))
    return [(alpha * b * z[n - 1] / z[n], (1 + alpha - beta + dz[n] / z[n] / n) / 2) for n in (1, 2, 3)]


def _positive(rate: Array) -> Array:
    return rate + epsilon() ** 1.25


def tasep(alpha: Array, beta: Array, sites: Array) -> tuple[Array, Array]:
    """Current and mean density. Between one and four sites, linear in N between the integers."""
    alpha, beta, _ = jnp.broadcast_arrays(_positive(alpha), _positive(beta), sites)
    sites = sites.reshape((1,) * (alpha.ndim - sites.ndim) + sites.shape)
    current, density = _long(alpha, beta, jnp.where(sites < _SHORT, _SHORT, sites))
    for n, exact in reversed(list(enumerate(_short(alpha, beta), 1))):
        share = jnp.where(sites < n + 1, lesser(n + 1 - sites, 1.0), 0)
        current, density = current + share * (exact[0] - current), density + share * (exact[1] - density)
    return current, density


def profile(alpha: Array, beta: Array, count: int, sites: Array | None = None) -> Array:
    """Density at `count` points from the first site to the last, for scalar rates.

    The step after site i is proportional to Z_{i−1}(α, 1)·Z_{N−i−1}(1, β) (Schütz and Domany 1993).
    With `sites` other than `count`, the points sample a segment of that length.
    """
    sites = jnp.asarray(float(count)) if sites is None else sites
    current, density = tasep(alpha, beta, sites)
    if count == 1:
        return density[None]
    spacing = (sites - 1) / (count - 1)
    place = spacing * jnp.arange(1.0, count - 1)
    left, right = (jnp.log(tasep(rate, jnp.ones_like(rate), place)[0]) for rate in (alpha, beta))
    weight = jax.nn.softmax(spacing * jnp.cumsum(jnp.pad(right[::-1] - left, (1, 0))))
    first, last = 1 - current / _positive(alpha), current / _positive(beta)
    return first + (last - first) * jnp.cumsum(jnp.pad(weight, (1, 0)))
