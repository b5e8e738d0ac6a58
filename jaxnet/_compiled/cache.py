"""Compiled programs on disk.

An entry is a checksum, a line of JSON, and XLA's executable. Its name hashes all that the executable depends
on, this package's running code included, so none goes stale. Whatever fails here only costs a compilation.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import platform
import re
import warnings
import zlib
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jaxlib

from jaxnet import _resources, _storage
from jaxnet._compiled import source
from jaxnet._resources import default_device

_SIZE = 1e9  # bytes: some two thousand programs
_OURS, _JAXS = "programs", "jax"
_ENTRY = re.compile(r"[0-9a-f]{64}\.xla|.+-[0-9a-f]{64}-(cache|atime)")  # nothing else is ever deleted


@dataclasses.dataclass
class _Cache:
    folder: Path | None = None
    size: float = _SIZE
    jax_folder: str | None = None  # JAX's own cache, if it was turned on here
    tainted: bool = False  # patched code has been traced, and JAX may reuse that trace in any later program


_cache = _Cache()


@functools.cache
def _machine() -> str:
    """Machine code holds for one kind of processor, and a cluster's nodes share their home folders."""
    features = platform.processor() if os.name == "nt" else ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    identity = [platform.system(), platform.machine(), features or platform.node()]
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]


def _entry(folder: Path, name: str) -> Path:
    device = default_device()
    software = jax.__version__, jaxlib.__version__, device.client.platform_version, source.identity()
    flags = os.environ.get("XLA_FLAGS", ""), jax.config.values.get("jax_disable_most_optimizations")
    settings = list(map(str, (*flags, *_resources.settings())))
    hardware = _machine(), device.device_kind, device.id, _resources.cores()
    key = json.dumps([name, software, settings, hardware])
    return folder / _OURS / f"{hashlib.sha256(key.encode()).hexdigest()}.xla"


def is_on() -> bool:
    return _cache.folder is not None


def note_tracing() -> None:
    _cache.tainted |= source.identity() is None


def load(name: str) -> tuple[Any, Future[Any]] | None:
    """The description saved under this name, if it is there and whole, and a future for its executable.

    Linking that takes up to a second, during which the caller can go on tracing.
    """
    if _cache.folder is None or source.identity() is None:
        return None
    try:
        entry, device = _entry(_cache.folder, name), default_device()
        checksum, _, content = entry.read_bytes().partition(b"\n")
        if hashlib.sha256(entry.name.encode() + content).hexdigest().encode() != checksum:
            return None
        description, _, code = content.partition(b"\n")
        linker = ThreadPoolExecutor(1)
        executable = linker.submit(
            lambda: device.client.deserialize_executable(zlib.decompress(code), [device])
        )
        linker.shutdown(wait=False)
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)  # the least recently used go first
    return json.loads(description), executable


def save(name: str, description: Mapping[str, object], executable: Any) -> None:
    if _cache.folder is None or _cache.tainted or source.identity() is None:
        return
    with contextlib.suppress(Exception):
        entry, code = _entry(_cache.folder, name), default_device().client.serialize_executable(executable)
        content = json.dumps(description).encode() + b"\n" + zlib.compress(code, 1)
        checksum = hashlib.sha256(entry.name.encode() + content).hexdigest().encode()
        with _storage.atomic(entry) as temporary:
            temporary.write_bytes(checksum + b"\n" + content)
    _trim()


def _trim() -> None:
    if _cache.folder is None:
        return
    with contextlib.suppress(OSError):  # another process may be doing the same
        files = [*(_cache.folder / _OURS).glob("*"), *(_cache.folder / _JAXS).glob("*/*")]
        entries = [(file.stat(), file) for file in files if _ENTRY.fullmatch(file.name)]
        total = 0
        for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (total := total + status.st_size) > _cache.size:
                file.unlink(missing_ok=True)


def _use_jax_cache(folder: Path | None) -> None:
    """For all else that is compiled, users' own `jit` included. One that they set up stays as it is."""
    from jax.experimental.compilation_cache import compilation_cache

    if jax.config.values["jax_compilation_cache_dir"] not in (None, _cache.jax_folder):
        return
    _cache.jax_folder = str(folder) if folder else None
    jax.config.update("jax_compilation_cache_dir", _cache.jax_folder)
    compilation_cache.reset_cache()
    if folder:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def use_cache(folder: _storage.PathLike | bool | None = None) -> Path | None:
    """Keep compiled code between runs. It also turns on JAX's own cache, unless you have.

    Entries are keyed on the source as it was imported and on JAX's settings of precision, and are not used
    once any part of jaxnet has been patched. A damaged or unwritable cache only costs a compilation. Beyond
    JAXNET_CACHE_SIZE (1GB) the least recently used entries go. Nothing in it is unpickled, but it is machine
    code: use a folder that only you can write.

    Args:
        folder: Where to keep it, or False to turn it off. By default it is JAXNET_CACHE, which may be `off`,
            or else the platform's cache folder.

    Returns:
        The folder, or None.

    >>> folder = jn.use_cache()
    """
    import platformdirs

    if folder is None or folder is True:
        named = os.environ.get("JAXNET_CACHE", "").strip()
        off = named.lower() in ("off", "0", "no", "false")
        folder = False if off else named or platformdirs.user_cache_path("jaxnet", appauthor=False)
    size = _resources.size_setting("JAXNET_CACHE_SIZE")
    _cache.size, _cache.folder, for_jax = _SIZE if size is None else size, None, None
    if not isinstance(folder, bool):
        try:
            _cache.folder = Path(folder).expanduser().absolute()
            for part in (_cache.folder, _cache.folder / _OURS, _cache.folder / _JAXS):
                part.mkdir(0o700, parents=True, exist_ok=True)
            (_cache.folder / _JAXS / _machine()).mkdir(exist_ok=True)
            for_jax = _cache.folder / _JAXS / _machine()
        except (OSError, RuntimeError) as error:
            warnings.warn(f"Compiled code will not be kept: {error}", RuntimeWarning, 2)
    _use_jax_cache(for_jax)
    _trim()
    return _cache.folder
