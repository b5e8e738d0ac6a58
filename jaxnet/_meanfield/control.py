"""Pseudo-transient continuation: the length of the time steps, and the trust in slopes.

The equations have kinks, and are singular where particles are conserved. So the root is reached by implicit
Euler steps of the segments' densities, each a `stage` of Newton steps. A step of length Δt ties a segment to
its last density by an extra exchange, `inv_dt` = 1/Δt, which falls as stages succeed. That conserves
particles throughout, and ends at the true equations.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxnet._meanfield.equations import Equations
from jaxnet._process.process import negligible_exchange


@dataclasses.dataclass(frozen=True)
class TimeSteps:
    first: float = 0.05
    """The first 1/Δt, and the largest: a time step in which a motor crosses a few segments."""
    after_easy: float = 0.07
    """The factor on 1/Δt after a stage of at most `easy` steps."""
    after_fair: float = 0.2
    """Likewise for `fair` steps."""
    after_hard: float = 0.4
    """And after a longer one: the harder a stage was, the nearer the next should be."""
    easy: int = 1
    fair: int = 3
    dropped_below: float = 1.0
    """A 1/Δt under this multiple of the true exchange is dropped, since that then does its job."""
    patience: int = 60
    """Steps after which a stage is given up."""
    growing_patience: float = 0.25
    """This share of all steps so far is added, so that a hard problem does not retreat for ever."""
    retreat: float = 8.0
    """The factor on 1/Δt then."""
    drifting: float = 10.0
    """A stage lasts until correlations change by under this times its 1/Δt, or walls lose their place."""
    adrift: float = 30.0
    """A change of this times 1/Δt shows that they have lost it, and raises 1/Δt to match."""
    calm: float = 0.1
    """They change only while the imbalance is under this share of that change, as they need true currents."""

    def follows(self, equations: Equations, inv_dt: Array, drift: Array | float) -> Array:
        return drift <= self.drifting * (inv_dt + equations.law.exchange)

    def caught_up(self, equations: Equations, inv_dt: Array, drift: Array | float) -> Array:
        """1/Δt of a stage that goes on."""
        lost = drift > self.adrift * (inv_dt + equations.law.exchange)
        return jnp.where(lost, jnp.minimum(drift / self.adrift, self.first), inv_dt)

    def least(self, equations: Equations, inv_dt: Array | float) -> Array:
        """1/Δt, dropped where exchange suffices, and kept above rounding where there is none."""
        dropped = jnp.where(inv_dt < self.dropped_below * equations.law.exchange, 0.0, inv_dt)
        return jnp.where(
            equations.process.conserving(), jnp.maximum(inv_dt, negligible_exchange()), dropped
        ).astype(float)

    def factor(self, steps_in_stage: Array) -> Array:
        harder = jnp.where(steps_in_stage <= self.fair, self.after_fair, self.after_hard)
        return jnp.where(steps_in_stage <= self.easy, self.after_easy, harder)

    def is_stuck(self, steps: Array, steps_in_stage: Array) -> Array:
        return steps_in_stage >= self.patience + self.growing_patience * steps.astype(float)

    def retreated(self, equations: Equations, inv_dt: Array) -> Array:
        """A shorter time step; or a longer one after the shortest, in which currents may run backward."""
        shorter = jnp.minimum(self.retreat * (inv_dt + equations.law.exchange), self.first)
        return jnp.where(inv_dt < self.first, shorter, self.after_fair * self.first)


@dataclasses.dataclass(frozen=True)
class Caution:
    """A factor on how far from its phase line a segment is already treated as a wall."""

    worse: float = 1.25
    """A step that multiplies the imbalance by more than this has overshot."""
    raised: float = 3.0
    """The factor on the caution then."""
    relaxed: float = 0.25
    """The factor after any other step. Caution slows every junction, so it is soon dropped."""
    least: float = 0.015
    """Less would take too many steps to raise again."""
    most: float = 1e3
    """More would make every segment a wall, and progress stop."""

    def updated(self, caution: Array, norm: Array, last_norm: Array) -> Array:
        following = caution * jnp.where(norm > self.worse * last_norm, self.raised, self.relaxed)
        return jnp.clip(following, self.least, self.most)


@dataclasses.dataclass(frozen=True)
class Pace:
    """A factor on each pair's step. Pairs creep in a jam, and swing where a junction is nearly free."""

    after: int = 40
    """Steps before it departs from 1, which most solves do not need."""
    onward: float = 1.15
    """The factor on it while a pair keeps its direction."""
    turned: float = 0.5
    """The factor when it turns. Far stronger than `onward`, so that a swing dies out."""
    least: float = 1e-3
    """Less would take too many steps to raise again."""
    most: float = 8.0
    """Enough for the slowest jams of the stress set. More throws walls off their segments."""

    def updated(self, pace: Array, change: Array, steps: Array) -> Array:
        size = jnp.abs(pace) * jnp.where(change * pace < 0, self.turned, self.onward)
        size = jnp.where(steps > self.after, jnp.clip(size, self.least, self.most), 1)
        return jnp.where(change == 0, pace, size * jnp.sign(change))
