"""Time steps for finite segments. They are stiffer the longer they are, so they lengthen with the steps."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._compiled import stored, together
from jaxnet._laws.branches import Flow, divide, flux, lesser, refilled, square_root
from jaxnet._meanfield.control import Caution, TimeSteps
from jaxnet._meanfield.equations import mass_tolerance, tolerance, with_mass_equation
from jaxnet._meanfield.finite import FiniteSegments
from jaxnet._meanfield.linear import totals
from jaxnet._meanfield.newton import Newton
from jaxnet._meanfield.stepper import Hint, Iterate, Stepper

# A finite law bends sharply where a long one has a kink, and no memory of phases guards it. So these are
# warier than the defaults: more damping, an earlier suspicion of cycles, and shorter time steps.
# Between two saturated ends, a fitted law's error can make a junction's true diagonal negative.
_NEWTON = Newton(longest=0.44, damping=0.3, cycling=12, signed=300.0)
_TIME = TimeSteps(first=0.1, dropped_below=2.0, calm=1.0)
_CAUTION = Caution(raised=4.0, relaxed=0.6, least=0.03)


class FiniteStage(NamedTuple):
    """A time step: the densities that segments and junctions are tied to, and the segments' sites."""

    inv_dt: Array
    anchor: Array
    junction_anchor: Array
    sites: Array
    move: Array  # the junctions' last


