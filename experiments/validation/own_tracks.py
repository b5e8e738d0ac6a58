"""How often the 95% intervals of a fit to `run.tracks` cover the rates that were simulated."""

import sys

import jax
import numpy as np

import jaxnet as jn
from experiments import meshes
from experiments.benchmarks.timing import begin, row

KIF5B, RATES = jn.Motor.preset("kif5b"), ("speed", "attachment", "detachment")
GUESS = KIF5B.replace(speed=0.5, attachment=1e-4, detachment=1.0)
NET = jn.Network.from_filaments(meshes.lines(8, 1, size=14))
CASES = {"20 nM, all labelled": (20.0, 1.0), "1 µM, 2% labelled": (1e3, 0.02)}


def trial(concentration, labelled, key):
    """For each rate: whether it is covered, and its relative error."""
    run = jn.simulate(NET, KIF5B.at(concentration), time=300, key=key, interval=0.1, labelled=labelled)
    fit = jn.fit_motor(jn.read_measurements(run.tracks), GUESS)
    truth, (low, high) = (
        np.array([getattr(KIF5B, k) for k in RATES]),
        np.array([fit.intervals[k] for k in RATES]).T,
    )
    return (low < truth) & (truth < high), np.array([fit.params[k] for k in RATES]) / truth - 1


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    begin("Case", "Rate", "Covered", "Mean error", "Worst")
    for name, case in CASES.items():
        trials = [trial(*case, key) for key in range(int(sys.argv[1]) if sys.argv[1:] else 60)]
        for rate, (covered, error) in zip(RATES, np.transpose(trials), strict=True):
            row(name, rate, f"{covered.mean():.0%}", f"{error.mean():.1%}", f"{np.abs(error).max():.1%}")
