"""The junction equations for segments of finite length.

They are smooth, but stiffer the longer the segments are. The solver takes the same growing time steps
as for long segments, and lengthens the segments along with them. A junction is one site, and counts
toward the density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._fusion import stored, together
from jaxnet._laws import phases
from jaxnet._laws.branches import Flow, divide, flux, lesser, margins, square_root
from jaxnet._meanfield import junctions
from jaxnet._meanfield.junctions import Equations, Iterate, Outcome, refilled
from jaxnet._meanfield.linear import Matrix, take, totals
from jaxnet._meanfield.long import LongSegments, side_of

_FIRST_SITES = 3.0
_FIRST_INERTIA = 0.03
_MAX_MOVE = 0.44  # of a junction's density in one step
_LOOSE_WALL = 4.0  # a wall is called free while its weights vary by under e⁴ along the segment


class Stage(NamedTuple):
    inertia: Array
    anchor: Array
    junction_anchor: Array
    sites: Array


class FiniteSegments(Equations):
    sites: Array

    def reservoirs(self) -> tuple[Array, Array]:
        fill, empty = super().reservoirs()
        rate = jnp.where(self.wiring.connected(), self.model.exchange / self.sites, 0)
        return fill + rate * self.filling(), empty + rate * (1 - self.filling())

    def _flow(self, upstream: Array, downstream: Array, sites: Array) -> Flow:
        length = self.length()
        return Flow(*self.model.finite(upstream, downstream, self.hops(), length, sites * length))

    def _ends(self, junction: Array) -> tuple[Array, Array]:
        return take(junction, self.wiring.source), take(junction, self.wiring.target)

    def _shares(self) -> tuple[Array, Array]:
        """Each junction's and each segment's share of all sites."""
        wiring = self.wiring
        connected = wiring.connected().astype(float)
        bulk = self.sites * wiring.n_counted()
        return connected / (bulk + connected.sum()), wiring.weight() * bulk / (bulk + connected.sum())

    def _density(self, junction: Array, flow: Flow) -> Array:
        on_junctions, on_segments = self._shares()
        return jnp.sum(on_junctions * junction) + jnp.sum(on_segments * flow.density)

    def laws(self, junction: Array, frozen: None) -> Flow:
        return self._flow(*self._ends(junction), self.sites)

    def _stored(self, flow: Flow, change: Array, inertia: Array | float) -> tuple[Array, Array]:
        """End currents of segments whose density changes by `change` in the time 1/`inertia`."""
        half = inertia / 2 * self.wiring.relative_length() * change
        return flow.current_in + half, flow.current_out - half

    def _matrix(
        self, slopes: Flow, inertia: Array | float, least: tuple[Array, Array] | None = None
    ) -> Matrix:
        """The Jacobian, from the flow's slopes along the upstream and the downstream junction.

        Each segment is taken to respond to these two at least as much as `least` says.
        """
        wiring, (on_junctions, share) = self.wiring, self._shares()
        up, down = (Flow(*(v[k] for v in slopes)) for k in (0, 1))
        (up_in, up_out), (down_in, down_out) = (self._stored(s, s.density, inertia) for s in (up, down))
        if least is not None:  # half of what is added passes through the segment, and half stays on it
            more_up, more_down = jnp.maximum(least[0] - up_in, 0), jnp.maximum(least[1] + down_out, 0)
            up_in, up_out = up_in + more_up, up_out + more_up / 2
            down_in, down_out = down_in - more_down / 2, down_out - more_down
        diagonal = wiring.collect(up_in, -down_out) + sum(self.reservoirs()) + inertia / self.sites
        capacity = wiring.collect(share * up.density, share * down.density)
        value = jnp.where(jnp.tile(wiring.counted(), 2), jnp.concatenate([up_out, -down_in]), 0)
        row, column = jnp.r_[wiring.target, wiring.source], jnp.r_[wiring.source, wiring.target]
        return Matrix(diagonal, row, column, stored(value), diagonal, capacity + on_junctions)

    def _secants(self, junction: Array, flow: Flow, residual: Array, reach: Array) -> tuple[Array, Array]:
        """For each end, a slope that stops its junction's step about where that end starts to limit the flow.

        Until then the current hardly depends on the junction, and the true slope would send it far beyond.
        """
        model, critical = self.model, jnp.asarray(self.model.critical_rate, float)
        alpha, beta = (lesser(rate, critical) for rate in LongSegments(self.wiring, model).rates(junction))
        low, high = model._branches(alpha, beta, self.length())
        most = model.speed * model._branches(critical, critical, self.length())[0].current
        up, down = self._ends(residual)

        def secant(offer: Array, current: Array, push: Array) -> Array:
            slack, near = jnp.maximum(model.speed * offer - current, 0), reach + 3 * jnp.maximum(push, 0)
            return 0.35 * model.speed * square_root(1 - divide(current, most)) * divide(near, near + slack)

        entry = self.hops()[0] * secant(low.current, flow.current_in, -up)
        return together((entry, secant(high.current, flow.current_out, down)))

    def _stage_balance(self, junction: Array, flow: Flow, stage: Stage) -> Array:
        ends = self._stored(flow, flow.density - stage.anchor, stage.inertia)
        stored = jnp.where(self.wiring.connected(), junction - stage.junction_anchor, 0)
        balance = self.balance(junction, *ends) - stage.inertia / self.sites * stored
        # No true current can fill a full junction or drain an empty one, but the stored particles could.
        limit = 4 * self.allowance() / junctions.tolerance()
        return jnp.clip(balance, -limit * junction, limit * (1 - junction))

    def start(self) -> Iterate:
        count, guess = len(self.wiring.source), self.first_guess()
        blank = Flow(*jnp.zeros((4, count))), Flow(*jnp.zeros((4, 2, count)))
        anchors = jnp.full(count, self.filling()), jnp.full_like(guess, self.filling())
        stage = Stage(
            self.least_inertia(_FIRST_INERTIA * jnp.minimum(1, 8 * flux(self.filling()))),
            *anchors,
            jnp.minimum(self.sites, _FIRST_SITES),
        )
        return Iterate.at(guess, stage, blank)

    def restart(self, iterate: Iterate) -> Iterate:
        flow = iterate.laws[0]
        missing = self.filling() - self._density(iterate.junction, flow)
        anchors = (
            refilled(flow.density, self.refill(missing)),
            refilled(iterate.junction, self.refill(missing)),
        )
        stage = Stage(self.least_inertia(0.1 * jnp.abs(missing)), *anchors, self.sites)
        return Iterate.at(iterate.junction, stage, iterate.laws)

    def _schedule(self, iterate: Iterate) -> tuple[Stage, Array, Array, Array, Array]:
        """The next stage and caution, whether the stage is new or all is done, and the missing density."""
        junction, stage, flow, ready = iterate.junction, iterate.stage, iterate.laws[0], iterate.steps >= 0
        balance, missing = self.residual(junction, flow, None)
        error, unit = jnp.abs(self._stage_balance(junction, flow, stage)), 0.1 / self.allowance()
        norm, worst, true_worst = totals([error], [error * unit, jnp.abs(balance) * unit])
        slack = junctions.mass_tolerance() * (1 + self.sites * 1e-4)
        grown = stage.sites == self.sites
        done = ready & grown & (true_worst <= 1) & (~self.weakly_held() | (jnp.abs(missing) <= slack))

        # Where currents are far below the inertia, a time step may have no solution, but the next has.
        patience = (0.6 + 0.15 * iterate.steps_in_stage) * (0.1 + 0.001 * self.wiring.n_counted())
        scale = jnp.maximum(stage.inertia, jnp.where(grown, 0, 0.1 / stage.sites))
        advance = ready & ((worst <= 1) | (norm < scale * patience))
        stuck, retreat = self.retreat(iterate, norm)
        shorter = jnp.clip(0.2 / retreat, _FIRST_SITES, stage.sites)  # short time steps need soft walls
        factor = junctions.inertia_factor(iterate)
        inertia = jnp.where(advance, self.least_inertia(stage.inertia * factor), retreat)
        sites = jnp.minimum(jnp.where(advance, stage.sites / factor, shorter), self.sites)
        inertia, sites, refill, caution, new, done, missing = together(
            (
                inertia,
                sites,
                self.refill(missing),
                junctions.updated_caution(iterate, norm),
                advance | stuck,
                done,
                missing,
            )
        )
        following = Stage(inertia, refilled(flow.density, refill), refilled(junction, refill), sites)
        return (
            stored(jax.tree.map(lambda a, b: jnp.where(new, a, b), following, stage)),
            caution,
            new,
            done,
            missing,
        )

    def _step(self, iterate: Iterate) -> Iterate:
        junction, (flow, slopes), ready = iterate.junction, iterate.laws, iterate.steps >= 0
        stage, caution, new, done, missing = self._schedule(iterate)
        residual = stored(self._stage_balance(junction, flow, stage))
        total, largest = totals([jnp.abs(residual)], [jnp.abs(residual)])
        polish = self.weakly_held() & (jnp.abs(missing) < 1e3 * junctions.mass_tolerance())
        secants = self._secants(junction, flow, residual, 0.03 * caution * largest)
        matrix = junctions.with_mass_equation(self._matrix(slopes, stage.inertia, secants), polish)
        shift = 0.3 * jnp.abs(residual) + 0.01 * caution * largest + self.allowance() / 10
        wanted = jnp.where(ready & ~done, residual + matrix.left * missing, 0)
        move = junctions.newton_move(matrix, wanted, shift, total / iterate.last_norm)
        move = junctions.limited(move, _MAX_MOVE, iterate)
        junction = stored(junction + jnp.clip(move, -0.9 * junction, 0.9 * (1 - junction)))
        return Iterate(
            junction,
            stage,
            self._with_slopes(junction, stage.sites),
            iterate.steps + ~done,
            jnp.where(new, 0, iterate.steps_in_stage + 1),
            caution,
            jnp.where(ready & (stage.sites == iterate.stage.sites), total, jnp.inf),
            done,
        )

    def _with_slopes(self, junction: Array, sites: Array) -> tuple[Flow, Flow]:
        ends = stored(self._ends(junction))
        one, zero = jnp.ones_like(ends[0]), jnp.zeros_like(ends[0])
        flow, slopes = jax.vmap(
            lambda *tangents: jax.jvp(lambda up, down: self._flow(up, down, sites), ends, tangents),
            out_axes=(None, 0),
        )(jnp.stack([one, zero]), jnp.stack([zero, one]))
        return flow, slopes._replace(current=jnp.zeros_like(slopes.current))  # never needed

    def freeze(self, iterate: Iterate) -> None:
        return None

    def residual(self, junction: Array, laws: Flow, frozen: None) -> tuple[Array, Array]:
        missing = self.filling() - self._density(junction, laws)
        return self.balance(junction, laws.current_in, laws.current_out), missing

    def jacobian(self, junction: Array, laws: tuple[Flow, Flow], frozen: None) -> tuple[Matrix, Array]:
        matrix = junctions.with_mass_equation(self._matrix(laws[1], 0.0), self.weakly_held())
        pinned = matrix.diagonal <= self.allowance()
        return matrix._replace(diagonal=matrix.diagonal + pinned), pinned

    def outcome(self, junction: Array, laws: Flow, frozen: None) -> Outcome:
        flow, limit, model = stored(laws), LongSegments(self.wiring, self.model), self.model
        alpha, beta = stored(limit.rates(junction))
        low, high = limit.spread(limit.laws(junction, None))
        length = self.wiring.relative_length()
        full_in, full_out = (phases.saturated(rate, model.critical_rate) for rate in (alpha, beta))
        loose = _LOOSE_WALL * (low.current + high.current) / (2 * self.sites * length)
        loose = jnp.where(self.conserving() & ~full_in & ~full_out, loose, 0) + junctions.tolerance()
        side = side_of(*(margin - loose for margin in margins(low, high, *limit.forces())))
        return Outcome(
            flow,
            alpha,
            beta,
            stored(limit.phase(alpha, beta, side)),
            self._density(junction, flow),
            self.balance(junction, flow.current_in, flow.current_out),
        )
