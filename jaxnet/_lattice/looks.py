"""The bit-packed kernels are looked at from time to time. This turns what was seen into motors and hops."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._lattice.job import MAX_LOOKS, Call, Job, Measured
from jaxnet._lattice.layout import Moves
from jaxnet._process.transitions import Transitions
from jaxnet._types import Values

if TYPE_CHECKING:
    from scipy import sparse

_GRID = 1024  # parts of a look, to which hops are rounded, so that their sums have no rounding


class Looked(NamedTuple):
    """Per slot and model: how often its row was full, and how often a motor could hop forward and back.

    The last is None for motors that cover one site, since it follows from the others.
    """

    full: Values
    ahead: Values
    back: Values | None
    latest: Any  # `full` of the last look alone
    frames: Any


def mobile(rows: Array, moves: Moves, size: int) -> tuple[Array, Array | None]:
    """On each slot, whether a motor could hop forward; and back, if it is large."""
    slots = len(moves.left)
    right = rows[:slots].at[moves.odd_right].set(rows[moves.right[moves.odd_right]])
    left = jnp.roll(rows[:slots], 1, 0).at[moves.odd_left].set(rows[moves.left[moves.odd_left]])
    ahead, back = left & ~right, right & ~left
    for further in range(1, size):
        first, last = moves.reach
        ahead &= ~rows[jnp.minimum(moves.right + further, last)]
        back &= ~rows[jnp.maximum(moves.left, first + further) - further]
    return ahead, back if size > 1 else None


class Looks(NamedTuple):
    """At so many `copies` of each model, of which a `block` has so many."""

    job: Job
    table: Transitions
    copies: int
    block: int
    summing: "sparse.csr_array"  # a sparse matrix, from slots to segments

    @classmethod
    def of(cls, job: Job, table: Transitions, copies: int, block: int) -> "Looks":
        """Counts are held in the narrowest type, which is the fastest."""
        from scipy.sparse import csr_array

        where, inside = job.layout, job.layout.last[-1] + 1
        ones = np.ones(
            inside, np.min_scalar_type(min(block, MAX_LOOKS) * copies * (int(where.sites.max()) + 1))
        )
        return cls(
            job, table, copies, block, csr_array((ones, np.arange(inside), np.r_[where.first, inside]))
        )

    def _per_segment(self, counts: Values, without: np.ndarray) -> np.ndarray:
        return (self.summing @ counts[: self.summing.shape[1]]).astype(float) - counts[without]

    def _at_bonds(self, counts: Values) -> list[Values]:
        """Within each segment, out of it, and along each link."""
        where = self.job.layout
        out, along = counts[where.last].astype(float), counts[where.link_slots].astype(float)
        return [self._per_segment(counts, where.first) - out, out, along]

    def measured(self, counts: Looked, call: Call) -> Measured:
        where, full = self.job.layout, counts.full
        junction, first, last = (
            full[k].astype(float) for k in (where.junction_rows, where.first, where.last - 1)
        )
        ahead, links = self._at_bonds(counts.ahead), where.links
        if counts.back is None:
            # A backward hop is possible as often as a forward one, plus the rise in density across the bond.
            rises = (
                last - first,
                junction[where.wiring.target] - last,
                junction[links.target] - junction[links.source],
            )
            back = [count + rise for count, rise in zip(ahead, rises, strict=True)]
        else:
            back = self._at_bonds(counts.back)
        forward, backward = (
            [np.reshape(rate, (-1, 1)) for rate in (rates.inside, rates.exits, rates.links)]
            for rates in map(self.table.on_bonds, ("step", "backstep"))
        )
        inner, out, along = (f * a - b * c for f, a, b, c in zip(forward, ahead, backward, back, strict=True))
        entry = np.reshape(self.table.on_sites("enter").junctions, (-1, 1))
        arriving = where.arriving(out, along, entry * (call.looks * self.copies - junction))
        hops, out, along, arriving = (np.rint(v * _GRID) / _GRID for v in (inner + out, out, along, arriving))
        return Measured(
            full=self._per_segment(full, where.last),
            junction_full=junction,
            hops=hops,
            last_hops=out,
            link_hops=along,
            junction_hops=arriving,
            rows=None,
            on_rows=full[: where.junction_rows[-1] + 1],
            latest=self._per_segment(counts.latest, where.last) if call.ends_batch else 0,
            frames=counts.frames[: call.looks, : len(self.job.path)],
            first_frame=call.block * self.block + call.taken,
        )
