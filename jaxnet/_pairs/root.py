"""Newton's method for the pair equations, and the derivatives of their root."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet._checks import anywhere, by_precision, epsilon
from jaxnet._compiled import compiled, composed, stored
from jaxnet._meanfield.driver import converge
from jaxnet._meanfield.linear import totals
from jaxnet._pairs.equations import (
    Problem,
    Unknowns,
    across,
    at_ends,
    law_of,
    paired,
    residual,
    summed,
    weight,
)
from jaxnet._pairs.linear import Preconditioner, Slope, exactly, roughly
from jaxnet._pairs.system import System
from jaxnet._types import Flags, Numeric, Values

MOST_STEPS = 500  # of a search: several times the most that any case of the stress set takes
_SEED = 1e-5  # of each state, for each hole. Steps can lower a density by far more than they can raise it
_KEPT = 0.1  # no chance falls below this share of itself in one step
_OVERFULL = (
    0.01  # before a fixed obstacle a queued motor is blocked for sure, and by the closure a little more
)
_KEPT_DENSITY = 0.01  # but a density may, since its equation is nearly linear


def tolerance() -> float:
    """On the relative size of the last step, which leaves under a hundredth of itself."""
    return by_precision(1e-6, 2e-3)


def _weights(density: Array, system: System) -> Array:
    return weight(at_ends(density, system), system.ends.size)


def _held_back(old: Array, new: Values, toward: Numeric) -> Array:
    """The share of the way from `toward` to `new` that keeps enough of the `old`."""
    short = jnp.maximum(_KEPT * old - new, 0)
    return 1 - short / jnp.where(short > 0, toward - new, 1)


def moved(x: Unknowns, change: Unknowns, system: System) -> Unknowns:
    """As far as all chances stay positive. Each cell and each bond is held back by itself.

    The `change` of a contact is that in the number of its pairs, over what chance now makes that.
    """
    density = jnp.maximum(x.density + change.density, _KEPT_DENSITY * x.density)
    holes, left = (1 - summed(system.size * v, 0) for v in (x.density, density))
    density = stored(x.density + _held_back(holes, left, holes)[None] * (density - x.density))
    fewer = paired(stored(_weights(x.density, system) / _weights(density, system)))
    contact = stored(
        jnp.maximum(
            (x.contact + change.contact) * fewer, _KEPT * x.contact * jnp.minimum(fewer, 1) - _OVERFULL
        )
    )
    old, new = law_of(x, system), law_of(Unknowns(density, contact, None), system)
    spare = 1 + _OVERFULL * system.queues.is_queued[None, :, None]
    rows = stored(_held_back(jnp.clip(spare - old.blocked, epsilon(), 1), spare - new.blocked, spare))
    contact = stored(contact * jnp.minimum(rows[0, :, None], rows[1, None]))

    # Two holes need room as well. Independent neighbours leave that, and all chances are linear in the
    # contacts.
    new = law_of(Unknowns(density, contact, None), system)
    part = _held_back(jnp.clip(old.wide / across(old.empty), 0, 1), new.wide / across(new.empty), 1.0).min(0)
    return Unknowns(
        density, contact + (1 - part[None]) * (1 - contact), jnp.maximum(x.free + change.free, _KEPT * x.free)
    )


def extrapolated(x: Unknowns, last: Unknowns, share: Array, system: System) -> Unknowns:
    """By this share of the way from the `last`."""
    last = last._replace(
        contact=last.contact * paired(_weights(last.density, system) / _weights(x.density, system))
    )
    return moved(x, jax.tree.map(lambda now, then: share * (now - then), x, last), system)


class PairIterate(NamedTuple):
    """`error` is the relative size of the last step."""

    x: Unknowns
    hurry: Array
    error: Array
    steps: Array
    done: Array
    inverse: Preconditioner | None
    stale: Array

    def unfinished(self, limit: Array) -> Array:
        return ~self.done & (self.steps < limit)


@dataclasses.dataclass(frozen=True)
class PairStepper:
    """Newton's steps, which become steps of 1/`hurry` in time where they would go too far."""

    problem: Problem
    far: float = 0.4
    """A step is as long as it should be if it changes a cell's covered fraction by this, or if this share of
    a cell's motors had to be held back."""
    too_far: float = 2.5
    """It is not taken if it is so many times longer."""
    patience: tuple[int, float] = (20, 8.0)
    """After so many steps the search may be wandering, and each counts as so many times longer."""
    retreat: tuple[float, float] = (8.0, 3e-3)
    """The `hurry` then rises by this factor, and at least to about a motor's rate of detaching."""
    boldest: float = 0.1
    """After a short step it falls by at most this factor."""
    least: float = 1e-5
    """Below this it is dropped, and the steps are Newton's own."""
    stale: float = 1.01
    """The preconditioner costs as much as a dozen passes, so it is kept while nothing more than doubles."""
    oldest: int = 8
    """But only for so many steps."""
    tolerances: tuple[float, float] = (2e-3, 0.05)
    """The range of the linear solve's. Within it, that is the last error, so the errors square."""

    def _proposed(self, iterate: PairIterate, inverse: Preconditioner) -> tuple[Unknowns, Array]:
        """The change, as `moved` takes it, and its relative size."""
        x, system = iterate.x, self.problem.system
        slope = Slope.at(x, self.problem, iterate.hurry, inverse)
        first = -slope.first(slope.value)
        size = stored(1 + jnp.abs(first))  # what is nearly absent may grow by many powers of ten
        tolerance = jnp.clip(iterate.error, *self.tolerances)
        flat = size * roughly(lambda v: slope.times(size * v) / size, first / size, tolerance)
        change, (found, expected) = slope.change(flat), totals([], [jnp.abs(flat), jnp.abs(first)])
        now, more = jax.jvp(lambda density: _weights(density, system), (x.density,), (change.density,))
        more = stored(more / now)
        change = change._replace(contact=change.contact + x.contact * (more[0, :, None] + more[1, None]))
        return change, jnp.where((found == 0) & (expected > 0), jnp.nan, jnp.maximum(found, expected))

    def step(self, iterate: PairIterate) -> PairIterate:
        (x, hurry, *_), system = iterate, self.problem.system
        renewed = functools.partial(Preconditioner.at, x, self.problem, hurry)
        inverse = jax.lax.cond(anywhere(iterate.stale), renewed, lambda: iterate.inverse)
        change, error = self._proposed(iterate, inverse)
        following = moved(x, change, system)
        held = summed(jnp.abs(following.density - x.density - change.density), 0)
        held /= jnp.maximum(summed(x.density, 0), summed(following.density, 0))
        length = jnp.maximum(held, summed(jnp.abs(system.size * change.density), 0)).max() / self.far
        length *= jnp.where(iterate.steps < self.patience[0], 1, self.patience[1])
        taken = jnp.isfinite(error) & (length < self.too_far)
        calmer = hurry * jnp.maximum(length, self.boldest)
        return PairIterate(
            jax.tree.map(functools.partial(jnp.where, taken), following, x),
            jnp.where(
                taken, calmer * (calmer > self.least), jnp.maximum(self.retreat[0] * hurry, self.retreat[1])
            ),
            jnp.where(taken, error, 1),
            iterate.steps + 1,
            (hurry == 0) & (error < tolerance()),
            inverse,
            ~((hurry == 0) & (error < self.stale) & (iterate.steps % self.oldest > 0)),
        )


