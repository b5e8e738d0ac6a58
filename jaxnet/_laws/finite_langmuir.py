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

from jaxnet._compiled import kernel, log
from jaxnet._laws import finite_tasep, langmuir
from jaxnet._laws.branches import Flow, divide, flux, lesser, positive
from jaxnet._laws.long import exchanging_inside

_NODES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2  # cell centres, close where walls get pinned
_SERIES = 0.03  # below this, four terms are more precise than the closed form
_WIDTHS = np.diff(np.r_[0, (_NODES[1:] + _NODES[:-1]) / 2, 1])


def _running(values: Array) -> Array:
    """Sums along the first axis, up to each border between its entries, from the one before the first."""
    if len(values) > len(_NODES):
        return jnp.concatenate([jnp.zeros_like(values[:1]), jnp.cumsum(values, 0)])
    lower = np.tri(len(values) + 1, len(values), -1)  # so few are quicker to compile as a product
    return jnp.tensordot(lower, values, 1, precision="highest")


@kernel
def log_mean_exp(x: Array) -> Array:
    """ln((eˣ − 1)/x)."""
    small = jnp.abs(x) < _SERIES
    size, near = jnp.where(small, 1, jnp.abs(x)), jnp.where(small, x, 0)
    series = near / 2 + near**2 / 24 - near**4 / 2880 + near**6 / 181440
    return jnp.where(small, series, jnp.maximum(x, 0) + log(-jnp.expm1(-size) * (1 / size)))


def branch(rate: Array, density: Array, omega: Array, x: Array) -> tuple[Array, Array, Array]:
    """Density, current, and particles so far, at fractions `x` (axis 0) along a low branch."""
    rate, density, omega = rate[None], density[None], omega[None]
    level, mean, _ = langmuir.carry(rate, density, omega * x)
    current = flux(lesser(rate, 0.5)) + 2 * omega * x * (density - mean)
    return level, positive(jnp.where(current < 0, 0, current)), x * mean


@kernel
def _potential(total: Array) -> tuple[Array, Array]:
    """The logarithm of the wall's weight at each cell border, and which cells lie before its peak."""
    # Count the potential from its peak outward, so that long segments lose no digits near the wall.
    index = jnp.arange(len(total)).reshape(-1, *(1,) * (total.ndim - 1))
    before = index < jnp.argmax(_running(total), 0, keepdims=True)
    return _running(jnp.where(before, 0, total)) - _running(jnp.where(before, total, 0)[::-1])[::-1], before


@kernel
def wall(demand: Array, supply: Array, steps: Array) -> tuple[Array, Array]:
    """At each cell border: the chance that the wall lies before it, and the rate of crossing it."""
    tilt = log(supply / demand)
    potential, before = _potential(total := steps * tilt)
    top = jnp.where(before, potential[1:], potential[:-1])
    shape = log_mean_exp(jnp.where(before, -total, total)) - log_mean_exp(tilt)
    passed = _running(steps / demand * jnp.exp(top + shape))
    return passed / passed[-1:], jnp.exp(potential) / passed[-1:]


def end_shift(rate: Array, density: Array, exchange: Array, sites: Array) -> Array:
    """The share by which `exchange` on each site lowers an end's `rate`, to first order.

    The low branch climbs by exchange·(density − rate)/(1 − 2·rate) a site, so the first site is that much
    fuller than the rate. The expansion fails at the critical rate, and the shift fades out around it.
    """
    gap = jnp.maximum(1 - 2 * rate, 0) ** 2
    return exchange * (density - rate) * gap / (gap**2 + exchange + 1 / sites**2)


def wall_noise(alpha: Array, beta: Array, omega: Array, sites: Array) -> Array:
    """How much faster a wall diffuses, as a share, for the particles that attach and detach on its way.

    They add about Ω·Δρ to the currents D + S that move it. The form in which that fades, with a small
    step Δρ or a fast exchange, is chosen to fit the master equation of ten sites.
    """
    step = jnp.maximum(1 - alpha - beta, 0)
    currents = flux(lesser(alpha, 0.5)) + flux(lesser(beta, 0.5)) + omega
    return divide(omega, currents) * step / (step**2 + 4 * omega + 1 / sites)


