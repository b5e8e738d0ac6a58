"""What all theories of a network share: the balance of currents at its junctions."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import by_precision, epsilon
from jaxnet._laws.branches import Flow, divide
from jaxnet._meanfield.linear import Matrix
from jaxnet._models import Model, negligible_exchange
from jaxnet._network import Wiring

_OPEN_FILLING = 0.25  # where entries and exits decide the density, any start serves; this one is dilute
_WEAK_EXCHANGE = 1e-3  # below it, an imbalance within the tolerance could hide more than `mass_tolerance`


def tolerance() -> float:
    """The imbalance allowed at a junction, per segment that meets there."""
    return by_precision(1e-14, 5e-7)


def mass_tolerance() -> float:
    """By how much the density may miss the request."""
    return by_precision(1e-11, 1e-4)


class Outcome(NamedTuple):
    """Everything about the segments at a solution."""

    flow: Flow
    alpha: Array
    beta: Array
    phase: Array
    density: Array
    imbalance: Array


class Equations(eqx.Module):
    """One model on one network. Subclasses say how segments behave, and nothing of how to find the root.

    `frozen` holds the discrete choices at a solution, which make the equations smooth around it.
    """

    wiring: Wiring
    model: Model

    __getattribute__ = object.__getattribute__  # plain bound methods, which trace faster than Equinox's

    @abc.abstractmethod
    def laws(self, junction: Array, frozen: Any) -> Any:
        """The segment laws at these junction densities."""

    @abc.abstractmethod
    def freeze(self, laws: Any, stage: Any) -> Any:
        """The choices at a solution, from its laws and the solver's last stage."""

    @abc.abstractmethod
    def residual(self, junction: Array, laws: Any, frozen: Any) -> tuple[Array, Array]:
        """The net current into each junction, and the density that is missing."""

    @abc.abstractmethod
    def jacobian(self, junction: Array, slopes: Any, frozen: Any) -> Matrix:
        """Minus the residual's derivative. A junction that it leaves free is held in place."""

    @abc.abstractmethod
    def outcome(self, junction: Array, laws: Any, frozen: Any) -> Outcome: ...

    def hops(self) -> tuple[Array, Array]:
        return self.wiring.hops(jnp.asarray(self.model.backstep, float))

    def length(self) -> Array:
        """Each segment's relative length, or a single 1 where all are equal."""
        return jnp.ones(()) if self.wiring.length is None else self.wiring.relative_length()

    def site_counts(self) -> Array:
        """The sites on each segment, or 0 for infinitely many."""
        return jnp.zeros(self.wiring.source.shape)

    def filling(self) -> Array:
        """The model's density, or a stand-in where entries and exits decide it."""
        return jnp.asarray(_OPEN_FILLING if self.model.density is None else self.model.density, float)

    def reservoirs(self) -> tuple[Array, Array]:
        """Rates at which each junction fills and empties other than through its segments."""
        fill, empty = self.wiring.reservoirs()
        return (fill / self.unit(), empty / self.unit()) if self.wiring.is_open else (fill, empty)

    def unit(self) -> Array | float:
        """The unit in which the segments' laws give currents."""
        return 1.0

    def balance(self, junction: Array, into: Array, out: Array) -> Array:
        """Net current into each junction, given the currents into and out of the segments."""
        fill, empty = self.reservoirs()
        net = self.wiring.collect(-into, out) + fill * (1 - junction) - empty * junction
        if links := self.wiring.links:
            current = links.current(junction, self.model.backstep) / self.unit()
            net += links.collect(-current, current, len(junction))
        return net

    def with_links(self, matrix: Matrix, junction: Array) -> Matrix:
        """The segments' Jacobian, and that of the links. Each couples its two junctions both ways."""
        if not (links := self.wiring.links):
            return matrix
        push, block = (slope / self.unit() for slope in links.slopes(junction, self.model.backstep))
        return matrix._replace(
            diagonal=matrix.diagonal + links.collect(push, block, len(junction)),
            row=jnp.concatenate([matrix.row, links.target, links.source]),
            column=jnp.concatenate([matrix.column, links.source, links.target]),
            value=jnp.concatenate([matrix.value, push, block]),
        )

    def _link_rates(self) -> tuple[Array | float, Array | float]:
        """The summed rates of the links into each junction, and out of it."""
        if not (links := self.wiring.links):
            return 0.0, 0.0
        rate, size = links.rate / self.unit(), self.wiring.n_junctions
        return links.collect(0 * rate, rate, size), links.collect(rate, 0 * rate, size)

    def allowance(self) -> Array:
        """The imbalance that each junction may keep: a few dozen roundings of its terms."""
        wiring = self.wiring
        length = degree = (wiring.in_degree + wiring.out_degree).astype(float)
        if wiring.length is not None:
            length = wiring.collect(wiring.relative_length(), wiring.relative_length())
        others = sum(self.reservoirs()) + sum(self._link_rates())
        return tolerance() * (degree + self.model.exchange * length + others + epsilon())

    def conserving(self) -> Array:
        return jnp.asarray(self.model.exchange < negligible_exchange())

    def weakly_held(self) -> Array:
        """Whether exchange and reservoirs do too little to fix the density against rounding."""
        return jnp.asarray(self.model.exchange < _WEAK_EXCHANGE) & (not self.wiring.is_open)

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
        edge = 1 / (1 + wiring.n_counted() / wiring.connected().sum())
        walled = (into > 1) & (out > 1) & (edge < density) & (density < 1 - edge)
        guess = jnp.where(walled, divide((into - 1) * out, into * out - 1), guess)
        fill, empty = (a + b for a, b in zip(self.reservoirs(), self._link_rates(), strict=True))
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
