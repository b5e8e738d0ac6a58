"""Compiled solves with all the features of real motors, beside plain ones on the same networks."""

import itertools

import numpy as np

import jaxnet as jn
from experiments import crowds, meshes
from experiments.benchmarks.timing import begin, by_turns, row, seconds
from jaxnet._network import mean_length

PLAIN = jn.Motor(speed=0.8, step=0.008, attachment=0.01, detachment=0.2, end=20.0)
REAL = PLAIN.replace(size=2.0, facilitated=0.6)
NETWORKS = {
    "Graph, c = 2": lambda: jn.graphs.erdos_renyi(950, 2, seed=0),
    "Graph, c = 10": lambda: jn.graphs.erdos_renyi(500, 10, seed=0),
    "300 filaments": lambda: jn.Network.from_filaments(list(meshes.field(300, 8))).crossed(0.2, 0.1, 1.5),
    "3,000 filaments": lambda: jn.Network.from_filaments(list(meshes.field(3000, 8))).crossed(0.2, 0.1, 1.5),
}


def compare(sites, name):
    """The pool has as many motors as the network has sites."""
    net = NETWORKS[name]()
    unit, volume = crowds.SITES * crowds.STEP / float(mean_length(net)), crowds.SITES * net.n_segments / 18
    plain, real = (m if net.filament.max() >= 0 else m.replace(end=None) for m in (PLAIN, REAL))
    cases = [(net, plain.at(30.0, unit=unit))]
    cases.append((crowds.decorated(net, np.random.default_rng(0)), real.at(30.0, unit=unit, volume=volume)))
    calls = [lambda case=case: jn.solve(*case, sites=sites) for case in cases]
    first, (bare, full) = [f"{seconds(call):.1f}" for call in calls], by_turns(*calls, turns=9)
    steps = ", ".join(str(call().steps) for call in calls)
    row("Finite" if sites else "Long", name, 1e3 * bare, 1e3 * full, full / bare, steps, ", ".join(first))


if __name__ == "__main__":
    begin("Segments", "Network", "Plain, ms", "All features, ms", "Ratio", "Steps", "First calls, s")
    for case in itertools.product((None, True), NETWORKS):
        compare(*case)
