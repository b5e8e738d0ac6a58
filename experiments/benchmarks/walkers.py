"""Whole `simulate` calls beside the C baseline for dilute traffic, on 100 filaments; and in a cell.

Both start empty and take turns. Pin the process to one core, as with `taskset -c 0`.
"""

import subprocess
import warnings

import numpy as np

import jaxnet as jn
from experiments import meshes
from experiments.benchmarks.timing import begin, built, row, seconds

FILAMENTS, SITES, DETACHMENT = 100, 1000, 0.004
STEPS, TURNS = 5e7, 7  # of all motors in one run; and runs


def separate(sites=SITES):
    ends = 2 * np.arange(FILAMENTS)
    return jn.Network.from_edges(ends, ends + 1, np.full(FILAMENTS, float(sites)))


def simulated(net, density, time, seed, pauses=None, **options):
    """A step is 1 µm and takes 1 s."""
    attachment = DETACHMENT * density / (1 - density)
    motor = jn.Motor(speed=1.0, step=1.0, attachment=attachment, detachment=DETACHMENT, end=1.0)
    return jn.simulate(
        net,
        motor.replace(**pauses or {}).at(1.0),
        time=time,
        warmup=0,
        start=0.0,
        key=seed,
        progress=False,
        **options,
    )


def in_c(program, density, time, seed, pauses=None):
    """The mean density."""
    rates = DETACHMENT * density / (1 - density), DETACHMENT, *(pauses.values() if pauses else (0, 0)), 1
    words = [str(word) for word in (program, FILAMENTS, SITES, *rates, time, 1, seed)]
    *_, walking, paused = map(float, subprocess.run(words, capture_output=True, check=True).stdout.split())
    return (walking + paused) / (time * FILAMENTS * SITES)


def compare(program, density):
    net, time, found = separate(), STEPS / (density * FILAMENTS * SITES), []
    compiling = seconds(lambda: simulated(net, density, 1.0, 0))

    def turn(seed):
        seen = []
        ours = seconds(lambda: seen.append(simulated(net, density, time, seed).density.item()))
        theirs = seconds(lambda: seen.append(in_c(program, density, time, seed)))
        return ours, theirs, theirs / ours, *seen

    found = np.array([turn(seed) for seed in range(1, TURNS + 1)])
    medians, spread = np.median(found, 0).tolist(), f"{found[:, 2].min():.2f} to {found[:, 2].max():.2f}"
    row(density, compiling, *medians[:3], spread, *medians[3:])


def longer(factor):
    """As many motors as at density 0.001, on more sites."""
    net = separate(factor * SITES)
    calls = [lambda time=time: simulated(net, 0.001 / factor, time, 0) for time in (1.0, STEPS / 100)]
    row(f"{factor * FILAMENTS * SITES:,} sites", seconds(calls[0]), seconds(calls[1], 3))


def cell(**options):
    net = jn.Network.from_filaments(list(meshes.field(300, 8)))
    bath = jn.Motor.preset("kif5b").at(1.0, unit=390_000 * 0.008 / float(net.length.sum()))
    times = [seconds(lambda: jn.simulate(net, bath, time=600, key=0, **options)) for _ in range(3)]
    row(f"A cell, ten minutes {options or ''}", times[0], min(times[1:]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # a run that starts empty has not settled
    begin("Run", "First call, s", "Warm, s")
    cell()
    cell(interval=0.1)
    for factor in (1, 10, 100):
        longer(factor)
    begin("Density", "Compile, s", "Seconds", "C", "Speed over C's", "Range", "Mean density", "C")
    with built("walkers") as program:
        for density in (0.001, 0.01, 0.1):
            compare(program, density)
