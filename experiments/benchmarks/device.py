"""Checks and then times jaxnet on the device that JAX finds, beside that machine's own cores. It needs Linux.

Several processes make their first calls and checks side by side, and are then timed one at a time. What fails
a check is not timed, and makes the exit status 1. The report is written after each trial.
"""

import argparse
import json
import multiprocessing
import platform
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax

from experiments.benchmarks import trials
from experiments.benchmarks.timing import by_turns, row, seconds
from jaxnet import _resources, _storage

TURNS = 3
_ready = []  # this process's rows and trials, between the checks and the timing


def check(name, bits, small):
    kind = trials.KINDS[name]
    _ready.clear()
    with jax.enable_x64(bits == 64), warnings.catch_warnings(action="ignore"):  # short runs do not settle
        for size in (kind.small,) if small else kind.sizes:
            entry, trial, found = {"name": name, "bits": bits, "size": size, "passed": False}, None, []
            try:
                trial = kind.make(size, small)
                entry["first call"] = seconds(
                    lambda trial=trial, found=found: found.append(trial.run()) or found
                )
                misses = trial.misses(found[0]).items()
                entry["checks"] = {k: {"miss": f"{miss:.2g}", "allowed": most} for k, (miss, most) in misses}
                entry["passed"] = all(miss <= most for _, (miss, most) in misses)
                for call, _ in trial.baselines.values():
                    call()
            except Exception as error:  # the other trials must still be reported
                entry |= {"passed": False, "error": repr(error)}
            _ready.append((entry, trial))


def timed(bits, turns):
    with jax.enable_x64(bits == 64), warnings.catch_warnings(action="ignore"):
        for entry, trial in (pair for pair in _ready if pair[0]["passed"]):
            calls, units = zip(*trial.baselines.values(), strict=True)
            ours, *theirs = by_turns(trial.run, *calls, turns=turns)
            speeds = {
                name: work / took for name, work, took in zip(trial.baselines, units, theirs, strict=True)
            }
            entry |= {"seconds": ours, "per second": trial.units / ours, "baselines per second": speeds}
    return [entry for entry, _ in _ready]


def machine():
    processor = next(
        (line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line), ""
    )
    return {
        "device": f"{jax.device_count()} × {jax.devices()[0].device_kind}",
        "processor": f"{_resources.cores()} × {processor.partition(': ')[2]}",
        "software": f"Python {platform.python_version()}, JAX {jax.__version__}",
    }


def show(entry):
    checks = [f"{name} {miss['miss']}" for name, miss in entry.get("checks", {}).items()]
    ratios = [
        f"{entry['per second'] / v:.3g} × {k}" for k, v in entry.get("baselines per second", {}).items()
    ]
    times = (entry.get(column, "") for column in ("first call", "seconds", "per second"))
    outcome = ", ".join(ratios) if entry["passed"] else f"FAILED {entry.get('error', '')}"
    row(entry["name"], entry["bits"], entry["size"], ", ".join(checks), *times, outcome)


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(trials.KINDS)}")
    parser.add_argument("-o", "--output", type=Path, help="the report, as JSON")
    parser.add_argument("--small", action="store_true", help="sizes that a CPU does in minutes")
    parser.add_argument("--workers", type=int, default=_resources.cores(), help="use 1 on a TPU")
    given, began = parser.parse_args(words), time.perf_counter()
    if given.workers < 1 or set(given.names) - set(trials.KINDS):
        parser.error(f"give at least one worker, and names among: {', '.join(trials.KINDS)}")
    todo = [(name, bits) for name in given.names or trials.KINDS for bits in trials.KINDS[name].precisions]
    count, spawn = min(given.workers, len(todo)), multiprocessing.get_context("spawn")
    workers = [ProcessPoolExecutor(1, spawn) if count > 1 else ThreadPoolExecutor(1) for _ in range(count)]
    report = machine() | {"trials": []}
    print(*list(report.values())[:-1], sep="; ", end="\n\n")
    row("Trial", "Bits", "Size", "Misses", "First call, s", "Warm, s", "Units a second", "Speed")
    for first in range(0, len(todo), count):
        wave = list(zip(workers, todo[first:], strict=False))
        for future in [worker.submit(check, *task, given.small) for worker, task in wave]:
            future.result()
        for worker, (_, bits) in wave:
            for entry in worker.submit(timed, bits, 1 if given.small else TURNS).result():
                show(entry)
                report["trials"].append(entry)
            report["seconds"] = time.perf_counter() - began
            if given.output:
                with _storage.atomic(given.output) as temporary:
                    temporary.write_text(json.dumps(report, indent=1))
    for worker in workers:
        worker.shutdown()
    return int(not all(entry["passed"] for entry in report["trials"]))


if __name__ == "__main__":
    sys.exit(main())
