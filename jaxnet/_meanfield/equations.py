"""What all theories of a network share: the balance of currents at its junctions."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import by_precision, epsilon
from jaxnet._laws.branches import Flow, divide
from jaxnet._meanfield import pairs
from jaxnet._meanfield.linear import Matrix
from jaxnet._models import Model, negligible_exchange
from jaxnet._network import Wiring
from jaxnet._network.wiring import take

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
    pairs: Any = eqx.field(default=None, kw_only=True)  # None, without correlations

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

    def with_pairs(self, factors: Any) -> Self:
        return self if factors is None else dataclasses.replace(self, pairs=factors)

    def ends(self, junction: Array) -> tuple[Array, Array]:
        return take(junction, self.wiring.source), take(junction, self.wiring.target)

    def as_seen(self, upstream: Array, downstream: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """Each segment's two junctions and their rates of hopping, as its end sites find them."""
        (forward, backward), count = self.hops(), len(upstream)
        if self.pairs is not None:
            upstream, forward = pairs.effective(upstream, forward, self.pairs[:, :count])
            downstream, backward = pairs.effective(downstream, backward, self.pairs[:, count : 2 * count])
        return upstream, downstream, (forward, backward)

    def _along_links(self, up: Array, down: Array) -> Array:
        if_empty = if_full = down
        if self.pairs is not None:
            if_empty, if_full = pairs.seen(down[None], self.pairs[:, 2 * len(self.wiring.source) :])
        rate = self.wiring.links.rate  # type: ignore[union-attr]
        return rate * (up * (1 - if_full) - self.model.backstep * if_empty * (1 - up))  # type: ignore[no-any-return]

    def link_current(self, junction: Array) -> Any:
        links = self.wiring.links
        return links and self._along_links(take(junction, links.source), take(junction, links.target))

    def updated_pairs(self, junction: Array, into: Array, out: Array) -> tuple[Array, Array]:
        """See `pairs.updated`. The currents are in units of p."""
        outside, q = sum(self.reservoirs()) * self.unit(), jnp.asarray(self.model.backstep, float)
        # Until currents balance, a stand-in reservoir takes up the difference.
        net = self.unit() * self.balance(
            junction, *(divide(v, jnp.asarray(self.unit())) for v in (into, out))
        )
        outside += jnp.abs(net) / pairs.floored(jnp.where(net > 0, junction, 1 - junction))
        currents = into, out, self.link_current(junction)
        return pairs.updated(self.pairs, self.wiring, q, junction, outside, currents)  # type: ignore[arg-type]

    def following_pairs(self, junction: Array, into: Array, out: Array) -> tuple[Any, Any]:
        """The pairs for the next step, from currents in the laws' unit; and their change, 0 once settled."""
        if self.pairs is None:
            return None, 0.0
        following, change = self.updated_pairs(junction, into * self.unit(), out * self.unit())
        settled = change <= pairs.tolerance()
        return jnp.where(settled, self.pairs, following), jnp.where(settled, 0, change)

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
            current = self.link_current(junction) / self.unit()
            net += links.collect(-current, current, len(junction))
        return net

    def with_links(self, matrix: Matrix, junction: Array) -> Matrix:
        """The segments' Jacobian, and that of the links. Each couples its two junctions both ways."""
        if not (links := self.wiring.links):
            return matrix
        up, down = take(junction, links.source), take(junction, links.target)
        push, block = jax.vjp(self._along_links, up, down)[1](jnp.ones_like(up) / self.unit())
        block = -block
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
