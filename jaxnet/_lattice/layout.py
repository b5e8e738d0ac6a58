"""Where each site lives in memory, and the table of moves that can happen to it.

The state has one row per slot, and slot e normally joins rows e − 1 and e. A segment of n sites takes
n + 1 slots; the row of its last slot is unused. Junctions follow, then slots for links, entries, exits
and fast bonds. After the slots' rows comes one that absorbs writes, and then constant rows that serve as
reservoirs: row k of those is full in the lanes with the k highest densities.

Every slot is tried at the same rate, and a try becomes a move with a probability from the table.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet._network import Wiring

_CERTAIN = 2.0**32 - 1


class Moves(NamedTuple):
    """A try with 32 random bits u hops forward if u < forward, else back if u < backward. If u is at
    least `attach`, a slot that hops into its own row has that row meet a reservoir: to gain a particle, or
    from `detach` up to lose one. `backward` and `attach` are None where the model has no such move.
    """

    left: Any
    right: Any
    forward: Any
    backward: Any
    attach: Any
    detach: Any
    level_odds: Any  # Walker's alias tables, to draw a reservoir row
    level_alias: Any
    odd_left: Any  # slots whose left row is not the one before, and whose right row is not their own
    odd_right: Any
    pace: Any = None  # how many times as often as the others each slot is tried: see `paced`


class Layout(NamedTuple):
    wiring: Wiring
    sites: np.ndarray
    first: np.ndarray  # each segment's first slot, whose row is its first site

    @classmethod
    def of(cls, wiring: Wiring, sites: np.ndarray) -> "Layout":
        return cls(wiring, sites, np.cumsum(sites + 1) - sites - 1)

    @property
    def last(self) -> np.ndarray:
        return self.first + self.sites

    @property
    def junction_rows(self) -> np.ndarray:
        return self.last[-1] + 1 + np.arange(self.wiring.n_junctions)

    @property
    def link_slots(self) -> np.ndarray:
        links = self.wiring.links
        return self.junction_rows[-1] + 1 + np.arange(len(links.rate) if links else 0)

    @property
    def segment_rows(self) -> np.ndarray:
        return np.delete(np.arange(self.last[-1] + 1), self.last)


def segment_sites(wiring: Wiring, sites: float) -> np.ndarray:
    """Sites on each segment, as floats: `sites` on one of mean length, and at least one."""
    length = np.ones(len(wiring.source)) if wiring.length is None else np.asarray(wiring.length, float)
    return np.maximum(np.rint(sites * length / length.mean()), 1)


def junction_rates(wiring: Wiring, q: Any, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
    """Rates of the hop from each segment's source into it, and from its target back into it."""
    forward, at_target = wiring.hops(q, xp)
    return forward, q * at_target


