"""How long motors that have walked to the plus end wait there, which tells their rate of leaving it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._laboratory import walking
from jaxnet._laboratory.observation import Observation
from jaxnet._laboratory.runs import Recording, Runs, kaplan_meier, losses_by_age
from jaxnet._models.motor import Motor
from jaxnet._types import Numeric

AGES = np.unique(np.rint(np.geomspace(1, 4096, 40)))  # frames at the tip, at which the hazard is computed
NOISES = 2  # of a step, within which a spot is at the tip
LEAST_ZONE = 0.05  # µm, but at least: a few motors in a queue, and about the error of a traced end
FEWEST = 0.3, 10  # a share of the arrivals, and a number. Fewer might only have paused near the tip
_LONGEST_QUEUE = 3.0  # motors on a lane, beyond which the wait is mostly for the jam


class Waits(NamedTuple):
    """Losses of spots within the `zone` of the tip, where a lane has a mean `queue` of so many motors."""

    losses: Observation
    survival: tuple[np.ndarray, ...]
    zone: float
    queue: float

    @classmethod
    def of(cls, runs: Runs, film: Recording, lengths: np.ndarray, step: float, seen: float) -> "Waits | None":
        """A wait counts once a motor with this mean `step` must have arrived. `seen` is the number of lanes,
        times the share that is labelled."""
        zone = max(NOISES * (noise := walking.noise_of(runs)), LEAST_ZONE)
        there = ~runs.always(runs.x < lengths[runs.filament] - zone)
        queue = there.sum() / (film.last - runs.frame.min() + 1) / len(lengths) / seen
        arrives = there & (~np.roll(there, 1) | (runs.first == np.arange(len(there))))
        there &= ~runs.always(~(arrives & walking.has_moved(runs)))
        before = np.cumsum(there) - there
        age, skipped = before - before[runs.first], np.ceil((zone + noise) / step) if step > 0 else np.inf
        tried = there & runs.always(runs.followed) & (runs.frame < film.last) & (age >= skipped)
        tried &= runs.frame - runs.frame[runs.first] >= film.shortest - 1
        arrivals, waits = np.sum(there & (age == 0)), len(np.unique(runs.track[tried]))
        if waits < max(FEWEST[0] * arrivals, FEWEST[1]) or queue > _LONGEST_QUEUE:
            return None
        trials = age[tried], np.ones(tried.sum(), int), ~runs.steps()[0][tried]
        cell = np.searchsorted(AGES, age[tried], "right") - 1
        return cls(losses_by_age(*trials, cell, len(AGES)), kaplan_meier(*trials), zone, float(queue))


def hazards(
    motor: Motor, bleaching: Numeric, interval: Numeric, zone: Array | float, queue: Array | float
) -> Array:
    """The chance of a loss in the frame after each of the `AGES`.

    A motor arrives walking, and does not leave while it is paused. Only the first of a queue leaves. Its
    length is taken as negative binomial, which is exact if motors leave only by the tip, or only detach.
    """
    stops = (0.0, motor.end + 1) if motor.pause is None else (motor.pause, motor.resume)
    given = motor.speed, motor.end, *stops, motor.detachment + bleaching
    speed, end, pause, resume, loss = (interval * rate for rate in given)
    leaving = end * resume / (pause + resume)
    shape = 1 + 2 * loss / leaving
    end *= -jnp.expm1(-shape * jnp.log1p(queue / shape)) / queue
    total = end + pause + resume
    gap = jnp.sqrt((end + pause - resume) ** 2 + 4 * pause * resume)
    slow = 2 * end * resume / (total + gap)
    time = jnp.maximum(AGES + 0.5 - zone / speed, 0)
    # The two exponentials of a motor that begins walking, of which the slower is taken out.
    left, later = ((gap - end + slow) + (end - slow) * jnp.exp(-gap * t) for t in (time, time + 1))
    return 1 - jnp.exp(-slow - loss) * later / left
