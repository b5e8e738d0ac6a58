"""Atomic writes, and archives of arrays that carry a format version."""

import contextlib
import gzip
import hashlib
import io
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


# Extensions that promise a format. An output gets one only if it is of that format.
_FORMATS = {
    *(".xlsx", ".xlsm", ".xls", ".ods", ".zip", ".bz2", ".xz", ".zst", ".7z", ".tar", ".tgz", ".parquet"),
    *(".feather", ".h5", ".hdf5", ".nc", ".mat", ".npz", ".json", ".png", ".pdf", ".svg"),
}


def suffix(path: PathLike) -> str:
    """The extension in lower case, looking through .gz."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def _is_stream(path: Path) -> bool:
    """A pipe or a device; or a name such as /dev/stdout, for whatever the process already has open."""
    named = path.absolute().as_posix().startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return path.exists() and (named or not path.is_file())


def writable(path: PathLike, formats: tuple[str, ...] | None = None) -> Path:
    """Fail now, rather than after the work, if `path` cannot be written, or names none of `formats`."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder: give a file name.")
    if formats and suffix(path) in _FORMATS - set(formats):
        raise ValueError(f"Cannot write {path} as {suffix(path)}: end the name in {' or '.join(formats)}.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: create the folder {path.parent} first.")
    if not os.access(path if _is_stream(path) else path.resolve().parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: choose a folder in which you may create files.")
    return path


def checkpoint_path(path: PathLike) -> Path:
    """One that exists resumes under any name."""
    path = writable(path, None if Path(path).expanduser().is_file() else (".npz",))
    if _is_stream(path):
        raise ValueError(f"{path} is a pipe or a device, and a checkpoint must be read back: give a file.")
    return path


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path, whose content goes to `path` if the block succeeds, gzipped if that ends in .gz.

    A file is replaced in one step, and keeps its permissions. A pipe or a device is written into.
    """
    path = writable(path)
    streaming, goal = _is_stream(path), path.resolve()
    with tempfile.TemporaryDirectory(prefix=".jaxnet-", dir=None if streaming else goal.parent) as folder:
        written = Path(folder) / f"output{suffix(path)}"
        yield written
        if path.suffix.lower() == ".gz":
            with written.open("rb") as unpacked, gzip.open(packed := Path(folder) / path.name, "wb") as file:
                shutil.copyfileobj(unpacked, file)
            written = packed
        with written.open("rb+") as content:
            if streaming:
                with path.open("ab") as stream:
                    shutil.copyfileobj(content, stream)
                return
            os.fsync(content.fileno())
        if goal.exists():
            with contextlib.suppress(OSError, AttributeError):  # only some may give a file away
                os.chown(written, goal.stat().st_uid if os.geteuid() == 0 else -1, goal.stat().st_gid)
            shutil.copymode(goal, written)
        written.replace(goal)


def fingerprint(*parts: PyTree) -> str:
    """Identifies a job by its values, in a way that does not depend on versions of libraries."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(parts, is_leaf=lambda part: part is None):
        if leaf is None or isinstance(leaf, str):
            digest.update(f"<{leaf}>".encode())
        else:
            array = np.asarray(leaf, "<f8")
            digest.update(f"<{array.shape}>".encode() + array.tobytes())
    return digest.hexdigest()


def save_arrays(path: PathLike, job: str, arrays: dict[str, Any]) -> None:
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, job=job, **arrays)


@contextlib.contextmanager
def going_on(job: str) -> Iterator[None]:
    """Around the saving of a checkpoint. To stop would lose the work, and hang any other processes."""
    try:
        yield
    except (ValueError, OSError) as error:
        warnings.warn(f"The checkpoint was not saved, and the {job} goes on: {error}", RuntimeWarning, 4)


def damaged(path: PathLike) -> ValueError:
    return ValueError(
        f"{path} is not a jaxnet checkpoint, or is damaged. Move it away, or choose another name."
    )


def load_arrays(path: PathLike, job: str) -> dict[str, np.ndarray]:
    """The arrays saved for this very job."""
    try:
        with Path(path).open("rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            source = io.BytesIO(gzip.decompress(file.read())) if packed else file
            with np.lib.npyio.NpzFile(source, allow_pickle=False) as archive:
                arrays = dict(archive)
        version, saved = int(arrays.pop("format_version")), str(arrays.pop("job"))
    except PermissionError:
        raise
    except Exception:  # damage shows as any of a dozen errors of zipfile, zlib and NumPy
        raise damaged(path) from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, from a newer jaxnet: upgrade to read it.")
    if saved != job:
        raise ValueError(
            f"{path} belongs to a different job: the network, model or settings differ. Repeat the "
            "original call to resume it, or choose another name."
        )
    return arrays
