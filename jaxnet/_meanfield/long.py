"""The junction equations for infinitely long segments.

They are piecewise smooth, and singular where particles are conserved. The solver reaches their root
by implicit time steps of the segments' densities: each segment is tied to its last density, the
`anchor`, by an extra exchange `inertia` = 1/Δt that falls as the steps succeed. That conserves
particles throughout, and ends at the true equations. docs/architecture.md has the details.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._fusion import stored, together
from jaxnet._laws import phases
from jaxnet._laws.branches import Branch, Branches, Flow, divide, end_currents, lesser, margins
from jaxnet._meanfield import junctions
from jaxnet._meanfield.junctions import Equations, Iterate, Outcome, refilled
from jaxnet._meanfield.linear import Matrix, take, totals

LOW, WALL, HIGH = -1, 0, 1
_FIRST_INERTIA = 0.1
_MAX_MOVE = 0.2  # of a junction's density in one step


class Stage(NamedTuple):
    inertia: Array
    anchor: Array
    side: Array


class _Survey(NamedTuple):
    side: Array
    gap: Array  # each segment's distance from its phase line
    density: Array
    norm: Array  # the summed imbalance
    worst: Array  # the largest, in units of the allowance
    missing: Array  # density
    unwalled: Array  # the density that is missing with all walls at their exits
    room: Array
    vague: Array  # the share of the network whose density is too near ½ to be known well
    walls: Array
    motion: Array  # the largest change in a segment's density over this time step


class Frozen(NamedTuple):
    side: Array
    afloat: Array  # whether only the number of particles holds the junctions in place


class LongSegments(Equations):
    def reservoirs(self) -> tuple[Array, Array]:
        fill, empty = super().reservoirs()
        if not self.wiring.is_open:
            return fill, empty
        return fill / self.model.speed, empty / self.model.speed

    def rates(self, junction: Array) -> tuple[Array, Array]:
        """Each segment's effective α and β."""
        forward, backward = self.hops()
        return (
            self.model.entry_rate(take(junction, self.wiring.source), forward),
            self.model.exit_rate(take(junction, self.wiring.target), backward),
        )

    def _capped_rates(self, junction: Array, frozen: Frozen | None) -> tuple[Array, Array]:
        """α and β up to saturation: once per junction where all segments are alike, else per segment."""
        wiring, model, critical = self.wiring, self.model, self.model.critical_rate
        if wiring.is_uniform:
            hop = wiring.junction_rate(jnp.asarray(model.backstep, float))
            rates = model.entry_rate(junction, hop), model.exit_rate(junction, hop)
        else:
            rates = self.rates(junction)
        if frozen is not None:  # a rate that saturates to within rounding has no derivative
            alpha, beta = (
                jnp.where(~frozen.afloat & phases.saturated(r, critical), critical, r) for r in rates
            )
            rates = alpha, beta
        return lesser(rates[0], critical), lesser(rates[1], critical)

    def laws(self, junction: Array, frozen: Frozen | None) -> Array:
        return _table(self.model._branches(*self._capped_rates(junction, frozen), self.length()))

    def _with_slopes(self, junction: Array, frozen: Frozen | None) -> tuple[Array, Array]:
        """Each branch depends on one junction, so a single tangent gives all slopes."""
        (alpha, beta), changes = jax.jvp(
            lambda x: self._capped_rates(x, frozen), (junction,), (jnp.ones_like(junction),)
        )
        laws, slopes = self.model._sloped_branches(alpha, beta, self.length())
        low, high = (
            Branch(*(v * change for v in slope)) for slope, change in zip(slopes, changes, strict=True)
        )
        return _table(laws), _table((low, high))

    def spread(self, laws: Array) -> Branches:
        """The branches of each segment, from their table."""
        wiring, count, (current, density) = self.wiring, len(self.wiring.source), laws
        if wiring.is_uniform:
            ends = jnp.concatenate([wiring.source, wiring.target + wiring.n_junctions])
            current, density = stored(take(current, ends)), stored(take(density, ends))
        return Branch(current[:count], density[:count]), Branch(current[count:], density[count:])

    def forces(self, stage: Stage | None = None) -> tuple[Array, Array]:
        """Each segment's exchange and drive, in the sense of `margins`."""
        length = self.length()
        exchange = self.model.exchange * length
        drive = exchange * self.filling()
        if stage is None:
            return exchange, drive
        return exchange + stage.inertia * length, drive + stage.inertia * length * stage.anchor

    def _balance(self, junction: Array, branches: Branches, stage: Stage | None, side: Array) -> Array:
        return self.balance(junction, *end_currents(*branches, *self.forces(stage), side < 0, side > 0))

    def _matrix(self, slopes: Branches, exchange: Array, side: Array, blur: Array | float) -> Matrix:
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
        row = jnp.where(is_low, wiring.target, wiring.source)
        column = jnp.where(is_low, wiring.source, wiring.target)
        value = jnp.where(wiring.counted() & (side != WALL), carried * (1 - blur), 0)
        return Matrix(diagonal + sum(self.reservoirs()), row, column, value, None, capacity)

    def room(self, branches: Branches, side: Array) -> Array:
        """The density that each segment's wall can add by moving."""
        low, high = branches
        return jnp.where((side == WALL) & self.wiring.counted(), high.density - low.density, 0)

    def _with_ties(self, branches: Branches, side: Array) -> Array:
        """A segment within rounding of its phase line counts as on it, so that equals stay equal."""
        (low, high), (exchange, drive) = branches, self.forces()
        rounding = 1e-12 if epsilon() < 1e-10 else 8 * epsilon()
        tie = rounding * (lesser(low.current, high.current) + exchange / 100)
        return jnp.where(jnp.maximum(*margins(low, high, exchange, drive)) <= tie, WALL, side)

    def start(self) -> Iterate:
        wiring, count = self.wiring, len(self.wiring.source)
        inertia = self.least_inertia(_FIRST_INERTIA)
        stage = Stage(inertia, jnp.full(count, self.filling()), jnp.zeros(count))
        blank = jnp.zeros((2, 2 * (wiring.n_junctions if wiring.is_uniform else count)))
        return Iterate.at(self.first_guess(), stage, (blank, blank))

    def primed(self, iterate: Iterate) -> Iterate:
        laws, zero = self._with_slopes(stored(iterate.junction), None), iterate.steps + 1
        caution = junctions.updated_caution(iterate, iterate.last_norm)
        return iterate._replace(laws=laws, steps=zero, steps_in_stage=zero, caution=caution)

    def restart(self, iterate: Iterate) -> Iterate:
        anchor = iterate.stage.anchor
        missing = self.filling() - jnp.sum(self.wiring.weight() * anchor)
        inertia = self.least_inertia(jnp.minimum(0.3 * jnp.abs(missing), _FIRST_INERTIA))
        stage = iterate.stage._replace(inertia=inertia, anchor=refilled(anchor, self.refill(missing)))
        return Iterate.at(iterate.junction, stage, iterate.laws)

    def _survey(self, iterate: Iterate, branches: Branches) -> _Survey:
        """How the current point stands, in this time step and in the true equations."""
        (low, high), stage, wiring = branches, iterate.stage, self.wiring
        exchange, drive = self.forces(stage)
        margin = margins(low, high, exchange, drive)
        held = jnp.clip((low.current - high.current + drive) / exchange, low.density, high.density)
        side, gap, density = together((side_of(*margin), jnp.maximum(*margin), held))
        error = jnp.abs(self._balance(iterate.junction, branches, stage, side))
        weight, counted, settled = wiring.weight(), wiring.counted(), self._with_ties(branches, side)
        return _Survey(
            side,
            gap,
            density,
            *totals([error], [error * (1 / self.allowance())]),
            *totals(
                [
                    weight * (self.filling() - density),
                    weight * (self.filling() - jnp.where(settled == HIGH, high.density, low.density)),
                    weight * self.room(branches, settled),
                    weight * (density != 0.5) * (jnp.abs(density - 0.5) < 100 * phases.saturation()),
                    counted & (side == WALL),
                ],
                [counted * jnp.abs(density - stage.anchor)],
            ),
        )

    def _schedule(self, iterate: Iterate, seen: _Survey) -> tuple[Array, Array, Array, Array]:
        """Whether the solve is done, a new time step begins, or a shorter one; and the next inertia."""
        inertia, ready = iterate.stage.inertia, iterate.steps >= 0
        unplaced = jnp.abs(seen.unwalled - jnp.clip(seen.unwalled, 0, seen.room))
        # Near ½ the currents fix a density only to the root of their tolerance: accept that in the end.
        slack = jnp.where(iterate.steps > 1500, seen.vague * phases.saturation() * 10, 0)
        holds = ~self.weakly_held() | (unplaced <= junctions.mass_tolerance() + slack)
        still = (seen.worst <= 1) & (inertia * seen.motion <= 4 * junctions.tolerance())
        # Take the next time step once this one has misplaced only a small part of the walls' load.
        advance = ready & ((seen.worst <= 1) | (seen.norm < inertia * (0.1 + 0.05 * seen.walls)))
        stuck, retreat = self.retreat(iterate, seen.norm)
        lower = self.least_inertia(inertia * junctions.inertia_factor(iterate))
        # At the least inertia, a few missing particles push on the junctions less than rounding does.
        needed = jnp.minimum(divide(100 * junctions.tolerance(), unplaced * self.wiring.n_counted()), 0.03)
        last = inertia <= self.least_inertia(0.0)
        lower = jnp.where(last & still & ~holds, jnp.maximum(needed, inertia), lower)
        return (
            ready & still & holds,
            advance,
            stuck,
            jnp.where(advance, lower, jnp.where(stuck, retreat, inertia)),
        )

    def _doubt(self, iterate: Iterate, seen: _Survey) -> Array:
        """The margin within which a segment keeps its wall: its share of the last step's error.

        In the last time steps a wall's zone is so narrow that a large network can jump across it for ever.
        So after a jump, and while that helps, the wall stays until the whole error is below its margin.
        """
        narrow = iterate.stage.inertia + self.model.exchange < 1e-6
        jumped = narrow & (iterate.caution > 2) & (iterate.caution < 25)
        return iterate.last_norm * jnp.where(jumped, 2, divide(0.05, 1 + seen.walls))

    def _step(self, iterate: Iterate) -> Iterate:
        stage, ready = iterate.stage, iterate.steps >= 0
        branches = self.spread(iterate.laws[0])
        seen = self._survey(iterate, branches)
        done, advance, stuck, inertia, caution, doubt, refill = together(
            (
                *self._schedule(iterate, seen),
                junctions.updated_caution(iterate, seen.norm),
                self._doubt(iterate, seen),
                self.refill(seen.missing),
            )
        )
        # Against cycling, a segment changes phase only by way of a wall, and keeps its wall while
        # its margin is within the error of the last step.
        unsure = (stage.side == WALL) & (seen.gap < doubt) & (iterate.steps > 0) & ~done
        walled = (~advance & (seen.side * stage.side < 0)) | unsure
        anchor = jnp.where(
            advance | ready & (stage.inertia == 0), refilled(seen.density, refill), stage.anchor
        )
        stage = Stage(
            inertia, *together((anchor, jnp.where(ready, jnp.where(walled, WALL, seen.side), stage.side)))
        )

        move, total = self._move(iterate, branches, stage, caution, ready & ~done)
        junction = stored(jnp.clip(iterate.junction + junctions.limited(move, _MAX_MOVE, iterate), 0, 1))
        return Iterate(
            junction,
            stage,
            self._with_slopes(junction, None),
            iterate.steps + ~done,
            jnp.where(advance | stuck, 0, iterate.steps_in_stage + 1),
            caution,
            jnp.where(ready, total, jnp.inf),
            done,
        )

    def _move(
        self, iterate: Iterate, branches: Branches, stage: Stage, caution: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """The damped Newton step, and the summed imbalance that it sets out to remove."""
        residual, u = self._balance(iterate.junction, branches, stage, stage.side), iterate.junction - 0.5
        size = jnp.abs(residual)
        total, largest = totals([size], [size])
        # A segment near its phase line would absorb part of the imbalance: use the secant's slope.
        exchange, drive = self.forces(stage)
        reach = jnp.minimum(0.2 * caution * largest, exchange)
        blur = stored(divide(reach, reach + jnp.abs(jnp.maximum(*margins(*branches, exchange, drive)))))
        matrix = self._matrix(self.spread(iterate.laws[1]), exchange, stage.side, blur)
        # Currents are flat at ρ = ½, where the right step is the root of the imbalance.
        shift = divide(0.3 * size, jnp.abs(u) + jnp.sqrt(size)) + self.allowance() / 10
        move = junctions.newton_move(matrix, jnp.where(wanted, residual, 0), shift, total / iterate.last_norm)
        # Along a chain of segments, the currents are linear in u|u|.
        bent = u * jnp.abs(u) + move * jnp.maximum(2 * jnp.abs(u), size)
        in_chain = (self.wiring.in_degree == 1) & (self.wiring.out_degree == 1) & (jnp.abs(u) < 0.25)
        return jnp.where(wanted & in_chain, jnp.sign(bent) * jnp.sqrt(jnp.abs(bent)) - u, move), total

    def freeze(self, iterate: Iterate) -> Frozen:
        branches = self.spread(iterate.laws[0])
        side = stored(self._with_ties(branches, iterate.stage.side))
        no_wall = jnp.max(self.room(branches, side)) <= 2 * phases.saturation()
        return Frozen(side, no_wall & self.weakly_held())

    def flow(self, laws: Array, side: Array) -> Flow:
        low, high = branches = self.spread(laws)
        exchange, drive = self.forces()
        into, out = end_currents(low, high, exchange, drive, side < 0, side > 0)
        # Free walls all stand at the same fraction, the one that makes the total exact.
        weight, room = self.wiring.weight(), self.room(branches, side)
        density = jnp.where(side > 0, high.density, low.density)
        fraction: Array | float = 0.5
        if not self.wiring.is_open:
            missing = self.filling() - jnp.sum(weight * density)
            fraction = _clip_value(divide(missing, jnp.sum(weight * room), 0.5), 0, 1)
        held = (low.current - high.current + drive) / jnp.where(self.conserving(), 1, exchange)
        walled = jnp.where(
            self.conserving(), density + fraction * room, _clip_value(held, low.density, high.density)
        )
        return Flow(into, out, into, jnp.where(side == WALL, walled, density))

    def residual(self, junction: Array, laws: Array, frozen: Frozen) -> tuple[Array, Array]:
        low, high = branches = self.spread(laws)
        density = jnp.where(frozen.side > 0, high.density, low.density)
        missing = self.filling() - jnp.sum(self.wiring.weight() * density)
        return self._balance(junction, branches, None, frozen.side), missing

    def jacobian(self, junction: Array, laws: Any, frozen: Frozen) -> tuple[Matrix, Array]:
        matrix = self._matrix(
            self.spread(self._with_slopes(junction, frozen)[1]), self.forces()[0], frozen.side, 0.0
        )
        matrix, pinned = junctions.with_mass_equation(matrix, frozen.afloat), matrix.diagonal <= 0
        return matrix._replace(diagonal=jnp.where(pinned, 1, matrix.diagonal)), pinned

    def phase(self, alpha: Array, beta: Array, side: Array) -> Array:
        full_in, full_out = (phases.saturated(rate, self.model.critical_rate) for rate in (alpha, beta))
        phase = phases.classify(side == LOW, side == HIGH, full_in, full_out)
        return self.model._refine_phase(phase, alpha, beta, self.wiring.relative_length())

    def outcome(self, junction: Array, laws: Array, frozen: Frozen) -> Outcome:
        model, length = self.model, self.length()
        flow, (alpha, beta) = stored((self.flow(laws, frozen.side), self.rates(junction)))
        is_low, is_high = frozen.side == LOW, frozen.side == HIGH
        current = stored(model._mean_current(alpha, beta, length, flow, is_low, is_high))
        phase = stored(self.phase(alpha, beta, frozen.side))
        imbalance = self.balance(junction, flow.current_in, flow.current_out)
        into, out, current = (model.speed * v for v in (flow.current_in, flow.current_out, current))
        density = jnp.sum(self.wiring.weight() * flow.density)
        return Outcome(Flow(into, out, current, flow.density), alpha, beta, phase, density, imbalance)


def _table(branches: Branches) -> Array:
    """Currents in one row and densities in another: first of the low branches, then of the high."""
    low_current, low_density, high_current, high_density = jnp.broadcast_arrays(*branches[0], *branches[1])
    return jnp.concatenate([low_current, high_current, low_density, high_density]).reshape(2, -1)


def side_of(low_margin: Array, high_margin: Array) -> Array:
    return jnp.where(low_margin > 0, LOW, jnp.where(high_margin > 0, HIGH, WALL)).astype(float)


def _clip_value(x: Array, low: Array | float, high: Array | float) -> Array:
    """Remove an overshoot by rounding, and keep the derivative."""
    return x + jax.lax.stop_gradient(jnp.clip(x, low, high) - x)
