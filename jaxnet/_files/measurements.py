"""Tables of measurements: which column is which quantity, in which unit, with which error bar."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxnet._files import units
from jaxnet._files.table import Table, is_missing, is_number, read_table
from jaxnet._storage import PathLike

# Each quantity's kind of unit, and the words that may begin its header.
QUANTITIES = {
    "concentration": ("concentration", ("concentration", "conc", "motor concentration", "c")),
    "speed": ("speed", ("velocity", "speed", "v")),
    "run_length": ("length", ("run length",)),
    "dwell_time": ("time", ("dwell time", "lifetime", "dwell", "residence time", "run time")),
    "jam": ("length", ("endtag length", "end tag length", "jam length", "endtag", "end tag", "jam")),
    "length": ("length", ("mt length", "filament length", "microtubule length", "length")),
    "x": ("length", ("x", "position", "distance", "pos")),
    "intensity": ("", ("intensity", "fluorescence", "signal", "mean")),
}
_ERRORS = {"err", "error", "errors", "sd", "se", "sem", "std", "stdev", "sigma", "uncertainty"}


class Column(NamedTuple):
    """Values in µm, seconds and nM, with NaN where missing."""

    values: np.ndarray
    errors: np.ndarray | None


class _Header(NamedTuple):
    quantity: str | None
    is_error: bool
    unit: str


def _parse(cell: str) -> _Header:
    words = units.words(cell)
    kept = [word for word in words if word not in _ERRORS]
    for count in range(min(len(kept), 3), 0, -1):
        for quantity, (_, names) in QUANTITIES.items():
            if "".join(kept[:count]) in (name.replace(" ", "") for name in names):
                return _Header(quantity, len(kept) < len(words), " ".join(kept[count:]))
    return _Header(None, len(kept) < len(words), " ".join(kept))


class Measurements:
    """`columns` and `given_units` override the headers, by quantity."""

    def __init__(
        self, path: PathLike, columns: Mapping[str, str], given_units: Mapping[str, str], **options: Any
    ) -> None:
        for name in (*columns, *given_units):
            if name.removesuffix("_error") not in QUANTITIES:
                raise ValueError(f"Unknown quantity {name!r}. Choose from {', '.join(QUANTITIES)}.")

        def is_header(cells: list[str]) -> bool:
            named = [cell for cell in cells if cell and not is_number(cell) and not is_missing(cell)]
            known = any(_parse(cell).quantity or cell in columns.values() for cell in named)
            return known and sum(map(bool, cells)) > 1 and not is_number(cells[0])

        self.table: Table = self._read(path, is_header, options)
        self._given, self._units = columns, given_units
        self._headers = [_parse(cell) for cell in self.table.header]

    @staticmethod
    def _read(path: PathLike, is_header: Any, options: dict[str, Any]) -> Table:
        """The header is the last row of words above the numbers; a row of units may follow it."""
        table = read_table(path, lambda _: False, **options)
        top = next((k for k, row in enumerate(table.rows[:50]) if is_header(row)), -1)
        least = 1 if top >= 0 else 2
        numeric = (k for k, row in enumerate(table.rows) if k > top and sum(map(is_number, row)) >= least)
        first = next((k for k in numeric if not is_header(table.rows[k])), None)
        if first is None:
            raise ValueError(f"{path} has no row of numbers. Save one measurement per row.")
        above = [row for row in table.rows[:first] if sum(map(bool, row)) > 1]
        named = [k for k, row in enumerate(above) if is_header(row)]
        if not above:
            return read_table(path, is_header, **options)  # a header in a comment, or none
        top = named[-1] if named else len(above) - 1
        table.header = [" ".join(filter(None, parts)) for parts in zip(*above[top:], strict=True)]
        table.rows, table.lines = table.rows[first:], table.lines[first:]
        size = max(k + 1 for k, cell in enumerate(table.header) if cell)
        for line, row in zip(table.lines, table.rows, strict=True):
            if any(row[size:]):
                raise ValueError(
                    f"{path}, line {line}: more cells than the header has. Name every column, and put "
                    "quotation marks round numbers with decimal commas."
                )
        return table

    def _index(self, quantity: str, is_error: bool = False) -> int | None:
        if (name := quantity + "_error" * is_error) in self._given:
            return self.table.require(self._given[name])
        found = [k for k, h in enumerate(self._headers) if (h.quantity, h.is_error) == (quantity, is_error)]
        if len(found) > 1 and quantity == "intensity":
            return None
        if len(found) > 1:
            names = " and ".join(repr(self.table.header[k]) for k in found)
            raise ValueError(
                f"{self.table.path}: {names} could each be the {name}. Choose with --column {name}=NAME."
            )
        if is_error and not found and (value := self._index(quantity)) is not None:
            following = self._headers[value + 1 : value + 2]  # a bare "SEM" belongs to the column before
            return value + 1 if following and following[0][:2] == (None, True) else None
        return found[0] if found else None

    def has(self, quantity: str) -> bool:
        return self._index(quantity) is not None

    def _scaled(self, quantity: str, index: int, fallback: str = "") -> tuple[np.ndarray, str]:
        kind, values = QUANTITIES[quantity][0], self.table.numbers(index)
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise ValueError(f"{self.table.place(row, index)} is infinite. Leave the cell empty instead.")
        if not kind:
            return values, ""
        written = ""
        if self._headers:
            header, cell = self._headers[index], self.table.header[index]
            known = header.quantity is not None or header.is_error
            written = header.unit if known else cell.replace("[", "(").partition("(")[2]
        unit = self._units.get(quantity) or written or fallback
        where = f"{self.table.path}, column {self.table.header[index] if self._headers else index + 1!r}"
        if not unit:
            raise ValueError(f"{where} has no unit. Put it in the header, or give --unit {quantity}=UNIT.")
        return values * units.scale(unit, kind, where), unit

    def column(self, quantity: str, with_errors: bool = True) -> Column:
        index = self._index(quantity)
        if index is None:
            raise ValueError(
                f"{self.table.path} has no column for the {quantity.replace('_', ' ')}; its columns are "
                f"{', '.join(self.table.header) or 'unnamed'}. Name it with --column {quantity}=NAME, "
                "or by number."
            )
        values, unit = self._scaled(quantity, index)
        beside = self._index(quantity, is_error=True) if with_errors else None
        if beside is None:
            return Column(values, None)
        errors, _ = self._scaled(quantity, beside, unit)
        for row in np.flatnonzero(~np.isnan(values) & ~(errors > 0))[:1]:
            raise ValueError(
                f"{self.table.place(row, beside)}: the error bar is "
                f"{self.table.rows[row][beside] or 'missing'}, "
                "and must be positive. Correct it, or empty the value beside it."
            )
        return Column(values, errors)

    def traces(self) -> np.ndarray:
        """All columns of numbers but the position, as (row, filament)."""
        position = self._index("x")
        columns = [
            k
            for k in range(self.table.width)
            if k != position and any(is_number(r[k]) for r in self.table.rows)
        ]
        for k in columns:
            if self._headers and (self._headers[k].is_error or not self.table.header[k]):
                raise ValueError(
                    f"{self.table.path}: column {k + 1} ({self.table.header[k]!r}) is not an intensity. "
                    "Remove it, or name one profile with --column intensity=NAME."
                )
        if not columns:
            raise ValueError(f"{self.table.path} has positions but no column of intensities: add one.")
        return np.stack([self._scaled("intensity", k)[0] for k in columns], 1)
