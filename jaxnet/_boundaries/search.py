"""Finds the value of one parameter at which the set of phases on a network changes.

The search keeps a bracket. It steps to just past the event that the last solve predicts, and bisects where
there is none or predictions do not close in.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._boundaries import events
from jaxnet._boundaries.events import NO_EVENT, Reading
from jaxnet._checks import by_precision
from jaxnet._compiled import compiled, composed, looping, repeat
from jaxnet._laws import phases
from jaxnet._meanfield.core import MAX_STEPS, no_hint, settle
from jaxnet._meanfield.implicit import Solution
from jaxnet._meanfield.long import LongSegments
from jaxnet._meanfield.stepper import Hint
from jaxnet._types import Numeric, Values


def tolerance() -> float:
    return by_precision(2e-9, 2e-5)


@dataclasses.dataclass(frozen=True)
class Rule:
    past: float = 0.4
    """Steps go this share of the tolerance past an event, so that two of them close the bracket."""
    closing: float = 0.6
    """A prediction under this share of the last step is closing in."""
    stalls: int = 4
    """After this many that neither close in nor halve the bracket, it is bisected."""
    worthwhile: float = 0.125
    """Among many events, the nearest is worth a solve only if it cuts this share off the bracket."""
    at_hand: float = 4.0
    """Or if it is within this many tolerances, and so likely the boundary itself."""
    halving: tuple[float, float] = (0.3, 0.7)
    """Predictions between these shares of the last step mark a double root, where Newton only halves."""
    resolved: float = 8.0
    """That is not believed of steps under this many tolerances, which rounding sets."""
    near: float = 0.1
    """A solve starts from the last one's solution after a step shorter than this."""
    warm_steps: int = 200
    """If that takes more steps than this, it is repeated from the start."""
    widening: float = 8.0
    """If that fails too, the point is within rounding of an event, and the tolerance grows by this factor."""
    widest: float = 200.0
    """Up to this many times the uncertainty of a rate near ½. Then the search has failed."""
    solves: int = 120
    """Bisection alone would need 30."""


RULE = Rule()


class _Search(NamedTuple):
    inside: Array  # the bracket's end at which the regime holds
    outside: Array
    x: Array  # the next point
    hint: Hint
    limit: Array
    kept: Solution  # the solution at `inside`
    reading: Reading  # and what it says
    last_step: Array
    stalls: Array
    tolerance: Array
    solves: Array
    exists: Array
    converged: Array
    going: Array


class Root(NamedTuple):
    """The last three give the derivative: this event's margin vanishes at the solution for `inside`."""

    value: Array
    segment: Array
    converged: Array
    inside: Array
    kept: Solution
    event: Array


@compiled("the search for a boundary")
def _begin(hint: Hint, blank: Solution, inside: Array, outside: Array) -> _Search:
    """The first two solves are at the ends, and tell whether there is a boundary."""
    zero, yes, limit = jnp.zeros((), jnp.int32), jnp.array(True), jnp.int32(MAX_STEPS)
    reading, tol = Reading(yes, inside, inside, zero, zero, yes), jnp.full_like(inside, tolerance())
    return _Search(
        inside, outside, outside, hint, limit, blank, reading, inside, zero, tol, zero, yes, yes, yes
    )


def _prediction(new: Reading, inner: Reading, width: Array, tol: Array) -> Array:
    """The distance from the latest point to just past the boundary. `inner` is the reading inside."""
    worthwhile = ~new.crowded | (new.nearest > RULE.worthwhile * width) | (new.nearest < RULE.at_hand * tol)
    guess = jnp.where(new.newton < width, new.newton, jnp.where(worthwhile, new.nearest, NO_EVENT))
    guess = jnp.where(new.crowded, guess, jnp.minimum(guess, new.nearest))
    return jnp.where((guess >= width) & ~new.holds, width - inner.newton, guess + RULE.past * tol)


