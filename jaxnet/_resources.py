"""What this machine can give a job."""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxnet import _internals as internals

T = TypeVar("T")
U = TypeVar("U")
P = ParamSpec("P")
_BY_THREAD = "enable_x64", "default_device", "default_matmul_precision"
_USABLE = 0.75  # of the memory: the rest is for Python, JAX and the error of an estimate
_TURN = 0.5  # seconds for which a thread may keep Python: about what it takes to lower a long program
_UNKNOWN_MEMORY = 8e9  # a small laptop's, where the system does not say


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Memory limits of this process's cgroup and of those above it, in either version of cgroups."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):  # in a container, only the topmost may be visible
            try:
                yield int((root / "sys/fs/cgroup" / mount / group / file).read_text())
            except (ValueError, OSError):
                continue


def size_setting(name: str) -> float | None:
    """Bytes, from an environment variable such as 16GB or 500M."""
    if not (text := os.environ.get(name, "").strip()):
        return None
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) *(?:([kmgt])(i?))?b?", text.lower())
    if not found:
        raise ValueError(f"{name} is {text!r}, which is not a size. Write it as in 16GB or 500MB.")
    return float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")


def memory(root: Path = Path("/")) -> float:
    """Bytes of memory: JAXNET_MEMORY, or else the machine's within the limits of the process's cgroup."""
    if (given := size_setting("JAXNET_MEMORY")) is not None:
        return given
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _UNKNOWN_MEMORY
    return min([total, *_cgroup_limits(root)])


def require_memory(needed: float, job: str, remedy: str) -> None:
    if needed > (spare := _USABLE * memory()):
        raise ValueError(
            f"{job} would need about {needed / 1e9:,.1f} GB of memory, and this process can spare "
            f"{spare / 1e9:.1f} GB. {remedy} If it has more, set JAXNET_MEMORY, as in JAXNET_MEMORY=64GB."
        )


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def devices(everywhere: bool = False) -> list[jax.Device]:
    """Those that share a job: all of this process, or of all processes; unless one is JAX's default."""
    chosen = jax.default_device.value
    listing = jax.devices if everywhere else jax.local_devices
    return listing(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def for_cpu() -> bool:
    return bool(default_device().platform == "cpu")


def hosts() -> list[jax.Device]:
    """For work that an accelerator would do one number at a time."""
    return devices() if for_cpu() else jax.local_devices(backend="cpu")


def settings() -> tuple[Hashable, ...]:
    """Those of JAX that change what a function compiles to, and are not in its arguments' types."""
    return jax.default_matmul_precision.value, jax.config.jax_optimization_level  # type: ignore[attr-defined]


def with_settings(function: Callable[P, U]) -> Callable[P, U]:
    """For another thread, which would not see what `with` blocks have set here."""
    present = {name: jax.config.values[f"jax_{name}"] for name in _BY_THREAD}

    def run(*arguments: P.args, **options: P.kwargs) -> U:
        with contextlib.ExitStack() as stack:
            for name, value in present.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*arguments, **options)

    return run


def in_threads(function: Callable[[T], U], items: Iterable[T], most: int | None = None) -> Iterator[U]:
    """`map`, on up to `most` cores."""
    pool = ThreadPoolExecutor(min(cores(), most or cores()))
    try:
        yield from pool.map(with_settings(function), items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def at_once(*calls: Callable[[], T]) -> list[T]:
    """For first calls, since much of XLA's compiling uses one core. Python's part cannot be shared, so the
    earlier call does all of its own before the next begins."""
    if (usual := sys.getswitchinterval()) < _TURN:
        sys.setswitchinterval(_TURN)
    try:
        return list(in_threads(lambda call: call(), calls))
    finally:
        if usual < _TURN:
            sys.setswitchinterval(usual)


@functools.cache
def spare_host() -> jax.Device:
    """A CPU device with threads of its own. A callback holds one of its program's threads, so two at once
    that waited for further programs on the same device would wait for ever on two cores."""
    client: Any = (
        jax.local_devices(backend="cpu")[0].client if internals.PLAIN else internals.make_cpu_client()
    )
    return client.local_devices()[0]


def from_host(function: Callable[..., PyTree], shapes: PyTree, *arguments: PyTree) -> PyTree:
    """What host code gives, also under `jit` and `vmap`: a named tuple of real arrays with these `shapes`."""
    kind = jax.dtypes.canonicalize_dtype(float)

    def call(*given: PyTree) -> list[np.ndarray]:
        return [np.asarray(values, kind) for values in function(*jax.tree.map(np.asarray, given))]

    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
        return type(shapes)(*call(*arguments))
    with jax.default_device(None if default_device() == spare_host() else spare_host()):
        elsewhere = with_settings(call)
    kinds = [jax.ShapeDtypeStruct(shape, kind) for shape in shapes]
    return type(shapes)(*jax.pure_callback(elsewhere, kinds, *arguments, vmap_method="sequential"))
