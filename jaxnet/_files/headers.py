"""What the headers of measurements say: a quantity, the column's role for it, and a unit."""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from jaxnet import _units
from jaxnet._files.cells import is_number
from jaxnet._files.columns import readings
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table

# Each quantity's kind of unit, and the words that may begin its header.
QUANTITIES = {
    "concentration": ("concentration", ("concentration", "conc", "motor concentration", "c")),
    "amount": (
        "amount",
        ("amount", "obstacle density", "roadblock density", "obstacles", "roadblocks", "competitor"),
    ),
    "speed": ("speed", ("velocity", "speed", "v")),
    "run_length": ("length", ("run length",)),
    "dwell_time": ("time", ("dwell time", "lifetime", "dwell", "residence time", "run time")),
    "jam": ("length", ("endtag length", "end tag length", "jam length", "endtag", "end tag", "jam")),
    "length": ("length", ("mt length", "filament length", "microtubule length", "length")),
    "x": ("length", ("x", "position", "distance", "pos")),
    "time": ("time", ("time", "t")),
    "intensity": ("", ("intensity", "fluorescence", "signal", "gray value", "grey value")),
}
_QUANTITY_OF = {
    name.replace(" ", ""): quantity for quantity, (_, names) in QUANTITIES.items() for name in names
}
Role = Literal["value", "replicate", "sem", "sd", "error", "count"]
ERRORS: tuple[Role, ...] = ("sem", "error", "sd")  # the best error bar first
# The words that give a column its role, wherever they stand. The first that is found decides.
_ROLES: dict[Role, str] = {
    "sem": r"(standard|std) ?err(or)?( of (the )?mean)?|s ?e( ?m)?",
    "sd": r"(standard|std|st) ?dev(iation)?|s ?d|std",
    "error": r"err|errors?|sigma|uncertainty",
    "count": r"n|sample size|^count$",
    "replicate": r"y\d+|(rep|replicate|repeat|trial) ?\d+",
    "value": r"mean|average|avg",
}
_TOP = 50  # rows among which the header is looked for


class Header(NamedTuple):
    """`role` is None where no word gives one. A `relative` error is in percent of its value."""

    quantity: str | None
    role: Role | None
    unit: str
    relative: bool = False

    @property
    def is_value(self) -> bool:
        return self.role in (None, "value", "replicate")


def parse(cell: str) -> Header:
    # A number after a position's name counts the traces, as in X0, X1 or "Distance (µm).1".
    cell = re.sub(r"^(x|pos|position|distance)(.*?)[ _.]*\d+(?=\s*[(\[]|$)", r"\1\2", cell, flags=re.I)
    cell = re.sub(r"\b[A-Z]:(?=Y\d)", "", cell)  # Prism's letter for a group of replicates
    text, roles = " ".join(_units.words(cell.replace("%", " percent "))), []
    text, relative = re.subn(r"\b(percent|pct)\b", "", text)
    for name, pattern in _ROLES.items():
        text, found = re.subn(rf"\b(?:{pattern})\b", "", text)
        roles += [name] * bool(found)
    words, role = text.split(), next(iter(roles), None)
    for written, unit in readings(text, is_unit=lambda _: True):
        if written in _QUANTITY_OF:
            return Header(_QUANTITY_OF[written], role, unit, bool(relative))
    # ImageJ calls an intensity just "Mean", and puts what else it has to say in brackets.
    is_intensity = role == "value" and re.fullmatch(r"mean[\d\s._]*([(\[].*)?|mean gr[ae]y.*", cell, re.I)
    return Header("intensity" if is_intensity else None, role, " ".join(words), bool(relative))


def _new_words(parts: list[str]) -> list[str]:
    """Without a part that only repeats how the last one ends, as a merged cell or a row of units may."""
    kept: list[str] = []
    for part in parts:
        words = _units.words(part)
        if "%" in part or (words and _units.words(" ".join(kept))[-len(words) :] != words):
            kept.append(part)
    return kept


def _joined(rows: list[list[str]]) -> list[str]:
    """A header of several rows. A name also stands over the statistics to its right, as in Prism's tables."""
    header, name = [], ""
    for top, *lower in zip(*rows, strict=True):
        name = top or (name if parse(" ".join(lower)).role else "")
        header.append(" ".join(_new_words([name, *lower])))
    return header


def _quantities(header: list[str]) -> int:
    return len({found.quantity for found in map(parse, header)} - {None, "intensity"})


def read(sheet: Sheet, is_header: Callable[[list[str]], bool]) -> Table:
    """The header is the rows of words just above the numbers, from where they name the most quantities."""
    path, table = sheet.path, sheet.table()
    top = next((k for k, row in enumerate(table.rows[:_TOP]) if is_header(row)), -1)
    least = 1 if top >= 0 else 2
    numeric = (k for k, row in enumerate(table.rows) if k > top and sum(map(is_number, row)) >= least)
    first = next((k for k in numeric if not is_header(table.rows[k])), None)
    if first is None:
        raise ValueError(f"{path} has no row of numbers. Save one measurement per row.")
    above = [k for k, row in enumerate(table.rows[:first]) if any(row[1:])]
    if not above:
        return sheet.table(is_header)  # a header in a comment, or none
    last = max((n for n, k in enumerate(above) if is_header(table.rows[k])), default=len(above) - 1)
    blocks = [above[n:] for n in (last, last - 1) if n >= 0]
    block = max(blocks, key=lambda rows: _quantities(_joined([table.rows[k] for k in rows])))
    table = table.below(first, _joined([table.rows[k] for k in block]), block)
    size = max(k + 1 for k, cell in enumerate(table.header) if cell)
    for line, row in zip(table.lines, table.rows, strict=True):
        if any(row[size:]):
            raise ValueError(
                f"{path}, line {line}: more cells than the header has. Name every column, and put "
                "quotation marks round numbers with decimal commas."
            )
    return table
