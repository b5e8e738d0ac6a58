"""The Fisher information that a film of single motors is expected to hold, by the likelihoods of its fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import guarded
from jaxnet._compiled import product
from jaxnet._laboratory import hidden, waiting, walking
from jaxnet._laboratory.hidden import Belief, Gait, Outcomes, Steps
from jaxnet._laboratory.pausing import frames_in_a_step
from jaxnet._laboratory.survival import SURE, WAITS
from jaxnet._laboratory.visible import LANDINGS, SPEED, SURVIVAL, predicted
from jaxnet._models.motor import Motor, steady

_ROWS = 256  # of a sheet of made-up steps, which then tells their information to about 3%
_PLACES = (np.arange(16) + 0.5) / 16  # along a filament, at which tracks begin
_NUISANCES = np.array([Gait._fields.index(name) for name in ("localisation", "dispersion")])


class Filming(NamedTuple):
    concentration: Array
    length: Array
    duration: Array
    interval: Array
    filaments: Array
    lanes: Array
    labelled: Array
    bleaching: Array
    localisation: Array
    shortest: Array


def _made_up(gait: Gait) -> Steps:
    """Always from the same random numbers, so that a grid is smooth."""
    (chance, mean, variance, _), shape = Outcomes.of(gait), (_ROWS, hidden.COLUMNS)
    first, second = jax.random.split(jax.random.key(0))
    ends, (uniform, normal) = (
        jnp.cumsum(chance[:, :-1].reshape(2, -1), 1),
        (jax.random.uniform(first, shape), jax.random.normal(second, (2, *shape))),
    )

    def step(state: Array, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        outcome, following = jnp.divmod(jnp.sum(ends[state, :-1] < drawn[0][:, None], 1), 2)
        return following, mean[state, outcome] + jnp.sqrt(variance[state, outcome]) * drawn[1]

    moved = jax.lax.scan(step, jnp.zeros(hidden.COLUMNS, int), (uniform, normal[0]))[1]
    begins = np.broadcast_to(np.arange(_ROWS)[:, None] == 0, shape)
    return Steps(
        begins,
        begins,
        np.ones(shape, bool),
        moved + gait.localisation * jnp.diff(normal[1], axis=0, prepend=0),
    )


def _of_a_step(motor: Motor, film: Filming) -> Array:
    """On the logarithms of `speed`, `pause` and `resume`, while the noise is unknown."""
    rates = film.interval * jnp.array([motor.speed, motor.pause, motor.resume])
    gait = Gait(rates[0], rates[1], rates[2], 0.0, film.localisation, motor.step * rates[0])
    steps, belief = _made_up(gait), Belief(*jnp.ones((3, 2, hidden.COLUMNS)))

    def logarithms(logs: Array) -> Array:
        return hidden.filtered(Gait(*(jnp.array(gait) * jnp.exp(logs))), belief, steps)[1][0].ravel()

    scores = jax.jacfwd(logarithms)(jnp.zeros(len(gait)))
    whole = product(scores.T, scores) / len(scores)
    shared, noise = whole[: len(rates), _NUISANCES], whole[_NUISANCES][:, _NUISANCES]
    return whole[: len(rates), : len(rates)] - product(
        shared, jnp.linalg.solve(noise + 1e-12 * jnp.eye(2), shared.T)
    )


def _spread(motor: Motor, film: Filming) -> tuple[Array, Array]:
    """Of a step: its noise, and that with what pauses add."""
    mean = steady(motor).speed * film.interval
    noise = 2 * film.localisation**2 + motor.step * mean
    if motor.pause is None:
        return jnp.sqrt(noise), jnp.sqrt(noise)
    switches = (motor.pause + motor.resume) * film.interval
    kept = 2 * (switches + jnp.expm1(-switches)) / switches**2
    return jnp.sqrt(noise), jnp.sqrt(noise + mean * (motor.speed * film.interval - mean) * kept)


def _of_losses(trials: Array, chance: Array, slopes: Array) -> Array:
    return product(slopes.T, slopes * (trials / (chance * (1 - chance)))[:, None])


def of_tracks(motor: Motor, film: Filming, names: tuple[str, ...]) -> tuple[Array, Array]:
    """On the logarithms of the rates with these `names`; and the number of tracks. It follows `Tracks.of`."""
    mean, (noise, spread), wait = steady(motor).speed * film.interval, _spread(motor, film), film.shortest - 1
    clear, seen = (
        jnp.maximum(film.length - wait * mean - SURE * spread * jnp.sqrt(wait), 0),
        film.lanes * film.labelled,
    )
    zone, frames = (
        jnp.maximum(waiting.NOISES * noise, waiting.LEAST_ZONE),
        film.filaments * film.duration / film.interval,
    )

    @guarded
    def signals(logs: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        own = motor.replace(**{name: getattr(motor, name) * jnp.exp(logs[k]) for k, name in enumerate(names)})
        given = film.length[None], clear[None, None], film.bleaching, seen, film.interval, film.shortest
        found = {
            label: v.mean(keepdims=True) for label, v in predicted(own, film.concentration, *given).items()
        }
        if own.end is not None:
            found[WAITS] = waiting.hazards(own, film.bleaching, film.interval, zone, 1e-3)
        return found, found

    slopes, found = jax.jacfwd(signals, has_aux=True)(jnp.zeros(len(names)))
    loss, tracks = found[SURVIVAL], found[LANDINGS][0] * film.interval * frames
    reaching = (1 - loss) ** jnp.maximum((film.length - SURE * spread - clear * _PLACES) / mean - 1 - wait, 0)
    trials = tracks * jnp.mean(1 - reaching) / loss
    total = _of_losses(trials, loss, slopes[SURVIVAL])
    total += tracks * product(slopes[LANDINGS].T, slopes[LANDINGS]) / (found[LANDINGS][0] ** 2 + 1e-30)
    steps = tracks * wait + trials[0] * (1 - loss[0])
    if motor.pause is None:
        variance = (steps * motor.step * mean + 2 * film.localisation**2 * tracks) / (
            steps * film.interval + 1e-15
        ) ** 2
        total += product(slopes[SPEED].T, slopes[SPEED]) / (variance + 1e-30)
    else:
        picks = np.eye(len(names))[[names.index(name) for name in ("speed", "pause", "resume")]]
        steps -= tracks * jnp.ceil(walking.SURE * noise / (motor.speed * film.interval))
        every = frames_in_a_step(mean)
        each = _of_a_step(motor, film._replace(interval=jnp.asarray(every) * film.interval))
        total += jnp.maximum(steps, 0) / every * product(picks.T, product(each, picks))
    if motor.end is not None:
        hazard, widths = found[WAITS], np.diff(waiting.AGES, append=2 * waiting.AGES[-1])
        stays = (1 - hazard) ** widths
        there = (
            tracks
            * reaching.mean()
            * (1 - loss) ** ((spread * SURE + mean) / mean)
            * jnp.cumprod(jnp.r_[1 - hazard[0] / 2, stays[:-1]])
        )
        there *= jnp.ceil((zone + noise) / mean) <= waiting.AGES
        is_enough = there.max() >= jnp.maximum(
            waiting.FEWEST[0] * tracks * reaching.mean(), waiting.FEWEST[1]
        )
        total += is_enough * _of_losses(
            there * (1 - stays) / hazard, jnp.clip(hazard, 1e-7, 1 - 1e-7), slopes[WAITS]
        )
    return total, tracks
