"""The theory of mixed traffic: where motors never meet, against simulation, and under stress.

Name `unmet`, `simulation` or `stress` to run only those.
"""

import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments import mixtures, unmet
from experiments.benchmarks.timing import row
from jaxnet._pairs.doubt import WARNED

VARIED = ("speed", "attachment", "detachment", "pause", "resume", "end")
SPARSE = 0.05  # the covered fraction up to which traffic is said to be dilute


def lone(count=27):
    """A slope is d log(value)/d log(rate). Its error counts against itself, or against 0.1 if it is less."""

    def varied(case, factors):
        own = case.kinds["a"] | {k: case.kinds["a"][k] * v for k, v in zip(VARIED, factors, strict=True)}
        return case._replace(kinds=case.kinds | {"a": own})

    def theory(case):
        net, mixture = case.built()
        return np.array(unmet.seen(jn.solve(net, mixture), net))

    def slopes_of(solved, case):
        """By differences, which the tests compare with the derivatives. Those take long to compile."""
        steps = 1e-3 * np.eye(len(VARIED))
        return (
            np.array([np.log(solved(varied(case, 1 + h)) / solved(varied(case, 1 - h))) for h in steps])
            / 2e-3
        )

    values, slopes = [], []
    for case in map(unmet.random_case, range(count)):
        values.append(np.abs(theory(case) / unmet.exact(case) - 1).max())
        found, exact = (slopes_of(solved, case) for solved in (theory, unmet.exact))
        slopes.append(np.max(np.abs(found - exact) / np.maximum(np.abs(exact), 0.1)))
    row("Worst of a case", "Cases", "Median", "Worst")
    for name, errors in ("Densities and currents", values), ("Their slopes", slopes):
        row(name, len(errors), f"{np.median(errors):.3%}", f"{np.max(errors):.3%}")
    return max(*values, *slopes) < 0.005


def simulation(count=300):
    """A case's error is that of its worst motor."""
    cases, found = list(map(mixtures.case, range(count))), []
    for case in cases:
        state, true = jn.solve(*case.on(), sites=True), mixtures.simulated(case)
        theory = np.array([[state.kinds[name].density, state.kinds[name].current] for name in case.motors])
        found.append(
            [
                *np.abs(theory / true[:, :2] - 1).max(0),
                state.doubt or 0,
                np.abs(true[:, 3] / true[:, 1]).max(),
            ]
        )
    number, current, doubt, noise = np.transpose(found)
    family, dilute = (
        np.array([case.family for case in cases]),
        np.array([case.covered <= SPARSE for case in cases]),
    )
    row("Mixture", "Covered", "Cases", "Number: median, worst", "Current: median, worst", "Within 15%")
    for name in dict.fromkeys(mixtures.FAMILIES):
        for label, chosen in (f"to {SPARSE}", dilute), ("to 0.3", ~dilute):
            own = chosen & (family == name)
            cells = (f"{np.median(v[own]):.1%}, {v[own].max():.0%}" for v in (number, current))
            row(name, label, own.sum(), *cells, f"{np.mean(current[own] < 0.15):.0%}")
    wrong, right = (doubt[own] > WARNED for own in (current > 0.1, current < 0.03))
    print(f"Warned: {wrong.sum()} of {len(wrong)} off by over 10%, {right.sum()} of {len(right)} within 3%.")
    print(f"The simulations' noise: median {np.median(noise):.1%}, worst {noise.max():.1%}.")
    return wrong.mean() >= 0.95 and right.mean() <= 0.25


def stress(count=1000):
    states = [jn.solve(*mixtures.case(seed).on(), sites=True, throw=False) for seed in range(count)]
    steps, failed = np.array([v.steps for v in states]), [k for k, v in enumerate(states) if not v.converged]
    print(
        f"{count - len(failed)} of {count} converge. Steps: {np.median(steps):.0f}, at most {steps.max()}.",
        *failed,
    )
    return not failed


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jn.use_cache()
    parts = {"unmet": lone, "simulation": simulation, "stress": stress}
    sys.exit(sum(not parts[name]() for name in sys.argv[1:] or parts))
