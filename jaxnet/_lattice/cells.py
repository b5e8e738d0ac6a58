"""The lattice as the parallel kernel sees it: cells, and bonds between two cells.

A cell is one word, whose bits are up to 32 sites in a row: a piece of a segment, or else a junction. Slot s
of a word is the hop from bit s − 1 to bit s, and the exchange on bit s. A piece has the slots that depend on
it alone. The others belong to bonds, which try them on a word made of the `HALF` sites on either side.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced
from jaxnet._lattice.layout import Layout, threshold
from jaxnet._models.rates import Rates
from jaxnet._network.paths import spans
from jaxnet._process.process import Process

WORD, HALF = 32, 16
_LONGEST = WORD  # sites of a piece. Tests lower it, to cut lattices that the master equation can solve
LARGEST = HALF // 2  # sites of a motor: the slots at a cut read nearly two footprints on each side


class Slots(NamedTuple):
    """Rows of `count` slots from the `first`, of which some slot is tried after a mean `wait`.

    A try with 32 random bits u is of the first kind whose threshold u is below, and else a hop forward. The
    rare kinds lead, where float32 resolves them. `attach` has a column for each density. What never happens
    is None.
    """

    first: Any
    count: Any
    wait: Any
    shed: Any
    attach: Any
    detach: Any
    back: Any

    @classmethod
    def of(cls, first: np.ndarray, count: np.ndarray, rates: list[Any], xp: ModuleType) -> "Slots":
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


def plain(layout: Layout, q: Any, exchange: Any, densities: Any) -> Process:
    """With this `exchange` per site, at each of these densities."""
    return Process(layout.wiring, Rates(densities[:, None], q, None if exchange is None else exchange / 2), 1)


def cells(layout: Layout, process: Process, size: int) -> Cells:
    """The rates may be traced, and the law's `density` may be a column of several."""
    xp, law, wiring = jnp if is_traced(process) else np, process.law, layout.wiring
    counts, links, count = -(-layout.sites // _LONGEST), layout.links, len(layout.sites)
    segment, place = spans(counts)
    lower, upper = (layout.sites[segment] * (place + k) // counts[segment] for k in (0, 1))
    begins, ends, sites, own = place == 0, place == counts[segment] - 1, upper - lower, np.arange(len(place))
    entering = np.r_[own[begins], len(own) + links.target]

    def by_piece(rate: Any) -> Any:
        return (xp.atleast_2d(rate) * xp.ones((1, count))).T[segment]

    def then_entrances(of_pieces: Any, others: Any = None) -> Any:
        none = xp.zeros((len(entering), of_pieces.shape[1]))
        return xp.concatenate([of_pieces, none if others is None else others[:, None]])

    pace = by_piece(1.0 if wiring.speed is None else wiring.speed)
    inside = [None if law.shed is None else by_piece(law.shed / process.sites), None, None, None, pace]
    across: list[Any] = [None if law.shed is None else then_entrances(inside[0]), None, None, None, None]
    fill, empty = (xp.asarray(rate)[:, None] for rate in wiring.reservoirs(np))
    if law.omega is not None:
        inside[1:3] = map(by_piece, process.site_rates(xp=xp))
        across[1:3] = (then_entrances(rate * ~ends[:, None]) for rate in inside[1:3])
        attach, detach = (xp.atleast_2d(rate).T for rate in process.site_rates(True, xp))
        fill, empty = fill + attach, empty + detach
    inside[3] = None if law.q is None else law.q * pace
    for kind, rate in zip((4, 3), process.bonds(xp), strict=True):
        if inside[kind] is not None:
            leaving = xp.where(ends[:, None], rate[count + segment, None], inside[kind])
            across[kind] = then_entrances(leaving, xp.concatenate([rate[:count], rate[2 * count :]]))

    first, reach = np.where(begins, 0, size), np.pad((size - 1) * ~ends, (0, len(entering)))
    start, renewal = np.r_[layout.first[segment] + lower, layout.junction_rows], (fill + empty)[:, :1]
    held = law.omega is not None or wiring.is_open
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
