"""`simulate`: checks, the schedule of calls, progress, checkpoints and Ctrl-C."""

import contextlib
import dataclasses
import itertools
import math
import operator
import signal
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxnet import _resources, _storage
from jaxnet._checks import in_range, is_traced, require, warn, whole_number
from jaxnet._compiled import for_cpu
from jaxnet._lattice import streams
from jaxnet._lattice.cells import LARGEST
from jaxnet._lattice.layout import Layout, beside_junctions, described, fastest
from jaxnet._lattice.sampling import MAX_SAMPLES
from jaxnet._lattice.streams import Job, Stream
from jaxnet._lattice.tally import BLOCKS, Run, Tally, in_units
from jaxnet._models.base import Model
from jaxnet._models.motor import Bath
from jaxnet._network import Network, Wiring, segments_along
from jaxnet._process.process import Batch, Process
from jaxnet._process.start import Start

MAX_SITES = 20_000_000
_FRAMES = 1000
_TRIES_PER_CALL = 3e7  # about a second, so that Ctrl-C is answered soon
_SAVE_EVERY = 30.0  # seconds


class _Schedule(NamedTuple):
    """Time as looks, `interval` apart: first a warm-up, then blocks, in calls of at most `most`."""

    interval: float
    warmup: int
    block: int
    most: int

    @classmethod
    def of(cls, job: Job, time: float, warmup: float) -> "_Schedule":
        tries = streams.tries_per_look(job)
        wanted = tries / np.max(1 + job.q + 2 * job.exchange) / fastest(job.layout.wiring)
        block = math.ceil(time / BLOCKS / wanted)
        most = int(np.clip(_TRIES_PER_CALL / (tries * job.layout.junction_rows[-1]), 1, MAX_SAMPLES))
        return cls(time / BLOCKS / block, math.ceil(warmup / wanted), block, most)

    def calls(self, first: int, warmup: float) -> Iterator[tuple[int, int, int, int, float]]:
        """From call `first` on: its number, block (−1 in the warm-up), looks before it, looks, interval."""
        before, each = (math.ceil(looks / self.most) for looks in (self.warmup, self.block))
        for call in range(first, before + BLOCKS * each):
            block, part = (-1, call) if call < before else divmod(call - before, each)
            size, interval = (self.warmup, warmup / self.warmup) if block < 0 else (self.block, self.interval)
            yield call, block, part * self.most, min(self.most, size - part * self.most), interval


def as_key(key: Any) -> Any:
    seeded = isinstance(key, int | np.integer)
    return jax.random.key(whole_number("key", key, 0, 2**32 - 1)) if seeded else key


def _seed(key: Any) -> tuple[int, ...]:
    key = as_key(key)
    try:
        data = np.asarray(jax.random.key_data(key))
    except (TypeError, ValueError):
        data = np.zeros(())
    if data.ndim != 1:
        raise ValueError(f"`key` must be one key, as from jax.random.key(0), or a seed; got {key!r}.")
    return tuple(data.tolist())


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


def chosen_kernel(kernel: str | None, batch: Batch) -> str:
    remedy = None
    if batch.members.pool is not None:
        remedy = 'A pool ties all sites together, so it needs kernel="sequential".'
    elif (batch.members.law.size or 1) > LARGEST:
        remedy = f'A motor of more than {LARGEST} sites needs kernel="sequential".'
    kernel = kernel or ("sequential" if remedy or for_cpu() else "parallel")
    if remedy and kernel == "parallel":
        raise ValueError(remedy)
    if kernel not in ("sequential", "parallel"):
        raise ValueError(f'`kernel` must be "sequential" or "parallel", got {kernel!r}.')
    return kernel


def check_size(net: Network, sites: np.ndarray, models: int, replicas: int, packed: bool) -> None:
    rows, places = sites.sum() + net.n_segments + net.n_junctions, net.n_segments + net.n_junctions
    lanes = models * replicas
    count = math.ceil(models / 64) * replicas if packed else lanes
    needed = rows * (150 + 40 * count + 72 * models + 5 * lanes) + places * models * BLOCKS * 80
    needed += 1e4 * count
    remedy = "Use fewer sites, densities or replicas."
    _resources.require_memory(needed, f"Simulating {lanes:,} × {rows:,.0f} sites", remedy)
    if rows > MAX_SITES:
        raise ValueError(
            f"The lattice would have {rows:,.0f} sites ({needed / 1e9:.1f} GB), and the limit is "
            f"{MAX_SITES:,}. Use fewer sites."
        )