@compiled("the search for a boundary")
def _narrow(
    equations: LongSegments, test: Array, s: _Search, found: Solution, margins: tuple[Array, Array]
) -> _Search:
    """Take in the solution at `s.x`, and choose the next point."""
    span, done = s.outside - s.inside, found.labels["converged"]
    new = events.read(equations, found, *margins, test, span, RULE.worthwhile * tolerance())
    holds = new.holds & done
    inside, outside = jnp.where(holds, s.x, s.inside), jnp.where(done & ~holds, s.x, s.outside)
    kept, reading = jax.tree.map(partial(jnp.where, holds), (found, new), (s.kept, s.reading))

    width, coarse = jnp.abs(outside - inside), max(phases.saturation(), tolerance())
    # A margin that touches zero, as at the onset of MC, is a double root: ask fewer digits of it.
    touching = (new.newton > RULE.halving[0] * s.last_step) & (new.newton < RULE.halving[1] * s.last_step)
    touching &= (s.last_step > RULE.resolved * tolerance()) & (new.newton < coarse)
    tol = jnp.where(touching, 2 * coarse, s.tolerance)
    guess = _prediction(new, reading, width, tol)
    stalls = jnp.where(width < jnp.abs(span) / 2, 0, s.stalls + (guess >= RULE.closing * s.last_step))
    trusted = (guess > 0) & (guess < width - RULE.worthwhile * tol) & (stalls < RULE.stalls)
    step = jnp.where(trusted, guess, width / 2)
    following = jnp.where(s.solves == 0, inside, s.x + jnp.sign(jnp.where(holds, span, -span)) * step)

    failed, at_an_end = ~s.hint.useful & ~done, s.solves < 2
    tol = jnp.where(
        failed, jnp.maximum(RULE.widening * s.tolerance, 2 * coarse), jnp.where(done, tol, s.tolerance)
    )
    aside = s.x - jnp.sign(span) * jnp.minimum(RULE.past * tol, jnp.abs(s.x - inside) / 2)
    warm = done & ~at_an_end & (step <= RULE.near)
    exists = s.exists & (~(at_an_end & done) | (holds == (s.solves == 1)))
    converged = s.converged & ~(failed & (at_an_end | (tol > RULE.widest * coarse)))
    unfinished = converged & exists & ((s.solves == 0) | (width > tol))
    return _Search(
        inside,
        outside,
        jnp.where(done, following, jnp.where(failed, aside, s.x)),
        Hint(warm, warm, found.junction, found.stage.anchor, found.stage.side, found.pairs),
        jnp.where(warm, RULE.warm_steps, MAX_STEPS).astype(jnp.int32),
        kept,
        reading,
        step,
        jnp.where(trusted, stalls, 0),
        tol,
        s.solves + 1,
        exists,
        converged & ~(unfinished & (s.solves >= RULE.solves)),
        unfinished & (s.solves < RULE.solves),
    )


@compiled("the search for a boundary")
def _end(s: _Search, valid: Array, ceiling: Array) -> Root:
    span, good = s.outside - s.inside, valid & s.exists & s.converged
    x = jnp.minimum(s.inside + jnp.sign(span) * jnp.clip(s.reading.nearest, 0, jnp.abs(span)), ceiling)
    segment, event = (jnp.where(good, k, -1) for k in (s.reading.segment, s.reading.event))
    return Root(jnp.where(good, x, jnp.nan), segment, valid & s.converged, s.inside, s.kept, event)


@composed("the search for a boundary")
def _probe(equations: LongSegments, valid: Array, test: Array, s: _Search, *, name: str) -> _Search:
    here = events.at(equations, name, s.x)
    found = settle(here, s.limit, valid, s.hint)
    margins = jax.jvp(
        lambda x: events.margins_at(equations, name, x, found), (s.x,), (np.ones((), s.x.dtype),)
    )
    return _narrow(here, test, s, found, margins)


@looping("the search for a boundary")
def _search(
    equations: LongSegments,
    valid: Values,
    test: Values,
    inside: Values,
    outside: Values,
    ceiling: Values,
    *,
    name: str,
) -> Root:
    hint = no_hint(equations)
    start = _begin(hint, settle.blank(equations, np.int32(0), valid, hint), inside, outside)
    return _end(
        repeat(partial(_probe, equations, valid, test, name=name), start, lambda s: s.going), valid, ceiling
    )


def root(
    equations: LongSegments,
    name: str,
    valid: Numeric,
    test: Numeric | np.integer,
    inside: Numeric,
    outside: Numeric,
    ceiling: Numeric,
) -> tuple[Array, Array, Array]:
    """Where `test`, true at `inside` and false at `outside`, turns; the segment; and whether all converged.

    If the test is not so, the first two are NaN and −1. The value is known not to exceed `ceiling`.
    """
    found = _search(equations, valid, test, inside, outside, ceiling, name=name)
    value = events.located.with_value(
        found.value, equations, found.inside, found.kept, found.event, name=name
    )
    return value, found.segment, found.converged
