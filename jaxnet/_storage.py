"""Atomic writes, and archives of arrays that carry a format version."""

import contextlib
import hashlib
import os
import secrets
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


def writable(path: PathLike) -> Path:
    """Fail now, rather than after the work, if `path` cannot be written."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder: give a file name.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: create the folder {path.parent} first.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: choose a folder in which you may create files.")
    return path


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block succeeds."""
    path = writable(path).resolve()
    temporary = path.with_name(f".{path.stem}.{secrets.token_hex(4)}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def fingerprint(*parts: Any) -> str:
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


def load_arrays(path: PathLike, job: str) -> dict[str, np.ndarray]:
    """The arrays saved for this very job."""
    try:
        with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        version, saved = int(arrays.pop("format_version")), str(arrays.pop("job"))
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError):
        raise ValueError(
            f"{path} is not a jaxnet checkpoint, or is damaged. Move it away, or choose another name."
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, from a newer jaxnet: upgrade to read it.")
    if saved != job:
        raise ValueError(
            f"{path} belongs to a different job: the network, model or settings differ. Repeat the "
            "original call to resume it, or choose another name."
        )
    return arrays
