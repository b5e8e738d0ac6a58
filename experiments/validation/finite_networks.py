"""Three theories against simulations of closed networks: infinite segments, finite ones, and those with
correlations. † marks a run that has not settled, so that its noise is underestimated.

The simulations take ten minutes. They are kept in the folder given as the argument, by default
`out/finite_networks`, so a second comparison is quick, and a stopped one goes on.
"""

import itertools
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import row

GRAPHS = {
    "regular, c = 3": jn.graphs.random_regular(16, 3),
    "irregular, c = 3": jn.graphs.erdos_renyi(24, 3, seed=1),
    "irregular, c = 8": jn.graphs.erdos_renyi(13, 8, seed=1),
}
MODELS = {"TASEP": jn.TASEP(0.4), "PASEP": jn.PASEP(0.4, 0.5), "TASEP-LK": jn.TASEPLK(0.4, 0.1)}
MODELS["Both"] = jn.TASEPLK(0.4, 0.1, 0.3)
# For each of the sites. The noise in the current is that of the few motors which pass a bottleneck.
SITES = (20, 100)
TIMES = {"regular, c = 3": (2e5, 1e5), "irregular, c = 3": (8e5, 4e5), "irregular, c = 8": (4e5, 2e5)}
WITH_EXCHANGE = 0.35  # of those times, since exchange forgets a fluctuation sooner


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def duration(name, graph, k):
    return TIMES[graph][k] * (WITH_EXCHANGE if name in ("TASEP-LK", "Both") else 1)


def simulated(name, graph, sites, time, folder):
    net, model = GRAPHS[graph], MODELS[name]
    with warnings.catch_warnings(action="ignore"):  # the table says which runs have not settled
        return jn.simulate(
            net,
            model,
            sites=sites,
            time=time,
            warmup=time / 10,
            key=0,
            start=np.round(jn.solve(net, model).segment_density, 1),
            checkpoint=folder / f"{name}, {graph}, {sites}.npz",
            progress=False,
        )


def compare(name, graph, sites, time, folder):
    net, model = GRAPHS[graph], MODELS[name]
    states = [
        jn.solve(net, model, sites=n, correlations=k)
        for n, k in ((None, False), (sites, False), (sites, True))
    ]
    run = simulated(name, graph, sites, time, folder)
    densities = (f"{rms(state.segment_density - run.segment_density):.3f}" for state in states)
    currents = (f"{100 * (state.current / run.current - 1):+.2f}" for state in states)
    noise = f"{rms(run.segment_density_error):.3f}" + "†" * (not run.settled)
    row(name, graph, sites, *densities, noise, *currents, f"{100 * run.current_error / run.current:.2f}")


if __name__ == "__main__":
    kept = Path(sys.argv[1] if sys.argv[1:] else "out/finite_networks")
    kept.mkdir(parents=True, exist_ok=True)
    columns = ("infinite", "finite", "pairs", "noise")
    row(
        "Model",
        "Graph",
        "Sites",
        *(f"{quantity}, {column}" for quantity in ("ρ", "J %") for column in columns),
    )
    for (k, sites), name, graph in itertools.product(enumerate(SITES), MODELS, GRAPHS):
        compare(name, graph, sites, duration(name, graph, k), kept)
