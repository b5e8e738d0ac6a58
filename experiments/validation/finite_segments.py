"""The laws of one finite segment against simulation, at random rates that were not fitted.

Errors include the simulation's noise. Runs whose ends and exchange were too slow to settle are left out.
"""

import itertools

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import row
from experiments.finite import data

SEED = 7  # the fit has 0
SIZES, BATCHES, EFFORT = (10, 25, 60, 150, 400), 6, 4.0
DRAWS = {"whole range": data.drawn, "as motors": data.as_motors}


def predicted(kind, rates):
    alpha, beta, gamma, delta, q, density, omega, sites = rates
    if kind == "TASEP-LK":
        return jn.segment.tasep_lk(alpha, beta, density, omega, sites=int(sites[0]))
    without = jn.segment.pasep(alpha, beta, gamma, delta, q, sites=int(sites[0]))
    if kind == "PASEP":
        return without
    return jn.segment._finite(without, without.sites, rates[:4], q=q, density=density, omega=omega)


def errors(kind, batch):
    """Rows for the mean density, the worst of the three currents, the profile, and the density's noise."""
    law = predicted(kind, batch.rates)
    misses = np.array([law.current_in, law.current_out, law.current, law.density]) - batch.flow
    shape = np.sqrt(np.mean((law.profile() - batch.profile) ** 2, 1))
    return np.abs([misses[3], np.abs(misses[:3]).max(0), shape, batch.noise[3]])[:, data.settled(batch)]


def report(kind, how, found):
    rms, worst = np.sqrt(np.mean(found**2, 1)), found.max(1)
    cells = (f"{rms[k]:.4f}, {worst[k]:.3f}" for k in range(3))
    row(kind, how, found.shape[1], *cells, f"{rms[3]:.4f}")


if __name__ == "__main__":
    row("Law", "Rates", "Cases", "Mean density", "Currents", "Profile", "Noise")
    for kind, (how, draw) in itertools.product(data.KINDS, DRAWS.items()):
        found = [errors(kind, b) for b in data.batches(kind, SIZES * BATCHES, SEED, draw, EFFORT)]
        report(kind, how, np.hstack(found))
        for k, sites in enumerate(SIZES):
            report("", f"{sites} sites", np.hstack(found[k :: len(SIZES)]))