def diffusing_wall(alpha: Array, beta: Array, density: Array, omega: Array, sites: Array) -> Flow:
    """The flow, with its mean current counted from that of the long segment."""
    alpha, beta, density, omega, sites = jnp.broadcast_arrays(alpha, beta, density, omega, sites)
    sites = -lesser(-sites, -1.0)
    x, widths = (jnp.asarray(v).reshape(-1, *(1,) * alpha.ndim) for v in (_NODES, _WIDTHS))
    both = branch(jnp.stack([alpha, beta]), jnp.stack([density, 1 - density]), omega[None], x[..., None])
    low, demand, particles = (v[:, 0] for v in both)
    gaps, supply, holes = (v[::-1, 1] for v in both)

    def beyond(k: int) -> Array:
        """Steps past the end: the exact TASEP's wall roams 2J/Δρ² sites more than there are."""
        current = 2 * demand[k] * supply[k] / (demand[k] + supply[k])
        return 1 + current / ((1 - low[k] - gaps[k]) ** 2 + 0.25 / sites)

    steps = (widths * (sites - 1)[None]).at[0].add(beyond(0)).at[-1].add(beyond(-1))
    passed, crossing = wall(demand, supply, steps)
    inner, dx = passed[1:-1], jnp.diff(x, axis=0)
    mass = (1 - inner) * jnp.diff(particles, axis=0) + inner * (dx + jnp.diff(holes, axis=0))
    local = demand + (supply - demand) * passed[:-1] - crossing[:-1]
    shortfall = (widths * (local - lesser(demand, supply))).sum(0)
    return Flow(local[0], supply[-1] - crossing[-1], shortfall, mass.sum(0))


def tasep_lk(alpha: Array, beta: Array, density: Array, omega: Array, sites: Array) -> Flow:
    flow = diffusing_wall(alpha, beta, density, omega, sites)
    return flow._replace(current=flow.current + exchanging_inside(alpha, beta, density, omega).current)


def profile(alpha: Array, beta: Array, density: Array, omega: Array, count: int) -> Array:
    """Density at each site, for scalar rates: the wall's profile plus the exact TASEP's end layers."""
    x, centres = jnp.linspace(0, 1, 2 * count + 1), (jnp.arange(float(count)) + 0.5) / count
    # Sites lie along the last axis throughout, since only that one is vectorised.
    both = jax.vmap(branch, (0, 0, None, None))
    level, current, _ = both(jnp.stack([alpha, beta]), jnp.stack([density, 1 - density]), omega, x)
    low, demand, gaps, supply = level[0], current[0], level[1, ::-1], current[1, ::-1]
    # Each end has the layer of a TASEP whose other rate is what the far branch delivers there.
    alphas, betas = jnp.stack([alpha, low[-1] + alpha - low[0]]), jnp.stack([gaps[0] + beta - gaps[-1], beta])
    exact = jax.vmap(finite_tasep.profile, (0, 0, None))(alphas, betas, count)

    def beside(branch: Array, flat: Array) -> Array:
        return jnp.concatenate([branch[None], jnp.broadcast_to(flat[:, None], (2, len(branch)))])

    ends = lesser(alphas, 0.5), lesser(betas, 0.5)
    demand, supply = (
        beside(j[::2], positive(flux(end))) for j, end in zip((demand, supply), ends, strict=True)
    )
    passed = jax.vmap(wall, (0, 0, None))(demand, supply, jnp.ones(count + 1))[0][:, 1:-1]
    low, gaps = beside(low[1::2], ends[0]), beside(gaps[1::2], ends[1])
    walled = low + passed * (1 - gaps - low)
    entrance, exit = exact - walled[1:]
    return walled[0] + entrance + centres * (exit - entrance)
