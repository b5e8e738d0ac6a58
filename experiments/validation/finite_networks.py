"""Mean field with infinite and with finite segments, against long simulations of closed networks.

Runs start from the infinite theory, so one that has not settled (†) favours that theory.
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
TIME = {20: 8e4, 100: 2.5e4, 400: 6e3}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def row(graph, name, sites):
    net, model = GRAPHS[graph], MODELS[name]
    case = SimpleNamespace(net=net, model=model)
    states = stress_set.solve(case), stress_set.solve(case, sites)
    predicted = [state.segment_density[: net.n_segments] for state in states]
    with warnings.catch_warnings(action="ignore"):  # the table says which runs have not settled
        run = jn.simulate(
            net,
            model,
            sites=sites,
            time=TIME[sites],
            warmup=TIME[sites] / 2,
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
    for name, graph, sites in itertools.product(sys.argv[1:] or MODELS, GRAPHS, TIME):
        print(row(graph, name, sites), flush=True)