@contextlib.contextmanager
def _stop_request() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that the run stops between two calls."""
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return
    previous = signal.getsignal(signal.SIGINT)

    def handle(*_: object) -> None:
        stop.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, handle)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, previous)


def _resumed(
    jobs: Iterator[Job], checkpoint: Path | None, identify: Callable[[Job], str]
) -> tuple[Job, dict[str, Any]]:
    """What the checkpoint holds, and the job as it was begun: the first, or one of an earlier release."""
    present = next(jobs)
    if not checkpoint or not checkpoint.exists():
        return present, {}
    for job in itertools.chain([present], jobs):
        for variant in (job, *[dataclasses.replace(job, independent=False)] * job.may_share):
            with contextlib.suppress(ValueError):
                saved = _storage.load_arrays(checkpoint, identify(variant))
                if job is not present:
                    warn(
                        f"{checkpoint} is from an earlier jaxnet, in which each junction added a site to its "
                        "filament. The run keeps that lattice. For the true one, choose another name.",
                        RuntimeWarning,
                    )
                return variant, saved
    return present, _storage.load_arrays(checkpoint, identify(present))


def _run(
    jobs: Iterator[Job],
    identify: Callable[[Job], str],
    time: float,
    warmup: float,
    checkpoint: Path | None,
    progress: bool | None,
    batched: bool,
) -> Run:
    job, saved = _resumed(jobs, checkpoint, identify)
    schedule, identity = _Schedule.of(job, time, warmup), identify(job)
    running, tally = streams.streams(job), Tally(job, schedule.block, _FRAMES)
    done = blocks = 0
    elapsed = 0.0
    if saved:
        done, blocks, elapsed = int(saved["calls"]), int(saved["blocks"]), float(saved["elapsed"])
        tally.arrays |= {
            name: saved[name].astype(array.dtype) for name, array in tally.arrays.items() if array.size
        }
        for k, stream in enumerate(running):
            stream.state = saved[f"state_{k}"]

    def save() -> None:
        if checkpoint:
            states = {f"state_{k}": stream.state for k, stream in enumerate(running)}
            place = {"calls": done, "blocks": blocks, "elapsed": elapsed}
            with _storage.going_on("simulation"):
                _storage.save_arrays(checkpoint, identity, {**place, **states, **tally.arrays})

    def work(stream: Stream, call: int, block: int, taken: int, looks: int, interval: float) -> None:
        counts = stream.advance(call, looks, interval)
        if block >= 0:
            tally.add(stream, counts, block, looks, taken + looks == schedule.block)
            if stream is running[0]:
                tally.add_frames(counts, block * schedule.block + taken, looks)

    workers = min(len(running), max(_resources.cores(), jax.local_device_count()))
    quiet = None if progress is None else not progress
    bar = tqdm(total=warmup + time, initial=elapsed, unit="/p", unit_scale=True, delay=2, disable=quiet)
    with ThreadPoolExecutor(workers) as pool, _stop_request() as stop, bar:
        last_save = monotonic()
        for step in schedule.calls(done, warmup):
            for future in [pool.submit(work, stream, *step) for stream in running]:
                future.result()
            call, block, taken, looks, interval = step
            done, elapsed = call + 1, elapsed + looks * interval
            if block >= 0 and taken + looks == schedule.block:
                tally.close_block(block)
                blocks = block + 1
            bar.update(min(looks * interval, warmup + time - getattr(bar, "n", 0)))
            if stop.is_set():
                break
            if monotonic() - last_save > _SAVE_EVERY:
                save()
                last_save = monotonic()
    save()
    if not Tally.can_report(blocks):
        raise KeyboardInterrupt("Stopped before an eighth of the measurement: too little to report.")
    return tally.report(blocks, schedule.block, schedule.interval, batched)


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
) -> Run:
    """Simulate `model` on `net` exactly, in continuous time, and average over `time` after `warmup`.

    `sites` and `start` are as for `evolve`, and a junction is one site. Times are in seconds for a
    motor, and else in 1/p; `warmup` defaults to a fifth of `time`. Parameters that are 1-D arrays give
    results with that leading axis. Densities then share their random numbers, which smooths curves; for
    independent repeats, use `replicas`, which are averaged.

    `key` is a JAX key or a seed. `path` lists junctions along which to record a kymograph. `kernel` is
    "sequential" (the default on a CPU) or "parallel". `packed=False` keeps runs out of each other's machine
    words. With a `checkpoint` file, the same call resumes where it stopped.
    Ctrl-C returns what has been measured, with `interrupted` set.

    >>> import jax, jaxnet as jn
    >>> run = simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=4, time=2e4, key=jax.random.key(0))
    >>> bool(abs(run.current - 25 / 90) < 4 * run.current_error)
    True
    """
    if is_traced((net, model, key, time, warmup, start)):
        raise ValueError("`simulate` cannot run under jit, vmap or grad. Use `jaxnet.lattice` there.")
    batch, wiring, counts = described(net, model, sites, "`simulate`")
    (law, sites, units, *_), shape = batch.members, batch.shape
    replicas = whole_number("replicas", replicas, 1)
    in_range("time", time, 0, 1e15, positive=True)
    time, warmup = float(time), float(time) / 5 if warmup is None else warmup
    in_range("warmup", warmup, 0, 1e15)
    if len(shape) > 1 or shape == (0,) or np.ndim(units.steps):
        raise ValueError(
            f"Parameters must be numbers or 1-D arrays with entries, and p one number; got shape {shape}."
        )
    density, q, omega = (np.full(shape or 1, 0.0 if rate is None else rate, float) for rate in law[:3])
    crowds = () if batch.members.on(wiring).is_plain else _each(batch, wiring, len(density))
    packed = packed and not crowds
    check_size(net, counts, len(density), replicas, packed)
    first = None if start is None else Start.of(start, net, q.shape)
    for fault in first.excesses(batch) if first else ():
        require(*fault)
    if crowds and not first:
        resting = [Start.resting(one) for one in crowds]
        first = Start(np.stack([one[0] for one in resting]), np.stack([one[1] for one in resting]), None)

    def job_on(counts: np.ndarray) -> Job:
        layout = Layout.of(wiring, counts.astype(np.int64))
        job = Job(
            layout=layout,
            density=density,
            q=q,
            exchange=2 * omega / float(sites),
            conserved=(omega == 0) & (not wiring.is_open),
            start=first and np.c_[first.segments, first.junctions].astype(float),
            chances=first and np.asarray(first.sites(layout.sites), float),
            replicas=replicas,
            kernel=chosen_kernel(kernel, batch),
            packed=packed,
            seed=_seed(key),
            path=_path(net, layout, path),
            crowds=crowds,
        )
        _resources.require_memory(6 * _FRAMES * len(job.path), "The kymograph", "Use a shorter `path`.")
        return job

    jobs = map(job_on, (counts, beside_junctions(wiring, float(sites))))
    file = None if checkpoint is None else _storage.checkpoint_path(checkpoint)
    steps, before = (float(units.in_steps(np.float64(span))) for span in (time, warmup))

    def identify(job: Job) -> str:
        span = {"time": steps, "warmup": before}
        return _storage.fingerprint("simulate", job.identity(batch.stranded.value) | span)

    run = in_units(_run(jobs, identify, steps, before, file, progress, bool(shape)), units, float(sites))
    if run.interrupted:
        warnings.warn(f"Interrupted: averages cover time {run.time:g} of {time:g}.", RuntimeWarning, 2)
    if not np.all(run.settled):
        warnings.warn(
            f"The simulation has not settled: it still drifts, or its time ({run.time:g}) is short beside "
            f"its autocorrelation time (at least {np.max(run.autocorrelation_time):.3g}). Errors are too "
            "small, above all on segment densities. Raise `warmup` and `time`, or give `start`.",
            RuntimeWarning,
            2,
        )
    return run
