"""A notebook that runs all day: 300 calls of each function, on networks of ever new lengths and crossings.

The cache on disk is off. A later call's baseline is the first one, which compiles.
"""

import itertools
import sys
import time
import warnings

import jax
import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import row
from jaxnet._compiled.held import maps

CALLS = 300
KIP3 = jn.Motor.preset("kip3").replace(end=2.0)


def mesh(length, rng):
    """One filament of this length, and up to three that cross it."""
    across = [[(x, -1), (x, 1)] for x in length * rng.uniform(0.1, 0.9, rng.integers(1, 4))]
    return jn.Network.from_filaments([[(0, 0), (length, 0)], *across]).crossed(0.3)


JOBS = {
    "occupancy": lambda net, length: jn.observables.occupancy(KIP3, 1.0, length),
    "profiles": lambda net, length: jn.solve(net, KIP3.at(1.0), sites=True).profiles(),
    "evolve": lambda net, length: jn.evolve(net, KIP3.at(1.0), np.arange(1, 2 + length), start=0.0).density,
    "simulate": lambda net, length: jn.simulate(net, KIP3.at(1.0), time=50.0, key=0).density,
    "sweep": lambda net, length: jn.sweep(net, KIP3.at, concentration=[0.1, 1.0, 10.0]).current.values,
}


def measured(job):
    rng = np.random.default_rng(0)
    for length in itertools.chain([4.0], rng.uniform(1, 15, CALLS - 1)):
        net, began = mesh(length, rng), time.perf_counter()
        jax.block_until_ready(job(net, length))
        yield time.perf_counter() - began, maps()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jn.use_cache(False)
    row(
        "Function",
        "First call, s",
        "Later median over it",
        "Under a tenth",
        "New maps by call 100",
        "200",
        "300",
    )
    for name in sys.argv[1:] or JOBS:
        before = maps()
        seconds, held = np.array(list(measured(JOBS[name]))).T
        later = seconds[1:] / seconds[0]
        row(
            name,
            f"{seconds[0]:.1f}",
            f"{np.median(later):.4f}",
            f"{np.mean(later < 0.1):.0%}",
            *(held[99::100] - before).astype(int),
        )
