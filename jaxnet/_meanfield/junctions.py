"""The balance of currents at the junctions, and the damped Newton step on it."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._fusion import stored
from jaxnet._laws.branches import Flow, divide
from jaxnet._meanfield.linear import Matrix, solve_roughly, take
from jaxnet._models.base import Model
from jaxnet._models.problem import negligible_exchange
from jaxnet._network.wiring import Wiring


def tolerance() -> float:
    """The imbalance allowed at a junction, per segment that meets there."""
    return 1e-14 if epsilon() < 1e-10 else 5e-7


def mass_tolerance() -> float:
    return 1e-11 if epsilon() < 1e-10 else 1e-4


class Iterate(NamedTuple):
    """The solver's state. `stage` belongs to the continuation of the equations at hand.

    `laws` holds the segment laws and their slopes at `junction`. A step uses them and then computes
    the next ones, so they are compiled once. Step number −1 only computes them.
    """

    junction: Array
    stage: Any
    laws: Any
    steps: Array
    steps_in_stage: Array
    caution: Array
    last_norm: Array
    done: Array

    @classmethod
    def at(cls, junction: Array, stage: Any, laws: Any) -> "Iterate":
        before, one = jnp.full((), -1, jnp.int32), jnp.ones((), junction.dtype)
        return cls(junction, stage, laws, before, before, one, one * jnp.inf, jnp.zeros((), bool))


class Outcome(NamedTuple):
    """Everything about the segments at a solution."""

    flow: Flow
    alpha: Array
    beta: Array
    phase: Array
    density: Array
    imbalance: Array


class Equations(eqx.Module):
    """One model on one network. Subclasses say how segments behave and how to reach the root."""

    wiring: Wiring
    model: Model

    __getattribute__ = object.__getattribute__  # plain bound methods, which trace faster than Equinox's

    @abc.abstractmethod
    def start(self) -> Iterate:
        """Where a solve begins, knowing nothing."""

    @abc.abstractmethod
    def restart(self, iterate: Iterate) -> Iterate:
        """Where a solve begins, knowing the solution for nearby parameters."""

    def step(self, iterate: Iterate) -> Iterate:
        """One Newton step, or the same point marked `done`."""
        # Tied to the iterate, small formulas in the parameters stay inside the kernels that use them.
        model, _ = stored((self.model, iterate.steps))
        return dataclasses.replace(self, model=model)._step(iterate)

    @abc.abstractmethod
    def _step(self, iterate: Iterate) -> Iterate: ...

    @abc.abstractmethod
    def freeze(self, iterate: Iterate) -> Any:
        """The discrete choices at a solution, which make the equations smooth around it."""

    @abc.abstractmethod
    def residual(self, junction: Array, laws: Any, frozen: Any) -> tuple[Array, Array]:
        """The net current into each junction, and the density that is missing."""

    @abc.abstractmethod
    def jacobian(self, junction: Array, laws: Any, frozen: Any) -> tuple[Matrix, Array]:
        """Minus the residual's derivative, and the junctions that it leaves free, held in place."""

    @abc.abstractmethod
    def laws(self, junction: Array, frozen: Any) -> Any:
        """The segment laws at these junction densities."""

    @abc.abstractmethod
    def outcome(self, junction: Array, laws: Any, frozen: Any) -> Outcome: ...

    def primed(self, iterate: Iterate) -> Iterate:
        """The start with step −1 already taken, where that pays."""
        return iterate

    def hops(self) -> tuple[Array, Array]:
        """For each segment, the rate 1/c at its source, with routing, and at its target."""
        wiring = self.wiring
        rate = wiring.junction_rate(jnp.asarray(self.model.backstep, float))
        return take(rate, wiring.source) * wiring.preference(), take(rate, wiring.target)

    def length(self) -> Array:
        """Each segment's relative length, or a single 1 where all are equal."""
        return jnp.ones(()) if self.wiring.length is None else self.wiring.relative_length()

    def filling(self) -> Array:
        """The model's density, or a stand-in where entries and exits decide it."""
        return jnp.asarray(0.25 if self.model.density is None else self.model.density, float)

    def reservoirs(self) -> tuple[Array, Array]:
        """Rates at which each junction fills and empties other than through its segments."""
        zero = jnp.zeros(self.wiring.n_junctions)
        return (self.wiring.entry, self.wiring.exit) if self.wiring.is_open else (zero, zero)

    def balance(self, junction: Array, into: Array, out: Array) -> Array:
        """Net current into each junction, given the currents into and out of the segments."""
        fill, empty = self.reservoirs()
        return self.wiring.collect(-into, out) + fill * (1 - junction) - empty * junction

    def allowance(self) -> Array:
        """The imbalance that each junction may keep: a few dozen roundings of its terms."""
        wiring = self.wiring
        length = degree = (wiring.in_degree + wiring.out_degree).astype(float)
        if wiring.length is not None:
            length = wiring.collect(wiring.relative_length(), wiring.relative_length())
        return tolerance() * (degree + self.model.exchange * length + sum(self.reservoirs()) + epsilon())

    def conserving(self) -> Array:
        return jnp.asarray(self.model.exchange < negligible_exchange())

    def weakly_held(self) -> Array:
        """Whether exchange and reservoirs do too little to fix the density against rounding."""
        return jnp.asarray(self.model.exchange < 1e-3) & (not self.wiring.is_open)

    def least_inertia(self, inertia: Array | float) -> Array:
        """Inertia is dropped once true exchange does its job, and kept above rounding otherwise."""
        dropped = jnp.where(inertia < 2 * self.model.exchange, 0.0, inertia)
        return jnp.where(self.conserving(), jnp.maximum(inertia, negligible_exchange()), dropped).astype(
            float
        )

    def retreat(self, iterate: Iterate, norm: Array) -> tuple[Array, Array]:
        """Whether this stage has gone on too long, and the inertia of a shorter time step."""
        inertia = jnp.minimum(8 * (iterate.stage.inertia + self.model.exchange) + norm / 10, 0.1)
        return iterate.steps_in_stage >= 60 + (iterate.steps >> 2), inertia

    def refill(self, missing: Array) -> Array:
        """The share of holes to fill, or minus that of particles to remove, to add density `missing`."""
        if self.wiring.is_open:
            return jnp.zeros_like(missing)
        return divide(missing, jnp.where(missing < 0, 0, 1) + jnp.sign(missing) * (missing - self.filling()))

    def first_guess(self) -> Array:
        """The solution with a wall on every segment, where that is likely, or else a regular graph's."""
        wiring, density = self.wiring, self.filling()
        into, out = (jnp.asarray(degree, float) for degree in (wiring.in_degree, wiring.out_degree))
        guess = jnp.maximum(density, jnp.minimum(into * density, into / (into + 1)))
        edge = 1 / (1 + wiring.n_counted() / wiring.n_junctions)
        walled = (into > 1) & (out > 1) & (edge < density) & (density < 1 - edge)
        guess = jnp.where(walled, divide((into - 1) * out, into * out - 1), guess)
        fill, empty = self.reservoirs()
        guess = jnp.where((wiring.out_degree == 0) & (empty == 0), 1, guess)
        return jnp.where((wiring.in_degree == 0) & (fill == 0), 0, guess)


