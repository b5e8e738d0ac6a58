"""A table of text, whose columns are found by name and read as numbers."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxnet._files.cells import (
    GROUPED,
    NUMBER,
    Row,
    decimal_marks,
    is_missing,
    is_number,
    normalised,
)
from jaxnet._files.columns import named

SAMPLE = 200  # rows that decide the separator, the header and the decimal mark


class Table:
    """`lines` gives each row's line in the file; `header` is empty if there is none.

    Work on whole columns (`cells`, `numbers`, `coded`) and on `sample`: a large table has those without
    ever making its `rows`. `above` are the file's rows before the header, or else before the data. A reader
    says what it has `taken`, and adds `remarks` on what it has not: see `ledger`.
    """

    def __init__(
        self,
        path: str,
        header: list[str],
        rows: list[list[str]],
        lines: list[int],
        decimal: str | None = None,
        above: Sequence[Row] = (),
    ) -> None:
        self.path, self.header, self.decimal, self.above = path, header, decimal, list(above)
        self.taken: dict[int, tuple[str, str | None]] = {}
        self.remarks: list[str] = []
        self._rows, self._lines = rows, lines

    @property
    def rows(self) -> list[list[str]]:
        return self._rows

    @property
    def lines(self) -> list[int]:
        return self._lines

    @property
    def sample(self) -> list[list[str]]:
        return self._rows[:SAMPLE]

    @property
    def size(self) -> int:
        return len(self._rows)

    @property
    def width(self) -> int:
        return len(self.header or self.sample[0])

    def find(self, *names: str) -> int | None:
        """The column with one of these names, the earlier name first."""
        for name in names:
            exact = [k for k, cell in enumerate(self.header) if cell == name]
            loose = [column for column, _ in named(self.header, [name])]
            if len(found := exact or loose) > 1:
                raise ValueError(f"{self.path} has {len(found)} columns called {name!r}: rename all but one.")
            if found:
                return found[0]
        return None

    def require(self, name: str) -> int:
        """The column with this name, or with this number counting from 1."""
        found = self.find(name)
        if found is None and name.isdecimal() and 1 <= int(name) <= self.width:
            return int(name) - 1
        if found is None:
            known = ", ".join(self.header) or f"unnamed, so give a number from 1 to {self.width}"
            raise ValueError(f"{self.path} has no column {name!r}. Its columns are {known}.")
        return found

    def take(self, column: int, role: str, unit: str | None = None) -> int:
        self.taken[column] = role, unit
        return column

    def below(self, first: int, header: list[str], used: Collection[int] = ()) -> "Table":
        """The table from this row on, under a header that was made of the rows `used`."""
        above = [(self.lines[k], self.rows[k]) for k in range(first) if k not in used]
        return Table(
            self.path, header, self.rows[first:], self.lines[first:], self.decimal, self.above + above
        )

    def title(self, column: int) -> str:
        return repr(self.header[column]) if self.header and self.header[column] else f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        name = repr(self.header[column]) if self.header else column + 1
        return f"{self.path}, line {self.lines[row]}, column {name}"

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def coded(self, column: int) -> tuple[np.ndarray, list[str] | None]:
        """A column as indices into its distinct cells; or as the whole numbers that it holds, and None."""
        codes: dict[str, int] = {}
        return np.array([codes.setdefault(cell, len(codes)) for cell in self.cells(column)], int), list(codes)

    def is_ragged(self) -> bool:
        """Whether rows differ in how many cells they fill."""
        return len({row.count("") for row in self.rows}) > 1

    def numbers(self, column: int, shares: bool = False) -> np.ndarray:
        """A column as floats, with NaN where a value is missing. With `shares`, 5% is 0.05."""
        cells = self.cells(column)
        joined = "\n".join(cells)
        if self.decimal != "," and "," not in joined:
            self.check_points(column)
        decimal = self.decimal or self._decimal_mark(cells, column)
        group = "." if decimal == "," else ","
        if group not in joined and "_" not in joined:
            try:
                return np.array(joined.replace(",", ".").split("\n"), float).reshape(len(cells))
            except ValueError:
                pass
        whole = re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}' ’]\d{{3}})+)(\{decimal}\d*)?([eE][+-]?\d+)?")
        values = np.full(len(cells), math.nan)
        for row, cell in enumerate(map(normalised, cells)):
            if is_missing(cell):
                continue
            cell, share = (cell[:-1].rstrip(), 0.01) if shares and cell.endswith("%") else (cell, 1)
            if not (NUMBER.fullmatch(cell) and whole.fullmatch(cell)):
                raise ValueError(
                    f"{self.place(row, column)}: {cell!r} is not a number with the decimal mark "
                    f"{decimal!r}. Correct it; units belong in the header."
                )
            values[row] = share * float(re.sub(f"[{group}' ’]", "", cell).replace(",", "."))
        return values

    def _decimal_mark(self, cells: Sequence[str], column: int) -> str:
        """From this column's numbers, or else the whole table's. 1,234 alone could be either."""
        row = next((k for k, cell in enumerate(cells) if "," in cell), None)
        if row is None:
            return "."
        for pool in (cells[:SAMPLE], cells, (cell for other in self.sample for cell in other)):
            if marks := decimal_marks(normalised(cell).rstrip("% ") for cell in pool):
                return marks.most_common(1)[0][0]
        if not is_number(cells[row]):
            return "."
        raise self._ambiguous(row, column)

    def check_points(self, column: int) -> None:
        """1.234 is a thousand and more in a table whose other numbers have decimal commas."""
        dotted = {k: row[column] for k, row in enumerate(self.sample) if "." in row[column]}
        if self.decimal is None and dotted and all(map(GROUPED.fullmatch, dotted.values())):
            marks = decimal_marks(normalised(cell) for row in self.sample for cell in row)
            if marks[","] and not marks["."]:
                raise self._ambiguous(min(dotted), column)

    def _ambiguous(self, row: int, column: int) -> ValueError:
        return ValueError(
            f"{self.place(row, column)}: {self.rows[row][column]!r} could have a decimal mark or a "
            "thousands separator. Say which mark is decimal (--decimal), or save without separators."
        )
