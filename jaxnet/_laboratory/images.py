"""From an image to a kymograph or a micrograph: its plane, its calibration, and the pixels that count."""

from pathlib import Path

import numpy as np

from jaxnet import _units
from jaxnet._checks import warn
from jaxnet._files.images import Image
from jaxnet._laboratory.experiments import Experiment
from jaxnet._laboratory.kymograph import Kymograph
from jaxnet._laboratory.micrograph import Micrograph
from jaxnet._laboratory.settings import microns_of, place, within
from jaxnet._types import Options

_PILED = 5  # pixels at the largest value, and times those at the next, from which that is a ceiling
_LEAST_BITS = 8
_SAME = 0.01  # the relative difference of two calibrations that only rounding has made
_DARK = 0.75  # of the other pixels. If fewer are zero, a row of zeros in a film's course is no picture
_OFFSET = (
    0.01  # of the median. If no other pixel is below this, the camera has an offset, and never gives zero
)
_STRAIGHT, _EVEN, _KNOTS = (
    0.1,
    0.2,
    4,
)  # a row's bend beside the largest; the spread of frames' spacing; frames
_WANTED = {
    "pixel": "the size of a pixel, `pixel` (--pixel 107nm)",
    "interval": "the time from row to row, `interval` (--interval 0.5s)",
    "length": "the filament's `length` (--length 6um)",
    "plus_end": "whether its `plus_end` is left or right (--plus-end)",
}


def _blank(values: np.ndarray) -> np.ndarray:
    """Rows of zeros, as a film that was stopped early has; or also columns, as aligning a film leaves."""
    rows, columns = (values == 0).all(1), (values == 0).all(0)
    rest = np.abs(values[~rows][:, ~columns])
    if rest.size and np.nanmin(rest) > _OFFSET * np.nanmedian(rest):
        return rows[:, None] | columns
    rows &= np.logical_or.accumulate(~rows) & bool(rest.size and np.mean(rest == 0) < _DARK)
    return np.broadcast_to(rows[:, None], values.shape)


def _frames(values: np.ndarray) -> np.ndarray:
    """The row of each frame. Where rows were interpolated or repeated, they bend only at even intervals."""
    every = np.arange(len(values))
    if len(values) < 3 * _KNOTS:
        return every
    bend = np.ma.masked_invalid(np.abs(np.diff(values, 2, 0))).mean(1).filled(np.inf)
    bent = bend > _STRAIGHT * np.quantile(bend, 0.9, method="lower")
    gaps = np.diff(np.flatnonzero(np.diff(bent.astype(int), prepend=0) > 0))
    if (
        len(gaps) < _KNOTS
        or bent.mean() > 0.75
        or gaps.std() > _EVEN * gaps.mean()
        or gaps.sum() < len(bend) / 2
    ):
        return every
    count = round(len(values) / gaps.mean())
    return ((np.arange(count) + 0.5) * len(values) / count).astype(int)


