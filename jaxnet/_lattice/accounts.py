"""What the events of the general kernel add up to, for each kind and for all."""

from typing import Any, NamedTuple

import numpy as np

from jaxnet._lattice.board import Board
from jaxnet._lattice.job import Events, Measured
from jaxnet._lattice.rules import Meaning, Shape
from jaxnet._process.transitions import Transitions


class Summed(NamedTuple):
    """Over a call, in looks: how often each option was `taken`; the `stays` and the `latest` motors (state,
    part); and if a batch ends, its stays `on_rows`, with their `rows` and `kinds`."""

    taken: np.ndarray
    stays: np.ndarray
    latest: np.ndarray
    rows: np.ndarray
    on_rows: np.ndarray
    kinds: np.ndarray


class Accounts(NamedTuple):
    board: Board
    table: Transitions
    shape: Shape
    meaning: Meaning

    def gained(self, values: np.ndarray) -> np.ndarray:
        """For each state and part: the values of options that bring it a motor, less those that take one."""
        own, size = self.meaning, (self.shape.states, self.board.part[-1] + 1)
        ends = own.after * size[1] + own.put_on, own.before * size[1] + own.taken_from
        crosses = ends[0] != ends[1]
        into, out = (np.bincount(end[crosses], values[crosses], np.prod(size)) for end in ends)
        return (into - out).reshape(size)

    def _hops(self, taken: np.ndarray, direction: int) -> tuple[np.ndarray, ...]:
        """As `Measured` has them. Motors leave a site, and arrive at a junction, in this `direction`."""
        where, own, count = self.board.layout, self.meaning, len(self.board.layout.sites)
        rows = [(row.move, name.endswith("enter")) for name, row in self.table.rows.items()]
        move, enters = np.array(rows, int).T[:, own.row]
        bonds = self.board.bond_of(own.place[move != 0])
        hops = np.bincount(bonds, (move * taken)[move != 0], 3 * count + len(where.link_slots))
        inner, onto, out, along = np.split(hops[:, None].astype(float), np.arange(1, 4) * count)
        entering = np.bincount(own.put_on[enters > 0] - count, taken[enters > 0], where.wiring.n_junctions)
        last = out if direction > 0 else onto
        return (
            inner + last,
            out,
            along,
            where.arriving(last, along, direction * entering[:, None].astype(float), direction),
        )

    def _of_kind(self, number: int, sums: Summed, frames: np.ndarray, first: int) -> Measured:
        kind, owners, lanes = self.table.each_kind()[number], np.array(self.shape.owners), self.board.lanes
        states, segments = (
            [self.shape.own(state, number) for state in kind.states],
            len(self.board.layout.sites),
        )
        taken, kept = sums.taken * (owners[self.meaning.before] == number), sums.kinds == number
        moves = np.array([row.move for row in self.table.rows.values()])[self.meaning.row]
        ends = np.isin(self.meaning.before, states) & ~np.isin(self.meaning.after, states)
        return Measured._make(
            [
                *np.split(sums.stays[states].sum(0)[:, None] / lanes, [segments]),
                *self._hops(taken, kind.direction),
                sums.rows[kept],
                sums.on_rows[kept] / lanes,
                sums.latest[states, :segments].sum(0)[:, None] / lanes,
                frames[:, number],
                first,
                np.array(
                    [
                        Events(
                            sums.stays[states].sum(),
                            sums.stays[states[1:]].sum(),
                            taken @ moves,
                            taken @ ends,
                        )
                    ]
                ).T,
            ]
        )

    def measured(self, sums: Summed, frames: np.ndarray, first: int) -> list[Measured]:
        """The totals, and then each kind's if there are several. `frames` are (frame, kind, site)."""
        each = [self._of_kind(number, sums, frames, first) for number in range(self.shape.kinds)]
        if len(each) == 1:
            return each
        apart: dict[str, Any] = {"rows": sums.rows, "on_rows": sums.on_rows / self.board.lanes}
        apart |= {"frames": frames.any(1), "first_frame": first}
        added = {
            name: sum(getattr(own, name) for own in each) for name in Measured._fields if name not in apart
        }
        return [Measured(**added, **apart), *each]
