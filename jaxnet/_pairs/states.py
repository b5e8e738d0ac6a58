"""The theory's states: those of the table, and for each that walks a twin that is queued.

A motor is queued from a step that fails at something which stands or opposes it, until its next step. That
changes nothing in the process. But pairs then know that a queue stands still, which takes their error among
obstacles from a factor of 2 or more to a few percent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._process.transitions import Kind, Transitions
from jaxnet._types import Values


class Queues(NamedTuple):
    """The first states are the walkers that have twins, and the last are those. `stops` is (end, own state,
    other state): whether a motor at this end of a bond walks toward the other, and queues behind that
    state."""

    walkers: Values  # only their number counts
    is_queued: Values
    stops: Values

    def _shifted(self, values: Values, way: int) -> Array:
        """States are the second axis. Slices are far quicker than indices."""
        count, pads = values.shape[1] - len(self.walkers), [(0, 0, 0)] * values.ndim
        pads[1] = (way * count, -way * count, 0)
        return jax.lax.pad(values, np.zeros((), values.dtype), pads)

    def queued(self, values: Array) -> Array:
        """Those of the walking states, in the places of their twins."""
        return self._shifted(values, 1)

    def walking(self, values: Values) -> Array:
        """With those of the queued states added to their twins'."""
        return jnp.where(self.is_queued[None, :, None], 0, values + self._shifted(values, -1))


class States(NamedTuple):
    """Each is of one of the `kinds`, and has the rates of its `origin` among the table's, counted from 0."""

    kinds: list[Kind]
    origin: np.ndarray
    queues: Queues

    @classmethod
    def of(cls, table: Transitions) -> "States":
        kinds = [kind for kind in table.kinds for _ in kind.states]
        steps = {max(row.before) - 1 for row in table.rows.values() if row.move}
        way = np.array([kind.direction * (k in steps) for k, kind in enumerate(kinds)])
        walkers = np.flatnonzero(way * (len(set(way)) > 1))  # if all walk the same way, nothing stops them
        origin = np.r_[walkers, np.delete(np.arange(len(kinds)), walkers), walkers]
        is_queued, way = np.arange(len(origin)) >= len(kinds), way[origin]
        stops = [(way == toward)[:, None] & ((way != toward) | is_queued)[None] for toward in (1, -1)]
        return cls([kinds[k] for k in origin], origin, Queues(walkers, is_queued, np.array(stops)[..., None]))
