"""Finite segments with correlations, where a junction that ends one segment alone counts as a site of it.

Such are the two sides of a crossing, and a filament's tips. Motors queue there, and a queue ties the junction
to many sites, where a pair has one. The segment's law knows all that. So it gets one more site, and at that
end the rates of the junction's other bonds. Through those it depends on the junctions across the links too.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._compiled import stored
from jaxnet._laws import finite
from jaxnet._laws.branches import Flow, divide, lesser
from jaxnet._laws.setting import Setting
from jaxnet._meanfield import pairs
from jaxnet._meanfield.finite import FiniteSegments, with_tangents
from jaxnet._meanfield.linear import Matrix, add
from jaxnet._network.wiring import take
from jaxnet._types import not_none

_SLOWEST = 0.2  # times a site's exchange. A slower bond carries too little to tell its junction's density
_TRICKLE = 0.003  # a junction's own share in the rate that its segment sees. It fixes one that nothing enters
_DRAINED = 1e3  # that rate is at most this times its own, or the law's error could draw it below empty


def _beyond(value: Array, threshold: Array | float) -> Array:
    """A steep, smooth step from 0 to 1."""
    t = divide(value, value + threshold)
    return t**8 / (t**8 + (1 - t) ** 8)


def _seen(own: Array, outer: Array) -> Array:
    return (1 - _TRICKLE) * lesser(outer, _DRAINED * own) + _TRICKLE * own


class JoinedSegments(FiniteSegments):
    """A segment is `given` an array (row, end, segment), and has a slope along each row at each end.

    The rows are its junctions' densities, the forward rates of their other bonds, and any backward rates.
    """

    def directions(self) -> int:
        return 4 if self.law.q is None else 6

    def _at_ends(self, of_sources: Array, of_targets: Array) -> Array:
        return jnp.stack([take(of_sources, self.wiring.source), take(of_targets, self.wiring.target)])

    def joined(self) -> Array:
        """(end, segment). 1 where the junction counts as a site of the segment."""
        wiring, process = self.wiring, self.process
        fill, empty = (a + b for a, b in zip(wiring.reservoirs(), self.link_rates(), strict=True))
        alone = wiring.in_degree + wiring.out_degree == 1
        rate = self._at_ends(fill * (alone & (empty == 0)), empty * (alone & (fill == 0)))
        able = wiring.counted() & (process.hops()[0] > 0)
        return stored(able[None] * _beyond(rate, _SLOWEST * process.site_exchange()))

    def _along(self, up: Array, down: Array) -> Array:
        return pairs.along_links(self.process, up, down, not_none(self.link_pairs()))[
            : self.directions() // 2 - 1
        ]

    def _collected(self, along: Array, outside: Array | float) -> Array:
        """For each end, the sum over the links of its junction. The forward rates also get `outside`."""
        zero = jnp.zeros(self.wiring.n_junctions)
        rows = [zero + self.process.links.collect(up, down, len(zero)) for up, down in along]
        return jnp.stack([self._at_ends(row, row) for row in (rows[0] + outside, *rows[1:])])

    def _rows(self, junction: Array) -> Array:
        outer = self._collected(self._along(*self.process.link_ends(junction)), sum(self.wiring.reservoirs()))
        return stored(jnp.concatenate([self._at_ends(junction, junction)[None], outer]))

    def _counts(self, sites: Array) -> Array:
        return jnp.maximum(sites * self.process.length(), 1)

    def _setting(self, given: Array, sites: Array) -> Setting:
        joined, outer = self.joined(), given[1:] / jnp.array(self.process.pace(), ndmin=given.ndim)
        own = jnp.stack(self.law.end_rates(self.as_seen(*given[0]))).reshape(outer.shape)
        rates, more = own + joined[None] * (outer.at[0].set(_seen(own[0], outer[0])) - own), joined.sum(0)
        length = (self._counts(self.sites) + more) / self.sites
        return self.segments.between(rates.reshape(-1, len(more)), length, self._counts(sites) + more)

    def setting(self, junction: Array) -> Setting:
        return self._setting(self._rows(junction), self.sites)

    def more_sites(self, junction: Array) -> tuple[Array, Array, Array]:
        joined = jnp.rint(self.joined())
        return joined[0], joined[1], (joined * self._at_ends(junction, junction)).sum(0)

    def rates(self, junction: Array) -> tuple[Array, Array]:
        return tuple(self.setting(junction).rate)

    def _gain(self, ends: Array) -> Array:
        """What the law's sites that are junctions take from solution."""
        return self.joined() * jnp.stack([self._taken(end) for end in ends])

    def _taken(self, density: Array) -> Array:
        attach, detach = self.process.site_rates()
        return attach * (1 - density) - detach * density

    def _flow(self, given: Array, sites: Array) -> Flow:
        process, whole = self.process, finite.at_ends(self._setting(given, sites)).faster(self.process.pace())
        counts, gain = self._counts(self.sites), self._gain(given[0])
        rest = whole.density + (self.joined() * (whole.density[None] - given[0])).sum(0) / counts
        density = jnp.clip(rest, 0, 1)  # on a site or two, this difference magnifies the law's error
        # The segment exchanges less than the law does if it is shorter than one site.
        spare = counts * self._taken(rest) - process.site_counts() * self._taken(density)
        into, out = whole.current_in + gain[0] + spare / 2, whole.current_out - gain[1] - spare / 2
        return Flow(into, out, (into + out) / 2, density)

    def laws(self, junction: Array, frozen: None) -> Flow:
        return self._flow(self._rows(junction), self.sites)

    def with_slopes(self, junction: Array, sites: Array) -> tuple[Flow, Flow]:
        given = self._rows(junction)
        tangents = jnp.eye(self.directions()).reshape(-1, len(given), 2, 1)
        return with_tangents(lambda v: self._flow(v, sites), given, tangents)

    def completed(self, junction: Array, flow: Flow) -> Flow:
        joined, counts, ends = self.joined(), self._counts(self.sites), self._at_ends(junction, junction)
        gain, setting = self._gain(ends), self.setting(junction)
        into, out = flow.current_in - gain[0], flow.current_out + gain[1]
        density = divide(counts * flow.density + (joined * ends).sum(0), counts + joined.sum(0))
        pace, whole = self.process.pace(), Flow(into, out, (into + out) / 2, density)
        *_, mean, mended = finite.completed(setting, whole.faster(1 / pace)).faster(pace)
        on_junctions = jnp.stack([into + gain[0] / 2, out - gain[1] / 2])
        mean += divide((joined * (mean[None] - on_junctions)).sum(0), counts)
        return flow._replace(current=mean, density=flow.density + (mended - density))

    def matrix(
        self, junction: Array, slopes: Flow, inv_dt: Array | float, least: tuple[Array, Array] | None = None
    ) -> Matrix:
        """By the chain rule: a link's rates follow the junctions at both of its ends."""
        wiring, links, (up, down) = self.wiring, self.process.links, self.process.link_ends(junction)
        change = jax.linearize(self._along, up, down)[1]
        by_source, by_target = change(1 + 0 * up, 0 * up), change(0 * up, 1 + 0 * up)
        near = jnp.stack([by_source[:, 0], by_target[:, 1]], 1)
        across = jnp.stack([by_target[:, 0], by_source[:, 1]], 1)

        table = jnp.array(self.responses(slopes, inv_dt, None))
        table = table.reshape(len(table), -1, 2, len(wiring.source))  # (field, row, end, segment)
        if least is not None:  # a rate out of an exit rises as a junction's density would fall
            sign = jnp.array([1.0, -1.0])[None, :, None]
            both = table[:, 0] + sign * table[:, 1]
            more, joined = jnp.array(self.responses(Flow(*both), 0.0, least)) - both, self.joined()[None]
            table = table.at[:, 0].add((1 - joined) * more).at[:, 1].add(joined * sign * more)
        own = table[:, 0] + (table[:, 1:] * self._collected(near, 0)[None]).sum(1)
        matrix = self.assembled(junction, Flow(*own), inv_dt)
        if not len(links.rate):
            return matrix

        # A joined junction has one segment end, so what belongs to that end can be kept with the junction.
        def crossing(at_source: Array, at_target: Array) -> Array:
            kept = jax.vmap(wiring.collect)(at_source, at_target)
            return (jnp.take(kept, jnp.stack([links.source, links.target]), 1) * across).sum(0)

        (into, out, _, density), share = table[:, 1:], self.shares()[1][None]
        taken, passed = crossing(into[:, 0], -out[:, 1]), crossing(out[:, 0], -into[:, 1])
        held = crossing(share * density[:, 0], share * density[:, 1])
        far = jnp.arange(len(junction), dtype=wiring.source.dtype)
        far = far.at[wiring.source].set(wiring.target).at[wiring.target].set(wiring.source)
        of_links = slice(-taken.size, None)
        value, diagonal = matrix.value.at[of_links].add(-taken[::-1].ravel()), matrix.diagonal
        if least is not None:  # far from balance a link's entries turn negative, and so would the step
            diagonal = add(diagonal, matrix.column[of_links], jnp.maximum(-value[of_links], 0))
        return matrix._replace(
            diagonal=diagonal,
            row=jnp.concatenate([matrix.row, take(far, links.source), take(far, links.target)]),
            column=jnp.concatenate([matrix.column, links.target, links.source]),
            value=jnp.concatenate([value, passed.ravel()]),
            right=matrix.right + links.collect(held[1], held[0], len(junction)),
        )
