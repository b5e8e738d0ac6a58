"""What the events of the general kernel add up to, for each kind and for all."""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxnet._lattice.board import Board
from jaxnet._lattice.job import Measured
from jaxnet._lattice.rules import Meaning, Shape
from jaxnet._process.transitions import Transitions
from jaxnet._results import Events
from jaxnet._types import Options

if TYPE_CHECKING:
    from scipy import sparse


class Summed(NamedTuple):
    """Over a call, in looks: how often each option was `taken`; and the `stays` and `latest` motors (state,
    part). If a batch ends, each kind has some rows and its stays on those."""

    taken: np.ndarray
    stays: np.ndarray
    latest: np.ndarray
    on_rows: list[tuple[np.ndarray, np.ndarray]] | None


def _summing(index: np.ndarray, weight: np.ndarray, size: int) -> "sparse.csr_array":
    """A matrix that adds each option's value, with this weight, to that entry."""
    from scipy.sparse import csr_array

    own = np.flatnonzero(weight)
    return csr_array((weight[own] * 1.0, (index[own], own)), (size, len(index)))


@dataclasses.dataclass(frozen=True)
class Accounts:
    board: Board
    table: Transitions
    shape: Shape
    meaning: Meaning

    @functools.cached_property
    def _gaining(self) -> "sparse.csr_array":
        own, parts = self.meaning, self.board.part[-1] + 1
        ends = own.after * parts + own.put_on, own.before * parts + own.taken_from
        into, out = (_summing(end, ends[0] != ends[1], self.shape.states * parts) for end in ends)
        return into - out

    def gained(self, values: np.ndarray) -> np.ndarray:
        """For each state and part: the values of options that bring it a motor, less those that take one."""
        return (self._gaining @ values).reshape(self.shape.states, -1)

    @functools.cached_property
    def counting(self) -> "list[tuple[sparse.csr_array, sparse.csr_array, np.ndarray]]":
        """For each kind: what sums its hops on each bond, and its entries; and the options that end a run."""
        where, own, count = self.board.layout, self.meaning, len(self.board.layout.sites)
        rows = [(row.move, name.endswith("enter")) for name, row in self.table.rows.items()]
        move, enters = np.array(rows, int).T[:, own.row]
        owner, is_bound = np.array(self.shape.owners), np.arange(self.shape.states) >= self.shape.kinds
        ends = is_bound[own.before] & (~is_bound[own.after] | (owner[own.before] != owner[own.after]))
        return [
            (
                _summing(self.board.bond_of(own.place), move * mine, 3 * count + len(where.link_slots)),
                _summing(own.put_on - count, enters * mine, where.wiring.n_junctions),
                np.flatnonzero(ends & mine),
            )
            for mine in (owner[own.before] == kind for kind in range(self.shape.kinds))
        ]

    def _of_kind(self, number: int, sums: Summed, frames: np.ndarray, first: int) -> Measured:
        """Motors leave a site, and arrive at a junction, in their own direction."""
        kind, (hopping, entering, ends) = self.table.each_kind()[number], self.counting[number]
        where, lanes, count = self.board.layout, self.board.lanes, len(self.board.layout.sites)
        states, hops = [self.shape.own(state, number) for state in kind.states], hopping @ sums.taken[:, None]
        inner, onto, out, along = np.split(hops, np.arange(1, 4) * count)
        last, entered = out if kind.direction > 0 else onto, kind.direction * (entering @ sums.taken[:, None])
        stays, (rows, on_rows) = (
            sums.stays[states],
            sums.on_rows[number] if sums.on_rows else np.zeros((2, 0), int),
        )
        return Measured(
            full=stays[:, :count].sum(0)[:, None] / lanes,
            junction_full=stays[:, count:].sum(0)[:, None] / lanes,
            hops=inner + last,
            last_hops=out,
            link_hops=along,
            junction_hops=where.arriving(last, along, entered, kind.direction),
            rows=rows,
            on_rows=on_rows / lanes,
            latest=sums.latest[states, :count].sum(0)[:, None] / lanes,
            frames=frames[:, number],
            first_frame=first,
            events=np.array([Events(stays.sum(), stays[1:].sum(), hops.sum(), sums.taken[ends].sum())]).T,
        )

    def measured(self, sums: Summed, frames: np.ndarray, first: int) -> list[Measured]:
        """The totals, and then each kind's if there are several. `frames` are (frame, kind, site)."""
        each = [self._of_kind(number, sums, frames, first) for number in range(self.shape.kinds)]
        if len(each) == 1:
            return each
        columns = dict(zip(Measured._fields, zip(*each, strict=True), strict=True))
        found: Options = {
            name: (np.concatenate if "rows" in name else sum)(own) for name, own in columns.items()
        }
        return [Measured(**found)._replace(frames=np.asarray(frames.any(1)), first_frame=first), *each]
