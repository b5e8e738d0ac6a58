"""Time and peak memory against size, each case in a process of its own. Arguments pick the sizes."""

import itertools
import multiprocessing
import sys
import time

import jax

import jaxnet as jn
from experiments.benchmarks.timing import begin, peak_gigabytes, row

MODELS = {"TASEP-LK": jn.TASEPLK(0.75, 0.15), "TASEP": jn.TASEP(0.4), "PASEP": jn.PASEP(0.4, 0.5)}


def measure(name, junctions, c):
    """Compiled by a call that takes no steps, so that a large case need run only once."""
    net = jn.graphs.erdos_renyi(round(junctions / (0.635 if c == 2 else 1)), c)
    jax.block_until_ready(jn.solve(net, MODELS[name], max_steps=0, throw=False))
    began = time.perf_counter()
    state = jax.block_until_ready(jn.solve(net, MODELS[name], throw=False))
    elapsed, gigabytes = time.perf_counter() - began, peak_gigabytes()
    return (
        name,
        c,
        net.n_junctions,
        net.n_segments,
        elapsed,
        gigabytes,
        int(state.steps),
        bool(state.converged),
    )


if __name__ == "__main__":
    begin("Model", "c", "Junctions", "Segments", "Solve, s", "Peak memory, GB", "Steps", "Converged")
    sizes = [int(float(word)) for word in sys.argv[1:]] or [10**3, 10**4, 10**5]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for junctions, c, name in itertools.product(sizes, (10, 2), MODELS):
            row(*pool.apply(measure, (name, junctions, c)))
