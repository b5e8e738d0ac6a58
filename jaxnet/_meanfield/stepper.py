"""A stepper joins equations, a Newton step and a control of steps into one iteration."""

import abc
import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxnet._checks import anywhere
from jaxnet._compiled import stored, when
from jaxnet._meanfield.control import Caution, Pace, TimeSteps
from jaxnet._meanfield.newton import Newton
from jaxnet._meanfield.pairs import within_stride
from jaxnet._meanfield.pool import PoolSearch, Secant
from jaxnet._types import Flags, Values, not_none


class Hint(NamedTuple):
    """Where to begin, if it is `useful`. It is `near` if it is the solution for nearby parameters."""

    useful: Flags
    near: Array
    junction: Array
    anchor: Values
    side: Array
    pairs: Array | None = None


class Iterate(NamedTuple):
    """The solver's state. `stage` is the time step at hand.

    `laws` and their `slopes` are those at `junction`. A step uses them and then computes the next ones, so
    they are compiled once. Step number −1 only computes them.
    """

    junction: Array
    stage: PyTree
    laws: PyTree
    slopes: PyTree
    steps: Array
    steps_in_stage: Array
    caution: Array
    last_norm: Array
    done: Array
    pairs: Any
    pace: Array | None  # the last factor on each pair's step, with the sign of that step
    refinements: Array  # steps since currents have balanced to within the allowance
    pool: PoolSearch | None = None

    @classmethod
    def at(
        cls, junction: Array, stage: PyTree, laws: PyTree, slopes: PyTree, pairs: Array | None
    ) -> "Iterate":
        before, one = jnp.full((), -1, jnp.int32), jnp.ones((), junction.dtype)
        done, pace = jnp.zeros((), bool), None if pairs is None else jnp.ones_like(pairs)
        return cls(
            junction, stage, laws, slopes, before, before, one, one * jnp.inf, done, pairs, pace, 0 * one
        )

    def unfinished(self, limit: Array) -> Array:
        return ~self.done & (self.steps <= limit) & ~jnp.isnan(self.last_norm)

    @property
    def free(self) -> Array | None:
        return self.pool and self.pool.free


@dataclasses.dataclass(frozen=True)
class Stepper(abc.ABC):
    equations: Any
    newton: Newton = dataclasses.field(default_factory=Newton)
    time: TimeSteps = dataclasses.field(default_factory=TimeSteps)
    caution: Caution = dataclasses.field(default_factory=Caution)
    pace: Pace = dataclasses.field(default_factory=Pace)
    secants: Secant = dataclasses.field(default_factory=Secant)
    most_refinements: int = 16
    """Steps toward the relative tolerance, which rounding beside a jam or a density of 0 may never allow."""

    def _refined(self, iterate: Iterate, balanced: Array, coarse: Array) -> tuple[Array, Array]:
        """Whether the solve is done, and the next count of refinements."""
        done = balanced & ((coarse <= 0) | (iterate.refinements >= self.most_refinements))
        return done, iterate.refinements + balanced

    def _diluted(self, pool: PoolSearch | None) -> "Stepper":
        return dataclasses.replace(self, equations=self.equations.with_free(pool and pool.free).diluted())

    def start(self, hint: Hint | None = None) -> Iterate:
        """Where a solve begins, knowing no more than the `hint`."""
        process = self.equations.process
        stepper = self._diluted(pool := process.pool and PoolSearch.of(process))
        found = stepper._start()
        if hint is not None:
            found = jax.tree.map(partial(jnp.where, hint.useful), stepper._resumed_at(found, hint), found)
        return found._replace(pool=pool)

    def restart(self, iterate: Iterate) -> Iterate:
        """Where a solve begins, knowing the solution for nearby parameters."""
        pool = iterate.pool and PoolSearch.at(iterate.pool.odds, iterate.junction)
        return self._diluted(pool)._restart(iterate)._replace(pool=pool)

    @abc.abstractmethod
    def _start(self) -> Iterate: ...

    @abc.abstractmethod
    def _resumed_at(self, iterate: Iterate, hint: Hint) -> Iterate:
        """The `_start`, moved to these densities."""

    @abc.abstractmethod
    def _restart(self, iterate: Iterate) -> Iterate: ...

    def _is_last(self, stage: PyTree) -> Array:
        """Whether this stage has the true equations."""
        return stage.inv_dt == 0

    @abc.abstractmethod
    def _step(self, iterate: Iterate) -> Iterate:
        """The next iterate, still with the old laws."""

    @abc.abstractmethod
    def _laws(self, iterate: Iterate) -> tuple[PyTree, PyTree]:
        """With their slopes."""

    def _paired(
        self, iterate: Iterate, new: Array | None, imbalance: Array, drift: Array | float
    ) -> tuple[Array | None, Array | None]:
        """The pairs for the next step, and their pace."""
        if new is None:
            return None, None
        change = stored(jnp.where(imbalance < self.time.calm * drift, new - iterate.pairs, 0))
        pace = stored(self.pace.updated(not_none(iterate.pace), change, iterate.steps))
        return stored(within_stride(iterate.pairs + jnp.abs(pace) * change, iterate.pairs)), pace

    def step(self, iterate: Iterate) -> Iterate:
        """One Newton step, or the same point marked `done`."""
        # Tied to the iterate, small formulas in the parameters stay inside the kernels that use them.
        law, _ = stored((self.equations.law, iterate.steps))
        equations = self.equations.with_law(law)

        def at(point: Iterate) -> Stepper:
            return dataclasses.replace(self, equations=equations.with_pairs(point.pairs))._diluted(point.pool)

        following = at(iterate)._step(iterate)._replace(pool=iterate.pool)
        if iterate.pool is not None:
            following = at(iterate)._pooled(iterate, following, iterate.pool)
        laws, slopes = jax.lax.cond(
            anywhere(~following.done),
            lambda: at(following)._laws(following),
            lambda: (iterate.laws, iterate.slopes),
        )
        return following._replace(laws=laws, slopes=slopes)

    def _pooled(self, iterate: Iterate, following: Iterate, search: PoolSearch) -> Iterate:
        """Once the junctions have nearly settled, the step also changes the share of the pool."""
        equations, none = self.equations, jnp.zeros((), bool)

        def changed() -> tuple[PoolSearch, Array, Array]:
            frozen = equations.freeze(iterate.laws, following.stage)
            density = equations.outcome(iterate.junction, iterate.laws, frozen).flow.density
            bound = equations.process.bound(density, equations.process.density_of(iterate.junction))
            return self.secants.updated(search, bound, following.junction, following.done)

        ready = (iterate.steps >= 0) & self._is_last(iterate.stage) & self._is_last(following.stage)
        due = following.done | ready & self.secants.is_near(search, following.junction - iterate.junction)
        search, junction, done = when(due, changed, (search, following.junction, none))
        return following._replace(
            junction=junction,
            pool=search,
            done=done,
            steps=iterate.steps + ~done,
            steps_in_stage=jnp.where(due, 0, following.steps_in_stage),
            refinements=jnp.where(due, 0, following.refinements),
            last_norm=jnp.where(due, jnp.inf, following.last_norm),
        )
