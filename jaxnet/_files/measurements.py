"""Tables of measurements: which column is which quantity, in which unit, with which error bar."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxnet import _units
from jaxnet._files import headers
from jaxnet._files.cells import SUMMARIES, is_missing, is_number
from jaxnet._files.columns import named, unit_of
from jaxnet._files.headers import ERRORS, QUANTITIES, Role
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table

_NOT_INTENSITIES = {"y", "z", "t", "time", "frame", "slice", "channel", "index", "id"}
_SAME_PLACE = 0.1  # of the spacing: positions of two traces that differ by less were only rounded
_ROUNDED = 0.002  # by which a total may differ from the sum of its rounded parts
_FEWEST_EVEN = 4  # values in even steps that mark a column as a count or a position


class Column(NamedTuple):
    """Values in µm, seconds and nM, with NaN where missing."""

    values: np.ndarray
    errors: np.ndarray | None


class Measurements:
    """`columns` and `given_units` override the headers, by quantity. `asked` lists those that were read."""

    def __init__(
        self, source: Sheet | Table, columns: Mapping[str, str], given_units: Mapping[str, str]
    ) -> None:
        for name in (*columns, *given_units):
            if name.removesuffix("_error") not in QUANTITIES:
                raise ValueError(f"Unknown quantity {name!r}. Choose from {', '.join(QUANTITIES)}.")

        def is_header(cells: list[str]) -> bool:
            worded = [cell for cell in cells if cell and not is_number(cell) and not is_missing(cell)]
            known = any(headers.parse(cell).quantity or cell in columns.values() for cell in worded)
            return known and sum(map(bool, cells)) > 1 and not is_number(cells[0])

        self.table = source if isinstance(source, Table) else headers.read(source, is_header)
        self._given, self._units, self.asked = columns, given_units, set[str]()
        self.overrides = {*columns, *given_units}
        self._headers = [headers.parse(cell) for cell in self.table.header or [""] * self.table.width]

    def _ambiguous(self, name: str, found: list[int]) -> ValueError:
        names = " and ".join(map(self.table.title, found))
        return ValueError(
            f"{self.table.path}: {names} could each be the {name}. Choose with --column {name}=NAME."
        )

    def _candidates(self, quantity: str) -> list[int]:
        if quantity in self._given:
            return [self.table.require(self._given[quantity])]
        chosen = {self.table.find(name) for name in self._given.values()}
        return [
            k
            for k, h in enumerate(self._headers)
            if h.quantity == quantity and h.is_value and k not in chosen
        ]

    def _index(self, quantity: str) -> int:
        found = self._candidates(quantity)
        if not found:
            raise ValueError(
                f"{self.table.path} has no column for the {quantity.replace('_', ' ')}; its columns are "
                f"{', '.join(self.table.header) or 'unnamed'}. Name it with --column {quantity}=NAME, "
                "or by number."
            )
        if len(found) > 1 and quantity != "x":  # `_positions` compares those
            raise self._ambiguous(quantity, found)
        return found[0]

    def has(self, quantity: str) -> bool:
        """Several intensities are `traces` instead."""
        count = len(self._candidates(quantity))
        return count == 1 if quantity == "intensity" else count > 0

    def states(self, quantity: str) -> bool:
        """Whether a column has it with a unit, and so is no trace that happens to be called C or Length."""
        written = (self._written_unit(k) for k in self._candidates(quantity))
        known = any(_units.recognised(unit, QUANTITIES[quantity][0]) for unit in written)
        return known or (quantity in self.overrides and self.has(quantity))

    def has_several(self, quantity: str) -> bool:
        """Whether it has a column in which it takes more than one value."""
        return any(len(set(self.table.cells(k)) - {""}) > 1 for k in self._candidates(quantity))

    def summaries(self) -> list[int]:
        """Rows that a word such as Total marks, if they are few; or a last one that adds up the others."""
        table = self.table
        found = [
            k for k, row in enumerate(table.rows) if SUMMARIES & {cell.lower().rstrip(":") for cell in row}
        ]
        if found or table.size <= _FEWEST_EVEN or len(table.taken) < 2:
            return found if 2 * len(found) < table.size else []
        columns = np.stack([table.numbers(k, shares=True) for k in table.taken])
        adds = np.allclose(np.nansum(columns[:, :-1], 1), columns[:, -1], _ROUNDED, 0)
        return [table.size - 1] * adds

    def _written_unit(self, index: int) -> str:
        header, cell = self._headers[index], "".join(self.table.header[index : index + 1])
        return header.unit if header.quantity or not header.is_value else unit_of(cell)

    def _scaled(self, quantity: str, index: int, role: str = "", unit: str = "") -> tuple[np.ndarray, str]:
        """A column in µm, seconds or nM, and the unit that it had. It is taken as `role`, or as itself."""
        kind, values = QUANTITIES[quantity][0], self.table.numbers(index)
        role = role or quantity.replace("_", " ")
        self.asked.add(quantity)
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise ValueError(f"{self.table.place(row, index)} is infinite. Leave the cell empty instead.")
        if not kind:
            self.table.take(index, role)
            return values, ""
        given = unit or self._units.get(quantity)
        unit = given or self._written_unit(index)
        where = f"{self.table.path}, column {self.table.title(index).removeprefix('column ')}"
        if not unit:
            raise ValueError(f"{where} has no unit. Put it in the header, or give --unit {quantity}=UNIT.")
        if not 0 < (factor := (_units.quantity if given else _units.scale)(unit, kind, where)) < np.inf:
            raise ValueError(f"{where}: the unit {unit!r} must be above zero.")
        self.table.take(index, role, (_units.recognised(unit, kind) or [unit])[0])
        return values * factor, unit

    def _statistic(self, quantity: str, value: int, role: Role) -> int | None:
        """The column with this role: it names the quantity, or is among the bare ones after its values."""
        after = range(value + 1, self.table.width)
        bare_ones = itertools.takewhile(
            lambda k: not self._headers[k].quantity and not self._headers[k].is_value, after
        )
        named = [k for k, header in enumerate(self._headers) if header[:2] == (quantity, role)]
        found = named or [k for k in bare_ones if self._headers[k].role == role]
        counts = [k for k, header in enumerate(self._headers) if header.role == "count"]
        if role == "count" and len(counts) == 1 and not self._headers[counts[0]].quantity:
            return counts[0]  # one for the whole row
        if len(found) > 1:
            raise self._ambiguous(f"{quantity}_error", found)
        return found[0] if found else None

    def _errors(self, quantity: str, value: int, values: np.ndarray, unit: str) -> np.ndarray | None:
        """Standard errors of the values."""
        table, name, role = self.table, f"{quantity}_error", f"{quantity.replace('_', ' ')} errors"
        found = (self._statistic(quantity, value, kind) for kind in ERRORS)
        index = (
            table.require(self._given[name])
            if name in self._given
            else next((k for k in found if k is not None), None)
        )
        if index is None:
            return None
        self.asked.add(name)
        header, written = self._headers[index], self._written_unit(index)
        signed = np.array([cell.endswith("%") for cell in table.cells(index)])
        if self._units.get(name) == "%" or (name not in self._units and (header.relative or signed.any())):
            errors = (
                table.numbers(table.take(index, role, "%"), shares=True)
                * np.where(signed, 1, 0.01)
                * np.abs(values)
            )
        else:
            own = written if written != self._written_unit(value) else ""
            errors = self._scaled(quantity, index, role, self._units.get(name) or own or unit)[0]
        checked = [(index, errors, "error bar")]
        if header.role == "sd" and name not in self._given:
            if (count := self._statistic(quantity, value, "count")) is None:
                table.remarks.append(
                    f"{table.title(index)} is taken as the error of each value. If it is the spread of "
                    "single measurements, add their number as a column N; if not, confirm it with "
                    f"--column {name}=NAME."
                )
            else:
                checked.append(
                    (count, sizes := table.numbers(table.take(count, "sample sizes")), "sample size")
                )
                errors = errors / np.sqrt(np.where(sizes > 0, sizes, np.nan))
                table.take(index, f"{role}, as SD/√N,", table.taken[index][1])
        for column, numbers, what in checked:
            for row in np.flatnonzero(~np.isnan(values) & ~(numbers > 0))[:1]:
                raise ValueError(
                    f"{table.place(row, column)}: the {what} is {table.rows[row][column] or 'missing'}, "
                    "and must be positive. Correct it, or empty the value beside it."
                )
        return errors

    def column(self, quantity: str, with_errors: bool = True) -> Column:
        index = self._index(quantity)
        values, unit = self._positions(index) if quantity == "x" else self._scaled(quantity, index)
        return Column(values, self._errors(quantity, index, values, unit) if with_errors else None)

    def replicates(self, quantity: str) -> tuple[np.ndarray, Column]:
        """Each measurement's row, and all of them in one column, whether or not a row holds several."""
        found, rows = self._candidates(quantity), np.arange(self.table.size)
        if len(found) < 2 or any(self._headers[k].role != "replicate" for k in found):
            return rows, self.column(quantity)
        values = np.stack([self._scaled(quantity, k)[0] for k in found], 1)
        return np.repeat(rows, len(found)), Column(values.ravel(), None)

    def _position_columns(self) -> list[int]:
        return [k for k, header in enumerate(self._headers) if header.quantity == "x" and header.is_value]

    def _positions(self, index: int) -> tuple[np.ndarray, str]:
        """Where each trace has its own column of positions, as ImageJ saves them, those must agree."""
        x, unit = self._scaled("x", index)
        others = [k for k in self._position_columns() if k != index]
        if "x" in self._given:  # the choice settles it, unless traces are paired with their own positions
            others = [k for k in others if min(abs(k - j) for j in {index, *others} - {k}) > 1]
            others *= not self.has("intensity")
        for k in others:
            if self._headers[k].unit != self._headers[index].unit:
                raise ValueError(
                    f"{self.table.path}: {self.table.header[index]!r} and {self.table.header[k]!r} could "
                    f"each be the position. Choose with --column x=NAME."
                )
            own = self._scaled("x", k, unit=unit)[0]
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
        table = self.table
        others = {self._index("x"), *self._position_columns(), *table.taken}
        others |= {
            k for k, h in enumerate(self._headers) if h.quantity and len(set(table.cells(k)) - {""}) == 1
        }
        columns = [
            k for k in range(table.width) if k not in others and any(is_number(r[k]) for r in table.rows)
        ]
        columns = [k for k in columns if not self._is_axis(k)] or columns[-1:]
        paired = len(self._position_columns()) > 1  # as in X, Y, X, Y
        for k in columns if table.header else ():
            other = len(columns) > 1 and not paired and bool(named([table.header[k]], [*_NOT_INTENSITIES]))
            if other or self._headers[k].role in ERRORS or not table.header[k]:
                raise ValueError(
                    f"{table.path}: column {k + 1} ({table.header[k]!r}) is not an intensity. "
                    "Remove it, or name one profile with --column intensity=NAME."
                )
        if not columns:
            raise ValueError(f"{table.path} has positions but no column of intensities: add one.")
        lone = [k for k in columns if sum(is_number(row[k]) for row in table.rows) < 2]  # no trace, as yet
        return np.stack(
            [self._scaled("intensity", k)[0] for k in [k for k in columns if k not in lone] or columns], 1
        )
