"""The junction equations for segments of finite length.

A junction is one site, and counts toward the density.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._compiled import stored
from jaxnet._laws import phases
from jaxnet._laws.branches import Flow, margins
from jaxnet._meanfield.equations import Equations, Outcome, tolerance, with_mass_equation
from jaxnet._meanfield.linear import Matrix
from jaxnet._meanfield.long import LongSegments, side_of
from jaxnet._models.rates import Seen

_LOOSE_WALL = 4.0  # a wall is called free while its weights vary by under e⁴ along the segment


class FiniteSegments(Equations):
    sites = property(lambda self: self.process.sites)

    def _segments(self, upstream: Array, downstream: Array, sites: Array) -> tuple[Seen, Array]:
        """What each law is given. Correlations leave an error so small that the law's own matters too."""
        seen, length = self.as_seen(upstream, downstream), self.process.length()
        return (
            (seen, sites * length) if self.pairs is None else self.law.corrected(seen, length, sites * length)
        )  # type: ignore[no-any-return]

    def _flow(self, upstream: Array, downstream: Array, sites: Array) -> Flow:
        seen, counts = self._segments(upstream, downstream, sites)
        return self.law.finite(seen, self.process.length(), counts)  # type: ignore[no-any-return]

    def limit(self) -> LongSegments:
        return LongSegments(self.process._replace(sites=None), pairs=self.pairs)

    def _shares(self) -> tuple[Array, Array]:
        """Each junction's and each segment's share of all sites."""
        wiring = self.wiring
        connected = wiring.connected().astype(float)
        bulk = self.sites * wiring.n_counted()
        return connected / (bulk + connected.sum()), wiring.weight() * bulk / (bulk + connected.sum())

    def density(self, junction: Array, flow: Flow) -> Array:
        on_junctions, on_segments = self._shares()
        return jnp.sum(on_junctions * junction) + jnp.sum(on_segments * flow.density)

    def laws(self, junction: Array, frozen: None) -> Flow:
        return self._flow(*self.process.ends(junction), self.sites)

    def end_currents(self, flow: Flow, change: Array, inv_dt: Array | float) -> tuple[Array, Array]:
        """End currents of segments whose density changes by `change` in the time 1/`inv_dt`."""
        half = inv_dt / 2 * self.wiring.relative_length() * change
        return flow.current_in + half, flow.current_out - half

    def matrix(
        self, junction: Array, slopes: Flow, inv_dt: Array | float, least: tuple[Array, Array] | None = None
    ) -> Matrix:
        """The Jacobian, from the flow's slopes along the upstream and the downstream junction.

        Each segment is taken to respond to these two at least as much as `least` says.
        """
        wiring, (on_junctions, share) = self.wiring, self._shares()
        up, down = (Flow(*(v[k] for v in slopes)) for k in (0, 1))
        (up_in, up_out), (down_in, down_out) = (self.end_currents(s, s.density, inv_dt) for s in (up, down))
        if least is not None:  # half of what is added passes through the segment, and half stays on it
            more_up, more_down = jnp.maximum(least[0] - up_in, 0), jnp.maximum(least[1] + down_out, 0)
            up_in, up_out = up_in + more_up, up_out + more_up / 2
            down_in, down_out = down_in - more_down / 2, down_out - more_down
        diagonal = wiring.collect(up_in, -down_out) + sum(self.reservoirs()) + inv_dt / self.sites
        capacity = wiring.collect(share * up.density, share * down.density)
        value = jnp.where(jnp.tile(wiring.counted(), 2), jnp.concatenate([up_out, -down_in]), 0)
        row, column = jnp.r_[wiring.target, wiring.source], jnp.r_[wiring.source, wiring.target]
        return self.with_links(
            Matrix(diagonal, row, column, stored(value), None, capacity + on_junctions), junction
        )

    def with_slopes(self, junction: Array, sites: Array) -> tuple[Flow, Flow]:
        ends = stored(self.process.ends(junction))
        one, zero = jnp.ones_like(ends[0]), jnp.zeros_like(ends[0])
        flow, slopes = jax.vmap(
            lambda *tangents: jax.jvp(lambda up, down: self._flow(up, down, sites), ends, tangents),
            out_axes=(None, 0),
        )(jnp.stack([one, zero]), jnp.stack([zero, one]))
        return flow, slopes._replace(current=jnp.zeros_like(slopes.current))  # never needed

    def freeze(self, laws: Flow, stage: Any) -> None:
        return None

    def residual(self, junction: Array, laws: Flow, frozen: None) -> tuple[Array, Array]:
        missing = self.process.filling() - self.density(junction, laws)
        return self.balance(junction, laws.current_in, laws.current_out), missing

    def jacobian(self, junction: Array, slopes: Flow, frozen: None) -> Matrix:
        matrix = with_mass_equation(self.matrix(junction, slopes, 0.0), self.weakly_held())
        pinned = matrix.diagonal <= self.allowance()
        return matrix._replace(diagonal=matrix.diagonal + pinned)

    def outcome(self, junction: Array, laws: Flow, frozen: None) -> Outcome:
        flow, limit, law = stored(laws), self.limit(), self.law
        alpha, beta = stored(limit.rates(junction))
        low, high = limit.spread(limit.laws(junction, None))
        length = self.wiring.relative_length()
        full_in, full_out = (phases.saturated(rate, law.critical_rate) for rate in (alpha, beta))
        loose = _LOOSE_WALL * (low.current + high.current) / (2 * self.sites * length)
        loose = jnp.where(self.process.conserving() & ~full_in & ~full_out, loose, 0) + tolerance()
        side = side_of(*(margin - loose for margin in margins(low, high, *limit.forces())))
        base = law.base_current(
            stored(self._segments(*self.process.ends(junction), self.sites)[0]), self.process.length()
        )
        return Outcome(
            flow._replace(current=flow.current + base),
            alpha,
            beta,
            stored(limit.phase(alpha, beta, side)),
            self.density(junction, flow),
            self.balance(junction, flow.current_in, flow.current_out),
        )
