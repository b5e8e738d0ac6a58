"""The junction equations for segments of finite length.

They are smooth, but stiffer the longer the segments are. The solver takes the same growing time steps
as for long segments, and lengthens the segments along with them. A junction is one site, and counts
toward the density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._laws import phases
from jaxnet._laws.branches import Flow, flux, margins
from jaxnet._meanfield import junctions
from jaxnet._meanfield.junctions import Equations, Iterate, Outcome
from jaxnet._meanfield.linear import Matrix, take, totals
from jaxnet._meanfield.long import LongSegments, side_of

_FIRST_SITES = 4.0
_FIRST_INERTIA = 0.05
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
        length = jnp.ones(()) if self.wiring.length is None else self.wiring.relative_length()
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

    def _matrix(self, slopes: Flow, inertia: Array | float) -> Matrix:
        """The Jacobian, from the flow's slopes along the upstream and the downstream junction."""
        wiring, (on_junctions, share) = self.wiring, self._shares()
        up, down = (Flow(*(v[k] for v in slopes)) for k in (0, 1))
        (up_in, up_out), (down_in, down_out) = (self._stored(s, s.density, inertia) for s in (up, down))
        diagonal, capacity = wiring.collect(
            jnp.stack([up_in, share * up.density], 1), jnp.stack([-down_out, share * down.density], 1)
        ).T
        value = jnp.where(jnp.tile(wiring.counted(), 2), jnp.r_[up_out, -down_in], 0)
        row, column = jnp.r_[wiring.target, wiring.source], jnp.r_[wiring.source, wiring.target]
        diagonal += sum(self.reservoirs()) + inertia / self.sites
        return Matrix(diagonal, row, column, value, diagonal, capacity + on_junctions)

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
        anchors = self.refilled(flow.density, missing), self.refilled(iterate.junction, missing)
        stage = Stage(self.least_inertia(0.1 * jnp.abs(missing)), *anchors, self.sites)
        return Iterate.at(iterate.junction, stage, iterate.laws)

    def step(self, iterate: Iterate) -> Iterate:
        junction, stage, allowance = iterate.junction, iterate.stage, 10 * self.allowance()
        ready, (flow, slopes) = iterate.steps >= 0, iterate.laws
        balance, missing = self.residual(junction, flow, None)
        error = jnp.abs(self._stage_balance(junction, flow, stage))
        norm, worst, true_worst = totals([error], [error / allowance, jnp.abs(balance) / allowance])
        slack = junctions.mass_tolerance() * (1 + self.sites * 1e-4)
        grown = stage.sites == self.sites
        done = ready & grown & (true_worst <= 1) & (~self.weakly_held() | (jnp.abs(missing) <= slack))

        scale = jnp.maximum(stage.inertia, jnp.where(grown, 0, 0.1 / stage.sites))
        advance = ready & ((worst <= 1) | (norm < scale * (0.1 + 0.001 * self.wiring.n_counted())))
        stuck, retreat = self.retreat(iterate, norm)
        shorter = jnp.clip(0.2 / retreat, _FIRST_SITES, stage.sites)  # short time steps need soft walls
        factor = junctions.inertia_factor(iterate)
        following = Stage(
            jnp.where(advance, self.least_inertia(stage.inertia * factor), retreat),
            self.refilled(flow.density, missing),
            self.refilled(junction, missing),
            jnp.minimum(jnp.where(advance, stage.sites / factor, shorter), self.sites),
        )
        advance |= stuck
        stage = jax.tree.map(lambda new, old: jnp.where(advance, new, old), following, stage)

        residual = self._stage_balance(junction, flow, stage)
        total, largest = totals([jnp.abs(residual)], [jnp.abs(residual)])
        caution = junctions.updated_caution(iterate, norm)
        polish = self.weakly_held() & (jnp.abs(missing) < 1e3 * junctions.mass_tolerance())
        matrix = junctions.with_mass_equation(self._matrix(slopes, stage.inertia), polish)
        shift = 1.5 * jnp.abs(residual) + 0.03 * caution * largest + allowance / 100
        wanted = jnp.where(ready & ~done, residual + matrix.left * missing, 0)
        move = junctions.limited(junctions.newton_move(matrix, wanted, shift), iterate)
        junction = junction + jnp.clip(move, -0.9 * junction, 0.9 * (1 - junction))
        return Iterate(
            junction,
            stage,
            self._with_slopes(junction, stage.sites),
            iterate.steps + ~done,
            jnp.where(advance, 0, iterate.steps_in_stage + 1),
            caution,
            jnp.where(ready & (stage.sites == iterate.stage.sites), total, jnp.inf),
            done,
        )

    def _with_slopes(self, junction: Array, sites: Array) -> tuple[Flow, Flow]:
        ends = self._ends(junction)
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
        flow, limit, model = laws, LongSegments(self.wiring, self.model), self.model
        alpha, beta = limit.rates(junction)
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
            limit.phase(alpha, beta, side),
            self._density(junction, flow),
            self.balance(junction, flow.current_in, flow.current_out),
        )
