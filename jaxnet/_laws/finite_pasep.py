"""PASEP on N sites: an interpolation between the exact TASEP (q = 0) and the exact SSEP (q = 1).

Backward steps smooth the TASEP profile over a length ℓ ∝ q/(1 − q), through (1 − ℓ²∂²)ρ = ρ_TASEP
with the reservoirs at the ends. They add the diffusive current that this leaves in the middle, and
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


def pasep(
    alpha: Array, beta: Array, gamma: Array, delta: Array, q: Array, sites: Array
) -> tuple[Array, Array]:
    """Current and mean density."""
    sites = -lesser(-sites, -1.0)
    left, holes = reservoir(alpha, gamma, q), reservoir(beta, delta, q)
    linear, diffusive, effective = _crossover(q, sites)
    current, density = finite_tasep.tasep(left, holes, effective)
    into, out = alpha + gamma, beta + delta
    span = (sites - 1) * into * out + into + out
    middle = divide((sites - 1) / 2 * into * out + out, span, 0.5)
    drop = left + holes - 1
    return (
        (1 - q) * current + q * diffusive * drop * divide(into * out, span),
        density + linear * (left - drop * (0.5 + diffusive * (middle - 0.5)) - density),
    )


def profile(alpha: Array, beta: Array, gamma: Array, delta: Array, q: Array, count: int) -> Array:
    """Density at each site, for scalar rates."""
    sites = jnp.asarray(float(count))
    left, holes = reservoir(alpha, gamma, q), reservoir(beta, delta, q)
    _, diffusive, effective = _crossover(q, sites)
    sharp = finite_tasep.profile(left, holes, count, effective)
    coupling, weight = (LAYER * q) ** 2, (1 - q) ** 2
    # A reservoir stands one site away, or 1/(α + γ) sites away when transport is diffusive.
    rates = jnp.stack([alpha + gamma, beta + delta])
    ends = coupling * divide(rates, rates + diffusive * (1 - rates), 1)
    bonds = jnp.concatenate([ends[:1], jnp.full(count - 1, coupling), ends[1:]])
    load = (weight * sharp).at[0].add(ends[0] * left).at[-1].add(ends[1] * (1 - holes))
    return jax.lax.linalg.tridiagonal_solve(
        -bonds[:-1].at[0].set(0), weight + bonds[:-1] + bonds[1:], -bonds[1:].at[-1].set(0), load[:, None]
    )[:, 0]