def refilled(density: Array, refill: Array) -> Array:
    return density + refill * jnp.where(refill < 0, density, 1 - density)


def with_mass_equation(matrix: Matrix, wanted: Array) -> Matrix:
    """Inject missing particles in proportion to the diagonal. `right` holds d(density)/dρ.

    Conservation makes one junction equation redundant. Adding `left` times the missing density to
    them puts the equation for the density in its place, and keeps the matrix sparse plus rank one.
    """
    scale = divide(1, jnp.where(wanted, jnp.maximum(jnp.sum(matrix.right), 0), 0))
    return matrix._replace(left=jnp.maximum(matrix.diagonal, 0) * scale)


def updated_caution(iterate: Iterate, norm: Array) -> Array:
    """Damp more after a step that made things clearly worse, and less after any other."""
    raised = jnp.maximum(4 * iterate.caution, jnp.where(norm > 10 * iterate.last_norm, 20, 0))
    return jnp.clip(jnp.where(norm > 1.25 * iterate.last_norm, raised, 0.6 * iterate.caution), 0.03, 1e3)


def newton_move(matrix: Matrix, residual: Array, shift: Array, progress: Array) -> Array:
    """Solve for the step. The shift grows with a junction's own imbalance, so damping is local.

    `progress` is the factor by which the last step cut the imbalance. The smaller it is, the nearer the
    equations are to linear, and the more a precise solve pays (Eisenstat and Walker 1996).
    """
    shifted = matrix._replace(diagonal=jnp.maximum(matrix.diagonal, 0) + shift)
    tolerance = jnp.where(progress > 0, jnp.clip(progress**2, epsilon() ** 0.35, 1e-2), 1e-2)
    return solve_roughly(shifted, residual, tolerance)


def limited(move: Array, most: float, iterate: Iterate) -> Array:
    """Cap a step. In a stage that drags on, also shorten it irregularly, which breaks cycles."""
    irregular = 1 - 0.6 * ((iterate.steps * 633 & 1023).astype(float) / 1024)
    return jnp.clip(move, -most, most) * jnp.where(iterate.steps_in_stage > 12, irregular, 1)


def inertia_factor(iterate: Iterate) -> Array:
    """Lengthen the time step most after a stage that was easy."""
    return jnp.where(iterate.steps_in_stage <= 1, 0.07, jnp.where(iterate.steps_in_stage <= 3, 0.2, 0.4))
