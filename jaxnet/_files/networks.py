"""`read_network`: from any supported file to a `Network`."""

import ast
import re
import unicodedata
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from jaxnet._files import graph_formats, text
from jaxnet._files.table import Table, is_number, key, read_table
from jaxnet._network.network import Network, check_size, oriented
from jaxnet._storage import PathLike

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


def _edge_table(path: PathLike, **options: Any) -> tuple[Table, tuple[int, int], bool]:
    """The table, its two columns of ends, and whether it may be taken as directed."""
    seen: list[list[str]] = []

    def is_header(cells: list[str]) -> bool:
        # Below a row of data that names them, "u v" and "node1 node2" are junctions.
        ends = _end_columns(cells)
        named = {cell for row in seen for cell in row[:2]}
        seen.append(cells)
        return ends is not None and not named & {cells[k] for k in ends}

    table = read_table(path, is_header, **options)
    if table.header and (ends := _end_columns(table.header)):
        names = {table.header[k] for k in ends}
        if not any(row[k] in names for row in table.rows for k in ends):
            kind = table.find("type")  # as Gephi writes it
            return table, ends, kind is None or all(key(row[kind]) != "undirected" for row in table.rows)
        table = read_table(path, lambda _: False, **options)
    if table.width < 2:
        raise ValueError(f"{path} needs two columns, source and target; line {table.lines[0]} has one.")
    if table.width > 2 and all(row[2].startswith("{") for row in table.rows):
        return _with_attributes(table), (0, 1), True
    _check_no_header(table)
    return table, (0, 1), True


