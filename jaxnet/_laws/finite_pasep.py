"""PASEP on N sites: an interpolation between the exact TASEP (q = 0) and the exact SSEP (q = 1).

Backward steps smooth the TASEP profile over a length ℓ ∝ q/(1 − q), through (1 − ℓ²∂²)ρ = ρ_TASEP
with the true densities at the ends. They add the diffusive current left in the middle, and
free the wall, as a shorter TASEP would, once ℓ is comparable with N.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._laws import finite_tasep
from jaxnet._laws.branches import divide, lesser, reservoir

# Chosen by their error against the master equation on ten sites; docs/accuracy.md has longer segments.
LAYER = 1.5  # ℓ(1 − q)/q
PINNING = 1.0  # sites that hold the wall, per unit of exp(N/2ℓ) − 1


def _crossover(q: Array, sites: Array) -> tuple[Array, Array, Array]:
    """Weight of the linear profile, share of the diffusive current, and the TASEP's length."""
    small = epsilon() ** 0.75
    inverse = 2 * LAYER * q / (sites * (1 - q + small))
    y = 1 / jnp.where(inverse > 0.025, inverse, 0.025)
    held = PINNING * jnp.expm1(y)
    effective = 1 + (sites - 1) / (1 + sites / held)
    return inverse * jnp.tanh(y), -4 * y * jnp.exp(-2 * y) / jnp.expm1(-4 * y), effective


def wall_sites(q: Array, sites: Array) -> Array:
    """The length of the TASEP whose wall is as free."""
    return _crossover(q, -lesser(-sites, -1.0))[2]


def _flow(
    alpha: Array, beta: Array, gamma: Array, delta: Array, q: Array, sites: Array
) -> tuple[Array, Array, Array, Array]:
    """Current, mean density, and the densities of the first and the last site."""
    sites = -lesser(-sites, -1.0)
    linear, diffusive, effective = _crossover(q, sites)
    current, density = finite_tasep.tasep(reservoir(alpha, gamma, q), reservoir(beta, delta, q), effective)
    # The diffusive part is proportional to the drop from end to end, which depends on the whole current.
    into, out, driven, conduct = alpha + gamma, beta + delta, (1 - q) * current, q * diffusive
    drop = alpha * beta - gamma * delta - driven * (into + out)
    current = driven + divide(conduct * drop, (sites - 1) * into * out + conduct * (into + out))
    first, last = divide(alpha - current, into, density), divide(delta + current, out, density)
    return current, density + linear * ((first + last) / 2 - density), first, last


def pasep(
    alpha: Array, beta: Array, gamma: Array, delta: Array, q: Array, sites: Array
) -> tuple[Array, Array]:
    """Current and mean density."""
    return _flow(alpha, beta, gamma, delta, q, sites)[:2]


def profile(alpha: Array, beta: Array, gamma: Array, delta: Array, q: Array, count: int) -> Array:
    """Density at each site, for scalar rates."""
    sites = jnp.asarray(float(count))
    _, density, first, last = _flow(alpha, beta, gamma, delta, q, sites)
    if count == 1:
        return density[None]
    ends = reservoir(alpha, gamma, q), reservoir(beta, delta, q)
    sharp = finite_tasep.profile(*ends, count, _crossover(q, sites)[2])
    inner = jnp.ones(count).at[0].set(0).at[-1].set(0)
    coupling, weight = inner * (LAYER * q) ** 2, jnp.where(inner > 0, (1 - q) ** 2, 1)
    load = (weight * sharp).at[0].set(first).at[-1].set(last)
    return jax.lax.linalg.tridiagonal_solve(-coupling, weight + 2 * coupling, -coupling, load[:, None])[:, 0]
