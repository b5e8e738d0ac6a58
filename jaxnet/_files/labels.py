"""A table's further columns, as the labels of its rows."""

import contextlib

import numpy as np

from jaxnet._files.cells import is_missing, is_number
from jaxnet._files.table import Table
from jaxnet._network import Labels

_LONGEST = 64  # characters of a label. Longer text is a comment or a geometry, and would fill the memory


def _values(table: Table, column: int) -> np.ndarray | None:
    if all(is_number(row[column]) or is_missing(row[column]) for row in table.sample):
        with contextlib.suppress(ValueError):
            return table.numbers(column)
    codes, cells = table.coded(column)
    if cells is None or max(map(len, cells)) > _LONGEST:
        return None
    if {cell.casefold() for cell in cells} <= {"true", "false"}:
        return np.array([cell.casefold() == "true" for cell in cells], float)[codes]
    return np.array(["" if is_missing(cell) else cell for cell in cells])[codes]


def further(table: Table) -> Labels:
    """Of the columns that have a name of their own, and no role."""
    columns = (k for k, name in enumerate(table.header) if name and table.header.count(name) == 1)
    found = {table.header[k]: _values(table, k) for k in columns if k not in table.taken}
    return Labels({name: values for name, values in found.items() if values is not None})