def _check_no_header(table: Table) -> None:
    """Refuse rows at the top that look like a header or a title, and would pass for segments."""
    sizes = [sum(map(bool, row)) for row in table.rows]
    body = table.rows[len(table.rows) // 2 :]
    numeric = [k for k in range(table.width) if all(is_number(row[k]) for row in body)]
    first = table.rows[0]
    alone = not {*first[:2]} & {cell for row in table.rows[1:] for cell in row[:2]}
    odd = sizes[0] != sizes[-1] or any(not is_number(first[k]) for k in numeric)
    if len(table.rows) > 1 and alone and odd:
        raise ValueError(
            f"{table.path}, line {table.lines[0]}: {' '.join(first).strip()!r} is neither a segment "
            "nor a header that names the two ends. Call those columns source and target, or begin the "
            "line with #."
        )
    if len(set(sizes)) > 1:
        row = next(k for k, size in enumerate(sizes) if size != sizes[0])
        raise ValueError(
            f"{table.path}, line {table.lines[row]}: {sizes[row]} cells where the first row has {sizes[0]}. "
            "Give each segment one row of the same columns, and begin other lines with #."
        )


def _with_attributes(table: Table) -> Table:
    """NetworkX's edge lists end each line with a Python dictionary."""
    records = []
    for line, row in zip(table.lines, table.rows, strict=True):
        try:
            found = ast.literal_eval((table.separator or " ").join(filter(None, row[2:])))
            records.append({str(name): str(value) for name, value in found.items()})
        except (ValueError, SyntaxError, AttributeError, TypeError, RecursionError, MemoryError):
            raise ValueError(f"{table.path}, line {line}: cannot read the attributes. Save as CSV.") from None
    names = list(dict.fromkeys(name for record in records for name in record))
    rows = [row[:2] + [r.get(name, "") for name in names] for row, r in zip(table.rows, records, strict=True)]
    return Table(table.path, ["source", "target", *names], rows, table.lines, ".")


def _names(*columns: list[str]) -> list[list[Any]]:
    """Names as integers if all are whole numbers, so that 7 and 7.0 are one junction, else as text."""
    distinct = {cell for column in columns for cell in column}
    whole: dict[str, Hashable] = {}
    for cell in distinct:
        if match := re.fullmatch(r"'?([+-]?(?:0|[1-9]\d{0,17}))(?:[.,](?:0|00|0{4,}))?", cell):
            whole[cell] = int(match[1])
        elif re.fullmatch(r"\d\.\d{12,}[eE][+-]\d\d", cell) and float(cell).is_integer():
            whole[cell] = int(float(cell))  # as NumPy saves them
        else:
            whole = {cell: unicodedata.normalize("NFC", cell) for cell in distinct}
            break
    return [[whole[cell] for cell in column] for column in columns]


def _positive(table: Table, role: str, name: str | None) -> np.ndarray | None:
    if name is None:
        return None
    column = table.require(str(name))
    values = table.numbers(column)
    for row in np.flatnonzero(~(np.isfinite(values) & (values > 0)))[:1]:
        raise ValueError(
            f"{table.place(row, column)}: the {role} is {table.rows[row][column] or 'missing'}, and must "
            "be a positive number. Correct it, or remove that segment."
        )
    return values


def _coordinates(nodes: Table) -> np.ndarray | None:
    for pair in (("x", "y"), ("longitude", "latitude"), ("lon", "lat")):
        x, y = (nodes.find(axis) for axis in pair)
        if x is not None and y is not None:
            return np.c_[nodes.numbers(x), nodes.numbers(y)]
    return None


def _node_table(path: PathLike, encoding: str | None) -> Table:
    table = read_table(
        path, lambda cells: {"x", "y"} <= {key(re.split(r"[(\[]", c)[0]) for c in cells}, encoding=encoding
    )
    name = table.find("id", "name", "node", "junction", "label")
    if name is None or _coordinates(table) is None:
        raise ValueError(f"{path} needs the columns id, x and y to give positions.")
    table.header, table.rows = ["#name", *table.header], [[row[name], *row] for row in table.rows]
    return table


def read_network(
    path: PathLike,
    length: str | None = None,
    orient: str | None = None,
    seed: int = 0,
    *,
    routing: str | None = None,
    positions: PathLike | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Network:
    """Read GraphML, GML, SWC, or a table of segments (edge list, CSV, TSV, xlsx), by its extension.

    `length` and `routing` name columns or attributes; neither is ever taken unasked, except for the
    path lengths of SWC. `orient` gives each edge a direction at random ("random", by `seed`), both
    ways ("both"), or as listed ("forward"); an undirected file needs it. `positions` is a second
    table, with id, x and y. `encoding`, `decimal` and `sheet` settle what a file leaves ambiguous.
    """
    suffix, nodes, ends = text.suffix(path), None, (0, 1)
    if suffix in (".graphml", ".xml"):
        edges, nodes, directed = graph_formats.graphml(path, encoding)
    elif suffix == ".gml":
        edges, nodes, directed = graph_formats.gml(path, encoding)
    elif suffix == ".swc":
        (edges, nodes, directed), length = graph_formats.swc(path, encoding, decimal), length or "length"
    elif suffix in (".json", ".gexf", ".net", ".dot", ".sif", ".mtx", ".pkl", ".pickle", ".gpickle"):
        raise ValueError(
            f"jaxnet does not read {suffix} files. Export {Path(path).name} as GraphML, GML or CSV."
        )
    else:
        edges, ends, directed = _edge_table(path, encoding=encoding, decimal=decimal, sheet=sheet)
    edges.decimal = edges.decimal or decimal
    if not edges.rows:
        raise ValueError(f"The network in {path} is empty: it needs at least one segment.")
    if not directed and orient is None:
        raise ValueError(
            f"{path} is undirected, and motors need a direction. Choose one with --orient random or "
            '--orient both (in Python, orient="random").'
        )
    check_size(len(edges.rows) * (2 if orient == "both" else 1))
    for row, cells in enumerate(edges.rows):
        for column in (k for k in ends if not cells[k]):
            raise ValueError(f"{edges.place(row, column)} is empty, and a segment needs both its ends.")

    placed = nodes if positions is None else _node_table(positions, encoding)
    listed = [[row[0] for row in table.rows] if table else [] for table in (nodes, placed)]
    source, target, known, located = _names(*([row[k] for row in edges.rows] for k in ends), *listed)
    junctions = list(dict.fromkeys(known)) or None
    if junctions and (unknown := {*source, *target} - {*junctions}):
        raise ValueError(f"{path} has an edge to {min(unknown)!r}, which is not among its nodes: add it.")
    coordinates = _coordinates(placed) if placed else None
    places = {} if coordinates is None else dict(zip(located, coordinates, strict=True))
    unplaced = (
        [v for v in (*source, *target, *known) if v not in places or not np.isfinite(places[v]).all()]
        if places
        else []
    )
    if unplaced and positions is not None:
        raise ValueError(f"{positions} has no x and y for junction {unplaced[0]!r}: add them.")
    source, target, origin = oriented(source, target, orient, seed)
    given = (_positive(edges, "length", length), _positive(edges, "routing weight", routing))
    lengths, weights = (None if values is None else values[origin] for values in given)
    return Network.from_edges(
        source,
        target,
        lengths,
        weights,
        junctions=junctions,
        positions=places if places and not unplaced else None,
    )
