"""The balance of currents at the junctions, and the damped Newton step on it."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._laws.branches import Flow, divide
from jaxnet._meanfield.linear import Matrix, solve_roughly, take
from jaxnet._models.base import Model
from jaxnet._models.problem import negligible_exchange
from jaxnet._network.wiring import Wiring

_MAX_MOVE = 0.2  # of a junction's density in one step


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

    @abc.abstractmethod
    def start(self) -> Iterate:
        """Where a solve begins, knowing nothing."""

    @abc.abstractmethod
    def restart(self, iterate: Iterate) -> Iterate:
        """Where a solve begins, knowing the solution for nearby parameters."""

    @abc.abstractmethod
    def step(self, iterate: Iterate) -> Iterate:
        """One Newton step, or the same point marked `done`."""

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

    def hops(self) -> tuple[Array, Array]:
        """For each segment, the rate 1/c at its source, with routing, and at its target."""
        wiring = self.wiring
        rate = wiring.junction_rate(jnp.asarray(self.model.backstep, float))
        return take(rate, wiring.source) * wiring.preference(), take(rate, wiring.target)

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
        return iterate.steps_in_stage >= 60 + iterate.steps // 4, inertia

    def refilled(self, density: Array, missing: Array) -> Array:
        """These densities, scaled toward 0 or 1 so that their mean rises by `missing`."""
        if self.wiring.is_open:
            return density
        pole = jnp.where(missing < 0, 0.0, 1.0)
        return density + (pole - density) * divide(missing, pole - self.filling() + missing)

    def first_guess(self) -> Array:
        """The solution on a regular graph of each junction's degree."""
        wiring, density = self.wiring, self.filling()
        degree = jnp.asarray(wiring.in_degree, float)
        guess = jnp.maximum(density, jnp.minimum(degree * density, degree / (degree + 1)))
        fill, empty = self.reservoirs()
        guess = jnp.where((wiring.out_degree == 0) & (empty == 0), 1, guess)
        return jnp.where((wiring.in_degree == 0) & (fill == 0), 0, guess)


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


def newton_move(matrix: Matrix, residual: Array, shift: Array) -> Array:
    """Solve for the step. The shift grows with a junction's own imbalance, so damping is local."""
    shifted = matrix._replace(diagonal=jnp.maximum(matrix.diagonal, 0) + shift)
    return solve_roughly(shifted, residual, 1e-2)


def limited(move: Array, iterate: Iterate) -> Array:
    """Cap a step. In a stage that drags on, also shorten it irregularly, which breaks cycles."""
    irregular = 1 - 0.6 * (iterate.steps.astype(float) * 0.618 % 1)
    return jnp.clip(move, -_MAX_MOVE, _MAX_MOVE) * jnp.where(iterate.steps_in_stage > 12, irregular, 1)


def inertia_factor(iterate: Iterate) -> Array:
    """Lengthen the time step most after a stage that was easy."""
    return jnp.where(iterate.steps_in_stage <= 1, 0.07, jnp.where(iterate.steps_in_stage <= 3, 0.2, 0.4))
