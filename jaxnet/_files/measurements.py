"""Tables of measurements: which column is which quantity, in which unit, with which error bar."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxnet._files import units
from jaxnet._files.cells import bare, is_missing, is_number
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table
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
    "time": ("time", ("time", "t")),
    "intensity": ("", ("intensity", "fluorescence", "signal", "mean", "gray value", "grey value")),
}
_ERRORS = {"err", "error", "errors", "sd", "se", "sem", "std", "stdev", "sigma", "uncertainty"}
_NOT_INTENSITIES = {"y", "z", "t", "time", "frame", "slice", "channel", "index", "id"}
_SAME_PLACE = 0.1  # of the spacing: positions of two traces that differ by less were only rounded
_FEWEST_EVEN = 4  # values in even steps that mark a column as a count or a position


class Column(NamedTuple):
    """Values in µm, seconds and nM, with NaN where missing."""

    values: np.ndarray
    errors: np.ndarray | None


class _Header(NamedTuple):
    quantity: str | None
    is_error: bool
    unit: str


def _parse(cell: str) -> _Header:
    # A number after a position's name counts the traces, as in X0, X1 or "Distance (µm).1".
    words = units.words(
        re.sub(r"^(x|pos|position|distance)(.*?)[ _.]*\d+(?=\s*[(\[]|$)", r"\1\2", cell, flags=re.I)
    )
    kept = [word for word in words if word not in _ERRORS]
    for count in range(min(len(kept), 3), 0, -1):
        for quantity, (_, names) in QUANTITIES.items():
            if "".join(kept[:count]) in (name.replace(" ", "") for name in names):
                return _Header(quantity, len(kept) < len(words), " ".join(kept[count:]))
    return _Header(None, len(kept) < len(words), " ".join(kept))


class Measurements:
    """`columns` and `given_units` override the headers, by quantity."""

    def __init__(
        self,
        source: PathLike | Table,
        columns: Mapping[str, str],
        given_units: Mapping[str, str],
        **options: Any,
    ) -> None:
        for name in (*columns, *given_units):
            if name.removesuffix("_error") not in QUANTITIES:
                raise ValueError(f"Unknown quantity {name!r}. Choose from {', '.join(QUANTITIES)}.")

        def is_header(cells: list[str]) -> bool:
            named = [cell for cell in cells if cell and not is_number(cell) and not is_missing(cell)]
            known = any(_parse(cell).quantity or cell in columns.values() for cell in named)
            return known and sum(map(bool, cells)) > 1 and not is_number(cells[0])

        self.table = source if isinstance(source, Table) else self._read(source, is_header, options)
        self._given, self._units = columns, given_units
        self._headers = [_parse(cell) for cell in self.table.header]

    @staticmethod
    def _read(path: PathLike, is_header: Any, options: dict[str, Any]) -> Table:
        """The header is the last row of words above the numbers; a row of units may follow it."""
        sheet = Sheet(path, **options)
        table = sheet.table()
        top = next((k for k, row in enumerate(table.rows[:50]) if is_header(row)), -1)
        least = 1 if top >= 0 else 2
        numeric = (k for k, row in enumerate(table.rows) if k > top and sum(map(is_number, row)) >= least)
        first = next((k for k in numeric if not is_header(table.rows[k])), None)
        if first is None:
            raise ValueError(f"{path} has no row of numbers. Save one measurement per row.")
        above = [row for row in table.rows[:first] if sum(map(bool, row)) > 1]
        named = [k for k, row in enumerate(above) if is_header(row)]
        if not above:
            return sheet.table(is_header)  # a header in a comment, or none
        top = named[-1] if named else len(above) - 1
        header = [" ".join(filter(None, parts)) for parts in zip(*above[top:], strict=True)]
        table = Table(table.path, header, table.rows[first:], table.lines[first:], table.decimal)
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
        if len(found) > 1 and (quantity != "x" or is_error):  # `traces` compares several positions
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

    def has_several(self, quantity: str) -> bool:
        """Whether it has a column in which it takes more than one value."""
        return (index := self._index(quantity)) is not None and len(set(self.table.cells(index)) - {""}) > 1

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
        size = units.quantity if quantity in self._units else units.scale
        if not 0 < (factor := size(unit, kind, where)) < np.inf:
            raise ValueError(f"{where}: the unit {unit!r} must be above zero.")
        return values * factor, unit

    def column(self, quantity: str, with_errors: bool = True) -> Column:
        index = self._index(quantity)
        if index is None:
            raise ValueError(
                f"{self.table.path} has no column for the {quantity.replace('_', ' ')}; its columns are "
                f"{', '.join(self.table.header) or 'unnamed'}. Name it with --column {quantity}=NAME, "
                "or by number."
            )
        values, unit = self._positions(index) if quantity == "x" else self._scaled(quantity, index)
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

    def _position_columns(self) -> list[int]:
        return [k for k, header in enumerate(self._headers) if header[:2] == ("x", False)]

    def _positions(self, index: int) -> tuple[np.ndarray, str]:
        """Where each trace has its own column of positions, as ImageJ saves them, those must agree."""
        (x, unit), headers = self._scaled("x", index), self._headers
        others = [k for k in self._position_columns() if k != index]
        if "x" in self._given:  # the choice settles it, unless traces are paired with their own positions
            others = [k for k in others if min(abs(k - j) for j in {index, *others} - {k}) > 1]
            others *= not self.has("intensity")
        for k in others:
            if headers[k].unit != headers[index].unit:
                raise ValueError(
                    f"{self.table.path}: {self.table.header[index]!r} and {self.table.header[k]!r} could "
                    f"each be the position. Choose with --column x=NAME."
                )
            own = self._scaled("x", k, unit)[0]
            for row in np.flatnonzero(np.abs(own - x) > _SAME_PLACE * np.nanmedian(np.abs(np.diff(x))))[:1]:
                raise ValueError(
                    f"{self.table.place(row, k)}: this position differs from that in column {index + 1}. "
                    "Sample all traces at the same positions, or choose one with --column x=NAME and "
                    "--column intensity=NAME."
                )
            x = np.where(np.isnan(x), own, x)
        return x, unit

    def _is_axis(self, column: int) -> bool:
        """Whether a column rises or falls in even steps, as positions and row numbers do."""
        values = self.table.numbers(column)
        steps = np.diff(values[~np.isnan(values)])
        return len(steps) >= _FEWEST_EVEN - 1 and bool(np.ptp(steps) < _SAME_PLACE * abs(steps.mean()))

    def traces(self) -> np.ndarray:
        """The columns of intensities, as (row, filament). Positions and row numbers are not among them."""
        table, positions = self.table, {self._index("x"), *self._position_columns()}
        columns = [
            k for k in range(table.width) if k not in positions and any(is_number(r[k]) for r in table.rows)
        ]
        columns = [k for k in columns if not self._is_axis(k)] or columns[-1:]
        paired = len(self._position_columns()) > 1  # as in X, Y, X, Y
        for k in columns if self._headers else ():
            other = len(columns) > 1 and not paired and bare(table.header[k]) in _NOT_INTENSITIES
            if other or self._headers[k].is_error or not table.header[k]:
                raise ValueError(
                    f"{table.path}: column {k + 1} ({table.header[k]!r}) is not an intensity. "
                    "Remove it, or name one profile with --column intensity=NAME."
                )
        if not columns:
            raise ValueError(f"{table.path} has positions but no column of intensities: add one.")
        return np.stack([self._scaled("intensity", k)[0] for k in columns], 1)
