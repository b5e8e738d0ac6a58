"""What `benchmarks.device` runs. Each function makes the `Trial` for one size of batch."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxnet as jn
from experiments import programs
from experiments.benchmarks import lattice, walkers
from experiments.benchmarks.timing import built

# The most by which a result may differ from the CPU's in float64, over the largest entry, for each precision.
AGREEMENT = {64: 1e-7, 32: 3e-4}
SLOPES = {64: 1e-6, 32: 1e-2}  # float32 may put a segment on the other side of a phase line
ERRORS = 5  # standard ones, by which a simulation may miss
SAMPLE = 16  # members of a batch that the CPU computes too
TINY = jn.graphs.erdos_renyi(20, 3, 0)


class Trial(NamedTuple):
    """`run` does so many `units` of work. `misses` takes its result, and gives the worst difference from each
    reference, and what that may be. Each of the `baselines` is a call, and the units that it does."""

    run: Callable
    units: float
    misses: Callable
    baselines: dict


def bits():
    return jax.numpy.zeros(()).dtype.itemsize * 8


def on_cpu(function, *arguments, wide=False):
    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64(wide or bits() == 64):
        return jax.device_get(function(*arguments))


@contextlib.contextmanager
def one_core():
    """For every thread of this process, XLA's too."""

    def pin(cores):
        for thread in Path("/proc/self/task").iterdir():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)

    cores = os.sched_getaffinity(0)
    pin({max(cores)})
    try:
        yield
    finally:
        pin(cores)


def difference(found, right):
    return np.max(np.abs(found - right)) / np.max(np.abs(right))


def theory(name, batch, small):
    function, net = programs.THEORY[name]
    tiny = jn.graphs.ring(1) if name == "mixed" else TINY
    run = jax.jit(jax.vmap(functools.partial(function, tiny if small else net)))
    densities, sample = (
        programs.densities(batch),
        np.linspace(0, batch - 1, batch if small else SAMPLE).astype(int),
    )

    def misses(found):
        right, allowed = (
            on_cpu(run, densities[sample], wide=True),
            SLOPES if name == "gradient" else AGREEMENT,
        )
        worst = difference(np.asarray(found)[sample], right) if np.isfinite(found).all() else np.nan
        return {"the CPU": (worst, allowed[bits()])}

    baseline = one_core()(lambda: on_cpu(run, densities[sample])), len(sample)
    return Trial(lambda: run(densities), batch, misses, {"one core": baseline})


def sweep(points, small):
    side = round(points**0.5)
    omega, net = np.geomspace(0.01, 1, side), TINY if small else programs.GRAPH

    def run(omega=omega):
        table = jn.sweep(net, jn.TASEPLK, omega=omega, density=programs.densities(side), progress=False)
        return table.current.values

    def misses(found):
        return {"the CPU": (difference(found, on_cpu(run, wide=True)), AGREEMENT[bits()])}

    some = omega[side // 20 :: 10]  # whole rows, so that each point has as near a start
    baselines = {
        "one core": (one_core()(lambda: on_cpu(run, some)), len(some) * side),
        "all cores": (lambda: on_cpu(run), points),
    }
    return Trial(run, points, misses, baselines)


def _site_time(net, time):
    return (100 * net.n_segments + net.n_junctions) * time


@functools.cache
def _in_c(name):
    """The program lasts as long as the manager does."""
    manager = built(name)
    return manager.__enter__(), manager


def _lattice_in_c(net, model, time):
    return lambda: lattice.in_c(_in_c("lattice")[0], net, model, time, 1), _site_time(net, 1.25 * time)


def _on_a_ring(run, density, sites):
    """In errors. There all arrangements of the particles are equally likely."""
    count = np.rint(np.multiply(density, sites))
    return np.max(np.abs(run.current - count * (sites - count) / sites / (sites - 1)) / run.current_error)


def dense(replicas, small, density=0.5):
    """Whole calls, with the default kernel; but the parallel one where they are `small`."""
    net, time, model = TINY if small else programs.SMALL, 400 if small else 8e3, jn.TASEP(density)
    ring, middle = jn.graphs.ring(net.n_segments), np.size(density) // 2
    baseline = _lattice_in_c(net, jn.TASEP(np.ravel(density)[middle]), time)

    def run(net=net, time=time):
        settings = {"replicas": replicas, "kernel": "parallel" if small else None, "progress": False}
        return jn.simulate(net, model, sites=100, time=time, warmup=time / 4, key=0, **settings)

    def misses(found):
        theirs, (ours, error) = (
            baseline[0](),
            (np.ravel(v)[middle] for v in (found.current, found.current_error)),
        )
        return {
            "C": (abs(ours - theirs["current"]) / np.hypot(error, theirs["current_error"]), ERRORS),
            "a ring": (_on_a_ring(run(ring, time / 4), density, _site_time(ring, 1)), ERRORS),
        }

    return Trial(run, np.size(density) * replicas * baseline[1], misses, {"C": baseline})


def curve(count, small):
    return dense(1, small, np.arange(1, count + 1) / (count + 2))


def ensemble(count, small):
    """`lattice.advance` under `vmap`. From empty, the density of any closed network rises exponentially."""
    net, time, model = TINY if small else programs.SMALL, 64.0 if small else 512.0, jn.TASEPLK(0.5, 0.3)
    run = jax.jit(jax.vmap(functools.partial(programs.advanced, net, model, time)))

    def misses(found):
        exact, found = -0.5 * np.expm1(-2 * 0.3 / 100 * time), np.asarray(found, float)
        return {"the closed form": (abs(found.mean() - exact) / found.std() * count**0.5, ERRORS)}

    seeds, baselines = np.arange(count, dtype=np.uint32), {"C": _lattice_in_c(net, model, 4 * time)}
    return Trial(lambda: run(seeds), count * _site_time(net, time), misses, baselines)


def dilute(replicas, small, density=0.001):
    time = walkers.STEPS / (density * walkers.FILAMENTS * walkers.SITES) / (10 if small else 1)

    def misses(found):
        """Motors that never meet. Those that do, the ends, and the empty start make up to `slack`."""
        kept, slack = (1 + walkers.DETACHMENT) ** -np.arange(1.0, walkers.SITES + 1), 0.005 * density
        miss = max(abs(found.density - density * np.mean(1 - kept)) - slack, 0)
        return {"lone walkers": (miss / found.density_error, ERRORS)}

    def run():
        return walkers.simulated(walkers.separate(), density, time, 0, replicas=replicas)

    baseline = lambda: walkers.in_c(_in_c("walkers")[0], density, time, 1), time
    return Trial(run, replicas * time, misses, {"C": baseline})


class Kind(NamedTuple):
    make: Callable
    sizes: tuple
    small: int
    precisions: tuple = (64, 32)


# A simulation's kernels have types of their own, whatever the precision.
KINDS = {
    "solve": Kind(functools.partial(theory, "solve"), (1, 256, 4096), 3),
    "gradient": Kind(functools.partial(theory, "gradient"), (256, 4096), 3),
    "finite": Kind(functools.partial(theory, "finite"), (256,), 3),
    "evolve": Kind(functools.partial(theory, "evolve"), (1, 256), 3),
    "mixed": Kind(functools.partial(theory, "mixed"), (1, 256), 2, (32,)),
    "sweep": Kind(sweep, (10_000,), 16),
    "dense": Kind(dense, (1, 64, 1024), 4, (64,)),
    "curve": Kind(curve, (128,), 3, (32,)),
    "ensemble": Kind(ensemble, (256, 4096), 64, (32,)),
    "dilute": Kind(dilute, (1, 16), 2, (64,)),
}
