"""The junction equations for infinitely long segments.

A segment is on the `LOW` side of its phase lines, on the `HIGH` side, or between them with a `WALL`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxnet._checks import by_precision
from jaxnet._compiled import stored
from jaxnet._laws import phases
from jaxnet._laws.branches import Branch, Branches, Flow, divide, end_currents, lesser, margins, within_one
from jaxnet._meanfield.equations import Equations, Outcome, mass_tolerance, with_mass_equation
from jaxnet._meanfield.linear import Matrix
from jaxnet._network.wiring import take
from jaxnet._resources import for_cpu

LOW, WALL, HIGH = -1, 0, 1
_TIE_EXCHANGE = 0.01  # the weight of exchange, beside the current, in the rounding of a margin


def resolution() -> float:
    """Currents are flat at ½, so they fix a density there only to this. The particles decide the rest."""
    return by_precision(1e-5, 2e-3)


class Frozen(NamedTuple):
    side: Array
    singular: Array  # whether only the number of particles holds the junctions in place


class LongSegments(Equations):
    def unit(self) -> Array | float:
        return self.law.speed

    def origin(self) -> Array | float:
        """What the branches' densities are counted from.

        A segment gains its exchange times its distance from the Langmuir density. As the difference of two
        densities, that would have a rounding error of Ω units in the last place.
        """
        return self.segments.density if self.law.is_linear else 0.0

    def rounded_exchange(self, length: Array, degree: Array) -> Array:
        terms = super().rounded_exchange(length, degree)
        return jnp.minimum(terms, degree) if self.law.is_linear else terms

    def rates(self, junction: Array) -> tuple[Array, Array]:
        """Each segment's effective α and β."""
        upstream, downstream, (forward, backward) = self.as_seen(*self.process.ends(junction))
        return self.law.entry_rate(upstream, forward), self.law.exit_rate(downstream, backward)

    def _capped_rates(self, junction: Array, frozen: Frozen | None) -> tuple[Array, Array]:
        """α and β up to saturation: once per junction where all segments are alike, else per segment."""
        wiring, law, critical = self.wiring, self.law, self.law.critical_rate
        if wiring.is_uniform:
            hop = wiring.junction_rate(jnp.asarray(law.backstep, float))
            rates = law.entry_rate(junction, hop), law.exit_rate(junction, hop)
        else:
            rates = self.rates(junction)
        if frozen is not None:  # a rate that saturates to within rounding has no derivative
            alpha, beta = (
                jnp.where(~frozen.singular & phases.saturated(r, critical), critical, r) for r in rates
            )
            rates = alpha, beta
        return lesser(rates[0], critical), lesser(rates[1], critical)

    def laws(self, junction: Array, frozen: Frozen | None) -> Array:
        return _table(self.branches(*self._capped_rates(junction, frozen))[0])

    def branches(self, alpha: Array, beta: Array) -> tuple[Branches, Branches]:
        """Those of the law, with their slopes, at each segment's own pace."""
        pace, found = (
            self.process.pace(),
            self.segments.branches(alpha, beta, self.process.length(), self.origin()),
        )
        return tuple(tuple(Branch(pace * v.current, v.density) for v in pair) for pair in found)  # type: ignore[return-value]

    def with_slopes(self, junction: Array) -> tuple[Array, Array]:
        """Each branch depends on one junction, so a single tangent gives all slopes."""
        (alpha, beta), changes = jax.jvp(
            lambda x: self._capped_rates(x, None), (junction,), (jnp.ones_like(junction),)
        )
        laws, slopes = self.branches(alpha, beta)
        low, high = (
            Branch(*(v * change for v in slope)) for slope, change in zip(slopes, changes, strict=True)
        )
        return _table(laws), _table((low, high))

    def spread(self, laws: Array) -> Branches:
        """The branches of each segment, from their table."""
        wiring, count = self.wiring, laws.shape[1] // 2
        low, high = Branch(*laws[:, :count]), Branch(*laws[:, count:])
        if not wiring.is_uniform:
            return low, high
        return (
            Branch(*(stored(take(values, wiring.source)) for values in low)),
            Branch(*(stored(take(values, wiring.target)) for values in high)),
        )

    def forces(self) -> tuple[Array, Array]:
        """Each segment's exchange and drive, in the sense of `margins`."""
        exchange, drive = self.segments.forces(self.process.length(), self.origin())
        return self.process.pace() * exchange, self.process.pace() * drive

    def matrix(
        self, junction: Array, slopes: Branches, exchange: Array, side: Array, blur: Array | float
    ) -> Matrix:
        """The Jacobian, with each segment taken as a wall by the share `blur`."""
        wiring, is_low, is_high = self.wiring, side == LOW, side == HIGH
        (low, high), weight = slopes, wiring.weight()
        diagonal = wiring.collect(
            jnp.where(is_high, blur, 1) * low.current, jnp.where(is_low, blur, 1) * -high.current
        )
        capacity = wiring.collect(is_low * weight * low.density, is_high * weight * high.density)
        carried = jnp.where(
            is_low, low.current - exchange * low.density, -high.current - exchange * high.density
        )
        value = jnp.where(wiring.counted() & (side != WALL), carried * (1 - blur), 0)
        ends = wiring.target, wiring.source
        if for_cpu():
            row, column = jnp.where(is_low, *ends), jnp.where(is_low, *ends[::-1])
        else:  # twice the entries, in places that a whole batch shares
            row, column = jnp.concatenate(ends), jnp.concatenate(ends[::-1])
            value = jnp.concatenate([is_low * value, is_high * value])
        return self.with_links(
            Matrix(diagonal + self.drain(junction), row, column, value, None, capacity), junction
        )

    def unwalled(self, branches: Branches, side: Array) -> Array:
        """Each segment's density, with any wall at its plus end."""
        return self.origin() + jnp.where(side == HIGH, branches[1].density, branches[0].density)

    def room(self, branches: Branches, side: Array) -> Array:
        """The density that each segment's wall can add by moving."""
        low, high = branches
        return jnp.where((side == WALL) & self.wiring.counted(), high.density - low.density, 0)

    def is_critical(self, branches: Branches) -> Array:
        low, high = branches
        return (high.density - low.density < 2 * resolution()) & self.process.conserving()

    def with_ties(self, branches: Branches, side: Array) -> Array:
        """A segment within rounding of its phase line counts as on it, so that equals stay equal."""
        (low, high), (exchange, drive) = branches, self.forces()
        tie = by_precision(1e-12, 1e-6) * (lesser(low.current, high.current) + _TIE_EXCHANGE * exchange)
        return jnp.where(jnp.maximum(*margins(low, high, exchange, drive)) <= tie, WALL, side)

    def freeze(self, laws: Array, stage: PyTree) -> Frozen:
        branches = self.spread(laws)
        side = stored(self.with_ties(branches, stage.side))
        no_wall = jnp.max(self.room(branches, side)) <= 2 * phases.saturation()
        return Frozen(side, no_wall & self.weakly_held())

    def flow(self, laws: Array, side: Array) -> Flow:
        low, high = branches = self.spread(laws)
        exchange, drive = self.forces()
        into, out = end_currents(low, high, exchange, drive, side < 0, side > 0)
        # Free walls all stand at the same fraction, the one that makes the total exact.
        weight, room = self.wiring.weight(), self.room(branches, side)
        density = self.unwalled(branches, side)
        fraction: Array | float = 0.5
        if self.process.knows_density:
            missing = self.process.filling() - jnp.sum(weight * density)
            fraction = within_one(divide(missing, jnp.sum(weight * room), 0.5))
            critical = self.is_critical(branches)
            left = missing - fraction * jnp.sum(weight * room)
            left = divide(
                left - jnp.clip(left, -mass_tolerance(), mass_tolerance()), jnp.sum(weight * critical)
            )
            density += critical * jax.lax.stop_gradient(jnp.clip(left, -resolution(), resolution()))
        held = (low.current - high.current + drive) / jnp.where(self.process.conserving(), 1, exchange)
        held = self.origin() + _clip_value(held, low.density, high.density)
        walled = jnp.where(self.process.conserving(), density + fraction * room, held)
        return Flow(into, out, into, within_one(jnp.where(side == WALL, walled, density)))

    def residual(self, junction: Array, laws: Array, frozen: Frozen) -> tuple[Array, Array]:
        branches = self.spread(laws)
        missing = self.process.filling() - jnp.sum(
            self.wiring.weight() * self.unwalled(branches, frozen.side)
        )
        ends = end_currents(*branches, *self.forces(), frozen.side < 0, frozen.side > 0)
        return self.balance(junction, *ends), missing

    def jacobian(self, junction: Array, slopes: Array, frozen: Frozen) -> Matrix:
        critical = self.law.critical_rate
        live = jnp.concatenate([rate < critical for rate in self._capped_rates(junction, frozen)])
        matrix = self.matrix(junction, self.spread(slopes * live[None]), self.forces()[0], frozen.side, 0.0)
        matrix = with_mass_equation(matrix, frozen.singular)
        return matrix._replace(diagonal=jnp.where(matrix.diagonal <= 0, 1, matrix.diagonal))

    def phase(self, alpha: Array, beta: Array, side: Array) -> Array:
        full_in, full_out = (phases.saturated(rate, self.law.critical_rate) for rate in (alpha, beta))
        phase = phases.classify(side == LOW, side == HIGH, full_in, full_out)
        return self.segments.phase(phase, alpha, beta, self.wiring.relative_length())

    def outcome(self, junction: Array, laws: Array, frozen: Frozen) -> Outcome:
        length, pace = self.process.length(), self.process.pace()
        flow, (alpha, beta) = stored((self.flow(laws, frozen.side), self.rates(junction)))
        sides = frozen.side == LOW, frozen.side == HIGH
        whole = stored(self.segments.completed(alpha, beta, length, flow.faster(1 / pace), sides))
        phase = stored(self.phase(alpha, beta, frozen.side))
        imbalance = self.balance(junction, flow.current_in, flow.current_out)
        flow = flow._replace(current=pace * whole.current, density=whole.density).faster(self.law.speed)
        return Outcome(flow, alpha, beta, phase, jnp.sum(self.wiring.weight() * flow.density), imbalance)


def _table(branches: Branches) -> Array:
    """Currents in one row and densities in another: first of the low branches, then of the high."""
    low_current, low_density, high_current, high_density = jnp.broadcast_arrays(*branches[0], *branches[1])
    rows = stored([low_current, high_current, low_density, high_density])
    return stored(jnp.concatenate(rows)).reshape(2, -1)


def side_of(low_margin: Array, high_margin: Array) -> Array:
    return jnp.where(low_margin > 0, LOW, jnp.where(high_margin > 0, HIGH, WALL)).astype(float)


def _clip_value(x: Array, low: Array | float, high: Array | float) -> Array:
    """Remove an overshoot by rounding, and keep the derivative."""
    return x + jax.lax.stop_gradient(jnp.clip(x, low, high) - x)
