"""The laws of one finite segment against simulation, at random rates that were not fitted.

Errors include the simulation's noise. Runs whose ends and exchange were too slow to settle are left out. For
PASEP, the exact solution stands in wherever it can be computed.
"""

import itertools

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import row
from experiments.finite import data

SEED = 7  # the fit has 0
SIZES, BATCHES, EFFORT = (10, 25, 60, 150, 400), 6, 3.0
AGAIN = 16  # times as long, for the noisiest cases of TASEP-LK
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
    found = np.abs([misses[3], np.abs(misses[:3]).max(0), shape, batch.noise[3]])
    return np.where(data.settled(batch), found, np.nan)


def of_one_size(kind, batches):
    found = np.hstack([errors(kind, batch) for batch in batches])
    if kind == "TASEP-LK":  # with q, the lanes of different batches cannot run together
        noisiest = np.argsort(np.hstack([batch.noise[3] for batch in batches]))[-data.LANES :]
        rates = data.Rates(*np.hstack([batch.rates for batch in batches])[:, noisiest])
        found[:, noisiest] = errors(
            kind, data.simulated(rates, AGAIN * batches[0].time, np.random.default_rng(SEED))
        )
    return found[:, ~np.isnan(found[3])]


def report(kind, how, found):
    rms, worst = np.sqrt(np.mean(found**2, 1)), found.max(1)
    cells = (f"{rms[k]:.4f}, {worst[k]:.3f}" for k in range(3))
    row(kind, how, found.shape[1], *cells, f"{rms[3]:.4f}")


if __name__ == "__main__":
    row("Law", "Rates", "Cases", "Mean density", "Currents", "Profile", "Noise")
    for kind, (how, draw) in itertools.product(data.KINDS, DRAWS.items()):
        batches = data.batches(kind, SIZES * BATCHES, SEED, draw, EFFORT)
        found = [of_one_size(kind, batches[k :: len(SIZES)]) for k in range(len(SIZES))]
        report(kind, how, np.hstack(found))
        for sites, part in zip(SIZES, found, strict=True):
            report("", f"{sites} sites", part)
