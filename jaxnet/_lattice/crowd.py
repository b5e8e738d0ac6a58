"""The lattice's rules for large motors, facilitated detachment, decorations and a pool.

Each try moves a motor from an `origin` row to a `goal`, if no other motor is within a footprint of that goal
on its segment. To be shed, it must find one there instead. A lattice with these rules has one lane.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import is_traced
from jaxnet._compiled import standard, trimmed
from jaxnet._lattice.layout import Layout, Moves, bond_rates, moved_up, open_ends, slots_of, threshold
from jaxnet._laws.crowded import Footprint
from jaxnet._process.process import Process

_SHED, _ATTACH, _DETACH, _BACK, _FORWARD = range(5)  # the rare come first, where float32 resolves them
_ROUNDING = 2e-7  # of float32
_FEWEST_SITES = 2**12  # up to which all lattices are filled by one program


class Try(NamedTuple):
    """`near` has the rows that would block it on a first axis. The middle one is the goal's own."""

    origin: Array
    goal: Array
    near: Array
    sheds: Array


def whole(pool: Any) -> Array:
    """The motors that can be bound at once. A pool that only rounding keeps from a whole number has that."""
    return jnp.floor(pool * (1 + _ROUNDING))


def any_full(rows: Array, near: Array) -> Array:
    """No reduction, since XLA in JAX 0.10 fuses one over thousands of bytes with wrong arithmetic."""
    return functools.reduce(jnp.logical_or, rows[near] > 0)


class Crowd(eqx.Module):
    """`limits` (slot, kind) are rising thresholds on a try's random bits. `reach` (row, end) has the first
    and last row of each one's segment. `rates` are each bond's forward and backward one.
    """

    limits: Any
    reach: Any
    rates: Any
    pool: Any  # the number of motors, or None
    size: int = eqx.field(static=True)

    def rows(self) -> tuple[int, int, int]:
        """The one that absorbs writes, the empty reservoir and the full one."""
        return len(self.limits), len(self.limits) + 1, len(self.limits) + 2

    def padded(self, size: int) -> "Crowd":
        """See `Moves.padded`."""
        count = len(self.limits)
        limits, rates = (
            np.pad(self.limits, ((0, size - count), (0, 0))),
            np.pad(self.rates, ((0, 0), (0, size - count))),
        )
        reach = np.insert(moved_up(self.reach, count, size), [count] * (size - count), 0, 0)
        return Crowd(limits, reach, rates, self.pool, self.size)

    def _near(self, origin: Array, goal: Array) -> Array:
        rows = goal[None] + np.arange(1 - self.size, self.size, dtype=np.int32)[:, None]
        first, last = self.reach[goal].T[:, None]
        return jnp.where((first <= rows) & (rows <= last) & (rows != origin[None]), rows, self.rows()[1])

    def drawn(self, moves: Moves, slot: Array, bits: Array) -> Try:
        """What these tries would do. One that does nothing moves from the empty reservoir."""
        (nowhere, empty, full), kind = self.rows(), (bits[:, None] >= self.limits[slot]).sum(1, np.int32)
        left, right = (rows[slot].astype(np.int32) for rows in (moves.left, moves.right))
        origin = jax.lax.select_n(kind, left, 0 * left + full, right, right, left, 0 * left + empty)
        goal = jnp.where(kind == _DETACH, empty, jnp.where(kind == _BACK, left, right))
        return Try(origin, jnp.where(kind == _SHED, nowhere, goal), self._near(origin, goal), kind == _SHED)

    def bound(self, rows: Array) -> Array:
        return rows[: len(self.limits)].sum(dtype=np.int32)

    def flow(self, moves: Moves, rows: Array) -> Array:
        """The net rate of hops along each slot's bond."""
        left, right = (ends.astype(np.int32) for ends in (moves.left, moves.right))
        ahead, back = (
            (rows[a] > 0) & ~any_full(rows, self._near(a, b)) for a, b in ((left, right), (right, left))
        )
        forward = self.rates[0] * ahead
        if self.pool is not None:
            free = jnp.where((bound := self.bound(rows)) < whole(self.pool), 1 - bound / self.pool, 0)
            forward *= jnp.where(left == self.rows()[2], free, 1)
        return (forward - self.rates[1] * back).astype(np.float32)  # type: ignore[no-any-return]