def _alias(chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = 1 << len(chance).bit_length()
    share = np.pad(chance, (0, size - len(chance))) * size
    alias = np.full(size, np.argmax(share))
    small, large = list(np.flatnonzero(share < 1)), list(np.flatnonzero(share >= 1))
    while small and large:
        poor, rich = small.pop(), large[-1]
        alias[poor] = rich
        share[rich] -= 1 - share[poor]
        if share[rich] < 1:
            small.append(large.pop())
    return _threshold(share), alias.astype(np.uint32)


def _threshold(chance: Any) -> np.ndarray:
    return np.minimum(np.rint(np.asarray(chance) * 2.0**32), _CERTAIN).astype(np.uint32)


def reservoir_lanes(densities: np.ndarray) -> np.ndarray:
    """The constant rows, as booleans: from all empty to all full."""
    rank = np.argsort(np.argsort(-densities, kind="stable"), kind="stable")
    return rank < np.arange(len(densities) + 1)[:, None]


class _Slots(NamedTuple):
    """The two rows of each slot, and the bond that it serves: a fast bond is split over `copies` slots, so
    that it does not slow all others down."""

    left: np.ndarray
    right: np.ndarray
    bond: np.ndarray
    copies: np.ndarray


def _open_ends(layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The junctions with an entry, those with an exit, and all their rates."""
    entry, exit = (np.asarray(rates, float) for rates in layout.wiring.reservoirs(np))
    return np.flatnonzero(entry), np.flatnonzero(exit), np.r_[entry[entry != 0], exit[exit != 0]]


def _rates(layout: Layout, q: Any, xp: ModuleType) -> tuple[Any, Any]:
    """Forward and backward, for each bond: those of the sites and junctions, links, entries and exits."""
    wiring, junctions, outer = layout.wiring, layout.junction_rows, _open_ends(layout)[2]
    links = np.asarray(wiring.links.rate if wiring.links else [], float)
    inner = np.r_[np.ones(junctions[0]), np.zeros(len(junctions)), links]
    forward, backward = xp.asarray(np.r_[inner, outer]), q * xp.asarray(np.r_[inner, 0 * outer])
    into, back = junction_rates(wiring, q, xp)
    if xp is not np:
        return forward.at[layout.first].set(into), backward.at[layout.last].set(back)
    forward[layout.first], backward[layout.last] = into, back
    return forward, backward


def _slots(layout: Layout, q: float, lanes: int) -> _Slots:
    wiring, junctions, (into, out, _) = layout.wiring, layout.junction_rows, _open_ends(layout)
    copies = np.maximum(np.ceil(np.add(*_rates(layout, q, np)) / (1 + q) - 1e-9), 1).astype(int)
    bond = np.r_[np.arange(len(copies)), np.repeat(np.arange(len(copies)), copies - 1)]
    nowhere, empty, full = len(bond), len(bond) + 1, len(bond) + 1 + lanes
    right = np.arange(junctions[-1] + 1)
    left = np.where(right < junctions[0], right - 1, nowhere)
    left[layout.first], right[layout.last] = junctions[wiring.source], junctions[wiring.target]
    if links := wiring.links:
        left, right = np.r_[left, junctions[links.source]], np.r_[right, junctions[links.target]]
    left = np.r_[left, np.full(len(into), full), junctions[out]]
    right = np.r_[right, junctions[into], np.full(len(out), empty)]
    return _Slots(left[bond].astype(np.uint32), right[bond].astype(np.uint32), bond, copies[bond])


def count_slots(layout: Layout) -> int:
    """Those of `traced_moves`."""
    return len(_slots(layout, 0.0, 1).bond)


def _table(slots: _Slots, *thresholds: Any) -> Moves:
    own = np.arange(len(slots.bond))
    odd = (np.flatnonzero(other).astype(np.int32) for other in (slots.left != own - 1, slots.right != own))
    return Moves._make([slots.left, slots.right, *thresholds, *odd, None])


def moves(layout: Layout, q: float, exchange: float, densities: np.ndarray) -> tuple[Moves, float]:
    """The table, and the rate at which each slot is tried. `exchange` is 2Ω per site."""
    slots, rate = _slots(layout, q, len(densities)), 1 + q + 2 * exchange
    forward, backward = (rates[slots.bond] / slots.copies for rates in _rates(layout, q, np))
    table = _table(
        slots,
        _threshold(forward / rate),
        _threshold((forward + backward) / rate) if q else None,
        _threshold(1 - 2 * exchange / rate) if exchange else None,
        _threshold(1 - exchange / rate),
        *_alias(-np.diff(np.r_[1, np.sort(densities)[::-1], 0])),
    )
    return table, rate


def traced_moves(layout: Layout, q: Any, exchange: Any, density: Any) -> tuple[Moves, Any]:
    """`moves` for one lane, whose parameters may be traced. `q` and `exchange` are None if absent."""

    def threshold(chance: Any) -> Any:
        return jnp.where(chance >= 1, np.uint32(_CERTAIN), (chance * 2.0**32).astype(np.uint32))

    slots, swap = _slots(layout, 0.0, 1), 0.0 if exchange is None else exchange
    forward, backward = (r[slots.bond] / slots.copies for r in _rates(layout, 0.0 if q is None else q, jnp))
    rate = jnp.max(forward + backward) + 2 * swap
    table = _table(
        slots,
        threshold(forward / rate),
        None if q is None else threshold((forward + backward) / rate),
        None if exchange is None else ~threshold(2 * swap / rate),
        ~threshold(swap / rate),
        threshold(2 * jnp.stack([1 - density, density])),
        np.array([1, 0], np.uint32),
    )
    return table, rate


def paced(layout: Layout, table: Moves, q: float) -> Moves:
    """For the parallel kernel, in which the copies of a fast entry or exit would queue for their junction.

    One slot takes their place, on a faster clock. Filling or emptying a junction twice is the same as once,
    so that clock can skip ahead to the next move of a neighbour.
    """
    slots = _slots(layout, q, 1)
    own = np.arange(len(slots.bond))
    fast = (slots.copies > 1) & (slots.bond > slots.bond.max() - len(_open_ends(layout)[2]))
    if not fast.any():
        return table
    share = table.forward.astype(np.float32) * np.float32(2.0**-32) * (slots.copies * (own == slots.bond))
    xp = np if isinstance(table.forward, np.ndarray) else jnp
    return table._replace(
        forward=xp.where(fast, np.uint32(_CERTAIN), table.forward),
        pace=(xp.where(fast, share, 1).astype(np.float32), fast),
    )
