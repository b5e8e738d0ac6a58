"""From the unknowns to each kind's densities and currents."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._compiled import compiled, padded, product, standard, stored
from jaxnet._laws import phases
from jaxnet._laws.branches import divide
from jaxnet._network import Wiring
from jaxnet._pairs.cells import Grid
from jaxnet._pairs.doubt import doubts
from jaxnet._pairs.equations import (
    EndMoves,
    Local,
    Others,
    Problem,
    Unknowns,
    law_of,
    on_cells,
    summed,
    terms,
)
from jaxnet._pairs.states import States
from jaxnet._pairs.system import in_working_types, trace
from jaxnet._process.transitions import Transitions
from jaxnet._types import Values

_CELLS_EACH = 4  # for a segment or junction, which most networks pass. So their cells alone tell the shapes
_ABSENT = 1e5  # times the trace: what that alone brings to a site, in the lifetime of any likely motor
_LAYER = 0.05  # the share of a segment's sites that its ends may hold in another phase


class Readout(NamedTuple):
    """`members` is (result, state): a first result has all states, and any further ones those of one kind.

    `weight` is each segment's share of the length, and 0 for a link. The rest is as in a `Grid`.
    """

    members: Any
    direction: Values
    is_paused: Values
    segment: Values
    weight: Any
    junctions: Values
    ends: Values

    @classmethod
    def of(cls, table: Transitions, states: States, wiring: Wiring, grid: Grid, xp: ModuleType) -> "Readout":
        kinds, count = states.kinds, standard(grid.ends.shape[1], least := len(grid.width) // _CELLS_EACH)
        members = [[own.states == other.states for own in kinds] for other in table.kinds] * (
            len(table.kinds) > 1
        )
        length = xp.ones(len(wiring.source)) if wiring.length is None else xp.asarray(wiring.length)
        found = cls(
            np.array([[True] * len(kinds), *members], float),
            np.array([kind.direction for kind in kinds], float),
            np.array([state + 1 != kind.states[0] for state, kind in zip(states.origin, kinds, strict=True)]),
            grid.segment,
            padded(length / length.sum(), count, 0),
            padded(grid.junctions, standard(wiring.n_junctions, least), 0),
            xp.stack([padded(bonds, count, 0) for bonds in grid.ends]),
        )
        return in_working_types(found)

    def along(self, values: Array, width: Array) -> Array:
        """The mean of (…, cell) on each segment."""
        index = jnp.where(self.segment < 0, len(self.weight), self.segment)
        total = jnp.zeros((len(values) + 1, len(self.weight)), values.dtype)
        total = total.at[:, index].add(
            jnp.concatenate([values, jnp.ones_like(values[:1])]) * width[None], mode="drop"
        )
        return divide(total[:-1], total[-1:])


def _rise(density: Array, width: Array) -> Array:
    """From a cell's first site to its last, by van Leer's mean of the slopes to its two neighbours."""
    before, after = (
        (density - jnp.roll(density, k, -1)) * k * divide(2 * (width - 1), width + jnp.roll(width, k))[None]
        for k in (1, -1)
    )
    return jnp.where(before * after > 0, 2 * before * divide(jnp.abs(after), jnp.abs(before + after)), 0)


@compiled("the results of that theory", varying=3, waits=True)
def fields_of(x: Unknowns, problem: Problem, readout: Readout) -> dict[str, Array]:
    """On one lane, each with a first axis for the results."""
    system, law, members = problem.system, law_of(x, problem.system), readout.members
    local, width = Local.of(problem, x.free), system.width
    found = stored(terms(law, Others.of(law, system), local))
    moves, rates = EndMoves.of(law, system.ends, system.queues), system.ends

    # As a simulation counts it: over the bonds by which motors leave the sites.
    is_ahead = (jnp.array([1, -1])[:, None] == readout.direction[None])[:, :, None]
    both = jnp.stack(
        [is_ahead * found.current[None], ~is_ahead * found.current[None], is_ahead * found.lead], 1
    )
    ahead, behind, lead = on_cells(stored(both), system)
    current = ahead - divide(lead, width[None]) * (ahead - behind)

    is_present = product(members, x.density * (width > 0)[None]).max(1) > _ABSENT * trace()

    def present(values: Array) -> Array:
        """Without the trace of a kind that is absent, but with its slope."""
        values = product(members, values)
        return values - jax.lax.stop_gradient(jnp.where(is_present[:, None], 0, values))

    density, on_bonds = stored((present(x.density * (width > 0)[None]), present(found.current)))
    into, out = jnp.moveaxis(on_bonds[:, readout.ends], 1, 0)
    means, steps = readout.along(density, width), stored(present(current))
    currents = jnp.where(readout.weight[None] > 0, readout.along(steps, width), into)
    kinds = members[min(len(members) - 1, 1) :]
    switching = summed(rates.turning * (product(kinds.T, kinds) == 0)[None, :, :, None], 1)
    letting_go = rates.width * law.density * (rates.share * (rates.leaving + switching) + moves.shed)
    bound = jnp.sum(x.density * width[None], 1)
    events = bound, bound * readout.is_paused, jnp.sum(current * width[None], 1), letting_go.sum((0, 2))
    covered = summed(system.size * x.density, 0)
    jammed = readout.along((x.density.sum(0) > 1 - covered)[None].astype(float), width)[0]
    phase = jnp.where(jammed < _LAYER, phases.LD, jnp.where(jammed > 1 - _LAYER, phases.HD, phases.LD_HD))
    phase = jnp.where(readout.weight > 0, phase, phases.LINK)
    each = {
        "phase_code": phase.astype(np.int32),
        "regime_code": phases.regime(phase, readout.weight > 0),
        "beta": 1 - covered[system.cells[1, readout.ends[1]]],
        "residual": jnp.max(jnp.abs(on_cells(found.gain, system))),
    }
    return {name: jnp.broadcast_to(v, (len(members), *v.shape)) for name, v in each.items()} | {
        "junction_density": density[:, readout.junctions],
        "segment_density": means,
        "segment_current": currents,
        "current_in": into,
        "current_out": out,
        "alpha": density[:, system.cells[0, readout.ends[0]]],
        "density": product(density, width) / width.sum(),
        "current": product(currents, readout.weight),
        "free": product(members, x.free) / members.sum(1),
        "_events": present(jnp.stack(events, 1)),
        "cell_density": density,
        "rise": _rise(density, width),
        "doubts": jax.lax.stop_gradient(doubts(law, moves, local, switching, members, is_present)),
    }
