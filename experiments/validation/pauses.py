"""Bias and coverage of fits to synthetic tracks with pauses, and false claims of pauses. A number gives the
sets."""

import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments import pausing
from experiments.benchmarks.timing import row
from experiments.validation.microscope import report

MAKERS = {"Single walkers": pausing.lone, "Lattice": pausing.on_lattice}
BRIEF = pausing.MOTOR.replace(pause=1.0, resume=3.5)  # 1.4 frames at once
STEADY = pausing.MOTOR.replace(pause=None, resume=None)


def fits(make, motor, sets, **how):
    rng = np.random.default_rng([*map(ord, make.__name__), len(how), round(10 * (motor.pause or 0))])
    return [
        jn.fit_motor(pausing.read(make(motor, rng, **pausing.FILM, missed=0.03, **how))) for _ in range(sets)
    ]


def main(sets=100):
    row("Data", "Sets", "Rate", "Bias", "Scatter", "Covered", "Undetermined", "Poor")
    each = {name: fits(make, pausing.MOTOR, sets) for name, make in MAKERS.items()}
    for name, found in (each | {"Both": [fit for own in each.values() for fit in own]}).items():
        report(name, pausing.MOTOR, found)
    report("Brief pauses", BRIEF, fits(pausing.lone, BRIEF, sets // 2))
    steady = {name: fits(make, STEADY, sets // 2) for name, make in MAKERS.items()}
    steady["Speeds that differ by 20%"] = fits(pausing.lone, STEADY, sets // 4, spread=0.2)
    for name, found in steady.items():
        print(f"{name}: {sum('pause' in fit.params for fit in found)} of {len(found)} claim pauses.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jn.use_cache()
    main(*map(int, sys.argv[1:]))
