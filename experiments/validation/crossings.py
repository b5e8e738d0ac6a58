"""Meshes with real crossings: the stress set, and finite-length theory against simulation."""

import itertools
import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments import meshes
from experiments.benchmarks.timing import row

THEORIES = {"Infinite": (False, False), "Finite": (True, False), "Finite, with correlations": (True, True)}


def stress():
    for name, (finite, paired) in THEORIES.items():
        states = [
            jn.solve(net, model, sites=sites if finite else None, correlations=paired, throw=False)
            for net, model, sites in meshes.cases()
        ]
        failed = [k for k, state in enumerate(states) if not state.converged]
        steps = [int(state.steps) for state in states]
        print(
            f"{name}: {len(states) - len(failed)} of {len(states)} converge, in up to {max(steps)} steps",
            *failed,
        )


def simulation():
    """The first 18 meshes. The junctions' constants were chosen on the next 36."""
    row("Model", "Filaments", "Sites", "Spread of densities", "rms error", "With correlations", "Noise")
    for net, model, sites in itertools.islice((c for c in meshes.cases() if c[2] <= 50), 18):
        states = [jn.solve(net, model, sites=sites, correlations=k, throw=False) for k in (False, True)]
        with warnings.catch_warnings(action="ignore"):
            run = jn.simulate(
                net, model, sites=sites, time=1.6e5, warmup=4e4, key=0, start=jn.solve(net, model)
            )
        misses = [state.segment_density - run.segment_density for state in states]
        real = net.filament >= 0
        sizes = (np.sqrt(np.mean(v[real] ** 2)) for v in (*misses, run.segment_density_error))
        numbers = (f"{v:.3f}" for v in (run.segment_density[real].std(), *sizes))
        row(type(model).__name__, net.filament.max() + 1, sites, *numbers)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("stress", "simulation"):
        {"stress": stress, "simulation": simulation}[name]()
