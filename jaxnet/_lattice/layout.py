"""Where each site lives in memory, and the table of moves that can happen to it.

The state has one row per slot, and slot e normally joins rows e − 1 and e. A segment of n sites takes
n + 1 slots; the row of its last slot is unused. Junctions follow, then slots for links, entries, exits
and fast bonds. After the slots' rows comes one that absorbs writes, and then constant rows that serve as
reservoirs: row k of those is full in the lattices with the k highest densities.

Every slot is tried at the same rate, and a try becomes a move with a probability from the table.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced, whole_number
from jaxnet._compiled import lengthened, padded, standard
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture
from jaxnet._models.motor import Bath
from jaxnet._models.own import Law
from jaxnet._models.rates import Rates
from jaxnet._network import Network, Wiring
from jaxnet._network.sites import passing_junctions
from jaxnet._network.strands import whole_sites
from jaxnet._network.wiring import NO_LINKS, Links
from jaxnet._process.describe import describe, with_sites
from jaxnet._process.process import Batch, Process
from jaxnet._process.traffic import Traffic, traffic
from jaxnet._process.transitions import OnBonds, OnSites, Transitions, end_to_end, transitions_of
from jaxnet._types import Numeric, Values

MAX_RATE = 1000.0
SPARE_ROWS = 3  # after those of the slots, for one lattice
_CERTAIN = 2.0**32 - 1
_PLAIN_PER_ODD = 16  # slots. Padded lattices with more have lists of odd slots of one length


class Moves(NamedTuple):
    """A try with 32 random bits u hops forward if u < forward, else back if u < backward. If u is at
    least `attach`, a slot that hops into its own row has that row meet a reservoir: to gain a particle, or
    from `detach` up to lose one. `backward` and `attach` are None where the model has no such move.

    Where sites differ, `attach` and `detach` are by slot, and their reservoirs are full and empty. From
    `shed` up to those, a blocked motor lets go.
    """

    left: Values
    right: Any
    forward: Any
    backward: Any
    attach: Any
    detach: Any
    level_odds: Any  # Walker's alias tables, to draw a reservoir row
    level_alias: Any
    odd_left: Any  # slots whose left row is not the one before, and whose right row is not their own
    odd_right: Any
    reach: Any = None  # for large motors: where the left row's segment begins, and the right one's ends
    count: Any = None  # of the slots that are not padding, if there is any
    shed: Any = None

    @property
    def by_slot(self) -> dict[str, Values]:
        """The thresholds of which each slot has its own."""
        names = "forward", "backward", "attach", "detach", "shed"
        return {name: column for name in names if np.ndim(column := getattr(self, name))}

    def padded(self, size: int) -> "Moves":
        """With `size` slots, of which the further ones are never tried. Rows after the slots' move up."""
        count = len(self.left)

        def longer(column: np.ndarray) -> np.ndarray:
            return np.pad(column, (0, size - count))

        left, right = (longer(moved_up(rows, count, size)) for rows in (self.left, self.right))
        odd = (
            lengthened(v, standard(len(v), size // _PLAIN_PER_ODD)) for v in (self.odd_left, self.odd_right)
        )
        found = self._replace(left=left, right=right, odd_left=next(odd), odd_right=next(odd))
        return found._replace(count=np.uint32(count), **jax.tree.map(longer, self.by_slot))


def moved_up(rows: Values, count: int, size: int) -> np.ndarray:
    return np.where(rows < count, rows, rows + (size - count)).astype(rows.dtype)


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
        return self.junction_rows[-1] + 1 + np.arange(len(self.links.rate))

    @property
    def links(self) -> Links:
        return self.wiring.links or NO_LINKS

    @property
    def segment_rows(self) -> np.ndarray:
        return np.delete(np.arange(self.last[-1] + 1), self.last)

    @property
    def n_sites(self) -> int:
        """With the junctions."""
        return int(self.sites.sum()) + self.wiring.n_junctions

    def rows_of(self, index: np.ndarray) -> np.ndarray:
        """Of these rising numbers, which count the sites of all segments and then the junctions."""
        before = np.diff(np.searchsorted(index, np.cumsum(self.sites)), prepend=0, append=len(index))
        return index + np.repeat(np.arange(len(before)), before)

    def arriving(
        self, out: np.ndarray, along: np.ndarray, entering: np.ndarray, direction: int = 1
    ) -> np.ndarray:
        """At each junction: the hops out of segments, from outside, and along links."""
        found, end = np.zeros_like(entering), "target" if direction > 0 else "source"
        np.add.at(found, getattr(self.wiring, end), out)
        found += entering
        np.add.at(found, getattr(self.links, end), along)
        return found


def footprint(rules: Law | Transitions) -> int:
    return 1 if rules.size is None else int(rules.size)


def fastest(wiring: Wiring) -> float:
    """The rate of stepping for which slots are tried."""
    return 1.0 if wiring.speed is None else float(np.max(wiring.speed, initial=1))


def described(
    net: Network, model: Any, sites: Numeric | None, engine: str, alone: bool = True
) -> tuple[Batch, Wiring, np.ndarray]:
    """The process; its known wiring; and each segment's sites, as floats, since they may be too many."""
    if not isinstance(sites := with_sites(model, sites), bool):
        whole_number("sites", sites, 1)
    batch = describe(net, model, sites, engine, (), throw=False, alone=alone)
    member = batch.members
    ends = {"`entry`": member.entry, "`end`": member.exit}
    shared = {"the network": batch.wiring, "the step": member.sites, "the speed": member.scale, **ends}
    shared["`size`"] = member.law.size
    for part, value in shared.items():
        if is_traced(value) or (value is not batch.wiring and np.ndim(value)):
            raise ValueError(
                f"{engine} lays its lattice out from {part}, which here is traced or differs within a "
                "batch. Make a lattice for each value."
            )
    given = jax.tree.map(np.asarray, batch.wiring)
    wiring = member.on(given._replace(strand=None)).wiring
    if np.r_[*wiring.reservoirs(np), (wiring.links or NO_LINKS).rate, fastest(wiring)].max() > MAX_RATE:
        raise ValueError(
            f"Entry, exit and link rates, and factors on speed, above {MAX_RATE:g} cannot be simulated: "
            "lower them."
        )
    if member.law.size is not None and member.law.size % 1:
        raise ValueError(
            f"On a lattice a motor's `size` is a whole number of sites, got {member.law.size:g}."
        )
    wiring = wiring._replace(passing=None if member.law.size is None else passing_junctions(net))
    counts = beside_junctions if given.strand is None else whole_sites
    return batch, wiring, counts(given, float(member.sites))


def mixed(net: Network, model: Bath | Mixture | Model, sites: int | None, engine: str) -> Traffic:
    """`described`, for one set of the parameters of mixed traffic."""
    if is_traced(net):
        raise ValueError(f"{engine} lays its lattice out from the network, which here is traced.")
    return traffic(net, model, sites, engine, described, throw=False)


def beside_junctions(wiring: Wiring, sites: float) -> np.ndarray:
    """Each segment's sites, where each junction is one more."""
    length = np.ones(len(wiring.source)) if wiring.length is None else np.asarray(wiring.length, float)
    return np.maximum(np.rint(sites * length / length.mean()), 1)


def _alias(chance: np.ndarray) -> tuple[Values, np.ndarray]:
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
    return threshold(share), alias.astype(np.uint32)


def threshold(chance: Values, from_top: bool = False) -> Values:
    """What 32 random bits are below with this chance, or else at least."""
    if not is_traced(chance):
        chance = np.asarray(chance, float)  # in float32, certainty would wrap round to 0
        return np.minimum(np.rint((1 - chance if from_top else chance) * 2.0**32), _CERTAIN).astype(np.uint32)
    below = jnp.where(chance >= 1, np.uint32(_CERTAIN), (chance * 2.0**32).astype(np.uint32))
    return ~below if from_top else below  # 1 − chance would lose a small one in float32


def reservoir_bits(densities: np.ndarray) -> np.ndarray:
    """The constant rows, as booleans: from all empty to all full."""
    rank = np.argsort(np.argsort(-densities, kind="stable"), kind="stable")
    return rank < np.arange(len(densities) + 1)[:, None]


class Slots(NamedTuple):
    """The two rows of each slot, and the bond that it serves: a fast bond is split over `copies` slots, so
    that it does not slow all others down."""

    left: np.ndarray
    right: np.ndarray
    bond: np.ndarray
    copies: np.ndarray

    def odd(self) -> list[np.ndarray]:
        own = np.arange(len(self.bond))
        return [np.flatnonzero(other).astype(np.int32) for other in (self.left != own - 1, self.right != own)]


def _open_ends(layout: Layout) -> tuple[np.ndarray, ...]:
    """The junctions with an entry, and those with an exit."""
    return tuple(map(np.flatnonzero, layout.wiring.reservoirs(np)))


def _on_bonds(layout: Layout, rates: OnBonds, xp: ModuleType) -> Values:
    """For the slots of the sites and junctions, and of the links."""
    count, junctions, links = len(layout.sites), layout.wiring.n_junctions, len(layout.link_slots)
    inside = np.repeat(np.arange(count), layout.sites + 1)
    inside[layout.first], inside[layout.last] = count + np.arange(count), 2 * count + np.arange(count)
    place = np.r_[inside, np.full(junctions, 3 * count + links), 3 * count + np.arange(links)]
    return xp.append(end_to_end(rates, layout.wiring, xp), 0)[place]


def _on_rows(layout: Layout, rates: OnSites, xp: ModuleType) -> np.ndarray:
    """For the slots of the sites and junctions."""
    count, junctions = len(layout.sites), layout.wiring.n_junctions
    place = np.r_[np.repeat(np.arange(count), layout.sites + 1), count + np.arange(junctions)]
    place[layout.last] = count + junctions
    return xp.append(end_to_end(rates, layout.wiring, xp), 0)[place]


def _bond_rates(layout: Layout, table: Transitions, xp: ModuleType) -> tuple[Values, Values]:
    """Forward and backward, for each bond: those of the sites and junctions, links, entries and exits."""
    forward, backward = (_on_bonds(layout, table.on_bonds(name), xp) for name in ("step", "backstep"))
    ends, count = zip(("enter", "exit"), _open_ends(layout), strict=True), len(layout.sites)
    outer = xp.concatenate(
        [end_to_end(table.on_sites(name), layout.wiring, xp)[count + own] for name, own in ends]
    )
    return xp.concatenate([forward, outer]), xp.concatenate([backward, 0 * outer])


def _slots(layout: Layout, table: Transitions, lattices: int) -> Slots:
    """Bonds are split by the rates of the bare network, where the table's are traced."""
    wiring, junctions, (into, out) = layout.wiring, layout.junction_rows, _open_ends(layout)
    table = transitions_of(Process(wiring, Rates(), 1)) if table.is_traced else table
    usual = np.max(table.on_bonds("step").inside + table.on_bonds("backstep").inside, initial=1)
    copies = np.maximum(np.ceil(np.add(*_bond_rates(layout, table, np)) / usual - 1e-9), 1).astype(int)
    bond = np.r_[np.arange(len(copies)), np.repeat(np.arange(len(copies)), copies - 1)]
    nowhere, empty, full = len(bond), len(bond) + 1, len(bond) + 1 + lattices
    right = np.arange(junctions[-1] + 1)
    left = np.where(right < junctions[0], right - 1, nowhere)
    left[layout.first], right[layout.last] = junctions[wiring.source], junctions[wiring.target]
    left = np.r_[left, junctions[layout.links.source], np.full(len(into), full), junctions[out]]
    right = np.r_[right, junctions[layout.links.target], junctions[into], np.full(len(out), empty)]
    return Slots(left[bond].astype(np.uint32), right[bond].astype(np.uint32), bond, copies[bond])


def count_slots(layout: Layout) -> int:
    """Those of traced rates."""
    return len(_slots(layout, transitions_of(Process(layout.wiring, Rates(), 1)), 1).bond)


def has_reservoirs(table: Transitions) -> bool:
    return any(row.lands or row.leaves for row in table.rows.values())


def bonds(layout: Layout, table: Transitions, lattices: int) -> Moves:
    """Without thresholds: only what is needed to see where motors could hop."""
    slots, reach = _slots(layout, table, lattices), None
    if footprint(table) > 1:
        ends = np.repeat(np.arange(len(slots.bond) + 2 + lattices, dtype=np.uint32)[None], 2, 0)
        ends[:, layout.segment_rows] = np.repeat([layout.first, layout.last - 1], layout.sites, 1)
        reach = ends[0, slots.left], ends[1, slots.right]
    return Moves._make([slots.left, slots.right, *[None] * 6, *slots.odd(), reach, None, None])


def moves(layout: Layout, table: Transitions, lattices: int) -> tuple[Moves, Values]:
    """For the paper's rules: the thresholds, and the rate at which each slot is tried.

    The rates of attaching and detaching may be columns, of one sum for all `lattices`. Those of one may be
    traced.
    """
    xp, slots = jnp if table.is_traced else np, _slots(layout, table, lattices)
    forward, backward = (rates[slots.bond] / slots.copies for rates in _bond_rates(layout, table, xp))
    attach, detach = (
        xp.ravel(table.on_sites(name).inside) * xp.ones(lattices) for name in ("attach", "detach")
    )
    swap, usual = (attach + detach)[0], table.on_bonds("step").inside + table.on_bonds("backstep").inside
    rate = (usual if xp is np else jnp.max(forward + backward)) + 2 * swap
    levels = -xp.diff(xp.sort(attach / xp.where(swap > 0, attach + detach, 1))[::-1], prepend=1, append=0)
    thresholds = [
        threshold(forward / rate),
        threshold((forward + backward) / rate) if "backstep" in table.rows else None,
        threshold(2 * swap / rate, from_top=True) if "attach" in table.rows else None,
        threshold(swap / rate, from_top=True),
        *(_alias(levels) if xp is np else (threshold(2 * levels), np.array([1, 0], np.uint32))),
    ]
    return Moves._make([slots.left, slots.right, *thresholds, *slots.odd(), None, None, None]), rate


def uneven_moves(layout: Layout, table: Transitions) -> tuple[Moves, float]:
    """Likewise for one lattice, whose sites may differ and shed their motors."""
    xp, slots = jnp if table.is_traced else np, _slots(layout, table, 1)
    forward, backward = (rates[slots.bond] / slots.copies for rates in _bond_rates(layout, table, xp))
    rare: list[Values] = [_on_rows(layout, table.on_sites(name), xp) for name in ("detach", "attach")]
    rare.append(_on_bonds(layout, table.on_bonds("shed"), xp))
    sums = xp.cumsum(xp.stack([padded(rates, len(forward), 0) for rates in rare]), 0)
    rate = xp.maximum(xp.max(forward + backward + sums[-1]), 1)
    detach, attach, shed = threshold(sums / rate, from_top=True)
    return bonds(layout, table, 1)._replace(
        forward=threshold(forward / rate),
        backward=threshold((forward + backward) / rate) if "backstep" in table.rows else None,
        attach=attach if "attach" in table.rows else None,
        detach=detach,
        shed=shed if "shed" in table.rows else None,
        level_odds=np.zeros(2, np.uint32),  # of which only the length counts
    ), rate
