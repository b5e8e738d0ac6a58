"""Cuts a network into cells, which are single sites at every end, junction and change in a profile, and wider
between those.

Shapes depend on the network's alone wherever its numbers are traced, and the cells are the same either way.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxnet._checks import known
from jaxnet._compiled import padded, standard
from jaxnet._network import Wiring
from jaxnet._network.patches import Patch, Pieces
from jaxnet._network.wiring import NO_LINKS
from jaxnet._types import Numeric, Values

_LEAST, _MOST = (
    4,
    64,
)  # cells on a piece that has so many sites. Beyond the least, three times their root is enough
_SHARED = 4096  # further cells, which the pieces of a large network share by their length
_FEWEST, _DOUBLING = (
    128,
    2048,
)  # cells. Between these, sizes are powers of 2, since compiling outlasts the work
_TINY = 20  # those of the ring on which a fit finds motility, for each of its thousands of solves


class Grid(NamedTuple):
    """The cells follow each filament through its junctions, as far as its segments are in order.

    A `place` indexes a transition's rates, laid end to end. Each of the `bonds` has a cell at its minus end
    and one at its plus end, and a `bond_place` for each. Padding has no width, and its bonds have no place.
    """

    width: Float[Values, " cells"]
    place: Int[Values, " cells"]
    segment: Int[Values, " cells"]  # −1 for a junction or padding
    begin: Float[Values, " cells"]  # the share of its segment that lies before a cell
    junctions: Int[np.ndarray, " junctions"]  # the cell of each
    bonds: Int[np.ndarray, "2 bonds"]
    bond_place: Int[np.ndarray, " bonds"]
    ends: Int[np.ndarray, "2 segments"]  # the first bond of each segment or link, and its last


def whole_sites(sites: Values, xp: ModuleType) -> Values:
    """The rounded count, on which profiles are laid out."""
    seen = known(sites)
    return xp.maximum(xp.rint(jax.lax.stop_gradient(sites) if seen is None else seen), 1).astype(np.int32)


def pieces_of(sites: Values, patches: Sequence[Patch], xp: ModuleType) -> Pieces:
    """One for each value of each profile, so that all have a slope. Some may have no site."""
    own = xp.arange(len(sites), dtype=np.int32)
    segments, firsts = [own], [0 * own]
    for patch in patches:
        counts, number = xp.asarray(patch.counts), np.arange(len(patch.values) - len(sites))
        segment = xp.searchsorted(after := xp.cumsum(counts - 1), number, side="right")
        segments.append(segment)
        firsts.append(-(-(number + 1 - (after - counts + 1)[segment]) * sites[segment] // counts[segment]))
    segment, first = xp.concatenate(segments), xp.concatenate(firsts)
    order = xp.lexsort((first, segment))
    return Pieces(segment[order], first[order])


def _before(number: Values, count: Values, sites: Values, xp: ModuleType) -> Values:
    """The sites before this one of `count` cells. Widths rise and fall smoothly, from 1 at both ends."""
    end = (count > 2) * 1
    t = xp.clip((number - end) / xp.maximum(count - 2 * end, 1), 0, 1)
    return number + (sites - count) * t**3 * (10 - 15 * t + 6 * t**2)


def grid_of(wiring: Wiring, sites: Values, pieces: Pieces, xp: ModuleType, roomy: bool) -> Grid:
    """For segments of so many `sites`, which need not be whole. A `roomy` one has a size that ignores
    those."""
    whole, links, (owner, first) = whole_sites(sites, xp), wiring.links or NO_LINKS, pieces
    segments, junctions, places = len(sites), wiring.n_junctions, len(owner)
    span = xp.where(xp.append(owner[1:], -1) == owner, xp.roll(first, -1), whole[owner]) - first
    finer = xp.minimum(3 * xp.sqrt(span + 0.25), _SHARED * (span / span.sum())).astype(np.int32)
    count = xp.minimum(span, xp.minimum(_LEAST + finer, _MOST))
    most = min(_MOST * places, _LEAST * places + _SHARED)
    cell, after = np.arange(most if roomy or xp is not np else count.sum()), xp.cumsum(count)
    real, piece = cell < after[-1], xp.minimum(xp.searchsorted(after, cell, side="right"), places - 1)
    number, segment = cell - (after - count)[piece], owner[piece]
    begin, end = (_before(k, count[piece], span[piece], xp) for k in (number, number + 1))
    last = after[xp.searchsorted(owner, np.arange(segments), side="right") - 1] - 1
    start = xp.append(0, last[:-1] + 1)

    # A junction comes before a segment that it feeds, or else after one that feeds it.
    source, target = xp.asarray(wiring.source), xp.asarray(wiring.target)
    touching, beside = xp.concatenate([source, target]), xp.concatenate([3 * start, 3 * last + 2])
    order = xp.argsort(touching, stable=True)
    found = order[xp.minimum(xp.searchsorted(touching[order], np.arange(junctions)), 2 * segments - 1)]
    connected, size = touching[found] == np.arange(junctions), len(cell) + junctions
    size = max(size, len(cell) + segments + len(links.rate)) + 1
    size = (
        _TINY if size <= _TINY else standard(size, min(1 << (max(size, _FEWEST) - 1).bit_length(), _DOUBLING))
    )
    keys = xp.concatenate([3 * cell + 1, beside[found]])
    order = xp.argsort(padded(xp.where(xp.concatenate([real, connected]), keys, 3 * size), size, 3 * size))
    slot = xp.argsort(order)
    of_cell, of_junction = slot[: len(cell)], slot[len(cell) : len(cell) + junctions]

    def by_slot(of_cells: Values, of_junctions: Numeric, padding: int) -> Values:
        both = xp.where(real, of_cells, padding), xp.where(connected, of_junctions, padding)
        return padded(xp.concatenate(both), size, padding)[order]

    def by_bond(before_cells: Values, exits: Values, of_links: Values, padding: int) -> Values:
        return padded(xp.concatenate([xp.where(real, before_cells, padding), exits, of_links]), size, padding)

    enters, outer = cell == start[segment], np.arange(segments + len(links.rate))
    minus = xp.where(enters, of_junction[source[segment]], xp.roll(of_cell, 1))
    bonds = [
        by_bond(minus, of_cell[last], of_junction[links.source], size - 1),
        by_bond(of_cell, of_junction[target], of_junction[links.target], size - 1),
    ]
    exits, on_links = np.split(places + segments + outer, [segments])
    bond_place = [
        by_bond(xp.where(enters, places + segment, own), exits, on_links, -1)
        for own in (xp.roll(piece, 1), piece)
    ]
    return Grid(
        width=by_slot((end - begin) * (sites / whole)[segment], 1, 0),
        place=by_slot(piece, places + np.arange(junctions), 0),
        segment=by_slot(segment, -1, -1),
        begin=by_slot((first[piece] + begin) / whole[segment], 0, 0),
        junctions=of_junction,
        bonds=xp.stack(bonds),
        bond_place=xp.stack(bond_place),
        ends=xp.stack([xp.concatenate([start, len(cell) + outer[segments:]]), len(cell) + outer]),
    )
