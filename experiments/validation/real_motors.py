"""Real motors: the stress set, theory beside simulation, and a fit to lattice data. Arguments pick some."""

import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments import crowds
from experiments.benchmarks.timing import row

THEORIES = {"Long": None, "Finite": True}


def stress():
    failed = []
    for name, sites in THEORIES.items():
        cases = (crowds.case(seed, large=seed // 8 % 2) for seed in range(1000))
        states = [jn.solve(*case, sites=sites, throw=False) for case in cases]
        failed += (own := [k for k, state in enumerate(states) if not state.converged])
        steps = [int(state.steps) for state in states]
        print(
            f"{name}: {len(states) - len(own)} of {len(states)} converge. Steps: median "
            f"{np.median(steps):.0f}, most {max(steps)}",
            *own,
        )
    return not failed


def simulation(count=24):
    """In the covered fraction of each segment. `evolve` runs for as long as the simulation does."""
    row("Network", "Size", "Pool", "Spread", *THEORIES, "`evolve`", "Noise")
    misses = []
    for seed in range(count):
        case, seconds = crowds.case(seed), 6e4 / crowds.HOP
        states = [jn.solve(*case, sites=sites) for sites in THEORIES.values()]
        states.append(jn.evolve(*case, [seconds], start=states[1]).at(0))
        with warnings.catch_warnings(action="ignore"):
            run = jn.simulate(*case, time=seconds, warmup=seconds / 3, key=0, start=states[1], progress=False)
        truth, bath = case.covered(run), case.bath
        errors = [case.covered(state) - truth for state in states]
        errors.append(bath.motor.size * run.segment_density_error[case.real])
        misses.append(np.sqrt(np.mean(np.square(errors), 1)))
        kind = "Filaments" if seed % 2 else "Graph"
        row(kind, bath.motor.size, bath.volume is not None, *(f"{v:.3f}" for v in (truth.std(), *misses[-1])))
    for name, summary in (("Median", np.median), ("Worst", np.max)):
        row(name, "", "", "", *(f"{v:.3f}" for v in summary(misses, 0)))
    return True


if __name__ == "__main__":
    parts = {"stress": stress, "simulation": simulation}
    sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))  # noqa: C419
