"""Fits of synthetic traces: how often the intervals cover the truth, and what a series of tables adds."""

import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments import synthetic
from experiments.benchmarks.timing import row

TRUTH = {name: getattr(synthetic.MOTOR, name) for name in ("entry", "attachment", "end")} | synthetic.OPTICS


def coverage(sets=200):
    """With the landing rate held, one table determines the rest."""
    names = ("scale", "entry", "end", "blur")
    row("Traces", *names, "Called poor", "Not converged")
    for count in (3, 5, 15):
        tables = (synthetic.table(np.random.default_rng([count, k]), count, 1.6) for k in range(sets))
        fits = [jn.fit_motor(t, synthetic.MOTOR, ["entry", "end"], starts=1, throw=False) for t in tables]
        covered = [np.mean([f.intervals[k][0] <= TRUTH[k] <= f.intervals[k][1] for f in fits]) for k in names]
        poor, failed = np.mean([(f.p_value < 1e-3, not f.converged) for f in fits], 0)
        row(count, *(f"{share:.1%}" for share in (*covered, poor, failed)))


def series():
    rng = np.random.default_rng(0)
    motor = synthetic.MOTOR.replace(entry=0.1, attachment=4e-4, end=4.0)
    known = motor.replace(entry=None, attachment=None, end=None)
    conditions = [(length, amount) for length in (1.0, 3.0) for amount in (1.0, 4.0, 10.0)]
    tables = [synthetic.table(rng, 15, *condition, motor=motor) for condition in conditions]
    for condition, table in zip(conditions, tables, strict=True):
        print(
            condition, "leaves undetermined:", *jn.fit_motor(table, known, starts=3).undetermined, flush=True
        )
    print(jn.fit_motor(tables, known))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Poor fit")
    for name in sys.argv[1:] or ("series", "coverage"):
        {"coverage": coverage, "series": series}[name]()
