"""What one cell of a table holds: a name, a number with either decimal mark, or nothing."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

COMMENTS = ("#", "%", "//")
NUMBER = re.compile(r"[+-]?(\d[\d.,' ’]*|[.,]\d+)([eE][+-]?\d+)?")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 and 1.234, whose mark could be either
SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—"}
SUMMARIES = {
    "total",
    "totals",
    "sum",
    "mean",
    "average",
    "median",
    "sd",
    "sem",
}  # rows that sum up the others
_WHOLE = re.compile(r"'?([+-]?(?:0|[1-9]\d{0,17}))(?:[.,](?:0|00|0{4,}))?")
_SCIENTIFIC = re.compile(r"-?\d\.\d{12,}[eE][+-]\d\d")  # as NumPy saves whole numbers

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def key(name: str) -> str:
    """A header without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def normalised(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-").strip().lstrip("'")


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(normalised(cell)) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(COMMENTS) and not SHEET_ERROR.fullmatch(cells[0])


def whole(cell: str) -> int | None:
    """The whole number that a name stands for, so that 7 and 7.0 are one. 007 is text."""
    if match := _WHOLE.fullmatch(cell):
        return int(match[1])
    return int(float(cell)) if _SCIENTIFIC.fullmatch(cell) and float(cell).is_integer() else None


def filled(cells: list[str]) -> int:
    """The width of a row, up to its last cell that holds something."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def decimal_marks(cells: Iterable[str]) -> Counter[str]:
    """Decimal marks of the numbers that can be read in only one way."""
    marks: Counter[str] = Counter()
    for cell in cells:
        found = [c for c in cell if c in ".,"]
        if found and NUMBER.fullmatch(cell) and not GROUPED.fullmatch(cell):
            repeated = found.count(found[-1]) > 1
            marks[{".": ",", ",": "."}[found[-1]] if repeated else found[-1]] += 1
    return marks
