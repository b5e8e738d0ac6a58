"""Finds the value of one parameter at which the set of phases on a network changes.

A regime ends at an event: a segment reaches a phase line, or a wall reaches the end of its segment.
The search keeps a bracket, and predicts events from the slopes of the segments' margins. The root is
then differentiated through the margin that reached zero.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._laws import phases
from jaxnet._laws.branches import divide, margins
from jaxnet._meanfield import driver
from jaxnet._meanfield.junctions import Iterate
from jaxnet._meanfield.long import HIGH, LOW, WALL, LongSegments
from jaxnet._meanfield.solve import MAX_STEPS

ALL_LD, ANY_LD, ANY_HD, ALL_HD, LD_AND_HD = range(5)
_MAX_SOLVES = 120
_NO_EVENT = 1e3


class Root(NamedTuple):
    value: Array
    segment: Array
    converged: Array


def _at(equations: LongSegments, name: str, x: Array) -> LongSegments:
    return eqx.tree_at(lambda e: getattr(e.model, name), equations, x)


def _events(equations: LongSegments, iterate: Iterate) -> tuple[Array, tuple[Array, ...]]:
    """Per segment: margins to the LD line, the HD line and saturation at each end; and its phase, its
    side, and the density that the network gains as it turns from LD to HD.
    """
    junction, laws, frozen = driver.solution(equations, iterate)
    density, rates = equations.flow(laws, frozen.side).density, equations.rates(junction)
    low, high = equations.spread(laws)
    low_margin, high_margin = margins(low, high, *equations.forces())
    walled = (frozen.side == WALL) & equations.conserving()
    rooms = [equations.model.critical_rate - phases.saturation() - r for r in rates]
    # With exchange, a rate reaches saturation as a square root.
    rooms = [jnp.where(equations.conserving(), r, r * jnp.abs(r)) for r in rooms]
    lines = [
        jnp.where(walled, low.density - density, low_margin),
        jnp.where(walled, density - high.density, high_margin),
    ]
    return jnp.stack([*lines, *rooms]), (
        equations.phase(*rates, frozen.side),
        frozen.side,
        equations.wiring.weight() * (high.density - low.density),
    )


class _Reading(NamedTuple):
    """What one solve says. Distances count from it toward the other side of the boundary."""

    holds: Array
    newton: Array  # to where the deciding segment's margin would vanish
    nearest: Array  # to the next event of any segment
    event: Array
    segment: Array
    crowded: Array


def _read(
    equations: LongSegments, name: str, x: Array, iterate: Iterate, test: Array, reach: Array, up: Array
) -> _Reading:
    """`up` is +1 if the regime holds below the boundary, else −1; `reach` is the bracket's width."""
    value, slope, (phase, side, jump) = jax.jvp(
        lambda y: _events(_at(equations, name, y), iterate), (x,), (jnp.ones_like(x),), has_aux=True
    )
    member = jnp.stack([phase == phases.LD, phase == phases.HD])
    some, every = member.any(1), member.all(1)
    holds = jnp.stack([every[0], some[0], some[1], every[1], some.all()])[test]
    distance = -divide(value, slope * jnp.where(holds, up, -up), -_NO_EVENT)

    relevant = jnp.stack([side != HIGH, side != LOW, side == LOW, side == HIGH])
    ahead = jnp.where(relevant & (distance > -tolerance() / 8), distance, _NO_EVENT)
    # How far each segment is from leaving LD, and HD; or from entering them, where it is outside.
    leaving = jnp.minimum(*jnp.where(distance > 0, distance, _NO_EVENT).reshape(2, 2, -1))
    entering = jnp.where(distance[:2] > 0, distance[:2], _NO_EVENT)
    margin = jnp.where(member, jnp.minimum(value[:2], 4 * value[2:]), jnp.minimum(value[:2], 0) - 1)
    kind = jnp.where(test == LD_AND_HD, jnp.argmin(margin.max(1)), test >= ANY_HD).astype(int)
    for_all = (test == ALL_LD) | (test == ALL_HD)
    first = jnp.where(holds, jnp.argmin(leaving[kind]), jnp.argmin(margin[kind]))
    segment = jnp.where(for_all, first, jnp.argmax(margin[kind]))
    newton, nearest = jnp.where(holds, leaving, entering)[kind, segment], ahead.min()
    # While a wall moves through a conserving network, all margins stand still. But before a phase can
    # vanish, each of its segments but the last must turn, and that takes a known number of particles.
    walled = equations.conserving() & jnp.any((side == WALL) & (jump > epsilon() ** 0.5))
    jumps = jnp.where(member[kind] & holds & ~for_all & equations.conserving(), jump, 0)
    turning = jumps.sum() - jumps.max()
    newton = jnp.where(turning > 0, jnp.minimum(newton, turning), newton)
    newton = jnp.where(walled, jnp.where(holds, nearest + turning, _NO_EVENT), newton)
    crowded = walled | (jnp.sum(ahead < reach) > 3)
    return _Reading(
        holds, newton, nearest, jnp.argmin(ahead).astype(jnp.int32), segment.astype(jnp.int32), crowded
    )


def tolerance() -> float:
    return 2e-9 if epsilon() < 1e-10 else 2e-5


class _Search(NamedTuple):
    inside: Array  # the bracket's end at which the regime holds
    outside: Array
    x: Array
    latest: Iterate
    kept: Iterate  # the solution at `inside`
    reading: _Reading
    last_step: Array
    stalls: Array
    tolerance: Array
    solves: Array
    exists: Array
    converged: Array


