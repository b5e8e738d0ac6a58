"""ImageJ's line selections, singly or as a RoiSet.zip."""

import collections
import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxnet import _units
from jaxnet._checks import warn
from jaxnet._files import text
from jaxnet._files.traces import Lines, Traces
from jaxnet._storage import PathLike, suffix

_LINES = ("line", "polyline", "freeline")
MAX_SELECTIONS = 100_000


def is_selection(path: PathLike) -> bool:
    return suffix(path) in (".roi", ".zip") or text.opening(path).startswith(b"Iout")


def members(path: PathLike) -> dict[str, bytes]:
    if not (data := text.read_bytes(path)).startswith(b"PK"):
        return {Path(path).name: data}
    with text.parsing(path, "a ZIP archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    # macOS adds a hidden twin of each file.
    parts = [part for part in archive.infolist() if not re.search(r"(^|/)(\.|__MACOSX)|/$", part.filename)]
    if sum(part.file_size for part in parts) > text.MAX_BYTES or len(parts) > MAX_SELECTIONS:
        raise ValueError(
            f"{path} unpacks past the limit of {text.MAX_BYTES / 1e6:g} MB and {MAX_SELECTIONS:,} files: "
            "save only the lines."
        )
    for part in (part for part in parts if not part.filename.lower().endswith(".roi")):
        raise ValueError(
            f"{path} is a ZIP archive with {part.filename!r}, and no RoiSet of ImageJ. Unpack it."
        )
    with text.parsing(path, "a ZIP archive"):
        return {f"{k + 1} ({part.filename})": archive.read(part) for k, part in enumerate(parts)}


def selections(path: PathLike) -> Traces:
    """A line on a plane of a stack belongs to that frame, and one that names none to all."""
    from roifile import ImagejRoi

    planes: dict[Any, Lines] = {}
    others = collections.Counter[str]()
    for name, data in members(path).items():
        with text.parsing(f"{path}, selection {name},", "a selection from ImageJ"):
            roi = ImagejRoi.frombytes(data)
            kind = roi.roitype.name.lower()
            points = np.asarray(roi.coordinates(), float) if kind in _LINES else np.zeros((0, 2))
        if len(np.unique(points, axis=0)) < 2:
            others["point" if kind in _LINES else kind] += 1
        else:
            planes.setdefault(roi.t_position or roi.z_position or roi.position, {})[name] = points
    counted = ", ".join(f"{count} {kind}" for kind, count in others.items()) or "nothing"
    if not planes:
        raise ValueError(f"{path} has no line, but {counted}. Trace each filament with ImageJ's line tools.")
    origin = f"{(count := sum(map(len, planes.values())))} line" + "s" * (count > 1)
    if others:
        origin += f", and left out {others.total()} selections that are not lines ({counted})"
        warn(f"{path}: took {origin}.")
    frames = {plane: planes.get(0, {}) | lines for plane, lines in sorted(planes.items()) if plane}
    return Traces(frames or planes, "unstated", _units.PIXEL, origin=origin)
