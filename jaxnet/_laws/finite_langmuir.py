"""TASEP-LK on N sites: a wall that diffuses between the two branches of the long segment.

The wall steps forward at a rate set by the high branch's local current S, and backward at one set
by the low branch's D, so its weights grow by S/D per site. The segment is cut into cells of constant
D and S, in which the weights sum in closed form. For any cells, particles are conserved exactly and
the end currents tend to those of the long segment.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._laws import finite_tasep, langmuir
from jaxnet._laws.branches import Flow, flux, lesser
from jaxnet._laws.long import exchanging

_NODES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2  # cell centres, close where walls get pinned
_WIDTHS = np.diff(np.r_[0, (_NODES[1:] + _NODES[:-1]) / 2, 1])


def _log_mean_exp(x: Array) -> Array:
    """ln((eˣ − 1)/x)."""
    small = jnp.abs(x) < 0.03
    size, near = jnp.where(small, 1, jnp.abs(x)), jnp.where(small, x, 0)
    series = near / 2 + near**2 / 24 - near**4 / 2880 + near**6 / 181440
    return jnp.where(small, series, jnp.maximum(x, 0) + jnp.log(-jnp.expm1(-size) / size))


def _branch(rate: Array, density: Array, omega: Array, x: Array) -> tuple[Array, Array, Array]:
    """Density, current, and particles so far, at fractions `x` (axis 0) along a low branch."""
    rate, density, omega = rate[None], density[None], omega[None]
    level, mean = langmuir.carry(rate, density, omega * x)
    current = flux(lesser(rate, 0.5)) + 2 * omega * x * (density - mean)
    return level, jnp.where(current < 0, 0, current) + epsilon() ** 1.25, x * mean


def _wall(demand: Array, supply: Array, steps: Array) -> tuple[Array, Array]:
    """At each cell border: the chance that the wall lies before it, and the rate of crossing it."""
    tilt = jnp.log(supply / demand)
    total = steps * tilt
    # Count the potential from its peak outward, so that long segments lose no digits near the wall.
    padding = [(0, 0)] * (tilt.ndim - 1)
    rising = jnp.pad(jnp.cumsum(total, 0), [(1, 0), *padding])
    index = jnp.arange(len(total)).reshape(-1, *(1,) * len(padding))
    before = index < jnp.argmax(rising, 0, keepdims=True)
    potential = jnp.pad(jnp.cumsum(jnp.where(before, 0, total), 0), [(1, 0), *padding])
    potential -= jnp.pad(jax.lax.cumsum(jnp.where(before, total, 0), 0, True), [(0, 1), *padding])
    top = jnp.where(before, potential[1:], potential[:-1])
    shape = _log_mean_exp(jnp.where(before, -total, total)) - _log_mean_exp(tilt)
    passed = jnp.pad(jnp.cumsum(steps / demand * jnp.exp(top + shape), 0), [(1, 0), *padding])
    return passed / passed[-1:], jnp.exp(potential) / passed[-1:]


def tasep_lk(alpha: Array, beta: Array, density: Array, omega: Array, sites: Array) -> Flow:
    alpha, beta, density, omega, sites = jnp.broadcast_arrays(alpha, beta, density, omega, sites)
    sites = -lesser(-sites, -1.0)
    x, widths = (jnp.asarray(v).reshape(-1, *(1,) * alpha.ndim) for v in (_NODES, _WIDTHS))
    both = _branch(jnp.stack([alpha, beta]), jnp.stack([density, 1 - density]), omega[None], x[..., None])
    low, demand, particles = (v[:, 0] for v in both)
    gaps, supply, holes = (v[::-1, 1] for v in both)

    def beyond(k: int) -> Array:
        """Steps past the end: the exact TASEP's wall roams 2J/Δρ² sites more than there are."""
        current = 2 * demand[k] * supply[k] / (demand[k] + supply[k])
        return 1 + current / ((1 - low[k] - gaps[k]) ** 2 + 0.25 / sites)

    steps = (widths * (sites - 1)[None]).at[0].add(beyond(0)).at[-1].add(beyond(-1))
    passed, crossing = _wall(demand, supply, steps)
    inner, dx = passed[1:-1], jnp.diff(x, axis=0)
    mass = (1 - inner) * jnp.diff(particles, axis=0) + inner * (dx + jnp.diff(holes, axis=0))
    local = demand + (supply - demand) * passed[:-1] - crossing[:-1]
    shortfall = (widths * (local - lesser(demand, supply))).sum(0)
    mean_current = exchanging(alpha, beta, density, omega).current + shortfall
    return Flow(local[0], supply[-1] - crossing[-1], mean_current, mass.sum(0))


def profile(alpha: Array, beta: Array, density: Array, omega: Array, count: int) -> Array:
    """Density at each site, for scalar rates: the wall's profile plus the exact TASEP's end layers."""
    bonds, centres = jnp.linspace(0, 1, count + 1), (jnp.arange(float(count)) + 0.5) / count
    x = jnp.linspace(0, 1, 2 * count + 1)
    low, demand, _ = _branch(alpha, density, omega, x)
    gaps, supply, _ = (v[::-1] for v in _branch(beta, 1 - density, omega, x))

    def walled(low: Array, gaps: Array, demand: Array, supply: Array) -> Array:
        passed = _wall(demand, supply, jnp.ones_like(bonds))[0][1:-1]
        return low + passed * (1 - gaps - low)

    def layers(alpha: Array, beta: Array) -> Array:
        ends = lesser(alpha, 0.5), lesser(beta, 0.5)
        flat = (jnp.full_like(bonds, flux(end) + epsilon() ** 1.25) for end in ends)
        return finite_tasep.profile(alpha, beta, count) - walled(*ends, *flat)

    entrance = layers(alpha, gaps[0] + beta - gaps[-1])
    exit = layers(low[-1] + alpha - low[0], beta)
    total = walled(low[1::2], gaps[1::2], demand[::2], supply[::2])
    return total + entrance + centres * (exit - entrance)
