"""Synthetic microscopy: tracks of single motors, and images of single lattice runs with a camera's noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import jaxnet as jn
from jaxnet._compiled import tight

STEP = 0.008


def lone_tracks(
    motor, rng, *, concentration, length, duration, interval, bleaching, lanes=1, shortest=3, noise=0.02
):
    """Motors that never meet, and take Poisson steps. They land from before the film begins."""
    lead = 5 / motor.detachment
    count = rng.poisson(lanes * motor.attachment * concentration * length / STEP * (duration + lead))
    landed, place = rng.uniform(-lead, duration, count), rng.uniform(0, length, count)
    lost = landed + rng.exponential(1 / (motor.detachment + bleaching), count)
    first, end = (np.ceil(np.clip(t, 0, duration) / interval).astype(int) for t in (landed, lost))
    track = np.repeat(np.arange(count), end - first)
    begins = np.searchsorted(track, track)
    age = np.arange(len(track)) - begins
    waited = np.where(age > 0, interval, (first * interval - landed)[track])
    steps = rng.poisson(motor.speed / STEP * waited)
    x = place[track] + STEP * (np.cumsum(steps) - (np.cumsum(steps) - steps)[begins])
    return _found(
        track[x < length], (first[track] + age)[x < length] * interval, x[x < length], rng, shortest, noise
    )


def _found(track, time, x, rng, shortest, noise):
    kept = np.bincount(track)[track] >= shortest
    return {"track": track[kept], "time (s)": time[kept], "x (um)": rng.normal(x[kept], noise)}


@functools.partial(jax.jit, static_argnames=("sites", "size", "tries"))
def _identities(keys, hop, landing, detachment, shed, sites, size, tries):
    """Each site's motor in each frame, by its number; or 0."""
    rate = hop + detachment + shed

    def one(state, draw):
        (row, born), site, u = state, draw[0].astype(int), draw[1] * rate
        near = jax.lax.dynamic_slice(row, (site,), (2 * size + 1,))  # the motor is in the middle
        own, blocked = near[size], near[-1] > 0
        lands = (u < landing) & ~jnp.any(near[1:-1] > 0)
        leaves, moves = (u < detachment + shed * blocked), (u > rate - hop) & ~blocked & (own > 0)
        here = jnp.where(own > 0, jnp.where(leaves | moves, 0, own), lands * (born + 1))
        there = jnp.where(moves & (site < sites - 1), own, near[size + 1])
        return (
            jax.lax.dynamic_update_slice(row, jnp.stack([here, there]), (site + size,)),
            born + lands,
        ), None

    def frame(state, key):
        draws = jax.random.uniform(key, (tries, 2)) * jnp.array([[sites, 1]])
        state = tight(lambda given: (jax.lax.scan(one, *given)[0], given[1]), (state, draws))[0]
        return state, state[0][size:-size]

    return jax.lax.scan(frame, (jnp.zeros(sites + 2 * size, int), 0), keys)[1]


def lattice_tracks(
    motor, rng, *, concentration, length, duration, interval, bleaching, labelled, shortest=3, noise=0.02
):
    """A few labelled motors among many, in random sequential updates of one filament with free ends.

    One run gives a set of tracks for each way to label other motors. It is written apart
    from jaxnet's lattice, whose motors have no identity.
    """
    sites, size, hop = round(length / STEP), int(motor.size or 1), motor.speed / STEP
    shed, landing = motor.facilitated or 0.0, motor.attachment * concentration
    rate = hop + motor.detachment + shed
    lead, frames = int(5 / motor.detachment / interval), round(duration / interval)

    keys = jax.random.split(jax.random.key(rng.integers(2**31)), lead + frames)
    tries = round(sites * rate * interval)
    film = np.asarray(_identities(keys, hop, landing, motor.detachment, shed, sites, size, tries))[lead:]
    when, site = np.nonzero(film)
    order = np.lexsort((when, film[when, site]))
    track, when, site = film[when, site][order], when[order], site[order]
    age = (when - when[np.searchsorted(track, track)] + rng.random(track.max() + 1)[track]) * interval
    lit = rng.exponential(1 / bleaching, track.max() + 1)[track] > age
    label = (rng.random(track.max() + 1) // labelled)[track]
    for seen in (lit & (label == k) for k in range(int(1 / labelled))):
        yield _found(track[seen], when[seen] * interval, (site[seen] + 0.5) * STEP, rng, shortest, noise)


def _shares(places, size, pixel, blur):
    """Of each place's light in each pixel. The first pixel is centred on 0."""
    return np.diff(ndtr(((np.arange(size + 1) - 0.5) * pixel - places[:, None]) / blur))


def camera(motors, rng, brightness=200.0, background=50.0):
    """Photon noise, a gain of 2, an offset of 100 and a read noise of 3 counts."""
    return np.rint(100 + rng.normal(2 * rng.poisson(background + brightness * motors), 3)).astype(np.uint16)


def floods(motor, concentration, length, interval, frames, runs, seed=0):
    """Occupancies (run, frame, site) of a filament that is empty in the first frame."""
    line = jn.Network.from_filaments([[(0, 0), (length, 0)]])

    def run(key):
        empty = jn.lattice.init(line, motor.at(concentration), key=0, start=0.0)
        steps = np.r_[0, np.full(frames - 1, interval)], jax.random.split(key, frames)
        return jax.lax.scan(lambda state, step: (jn.lattice.advance(state, *step),) * 2, empty, steps)[1]

    found = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(seed), runs))
    ends = np.asarray(found.junction_density) > 0
    return np.concatenate([ends[..., :1], found.occupancy, ends[..., 1:]], -1)


def kymograph(occupancy, rng, pixel=0.1, blur=0.12, margin=0.6):
    """Of one run, with the plus end on the right."""
    places = margin + STEP * (np.arange(occupancy.shape[-1]) + 0.5)
    return camera(occupancy @ _shares(places, round((places[-1] + margin) / pixel), pixel, blur), rng)


def snapshots(net, bath, runs, wait, seed=0):
    """The places of the motors on one lattice, every `wait` seconds."""
    state = jn.lattice.init(net, bath, key=seed, start=jn.solve(net, bath, sites=True))
    places = []
    for k, sites in enumerate(state.sites[state.sites > 0]):
        path = net.path(k)
        arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))]
        places.append(
            np.transpose([np.interp((np.arange(sites) + 0.5) / sites * arc[-1], arc, v) for v in path.T])
        )
    places = np.concatenate([*places, net.positions])
    for run in range(runs):
        state = jn.lattice.advance(state, wait, 1000 * seed + run + 1)
        yield places[np.r_[state.occupancy, state.junction_density > 0]]


def micrograph(places, rng, side, pixel=0.1, blur=0.12):
    columns, rows = (_shares(axis, side, pixel, blur) for axis in places.T)
    return camera(rows.T @ columns, rng)
