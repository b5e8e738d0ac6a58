"""Where each site lives for the general kernel. Building it takes no work for each site.

Sites lie in runs, along which a footprint reaches, with enough unused places between two runs that it reaches
no further. A run is a traced filament, through all its cuts and crossings; or else a segment, or a junction.
A stretch is some sites in a row that have the same moves: a junction, a segment's first site or its last, or
those between them that have the same factors.

A spot is a place on one lane.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from jaxnet._lattice.layout import Layout
from jaxnet._network.patches import Pieces
from jaxnet._process.transitions import Transitions
from jaxnet._types import Numeric, Values


class Arcs(NamedTuple):
    """From each site of a `stretch` to the one `offset` further on. That lies in the stretch `toward`, unless
    it is the site `border` of the stretch `edge`. `place` indexes a transition's rates, laid end to end."""

    stretch: np.ndarray
    offset: np.ndarray
    toward: np.ndarray
    edge: np.ndarray
    border: np.ndarray
    place: np.ndarray


def _following(layout: Layout) -> np.ndarray:
    """For each segment and then each junction, the one that continues its run, or −1."""
    wiring, links, count = layout.wiring, layout.links, len(layout.sites)
    found = np.full(count + wiring.n_junctions, -1)
    if (passing := wiring.passing) is not None:
        enters, leaves = passing[wiring.source], passing[wiring.target]
        found[count + wiring.source[enters]] = np.flatnonzero(enters)
        found[:count][leaves] = count + wiring.target[leaves]
        through = links.straight & passing[links.source] & passing[links.target]
        found[count + links.source[through]] = count + links.target[through]
    return found


def _in_runs(following: np.ndarray, length: np.ndarray, gap: Numeric) -> tuple[np.ndarray, ...]:
    """Where each part begins; where its run does; and that run's length if it is a ring, or else 0."""
    from scipy.sparse import coo_array, csgraph

    own, goes_on = np.arange(len(following)), following >= 0
    joins = coo_array((np.ones(goes_on.sum()), (own[goes_on], following[goes_on])), (len(own),) * 2)
    run = csgraph.connected_components(joins, directed=False)[1]
    ring, seam = np.bincount(run, ~goes_on) == 0, np.unique(run, return_index=True)[1]
    following, beyond = np.where(ring[run] & (following == seam[run]), -1, following), length
    while (goes_on := following >= 0).any():  # by doubling, the sites from each part to the end of its run
        beyond = beyond + np.where(goes_on, beyond[following], 0)
        following = np.where(goes_on, following[following], -1)
    total = np.bincount(run, length).astype(int)
    end = np.cumsum(total + gap)
    return end[run] - beyond, (end - total)[run], (total * ring)[run]


class Board(NamedTuple):
    """The stretches of all segments, and then the junctions. `row` is where each begins in the `layout`, and
    `part` its number among the segments and then the junctions."""

    layout: Layout
    footprint: int
    kinds: int
    lanes: int
    pieces: Pieces
    start: np.ndarray
    length: np.ndarray
    row: np.ndarray
    part: np.ndarray
    piece: np.ndarray  # or for a junction, its number after all pieces
    run_start: np.ndarray
    period: np.ndarray  # of its run, if that is a ring
    void: int  # a place after all others, in a stretch of its own where nothing happens

    @classmethod
    def of(cls, layout: Layout, table: Transitions) -> "Board":
        sites, kinds, junctions = layout.sites, table.each_kind(), np.arange(layout.wiring.n_junctions)
        footprint, pieces = max(cast(int, kind.size) for kind in kinds), table.pieces or Pieces.of(sites)
        begin, run_start, period = _in_runs(
            _following(layout), np.r_[sites, 0 * junctions + 1], footprint - 1
        )
        of_pieces = layout.first[pieces.segment] + pieces.first
        row = np.unique(np.r_[of_pieces, layout.first + (sites > 1), layout.last - 1])
        segment = np.searchsorted(layout.last, row)
        length = np.r_[
            np.minimum(np.r_[row[1:], layout.last[-1]], layout.last[segment]) - row, 0 * junctions + 1
        ]
        part, within = (
            np.r_[segment, len(sites) + junctions],
            np.r_[row - layout.first[segment], 0 * junctions],
        )
        piece = np.r_[np.searchsorted(of_pieces, row, "right") - 1, len(of_pieces) + junctions]
        start, row = begin[part] + within, np.r_[row, layout.junction_rows]
        stretches = start, length, row, part, piece, run_start[part], period[part]
        void = int(np.max(start + length)) + footprint - 1
        return cls(layout, footprint, len(kinds), table.lanes, pieces, *stretches, void)

    @property
    def junctions(self) -> np.ndarray:
        return np.arange(len(self.start) - self.layout.wiring.n_junctions, len(self.start))

    @property
    def width(self) -> int:
        """The places of a lane: a power of 2, so that many lattices share a program."""
        return 1 << (self.void + self.footprint + 1).bit_length()

    def spot(self, place: Numeric, lane: Numeric) -> Any:
        return lane * self.width + place

    def arcs(self, direction: int) -> Arcs:
        """Along all bonds toward the plus end (+1) or the minus end (−1); or from each site to itself."""
        wiring, links, junction, own = (
            self.layout.wiring,
            self.layout.links,
            self.junctions,
            np.arange(len(self.start)),
        )
        if not direction:
            return Arcs(own, 0 * own, own, own, self.start, self.piece)
        first = np.flatnonzero(np.diff(self.part, prepend=-1))[: len(wiring.source) + 1]
        first, last = first[:-1], first[1:] - 1
        inside = np.delete(own[: junction[0]], last if direction > 0 else first)
        minus = np.r_[junction[wiring.source], last, junction[links.source]]
        plus = np.r_[first, junction[wiring.target], junction[links.target]]
        origin, goal = (minus, plus)[::direction]
        edge = np.r_[inside + direction, goal]
        return Arcs(
            np.r_[inside, origin],
            np.r_[0 * inside + direction, self.start[goal] - self.start[origin]],
            np.r_[inside, goal],
            edge,
            self.start[edge] + (direction < 0) * (self.length[edge] - 1),
            np.r_[self.piece[inside], len(self.pieces.first) + np.arange(len(origin))],
        )

    def bond_of(self, place: np.ndarray) -> np.ndarray:
        """For a `place` of an arc: what that would be if each segment were one piece."""
        count = len(self.pieces.first)
        return np.where(
            place < count,
            self.pieces.segment[np.minimum(place, count - 1)],
            place - count + len(self.layout.sites),
        )

    def _holding(self, index: Values, begins: Values) -> np.ndarray:
        order = np.argsort(begins, kind="stable")
        return order[np.searchsorted(begins[order], index, "right") - 1]

    def stretch_of(self, sites: Values) -> np.ndarray:
        return self._holding(sites, self.start)

    def rows_of(self, sites: np.ndarray) -> np.ndarray:
        return sites + (self.row - self.start)[self.stretch_of(sites)]

    def sites_of(self, rows: np.ndarray) -> np.ndarray:
        return rows + (self.start - self.row)[self._holding(rows, self.row)]
