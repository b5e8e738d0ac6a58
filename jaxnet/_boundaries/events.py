"""The events at which a regime can end: a segment reaches a phase line, or a wall the end of its segment."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._compiled import compiled, composed
from jaxnet._laws import phases
from jaxnet._laws.branches import divide, margins
from jaxnet._meanfield.feedback import differentiable
from jaxnet._meanfield.implicit import Solution, Varying
from jaxnet._meanfield.long import HIGH, LOW, WALL, LongSegments
from jaxnet._models.own import varied
from jaxnet._process.process import negligible_exchange

ALL_LD, ANY_LD, ANY_HD, ALL_HD, LD_AND_HD = range(5)
NO_EVENT = 1e3  # a distance beyond any bracket
_CROWD = 3  # with more events than this in the bracket, going to the nearest gains too little
_RATE_WEIGHT = 4  # of a margin to saturation beside one to a phase line, so that it decides only when near


def at(equations: LongSegments, name: str, x: Array) -> LongSegments:
    return equations.with_law(varied(equations.law, name, x))


@compiled("the search for a boundary", varying=2)
def _margins(equations: LongSegments, values: Varying, side: Array) -> Array:
    """Per segment: margins to the LD line, the HD line, and saturation at each end."""
    density, *rates = (values.fields[name][: len(side)] for name in ("segment_density", "alpha", "beta"))
    low, high = equations.spread(values.laws)
    low_margin, high_margin = margins(low, high, *equations.forces())
    density -= equations.origin()
    walled = (side == WALL) & equations.process.conserving()
    rooms = [equations.law.critical_rate - phases.saturation() - r for r in rates]
    # With exchange, a rate reaches saturation as a square root.
    rooms = [jnp.where(equations.process.conserving(), r, r * jnp.abs(r)) for r in rooms]
    lines = [
        jnp.where(walled, low.density - density, low_margin),
        jnp.where(walled, density - high.density, high_margin),
    ]
    return jnp.stack([*lines, *rooms])


def margins_at(equations: LongSegments, name: str, x: Array, solution: Solution) -> Array:
    """The margins of the solution for this value of a parameter, with their derivatives."""
    equations = at(equations, name, x)
    return _margins(equations, differentiable(equations, solution), solution.frozen.side)


class Reading(NamedTuple):
    """What one solve says. Distances count from it toward the other side of the boundary."""

    holds: Array
    newton: Array  # to where the deciding segment's margin would vanish
    nearest: Array  # to the next event of any segment
    event: Array
    segment: Array
    crowded: Array


def read(
    equations: LongSegments,
    solution: Solution,
    value: Array,
    slope: Array,
    test: Array,
    span: Array,
    passed: float,
) -> Reading:
    """From the margins and their slopes. An event that is `passed` by no more than this still counts.

    `span` runs from the bracket's end where the regime holds to the other.
    """
    side, (low, high) = solution.frozen.side, equations.spread(solution.values.laws)
    phase = solution.labels["phase_code"][: len(side)]  # links come last, and have no phase
    jump = equations.wiring.weight() * (high.density - low.density)  # the gain as a segment turns
    counted, conserving = equations.wiring.counted()[None], equations.process.conserving()
    member = counted & jnp.stack([phase == phases.LD, phase == phases.HD])
    some, every = member.any(1), (member | ~counted).all(1)
    holds = jnp.stack([every[0], some[0], some[1], every[1], some.all()])[test]
    distance = -divide(value, slope * jnp.sign(jnp.where(holds, span, -span)), -NO_EVENT)
    distance = jnp.where(counted, distance, NO_EVENT)

    relevant = jnp.stack([side != HIGH, side != LOW, side == LOW, side == HIGH])
    ahead = jnp.where(relevant & (distance > -passed), distance, NO_EVENT)
    # How far each segment is from leaving LD, and HD; or from entering them, where it is outside.
    leaving = jnp.minimum(*jnp.where(distance > 0, distance, NO_EVENT).reshape(2, 2, -1))
    entering = jnp.where(distance[:2] > 0, distance[:2], NO_EVENT)
    margin = jnp.where(
        member, jnp.minimum(value[:2], _RATE_WEIGHT * value[2:]), jnp.minimum(value[:2], 0) - 1
    )
    deepest = jnp.where(counted, margin, -jnp.inf)
    kind = jnp.where(test == LD_AND_HD, jnp.argmin(deepest.max(1)), test >= ANY_HD).astype(int)
    for_all = (test == ALL_LD) | (test == ALL_HD)
    first = jnp.argmin(jnp.where(counted[0], jnp.where(holds, leaving[kind], margin[kind]), jnp.inf))
    segment = jnp.where(for_all, first, jnp.argmax(deepest[kind]))
    newton, nearest = jnp.where(holds, leaving, entering)[kind, segment], ahead.min()
    # While a wall moves through a conserving network, all margins stand still. But before a phase can
    # vanish, each of its segments but the last must turn, and that takes a known number of particles.
    walled = conserving & jnp.any((side == WALL) & (jump > negligible_exchange()))
    jumps = jnp.where(member[kind] & holds & ~for_all & conserving, jump, 0)
    turning = jumps.sum() - jumps.max()
    newton = jnp.where(turning > 0, jnp.minimum(newton, turning), newton)
    newton = jnp.where(walled, jnp.where(holds, nearest + turning, NO_EVENT), newton)
    crowded = walled | (jnp.sum(ahead < jnp.abs(span)) > _CROWD)
    return Reading(
        holds, newton, nearest, jnp.argmin(ahead).astype(jnp.int32), segment.astype(jnp.int32), crowded
    )


@composed("a boundary", varying=1)
def located(equations: LongSegments, x: Array, solution: Solution, event: Array, *, name: str) -> Array:
    """`x`, at which this event's margin vanishes, as a function of the other parameters."""
    return x


@located.defines_change
def _located_change(
    change_of: Callable[..., Array],
    equations: LongSegments,
    x: Array,
    solution: Solution,
    event: Array,
    *,
    name: str,
) -> Array:
    x = located.with_value(x, equations, x, solution, event, name=name)
    slope = jax.jvp(lambda y: margins_at(equations, name, y, solution), (x,), (np.ones((), x.dtype),))[1]
    return _shift(slope, change_of(lambda moved, *_: margins_at(moved, name, x, solution)), event)


@compiled("a boundary", varying=2)
def _shift(slope: Array, change: Array, event: Array) -> Array:
    """The step that undoes the change of this event's margin. Event −1 is none."""
    return change.ravel()[event] * divide(-1, jnp.where(event < 0, 0, slope.ravel()[event]))
