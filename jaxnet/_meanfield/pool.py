"""The share of a finite pool that stays in solution: one more unknown, around the junctions' equations.

Its log odds are found by the secant rule, for which the equation is exactly linear while traffic is dilute.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import by_precision, epsilon
from jaxnet._laws.branches import divide
from jaxnet._process.process import Process

_WIDEST = 40.0  # log odds, beyond which the share is 0 or 1 to rounding
_MOST_ROUNDS = 200  # of a search alone. Bisection would need 60


class PoolSearch(NamedTuple):
    """`low` and `high` bracket the `odds`. `miss` is the last error in them, at `last`."""

    odds: Array
    last: Array
    miss: Array
    low: Array
    high: Array
    rounds: Array
    junction: Array  # at `last`

    @classmethod
    def of(cls, process: Process) -> "PoolSearch":
        """From the isotherms, as if the segments had no ends."""
        bound = process.bound(*process.resting())
        return cls.at(
            jnp.log((1 - bound + epsilon()) / (bound + epsilon())), jnp.zeros(process.wiring.n_junctions)
        )

    @classmethod
    def at(cls, odds: Array, junction: Array) -> "PoolSearch":
        one, none = jnp.ones_like(odds), jnp.zeros((), jnp.int32)
        return cls(odds, odds, one * jnp.inf, -_WIDEST * one, _WIDEST * one, none, junction)

    @property
    def free(self) -> Array:
        return jax.nn.sigmoid(self.odds)


@dataclasses.dataclass(frozen=True)
class Secant:
    hasty_rounds: int = 10
    """These do not wait for the junctions to settle. Later ones do, and so can keep a bracket."""
    near: float = 1e-3
    """A hasty round ends once the junctions move, on average, by under this times the last error."""
    slopes: tuple[float, float] = (0.02, 1e9)
    """The least and the most that the secant may be: 1 is dilute, and it is far more where a wall moves."""
    longest: float = 4.0
    """The most that the log odds move at once."""
    progress: float = 0.5
    """A later round that does not multiply the error by this is followed by bisection."""
    rounding: float = 1e5
    """Where walls are so loose that the bracket closes first, the error may be this many tolerances."""

    def is_near(self, search: PoolSearch, move: Array) -> Array:
        error = jnp.minimum(jnp.abs(search.miss), 1)
        return (search.rounds < self.hasty_rounds) & (jnp.mean(jnp.abs(move)) < self.near * error)

    def updated(
        self, search: PoolSearch, bound: Array, junction: Array, settled: Array
    ) -> tuple[PoolSearch, Array, Array]:
        """Given the share that is `bound`. Also the junctions to expect, and whether this is the solution."""
        odds, tolerance = search.odds, by_precision(1e-11, 2e-5)
        miss = jnp.log(bound + epsilon() ** 2) + jax.nn.softplus(odds)
        low = jnp.where(settled & (miss < 0), odds, search.low)
        high = jnp.where(settled & (miss > 0), odds, search.high)
        closed = high - low < 10 * epsilon() * (1 + jnp.abs(odds))
        right = jnp.abs(search.free + bound - 1) <= tolerance * jnp.where(closed, self.rounding, 1)
        slope = jnp.where(search.rounds > 0, divide(miss - search.miss, odds - search.last, 1.0), 1)
        move = -miss / jnp.where(slope > 0, jnp.clip(slope, *self.slopes), 1)
        following = odds + jnp.clip(move, -self.longest, self.longest)
        slow = (search.rounds > self.hasty_rounds) & (jnp.abs(miss) > self.progress * jnp.abs(search.miss))
        bisects = (following <= low) | (following >= high) | slow & (high - low < self.longest)
        following = jnp.where(right, odds, jnp.where(bisects, (low + high) / 2, following))
        onward = jnp.clip(divide(following - odds, odds - search.last), -1, 1)
        expected = junction + jnp.clip(
            onward * (junction - search.junction), -junction / 2, (1 - junction) / 2
        )
        found = PoolSearch(following, odds, jnp.where(right, 0, miss), low, high, search.rounds + 1, junction)
        return found, expected, settled & right


def share_left(bound: Callable[[Array], Array], like: Array) -> Array:
    """For arrays `like` this, of separate pools of which this function of the free share is `bound`."""

    def searched(_: object, odds: Array) -> Array:
        def one_round(state: tuple[PoolSearch, Array]) -> tuple[PoolSearch, Array]:
            return Secant().updated(state[0], bound(state[0].free), 0 * odds, jnp.ones((), bool))[::2]

        def going(state: tuple[PoolSearch, Array]) -> Array:
            return ~state[1].all() & (state[0].rounds < _MOST_ROUNDS)

        search, found = jax.lax.while_loop(
            going, one_round, (PoolSearch.at(odds, 0 * odds), jnp.zeros(odds.shape, bool))
        )
        return jnp.where(found, search.odds, jnp.nan)

    def miss(odds: Array) -> Array:
        return bound(jax.nn.sigmoid(odds)) - jax.nn.sigmoid(-odds)

    odds = jax.lax.custom_root(miss, 0 * like, searched, lambda linear, y: y / linear(jnp.ones_like(y)))
    return jax.nn.sigmoid(odds)
