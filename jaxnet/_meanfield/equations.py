"""What all theories of a network share: the balance of currents at its junctions."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxnet._checks import by_precision, epsilon
from jaxnet._laws.branches import Flow, divide
from jaxnet._meanfield import pairs
from jaxnet._meanfield.linear import Matrix
from jaxnet._models.own import Law
from jaxnet._process.process import Process
from jaxnet._types import Numeric

_WEAK_EXCHANGE = 1e-3  # below it, an imbalance within the tolerance could hide more than `mass_tolerance`


def tolerance() -> float:
    """The imbalance allowed at a junction, per segment that meets there."""
    return by_precision(1e-14, 5e-7)


def relative_tolerance() -> float:
    """The imbalance that is sought, beside what leaves a junction. Only in dilute traffic is that less."""
    return by_precision(1e-9, 1e-4)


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
    """The steady state of a process. Subclasses say how segments behave, and nothing of how to find the root.

    A `junction` is the chance that it blocks a motor, which is its density unless a large one goes through.
    `frozen` holds the discrete choices at a solution, which make the equations smooth around it.
    """

    process: Process
    pairs: Any = eqx.field(default=None, kw_only=True)  # None, without correlations
    free: Any = eqx.field(default=None, kw_only=True)  # the share of a pool, until `diluted` applies it

    __getattribute__ = object.__getattribute__  # Python's bound methods, which trace faster than Equinox's

    wiring = property(lambda self: self.process.wiring)
    law = property(lambda self: self.process.law)
    segments = property(lambda self: self.process.segments())

    @abc.abstractmethod
    def laws(self, junction: Array, frozen: PyTree) -> PyTree:
        """The segment laws at these junction densities."""

    @abc.abstractmethod
    def freeze(self, laws: PyTree, stage: PyTree) -> PyTree:
        """The choices at a solution, from its laws and the solver's last stage."""

    @abc.abstractmethod
    def residual(self, junction: Array, laws: PyTree, frozen: PyTree) -> tuple[Array, Array]:
        """The net current into each junction, and the density that is missing."""

    @abc.abstractmethod
    def jacobian(self, junction: Array, slopes: PyTree, frozen: PyTree) -> Matrix:
        """Minus the residual's derivative. A junction that it leaves free is held in place."""

    @abc.abstractmethod
    def outcome(self, junction: Array, laws: PyTree, frozen: PyTree) -> Outcome: ...

    def with_pairs(self, factors: Array | None) -> Self:
        return self if factors is None else dataclasses.replace(self, pairs=factors)

    def with_free(self, share: Array | None) -> Self:
        return self if share is None else dataclasses.replace(self, free=share)

    def diluted(self) -> Self:
        return (
            self
            if self.free is None
            else dataclasses.replace(self, process=self.process.diluted(self.free), free=None)
        )

    def with_law(self, law: Law) -> Self:
        return dataclasses.replace(self, process=self.process._replace(law=law))

    def as_seen(self, upstream: Array, downstream: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """Each segment's two junctions and their rates of hopping, as its end sites find them."""
        (forward, backward), count = self.process.hops(), len(upstream)
        if self.pairs is not None:
            upstream, forward = pairs.effective(upstream, forward, self.pairs[:, :count])
            downstream, backward = pairs.effective(downstream, backward, self.pairs[:, count : 2 * count])
        downstream, backward = self.process.blocking(downstream, backward)
        return upstream, downstream, (forward, backward)

    def link_pairs(self) -> Array | None:
        return None if self.pairs is None else self.pairs[:, 2 * len(self.wiring.source) :]

    def _along_links(self, up: Array, down: Array) -> Array:
        factors = self.link_pairs()
        return self.process.link_current(up, down if factors is None else pairs.seen(down[None], factors))

    def link_current(self, junction: Array) -> Array:
        return self._along_links(*self.process.link_ends(junction))

    def updated_pairs(self, junction: Array, into: Array, out: Array) -> tuple[Array, Array]:
        """See `pairs.updated`. The currents are in units of p."""
        outside = sum(self.process.reservoirs())
        # Until currents balance, a stand-in reservoir takes up the difference.
        net = self.unit() * self.balance(
            junction, *(divide(v, jnp.asarray(self.unit())) for v in (into, out))
        )
        outside += jnp.abs(net) / pairs.floored(jnp.where(net > 0, junction, 1 - junction))
        currents = jnp.concatenate([-into, out, self.link_current(junction)])
        return pairs.updated(self.pairs, self.process, junction, outside, currents)

    def following_pairs(self, junction: Array, into: Array, out: Array) -> tuple[Array | None, Array | float]:
        """The pairs for the next step, from currents in the laws' unit; and their change, 0 once settled."""
        if self.pairs is None:
            return None, 0.0
        following, change = self.updated_pairs(junction, into * self.unit(), out * self.unit())
        settled = change <= pairs.tolerance()
        return jnp.where(settled, self.pairs, following), jnp.where(settled, 0, change)

    def reservoirs(self) -> tuple[Array, Array]:
        """Those of the process, in the laws' unit."""
        fill, empty = self.process.reservoirs()
        return (fill / self.unit(), empty / self.unit()) if self.wiring.is_open else (fill, empty)

    def unit(self) -> Array | float:
        """The unit in which the segments' laws give currents."""
        return 1.0

    def gain(self, junction: Array) -> Array:
        """From the reservoirs."""
        fill, empty = self.process.crowded(*self.reservoirs(), junction)
        net = fill * (1 - junction) - empty * junction
        return (
            net if self.wiring.through is None else net / (1 + (self.process.footprint().size - 1) * junction)
        )

    def drain(self, junction: Array) -> Array:
        """Minus the slope of that."""
        if self.wiring.through is None:
            return jnp.add(*self.reservoirs())
        return -jax.jvp(self.gain, (junction,), (jnp.ones_like(junction),))[1]

    def balance(self, junction: Array, into: Array, out: Array) -> Array:
        """Net current into each junction, given the currents into and out of the segments."""
        along = self.link_current(junction) / self.unit()
        net = self.wiring.collect(-into, out) + self.gain(junction)
        return net + self.process.links.collect(-along, along, len(junction))

    def with_links(self, matrix: Matrix, junction: Array) -> Matrix:
        """The segments' Jacobian, and that of the links. Each couples its two junctions both ways."""
        links, (up, down) = self.process.links, self.process.link_ends(junction)
        push, block = jax.vjp(self._along_links, up, down)[1](jnp.ones_like(up) / self.unit())
        block = -block
        return matrix._replace(
            diagonal=matrix.diagonal + links.collect(push, block, len(junction)),
            row=jnp.concatenate([matrix.row, links.target, links.source]),
            column=jnp.concatenate([matrix.column, links.source, links.target]),
            value=jnp.concatenate([matrix.value, push, block]),
        )

    def link_rates(self) -> tuple[Numeric, Numeric]:
        """The summed rates of the links into each junction, and out of it."""
        links = self.process.links
        rate, size = links.rate / self.unit(), self.wiring.n_junctions
        return links.collect(0 * rate, rate, size), links.collect(rate, 0 * rate, size)

    def allowance(self) -> Array:
        """The imbalance that each junction may keep: a few dozen roundings of its terms."""
        wiring = self.wiring
        length = degree = (wiring.in_degree + wiring.out_degree).astype(float)
        if wiring.length is not None:
            length = wiring.collect(wiring.relative_length(), wiring.relative_length())
        others = sum(self.reservoirs()) + sum(self.link_rates())
        return tolerance() * (degree + self.rounded_exchange(length, degree) + others + epsilon())

    def coarseness(self, junction: Array, error: Array) -> Array:
        """Positive where an imbalance is large beside the junction's own traffic."""
        leaving = self.wiring.out_degree + self.reservoirs()[1] + self.link_rates()[1]
        return error - relative_tolerance() * junction * jnp.where(leaving > 0, jnp.minimum(leaving, 1), 1)

    def rounded_exchange(self, length: Array, degree: Array) -> Array:
        """The size of the terms for exchange, at a junction whose segments have this length and number."""
        return self.law.exchange * length

    def weakly_held(self) -> Array:
        """Whether exchange and reservoirs do too little to fix the density against rounding."""
        return jnp.asarray(self.law.exchange < _WEAK_EXCHANGE) & self.process.knows_density

    def refill(self, missing: Array) -> Array:
        """The share of holes to fill, or minus that of particles to remove, to add density `missing`."""
        if not self.process.knows_density:
            return jnp.zeros_like(missing)
        return divide(
            missing, jnp.where(missing < 0, 0, 1) + jnp.sign(missing) * (missing - self.process.filling())
        )

    def first_guess(self) -> Array:
        """The solution with a wall on every segment, where that is likely, or else a regular graph's."""
        wiring, density = self.wiring, self.process.filling()
        into, out = (jnp.asarray(degree, float) for degree in (wiring.in_degree, wiring.out_degree))
        guess = jnp.maximum(density, jnp.minimum(into * density, into / (into + 1)))
        edge = 1 / (1 + wiring.n_counted() / wiring.connected().sum())
        walled = (into > 1) & (out > 1) & (edge < density) & (density < 1 - edge)
        guess = jnp.where(walled, divide((into - 1) * out, into * out - 1), guess)
        fill, empty = (a + b for a, b in zip(self.reservoirs(), self.link_rates(), strict=True))
        guess = jnp.where((wiring.out_degree == 0) & (empty == 0), 1, guess)
        return jnp.where((wiring.in_degree == 0) & (fill == 0), 0, guess)


def with_mass_equation(matrix: Matrix, wanted: Array) -> Matrix:
    """Inject missing particles in proportion to the diagonal. `right` holds d(density)/dρ.

    Conservation makes one junction equation redundant. Adding `left` times the missing density to
    them puts the equation for the density in its place, and keeps the matrix sparse plus rank one.
    """
    scale = divide(1, jnp.where(wanted, jnp.maximum(jnp.sum(matrix.right), 0), 0))
    return matrix._replace(left=jnp.maximum(matrix.diagonal, 0) * scale)
