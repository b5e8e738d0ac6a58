"""Time steps for infinitely long segments, whose phases change as the solver goes."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnet._compiled import stored, together
from jaxnet._laws import phases
from jaxnet._laws.branches import Branches, divide, end_currents, margins
from jaxnet._meanfield.equations import mass_tolerance, refilled, tolerance
from jaxnet._meanfield.linear import totals
from jaxnet._meanfield.long import HIGH, WALL, LongSegments, side_of
from jaxnet._meanfield.stepper import Iterate, Stepper


class Stage(NamedTuple):
    """A time step. Each segment is tied to the density `anchor`, and taken to be on this `side`."""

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


@dataclasses.dataclass(frozen=True)
class LongStepper(Stepper):
    equations: LongSegments
    misplaced: float = 0.1
    """A stage ends once its imbalance would misplace under this share of one segment's load."""
    misplaced_per_wall: float = 0.05
    """Each wall can absorb this much more, and the next stage corrects it."""
    secant: float = 0.2
    """A segment within this share of the largest imbalance from its phase line counts as half a wall.

    Without that, one step overshoots many lines at once.
    """
    doubt: float = 0.05
    """A wall stays while its margin is under this part of its share of the last imbalance, or Newton
    cycles.
    """
    narrow: float = 1e-6
    """Below this inertia a wall's zone is so narrow that a large network can jump across it for ever."""
    wary: tuple[float, float] = (2.0, 25.0)
    """The caution in the steps after such a jump. Above it, holding the wall has not helped."""
    doubt_after_jump: float = 2.0
    """Then a wall stays until its margin is this many times the whole imbalance."""
    chain: float = 0.25
    """Within this of ½, a junction in a chain moves in the variable u|u|, in which its currents are
    linear.
    """
    resumed: float = 0.3
    """A warm start's inertia, per unit of density that it lacks."""
    still: float = 4.0
    """Densities are at rest once their change in a time step makes under this many tolerances of current."""
    push: float = 100.0
    """The inertia is raised until missing particles push on the junctions by this many tolerances."""
    most_push: float = 0.03
    """But not beyond this."""
    vague_after: int = 1500
    """Near ½, currents fix a density only to the root of their tolerance. After these steps that is
    accepted.
    """

    def _forces(self, stage: Stage) -> tuple[Array, Array]:
        (exchange, drive), tie = self.equations.forces(), stage.inertia * self.equations.length()
        return exchange + tie, drive + tie * stage.anchor

    def _balance(self, junction: Array, branches: Branches, stage: Stage, side: Array) -> Array:
        return self.equations.balance(
            junction, *end_currents(*branches, *self._forces(stage), side < 0, side > 0)
        )

    def start(self) -> Iterate:
        equations, count = self.equations, len(self.equations.wiring.source)
        inertia = self.time.least(equations, self.time.first)
        stage = Stage(inertia, jnp.full(count, equations.filling()), jnp.zeros(count))
        blank = jnp.zeros((2, 2 * (equations.wiring.n_junctions if equations.wiring.is_uniform else count)))
        return Iterate.at(equations.first_guess(), stage, blank, blank)

    def restart(self, iterate: Iterate) -> Iterate:
        equations, anchor = self.equations, iterate.stage.anchor
        missing = equations.filling() - jnp.sum(equations.wiring.weight() * anchor)
        inertia = self.time.least(equations, jnp.minimum(self.resumed * jnp.abs(missing), self.time.first))
        stage = iterate.stage._replace(inertia=inertia, anchor=refilled(anchor, equations.refill(missing)))
        return Iterate.at(iterate.junction, stage, iterate.laws, iterate.slopes)

    def _survey(self, iterate: Iterate, branches: Branches) -> _Survey:
        """How the current point stands, in this time step and in the true equations."""
        (low, high), stage, equations = branches, iterate.stage, self.equations
        exchange, drive = self._forces(stage)
        margin = margins(low, high, exchange, drive)
        held = jnp.clip((low.current - high.current + drive) / exchange, low.density, high.density)
        side, gap, density = together((side_of(*margin), jnp.maximum(*margin), held))
        error = jnp.abs(self._balance(iterate.junction, branches, stage, side))
        weight, counted = equations.wiring.weight(), equations.wiring.counted()
        settled = equations.with_ties(branches, side)
        return _Survey(
            side,
            gap,
            density,
            *totals([error], [error * (1 / equations.allowance())]),
            *totals(
                [
                    weight * (equations.filling() - density),
                    weight * (equations.filling() - jnp.where(settled == HIGH, high.density, low.density)),
                    weight * equations.room(branches, settled),
                    weight * (density != 0.5) * (jnp.abs(density - 0.5) < 100 * phases.saturation()),
                    counted & (side == WALL),
                ],
                [counted * jnp.abs(density - stage.anchor)],
            ),
        )

    def _schedule(self, iterate: Iterate, seen: _Survey) -> tuple[Array, Array, Array, Array]:
        """Whether the solve is done, a new time step begins, or a shorter one; and the next inertia."""
        equations, time, inertia, ready = self.equations, self.time, iterate.stage.inertia, iterate.steps >= 0
        unplaced = jnp.abs(seen.unwalled - jnp.clip(seen.unwalled, 0, seen.room))
        slack = jnp.where(iterate.steps > self.vague_after, seen.vague * phases.saturation() * 10, 0)
        holds = ~equations.weakly_held() | (unplaced <= mass_tolerance() + slack)
        still = (seen.worst <= 1) & (inertia * seen.motion <= self.still * tolerance())
        absorbed = inertia * (self.misplaced + self.misplaced_per_wall * seen.walls)
        advance = ready & ((seen.worst <= 1) | (seen.norm < absorbed))
        stuck = time.is_stuck(iterate.steps, iterate.steps_in_stage)
        lower = time.least(equations, inertia * time.factor(iterate.steps_in_stage))
        # At the least inertia, a few missing particles push on the junctions less than rounding does.
        needed = jnp.minimum(
            divide(self.push * tolerance(), unplaced * equations.wiring.n_counted()), self.most_push
        )
        last = inertia <= time.least(equations, 0.0)
        lower = jnp.where(last & still & ~holds, jnp.maximum(needed, inertia), lower)
        retreat = time.retreated(equations, inertia, seen.norm)
        return (
            ready & still & holds,
            advance,
            stuck,
            jnp.where(advance, lower, jnp.where(stuck, retreat, inertia)),
        )

    def _doubt(self, iterate: Iterate, seen: _Survey) -> Array:
        """The margin within which a segment keeps its wall."""
        narrow = iterate.stage.inertia + self.equations.model.exchange < self.narrow
        jumped = narrow & (iterate.caution > self.wary[0]) & (iterate.caution < self.wary[1])
        return iterate.last_norm * jnp.where(
            jumped, self.doubt_after_jump, divide(self.doubt, 1 + seen.walls)
        )

    def _step(self, iterate: Iterate) -> Iterate:
        equations, stage, ready = self.equations, iterate.stage, iterate.steps >= 0
        branches = equations.spread(iterate.laws)
        seen = self._survey(iterate, branches)
        done, advance, stuck, inertia, caution, doubt, refill = together(
            (
                *self._schedule(iterate, seen),
                self.caution.updated(iterate.caution, seen.norm, iterate.last_norm),
                self._doubt(iterate, seen),
                equations.refill(seen.missing),
            )
        )
        # Against cycling, a segment changes phase only by way of a wall, and keeps its wall while in doubt.
        unsure = (stage.side == WALL) & (seen.gap < doubt) & (iterate.steps > 0) & ~done
        walled = (~advance & (seen.side * stage.side < 0)) | unsure
        anchor = jnp.where(
            advance | ready & (stage.inertia == 0), refilled(seen.density, refill), stage.anchor
        )
        side = jnp.where(ready, jnp.where(walled, WALL, seen.side), stage.side)
        stage = Stage(inertia, *together((anchor, side)))

        move, total = self._move(iterate, branches, stage, caution, ready & ~done)
        move = self.newton.limited(move, iterate.steps, iterate.steps_in_stage)
        junction = stored(jnp.clip(iterate.junction + move, 0, 1))
        return Iterate(
            junction,
            stage,
            *equations.with_slopes(junction),
            iterate.steps + ~done,
            jnp.where(advance | stuck, 0, iterate.steps_in_stage + 1),
            caution,
            jnp.where(ready, total, jnp.inf),
            done,
        )

    def _move(
        self, iterate: Iterate, branches: Branches, stage: Stage, caution: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """The Newton step, and the summed imbalance that it sets out to remove."""
        equations, u = self.equations, iterate.junction - 0.5
        residual = self._balance(iterate.junction, branches, stage, stage.side)
        size = jnp.abs(residual)
        total, largest = totals([size], [size])
        exchange, drive = self._forces(stage)
        reach = jnp.minimum(self.secant * caution * largest, exchange)
        blur = stored(divide(reach, reach + jnp.abs(jnp.maximum(*margins(*branches, exchange, drive)))))
        matrix = equations.matrix(equations.spread(iterate.slopes), exchange, stage.side, blur)
        # Currents are flat at ρ = ½, where the right step is the root of the imbalance.
        flat = divide(size, jnp.abs(u) + jnp.sqrt(size))
        residual = jnp.where(wanted, residual, 0)
        move = self.newton.move(matrix, residual, flat, equations.allowance(), total / iterate.last_norm)
        bent = u * jnp.abs(u) + move * jnp.maximum(2 * jnp.abs(u), size)
        wiring = equations.wiring
        in_chain = (wiring.in_degree == 1) & (wiring.out_degree == 1) & (jnp.abs(u) < self.chain)
        return jnp.where(wanted & in_chain, jnp.sign(bent) * jnp.sqrt(jnp.abs(bent)) - u, move), total
