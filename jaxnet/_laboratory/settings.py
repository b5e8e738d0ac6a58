"""What a user says of an experiment, beside its file."""

import re
from collections.abc import Sequence

import numpy as np

from jaxnet import _units
from jaxnet._checks import in_range
from jaxnet._network import Network, microns
from jaxnet._types import Options

_AMOUNTS = {"concentration": "concentration", "interval": "time", "duration": "time"}
_AMOUNTS |= dict.fromkeys(("length", "blur", "pixel"), "length")
_OF_FILAMENTS = ("concentration", "length", "plus_end", "blur", "range")
_OF_IMAGES = ("pixel", "channel", "plane")
KINDS = {
    "profile": (*_OF_FILAMENTS, "align"),
    "kymograph": _OF_FILAMENTS,
    "motility": (),
    "jam": ("concentration",),
    "tracks": (
        *_OF_FILAMENTS[:3],
        "net",
        "origin",
        "pixel",
        "interval",
        "duration",
        "shortest",
        "bleaching",
        "labelled",
        "lanes",
    ),
    "micrograph": ("concentration", "blur", "net", "origin"),
}
"""The settings that each kind of measurement takes."""


def taken_by(kind: str, pooled: bool, is_image: bool) -> tuple[str, ...]:
    optics = (*_OF_IMAGES, *["interval", "start"] * (kind == "kymograph")) if is_image else ()
    return *KINDS[kind], *optics, "volume", "decoration", *["length"] * (pooled and kind == "motility")


def amount(given: float | str | None, name: str) -> float | None:
    """A number in µm, s or nM, or text with its unit."""
    if given is None:
        return None
    value = _units.quantity(str(given), _AMOUNTS[name], name)
    if not 0 < value < np.inf:
        raise ValueError(f"`{name}` (--{name}) must be above zero, got {given!r}.")
    return value


def checked(given: Options) -> Options:
    settings = given | {name: amount(given.get(name), name) for name in _AMOUNTS}
    for name, most, positive in (
        ("volume", np.inf, True),
        ("bleaching", np.inf, False),
        ("labelled", 1, True),
    ):
        if given.get(name) is not None:
            settings[name] = float(in_range(name, given[name], 0, most, positive=positive))
    if (label := given.get("decoration")) is not None and not re.fullmatch(r"[\w+-]+", str(label)):
        raise ValueError(f"`decoration` is a name of letters and digits, such as 'tau'; got {label!r}.")
    if given.get("plus_end") not in (None, "left", "right"):
        raise ValueError(f"`plus_end` (--plus-end) is left or right, got {given['plus_end']!r}.")
    if not isinstance(given.get("net"), Network | None):
        raise ValueError("`net` is a network, as `read_filaments` gives.")
    return settings


def place(given: float | str | Sequence[float] | None, size: int) -> np.ndarray:
    """An `origin`, in µm."""
    parts = ["0"] * size if given is None else given.split(",") if isinstance(given, str) else np.ravel(given)
    if len(parts) != size:
        raise ValueError(
            f"`origin` (--origin) is {'one position' if size == 1 else 'x and y'} here, got {given!r}."
        )
    return np.array([_units.quantity(str(part), "length", "origin") for part in parts])


def microns_of(net: Network, pixel: float | None) -> float:
    """The size of a network's unit. Lines in pixels were drawn on this very film."""
    if net.unit == _units.PIXEL and pixel is None:
        raise ValueError("The filaments are in pixels: give the size of one, `pixel` (--pixel 133nm).")
    return float(microns(net, pixel if net.unit == _units.PIXEL else None))


def within(
    x: np.ndarray, given: tuple[float | None, float | None] | None, notes: list[str], what: str
) -> np.ndarray:
    """Which positions lie in a `range`."""
    try:
        low, high = (None if end is None else float(end) for end in given or (None, None))
    except (TypeError, ValueError):
        raise ValueError(f"`range` is two positions in µm, as in (0, 2.2); got {given!r}.") from None
    kept = (x >= (-np.inf if low is None else low)) & (x <= (np.inf if high is None else high))
    if len(np.unique(x[kept])) < 2:
        raise ValueError(
            f"Only {kept.sum()} positions are left to fit: fewer points than parameters. Check --range."
        )
    if not kept.all():
        notes.append(f"The range leaves out {np.sum(~kept)} of {len(x)} {what}.")
    return kept
