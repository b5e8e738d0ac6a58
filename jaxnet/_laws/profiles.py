"""The density along segments whose rates and mean densities are known, as means over equal cells."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._compiled import compiled
from jaxnet._laws import finite_langmuir, phases
from jaxnet._laws.branches import divide, flux


def _sharp(low: Array, high: Array, mean: Array) -> Array:
    """The high branch fills the cells from the exit back, until the segment holds its particles."""
    room = jnp.where(high > low, high - low, 0)
    wanted = len(low) * mean - low.sum(0)
    behind = jnp.cumsum(room[::-1], 0)[::-1] - room
    return low + jnp.clip(wanted[None] - behind, 0, room)


def _spread(low: Array, high: Array, mean: Array, demand: Array, supply: Array, sites: Array) -> Array:
    """A wall that diffuses. What the mean then lacks goes to the cells that are neither empty nor full."""
    steps = jnp.broadcast_to(jnp.maximum(sites, 1)[None] / len(low), low.shape)
    passed, tilt = finite_langmuir.wall(demand, supply, steps)[0], steps * jnp.log(supply / demand)
    place = jax.jvp(finite_langmuir.log_mean_exp, (tilt,), (jnp.ones_like(tilt),))[
        1
    ]  # its mean, within a cell
    density = low + (passed[1:] - place * jnp.diff(passed, axis=0)) * (high - low)
    for _ in range(2):  # the first step is limited so as to stay within 0 and 1
        density += jnp.clip(divide(mean - density.mean(0), flux(density).mean(0)), -1, 1)[None] * flux(
            density
        )
    return density


@compiled("the profiles", varying=4)
def cell_densities(
    alpha: Array, beta: Array, mean: Array, setting: Array, phase: Array, *, cells: int
) -> Array:
    """The rows of `setting` are the Langmuir density, Ω, and the sites or 0 for infinitely many."""
    langmuir, omega, sites = jnp.moveaxis(setting, -2, 0)
    x = jnp.linspace(0, 1, cells + 1).reshape(-1, *(1,) * (alpha.ndim + 1))
    rates, densities = jnp.stack([alpha, beta]), jnp.stack([langmuir, 1 - langmuir])
    _, current, particles = finite_langmuir.branch(rates, densities, omega[None], x)
    content, current = cells * jnp.diff(particles, axis=0), (current[1:] + current[:-1]) / 2
    low, high = content[:, 0], 1 - content[::-1, 1]
    spread = _spread(low, high, mean, current[:, 0], current[::-1, 1], sites)
    found = jnp.where(sites[None] > 0, spread, _sharp(low, high, mean))
    return jnp.moveaxis(jnp.where(phase[None] == phases.LINK, 0, found), 0, -1)
