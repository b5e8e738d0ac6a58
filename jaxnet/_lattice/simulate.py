"""`simulate`: from what users give to a job, and from its result back to their units."""

import contextlib
import dataclasses
import operator
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxnet import _resources, _storage
from jaxnet._checks import in_range, is_traced, require, whole_number
from jaxnet._lattice import running, tracks
from jaxnet._lattice.draws import seed_of
from jaxnet._lattice.job import FRAMES, KERNELS, Job, check_size, kernel_for
from jaxnet._lattice.layout import Layout, beside_junctions, described
from jaxnet._lattice.tally import Run, in_units
from jaxnet._models.base import Model
from jaxnet._models.motor import Bath
from jaxnet._network import Network, Wiring, mean_length, microns, segments_along
from jaxnet._process.process import Batch, Process
from jaxnet._process.start import Start


def _path(net: Network, layout: Layout, names: Sequence[Hashable] | None) -> np.ndarray:
    """Rows along the junctions `names`, by the first segment between each two."""
    if names is None:
        return np.zeros(0, int)
    segments = segments_along(net, names)
    rows = [layout.junction_rows[net.source[segments[:1]]]]
    for segment in segments:
        if segment < len(layout.sites):  # and not a link
            rows.append(np.arange(layout.first[segment], layout.last[segment]))
        rows.append(layout.junction_rows[net.target[[segment]]])
    return np.concatenate(rows)


def _each(batch: Batch, wiring: Wiring, count: int) -> tuple[Process, ...]:
    """Each member's process. `wiring` has the members' rates at its ends already."""
    given = batch.members.law, batch.members.sites, batch.members.pool
    listed = jax.tree.map(lambda leaf: np.full(count, leaf, float), given)
    return tuple(Process(wiring, *jax.tree.map(operator.itemgetter(k), listed)) for k in range(count))


def _check_filming(batch: Batch, interval: float | None, labelled: float | None) -> None:
    if interval is None:
        if labelled is not None:
            raise ValueError("`labelled` is for tracks: give the `interval` between their frames too.")
        return
    for name, value, most in ("interval", interval, np.inf), ("labelled", labelled, 1):
        if value is not None and in_range(name, value, 0, most, positive=True).ndim:
            raise ValueError(f"`{name}` must be one number.")
    if batch.shape:
        raise ValueError("Tracks are of one motor at one concentration: call `simulate` once for each.")
    if not np.isclose(batch.weight(), 1):
        raise ValueError(
            "On a lattice of other `sites`, a particle is not one motor. For tracks, leave it out."
        )


def _resting(processes: tuple[Process, ...]) -> Start:
    segments, junctions, _ = zip(*map(Start.resting, processes), strict=True)
    return Start(np.stack(segments), np.stack(junctions), None)


def _warn_of(run: Run, time: float) -> None:
    if run.interrupted:
        warnings.warn(f"Interrupted: averages cover time {run.time:g} of {time:g}.", RuntimeWarning, 3)
    if not np.all(run.settled):
        warnings.warn(
            f"The simulation has not settled: it still drifts, or its time ({run.time:g}) is short beside "
            f"its autocorrelation time (at least {np.max(run.autocorrelation_time):.3g}). Errors are too "
            "small, above all on segment densities. Raise `warmup` and `time`, or give `start`.",
            RuntimeWarning,
            3,
        )


