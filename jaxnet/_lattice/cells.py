"""The lattice as the parallel kernel sees it: cells, and bonds between two cells.

A cell is one word, whose bits are up to 32 sites in a row: a piece of a segment, or else a junction. Slot s
of a word is the hop from bit s − 1 to bit s, and the exchange on bit s. A piece has the slots that depend on
it alone. The others belong to bonds, which try them on a word made of the `HALF` sites on either side.
"""

from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet._lattice.draws import mix
from jaxnet._lattice.layout import Layout, footprint, has_reservoirs, threshold
from jaxnet._network.paths import spans
from jaxnet._process.transitions import OnBonds, OnSites, Transitions, end_to_end
from jaxnet._types import Numeric, Values

T = TypeVar("T")
WORD, HALF = 32, 16
_LONGEST = WORD  # sites of a piece. Tests lower it, to cut lattices that the master equation can solve
LARGEST = HALF // 2  # sites of a motor: the slots at a cut read nearly two footprints on each side
_FAN = 8  # bonds that a junction compares at once. A hub takes several turns, and pads no other junction


class _Kinds(NamedTuple):
    """The rows of the table that this kernel knows. The rare ones lead, where float32 resolves them."""

    shed: Values | None
    attach: Values | None
    detach: Values | None
    backstep: Values | None
    step: Values


def _for_replicas(columns: T) -> T:
    return jax.tree.map(lambda column: column[..., None], columns)


class SlotRows(NamedTuple):
    """Rows of `count` slots from the bit `first`, of which some slot is tried at this `rate`.

    A try with 32 random bits u is of the first kind whose threshold u is below, and else a hop forward.
    `attach` has a column for each density. What never happens is None. The `salt` sets a row's random
    numbers apart from all others'.
    """

    salt: Values
    first: Values
    count: Values  # type: ignore[assignment]
    rate: Values
    shed: Values | None
    attach: Values | None
    detach: Values | None
    back: Values | None

    @classmethod
    def of(
        cls, salt: np.ndarray, first: np.ndarray, count: np.ndarray, rates: _Kinds, xp: ModuleType
    ) -> "SlotRows":
        """`rates` are those of one slot, for each kind."""
        shed, attach, detach, back, forward = (0.0 if rate is None else rate for rate in rates)
        exchanged = xp.asarray(0 * forward + shed + attach + detach)[:, :1]
        total = exchanged + back + forward
        unit = 1 / xp.where(total > 0, total, 1)
        sums = shed, shed + attach, exchanged, exchanged + back
        limits = (rate if rate is None else threshold(v * unit) for rate, v in zip(rates, sums, strict=False))
        whole = (v[:, None].astype(np.uint32) for v in (salt, 1 << first, count))
        return _for_replicas(cls._make([*whole, (total * count[:, None]).astype(np.float32), *limits]))


class Junctions(NamedTuple):
    """Each is drawn anew at the rate `renewal`, and is then full if 32 random bits are below `level`."""

    salt: Values
    renewal: Values | None
    level: Values | None


