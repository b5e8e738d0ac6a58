"""Mean field with infinite and with finite segments, against long simulations of closed networks."""

import itertools
import sys
import warnings

import numpy as np

import jaxnet as jn

GRAPHS = {
    "regular, c = 3": jn.graphs.random_regular(24, 3),
    "irregular, c = 3": jn.graphs.erdos_renyi(30, 3, seed=1),
    "irregular, c = 8": jn.graphs.erdos_renyi(16, 8, seed=1),
}
MODELS = {"TASEP": jn.TASEP(0.4), "PASEP": jn.PASEP(0.4, 0.5), "TASEP-LK": jn.TASEPLK(0.4, 0.1)}
TIME = {20: 2e5, 100: 5e4, 400: 1.5e4}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def row(graph, name, sites):
    net, model = GRAPHS[graph], MODELS[name]
    states = jn.solve(net, model), jn.solve(net, model, sites=sites)
    with warnings.catch_warnings(action="ignore"):  # the table says which runs have not settled
        run = jn.simulate(
            net,
            model,
            sites=sites,
            time=TIME[sites],
            warmup=TIME[sites] / 2,
            key=0,
            replicas=32,
            progress=False,
        )
    densities = (f"{rms(state.segment_density - run.segment_density):.3f}" for state in states)
    currents = (f"{100 * (state.current / run.current - 1):+.1f}" for state in states)
    noise = f"{rms(run.segment_density_error):.3f}" + "†" * (not run.settled)
    return f"| {name} | {graph} | {sites} | {' | '.join([*densities, noise, *currents])} |"


if __name__ == "__main__":
    print("| Model | Graph | Sites | ρ, infinite | ρ, finite | ρ, noise | J %, infinite | J %, finite |")
    print("|---" * 8 + "|")
    for name, graph, sites in itertools.product(sys.argv[1:] or MODELS, GRAPHS, TIME):
        print(row(graph, name, sites), flush=True)
