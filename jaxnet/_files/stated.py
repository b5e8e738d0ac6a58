"""The unit of length that a file states, in a header or in the lines above its table."""

import re
from collections.abc import Iterable

from jaxnet import _units
from jaxnet._files.cells import Row

_STATEMENT = re.compile(
    r"""(?:\bunits?\b["']?\s*(?:[:=]|are|is)?\s*(?:in\b)?"""
    r"""|\b(?:positions?|coordinates?|radii|lengths?|xyz)\s+(?:are\s+)?in\b)"""
    r"""[\s"'(\[]*(\d+\.?\d*(?:e[+-]?\d+)?)?\s*([^\W\d_]+)""",
    re.IGNORECASE,
)


def in_header(cell: str) -> str | None:
    """As in "Length (µm)" or "length_nm". A bare m or a at the end could be a word's abbreviation."""
    bracket, words = re.search(r"[(\[]([^)\]]*)", cell), _units.words(cell)
    unit = bracket[1] if bracket else words[-1] if len(words) > 1 and len(words[-1]) > 1 else ""
    return _units.length_name(unit)


def in_titles(rows: Iterable[Row], path: str) -> tuple[float, str | None]:
    """What "units: 8 nm" or "all positions in microns" says: a factor on the coordinates, and their unit."""
    said = (found for _, cells in rows for found in _STATEMENT.finditer(" ".join(cells)))
    stated = {
        (float(found[1] or 1), unit) for found in said if len(found[2]) > 1 and (unit := _named(found[2]))
    }
    if len(stated) > 1:
        units = " and ".join(sorted(f"{factor:g} {unit}" for factor, unit in stated))
        raise ValueError(f"{path} states the units {units} above its table: delete the wrong line.")
    return stated.pop() if stated else (1.0, None)


def _named(word: str) -> str | None:
    return _units.PIXEL if word.lower() == "dimensionless" else _units.length_name(word)


def of_columns(written: Iterable[str | None], above: Iterable[Row], path: str) -> tuple[float, str | None]:
    """From the units `written` in the columns' headers, or else from the titles."""
    if len(found := {_units.length_name(unit) or unit for unit in written if unit}) > 1:
        raise ValueError(f"{path} has coordinates in {' and '.join(sorted(found))}: use one unit.")
    return (1.0, found.pop()) if found else in_titles(above, path)