def size_of(process: Process) -> int:
    return 1 if process.law.size is None else int(process.law.size)


def moves(layout: Layout, process: Process, size: int) -> tuple[Moves, Any]:
    """The table, and the rate at which each slot is tried. The rates of the law may be traced."""
    xp, law, slots = jnp if is_traced(process) else np, process.law, slots_of(layout, 0.0, 1)
    count, own = len(slots.bond), np.repeat(np.arange(len(layout.sites)), layout.sites + 1)
    bonds = xp.stack(bond_rates(layout, law.backstep, xp))[:, slots.bond]

    def by_slot(of_segments: Any, of_junctions: Any, without: np.ndarray) -> Any:
        segments = (of_segments * xp.ones(len(layout.sites)))[own] * ~np.isin(np.arange(len(own)), without)
        found = xp.concatenate([segments, of_junctions * xp.ones(layout.wiring.n_junctions)])
        return xp.pad(found, (0, count - len(found)))

    shed = by_slot(0.0 if law.shed is None else law.shed / process.sites, 0.0, layout.first)
    exchange = map(by_slot, process.site_rates(xp=xp), process.site_rates(True, xp), [layout.last] * 2)
    totals = xp.cumsum(xp.stack([shed, *exchange, *(bonds[::-1] / slots.copies[None])], 1), 1)
    rate, reach = xp.maximum(totals.max(), 1), np.repeat(np.arange(count + 3, dtype=np.int32)[:, None], 2, 1)
    reach[layout.segment_rows] = np.repeat(np.c_[layout.first, layout.last - 1], layout.sites, 0)
    pool = process.pool and xp.asarray(process.pool.loads * process.sites, np.float32)
    crowd = Crowd(threshold(totals / rate), reach, bonds.astype(np.float32), pool, size)
    return Moves(slots.left, slots.right, *[None] * 6, *slots.odd(), crowd=crowd), rate  # type: ignore[call-arg, misc]


def entry_slots(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The junctions that have an entry, and its slot."""
    junctions = open_ends(layout)[0]
    return junctions, layout.junction_rows[-1] + 1 + len(layout.link_slots) + np.arange(len(junctions))


def chances(layout: Layout, size: int, density: Any) -> Any:
    """Those with which to fill the sites and junctions, so that `spaced` leaves this density."""
    xp, on_segment = jnp if is_traced(density) else np, np.arange(density.shape[-1]) < layout.sites.sum()
    return xp.where(on_segment, Footprint(size).blocked(xp.minimum(density, 1 / size)), density)


@functools.partial(jax.jit, static_argnums=0)
def _spaced(size: int, filled: Array, begins: Array, order: Array, most: Any) -> Array:
    def next_site(covered: Any, site: tuple[Array, Array]) -> tuple[Array, Array]:
        covered = jnp.where(site[1], 0, covered)
        lands = site[0] & (covered <= 0)
        return jnp.where(lands, size - 1, covered - 1), lands

    filled = jax.lax.scan(next_site, jnp.int32(0), (filled, begins))[1] if size > 1 else filled
    if most is None:
        return filled
    return filled & (jnp.argsort(jnp.argsort(jnp.where(filled, order, 2))) < whole(most))


def spaced(layout: Layout, process: Process, filled: Any, noise: Any) -> Array:
    """Without the motors that overlap the one before, nor those that the pool lacks, by uniform `noise`."""
    begins = np.r_[np.isin(layout.segment_rows, layout.first), np.ones(layout.wiring.n_junctions, bool)]
    size, xp = standard(len(begins), _FEWEST_SITES), jnp if is_traced((filled, noise)) else np
    given = (xp.pad(xp.asarray(v), (0, size - len(begins))) for v in (filled, begins, noise))
    most = process.pool and process.pool.loads * process.sites
    return trimmed(_spaced(size_of(process), *given, most), len(begins))
