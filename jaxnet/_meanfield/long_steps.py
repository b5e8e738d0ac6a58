"""Time steps for infinitely long segments, whose phases change as the solver goes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._compiled import stored, together, when
from jaxnet._laws.branches import Branch, Branches, divide, end_currents, margins, refilled
from jaxnet._meanfield.equations import mass_tolerance, relative_tolerance, tolerance
from jaxnet._meanfield.linear import totals
from jaxnet._meanfield.long import WALL, LongSegments, resolution, side_of
from jaxnet._meanfield.pairs import tolerance as pairs_tolerance
from jaxnet._meanfield.stepper import Hint, Iterate, Stepper


class LongStage(NamedTuple):
    """A time step. Each segment is tied to the density `anchor`, and taken to be on this `side`."""

    inv_dt: Array
    anchor: Array
    side: Array
    waited: Array  # stages after which only segments at ½ could have held the missing particles


class _Survey(NamedTuple):
    side: Array
    density: Array
    norm: Array  # the summed imbalance
    misplacing: Array  # the same, of no more at each junction than its segments could take up
    worst: Array  # the largest, in units of the allowance
    coarse: Array  # positive if some imbalance is large beside the traffic there
    missing: Array  # density
    walls: Array
    motion: Array  # the largest change in a segment's density over this time step
    restless: Array  # positive if some such change is large beside that density


class _Mass(NamedTuple):
    unplaced: Array  # the missing density that no wall has room for
    could_hide: Array  # in segments at ½, whose currents would not tell
    is_held: Array


class _Plan(NamedTuple):
    done: Array
    advance: Array  # to the next time step
    stuck: Array
    inv_dt: Array
    caution: Array
    refill: Array
    waiting: Array
    refinements: Array


@dataclasses.dataclass(frozen=True)
class LongStepper(Stepper):
    equations: LongSegments
    misplaced: float = 0.1
    """A stage ends once its imbalance would misplace under this share of one segment's load."""
    misplaced_per_wall: float = 0.17
    """Each wall can absorb this much more, and the next stage corrects it."""
    most_misplaced: float = 3.0
    """One junction counts for at most this many loads, since the segments near it can hold no more."""
    yielding: float = 1.5
    """Each step in a stage raises both by this share, since on a large network some corner is always late."""
    most_yielding: float = 0.5
    """But in all by no more than this per wall: the last few walls must be placed with care."""
    secant: float = 0.2
    """A segment within this share of the largest imbalance from its phase line counts as half a wall.

    Without that, one step overshoots many lines at once.
    """
    overshoot: float = 0.3
    """A step ends where some segment has passed its phase line by this share of the whole imbalance.

    A junction that only such a line can hold would otherwise leap far beyond it.
    """
    bold: int = 3
    """Against cycling, a segment changes phase only by way of a wall.

    With exchange, so many steps of a stage are exempt. Without it, that slowed large networks.
    """
    resumed: float = 0.3
    """A warm start's 1/Δt, per unit of density that it lacks."""
    still: float = 4.0
    """Densities are at rest once their change in a time step makes under this many tolerances of current."""
    leak: float = 0.8
    """1/Δt stays above this times the density that the last stage lost, so that it can be made up."""
    push: float = 100.0
    """1/Δt is raised until missing particles push on the junctions by this many tolerances."""
    most_push: float = 0.03
    """But not beyond this."""
    lenient_after: int = 25
    """Stages of waiting after which segments at ½, whose currents cannot tell, take up missing particles."""

    def _forces(self, stage: LongStage) -> tuple[Array, Array]:
        (exchange, drive), tie = self.equations.forces(), stage.inv_dt * self.equations.process.length()
        return exchange + tie, drive + tie * (stage.anchor - self.equations.origin())

    def _balance(self, junction: Array, branches: Branches, stage: LongStage, side: Array) -> Array:
        ends = end_currents(*branches, *self._forces(stage), side < 0, side > 0)
        net = self.equations.balance(junction, *ends)
        # A very long segment can shed more in one time step than a junction passes on. The refill returns it.
        return jnp.where(jnp.where(net > 0, junction >= 1, junction <= 0), 0, net)

    def _start(self) -> Iterate:
        equations, count = self.equations, len(self.equations.wiring.source)
        inv_dt = self.time.least(equations, self.time.first)
        stage = LongStage(inv_dt, jnp.full(count, equations.process.filling()), jnp.zeros(count), 0 * inv_dt)
        blank = jnp.zeros((2, 2 * (equations.wiring.n_junctions if equations.wiring.is_uniform else count)))
        return Iterate.at(equations.first_guess(), stage, blank, blank, equations.pairs)

    def _resumed_at(self, iterate: Iterate, hint: Hint) -> Iterate:
        stage = iterate.stage._replace(anchor=hint.anchor, side=hint.side)
        given = iterate._replace(junction=hint.junction, stage=stage, pairs=hint.pairs)
        return jax.tree.map(lambda a, b: jnp.where(hint.near, a, b), self._restart(given), given)

    def _restart(self, iterate: Iterate) -> Iterate:
        equations, anchor = self.equations, iterate.stage.anchor
        missing = equations.process.filling() - jnp.sum(equations.wiring.weight() * anchor)
        inv_dt = self.time.least(equations, jnp.minimum(self.resumed * jnp.abs(missing), self.time.first))
        stage = LongStage(inv_dt, refilled(anchor, equations.refill(missing)), iterate.stage.side, 0 * inv_dt)
        return Iterate.at(iterate.junction, stage, iterate.laws, iterate.slopes, iterate.pairs)

    def _survey(self, iterate: Iterate, branches: Branches) -> _Survey:
        """How the current point stands, in this time step and in the true equations."""
        (low, high), stage, equations = branches, iterate.stage, self.equations
        exchange, drive = self._forces(stage)
        held = jnp.clip((low.current - high.current + drive) / exchange, low.density, high.density)
        side, density = stored((side_of(*margins(low, high, exchange, drive)), equations.origin() + held))
        error = jnp.abs(self._balance(iterate.junction, branches, stage, side))
        weight, counted = equations.wiring.weight(), equations.wiring.counted()
        motion = counted * jnp.abs(density - stage.anchor)
        return _Survey(
            side,
            density,
            *totals(
                [error, jnp.minimum(error, self.most_misplaced * stage.inv_dt)],
                [error * (1 / equations.allowance()), equations.coarseness(iterate.junction, error)],
            ),
            *totals(
                [weight * (equations.process.filling() - density), counted & (side == WALL)],
                [motion, stage.inv_dt * motion - relative_tolerance() * jnp.abs(density)],
            ),
        )

    def _unplaced(self, branches: Branches, side: Array) -> tuple[Array, Array]:
        """The missing density that no wall has room for, and the share of the network that is at ½."""
        equations = self.equations
        side, weight = stored(equations.with_ties(branches, side)), equations.wiring.weight()
        unwalled, room, critical = totals(
            [
                weight * (equations.process.filling() - equations.unwalled(branches, side)),
                weight * equations.room(branches, side),
                weight * equations.is_critical(branches),
            ]
        )
        return unwalled - jnp.clip(unwalled, 0, room), critical

    def _is_balanced(self, iterate: Iterate, seen: _Survey) -> Array:
        """Whether the junctions balance well enough for this time step to end."""
        absorbed = iterate.stage.inv_dt * (self.misplaced + self.misplaced_per_wall * seen.walls)
        absorbed *= jnp.minimum(
            (1 + self.yielding) ** iterate.steps_in_stage, 1 + self.most_yielding * seen.walls
        )
        return (seen.worst <= 1) | (seen.misplacing < absorbed)

    def _is_still(self, iterate: Iterate, seen: _Survey) -> Array:
        """Whether no density moves by more than the currents' own error would move it."""
        error = tolerance() if iterate.pairs is None else pairs_tolerance()
        return (seen.worst <= 1) & (iterate.stage.inv_dt * seen.motion <= self.still * error)

    def _mass(self, iterate: Iterate, branches: Branches, side: Array, is_balanced: Array) -> _Mass:
        """It is looked at only in a balanced state whose exchange is too weak to set the density."""
        unplaced, share_at_half = when(
            is_balanced & self.equations.weakly_held(),
            lambda: self._unplaced(branches, side),
            (jnp.zeros_like(iterate.stage.inv_dt),) * 2,
        )
        could_hide = jnp.abs(unplaced) <= mass_tolerance() + share_at_half * resolution()
        is_forgiven = could_hide & (iterate.stage.waited > self.lenient_after)
        return _Mass(unplaced, could_hide, is_held=(jnp.abs(unplaced) <= mass_tolerance()) | is_forgiven)

    def _next_inv_dt(self, iterate: Iterate, seen: _Survey, mass: _Mass, is_still: Array) -> Array:
        """Time steps lengthen, except while particles are missing that only short ones can put back."""
        equations, time, inv_dt = self.equations, self.time, iterate.stage.inv_dt
        lower = time.least(equations, inv_dt * time.factor(iterate.steps_in_stage))
        to_refill = jnp.minimum(self.leak * jnp.abs(seen.missing), time.first)
        lower = jnp.where(mass.is_held, lower, jnp.maximum(lower, to_refill))
        # At the least 1/Δt, a few missing particles push on the junctions less than rounding does.
        to_push = divide(self.push * tolerance(), jnp.abs(mass.unplaced) * equations.wiring.n_counted())
        has_stalled = (inv_dt <= time.least(equations, 0.0)) & is_still & ~mass.is_held
        return jnp.where(has_stalled, jnp.clip(to_push, inv_dt, self.most_push), lower)

    def _schedule(self, iterate: Iterate, branches: Branches, seen: _Survey, drift: Array | float) -> _Plan:
        """One of three: go on to a longer time step, retreat to a shorter one, or keep at this one.

        `drift` is how far the correlations still are from their own balance.
        """
        equations, time, inv_dt = self.equations, self.time, iterate.stage.inv_dt
        has_laws = iterate.steps >= 0  # the step before the first only evaluates those
        is_still, is_balanced = self._is_still(iterate, seen), has_laws & self._is_balanced(iterate, seen)
        advance = is_balanced & time.follows(equations, inv_dt, drift)
        mass = self._mass(iterate, branches, seen.side, is_balanced)
        stuck = time.is_stuck(iterate.steps, iterate.steps_in_stage)
        longer = self._next_inv_dt(iterate, seen, mass, is_still)
        same = inv_dt if iterate.pairs is None else time.caught_up(equations, inv_dt, drift)
        is_settled = has_laws & is_still & mass.is_held
        done, refinements = self._refined(iterate, is_settled, jnp.maximum(seen.coarse, seen.restless))
        return _Plan(
            done=done,
            advance=advance,
            stuck=stuck,
            inv_dt=jnp.where(advance, longer, jnp.where(stuck, time.retreated(equations, inv_dt), same)),
            caution=self.caution.updated(iterate.caution, seen.norm, iterate.last_norm),
            refill=equations.refill(seen.missing),
            waiting=mass.could_hide & advance,
            refinements=refinements,
        )

    def _correlating(self, iterate: Iterate) -> Array | bool:
        """Pairs wait for the longest time step, since following every jam as it spreads takes many more."""
        if iterate.pairs is None:
            return False
        last = iterate.stage.inv_dt <= self.time.least(self.equations, 0.0)
        return (iterate.steps >= 0) & (last | jnp.any(iterate.pairs != 1))

    def _step(self, iterate: Iterate) -> Iterate:
        equations, stage, ready = self.equations, iterate.stage, iterate.steps >= 0
        branches = equations.spread(iterate.laws)
        seen = self._survey(iterate, branches)
        ends = end_currents(*branches, *self._forces(stage), seen.side < 0, seen.side > 0)
        pairs, drift = equations.following_pairs(iterate.junction, *ends)
        heeded = drift * self._correlating(iterate)
        pairs, pace = self._paired(iterate, pairs, seen.worst * tolerance(), heeded)
        plan = self._schedule(iterate, branches, seen, heeded)
        plan = together(plan._replace(done=plan.done & (drift == 0)))
        wary = ~plan.advance & ((iterate.steps_in_stage >= self.bold) | equations.process.conserving())
        side = jnp.where(wary & (seen.side * stage.side < 0), WALL, seen.side)
        renewed = plan.advance | ready & (stage.inv_dt == 0)
        anchor = jnp.where(renewed, refilled(seen.density, plan.refill), stage.anchor)
        anchor, side = stored((anchor, jnp.where(ready, side, stage.side)))
        stage = LongStage(plan.inv_dt, anchor, side, stage.waited + plan.waiting)

        junction, total = when(
            ready & ~plan.done,
            lambda: self._moved(iterate, branches, stage, plan),
            (iterate.junction, iterate.last_norm),
        )
        laws, slopes = iterate.laws, iterate.slopes
        steps_in_stage = jnp.where(plan.advance | plan.stuck, 0, iterate.steps_in_stage + 1)
        steps = iterate.steps + ~plan.done
        progress = steps, steps_in_stage, plan.caution, total, plan.done
        return Iterate(junction, stage, laws, slopes, *progress, pairs, pace, plan.refinements)

    def _laws(self, iterate: Iterate) -> tuple[Array, Array]:
        return self.equations.with_slopes(iterate.junction)

    def _moved(
        self, iterate: Iterate, branches: Branches, stage: LongStage, plan: _Plan
    ) -> tuple[Array, Array]:
        """The junctions after a Newton step, and the summed imbalance that it sets out to remove."""
        equations = self.equations
        residual = self._balance(iterate.junction, branches, stage, stage.side)
        size = jnp.abs(residual)
        total, largest = totals([size], [size])
        exchange, drive = self._forces(stage)
        reach = jnp.minimum(self.secant * plan.caution * largest, exchange)
        blur = stored(divide(reach, reach + jnp.abs(jnp.maximum(*margins(*branches, exchange, drive)))))
        slopes = equations.spread(iterate.slopes)
        matrix = equations.matrix(iterate.junction, slopes, exchange, stage.side, blur)
        # Currents are flat at ρ = ½, where the right step is the root of the imbalance.
        flat = divide(size, jnp.abs(iterate.junction - 0.5) + jnp.sqrt(size))
        move = self.newton.move(matrix, residual, flat, equations.allowance(), total / iterate.last_norm)
        move = self.newton.limited(move, iterate.steps, iterate.steps_in_stage)
        move = stored(jnp.clip(iterate.junction + move, 0, 1) - iterate.junction)
        move /= self._excess(move, branches, slopes, stage, self.overshoot * total)
        return iterate.junction + move, total

    def _excess(
        self, move: Array, branches: Branches, slopes: Branches, stage: LongStage, slack: Array
    ) -> Array:
        """The factor by which `move` is too long, if a segment may pass its phase line by `slack`."""
        (exchange, drive), ends = self._forces(stage), self.equations.process.ends(move)
        low, high = (Branch(*(v * end for v in slope)) for slope, end in zip(slopes, ends, strict=True))
        margin, change = (
            jnp.where(stage.side < 0, *pair)
            for pair in (margins(*branches, exchange, drive), margins(low, high, exchange, 0 * drive))
        )
        counted = self.equations.wiring.counted() & (stage.side != WALL)
        return jnp.max(divide(-change * counted, jnp.maximum(margin, 0) + slack), initial=1)
