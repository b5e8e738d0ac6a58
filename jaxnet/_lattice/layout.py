"""Where each site lives in memory, and the table of moves that can happen to it.

The state has one row per slot, and slot e normally joins rows e − 1 and e. A segment of n sites takes
n + 1 slots; the row of its last slot is unused. Junctions follow, then slots for links, entries, exits
and fast bonds. After the slots' rows comes one that absorbs writes, and then constant rows that serve as
reservoirs: row k of those is full in the lanes with the k highest densities.

Every slot is tried at the same rate, and a try becomes a move with a probability from the table.
"""

from typing import Any, NamedTuple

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


def junction_rates(wiring: Wiring, q: float) -> tuple[np.ndarray, np.ndarray]:
    """Rates of the hop from each segment's source into it, and from its target back into it."""
    forward, at_target = wiring.hops(q, np)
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


def moves(layout: Layout, q: float, exchange: float, densities: np.ndarray) -> tuple[Moves, float]:
    """The table, and the rate at which each slot is tried. `exchange` is 2Ω per site."""
    wiring, first, last, junctions = layout.wiring, layout.first, layout.last, layout.junction_rows
    count = junctions[-1] + 1
    nowhere, empty, full = -1, -2, -3  # rows that get their numbers once the slots are counted
    left, right = np.arange(count) - 1, np.arange(count)
    forward, backward = np.ones(count), np.full(count, q)
    left[first], right[last], left[junctions] = junctions[wiring.source], junctions[wiring.target], nowhere
    forward[first], backward[last] = junction_rates(wiring, q)
    forward[junctions] = backward[junctions] = 0
    table = [left, right, forward, backward]
    if links := wiring.links:
        rates = np.asarray(links.rate, float)
        hops = junctions[links.source], junctions[links.target], rates, q * rates
        table = [np.r_[column, extra] for column, extra in zip(table, hops, strict=True)]
    if wiring.is_open:
        entry, exit = (np.asarray(rates, float) for rates in wiring.reservoirs(np))
        into, out = np.flatnonzero(entry), np.flatnonzero(exit)
        more = [
            np.r_[np.full(len(into), full), junctions[out]],
            np.r_[junctions[into], np.full(len(out), empty)],
            np.r_[entry[into], exit[out]],
            np.zeros(len(into) + len(out)),
        ]
        table = [np.r_[column, extra] for column, extra in zip(table, more, strict=True)]
    # A fast bond is split over several slots, so that it does not slow all others down.
    copies = np.maximum(np.ceil((table[2] + table[3]) / (1 + q) - 1e-9), 1).astype(int)
    table[2:] = table[2] / copies, table[3] / copies
    left, right, forward, backward = (np.r_[column, np.repeat(column, copies - 1)] for column in table)

    slots = len(left)
    own = np.arange(slots)
    rate = 1 + q + 2 * exchange
    special = np.array([slots + 1 + len(densities), slots + 1, slots])
    left, right = (np.where(rows < 0, special[np.minimum(rows, -1)], rows) for rows in (left, right))
    odds, alias = _alias(-np.diff(np.r_[1, np.sort(densities)[::-1], 0]))
    table_of_moves = Moves(
        left.astype(np.uint32),
        right.astype(np.uint32),
        _threshold(forward / rate),
        _threshold((forward + backward) / rate) if q else None,
        _threshold(1 - 2 * exchange / rate) if exchange else None,
        _threshold(1 - exchange / rate),
        odds,
        alias,
        np.flatnonzero(left != own - 1).astype(np.int32),
        np.flatnonzero(right != own).astype(np.int32),
    )
    return table_of_moves, rate
