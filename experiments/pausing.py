"""Synthetic tracks of motors that pause, wait at the tip or turn round: by single walkers, or from the
lattice."""

import numpy as np
import pandas as pd

import jaxnet as jn

STEP = 0.008
MOTOR = jn.Motor(speed=0.8, step=STEP, attachment=0.004, detachment=0.2, pause=0.4, resume=0.8, end=0.5)
FILM = {
    "concentration": 0.01,
    "lanes": 13,
    "length": 6.0,
    "duration": 1000.0,
    "interval": 0.2,
    "bleaching": 0.05,
}


def _found(track, time, x, rng, noise, missed, shortest=3):
    """A tracker misses some frames, but neither end of a track."""
    ends = (np.diff(track, prepend=-1) != 0) | (np.diff(track, append=-1) != 0)
    kept = (np.bincount(track)[track] >= shortest) & (ends | (rng.random(len(track)) >= missed))
    return pd.DataFrame({"track": track[kept], "time (s)": time[kept], "x (um)": rng.normal(x[kept], noise)})


def _walk(motor, rng, site, last, frames, back):
    """One motor's sites at the times of these `frames` since it landed, step by step, until it leaves the
    tip."""
    time, walking, times, sites = 0.0, True, [[0.0]], [[site]]
    while time < frames[-1]:
        rate = (motor.pause or 1e-9) if walking else motor.resume
        stay = min(rng.exponential(1 / rate), frames[-1] + 1 - time)
        steps = np.sort(
            rng.uniform(time, time + stay, rng.poisson((motor.speed if walking else back) / STEP * stay))
        )
        steps = steps[: last - site] if walking else steps[:site]
        times.append(steps)
        sites.append(site + (1 if walking else -1) * np.arange(1, len(steps) + 1))
        site += len(steps) if walking else -len(steps)
        leaves = (steps[-1] if len(steps) else time) + rng.exponential(1 / (motor.end or 1e9))
        if site == (last if walking else 0 if back else -1) and leaves < time + stay:
            frames = frames[frames < leaves]
            break
        time, walking = time + stay, not walking
    return np.concatenate(sites)[np.searchsorted(np.concatenate(times), frames, "right") - 1]


def lone(
    motor,
    rng,
    *,
    concentration,
    lanes,
    length,
    duration,
    interval,
    bleaching,
    noise=0.02,
    missed=0.0,
    back=0.0,
    spread=0.0,
):
    """Motors that never meet. With a speed `back`, they walk back in place of pausing. Their own speeds
    differ by the relative `spread`."""
    lead, last, tracks = 5 / motor.detachment, round(length / STEP) - 1, []
    count = rng.poisson(lanes * motor.attachment * concentration * length / STEP * (duration + lead))
    for number, landed in enumerate(rng.uniform(-lead, duration, count)):
        ends = np.clip([landed, landed + rng.exponential(1 / (motor.detachment + bleaching))], 0, duration)
        if len(times := np.arange(*np.ceil(ends / interval)) * interval):
            own = motor.replace(speed=motor.speed * rng.lognormal(0, spread)) if spread else motor
            sites = _walk(own, rng, rng.integers(last + 1), last, times - landed, back)
            tracks.append(np.stack([np.full(len(sites), number), times[: len(sites)], (sites + 0.5) * STEP]))
    track, time, x = np.hstack(tracks)
    return _found(track.astype(int), time, x, rng, noise, missed)


def on_lattice(
    motor, rng, *, concentration, lanes, length, duration, interval, bleaching, noise=0.02, missed=0.0
):
    net = jn.Network.from_filaments([[(0, 0), (length, 0)]]).replace(lanes=lanes)
    bath = motor.replace(end=motor.end or motor.speed / STEP).at(concentration)
    key = int(rng.integers(2**31))
    spots = jn.simulate(
        net, bath, time=duration, warmup=60, interval=interval, key=key, progress=False
    ).tracks
    track, time, x = (spots[name].to_numpy() for name in ("track", "time (s)", "position (µm)"))
    age = time - time[np.searchsorted(track, track)] + interval * rng.random(track.max() + 1)[track]
    lit = bleaching * age < rng.exponential(size=track.max() + 1)[track]
    return _found(track[lit], time[lit], x[lit], rng, noise, missed)


def read(table, **film):
    return jn.read_measurements(table, plus_end="right", **FILM | film)
