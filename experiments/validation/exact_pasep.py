"""PASEP with the exact law of a finite segment, to tell the error of ours from that of the junctions.

It costs N² where ours costs nothing more for long segments, and holds for one whole N only.

With d = (1 − q)D − 1 and e = (1 − q)E − 1, the matrix-product algebra is de − q·ed = 1 − q. Vectors are
expanded in eⁿ|V⟩, on which e shifts and d has three diagonals.
"""

import jax
import jax.numpy as jnp

import jaxnet as jn
from jaxnet._laws.branches import Flow

_LEAST = 1e-4  # rate, whose power −N must stay finite


def segment(alpha, beta, gamma, delta, q, sites):
    """Current and mean density, for scalar rates."""
    power = q ** jnp.arange(sites + 1.0)
    lower, same, upper = 1 - power, power * (1 - q - beta + delta) / beta, power * delta / beta

    def bracket(last, row):
        """⟨W|eⁿ⁺¹|V⟩, from the two before it and the condition at the entrance."""
        (before, now), (down, level, up) = last, row
        following = ((1 - q - alpha + gamma) * now + gamma * (down * before + level * now)) / (
            alpha - gamma * up
        )
        return (now, following), now

    def with_particle(v):
        return (1 + same) * v + jnp.roll(lower * v, -1) + jnp.roll(upper * v, 1)

    def add_site(vectors, _):
        """The sum over all configurations, and that weighted by their numbers of particles."""
        total, counted = (with_particle(v) + v + jnp.roll(v, 1) for v in vectors)
        return (total, counted + with_particle(vectors[0])), brackets @ vectors[0]

    brackets = jax.lax.scan(bracket, (0 * alpha, 1 + 0 * alpha), (lower, same, upper))[1]
    start = jnp.zeros(sites + 1).at[0].set(1)
    (total, counted), shorter = jax.lax.scan(add_site, (start, 0 * start), length=sites)
    sums = jnp.stack([brackets @ total, (1 - q) * shorter[-1], brackets @ counted / sites])
    sums /= jax.lax.stop_gradient(sums[0])  # a quotient's derivative squares it, which would overflow
    return sums[1] / sums[0], sums[2] / sums[0]


def model_for(count):
    """A model whose segments all have `count` sites."""

    class ExactPASEP(jn.PASEP):
        def finite(self, upstream, downstream, hops, length, sites):
            rates = upstream * hops[0], 1 - downstream, self.q * (1 - upstream), self.q * downstream * hops[1]
            rates = jnp.broadcast_arrays(*(jnp.maximum(rate, _LEAST) for rate in rates[:2]), *rates[2:])
            current, density = jax.vmap(lambda *four: segment(*four, self.q, count))(*rates)
            return Flow(current, current, current, density)

    return ExactPASEP
