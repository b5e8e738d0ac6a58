"""The mean current in jams: of single segments that the fit did not see, and of Kip3 on a filament."""

import warnings

import jax
import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import row
from experiments.finite import jams
from jaxnet._laws import finite

KIP3 = jn.Motor.preset("kip3").replace(step=0.008, end=2.0)
FILAMENT = jn.Network.from_filaments([[(0, 0), (4, 0)]])
MOTORS = {}, {"facilitated": 0.01}, {"size": 2}, {"size": 3}, {"size": 2, "facilitated": 0.01, "end": 0.1}
SECONDS = {100.0: 1e4, 1e3: 2e4, 1e4: 4e5}  # by nM. The fewer holes there are, the longer they take to count


def traced(entry, end, attachment, detachment, facilitated, sites, size):
    """The mean current, and that which leaves the tip. A step is 1 µm and takes 1 s."""
    rates = {"attachment": attachment, "detachment": detachment, "facilitated": facilitated, "size": size}
    bath = jn.Motor(speed=1.0, step=1.0, entry=entry, end=end, **rates).at(1.0)
    state = jn.solve(jn.Network.from_filaments([[(0, 0), (sites, 0)]]), bath, sites=True)
    return state.current, end * state.junction_density[1]


def segments():
    row("Size", "A segment's mean current: rms, worst, within 5%", "A traced filament's", "Leaving its tip")
    for sizes in (1,), (2,), (3, 4, 6):
        rates = jams.drawn(150, np.random.default_rng(7), sizes)
        found = (
            jax.jit(finite.flow)(jams.setting(rates)).current,
            *np.transpose([traced(*v) for v in rates.T]),
        )
        errors = np.abs(np.array(found) / jams.simulated(rates, rows=(2, 4, 1)) - 1)
        row(sizes, *(f"{np.sqrt(np.mean(v**2)):.1%}, {v.max():.1%}, {np.mean(v < 0.05):.0%}" for v in errors))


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
            mean, leaving = (
                state.current / run.current - 1,
                state.junction_density[1] / run.junction_density[1] - 1,
            )
            cells.append(f"{mean:+.1%} ± {run.current_error / run.current:.1%}, {leaving:+.1%}")
        row(changes, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    segments()
    filament()