def _search(equations: LongSegments, name: str, test: Array, inside: Array, outside: Array) -> _Search:
    up = jnp.sign(outside - inside)

    def probe(s: _Search) -> _Search:
        here = _at(equations, name, s.x)
        cold = (s.solves < 3) | (s.last_step > 0.1) | ~s.latest.done
        begin = jax.tree.map(partial(jnp.where, cold), here.start(), here.restart(s.latest))
        iterate = driver.converge(here, begin, jnp.where(cold, MAX_STEPS // 2, 200))
        before = jnp.abs(s.outside - s.inside)
        new = _read(equations, name, s.x, iterate, test, before, up)
        holds, done = new.holds & iterate.done, iterate.done
        inside = jnp.where(holds, s.x, s.inside)
        outside = jnp.where(done & ~holds, s.x, s.outside)
        kept, reading = jax.tree.map(partial(jnp.where, holds), (iterate, new), (s.kept, s.reading))

        width, toward = jnp.abs(outside - inside), jnp.where(holds, up, -up)
        # A margin that touches zero, as at the onset of MC, is a double root: ask fewer digits of it.
        coarse = jnp.maximum(phases.saturation(), tolerance())
        touching = (new.newton > 0.3 * s.last_step) & (new.newton < 0.7 * s.last_step)
        tol = jnp.where(
            touching & (s.last_step > 8 * tolerance()) & (new.newton < coarse), 2 * coarse, s.tolerance
        )
        event = ~new.crowded | (new.nearest > width / 8) | (new.nearest < 4 * tol)
        guess = jnp.where(new.newton < width, new.newton, jnp.where(event, new.nearest, _NO_EVENT))
        guess = jnp.where(new.crowded, guess, jnp.minimum(guess, new.nearest))
        # Just past a predicted boundary, the nearest event is likely that boundary.
        overshot = jnp.abs(width - reading.newton) < 2 * tol
        back = jnp.where(overshot, new.nearest + 0.4 * tol, width - reading.newton)
        guess = jnp.where((guess >= width) & ~holds, back, guess + 0.4 * tol)
        # Predictions may go on while they close in; otherwise every fourth step bisects.
        stalls = jnp.where(width < before / 2, 0, s.stalls + jnp.where(guess < 0.6 * s.last_step, 0, 1))
        trusted = (guess > 0) & (guess < width - tol / 8) & (stalls < 4)
        step = jnp.where(trusted, guess, width / 2)
        following = jnp.where(s.solves == 0, inside, s.x + toward * step)
        # A warm start that failed is repeated cold. Should that fail too, the point is within rounding
        # of an event: keep farther from events, and try beside it.
        failed = cold & ~done
        tol = jnp.where(failed, jnp.maximum(8 * s.tolerance, 2 * coarse), jnp.where(done, tol, s.tolerance))
        aside = s.x - up * jnp.minimum(0.4 * tol, jnp.abs(s.x - inside) / 2)
        return _Search(
            inside,
            outside,
            jnp.where(done, following, jnp.where(failed, aside, s.x)),
            iterate,
            kept,
            reading,
            step,
            jnp.where(trusted, stalls, 0),
            tol,
            s.solves + 1,
            s.exists & jnp.where((s.solves < 2) & done, holds == (s.solves == 1), True),
            s.converged & ~(failed & ((s.solves < 2) | (tol > 200 * coarse))),
        )

    def unfinished(s: _Search) -> Array:
        wide = jnp.abs(s.outside - s.inside) > s.tolerance
        return s.converged & s.exists & ((s.solves < 2) | wide) & (s.solves < _MAX_SOLVES)

    start, zero, yes = equations.start(), jnp.zeros((), jnp.int32), jnp.array(True)
    blank = _Reading(yes, inside, inside, zero, zero, yes)
    first = _Search(
        inside, outside, outside, start, start, blank, inside, zero, inside * 0 + tolerance(), zero, yes, yes
    )
    return jax.lax.while_loop(unfinished, probe, first)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _located(name: str, x: Array, equations: LongSegments, iterate: Iterate, event: Array) -> Array:
    """`x`, at which this event's margin vanishes, as a function of the other parameters."""
    return x


@_located.defjvp
def _located_jvp(name: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, equations, iterate, event = primals
    x = _located(name, *primals)

    def margin(unknowns: tuple[Array, LongSegments]) -> Array:
        return _events(_at(unknowns[1], name, unknowns[0]), iterate)[0].ravel()[event]

    # One adjoint solve gives the margin's slope along everything.
    slope, gradient = eqx.filter_grad(margin)((x, equations))
    terms = jax.tree.map(
        lambda g, t: None if g is None else jnp.sum(g * t), gradient, tangents[1], is_leaf=lambda g: g is None
    )
    return x, sum(jax.tree.leaves(terms)) * divide(-1, slope)


def root(equations: LongSegments, name: str, test: Array, inside: Array, outside: Array) -> Root:
    """Where `test`, true at `inside` and false at `outside`, turns. If it is not, NaN and segment −1."""
    fixed, inside, outside = jax.lax.stop_gradient((equations, inside, outside))
    found = _search(fixed, name, test, inside, outside)
    span = found.outside - found.inside
    converged = found.converged & (~found.exists | (jnp.abs(span) <= found.tolerance))
    x = _located(name, found.inside, equations, found.kept, found.reading.event)
    x += jnp.sign(span) * jnp.clip(found.reading.nearest, 0, jnp.abs(span))
    good = found.exists & converged
    return Root(jnp.where(good, x, jnp.nan), jnp.where(good, found.reading.segment, -1), converged)
