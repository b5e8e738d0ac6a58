"""Whole `simulate` calls of mixed traffic: with pauses beside C, and by the step beside plain ones.

All take turns. Pin the process to one core, as with `taskset -c 0`.
"""

import warnings

import numpy as np

import jaxnet as jn
from experiments.benchmarks import walkers
from experiments.benchmarks.timing import begin, built, row, seconds

TURNS, PAUSES = 5, {"pause": 0.004, "resume": 0.02}
KINESIN, FAST, DYNEIN = (jn.Motor.preset(name) for name in ("kif5b", "kinesin-3", "ddb"))
NET = jn.Network.from_filaments([[(0, y), (8, y)] for y in range(100)])
MIXTURES = {
    "Three kinesins that step aside": {
        name: KINESIN.replace(speed=speed, sidestep=0.5).at(3.0)
        for name, speed in zip("abc", (0.9, 0.8, 0.7), strict=True)
    },
    "Kinesin-1, kinesin-3 and dynein": {"1": KINESIN.at(4.0), "3": FAST.at(2.0), "dynein": DYNEIN.at(1.0)},
    "Kinesin-1, dynein that dodges, and dots": {
        "kinesin": KINESIN.at(6.0),
        "dynein": DYNEIN.replace(dodge=20.0).at(1.5),
        "dots": jn.Obstacle(2.0),
    },
}


def spread(values):
    return float(np.median(values)), f"{np.min(values):.2f} to {np.max(values):.2f}"


def with_pauses(program, density):
    net, time = walkers.separate(), walkers.STEPS / (density * walkers.FILAMENTS * walkers.SITES)
    compiling, seen = seconds(lambda: walkers.simulated(net, density, 1.0, 0, PAUSES)), []

    def turn(seed):
        ours = seconds(lambda: seen.append(walkers.simulated(net, density, time, seed, PAUSES).density))
        return seconds(lambda: seen.append(walkers.in_c(program, density, time, seed, PAUSES))) / ours

    row(density, compiling, *spread([turn(seed) for seed in range(1, TURNS + 1)]), *map(float, seen[-2:]))


def per_step(net, model, time, seed):
    runs = []
    took = seconds(
        lambda: runs.append(jn.simulate(net, model, time=time, warmup=0, key=seed, progress=False))
    )
    return took / time / sum(abs(own.current) * own.sites.sum() for own in runs[0].kinds.values())


def beside_plain(name, kinds, time=1200.0):
    """The plain run has about as many motors, on one lane."""
    mixed, plain = (NET.replace(lanes=13), jn.Mixture(kinds)), (NET, KINESIN.at(130.0))
    compiling, _ = seconds(lambda: per_step(*mixed, 1.0, 0)), per_step(*plain, 1.0, 0)
    ours, theirs = np.transpose(
        [(per_step(*mixed, time, k), per_step(*plain, time, k)) for k in range(TURNS)]
    )
    row(name, compiling, 1e9 * float(np.median(ours)), 1e9 * float(np.median(theirs)), *spread(ours / theirs))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # a run without a warm-up has not settled
    begin("On 13 lanes", "Compile, s", "A step, ns", "A plain one", "Ratio", "Range")
    for name, kinds in MIXTURES.items():
        beside_plain(name, kinds)
    begin("Density", "Compile, s", "Speed over C's", "Range", "Mean density", "C")
    with built("walkers") as program:
        for density in (0.001, 0.01, 0.1):
            with_pauses(program, density)
