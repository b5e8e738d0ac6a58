"""`simulate`: checks, the schedule of calls, progress, checkpoints and Ctrl-C."""

import contextlib
import dataclasses
import math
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

from jaxnet import _models, _resources, _storage
from jaxnet._checks import in_range, is_traced, whole_number
from jaxnet._lattice import streams
from jaxnet._lattice.layout import Layout, segment_sites
from jaxnet._lattice.sampling import MAX_SAMPLES
from jaxnet._lattice.streams import Job, Stream
from jaxnet._lattice.tally import BLOCKS, Run, Tally
from jaxnet._models import problem
from jaxnet._models.base import Model
from jaxnet._network import Network, Wiring, segments_along, stranded_junction, wiring_of

MAX_SITES = 20_000_000
MAX_RATE = 1000.0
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
        wanted = tries / np.max(1 + job.q + 2 * job.exchange)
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


def _start(start: Any, net: Network, models: int) -> np.ndarray | None:
    """Densities of the segments and then the junctions, for each model."""
    if start is None:
        return None
    segments = np.asarray(in_range("start", getattr(start, "segment_density", start), 0, 1))
    junctions = np.asarray(in_range("start", getattr(start, "junction_density", segments.mean()), 0, 1))
    try:
        return np.c_[
            np.broadcast_to(segments, (models, net.n_segments))[:, : len(wiring_of(net).source)],
            np.broadcast_to(junctions, (models, net.n_junctions)),
        ].astype(float)
    except ValueError:
        raise ValueError(
            f"`start` must be a result on this network, or {net.n_segments} segment densities; its "
            f"shape is {segments.shape}."
        ) from None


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


def chosen_kernel(kernel: str | None) -> str:
    kernel = kernel or ("sequential" if jax.default_backend() == "cpu" else "parallel")
    if kernel not in ("sequential", "parallel"):
        raise ValueError(f'`kernel` must be "sequential" or "parallel", got {kernel!r}.')
    return kernel


def checked_wiring(net: Network) -> Wiring:
    wiring: Wiring = jax.tree.map(np.asarray, wiring_of(net))
    if max(map(np.max, (*wiring.reservoirs(np), wiring.links.rate if wiring.links else 0))) > MAX_RATE:
        raise ValueError(f"Entry, exit and link rates above {MAX_RATE:g} cannot be simulated: lower them.")
    return wiring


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


def _resumed(job: Job, checkpoint: Path | None, identify: Callable[[Job], str]) -> tuple[Job, dict[str, Any]]:
    """What the checkpoint holds, and the job as it was begun there."""
    if not checkpoint or not checkpoint.exists():
        return job, {}
    if job.may_share:
        with contextlib.suppress(ValueError):
            shared = dataclasses.replace(job, independent=False)
            return shared, _storage.load_arrays(checkpoint, identify(shared))
    return job, _storage.load_arrays(checkpoint, identify(job))


def _run(
    job: Job,
    identify: Callable[[Job], str],
    time: float,
    warmup: float,
    checkpoint: Path | None,
    progress: bool | None,
    batched: bool,
) -> Run:
    job, saved = _resumed(job, checkpoint, identify)
    schedule, identity = _Schedule.of(job, time, warmup), identify(job)
    running, tally = streams.streams(job), Tally(job, schedule.block, _FRAMES)
    done = blocks = 0
    elapsed = 0.0
    if saved:
        done, blocks, elapsed = int(saved["calls"]), int(saved["blocks"]), float(saved["elapsed"])
        tally.arrays = {name: saved[name].astype(array.dtype) for name, array in tally.arrays.items()}
        for k, stream in enumerate(running):
            stream.state = saved[f"state_{k}"]

    def save() -> None:
        if checkpoint:
            states = {f"state_{k}": stream.state for k, stream in enumerate(running)}
            place = {"calls": done, "blocks": blocks, "elapsed": elapsed}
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
    model: Model,
    *,
    sites: int = 100,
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

    A segment of mean length has `sites` sites, and each junction is one more. Times are in units of
    1/p; `warmup` defaults to a fifth of `time`. Parameters that are 1-D arrays give results with that
    leading axis. Densities then share their random numbers, which smooths curves; for independent
    repeats, use `replicas`, which are averaged.

    `start` is an earlier result, a mean-field state, or segment densities. `path` lists junctions
    along which to record a kymograph. `kernel` is "sequential" (the default on a CPU) or "parallel".
    `packed=False` keeps runs out of each other's machine words. With a `checkpoint` file, the same
    call resumes where it stopped. Ctrl-C returns what has been measured, with `interrupted` set.

    >>> import jax, jaxnet as jn
    >>> run = simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=4, time=2e4, key=jax.random.key(0))
    >>> bool(abs(run.current - 25 / 90) < 4 * run.current_error)
    True
    """
    problem.check_types(net, model)
    if is_traced((net, model, key, time, warmup, start)):
        raise ValueError("`simulate` cannot run under jit, vmap or grad. Use `jaxnet.lattice` there.")
    q, omega = _models.lattice_rates(model)
    for bad, message in problem.faults(net, model, long=False):
        if np.any(bad):
            raise ValueError(message)
    sites, replicas = whole_number("sites", sites, 1), whole_number("replicas", replicas, 1)
    in_range("time", time, 0, 1e15, positive=True)
    time, warmup = float(time), float(time) / 5 if warmup is None else warmup
    in_range("warmup", warmup, 0, 1e15)
    kernel = chosen_kernel(kernel)
    shape = _models.prepared(model)[1]
    if len(shape) > 1 or shape == (0,):
        raise ValueError(f"Parameters must be numbers or 1-D arrays with entries, got shape {shape}.")
    given = (0.0 if model.density is None else model.density, q, omega)
    density, q, omega = (np.broadcast_to(np.asarray(v, float), shape or (1,)) for v in given)

    wiring = checked_wiring(net)
    counts = segment_sites(wiring, sites)
    check_size(net, counts, len(density), replicas, packed)
    layout = Layout.of(wiring, counts.astype(np.int64))
    job = Job(
        layout=layout,
        density=density,
        q=q,
        exchange=2 * omega / sites,
        conserved=(omega == 0) & (not wiring.is_open),
        start=_start(start, net, len(density)),
        replicas=replicas,
        kernel=kernel,
        packed=packed,
        seed=_seed(key),
        path=_path(net, layout, path),
    )
    _resources.require_memory(6 * _FRAMES * len(job.path), "The kymograph", "Use a shorter `path`.")
    file = None if checkpoint is None else _storage.checkpoint_path(checkpoint)
    span = {"time": time, "warmup": float(warmup)}

    def identify(job: Job) -> str:
        return _storage.fingerprint("simulate", job.identity(stranded_junction(net)) | span)

    run = _run(job, identify, time, float(warmup), file, progress, bool(shape))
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