def _meeting(owner: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """For entries that belong to these junctions. Where that is `count`, they belong to none."""
    sizes = np.bincount(owner, minlength=count)[:count]
    width = int(np.clip(sizes.max(), 1, _FAN))
    (junction, place), groups = spans(sizes), np.maximum(-(-sizes // width), 1)
    table = np.full((width, groups.sum()), len(owner), np.int32)
    table[place % width, (np.cumsum(groups) - groups)[junction] + place // width] = np.argsort(
        owner, kind="stable"
    )[: len(place)]
    return (table,) if len(groups) == groups.sum() else (table, *_meeting(spans(groups)[0], count))


class Cells(NamedTuple):
    """The pieces of all segments, and then the junctions. `start` is each one's first row in the `Layout`.

    Bond k leaves piece k, and bond `entering[k]` leads to it. The `links` come last.

    `meeting` is a tree of tables. A column of the first lists ends of bonds at one junction, one of the next
    lists such columns, and the last has one for each junction. Places beyond the end are to spare.
    """

    start: Values
    sites: Values
    owner: Values  # the cell of each row
    entering: Values
    links: Values
    source: Values  # the cells of each bond
    target: Values
    pieces: SlotRows
    bonds: SlotRows
    junctions: Junctions
    meeting: tuple[Values, ...]


def cells(layout: Layout, table: Transitions) -> Cells:
    """The rates may be traced, and those of attaching and detaching may be columns, for several densities."""
    xp, size, wiring = jnp if table.is_traced else np, footprint(table), layout.wiring
    counts, links, count = -(-layout.sites // _LONGEST), layout.links, len(layout.sites)
    segment, place = spans(counts)
    lower, upper = (layout.sites[segment] * (place + k) // counts[segment] for k in (0, 1))
    begins, ends, sites, own = place == 0, place == counts[segment] - 1, upper - lower, np.arange(len(place))
    entering = np.r_[own[begins], len(own) + links.target]

    def by_piece(rate: Numeric) -> Values:
        return (xp.atleast_2d(rate) * xp.ones((1, count))).T[segment]

    def by_bond(rates: OnSites | OnBonds) -> Values:
        """A bond within a segment has the slots of a few sites, and the others have one hop."""
        if isinstance(rates, OnSites):
            return xp.pad(by_piece(rates.inside) * ~ends[:, None], ((0, len(entering)), (0, 0)))
        place = np.r_[
            segment + 2 * count * ends, count + np.arange(count), 3 * count + np.arange(len(links.rate))
        ]
        return end_to_end(rates, layout.wiring, xp)[place, None]

    for name in sorted(table.rows.keys() - {*_Kinds._fields, "enter", "exit"}):
        raise ValueError(f'The parallel kernel has no transition {name!r}: use kernel="general".')
    rows = [table.rows.get(name) for name in _Kinds._fields]
    inside = _Kinds._make(row and by_piece(row.rate.inside) for row in rows)
    across = _Kinds._make(row and by_bond(row.rate) for row in rows)

    def by_junction(name: str) -> Values:
        return (xp.atleast_2d(table.on_sites(name).junctions) * xp.ones((1, wiring.n_junctions))).T

    fill, empty = by_junction("enter") + by_junction("attach"), by_junction("exit") + by_junction("detach")
    first, reach = np.where(begins, 0, size), np.pad((size - 1) * ~ends, (0, len(entering)))
    start, renewal = np.r_[layout.first[segment] + lower, layout.junction_rows], (fill + empty)[:, :1]
    source = np.r_[own, len(own) + np.r_[wiring.source, links.source]]
    target = np.r_[np.where(ends, len(own) + wiring.target[segment], own + 1), entering]
    before = np.where(begins, len(own) + segment, own - 1)
    at_ends = np.r_[source[before], target[own], len(own) + links.source, len(own) + links.target] - len(own)
    salts = np.split(mix(np.arange(1, len(start) + len(target) + 1, dtype=np.uint32)), [len(own), len(start)])
    level = threshold(fill / xp.where(renewal > 0, renewal, 1))
    junctions = Junctions(salts[1][:, None], renewal.astype(np.float32), level)
    junctions = junctions if has_reservoirs(table) else junctions._replace(renewal=None, level=None)
    return Cells(
        start=start.astype(np.int32),
        sites=np.pad(sites, (0, wiring.n_junctions), constant_values=1).astype(np.uint32)[:, None, None],
        owner=np.repeat(np.arange(len(start), dtype=np.int32), np.diff(start, append=start[-1] + 1)),
        entering=before.astype(np.int32),
        links=np.arange(len(own) + count, len(target), dtype=np.int32),
        source=source.astype(np.int32),
        target=target.astype(np.int32),
        pieces=SlotRows.of(salts[0], first, sites - (size - 1) * ~ends - first, inside, xp),
        bonds=SlotRows.of(salts[2], HALF - reach, 2 * reach + 1, across, xp),
        junctions=_for_replicas(junctions),
        meeting=_meeting(np.where(at_ends < 0, wiring.n_junctions, at_ends), wiring.n_junctions),
    )


def busiest(layout: Layout, table: Transitions) -> float:
    """The summed rate of the bonds at any one cell, which sets the number of rounds in a unit of time."""
    wiring, links, count = layout.wiring, layout.links, len(layout.sites)
    rates = np.sum([end_to_end(table.on_bonds(name), layout.wiring, np) for name in ("step", "backstep")], 0)
    ends = np.r_[wiring.source, wiring.target, links.source, links.target]
    at_junctions = np.bincount(ends, np.r_[rates[count:], rates[3 * count :]])
    return float(max(at_junctions.max(), 2 * rates[:count].max()))
