"""Real motors: the stress set, theory beside simulation, and a fit to lattice data. Arguments pick some."""

import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments import crowds
from experiments.benchmarks.timing import row
from jaxnet._process.cautions import PoorTheory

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


def errors(case):
    """Of each theory in the covered fraction, and the simulation's own. `evolve` runs for a third as long."""
    seconds, states = 6e4 / crowds.HOP, [jn.solve(*case, sites=sites) for sites in THEORIES.values()]
    states.append(jn.evolve(*case, [seconds / 3], start=states[1]).at(0))
    with warnings.catch_warnings(action="ignore"):
        run = jn.simulate(*case, time=seconds, warmup=seconds / 3, key=0, start=states[1], progress=False)
    misses = [case.covered(state) - case.covered(run) for state in states]
    return [*misses, case.bath.motor.size * run.segment_density_error[case.real]]


def simulation(count=10):
    """Median and worst rms. As traced, crossings leave some segments only a few sites."""
    row("Network", *THEORIES, "`evolve`", "Noise")
    for name, first, even in (("Graphs", 0, True), ("Filaments", 1, True), ("As traced", 1, False)):
        cases = [crowds.case(first + 2 * k, even=even) for k in range(count)]
        found = [(np.square(errors(case)), np.asarray(case.net.length)[case.real]) for case in cases]
        for label, power in ((name, 0), (f"{name}, weighted by length", 1))[: 2 - even]:
            rms = np.sqrt([np.average(squares, 1, length**power) for squares, length in found])
            row(label, *(f"{np.median(v):.3f}, {v.max():.3f}" for v in rms.T))
    return True


def recovery(sets=100, noise=0.02):
    """One simulation with fresh noise each time, so that coverage includes the theory's own error."""
    bare, tau = (crowds.motility(factors, 300) for factors in (dict.fromkeys(crowds.TAU, 1.0), crowds.TAU))
    truth = {k: getattr(crowds.KINESIN, k) for k in ("speed", "attachment", "detachment", "facilitated")}
    truth |= {f"tau.{name}": factor for name, factor in crowds.TAU.items()}
    rng, fits = np.random.default_rng(0), []
    for _ in range(sets):
        tables = [
            crowds.motility_table(bare, noise, rng),
            crowds.motility_table(tau, noise, rng, decoration="tau"),
        ]
        fits.append(jn.fit_motor(tables, jn.Motor(step=crowds.STEP), [*truth, "size"]))
    print(fits[0])
    sizes = [fit.motor.size for fit in fits]
    print("Preferred sizes:", {size: sizes.count(size) for size in sorted(set(sizes))})
    row("Parameter", "True", "Median", "Covered")
    for name, value in truth.items():
        covered = np.mean([fit.intervals[name][0] < value < fit.intervals[name][1] for fit in fits])
        row(name, value, float(np.median([fit.params[name] for fit in fits])), f"{covered:.0%}")
    return True


if __name__ == "__main__":
    warnings.simplefilter("ignore", PoorTheory)
    parts = {"stress": stress, "simulation": simulation, "recovery": recovery}
    sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))  # noqa: C419
