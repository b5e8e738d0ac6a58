"""The mean current in jams: of single segments that the fit did not see, and of Kip3 on a filament."""

import warnings

import jax
import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import row
from experiments.finite import jams
from jaxnet._laws import finite

KIP3 = jn.Motor.preset("kip3").replace(step=0.008, end=2.0)
FILAMENT = jn.Network.from_edges([0], [1], [4.0])
MOTORS = {}, {"facilitated": 0.01}, {"size": 2}, {"size": 3}, {"size": 2, "facilitated": 0.01, "end": 0.1}
SECONDS = {100.0: 1e4, 1e3: 2e4, 1e4: 4e4}  # by nM. The fewer holes there are, the longer they take to count


def segments():
    row("Size", "Cases", "rms", "Worst", "Within 5%")
    for sizes in (1,), (2,), (3, 4, 6):
        rates = jams.drawn(150, np.random.default_rng(7), sizes)
        error = np.abs(jax.jit(finite.flow)(jams.setting(rates)).current / jams.simulated(rates)[2] - 1)
        row(
            sizes,
            len(error),
            f"{np.sqrt(np.mean(error**2)):.1%}",
            f"{error.max():.1%}",
            f"{np.mean(error < 0.05):.0%}",
        )


def filament():
    row("Motor", *(f"{concentration:g} nM: mean, leaving" for concentration in SECONDS))
    for changes in MOTORS:
        cells = []
        for concentration, seconds in SECONDS.items():
            bath = KIP3.replace(**changes).at(concentration)
            run, state = (
                jn.simulate(FILAMENT, bath, time=seconds, warmup=2e3, key=0, replicas=2),
                jn.solve(FILAMENT, bath, sites=True),
            )
            mean, leaving = state.current / run.current - 1, state.current_out[0] / run.current_out[0] - 1
            cells.append(f"{mean:+.1%} ± {run.current_error / run.current:.1%}, {leaving:+.1%}")
        row(changes, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    segments()
    filament()
