"""Tables with a row per segment, and which of their columns are its ends."""

import ast
import re

import numpy as np

from jaxnet._files import columns, lookalikes
from jaxnet._files.cells import is_number, key
from jaxnet._files.edges import Edges
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table

_ENDS = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("src", "dest"),
    ("src", "tgt"),
    ("source", "destination"),
    ("origin", "destination"),
    ("start", "end"),
    ("tail", "head"),
    ("parent", "child"),
    ("minus", "plus"),
    ("minusend", "plusend"),
    ("u", "v"),
    ("1", "2"),
)
_NOUNS = "node|junction|vertex|id|name|index"


def _end_columns(cells: list[str]) -> tuple[int, int] | None:
    """Where a header has the two ends: "source", "From node", "node1", "target_id" and the like."""
    words = [re.sub(_NOUNS, "", key(cell)) if not is_number(cell) else "" for cell in cells]
    for pair in _ENDS:
        if all(word in words for word in pair):
            return words.index(pair[0]), words.index(pair[1])
    return None


def _under_known_header(sheet: Sheet) -> Table:
    """The table, with its header if that names the ends in a usual way."""
    above: set[str] = set()

    def is_header(cells: list[str]) -> bool:
        # Below a row of data that names them, "u v" and "node1 node2" are junctions.
        ends = _end_columns(cells)
        found = ends is not None and not above & {cells[k] for k in ends}
        above.update(cells[:2])
        return found

    table = sheet.table(is_header)
    if ends := _end_columns(table.header):
        names = {table.header[k] for k in ends}
        if any(not names.isdisjoint(table.coded(k)[1] or ()) for k in ends):
            lookalikes.refuse_matrix(table)
            return sheet.table()
    return table


def _with_attributes(table: Table, separator: str) -> Table:
    """NetworkX's edge lists end each line with a Python dictionary."""
    entries = []
    for line, row in zip(table.lines, table.rows, strict=True):
        try:
            found = ast.literal_eval(separator.join(filter(None, row[2:])))
            entries.append({str(name): str(value) for name, value in found.items()})
        except (ValueError, SyntaxError, AttributeError, TypeError, RecursionError, MemoryError):
            raise ValueError(f"{table.path}, line {line}: cannot read the attributes. Save as CSV.") from None
    names = list(dict.fromkeys(name for entry in entries for name in entry))
    rows = [row[:2] + [e.get(name, "") for name in names] for row, e in zip(table.rows, entries, strict=True)]
    return Table(table.path, ["source", "target", *names], rows, table.lines, ".", table.above)


def _named(sheet: Sheet, names: tuple[str, str]) -> tuple[Table, tuple[int, int]]:
    """The table whose ends the caller gave, by header or by number."""
    words = [name for name in names if not name.isdecimal()]
    if words:
        table = sheet.table(lambda cells: all(columns.named(cells, [word]) for word in words))
    else:
        table = _under_known_header(sheet)
    if not table.header and (words or lookalikes.has_text_over_numbers(table)):
        first = table.sample[0]
        table = sheet.table(lambda cells: cells[: len(first)] == first)
    ends = table.require(names[0]), table.require(names[1])
    if ends[0] == ends[1]:
        raise ValueError(f"`source` and `target` are the same column of {sheet.path}: name two.")
    if not table.header:
        lookalikes.refuse_unknown_header(table, ends)
    return table, ends


def _declared(table: Table) -> np.ndarray | None:
    """Directions from a column Type, as Gephi writes it, or a column Directed."""
    for name, no, yes in (
        ("type", {"undirected"}, {"directed"}),
        ("directed", {"false", "0"}, {"true", "1"}),
    ):
        if (column := table.find(name)) is not None:
            codes, distinct = table.coded(column)
            words = np.array([key(cell) for cell in distinct])[codes] if distinct else codes.astype(str)
            if np.isin(words, [*no, *yes]).any():
                table.take(column, "directions")
                return ~np.isin(words, list(no))
    return None


def edge_list(sheet: Sheet, names: tuple[str, str] | None, attributes: list[str]) -> Edges:
    """`names` are the columns of the ends, if the caller gave them, and `attributes` others asked for."""
    if names:
        table, ends = _named(sheet, names)
        return Edges(table, None, _declared(table), ends)
    table = _under_known_header(sheet)
    if table.width < 2:
        raise ValueError(f"{sheet.path} needs two columns, source and target; line {table.lines[0]} has one.")
    if known := _end_columns(table.header):
        if is_number(re.sub(_NOUNS, "", key(table.header[known[0]]))):  # node1, node2, node3, ...
            lookalikes.refuse_matrix(table)
        return Edges(table, None, _declared(table), known)
    if table.width > 2 and all(row[2].startswith("{") for row in table.sample):
        return Edges(_with_attributes(table, sheet.separator or " "))
    lookalikes.refuse_points(sheet, table)
    asked = [int(name) - 1 for name in attributes if name.isdecimal()]
    if not asked:
        lookalikes.refuse_matrix(table)
    lookalikes.refuse_unknown_header(table, (0, 1))
    lookalikes.refuse_ragged(table)
    lookalikes.refuse_other_tables(sheet, table, asked)
    return Edges(table)
