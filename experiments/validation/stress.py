"""Solves the whole stress set in float64, and in the other runs a seventh of its varied part.

Arguments pick some of these runs, as in `stress float64 20`.
"""

import itertools
import sys
import time

import jax
import numpy as np

import jaxnet as jn
from experiments import stress_set

RUNS = {"float64": None, "float32": None, "20": 20, "400": 400}


def run(name, kind):
    sites, rows = RUNS[name], []
    varied = itertools.islice(stress_set.varied_cases(kind), 0, None, 1 if name == "float64" else 7)
    for case in itertools.chain(stress_set.cases(kind), varied):
        began = time.perf_counter()
        state = stress_set.solve(case, sites)
        elapsed = time.perf_counter() - began
        error = state.residual if sites else stress_set.check(case, state)
        rows.append((state.converged, error, state.steps, elapsed))
        if not state.converged or (name == "float64" and not error < 1e-9):
            print(
                f"  FAILED {case}: {state.steps} steps, residual {state.residual:.0e}, violation {error:.0e}"
            )
    converged, error, steps, seconds = np.array(rows, float).T
    print(
        f"{name:>7} {kind:<7} converged {converged.sum():.0f}/{len(rows)}, worst violation "
        f"{error[converged > 0].max():.1e}, steps median {np.median(steps):.0f} most {steps.max():.0f}, "
        f"median time {1e3 * np.median(seconds):.0f} ms",
        flush=True,
    )
    return converged.all() and (name != "float64" or error.max() < 1e-9)


def with_correlations(kind, sites=None, step=7):
    """Beside the plain solve of each case, both compiled first."""
    rows = []
    for case in itertools.islice(
        itertools.chain(stress_set.cases(kind), stress_set.varied_cases(kind)), 0, None, step
    ):
        rows.append([])
        for correlations in (False, True):
            jn.solve(case.net, case.model, sites=sites, correlations=correlations, max_steps=0, throw=False)
            began = time.perf_counter()
            state = stress_set.solve(case, sites, correlations)
            rows[-1].append(time.perf_counter() - began)
        rows[-1].append(state.converged)
        if not state.converged:
            print(f"  FAILED {case}: residual {state.residual:.0e}", flush=True)
    plain, paired, converged = np.array(rows, float).T
    print(
        f"correlations, {sites or 'infinite'} sites, {kind}: converged {converged.sum():.0f}/{len(rows)}, in "
        f"{paired.sum() / plain.sum():.1f} times as long, median {np.median(paired / plain):.1f}",
        flush=True,
    )
    return converged.all()


if __name__ == "__main__":
    passed = []
    for name in sys.argv[1:] or [*RUNS, "correlations"]:
        if name == "correlations":
            passed += [
                with_correlations(kind, *how) for how in ((None, 3), (20, 151)) for kind in stress_set.KINDS
            ]
            continue
        with jax.enable_x64(name != "float32"):
            passed += [run(name, kind) for kind in stress_set.KINDS]
    sys.exit(not all(passed))
