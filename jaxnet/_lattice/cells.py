"""The lattice as the parallel kernel sees it: cells, and bonds between two cells.

A cell is one word, whose bits are up to 32 sites in a row: a piece of a segment, or else a junction. Slot s
of a word is the hop from bit s − 1 to bit s, and the exchange on bit s. A piece has the slots that depend on
it alone. The others belong to bonds, which try them on a word made of the `HALF` sites on either side.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet._lattice.layout import Layout, footprint, has_reservoirs, threshold
from jaxnet._network.paths import spans
from jaxnet._process.transitions import OnBonds, OnSites, Transitions

WORD, HALF = 32, 16
_LONGEST = WORD  # sites of a piece. Tests lower it, to cut lattices that the master equation can solve
LARGEST = HALF // 2  # sites of a motor: the slots at a cut read nearly two footprints on each side


class _Kinds(NamedTuple):
    """The rows of the table that this kernel knows. The rare ones lead, where float32 resolves them."""

    shed: Any
    attach: Any
    detach: Any
    backstep: Any
    step: Any


class Slots(NamedTuple):
    """Rows of `count` slots from the `first`, of which some slot is tried after a mean `wait`.

    A try with 32 random bits u is of the first kind whose threshold u is below, and else a hop forward.
    `attach` has a column for each density. What never happens is None.
    """

    first: Any
    count: Any
    wait: Any
    shed: Any
    attach: Any
    detach: Any
    back: Any

    @classmethod
    def of(cls, first: np.ndarray, count: np.ndarray, rates: _Kinds, xp: ModuleType) -> "Slots":
        """`rates` are those of one slot, for each kind."""
        shed, attach, detach, back, forward = (0.0 if rate is None else rate for rate in rates)
        exchanged = xp.asarray(0 * forward + shed + attach + detach)[:, :1]
        total = exchanged + back + forward
        unit = 1 / xp.where(total > 0, total, 1)
        sums = shed, shed + attach, exchanged, exchanged + back
        limits = (rate if rate is None else threshold(v * unit) for rate, v in zip(rates, sums, strict=False))
        wait = xp.where(total > 0, unit / count[:, None], np.inf).astype(np.float32)
        return cls(first[:, None].astype(np.uint32), count[:, None].astype(np.uint32), wait, *limits)


class Cells(NamedTuple):
    """The pieces of all segments, and then the junctions. `start` is each one's first row in the `Layout`.

    Bond k leaves piece k. Entrances and links follow, which leave the junctions in `source`. A junction is
    drawn anew at the rate `renewal`, and is then full if 32 random bits are below `level`.
    """

    start: Any
    sites: Any
    owner: Any  # the cell of each row
    source: Any
    target: Any  # the cell that each bond leads to
    pieces: Slots
    bonds: Slots
    renewal: Any
    level: Any


def cells(layout: Layout, table: Transitions) -> Cells:
    """The rates may be traced, and those of attaching and detaching may be columns, for several densities."""
    xp, size, wiring = jnp if table.is_traced else np, footprint(table), layout.wiring
    counts, links, count = -(-layout.sites // _LONGEST), layout.links, len(layout.sites)
    segment, place = spans(counts)
    lower, upper = (layout.sites[segment] * (place + k) // counts[segment] for k in (0, 1))
    begins, ends, sites, own = place == 0, place == counts[segment] - 1, upper - lower, np.arange(len(place))
    entering = np.r_[own[begins], len(own) + links.target]

    def by_piece(rate: Any) -> Any:
        return (xp.atleast_2d(rate) * xp.ones((1, count))).T[segment]

    def by_bond(rates: OnSites | OnBonds) -> Any:
        """A bond within a segment has the slots of a few sites, and the others have one hop."""
        if isinstance(rates, OnSites):
            return xp.pad(by_piece(rates.inside) * ~ends[:, None], ((0, len(entering)), (0, 0)))
        place = np.r_[
            segment + 2 * count * ends, count + np.arange(count), 3 * count + np.arange(len(links.rate))
        ]
        return layout.laid_out(rates, xp)[place, None]

    for name in sorted(table.rows.keys() - {*_Kinds._fields, "enter", "exit"}):
        raise ValueError(f'The parallel kernel has no transition {name!r}: use kernel="general".')
    rows = [table.rows.get(name) for name in _Kinds._fields]
    inside = _Kinds._make(row and by_piece(row.rate.inside) for row in rows)
    across = _Kinds._make(row and by_bond(row.rate) for row in rows)

    def by_junction(name: str) -> Any:
        return (xp.atleast_2d(table.on_sites(name).junctions) * xp.ones((1, wiring.n_junctions))).T

    fill, empty = by_junction("enter") + by_junction("attach"), by_junction("exit") + by_junction("detach")
    first, reach = np.where(begins, 0, size), np.pad((size - 1) * ~ends, (0, len(entering)))
    start, renewal = np.r_[layout.first[segment] + lower, layout.junction_rows], (fill + empty)[:, :1]
    held = has_reservoirs(table)
    return Cells(
        start.astype(np.int32),
        np.pad(sites, (0, wiring.n_junctions), constant_values=1).astype(np.uint32)[:, None],
        np.repeat(np.arange(len(start), dtype=np.int32), np.diff(start, append=start[-1] + 1)),
        (len(own) + np.r_[wiring.source, links.source]).astype(np.int32),
        np.r_[np.where(ends, len(own) + wiring.target[segment], own + 1), entering].astype(np.int32),
        Slots.of(first, sites - (size - 1) * ~ends - first, inside, xp),
        Slots.of(HALF - reach, 2 * reach + 1, across, xp),
        renewal.astype(np.float32) if held else None,
        threshold(fill / xp.where(renewal > 0, renewal, 1)) if held else None,
    )
