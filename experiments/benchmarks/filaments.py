"""Building networks from synthetic filaments of 100 points, each of which crosses about five others."""

import multiprocessing
import time

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import begin, peak_gigabytes, row


def measure(count):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 100)
    lines = []
    for start in np.sqrt(count / 8) * rng.random((count, 2)) @ [1, 1j]:
        line = start + t * np.exp(1j * (rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.3) * t))
        lines.append(np.c_[line.real, line.imag])
    began = time.perf_counter()
    net = jn.Network.from_filaments(lines)
    return count, (net.filament < 0).sum() // 4, time.perf_counter() - began, peak_gigabytes()


if __name__ == "__main__":
    begin("Filaments", "Crossings", "Seconds", "Peak memory, GB")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for count in (10**4, 10**5):
            row(*pool.apply(measure, (count,)))