def simulate(
    net: Network,
    model: Model | Bath,
    *,
    sites: int | bool | None = None,
    time: float,
    warmup: float | None = None,
    key: Any,
    replicas: int = 1,
    start: Any = None,
    path: Sequence[Hashable] | None = None,
    kernel: str | None = None,
    packed: bool = True,
    checkpoint: _storage.PathLike | None = None,
    progress: bool | None = None,
    interval: float | None = None,
    labelled: float | None = None,
) -> Run:
    """Simulate `model` on `net` exactly, in continuous time, and average over `time` after `warmup`.

    `sites` and `start` are as for `evolve`, and a junction is one site. Times are in seconds for a
    motor, and else in 1/p; `warmup` defaults to a fifth of `time`. Parameters that are 1-D arrays give
    results with that leading axis. Densities then share their random numbers, which smooths curves; for
    independent repeats, use `replicas`, which are averaged.

    `key` is a JAX key or a seed. `path` lists junctions along which to record a kymograph. With an `interval`
    between frames, the run has `tracks` of the share of the motors that is `labelled`, by default all.

    `kernel` is "general", which follows the motors; "sequential", which tries each site in turn; or
    "parallel", for accelerators. The default is the fastest. `packed=False` keeps runs out of each other's
    machine words. With a `checkpoint` file, the same call resumes where it stopped.
    Ctrl-C returns what has been measured, with `interrupted` set.

    >>> import jax, jaxnet as jn
    >>> run = simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=4, time=2e4, key=jax.random.key(0))
    >>> bool(abs(run.current - 25 / 90) < 4 * run.current_error)
    True
    """
    if is_traced((net, model, key, time, warmup, start, interval, labelled)):
        raise ValueError("`simulate` cannot run under jit, vmap or grad. Use `jaxnet.lattice` there.")
    batch, wiring, counts = described(net, model, sites, "`simulate`")
    (_, sites, units, *_), shape = batch.members, batch.shape
    replicas = whole_number("replicas", replicas, 1)
    in_range("time", time, 0, 1e15, positive=True)
    time, warmup = float(time), float(time) / 5 if warmup is None else warmup
    in_range("warmup", warmup, 0, 1e15)
    if len(shape) > 1 or shape == (0,) or np.ndim(units.steps):
        raise ValueError(
            f"Parameters must be numbers or 1-D arrays with entries, and p one number; got shape {shape}."
        )
    _check_filming(batch, interval, labelled)
    chosen, wiring = kernel_for(kernel, wiring, batch.members, interval is not None)
    count, is_plain = shape[0] if shape else 1, batch.members.on(wiring).is_plain
    check_size(net, counts, count, replicas, packed, chosen)
    first = _resting(_each(batch, wiring, count)) if start is None else Start.of(start, net, (count,))
    for fault in () if start is None else first.excesses(batch):
        require(*fault)
    means = np.c_[first.segments, first.junctions].astype(float)
    steps, before = (float(units.in_steps(np.float64(span))) for span in (time, warmup))

    def job_on(wiring: Wiring, counts: np.ndarray, kernel: str) -> Job:
        layout = Layout.of(wiring, counts.astype(np.int64))
        return Job(
            layout=layout,
            processes=_each(batch, wiring, count),
            start=None if start is None and is_plain else means,
            chances=jax.tree.map(np.asarray, first.chances(layout.sites)),
            replicas=replicas,
            kernel=kernel,
            packed=packed and is_plain,
            seed=seed_of(key),
            path=_path(net, layout, path),
            interval=interval and float(units.in_steps(np.float64(interval))),
            labelled=float(labelled or 1),
        )

    def earlier() -> Iterator[Job]:
        """Another machine or release may have chosen another kernel, and added the junctions' sites."""
        if kernel == "general" or interval:
            return
        for sizes in (counts, beside_junctions(wiring, float(sites))):
            for name in KERNELS if kernel is None else (kernel,):
                yield job_on(wiring._replace(passing=None), sizes, name)

    def identify(job: Job) -> str:
        return _storage.fingerprint(
            "simulate", job.identity(batch.stranded.value) | {"time": steps, "warmup": before}
        )

    def save(arrays: dict[str, Any]) -> None:
        with _storage.going_on("simulation"):
            _storage.save_arrays(str(file), identify(job), arrays)

    job = job_on(wiring, counts, chosen)
    file = None if checkpoint is None else _storage.checkpoint_path(checkpoint)
    for name in job.kernels() if kernel is None and chosen != "general" else ():
        with contextlib.suppress(ValueError):  # packed lanes may fit where lists do not
            check_size(net, counts, count, replicas, packed, name)
            job = dataclasses.replace(job, kernel=name)
            break
    _resources.require_memory(6 * FRAMES * len(job.path), "The kymograph", "Use a shorter `path`.")
    if interval is not None:
        tracks.check_size(
            job.motors[0] * job.labelled * replicas * time / interval, replicas * time / interval
        )
    job, saved = running.resumed(job, earlier(), file, identify)
    run, films = running.finished(job, saved, save if file else None, steps, before, progress, bool(shape))
    run = in_units(run, units, float(sites))
    if isinstance(model, Bath) and units.name == "s":
        unit = float(microns(net, model.unit))
        run = dataclasses.replace(run, unit=unit, site_length=unit * float(mean_length(net)) / float(sites))
    if interval is not None:
        run = dataclasses.replace(run, frame_interval=float(interval))
        run = dataclasses.replace(
            run, tracks=tracks.table(net, run, job, films, getattr(model, "concentration", None))
        )
    _warn_of(run, time)
    return run
