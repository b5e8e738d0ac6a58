"""ImageJ's line selections, singly or as a RoiSet.zip."""

import collections
import io
import itertools
import re
import zipfile
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from jaxnet import _units
from jaxnet._checks import warn
from jaxnet._files import text
from jaxnet._files.traces import Lines, TracedFile
from jaxnet._storage import PathLike, suffix

_LINES = ("line", "polyline", "freeline")
_PER_KNOT = 16  # points of a spline, which leave its length right to 1e-4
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


def _spline(knots: np.ndarray) -> np.ndarray:
    """ImageJ's curve: a natural cubic spline, whose knots are spaced by the root of their distance."""
    from scipy.interpolate import CubicSpline

    knots = knots[np.r_[True, np.diff(knots, axis=0).any(1)]]
    at = np.r_[0, np.cumsum(np.linalg.norm(np.diff(knots, axis=0), axis=1) ** 0.5)]
    between = np.interp(np.arange((len(at) - 1) * _PER_KNOT + 1) / _PER_KNOT, np.arange(len(at)), at)
    return CubicSpline(at, knots, bc_type="natural")(between)


def _frames(planes: dict[tuple[int, int], Lines]) -> dict[Hashable, Lines]:
    """By time or by depth; or as "time,depth" if both vary. A line with 0 for either is on all of those."""
    times, depths = (sorted({*numbers} - {0}) or [0] for numbers in zip(*planes, strict=True))
    frames = {}
    for t, z in itertools.product(times, depths):
        name = f"{t},{z}" if times[1:] and depths[1:] else z if depths[1:] else t or z
        own = (planes.get(key, {}) for key in dict.fromkeys([(0, 0), (t, 0), (0, z), (t, z)]))
        if lines := {key: line for part in own for key, line in part.items()}:
            frames[name] = lines
    return frames


def selections(path: PathLike) -> TracedFile:
    from roifile import ROI_OPTIONS, ImagejRoi

    planes: dict[tuple[int, int], Lines] = {}
    others = collections.Counter[str]()
    for name, data in members(path).items():
        with text.parsing(f"{path}, selection {name},", "a selection from ImageJ"):
            roi = ImagejRoi.frombytes(data)
            kind = roi.roitype.name.lower()
            points = np.asarray(roi.coordinates(), float) if kind in _LINES else np.zeros((0, 2))
        if len(np.unique(points, axis=0)) < 2:
            others["point" if kind in _LINES else kind] += 1
        else:
            plane = roi.t_position, roi.z_position or roi.position * (not roi.t_position)
            planes.setdefault(plane, {})[name] = (
                _spline(points) if roi.options & ROI_OPTIONS.SPLINE_FIT else points
            )
    counted = ", ".join(f"{count} {kind}" for kind, count in others.items()) or "nothing"
    if not planes:
        raise ValueError(f"{path} has no line, but {counted}. Trace each filament with ImageJ's line tools.")
    origin = f"{(count := sum(map(len, planes.values())))} line" + "s" * (count > 1)
    if others:
        origin += f", and left out {others.total()} selections that are not lines ({counted})"
        warn(f"{path}: took {origin}.")
    return TracedFile(_frames(planes), "unstated", _units.PIXEL, origin=origin)
