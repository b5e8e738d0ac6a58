"""Timing that keeps compilation apart."""

import contextlib
import platform
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax


def seconds(call, repeats=1):
    """The least wall time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times)


def by_turns(*calls, turns=3):
    """The least time of each call. They take turns, so that all meet the same noise equally often."""
    return [
        min(times) for times in zip(*([seconds(call) for call in calls] for _ in range(turns)), strict=True)
    ]


def first_and_best(call, repeats=5):
    return seconds(call), seconds(call, repeats)


@contextlib.contextmanager
def built(name):
    """The baseline of this name in C, compiled for this processor."""
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).parents[1] / "baselines" / f"{name}.c", Path(folder) / name
        subprocess.run(["cc", "-O3", "-march=native", source, "-o", program, "-lm"], check=True)
        yield program


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def begin(*columns):
    """Name the software, and print a Markdown header. No compilation is read from disk."""
    jax.config.update("jax_enable_compilation_cache", False)
    device = f"{jax.device_count()} × {jax.devices()[0].device_kind}, {jax.numpy.zeros(()).dtype}"
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {device}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )
