"""Images from a microscope, with the calibration that ImageJ or OME gave them."""

import dataclasses
import io
import logging
import math
import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxnet import _units
from jaxnet._files import text
from jaxnet._storage import PathLike, atomic, suffix

MAX_SIDE = 4096  # pixels
_COLOURS = ("red", "green", "blue")
_AXES = {"T": "times", "Z": "depths"}
_PAPER_UNIT, _PRINTED = (
    1e3,
    10.0,
)  # µm. In such a unit, a pixel of this size is a printer's: 2,500 dpi or fewer


@dataclasses.dataclass(frozen=True)
class Image:
    """`axes` has a letter for each dimension of `values`. Sizes are in µm and s, and None unless stated.

    `pixel` is along x and along y, and `origin` the first pixel's place.
    """

    path: str
    values: np.ndarray
    axes: str = "YX"
    pixel: tuple[float | None, float | None] = (None, None)
    interval: float | None = None
    origin: tuple[float, float] = (0.0, 0.0)

    def plane(self, channel: int | str | None, plane: int | tuple[int, int] | None) -> np.ndarray:
        """Channels and planes count from 1, as in ImageJ."""
        values, axes = self.values, self.axes
        if "S" in axes and "C" not in axes and channel is None and not np.ptp(values, axes.index("S")).any():
            channel = 1  # grey, saved in colour
        if "S" in axes and str(channel).lower() in _COLOURS:
            channel = _COLOURS.index(str(channel).lower()) + 1
        index: list[slice | int] = [slice(None)] * len(axes)
        for name, given, own in (("channel", channel, True), ("plane", plane, False)):
            places = [k for k, axis in enumerate(axes) if axis not in "YX" and (axis in "CS") == own]
            numbers = [] if given is None else re.findall(r"[^\s,()\[\]]+", str(given))
            sizes = [values.shape[k] for k in places]
            if not places and numbers not in ([], ["1"]):
                raise ValueError(f"{self.path} has only one {name}: leave `{name}` out.")
            if places and (
                len(numbers) != len(places)
                or not all(v.isdecimal() and 1 <= int(v) <= n for v, n in zip(numbers, sizes, strict=True))
            ):
                has = " and ".join(f"{values.shape[k]} {_AXES.get(axes[k], name + 's')}" for k in places)
                raise ValueError(
                    f"{self.path} has {has}: choose with `{name}` (--{name}), counting from 1, as in "
                    f"{','.join('1' * len(places))}."
                )
            for k, number in zip(places, numbers, strict=False):
                index[k] = int(number) - 1
        return values[tuple(index)]


def is_image(path: PathLike) -> bool:
    named = suffix(path) in (".tif", ".tiff", ".png")
    return named or re.match(text.TIFF + b"|" + text.PNG, text.opening(path)) is not None


def check_size(path: PathLike, shape: tuple[int, ...], item: int) -> None:
    if max(shape[-2:]) > MAX_SIDE or math.prod(shape) * item > text.MAX_BYTES:
        raise ValueError(
            f"{path} has {' × '.join(map(str, shape))} values. The limits are {MAX_SIDE} pixels a side, and "
            f"{text.MAX_BYTES / 1e6:g} MB unpacked: crop it, or save one plane."
        )


def _size(value: float | str | None, unit: object, kind: str) -> float | None:
    """ImageJ writes µ as an escape."""
    found = _units.recognised(str(unit).replace("\\u00B5", "u").replace("\\u00b5", "u"), kind)
    if not found or not 0 < (size := float(value or 0) * found[1]) < np.inf:
        return None
    return None if kind == "length" and found[1] >= _PAPER_UNIT and size >= _PRINTED else size


def _imagej(said: dict[str, Any], resolution: tuple[float, float]) -> dict[str, Any]:
    """A kymograph's y resolution is left over from its film, unless it has a unit of time."""
    x, y = (1 / v if v else 0 for v in resolution)
    down = said.get("yunit", said.get("unit"))
    if (interval := _size(x, said.get("unit"), "time")) and not _size(y, down, "time"):
        return {"pixel": (_size(y, down, "length"), None), "interval": interval, "swapped": True}
    pixel = _size(x, said.get("unit"), "length"), _size(y, down, "length")
    interval = _size(y, down, "time") or _size(said.get("finterval"), said.get("tunit", "s"), "time")
    origin = tuple(-float(said.get(f"{k}origin", 0)) * (v or 0) for k, v in zip("xy", pixel, strict=True))
    return {"pixel": pixel, "interval": interval, "origin": origin}


def _ome(source: str, path: PathLike) -> dict[str, Any]:
    pixels = text.xml_tree(source, path).find(".//{*}Pixels")
    said = {} if pixels is None else pixels.attrib

    def size(name: str, unit: str, kind: str) -> float | None:
        return _size(said.get(name), said.get(f"{name}Unit", unit), kind)

    pixel = tuple(size(f"PhysicalSize{axis}", "µm", "length") for axis in "XY")
    return {"pixel": pixel, "interval": size("TimeIncrement", "s", "time")}


class _Complaints(logging.Filter):
    """tifffile logs that a file is cut short, and goes on with a part of it."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or re.search("missing|failed|truncated", record.getMessage()):
            raise ValueError(record.getMessage())
        return False


def _tiff(data: bytes, path: PathLike) -> Image:
    import tifffile

    with text.parsing(path, "a TIFF image"):
        file = tifffile.TiffFile(io.BytesIO(data), _multifile=False)
        page = file.pages.first
    text.refuse_entities(page.description, path)
    with text.parsing(path, "a TIFF image"):
        series, *others = file.series
        stated = _ome(page.description, path) if file.is_ome else {}
        stated = stated or (_imagej(file.imagej_metadata or {}, page.resolution) if file.is_imagej else {})
    if others:
        raise ValueError(f"{path} holds {1 + len(others)} separate images: save the one to fit alone.")
    sizes = dict(zip(series.axes, series.shape, strict=True))
    check_size(
        path, (*(n for k, n in sizes.items() if k not in "YX"), sizes["Y"], sizes["X"]), series.dtype.itemsize
    )
    with text.parsing(path, "a TIFF image"):
        values, axes = series.asarray(maxworkers=1), series.axes
    if page.photometric == tifffile.PHOTOMETRIC.RGB:  # a fourth sample is the opacity
        values = values.take(range(len(_COLOURS)), axes.index("S"))
    if stated.pop("swapped", False):
        values = values.swapaxes(axes.index("Y"), axes.index("X"))
    if sizes["Y"] == 1 and (stack := next((axis for axis in "TZIQ" if axis in axes), None)):  # a line scan
        values, axes = values.squeeze(axes.index("Y")), axes.replace("Y", "").replace(stack, "Y")
    return Image(str(path), values, axes, **stated)


def _png(data: bytes, path: PathLike) -> Image:
    import imagecodecs

    with text.parsing(path, "a PNG image"):
        width, height = struct.unpack(">II", data[16:24])
    check_size(path, (height, width), 8)
    if b"acTL" in data[: data.find(b"IDAT")]:
        raise ValueError(f"{path} is an animation: save one frame, or the stack as a TIFF.")
    with text.parsing(path, "a PNG image"):
        values = np.atleast_3d(imagecodecs.png_decode(data))
    # A second or a fourth sample is the opacity.
    return Image(str(path), *((values[..., :3], "YXS") if values.shape[2] > 2 else (values[..., 0], "YX")))


def read_image(path: PathLike) -> Image:
    if re.match(text.PNG, data := text.read_bytes(path)):
        return _png(data, path)
    logging.getLogger("tifffile").addFilter(complaints := _Complaints())
    try:
        return _tiff(data, path)
    finally:
        logging.getLogger("tifffile").removeFilter(complaints)


def write_image(
    path: PathLike,
    values: np.ndarray,
    pixel: float,
    origin: np.ndarray,
    interval: float | None = None,
    further: Sequence[np.ndarray] = (),
) -> None:
    """As ImageJ saves 32 bits, in µm and seconds. With an `interval`, the first axis is time.

    `further` channels have the same shape.
    """
    import tifffile

    said, down = {"unit": "micron", "xorigin": -origin[0] / pixel, "yorigin": -origin[1] / pixel}, pixel
    if interval and np.ndim(values) == 2:
        said, down = said | {"yunit": "sec"}, interval
    elif interval:
        said |= {"axes": "TYX", "finterval": interval}
    if len(further):
        said |= {"axes": "TCYX"[3 - np.ndim(values) :], "mode": "composite"}
        values = np.stack([values, *further], -3)
    with atomic(path) as temporary:
        values = np.asarray(values, np.float32)
        tifffile.imwrite(temporary, values, imagej=True, resolution=(1 / pixel, 1 / down), metadata=said)
