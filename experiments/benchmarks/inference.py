"""The slopes of `expect` beside `simulate`; pauses beside a steady fit of as many tracks; a fit on the
lattice."""

import sys
import warnings

import jax
import numpy as np

import jaxnet as jn
from experiments import pausing
from experiments.benchmarks import pairs
from experiments.benchmarks.timing import begin, by_turns, row, seconds

DENSE = jn.Motor(speed=0.8, step=0.008, attachment=0.01, detachment=0.8, pause=0.5, resume=2.0)
NANOMOLAR = np.array([0.1, 1, 2, 5, 10, 20, 40, 80])


def _beside(name, ours, theirs):
    first, _ = seconds(ours), theirs()
    warm, plain = by_turns(ours, theirs)
    row(name, first, warm, plain, warm / plain)


def slopes():
    line = jn.Network.from_filaments([[(0, 0), (4, 0)]])
    cases = {
        "one filament": (line, jn.Mixture({"kinesin": DENSE.replace(end=20.0).at(5.0)}), 3e4),
        "a jam": (line, jn.Mixture({"kinesin": DENSE.replace(end=1.0).at(100.0)}), 2e3),
        "a pool": (line, jn.Mixture({"kinesin": DENSE.replace(end=20.0).at(5.0, volume=100.0)}), 3e4),
        "two kinds on 300 microtubules": (pairs.cell(300), pairs.mixture(), 300.0),
    }
    for name, (net, mixture, time) in cases.items():
        how = {"time": time, "key": 0}
        _beside(
            f"All slopes, {name}",
            lambda: jax.grad(lambda model: jn.expect(net, model, **how).current)(mixture),  # noqa: B023
            lambda: jn.simulate(net, mixture, progress=False, **how).current,  # noqa: B023
        )


def tracks(duration=33_000.0):
    """With reading. The baseline is the fit that knows no pauses, without its test for them."""
    table = pausing.lone(pausing.MOTOR, np.random.default_rng(0), **pausing.FILM | {"duration": duration})

    def steady():
        found = pausing.read(table, duration=duration)
        found.moves.counted[:] = False
        return jn.fit_motor(found, free=["speed", "attachment", "detachment"]).chi2

    _beside(
        f"{table.track.nunique():,} tracks with pauses",
        lambda: jn.fit_motor(pausing.read(table, duration=duration)).chi2,
        steady,
    )


def lattice():
    ring, rng = (
        jn.Network.from_filaments([[(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]]),
        np.random.default_rng(0),
    )
    mixtures = [jn.Mixture({"kinesin": DENSE.at(amount)}) for amount in NANOMOLAR]
    runs = [
        jn.simulate(ring, one, time=4000 / amount**0.5, key=1, progress=False)
        for one, amount in zip(mixtures, NANOMOLAR, strict=True)
    ]
    speeds = np.array(
        [
            jn.observables.motility(one, ring, run)["kinesin"].speed
            for one, run in zip(mixtures, runs, strict=True)
        ]
    )
    table = {"c (nM)": NANOMOLAR, "speed (um/s)": rng.normal(speeds, 0.01 * speeds), "SEM": 0.01 * speeds}
    given = jn.Motor(step=0.008, detachment=0.8, resume=2.0), ["speed", "attachment", "pause"]
    row(
        "A dense pausing motor on the lattice",
        seconds(lambda: print(jn.fit_motor(table, *given, engine="lattice", key=0))),
        "",
        "",
        "",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    begin("Task", "First call, s", "Warm, s", "Baseline, s", "Ratio")
    parts = {"slopes": slopes, "tracks": tracks, "lattice": lattice}
    for part in sys.argv[1:] or parts:
        parts[part]()
