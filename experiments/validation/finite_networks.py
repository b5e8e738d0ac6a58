"""Mean field with infinite and with finite segments, against long simulations of closed networks.

Each run averages 32 replicas, which start from the infinite theory. † marks one whose time is short beside
its autocorrelation time, so that its noise is underestimated.
"""

import itertools
import sys
import warnings
from types import SimpleNamespace

import numpy as np

import jaxnet as jn
from experiments import stress_set

GRAPHS = {
    "regular, c = 3": jn.graphs.random_regular(16, 3),
    "irregular, c = 3": jn.graphs.erdos_renyi(24, 3, seed=1),
    "irregular, c = 8": jn.graphs.erdos_renyi(13, 8, seed=1),
}
MODELS = {"TASEP": jn.TASEP(0.4), "PASEP": jn.PASEP(0.4, 0.5), "TASEP-LK": jn.TASEPLK(0.4, 0.1)}
# Warm-up and time. A free wall forgets its place in about N²/2, and with this exchange in 5N.
TIMES = {20: (4e4, 8e4), 100: (2e4, 8e4), 400: (1.6e5, 8e4)}
TIMES_WITH_EXCHANGE = {20: (4e4, 8e4), 100: (5e3, 2.5e4), 400: (1e4, 5e4)}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def row(graph, name, sites):
    net, model = GRAPHS[graph], MODELS[name]
    warmup, time = (TIMES_WITH_EXCHANGE if model.exchange else TIMES)[sites]
    case = SimpleNamespace(net=net, model=model)
    states = stress_set.solve(case), stress_set.solve(case, sites)
    predicted = [state.segment_density[: net.n_segments] for state in states]
    with warnings.catch_warnings(action="ignore"):  # the table says which runs have not settled
        run = jn.simulate(
            net,
            model,
            sites=sites,
            time=time,
            warmup=warmup,
            key=0,
            replicas=32,
            start=predicted[0],
            progress=False,
        )
    densities = (f"{rms(density - run.segment_density):.3f}" for density in predicted)
    currents = (f"{100 * (state.current / run.current - 1):+.1f}" for state in states)
    noise = f"{rms(run.segment_density_error):.3f}" + "†" * (not run.settled)
    return f"| {name} | {graph} | {sites} | {' | '.join([*densities, noise, *currents])} |"


if __name__ == "__main__":
    print("| Model | Graph | Sites | ρ, infinite | ρ, finite | ρ, noise | J %, infinite | J %, finite |")
    print("|---" * 8 + "|")
    for name, graph, sites in itertools.product(sys.argv[1:] or MODELS, GRAPHS, TIMES):
        print(row(graph, name, sites), flush=True)