@compiled("the theory of mixed traffic", waits=True)
def search(problem: Problem, guess: Unknowns, rough: Array, limit: Array) -> PairIterate:
    """Up to `limit` steps. A `rough` guess may lack some states."""
    seeded = guess.density + _SEED * (1 - summed(problem.system.size * guess.density, 0))[None]
    guess = guess._replace(
        density=jnp.where(rough & ~problem.system.is_fixed[:, None], seeded, guess.density)
    )
    zero, shapes = jnp.zeros((), float), jax.eval_shape(Preconditioner.at, guess, problem, 0.0)
    first = PairIterate(
        guess,
        zero,
        zero + 1,
        jnp.int32(0),
        jnp.array(False),
        jax.tree.map(jnp.zeros_like, shapes),
        jnp.array(True),
    )
    return converge(PairStepper(problem).step, first, limit)._replace(inverse=None)


@compiled("the theory of mixed traffic", varying=2, waits=True)
def _residual(x: Unknowns, problem: Problem) -> Unknowns:
    return residual(x, problem)


@compiled("a derivative of that theory", varying=3, waits=True)
def _response(given: Unknowns, x: Unknowns, problem: Problem, *, backward: bool) -> Unknowns:
    """The change that removes a small residual; or the transpose of that map."""
    slope = Slope.at(x, problem, 0.0, Preconditioner.at(x, problem, 0.0))
    if not backward:
        return slope.change(-exactly(slope.times, slope.first(given)))

    def transposed(function: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
        return lambda v: jax.vjp(function, like)[1](v)[0]

    flat = jnp.zeros(sum(v.size for v in x))
    found = exactly(transposed(slope.times, flat), transposed(slope.change, flat)(given))
    return transposed(slope.first, jax.tree.map(jnp.zeros_like, x))(-found)


@_response.inverts
def _linearised(change: Unknowns, x: Unknowns, problem: Problem, backward: bool) -> Unknowns:
    function = functools.partial(_at_root, problem=problem)
    return jax.vjp(function, x)[1](change)[0] if backward else jax.jvp(function, (x,), (change,))[1]


def _at_root(x: Unknowns, problem: Problem) -> Unknowns:
    return _residual.with_value(jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), x), x, problem)


@composed("the theory of mixed traffic", varying=1)
def _root(problem: Problem, x: Unknowns) -> Unknowns:
    return x


@_root.defines_change
def _root_change(change_of: Callable[..., PyTree], problem: Problem, x: Unknowns) -> Unknowns:
    x = _root.with_value(x, problem, x)
    return _response(change_of(lambda varied, _: _at_root(x, varied)), x, problem, backward=False)


def root(problem: Problem, guess: Unknowns, rough: Flags, limit: Values) -> PairIterate:
    """With derivatives to any order, from the implicit function theorem."""
    found = search(problem, guess, rough, limit)
    return found._replace(x=_root.with_value(found.x, problem, found.x))
