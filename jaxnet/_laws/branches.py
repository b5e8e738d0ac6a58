"""Two branches, one from each end, and the rule that joins them on a long segment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import epsilon


class Branch(NamedTuple):
    """What one end would impose, were it alone: its current, and the segment's mean density."""

    current: Array
    density: Array


Branches = tuple[Branch, Branch]


class Flow(NamedTuple):
    """What a segment does between its two ends."""

    current_in: Array
    current_out: Array
    current: Array
    density: Array

    def faster(self, factor: Array | float) -> "Flow":
        return Flow(factor * self.current_in, factor * self.current_out, factor * self.current, self.density)


def flux(density: Array) -> Array:
    return density * (1 - density)


def lesser(a: Array, b: Array | float) -> Array:
    """The minimum. At a tie the derivative is that of `b`, where `jnp.minimum` would average."""
    return jnp.where(a < b, a, b)


@jax.custom_jvp
def inverse(x: Array) -> Array:
    """1/x, whose derivative needs no second division."""
    return 1 / x


inverse.defjvps(lambda change, found, _: -change * found * found)


def divide(a: Array | float, b: Array, otherwise: Array | float = 0.0) -> Array:
    """a/b, and `otherwise` where b is zero, with finite derivatives."""
    # JAX 0.10 ends a kernel at each quotient that is used twice, but not at a reciprocal.
    return jnp.where(b == 0, otherwise, a * (1 / jnp.where(b == 0, 1, b)))


def positive(rate: Array) -> Array:
    """A rate that may be divided by: more by far less than rounding, unless it is zero."""
    return rate + epsilon() ** 1.25


def square_root(square: Array) -> Array:
    """The root, and 0 where `square` is not positive, with finite derivatives."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def within_one(density: Array) -> Array:
    """Clipped to 0 and 1, against rounding and a fit's last error. The derivative is not."""
    return density + jax.lax.stop_gradient(jnp.clip(density, 0, 1) - density)


def refilled(density: Array, share: Array) -> Array:
    """With this share of the holes filled, or minus that of the particles removed."""
    return density + share * jnp.where(share < 0, density, 1 - density)


def reservoir(inject: Array, extract: Array, q: Array) -> Array:
    """Density 1/(1+κ) that a PASEP boundary imposes, in a form with no 0/0 at q = 1."""
    square = (1 - q - inject + extract) ** 2 + 4 * inject * extract
    root = square_root(square)
    return divide(2 * inject, 1 - q + inject + extract + root)


def margins(low: Branch, high: Branch, exchange: Array, drive: Array) -> tuple[Array, Array]:
    """By how much the low branch fills the segment, and the high branch. At most one is positive.

    A segment of mean density m gains `drive − exchange·m` particles per unit time along its length.
    """
    surplus = low.current - high.current + drive
    return exchange * low.density - surplus, surplus - exchange * high.density


def end_currents(
    low: Branch, high: Branch, exchange: Array, drive: Array, is_low: Array, is_high: Array
) -> tuple[Array, Array]:
    """J_in = min(D, S′) and J_out = min(D′, S), with the choice made by the caller."""
    into = jnp.where(is_high, high.current + (exchange * high.density - drive), low.current)
    out = jnp.where(is_low, low.current + (drive - exchange * low.density), high.current)
    return into, out