@dataclasses.dataclass(frozen=True)
class FiniteStepper(Stepper):
    equations: FiniteSegments
    newton: Newton = _NEWTON
    time: TimeSteps = _TIME
    caution: Caution = _CAUTION
    first_sites: float = 3.0
    """Segments this short have no sharp walls, and solve from any start."""
    hurry: float = 3.3
    """Where exchange holds the walls, no stage need settle, and each step lengthens segments by this."""
    hurried_steps: int = 12
    """That ends here, so that a solve which had to retreat is warier."""
    first_inv_dt: float = 0.03
    """Lower than for long segments, for the same reason."""
    dilute: float = 0.125
    """Below this bulk current it is lower in proportion, or it would outweigh the currents."""
    resumed: float = 0.1
    """A warm start's 1/Δt, per unit of density that it lacks."""
    looseness: float = 10.0
    """A finite law has more rounding than a long one, so junctions get this many allowances."""
    rounding_sites: float = 1e4
    """The density's rounding grows with the segments, and doubles at this many sites."""
    misplaced: tuple[float, float] = (0.06, 6e-4)
    """A stage ends once its imbalance would misplace under this share of a load: in all, and per segment."""
    yielding: float = 0.25
    """Each step adds this share to that: a time step may have no solution where the next has."""
    soft: float = 0.1
    """While segments grow, 1/Δt counts as at least this over their sites: more is to change."""
    retreat_sites: float = 0.2
    """A retreat also shortens segments, to this over 1/Δt, since short time steps need soft walls."""
    secant: float = 0.35
    """An end's least slope, in units of its slope when it limits the flow."""
    reach: float = 0.03
    """It gets half of that when its offer exceeds the current by this share of the largest imbalance."""
    push: float = 3.0
    """Or by this many times the imbalance that pushes its own junction toward limiting the flow."""
    shared_damping: float = 0.033
    """Each junction is damped as if it also had this share of the largest imbalance."""
    polish: float = 1e3
    """Within this many tolerances of the density, its equation joins Newton's. Earlier it would mislead."""
    inside: float = 0.8
    """A junction moves at most this share of the way to empty or full, where the laws are singular."""
    undone: float = 0.5
    """A junction undoes at most this share of its last move, or it may swing across a bend for ever."""
    free: float = 0.03
    """Moves below this are never held back, so that the last steps are Newton's own."""
    margin: float = 1e-3
    """A user's start keeps this far from empty and full, for the same reason."""
    fastest: float = 4.0
    """No true net current into a junction passes this times its degree and its room, so none may."""

    def _balance(self, junction: Array, flow: Flow, stage: FiniteStage) -> Array:
        equations = self.equations
        ends = equations.end_currents(flow, flow.density - stage.anchor, stage.inv_dt)
        gained = jnp.where(equations.wiring.connected(), junction - stage.junction_anchor, 0)
        balance = equations.balance(junction, *ends) - stage.inv_dt / equations.sites * gained
        limit = self.fastest * equations.allowance() / tolerance()
        return jnp.clip(balance, -limit * junction, limit * (1 - junction))

    def _secants(self, junction: Array, flow: Flow, residual: Array, reach: Array) -> tuple[Array, Array]:
        """For each end, a slope that stops its junction's step about where that end starts to limit the flow.

        Until then the current hardly depends on the junction, and the true slope would send it far beyond.
        """
        equations, law = self.equations, self.equations.law
        critical = jnp.asarray(law.critical_rate, float)
        alpha, beta = (lesser(r, critical) for r in equations.rates(junction))
        speed, length = law.speed * equations.process.pace(), equations.process.length()
        low, high = law.offers(alpha, beta, length)
        most = speed * law.offers(critical + 0 * alpha, critical + 0 * beta, length)[0]
        up, down = equations.process.ends(residual)

        def secant(offer: Array, current: Array, push: Array) -> Array:
            slack, near = (
                jnp.maximum(speed * offer - current, 0),
                reach + self.push * jnp.maximum(push, 0),
            )
            return self.secant * speed * square_root(1 - divide(current, most)) * divide(near, near + slack)

        entry = equations.process.hops()[0] * secant(low, flow.current_in, -up)
        return stored((entry, equations.heeded() * secant(high, flow.current_out, down)))

    def _start(self) -> Iterate:
        equations = self.equations
        count, guess, filling = (
            len(equations.wiring.source),
            equations.first_guess(),
            equations.process.filling(),
        )
        stage = FiniteStage(
            self.time.least(equations, self.first_inv_dt * jnp.minimum(1, flux(filling) / self.dilute)),
            jnp.full(count, filling),
            jnp.full_like(guess, filling),
            jnp.minimum(equations.sites, self.first_sites),
            jnp.zeros_like(guess),
        )
        fields = len(Flow._fields)
        return Iterate.at(
            guess,
            stage,
            Flow(*jnp.zeros((fields, count))),
            Flow(*jnp.zeros((fields, equations.directions(), count))),
            equations.pairs,
        )

    def _resumed_at(self, iterate: Iterate, hint: Hint) -> Iterate:
        stage = iterate.stage._replace(anchor=hint.anchor, junction_anchor=hint.junction)
        return iterate._replace(junction=jnp.clip(hint.junction, self.margin, 1 - self.margin), stage=stage)

    def _restart(self, iterate: Iterate) -> Iterate:
        equations = self.equations
        missing = equations.process.filling() - equations.density(iterate.junction, iterate.laws)
        anchors = (refilled(v, equations.refill(missing)) for v in (iterate.laws.density, iterate.junction))
        inv_dt = self.time.least(equations, self.resumed * jnp.abs(missing))
        stage = FiniteStage(inv_dt, next(anchors), next(anchors), equations.sites, 0 * iterate.junction)
        return Iterate.at(iterate.junction, stage, iterate.laws, iterate.slopes, iterate.pairs)

    def _is_last(self, stage: FiniteStage) -> Array:
        return (stage.inv_dt == 0) & (stage.sites == self.equations.sites)

    def _schedule(self, iterate: Iterate) -> tuple[FiniteStage, Array, Array, Array, Array, Array]:
        """The next stage and caution, whether the stage is new or all is done, the missing density, and
        the count of refinements."""
        junction, stage, flow, ready = iterate.junction, iterate.stage, iterate.laws, iterate.steps >= 0
        equations, time = self.equations, self.time
        balance, missing = equations.residual(junction, flow, None)
        error, unit = (
            jnp.abs(self._balance(junction, flow, stage)),
            1 / (self.looseness * equations.allowance()),
        )
        sizes = [error * unit, jnp.abs(balance) * unit, equations.coarseness(junction, jnp.abs(balance))]
        norm, worst, true_worst, coarse = totals([error], sizes)
        slack = mass_tolerance() * (1 + equations.sites / self.rounding_sites)
        grown = stage.sites == equations.sites
        done = ready & grown & (true_worst <= 1) & (~equations.weakly_held() | (jnp.abs(missing) <= slack))
        done, refinements = self._refined(iterate, done, coarse)

        share = self.misplaced[0] + self.misplaced[1] * equations.wiring.n_counted()
        scale = jnp.maximum(stage.inv_dt, jnp.where(grown, 0, self.soft / stage.sites))
        absorbed = scale * share * (1 + self.yielding * iterate.steps_in_stage)
        hurried = ~grown & (stage.inv_dt == 0) & (iterate.steps < self.hurried_steps)
        advance = hurried | ready & ((worst <= 1) | (norm < absorbed))
        stuck = time.is_stuck(iterate.steps, iterate.steps_in_stage)
        retreat, factor = time.retreated(equations, stage.inv_dt), time.factor(iterate.steps_in_stage)
        growth = jnp.where(hurried, self.hurry, 1 / factor)
        shorter = jnp.clip(self.retreat_sites / retreat, self.first_sites, stage.sites)
        inv_dt, sites, refill, caution, new, done, missing, refinements = together(
            (
                jnp.where(advance, time.least(equations, stage.inv_dt * factor), retreat),
                jnp.minimum(jnp.where(advance, stage.sites * growth, shorter), equations.sites),
                equations.refill(missing),
                self.caution.updated(iterate.caution, norm, iterate.last_norm),
                advance | stuck,
                done,
                missing,
                refinements,
            )
        )
        following = FiniteStage(
            inv_dt, refilled(flow.density, refill), refilled(junction, refill), sites, stage.move
        )
        stage = stored(jax.tree.map(lambda a, b: jnp.where(new, a, b), following, stage))
        return stage, caution, new, done, missing, refinements

    def _laws(self, iterate: Iterate) -> tuple[Flow, Flow]:
        return self.equations.with_slopes(iterate.junction, iterate.stage.sites)

    def _step(self, iterate: Iterate) -> Iterate:
        equations, junction, ready = self.equations, iterate.junction, iterate.steps >= 0
        stage, caution, new, done, missing, refinements = self._schedule(iterate)
        pairs, drift = equations.following_pairs(junction, *iterate.laws[:2])
        done &= drift == 0
        residual = stored(self._balance(junction, iterate.laws, stage))
        total, largest = totals([jnp.abs(residual)], [jnp.abs(residual)])
        pairs, pace = self._paired(iterate, pairs, largest, ready * drift)
        polish = equations.weakly_held() & (jnp.abs(missing) < self.polish * mass_tolerance())
        secants = self._secants(junction, iterate.laws, residual, self.reach * caution * largest)
        matrix = with_mass_equation(equations.matrix(junction, iterate.slopes, stage.inv_dt, secants), polish)
        size = jnp.abs(residual) + self.shared_damping * caution * largest
        wanted = jnp.where(ready & ~done, residual + matrix.left * missing, 0)
        move = self.newton.move(matrix, wanted, size, equations.allowance(), total / iterate.last_norm)
        move = self.newton.limited(move, iterate.steps, iterate.steps_in_stage)
        back = jnp.maximum(self.undone * jnp.abs(stage.move), self.free)
        move = jnp.where(move * stage.move < 0, jnp.clip(move, -back, back), move)
        move = stored(jnp.clip(move, -self.inside * junction, self.inside * (1 - junction)))
        return Iterate(
            stored(junction + move),
            stage._replace(move=move),
            iterate.laws,
            iterate.slopes,
            iterate.steps + ~done,
            jnp.where(new, 0, iterate.steps_in_stage + 1),
            caution,
            jnp.where(ready & (stage.sites == iterate.stage.sites), total, jnp.inf),
            done,
            pairs,
            pace,
            refinements,
        )
