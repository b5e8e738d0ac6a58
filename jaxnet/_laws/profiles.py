"""The density along segments whose rates and mean densities are known, as means over equal cells."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._compiled import compiled
from jaxnet._laws import crowded, finite_profiles, langmuir
from jaxnet._laws.setting import Setting

_END_NODES = 32  # beyond one for each cell. They crowd toward the ends, where the layers are
_ONE_SITE_ROWS = 2
_AT_ONCE = 2**16  # nodes, each of which takes some hundred numbers on the way


@compiled("the profiles", varying=4)
def long_cells(alpha: Array, beta: Array, mean: Array, setting: Array, *, cells: int) -> Array:
    """The rows of `setting` are the Langmuir density and Ω, and then any size and rate of shedding."""
    x = np.linspace(0, 1, cells + 1)

    def one_site(row: Array) -> Array:
        rate, level = row[:2, None], jnp.stack([row[3], 1 - row[3]])[:, None]
        low, holes = level + jnp.diff(x[None] * langmuir.carry(rate, level, row[4] * x[None]).excess) * cells
        return _filled(low, 1 - holes[::-1], row[2])

    def large(row: Array) -> Array:
        source = crowded.Source.of(jnp.maximum(row[5], 1), row[3], 2 * row[4], row[6])
        around, rate = crowded.on_rates(source, row[0], row[1])
        low, high = jnp.diff(crowded.carried(around, rate[:, None], jnp.asarray(x[None])).density) * cells
        return _filled(low, high[::-1], row[2])

    rows = jnp.concatenate([jnp.stack([alpha, beta, mean], -2), setting], -2)
    return _by_segment(large if setting.shape[-2] > _ONE_SITE_ROWS else one_site, rows, len(x))


def _filled(low: Array, high: Array, mean: Array) -> Array:
    """The high branch fills the cells from the exit back, until the segment holds its particles."""
    room = jnp.where(high > low, high - low, 0)
    behind = jnp.cumsum(room[::-1])[::-1] - room
    return low + jnp.clip(len(low) * mean - low.sum() - behind, 0, room)


@compiled("the profiles", varying=3)
def finite_cells(finite: Array, mean: Array, setting: Array, *, cells: int) -> Array:
    """The rows of `finite` are the two rates, the sites, `more_sites` and any q, two contacts, γ and δ.

    The sites are rounded, as on the lattice.
    """
    even = np.linspace(0, 1, cells + _END_NODES)
    places = even - _END_NODES / len(even) * np.sin(2 * np.pi * even) / (2 * np.pi)

    def one(row: Array) -> Array:
        (mean, density, omega, *crowding), rate, (sites, before, after, held), back = jnp.split(
            row, 1 + setting.shape[-2] + np.array([0, 2, 6])
        )
        rate, back = rate[:, None], back[:, None]
        q, contact, against = (back[:1], back[1:3], back[3:]) if len(back) else (None, None, None)
        sites = jnp.maximum(jnp.rint(sites), 1)
        total = sites + before + after
        scale = jnp.full((1, 1), total / sites) * (1 if q is None else 1 - q)
        level = jnp.stack([density, 1 - density])[:, None]
        given = Setting(rate, total[None, None], contact, q, level, 2 * omega * scale, back=against)
        if crowding:
            given = given._replace(
                size=jnp.full((1, 1), jnp.maximum(crowding[0], 1)), shed=crowding[1] * scale
            )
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

    rows = jnp.concatenate([mean[..., None, :], setting, finite], -2)
    return _by_segment(lambda row: jnp.clip(one(row), 0, 1), rows, len(places))


def _by_segment(one: Callable[[Array], Array], table: Array, nodes: int) -> Array:
    """`one` on each column of `table`, in chunks that bound the memory."""
    rows, chunk = table.swapaxes(-1, -2).reshape(-1, table.shape[-2]), max(_AT_ONCE // nodes, 1)
    if len(rows) <= chunk:
        found = jax.vmap(one)(rows)
    else:  # padded, since a remainder would be compiled apart
        padded = jnp.pad(rows, ((0, -len(rows) % chunk), (0, 0)), "edge")
        found = jax.lax.map(jax.checkpoint(one), padded, batch_size=chunk)[: len(rows)]
    return found.reshape(*table.shape[:-2], table.shape[-1], found.shape[-1])
