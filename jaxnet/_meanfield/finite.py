"""The junction equations for segments of finite length.

A junction is one site, and counts toward the density.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxnet._compiled import stored
from jaxnet._laws import phases
from jaxnet._laws.branches import Flow, divide, lesser, margins, positive
from jaxnet._laws.setting import Setting
from jaxnet._laws.tips import Tips
from jaxnet._meanfield.equations import Equations, Outcome, tolerance, with_mass_equation
from jaxnet._meanfield.linear import Matrix
from jaxnet._meanfield.long import LongSegments, side_of
from jaxnet._models.rates import Seen
from jaxnet._network.wiring import take

_LOOSE_WALL = 4.0  # a wall is called free while its weights vary by under e⁴ along the segment


def with_tangents(
    law: Callable[[PyTree], Flow], at: Array | tuple[Array, Array], tangents: Array | tuple[Array, Array]
) -> tuple[Flow, Flow]:
    """The flow, and on a new first axis its slope along each of the `tangents`."""

    def along(tangent: Array | tuple[Array, Array]) -> tuple[Flow, Flow]:
        return jax.jvp(law, (at,), (jax.tree.map(lambda t, x: jnp.broadcast_to(t, x.shape), tangent, at),))

    flow, slopes = jax.vmap(along, out_axes=(None, 0))(tangents)
    return flow, slopes._replace(current=jnp.zeros_like(slopes.current))  # never needed


class FiniteSegments(Equations):
    sites = property(lambda self: self.process.sites)

    def directions(self) -> int:
        """The number of slopes that a segment has: along its upstream and its downstream junction."""
        return 2

    def _tips(self) -> Tips:
        size, pace = jnp.where(self.wiring.passing, self.law.size, 1), self.process.pace()
        pace = pace if self.wiring.speed is None else positive(self.wiring.at_junctions(pace))
        rates = *self.process.site_rates(of_junctions=True), self.wiring.reservoirs()[1]
        return Tips(*rates, pace, size, self.sites)

    def heeded(self) -> Array | float:
        """How far each segment's exit follows the density of its junction."""
        return 1.0 if self.wiring.passing is None else 1 - take(self._tips().merging(), self.wiring.target)

    def as_seen(self, upstream: Array, downstream: Array) -> Seen:
        upstream, downstream, (forward, backward) = seen = super().as_seen(upstream, downstream)
        if self.wiring.passing is None:
            return seen
        tips = self._tips()
        merging, leaving = (take(v, self.wiring.target) for v in (tips.merging(), tips.leaving))
        apart = (1 - merging) * downstream
        downstream = apart + merging * (1 - lesser(leaving / self.process.pace(), 1.0))
        return upstream, downstream, (forward, backward * divide(apart, downstream, 1.0))

    def reservoirs(self) -> tuple[Array, Array]:
        fill, empty = super().reservoirs()
        attach, detach = (0, 0) if self.wiring.passing is None else self._tips().excluded()
        return fill - attach, empty - detach

    def _last_half(self, junction: Array, flow: Flow) -> Array:
        """Twice what the law's summed current lacks at the plus end."""
        if self.wiring.passing is None:
            return flow.current_out
        return self.heeded() * flow.current_out + take(self._tips().uncounted(junction), self.wiring.target)

    def _given(self, ends: tuple[Array, Array], sites: Array) -> tuple[Seen, Array, Array]:
        return self.as_seen(*ends), self.process.length(), sites * self.process.length()

    def setting(self, junction: Array) -> Setting:
        return self.segments.setting(*self._given(self.process.ends(junction), self.sites))

    def more_sites(self, junction: Array) -> tuple[Array | float, Array | float, Array | float]:
        """The sites that the `setting` has before each segment and after it, and the particles on them."""
        return 0.0, 0.0, 0.0

    def completed(self, junction: Array, flow: Flow) -> Flow:
        given, pace = stored(self._given(self.process.ends(junction), self.sites)), self.process.pace()
        return self.segments.finite_completed(*given, flow.faster(1 / pace), self.wiring.filament).faster(
            pace
        )

    def _between(self, ends: tuple[Array, Array], sites: Array) -> Flow:
        return self.segments.finite(*self._given(ends, sites)).faster(self.process.pace())

    def limit(self) -> LongSegments:
        return LongSegments(self.process._replace(sites=None), pairs=self.pairs)

    def rates(self, junction: Array) -> tuple[Array, Array]:
        return self.limit().rates(junction)

    def shares(self) -> tuple[Array, Array]:
        """Each junction's and each segment's share of all sites."""
        wiring = self.wiring
        connected = wiring.connected().astype(float)
        bulk = self.sites * wiring.n_counted()
        return connected / (bulk + connected.sum()), wiring.weight() * bulk / (bulk + connected.sum())

    def density(self, junction: Array, flow: Flow) -> Array:
        on_junctions, on_segments = self.shares()
        return jnp.sum(on_junctions * self.process.density_of(junction)) + jnp.sum(on_segments * flow.density)

    def laws(self, junction: Array, frozen: None) -> Flow:
        return self._between(self.process.ends(junction), self.sites)

    def end_currents(self, flow: Flow, change: Array, inv_dt: Array | float) -> tuple[Array, Array]:
        """End currents of segments whose density changes by `change` in the time 1/`inv_dt`."""
        half = inv_dt / 2 * jnp.broadcast_to(self.wiring.relative_length(), change.shape) * change
        return flow.current_in + half, flow.current_out - half

    def responses(self, slopes: Flow, inv_dt: Array | float, least: tuple[Array, Array] | None) -> Flow:
        """The slopes in a time step, of a segment that responds to its ends at least as much as `least`."""
        into, out = self.end_currents(slopes, slopes.density, inv_dt)
        if least is not None:  # half of what is added passes through the segment, and half stays on it
            # A fitted slope may be slightly negative. It stays so, or the last steps would not be Newton's.
            up, down = (
                jnp.clip(floor - slope, 0, floor)
                for floor, slope in zip(least, (into[0], -out[1]), strict=True)
            )
            into, out = into + jnp.stack([up, -down / 2]), out + jnp.stack([up / 2, -down])
        return slopes._replace(current_in=into, current_out=out)

    def assembled(self, junction: Array, responses: Flow, inv_dt: Array | float) -> Matrix:
        wiring, (on_junctions, own), (into, out, _, density) = self.wiring, self.shares(), responses
        diagonal = wiring.collect(into[0], -out[1]) + self.drain(junction) + inv_dt / self.sites
        capacity = wiring.collect(own * density[0], own * density[1])
        value = jnp.where(jnp.tile(wiring.counted(), 2), jnp.concatenate([out[0], -into[1]]), 0)
        row, column = jnp.r_[wiring.target, wiring.source], jnp.r_[wiring.source, wiring.target]
        return self.with_links(
            Matrix(diagonal, row, column, stored(value), None, capacity + on_junctions), junction
        )

    def matrix(
        self, junction: Array, slopes: Flow, inv_dt: Array | float, least: tuple[Array, Array] | None = None
    ) -> Matrix:
        """The Jacobian, from the flow's slopes."""
        return self.assembled(junction, self.responses(slopes, inv_dt, least), inv_dt)

    def with_slopes(self, junction: Array, sites: Array) -> tuple[Flow, Flow]:
        ends = stored(self.process.ends(junction))
        return with_tangents(lambda v: self._between(v, sites), ends, tuple(jnp.eye(2)))

    def freeze(self, laws: Flow, stage: PyTree) -> None:
        return None

    def residual(self, junction: Array, laws: Flow, frozen: None) -> tuple[Array, Array]:
        missing = self.process.filling() - self.density(junction, laws)
        return self.balance(junction, laws.current_in, laws.current_out), missing

    def jacobian(self, junction: Array, slopes: Flow, frozen: None) -> Matrix:
        matrix = with_mass_equation(self.matrix(junction, slopes, 0.0), self.weakly_held())
        pinned = jnp.abs(matrix.diagonal) <= self.allowance()
        return matrix._replace(diagonal=matrix.diagonal + pinned)

    def outcome(self, junction: Array, laws: Flow, frozen: None) -> Outcome:
        flow, limit, law = self.completed(junction, stored(laws)), self.limit(), self.law
        # As a simulation counts it, over the bonds that leave the sites. The law has half of each end's.
        ahead = (self._last_half(junction, flow) - flow.current_in) / (
            2 * jnp.maximum(self.process.site_counts(), 1)
        )
        flow, (alpha, beta) = flow._replace(current=flow.current + ahead), stored(limit.rates(junction))
        length = self.wiring.relative_length()
        low, high = limit.branches(*(lesser(rate, law.critical_rate) for rate in (alpha, beta)))[0]
        full_in, full_out = (phases.saturated(rate, law.critical_rate) for rate in (alpha, beta))
        loose = _LOOSE_WALL * (low.current + high.current) / (2 * self.sites * length)
        loose = jnp.where(self.process.conserving() & ~full_in & ~full_out, loose, 0) + tolerance()
        side = side_of(*(margin - loose for margin in margins(low, high, *limit.forces())))
        return Outcome(
            flow,
            alpha,
            beta,
            stored(limit.phase(alpha, beta, side)),
            self.density(junction, flow),
            self.balance(junction, flow.current_in, flow.current_out),
        )
