"""A 64 × 64 sweep of TASEP-LK beside a loop of cold solves on a random sample of its points."""

import jax
import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import begin, row, seconds

if __name__ == "__main__":
    begin("Points converged", "Sweep, ms per point", "Loop, ms per point", "Ratio", "Largest difference")
    net, tables = jn.graphs.erdos_renyi(950, 2), []
    density, omega = np.linspace(0.02, 0.98, 64), np.geomspace(0.01, 1, 64)
    jn.sweep(net, jn.TASEPLK, density=density[:8], omega=omega, progress=False)
    ours = seconds(
        lambda: tables.append(jn.sweep(net, jn.TASEPLK, density=density, omega=omega, progress=False))
    )
    sample, currents = np.random.default_rng(0).integers(64, size=(200, 2)), []
    jn.solve(net, jn.TASEPLK(0.5, 0.5))
    loop = seconds(
        lambda: currents.extend(
            jax.device_get(jn.solve(net, jn.TASEPLK(density[i], omega[j])).current) for i, j in sample
        )
    )
    difference = np.abs(tables[0].current.values[*sample.T] - currents).max()
    ours, loop = 1e3 * ours / 64**2, 1e3 * loop / len(sample)
    row(f"{int(tables[0].converged.sum())} of {64**2}", ours, loop, loop / ours, float(difference))
