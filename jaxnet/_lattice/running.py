"""Takes a job through its schedule, with progress, checkpoints and Ctrl-C."""

import collections
import contextlib
import dataclasses
import itertools
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import methodcaller
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxnet import _resources, _storage
from jaxnet._checks import warn
from jaxnet._lattice import batches, followed, streams, tracks
from jaxnet._lattice.followed import Followed, Sightings
from jaxnet._lattice.job import Job, Schedule, frames_in
from jaxnet._lattice.tally import Run, Tally
from jaxnet._types import Numeric

_SAVE_EVERY = 30.0  # seconds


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


def resumed(
    present: Job, earlier: Iterator[Job], checkpoint: Path | None, identify: Callable[[Job], str]
) -> tuple[Job, dict[str, np.ndarray]]:
    """The job as it was begun, which an earlier release may have done; and what the checkpoint holds."""
    if not checkpoint or not checkpoint.exists():
        return present, {}
    for job in itertools.chain([present], earlier):
        for variant in (job, *[dataclasses.replace(job, independent=False)] * job.may_share):
            with contextlib.suppress(ValueError):
                saved = _storage.load_arrays(checkpoint, identify(variant))
                if rule := _outdated(job, present):
                    warn(
                        f"{checkpoint} is from an earlier jaxnet, in which each junction {rule}. The run "
                        "keeps that lattice. For the true one, choose another name.",
                        RuntimeWarning,
                    )
                return variant, saved
    return present, _storage.load_arrays(checkpoint, identify(present))


def _outdated(job: Job, present: Job) -> str:
    if (job.layout.sites != present.layout.sites).any():
        return "added a site to its filament"
    return "held a motor of any `size` on one site" * (
        present.layout.wiring.passing is not None and job is not present
    )


def _by_share(saved: dict[str, np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
    """The arrays whose names end in each number."""
    found = collections.defaultdict[str, dict[str, Any]](dict)
    for name, values in saved.items():
        own, _, number = name.rpartition("_")
        found[number][own] = values
    return (found[str(k)] for k in itertools.count())


def finished(
    job: Job,
    saved: dict[str, np.ndarray],
    save: Callable[[dict[str, Numeric]], None] | None,
    time: float,
    warmup: float,
    progress: bool | None,
    batched: bool,
) -> tuple[list[Run], list[Sightings]]:
    """The averages of all kinds, and of each if there are several; and each replica's spots in that time."""
    schedule = Schedule.of(job, time, warmup)
    module = followed if job.is_listed else batches if job.kernel == "parallel" else streams
    kinds = len(job.blends[0].table.kinds) if job.blends else 1
    running, suffixes = module.streams(job, schedule), ["", *(f" of {k}" for k in range(kinds) if kinds > 1)]
    tallies = {suffix: Tally(job, schedule.block) for suffix in suffixes}
    done, blocks, elapsed = (
        int(saved.get("calls", 0)),
        int(saved.get("blocks", 0)),
        float(saved.get("elapsed", 0)),
    )
    if saved:
        for suffix, tally in tallies.items():
            tally.restore({name: saved.get(name + suffix) for name in tally.arrays})
        shares = _by_share(saved)
        for stream in running:
            stream.restore(shares, max(round((elapsed - warmup) / schedule.interval), 0))

    def keep() -> None:
        if save:
            shares = itertools.chain.from_iterable(stream.saved() for stream in running)
            states = {f"{name}_{k}": v for k, share in enumerate(shares) for name, v in share.items()}
            sums = {name + suffix: v for suffix, tally in tallies.items() for name, v in tally.arrays.items()}
            save({"calls": done, "blocks": blocks, "elapsed": elapsed, **states, **sums})

    films = [stream for stream in running if isinstance(stream, Followed) and job.interval]
    workers = min(len(running), max(_resources.cores(), len(_resources.devices())))
    quiet = None if progress is None else not progress
    bar = tqdm(total=warmup + time, initial=elapsed, unit="/p", unit_scale=True, delay=2, disable=quiet)
    with ThreadPoolExecutor(workers) as pool, _stop_request() as stop, bar:
        last_save = monotonic()
        for number, call in schedule.calls(done, warmup):
            advance = _resources.with_settings(methodcaller("advance", number, call))
            results = (pool.map if workers > 1 else map)(advance, running)
            for stream, measured in zip(running, results, strict=True):
                for tally, own in zip(tallies.values(), measured or (), strict=False):
                    tally.add(stream.models, own, call.block, filmed=stream is running[0])
            done, elapsed = number + 1, elapsed + call.looks * call.interval
            blocks = call.block + 1 if call.closes else blocks
            for tally in tallies.values() if call.ends_batch else ():
                tally.close_batch()
            if films:  # in case many more motors are bound than was expected
                tracks.check_size(sum(one.n_spots for one in films), 0)
            bar.update(min(call.looks * call.interval, warmup + time - getattr(bar, "n", 0)))
            if stop.is_set():
                break
            if monotonic() - last_save > _SAVE_EVERY:
                keep()
                last_save = monotonic()
    keep()
    if not Tally.can_report(blocks):
        raise KeyboardInterrupt("Stopped before an eighth of the measurement: too little to report.")
    runs = [tally.report(blocks, schedule, batched) for tally in tallies.values()]
    return runs, [one.seen(frames_in(runs[0].time, runs[0].frame_interval)) for one in films]
