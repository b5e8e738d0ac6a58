"""Solves the whole stress set in float64; and in float32 and at 20 and 400 sites, a seventh of its varied
part.

Arguments pick some of these runs, as in `stress float64 20`.
"""

import itertools
import sys
import time

import jax
import numpy as np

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


if __name__ == "__main__":
    passed = []
    for name in sys.argv[1:] or RUNS:
        with jax.enable_x64(name != "float32"):
            passed += [run(name, kind) for kind in stress_set.KINDS]
    sys.exit(not all(passed))
