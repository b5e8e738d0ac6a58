"""Units of measurement, converted to µm, seconds and nM."""

import re
import unicodedata

from jaxnet._types import not_none

PIXEL = "pixel"
_METRES = ("meter", "meters", "metre", "metres")
# Each unit's usual spelling, its size, and the words for it.
_UNITS: dict[str, dict[str, tuple[float, tuple[str, ...]]]] = {
    "length": {
        "Å": (1e-4, ("å", "a", "angstrom", "angstroms", "ångström", "angstroem")),
        "nm": (1e-3, ("nm", *(f"nano{word}" for word in _METRES))),
        "µm": (1.0, ("um", "micron", "microns", *(f"micro{word}" for word in _METRES))),
        "mm": (1e3, ("mm", *(f"milli{word}" for word in _METRES))),
        "cm": (1e4, ("cm", *(f"centi{word}" for word in _METRES))),
        "m": (1e6, ("m", *_METRES)),
    },
    "time": {
        "ms": (1e-3, ("ms", "msec", "millisecond", "milliseconds")),
        "s": (1.0, ("s", "sec", "secs", "second", "seconds")),
        "min": (60.0, ("min", "mins", "minute", "minutes")),
        "h": (3600.0, ("h", "hr", "hour", "hours")),
    },
    "concentration": {
        "pM": (1e-3, ("pm", "picomolar", "pmoll")),
        "nM": (1.0, ("nm", "nanomolar", "nmoll")),
        "µM": (1e3, ("um", "micromolar", "umoll")),
        "mM": (1e6, ("mm", "millimolar", "mmoll")),
        "M": (1e9, ("m", "molar", "moll")),
    },
}
_PIXELS = {"px", "pix", "pixel", "pixels", "voxel", "voxels"}
_EXAMPLES = {
    "length": "nm, µm or mm",
    "time": "ms, s or min",
    "concentration": "pM, nM or µM",
    "speed": "nm/s or µm/min",
    "amount": "1/µm for obstacles, or nM for motors",
}


def words(text: str) -> list[str]:
    """Lower-case words, with µ as u. The kind of quantity tells nm from nM."""
    folded = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").replace("±", " err ")
    return re.findall(r"[^\W_]+", folded)


def recognised(unit: str, kind: str) -> tuple[str, float] | None:
    """The usual spelling and the size of a "length", "time", "concentration", "amount" or "speed"."""
    parts = [word for word in words(unit) if word != "in"]
    if kind == "amount":  # of motors in solution, or of obstacles along a filament
        if len(parts) == 1:
            return recognised(unit, "concentration")
        length = recognised(" ".join(word for word in parts if word not in ("per", "1")), "length")
        return length and (f"1/{length[0]}", 1 / length[1])
    if kind == "speed":
        parts = [word for word in parts if word not in ("per", "1")]
        length, time = map(recognised, parts, ("length", "time")) if len(parts) == 2 else (None, None)
        return length and time and (f"{length[0]}/{time[0]}", length[1] / time[1])
    word = ("" if kind == "concentration" else " ").join(parts)
    return next(((name, size) for name, (size, said) in _UNITS[kind].items() if word in said), None)


def length_name(unit: str) -> str | None:
    """The usual spelling of a unit of length, pixels included; or None if it is none."""
    found = recognised(unit, "length")
    return found[0] if found else PIXEL if "".join(words(unit)) in _PIXELS else None


def scale(unit: str, kind: str, where: str) -> float:
    if found := recognised(unit, kind):
        return found[1]
    if kind in ("length", "speed") and set(words(unit)) & _PIXELS:
        raise ValueError(f"{where} is in pixels. Give their size, as in --unit x=133nm.")
    raise ValueError(f"{where}: unknown unit {unit!r} for a {kind}. Use {_EXAMPLES[kind]}.")


def quantity(text: str, kind: str, where: str) -> float:
    """A value such as "2.5um", "73 nm" or "um". A bare number is in µm, seconds or nM."""
    number, unit = not_none(
        re.fullmatch(r"\s*([-+]?\d*\.?\d*(?:[eE][+-]?\d+)?)\s*(.*)", text, re.DOTALL)
    ).groups()
    try:
        value = float(number or (1 if unit else ""))
    except ValueError:
        raise ValueError(f"{where}: {text!r} is not a number with a unit ({_EXAMPLES[kind]}).") from None
    return value * (scale(unit, kind, where) if unit else 1.0)
