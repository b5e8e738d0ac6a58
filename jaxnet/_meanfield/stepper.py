"""A stepper joins equations, a Newton step and a control of steps into one iteration."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnet._compiled import stored
from jaxnet._meanfield.control import Caution, Pace, TimeSteps
from jaxnet._meanfield.newton import Newton
from jaxnet._meanfield.pairs import within_stride


class Hint(NamedTuple):
    """Where to begin, if it is `useful`. It is `near` if it is the solution for nearby parameters."""

    useful: Any
    near: Any
    junction: Array
    anchor: Array
    side: Array
    pairs: Any = None


class Iterate(NamedTuple):
    """The solver's state. `stage` is the time step at hand.

    `laws` and their `slopes` are those at `junction`. A step uses them and then computes the next ones, so
    they are compiled once. Step number −1 only computes them.
    """

    junction: Array
    stage: Any
    laws: Any
    slopes: Any
    steps: Array
    steps_in_stage: Array
    caution: Array
    last_norm: Array
    done: Array
    pairs: Any
    pace: Any  # the last factor on each pair's step, with the sign of that step

    @classmethod
    def at(cls, junction: Array, stage: Any, laws: Any, slopes: Any, pairs: Any) -> "Iterate":
        before, one = jnp.full((), -1, jnp.int32), jnp.ones((), junction.dtype)
        done, pace = jnp.zeros((), bool), None if pairs is None else jnp.ones_like(pairs)
        return cls(junction, stage, laws, slopes, before, before, one, one * jnp.inf, done, pairs, pace)

    def unfinished(self, limit: Array) -> Array:
        return ~self.done & (self.steps <= limit) & ~jnp.isnan(self.last_norm)


@dataclasses.dataclass(frozen=True)
class Stepper(abc.ABC):
    equations: Any
    newton: Newton = dataclasses.field(default_factory=Newton)
    time: TimeSteps = dataclasses.field(default_factory=TimeSteps)
    caution: Caution = dataclasses.field(default_factory=Caution)
    pace: Pace = dataclasses.field(default_factory=Pace)

    @abc.abstractmethod
    def start(self) -> Iterate:
        """Where a solve begins, knowing nothing."""

    @abc.abstractmethod
    def resumed_at(self, iterate: Iterate, hint: Hint) -> Iterate:
        """The `start`, moved to these densities."""

    @abc.abstractmethod
    def restart(self, iterate: Iterate) -> Iterate:
        """Where a solve begins, knowing the solution for nearby parameters."""

    @abc.abstractmethod
    def _step(self, iterate: Iterate) -> Iterate: ...

    def _paired(self, iterate: Iterate, new: Any, imbalance: Array, drift: Array | float) -> tuple[Any, Any]:
        """The pairs for the next step, and their pace."""
        if new is None:
            return None, None
        change = stored(jnp.where(imbalance < self.time.calm * drift, new - iterate.pairs, 0))
        pace = stored(self.pace.updated(iterate.pace, change, iterate.steps))
        return stored(within_stride(iterate.pairs + jnp.abs(pace) * change, iterate.pairs)), pace

    def step(self, iterate: Iterate) -> Iterate:
        """One Newton step, or the same point marked `done`."""
        # Tied to the iterate, small formulas in the parameters stay inside the kernels that use them.
        law, _ = stored((self.equations.law, iterate.steps))
        equations = self.equations.with_law(law).with_pairs(iterate.pairs)
        return dataclasses.replace(self, equations=equations)._step(iterate)
