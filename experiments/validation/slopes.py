"""The slopes of `expect`, in units of their own errors: against the master equation, and against
differences."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxnet as jn
from experiments import meshes
from experiments.benchmarks.timing import row
from jaxnet._fitting.uncertainty import student
from tests import test_expect as tiny

RATES = {
    "speed": 0.8,
    "attachment": 0.004,
    "detachment": 0.8,
    "pause": 0.4,
    "resume": 2.0,
    "facilitated": 1.0,
}
NUDGE = 0.15  # of a logarithm, each way


def report(name, misses, relative):
    covered = np.mean(np.abs(misses) < student(tiny.BATCHES - 1))
    row(name, misses.size, f"{covered:.0%}", f"{np.abs(misses).max():.1f}", f"{relative:.1%}")


def small(keys=8):
    for name, case in tiny.TINY.items():
        right = tiny.exact(case)[1]
        runs = np.array([tiny.simulated(case, 1e6, key)[1] for key in range(keys)])
        misses = np.array([tiny.in_errors(run, right) for run in runs])[:, np.abs(right) > 1e-6]
        report(name, misses, np.abs(runs.mean((0, 1)) - right).max() / np.abs(right).max())


def large(keys=24, time=2500):
    """Kinesin among dynein on 12 crossing filaments. The differences are of runs that are four times as
    long."""
    net = jn.Network.from_filaments([4 * line for line in meshes.field(12, 8)]).crossed(0.2, 0.05)

    def averages(logs, key, time):
        kinesin = jn.Motor(
            step=0.008, end=20.0, **{k: v * jnp.exp(x) for (k, v), x in zip(RATES.items(), logs, strict=True)}
        )
        mixture = jn.Mixture({"kinesin": kinesin.at(1.0), "dynein": jn.Motor.preset("ddb").at(20.0)})
        own = jn.expect(net, mixture, time=time, warmup=60, key=key, batches=tiny.BATCHES).kinds["kinesin"]
        return jnp.log(jnp.stack([own.density, own.current], 1))

    nudges = NUDGE * np.eye(len(RATES))
    changes = np.stack([averages(h, 99, 4 * time) - averages(-h, 98, 4 * time) for h in nudges], -1) / (
        2 * NUDGE
    )
    runs = np.array([jax.jacfwd(averages)(np.zeros(len(RATES)), key, time) for key in range(keys)])
    errors = np.sqrt((runs.var(1, ddof=1) + changes.var(0, ddof=1)) / tiny.BATCHES)
    right = changes.mean(0)
    report(
        "A mesh",
        (runs.mean(1) - right) / errors,
        np.abs(runs.mean((0, 1)) - right).max() / np.abs(right).max(),
    )
    print("Differences", right, "Slopes", runs.mean((0, 1)), "The error of one run", errors.mean(0), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    row(
        "Case", "Slopes", "Within the 95% interval", "Worst, in errors", "Worst of the mean, over the largest"
    )
    small()
    large()
