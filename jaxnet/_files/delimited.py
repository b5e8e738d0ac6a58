"""Cuts lines of text into cells, by the separator that they show."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from jaxnet._files.cells import COMMENTS, Row, is_number
from jaxnet._files.table import SAMPLE
from jaxnet._storage import PathLike

BLANKS = " "  # as a separator: any run of blanks and tabs
_SEPARATORS = ("\t", ";", ",", "|")
_MOST_LINES = 0.5  # the share of lines that a separator must cut
_CLEAR_LEAD = 0.25  # the further share by which it must beat one that is earlier in the list
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d*)?")
_REMARK = re.compile(r" # .*")


def _cut(line: str, separator: str) -> list[str]:
    """One line alone, so that an open quotation mark ends with it."""
    if '"' not in line:
        return line.split() if separator == BLANKS else line.split(separator)
    line = line.strip().replace("\t", " ") if separator == BLANKS else line.rstrip("\n")
    return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"))


def _continued(first: str, numbered: Iterator[tuple[int, str]], separator: str) -> list[str] | None:
    """A row whose quoted cell may run over several lines. None if it swallows whole rows instead."""
    taken = [first]

    def lines() -> Iterator[str]:
        yield first
        for _, line in numbered if separator != BLANKS else ():
            taken.append(line)
            yield line
        taken.append("")  # asked for more than there is

    cells = next(csv.reader(lines(), delimiter=separator, skipinitialspace=separator != "\t"))
    rows = sum(line.count(separator) >= max(len(cells) - 1, 1) for line in taken)
    return None if not taken[-1] or (rows == len(taken) > 1) else cells


def split(lines: Iterable[str], separator: str, path: PathLike) -> Iterator[Row]:
    """The rows that hold anything."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        is_comment = line.lstrip().startswith(COMMENTS)
        if separator == BLANKS and not is_comment:
            line = line.strip().replace("\t", " ") + "\n"
            line = line if '"' in line else _REMARK.sub("", line)
        try:
            alone = is_comment or '"' not in line
            cells = _cut(line, separator) if alone else _continued(line, numbered, separator)
        except csv.Error:
            cells = None
        if cells is None:
            raise ValueError(f"{path}, line {number}: a quotation mark is left open. Close or remove it.")
        if any(cells := [cell.strip() for cell in cells]):
            yield number, cells


def _tabs_are_blanks(sample: Sequence[str]) -> bool:
    """Whether tabs and blanks stand side by side as separators, as in SNT's SWC."""
    body = [_REMARK.sub("", line) for line in sample[1:] or sample]  # a header's words say nothing
    by_tab = [line.strip().split("\t") for line in body]
    if len({len(line.split()) for line in body}) > 1:
        return False
    spaced = [cell.strip() for row in by_tab for cell in row if " " in cell.strip()]
    if not spaced or all(map(_THOUSANDS.fullmatch, spaced)):
        return False
    return len({len(row) for row in by_tab}) > 1 or all(is_number(v) for cell in spaced for v in cell.split())


def separator_of(lines: Sequence[str]) -> str:
    """The first separator that cuts most lines into several cells."""
    sample = [line for line in lines if line.strip() and not line.lstrip().startswith(COMMENTS)][:SAMPLE]
    # In "a b 1,5" the commas are decimal marks: there are blanks, and no comma has one beside it.
    spaced = [line for line in sample if " " in line.strip()]
    tokens = [token for line in spaced for token in line.split() if "," in token]
    decimal = len(spaced) == len(sample) and all(is_number(token) for token in tokens)
    best, needed = BLANKS, _MOST_LINES
    for separator in _SEPARATORS:
        cut = Counter(separator in re.sub(r'"[^"]*"', "", line) for line in sample)
        share = cut[True] / max(len(sample), 1)
        if share >= needed and not (separator == "," and decimal):
            best, needed = separator, share + _CLEAR_LEAD
    return BLANKS if best == "\t" and _tabs_are_blanks(sample) else best
