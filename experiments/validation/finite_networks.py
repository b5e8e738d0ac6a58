"""Three theories against simulations of closed networks: infinite segments, finite ones, and those with
correlations. Runs start from the last. † marks one that has not settled, so that its noise is underestimated.
"""

import itertools
import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import row

GRAPHS = {
    "regular, c = 3": jn.graphs.random_regular(16, 3),
    "irregular, c = 3": jn.graphs.erdos_renyi(24, 3, seed=1),
    "irregular, c = 8": jn.graphs.erdos_renyi(13, 8, seed=1),
}
MODELS = {"TASEP": jn.TASEP(0.4), "PASEP": jn.PASEP(0.4, 0.5), "TASEP-LK": jn.TASEPLK(0.4, 0.1)}
JOINT = {"Both": jn.TASEPLK(0.4, 0.1, 0.3)}
TIMES = {20: (1e4, 2e5), 100: (1.5e4, 6e4), 200: (5e3, 3e4), 400: (1e4, 3e4)}  # warm-up and time


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def compare(name, graph, sites):
    net, model, (warmup, time) = GRAPHS[graph], (MODELS | JOINT)[name], TIMES[sites]
    states = [
        jn.solve(net, model, sites=n, correlations=k)
        for n, k in ((None, False), (sites, False), (sites, True))
    ]
    with warnings.catch_warnings(action="ignore"):  # the table says which runs have not settled
        run = jn.simulate(
            net, model, sites=sites, time=time, warmup=warmup, key=0, start=states[2], progress=False
        )
    densities = (f"{rms(state.segment_density - run.segment_density):.3f}" for state in states)
    currents = (f"{100 * (state.current / run.current - 1):+.2f}" for state in states)
    noise = f"{rms(run.segment_density_error):.3f}" + "†" * (not run.settled)
    row(name, graph, sites, *densities, noise, *currents, f"{100 * run.current_error / run.current:.2f}")


if __name__ == "__main__":
    columns = ("infinite", "finite", "pairs", "noise")
    row(
        "Model",
        "Graph",
        "Sites",
        *(f"{quantity}, {column}" for quantity in ("ρ", "J %") for column in columns),
    )
    for case in itertools.product(sys.argv[1:] or MODELS, GRAPHS, (20, 100, 400)):
        compare(*case)
    for graph in list(GRAPHS)[1:]:
        compare("Both", graph, 200)
