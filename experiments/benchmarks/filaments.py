"""Building networks from synthetic filaments of 100 points, each of which crosses about five others."""

import multiprocessing
import time

import jaxnet as jn
from experiments import meshes
from experiments.benchmarks.timing import begin, peak_gigabytes, row


def measure(count):
    lines = list(meshes.field(count, 100))
    began = time.perf_counter()
    net = jn.Network.from_filaments(lines)
    return count, (net.filament < 0).sum() // 4, time.perf_counter() - began, peak_gigabytes()


if __name__ == "__main__":
    begin("Filaments", "Crossings", "Seconds", "Peak memory, GB")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for count in (10**4, 10**5):
            row(*pool.apply(measure, (count,)))