def _measured(image: Image, settings: Options, notes: list[str]) -> np.ndarray:
    """With NaN where a pixel is saturated or missing."""
    values = image.plane(settings["channel"], settings["plane"]).astype(float)
    values[np.isinf(values)] = np.nan
    if min(values.shape) < 2 or len(np.unique(values[~np.isnan(values)][:: 1 + values.size // 10**6])) < 2:
        raise ValueError(f"{image.path} is a single line or the same everywhere, so there is nothing to fit.")
    if missing := np.isnan(values).sum():
        notes.append(f"Left out {missing:,} pixels that have no value.")
    if (blank := _blank(values)).any():
        values[blank] = np.nan
        notes.append(f"Left out {blank.sum():,} pixels in blank rows or columns, which are all zero.")
        warn(f"{image.path}: {notes[-1]}")
    top = np.nanmax(values)
    at_top, below = np.sum(values == top), np.sum(values == np.max(values[values < top], initial=-np.inf))
    if (top >= 2**_LEAST_BITS - 1 and np.log2(top + 1) % 1 == 0) or at_top >= _PILED * below:
        values[values == top] = np.nan
        notes.append(
            f"Left out {at_top:,} saturated pixels, at {top:g}. Many would make bright parts seem dim."
        )
        warn(f"{image.path}: {notes[-1]}")
    return values


def _calibrated(image: Image, settings: Options, names: tuple[str, ...], notes: list[str]) -> Options:
    """What is given prevails over the file. All that is lacking is asked for at once."""
    stated, found = {"pixel": image.pixel[0], "interval": image.interval}, {}
    for name in names:
        own, given = stated.get(name), settings[name]
        found[name] = own if given is None else given
        if own and given and abs(own / given - 1) > _SAME:
            warn(f"{image.path} states a `{name}` of {own:.4g}, and the {given:.4g} that is given is used.")
    if lacking := [_WANTED[name] for name in names if found[name] is None]:
        hint = " If it is a micrograph, give its filaments as `net` (--net)." * ("length" in names)
        raise ValueError(f"{image.path} does not state {'; nor '.join(lacking)}.{hint}")
    rows = f", and a row every {found['interval']:.4g} s" if "interval" in names else ""
    notes.insert(0, f"Took pixels of {found['pixel']:.4g} µm{rows}.")
    return found


def _is_steady(values: np.ndarray, start: str | None, notes: list[str]) -> bool:
    """Unless the `start` is given, the first row tells: is the filament already half as bright as later?"""
    if start not in (None, "empty", "steady"):
        raise ValueError(f"`start` (--start) is empty or steady, got {start!r}.")
    values = values[np.argmax(~np.isnan(values).all(1)) :]
    later = np.ma.masked_invalid(values[1:]).mean(0)
    shape, first = later - later.mean(), np.ma.masked_invalid(values[0])
    steady = (
        np.ma.sum(shape * (first - first.mean())) > np.ma.sum(shape**2) / 2
        if start is None
        else start == "steady"
    )
    if start is None:
        notes.append(f"By the first row, its `start` is taken as {'steady' if steady else 'empty'}.")
    return bool(steady)


def read(image: Image, kind: str, settings: Options) -> Experiment:
    notes, name, net = list[str](), Path(image.path).name, settings.get("net")
    values, shared = _measured(image, settings, notes), {k: settings[k] for k in ("concentration", "blur")}
    if kind == "kymograph":
        pixel, interval, length, plus_end = _calibrated(image, settings, tuple(_WANTED), notes).values()
        values = values[: np.flatnonzero(~np.isnan(values).all(1))[-1] + 1]
        if len(frames := _frames(values)) < len(values):
            notes.append(
                f"Its {len(values)} rows are interpolated from {len(frames)} frames. Only those are used, "
                f"{interval:.4g} s apart."
            )
            warn(f"{image.path}: {notes[-1]}")
            values = values[frames]
        x, sign = pixel * (np.arange(values.shape[1]) + 0.5), 1 if plus_end == "left" else -1
        columns = np.flatnonzero(within(x, settings["range"], notes, "columns"))[::sign]
        shared["steady"] = _is_steady(values[:, columns], settings["start"], notes)
        shared |= {"name": name, "notes": tuple(notes), "length": length, "sign": sign, "rows": None}
        return Kymograph.of(
            values[:, columns], None, interval * np.arange(len(values)), places=sign * x[columns], **shared
        )
    if kind != "micrograph" or net is None:
        raise ValueError(f"{image.path} is an image: a kymograph, or with `net` (--net) a micrograph.")
    if (
        settings["pixel"] is None
        and image.pixel[0]
        and abs((image.pixel[1] or 0) / image.pixel[0] - 1) > _SAME
    ):
        raise ValueError(
            f"{image.path} has pixels that are not square, as a kymograph does. Give `pixel` if they are."
        )
    pixel = _calibrated(image, settings, ("pixel",), notes)["pixel"]
    stated = (0, 0) if net.unit == _units.PIXEL else image.origin  # ImageJ's lines count raw pixels
    origin = place(stated if settings["origin"] is None else settings["origin"], 2)
    return Micrograph.of(values, net, microns_of(net, pixel), pixel, origin, notes=notes, name=name, **shared)
