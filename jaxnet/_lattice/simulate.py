"""`simulate`: from what users give to a job, and from its result back to their units."""

import dataclasses
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxnet import _resources, _storage
from jaxnet._checks import check_range, is_traced, whole_number
from jaxnet._lattice import planning, running, tracks
from jaxnet._lattice.draws import seed_of
from jaxnet._lattice.followed import Sightings
from jaxnet._lattice.job import FRAMES, Job
from jaxnet._lattice.planning import Plan
from jaxnet._lattice.tally import Run, in_units
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture, Obstacle, first_motor, kinds_of
from jaxnet._models.motor import Bath
from jaxnet._network import Network, mean_length, microns, patches_of
from jaxnet._network.patches import uneven
from jaxnet._results import Initial, with_kinds
from jaxnet._types import Key, Numeric


def _finished(
    runs: list[Run],
    net: Network,
    model: Bath | Mixture | Model,
    plan: Plan,
    job: Job,
    films: list[Sightings],
    interval: float | None,
) -> Run:
    """In the units that were given, with kinds and tracks."""
    _, sites, units, *_ = plan.batch.members
    more: dict[str, Any] = {}
    kinds = kinds_of(model)
    if units.name == "s":
        more["unit"] = float(microns(net, first_motor(model).unit))
        more["site_length"] = more["unit"] * float(mean_length(net)) / float(sites)
    more |= {} if interval is None else {"frame_interval": float(interval)}
    if patches_of(net):
        marked = np.zeros(job.layout.junction_rows[-1] + 1, bool)
        marked[job.layout.segment_rows] = on_sites = uneven(patches_of(net), job.layout.sites)
        more["_patched"] = on_sites, marked[job.path]
    runs = [dataclasses.replace(in_units(run, units, float(sites)), **more) for run in runs]
    if job.blends:
        runs[-len(kinds) :] = planning.with_pools(runs[-len(kinds) :], job)
    obstacles = tuple(
        name for name, one in kinds.items() if isinstance(one, Obstacle) and one.lifetime is None
    )
    for number in (k for k, name in enumerate(kinds, 1) if name in obstacles):  # which vary only by rounding
        still = {k: 0 * v for k, v in vars(runs[number]).items() if k.endswith(("_error", "_time"))}
        runs[number] = dataclasses.replace(runs[number], **still, settled=runs[number].settled | True)
    run = with_kinds(runs, tuple(kinds), obstacles, net.lanes)
    if interval is None:
        return run
    table = tracks.table(net, run, job, films, model)
    own = [table[table["kind"] == name].reset_index(drop=True) for name in run.several_kinds()]
    runs = [dataclasses.replace(run, tracks=rows) for run, rows in zip(runs, [table, *own], strict=True)]
    return with_kinds(runs, tuple(kinds), obstacles, net.lanes)


def _warn_of(run: Run, time: float) -> None:
    if run.interrupted:
        warnings.warn(f"Interrupted: averages cover time {run.time:g} of {time:g}.", RuntimeWarning, 3)
    if not all(np.all(own.settled) for own in (run, *run.kinds.values())):
        warnings.warn(
            f"The simulation has not settled: it still drifts, or its time ({run.time:g}) is short beside "
            f"its autocorrelation time (at least {np.max(run.autocorrelation_time):.3g}). Errors are too "
            "small, above all on segment densities. Raise `warmup` and `time`, or give `start`.",
            RuntimeWarning,
            3,
        )


def simulate(
    net: Network,
    model: Model | Bath | Mixture,
    *,
    sites: int | bool | None = None,
    time: float,
    warmup: float | None = None,
    key: Key,
    replicas: int = 1,
    start: Initial = None,
    path: Sequence[Hashable] | None = None,
    kernel: str | None = None,
    packed: bool = True,
    checkpoint: _storage.PathLike | None = None,
    progress: bool | None = None,
    interval: float | None = None,
    labelled: float | None = None,
) -> Run:
    """Simulate the lattice exactly, in continuous time, and average over it.

    Ctrl-C returns what has been measured, with `interrupted` set. A closed network without exchange holds
    round(density × all sites) particles.

    Args:
        net: The network.
        model: As for `solve`. Parameters of shape (n,) give results with that leading axis. Densities then
            share their random numbers, which smooths curves. In one call, a motor's `step`, its `speed` with
            `end`, and a concentration with `entry` must be single numbers.
        sites: As for `evolve`, rounded to whole numbers. Several kinds, pauses and side steps refuse a
            number, since a coarser lattice would change how often motors meet.
        time: How long to measure: in seconds for a motor, else in 1/p.
        warmup: How long to run before that, in the same unit. By default a fifth of `time`.
        key: A JAX key or a whole number. It gives the same result on any number of cores.
        replicas: The number of independent runs that are averaged.
        start: As for `evolve`.
        path: Names of junctions along which to record a `kymograph`: every site, in the first 1,000 frames.
        kernel: "general" follows the motors, and takes everything. "sequential" tries each site in turn, for
            motors of one site without a pool. "parallel" is for accelerators, and motors of up to 8 sites
            without a pool. The default is the fastest. All are exact, and draw different numbers from one
            key.
        packed: Whether densities share machine words, which is quicker.
        checkpoint: A file that is written every 30 seconds and at Ctrl-C, from which the same call resumes.
            If writing fails, the run warns and goes on. One from an earlier release resumes under the rules
            with which it began, with a warning where those differ.
        progress: Whether to show a bar. By default a long run in a terminal or a notebook does.
        interval: The time between frames, in the unit of `time`. With it, the run has `tracks`. That needs
            single parameters, and a motor on its own sites.
        labelled: The share of the motors that have tracks, by default all. Each is labelled when it lands.

    Returns:
        A `Run`.

    >>> run = jn.simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=4, time=2e4, key=0)
    >>> bool(abs(run.current - 25 / 90) < 4 * run.current_error)
    True
    """
    if is_traced((net, model, key, time, warmup, start, interval, labelled)):
        raise ValueError("`simulate` cannot run under jit, vmap or grad. Use `jaxnet.lattice` there.")
    replicas = whole_number("replicas", replicas, 1)
    check_range("time", time, 0, 1e15, positive=True)
    time, warmup = float(time), float(time) / 5 if warmup is None else warmup
    check_range("warmup", warmup, 0, 1e15)
    asked = planning.Asked(sites, start, path, kernel, replicas, packed, seed_of(key), interval, labelled)
    job, earlier, batch = plan = planning.planned(net, model, asked)
    steps, before = (float(batch.members.units.in_steps(np.float64(span))) for span in (time, warmup))

    def identify(job: Job) -> str:
        return _storage.fingerprint(
            "simulate", job.identity(batch.stranded.value) | {"time": steps, "warmup": before}
        )

    def save(arrays: dict[str, Numeric]) -> None:
        with _storage.going_on("simulation"):
            _storage.save_arrays(str(file), identify(job), arrays)

    file = None if checkpoint is None else _storage.checkpoint_path(checkpoint)
    _resources.require_memory(
        6 * FRAMES * len(job.path) * len(job.tables[0].each_kind()), "The kymograph", "Use a shorter `path`."
    )
    if interval is not None:
        tracks.check_size(
            job.motors[0] * job.labelled * replicas * time / interval, replicas * time / interval
        )
    job, saved = running.resumed(job, earlier, file, identify)
    runs, films = running.finished(
        job, saved, save if file else None, steps, before, progress, bool(batch.shape)
    )
    run = _finished(runs, net, model, plan, job, films, interval)
    _warn_of(run, time)
    return run
