"""Units of measurement, converted to µm, seconds and nM."""

import re
import unicodedata

_SCALES = {
    "length": {
        "å": 1e-4,
        "a": 1e-4,
        "angstrom": 1e-4,
        "nm": 1e-3,
        "um": 1.0,
        "micron": 1.0,
        "microns": 1.0,
        "mm": 1e3,
        "cm": 1e4,
        "m": 1e6,
    },
    "time": {"ms": 1e-3, "s": 1.0, "sec": 1.0, "seconds": 1.0, "min": 60.0, "h": 3600.0},
    "concentration": {"pm": 1e-3, "nm": 1.0, "um": 1e3, "mm": 1e6, "m": 1e9},
}
_PIXELS = {"px", "pixel", "pixels"}
_EXAMPLES = {
    "length": "nm, µm or mm",
    "time": "ms, s or min",
    "concentration": "pM, nM or µM",
    "speed": "nm/s or µm/min",
}


def words(text: str) -> list[str]:
    """Lower-case words, with µ as u. The kind of quantity tells nm from nM."""
    plain = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").replace("±", " err ")
    return re.findall(r"[^\W_]+", plain)


def length_name(unit: str) -> str:
    """The usual spelling of a unit of length."""
    word = "".join(words(unit))
    usual = {1e-4: "Å", 1e-3: "nm", 1.0: "µm"}.get(_SCALES["length"].get(word, 0))
    return "pixel" if word in _PIXELS else usual or unit


def scale(unit: str, kind: str, where: str) -> float:
    """The size of `unit`, a "length", "time", "concentration" or "speed"."""
    parts = [word for word in words(unit) if word not in ("per", "1", "in")]
    if kind == "speed" and len(parts) == 2 and parts[0] in _SCALES["length"] and parts[1] in _SCALES["time"]:
        return _SCALES["length"][parts[0]] / _SCALES["time"][parts[1]]
    if "".join(parts) in _SCALES.get(kind, {}) and (len(parts) == 1 or kind == "concentration"):
        return _SCALES[kind]["".join(parts)]
    if kind == "length" and set(parts) & _PIXELS:
        raise ValueError(f"{where} is in pixels. Give their size, as in --unit x=133nm.")
    raise ValueError(f"{where}: unknown unit {unit!r} for a {kind}. Use {_EXAMPLES[kind]}.")


def quantity(text: str, kind: str, where: str) -> float:
    """A value such as "2.5um", "73 nm" or "um". A bare number is in µm, seconds or nM."""
    number, unit = re.fullmatch(r"\s*(-?\d*\.?\d*(?:[eE][+-]?\d+)?)\s*(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    try:
        value = float(number or (1 if unit else ""))
    except ValueError:
        raise ValueError(f"{where}: {text!r} is not a number with a unit ({_EXAMPLES[kind]}).") from None
    return value * (scale(unit, kind, where) if unit else 1.0)
