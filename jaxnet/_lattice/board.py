"""Where each site lives for the general kernel. Building it takes no work for each site.

Sites lie in runs, along which a footprint reaches, with enough unused places between two runs that it reaches
no further. A run is a traced filament, through all its cuts and crossings; or else a segment, or a junction.
A stretch is some sites in a row that have the same moves: a junction, or a segment's first site, its inner
ones, or its last.
"""

from typing import NamedTuple

import numpy as np

from jaxnet._lattice.layout import Layout

_FIRST, _INNER, _LAST = _PARTS = range(3)


class Arcs(NamedTuple):
    """From each site of a `stretch` to the one `offset` further on. That lies in the stretch `toward`, unless
    it is the one site of the stretch `edge`. `place` indexes a transition's rates, laid end to end."""

    stretch: np.ndarray
    offset: np.ndarray
    toward: np.ndarray
    edge: np.ndarray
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


def _in_runs(following: np.ndarray, length: np.ndarray, gap: int) -> tuple[np.ndarray, ...]:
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
    """The stretches of all segments, and then the junctions. `row` is where each begins in the `layout`."""

    layout: Layout
    footprint: int
    start: np.ndarray
    length: np.ndarray
    row: np.ndarray
    run_start: np.ndarray
    period: np.ndarray  # of its run, if that is a ring
    void: int  # a place after all others, in a stretch of its own where nothing happens

    @classmethod
    def of(cls, layout: Layout, footprint: int) -> "Board":
        sites, junctions = layout.sites, np.ones(layout.wiring.n_junctions, int)
        begin, run_start, period = _in_runs(_following(layout), np.r_[sites, junctions], footprint - 1)
        length = np.r_[np.c_[0 * sites + 1, np.maximum(sites - 2, 0), sites > 1].ravel(), junctions]
        within = np.r_[np.c_[0 * sites, sites > 1, sites - 1].ravel(), 0 * junctions]
        owner = np.r_[np.repeat(np.arange(len(sites)), len(_PARTS)), len(sites) + np.arange(len(junctions))]
        start, row = begin[owner] + within, np.r_[layout.first, layout.junction_rows][owner] + within
        void = int(np.max(start + length)) + footprint - 1
        return cls(layout, footprint, start, length, row, run_start[owner], period[owner], void)

    @property
    def junctions(self) -> np.ndarray:
        return len(_PARTS) * len(self.layout.sites) + np.arange(self.layout.wiring.n_junctions)

    def _of_segments(self, part: int) -> np.ndarray:
        return len(_PARTS) * np.arange(len(self.layout.sites)) + part

    def arcs(self, direction: int) -> Arcs:
        """Along all bonds toward the plus end (+1) or the minus end (−1); or from each site to itself."""
        wiring, links, count = self.layout.wiring, self.layout.links, len(self.layout.sites)
        first, inner, last = map(self._of_segments, (_FIRST, _INNER, _LAST))
        junction, long = self.junctions, self.layout.sites > 1
        if not direction:
            own = np.flatnonzero(self.length)
            return Arcs(own, 0 * own, own, own, self.part_of(own))
        inside = np.r_[(first if direction > 0 else last)[long], inner[self.length[inner] > 0]]
        minus = np.r_[junction[wiring.source], np.where(long, last, first), junction[links.source]]
        plus = np.r_[first, junction[wiring.target], junction[links.target]]
        (origin, goal), segment = (minus, plus)[::direction], inside // len(_PARTS)
        return Arcs(
            np.r_[inside, origin],
            np.r_[0 * inside + direction, self.start[goal] - self.start[origin]],
            np.r_[inner[segment], goal],
            np.r_[(last if direction > 0 else first)[segment], goal],
            np.r_[segment, count + np.arange(len(origin))],
        )

    def _holding(self, index: np.ndarray, begins: np.ndarray) -> np.ndarray:
        real = np.flatnonzero(self.length)
        real = real[np.argsort(begins[real], kind="stable")]
        return real[np.searchsorted(begins[real], index, "right") - 1]

    def stretch_of(self, sites: np.ndarray) -> np.ndarray:
        return self._holding(sites, self.start)

    def rows_of(self, sites: np.ndarray) -> np.ndarray:
        return sites + (self.row - self.start)[self.stretch_of(sites)]  # type: ignore[no-any-return]

    def sites_of(self, rows: np.ndarray) -> np.ndarray:
        return rows + (self.start - self.row)[self._holding(rows, self.row)]  # type: ignore[no-any-return]

    def part_of(self, stretch: np.ndarray) -> np.ndarray:
        """Its number among the segments and then the junctions."""
        segments = len(self.layout.sites)
        return np.where(
            stretch < len(_PARTS) * segments, stretch // len(_PARTS), stretch - (len(_PARTS) - 1) * segments
        )
