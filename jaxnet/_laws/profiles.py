"""The density along segments whose rates and mean densities are known, as means over equal cells."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._compiled import compiled
from jaxnet._laws import finite_profiles, langmuir, phases
from jaxnet._laws.setting import Setting

_END_NODES = 32  # beyond one for each cell. They crowd toward the ends, where the layers are
_AT_ONCE = 2**16  # nodes, each of which takes some hundred numbers on the way


@compiled("the profiles", varying=4)
def long_cells(alpha: Array, beta: Array, mean: Array, setting: Array, phase: Array, *, cells: int) -> Array:
    """The rows of `setting` are the Langmuir density and Ω.

    The high branch fills the cells from the exit back, until the segment holds its particles.
    """
    density, omega = jnp.moveaxis(setting, -2, 0)
    x = jnp.linspace(0, 1, cells + 1).reshape(-1, *(1,) * (alpha.ndim + 1))
    rates, levels = jnp.stack([alpha, beta])[None], jnp.stack([density, 1 - density])[None]
    content = cells * jnp.diff(x * langmuir.carry(rates, levels, omega[None, None] * x).mean, axis=0)
    low, high = content[:, 0], 1 - content[::-1, 1]
    room = jnp.where(high > low, high - low, 0)
    behind = jnp.cumsum(room[::-1], 0)[::-1] - room
    found = low + jnp.clip((cells * mean - low.sum(0))[None] - behind, 0, room)
    return jnp.moveaxis(jnp.where(phase[None] == phases.LINK, 0, found), 0, -1)


@compiled("the profiles", varying=3)
def finite_cells(finite: Array, mean: Array, setting: Array, phase: Array, *, cells: int) -> Array:
    """The rows of `finite` are the two rates, the sites, `more_sites` and any q with the two contacts.

    The sites are rounded, as on the lattice.
    """
    even = np.linspace(0, 1, cells + _END_NODES)
    places = even - _END_NODES / len(even) * np.sin(2 * np.pi * even) / (2 * np.pi)

    def one(row: Array) -> Array:
        (mean, density, omega), rate, (sites, before, after, held), back = (
            row[:3],
            row[3:5, None],
            row[5:9],
            row[9:, None],
        )
        contact, q = (back[1:], back[:1]) if len(back) else (None, None)
        sites = jnp.maximum(jnp.rint(sites), 1)
        total = sites + before + after
        exchange = 2 * omega * total / sites * (1 if q is None else 1 - q[0, 0])
        level = jnp.stack([density, 1 - density])[:, None]
        given = Setting(rate, total[None, None], contact, q, level, exchange[None, None])
        nodes = jax.lax.stop_gradient(jnp.rint(places * (sites - 1)))
        whole = finite_profiles.on_nodes(
            given, (sites * mean + held) / total, jnp.r_[0, before + nodes, total - 1]
        )
        found = finite_profiles.with_mean(whole[1:-1], mean, nodes)
        inner = jnp.diff(nodes) * (found[1:] + found[:-1]) / 2 + jnp.diff(found) / 2
        so_far = jnp.cumsum(jnp.r_[0, found[0], inner]) / sites
        return cells * jnp.diff(
            jnp.interp(np.linspace(0, 1, cells + 1), jnp.r_[0, nodes + 1] / sites, so_far)
        )

    rows = jnp.concatenate([mean[..., None, :], setting, finite], -2).swapaxes(-1, -2)
    rows, chunk = rows.reshape(-1, rows.shape[-1]), max(_AT_ONCE // len(places), 1)
    found = jax.vmap(one)(rows) if len(rows) <= chunk else _in_chunks(one, rows, chunk)
    return jnp.where(phase[..., None] == phases.LINK, 0, jnp.clip(found, 0, 1).reshape(*mean.shape, cells))


def _in_chunks(one: Callable[[Array], Array], rows: Array, chunk: int) -> Array:
    """Padded, since a remainder would be compiled apart."""
    padded = jnp.pad(rows, ((0, -len(rows) % chunk), (0, 0)), "edge")
    return jax.lax.map(jax.checkpoint(one), padded, batch_size=chunk)[: len(rows)]  # type: ignore[no-any-return]
