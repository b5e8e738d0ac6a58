"""`read_network`: from any supported file to a `Network`."""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np

from jaxnet._checks import warn
from jaxnet._files import graph_formats, labels, ledger, lookalikes, rois, stated
from jaxnet._files.cells import SHEET_ERROR, is_missing, whole
from jaxnet._files.columns import named
from jaxnet._files.edge_lists import edge_list
from jaxnet._files.edges import Edges
from jaxnet._files.sheet import Sheet
from jaxnet._files.skeletons import skeleton
from jaxnet._files.swc import is_swc, swc
from jaxnet._files.table import Table
from jaxnet._network import Network, assemble, check_size, naming, with_labels, with_origin, with_paths
from jaxnet._network.rooting import toward_root
from jaxnet._storage import PathLike, suffix

_UNREAD = (".json", ".gexf", ".net", ".dot", ".sif", ".mtx", ".adjlist", ".pkl", ".pickle", ".gpickle")
_MARKUP = {".graphml": graph_formats.graphml, ".xml": graph_formats.graphml, ".gml": graph_formats.gml}
_FURTHER = (
    "`length` (--length) and `routing` (--routing) can each name a column. Named ones are in `net.labels`."
)
_SIGNATURES = {
    r"\s*<(\?xml|graphml|!--)": graph_formats.graphml,
    r"(?:(?:#|Creator|Version)[^\n]*\n|\s)*+graph\s*\[": graph_formats.gml,
}


def _edges(
    path: PathLike, ends: tuple[str, str] | None, attributes: list[str], **options: str | None
) -> Edges:
    """By the file's extension, or else by what it holds."""
    extension = suffix(path)
    if rois.is_selection(path):
        rois.members(path)  # which refuses any other archive
        raise lookalikes.TracedFilamentsError(str(path), "from ImageJ's ROI Manager")
    if extension in _UNREAD:
        raise ValueError(
            f"jaxnet does not read {extension} files. Export {Path(path).name} as GraphML, GML or CSV."
        )
    if not (markup := _MARKUP.get(extension)) or options["sheet"] is not None:
        sheet = Sheet(path, **options)
        markup = next((read for mark, read in _SIGNATURES.items() if re.match(mark, sheet.text)), None)
    if markup or extension == ".swc":
        if ends:
            raise ValueError(f"{path} says itself where segments end: leave `source` and `target` out.")
        return markup(path, options["encoding"]) if markup else swc(sheet)
    lookalikes.refuse_other_formats(sheet)
    if ends:
        return edge_list(sheet, ends, attributes)
    return skeleton(sheet) or (swc(sheet) if is_swc(sheet) else edge_list(sheet, None, attributes))


def _numbered(columns: Sequence[tuple[Table, int]]) -> tuple[list[np.ndarray], list[str] | None]:
    """Columns of junctions as whole numbers if all are that, else as indices into a list of names."""
    coded = [table.coded(table.take(column, "ends")) for table, column in columns]
    numeric = all(whole(cell) is not None or is_missing(cell) for _, cells in coded for cell in cells or ())
    for (table, column), (codes, cells) in zip(columns, coded, strict=True):
        for code, cell in enumerate(cells or ()):
            if not cell or (numeric and is_missing(cell)) or (cell[0] == "#" and SHEET_ERROR.fullmatch(cell)):
                place = table.place(int(np.argmax(codes == code)), column)
                raise ValueError(f"{place} is {cell or 'empty'}, and a segment needs both its ends.")
    if numeric:
        return [
            c if cells is None else np.array([*map(whole, cells)], np.int64)[c] for c, cells in coded
        ], None
    names: dict[str, int] = {}
    found = []
    for codes, cells in coded:
        if cells is None:
            numbers, codes = np.unique(codes, return_inverse=True)
            cells = list(map(str, numbers.tolist()))
        index = [names.setdefault(unicodedata.normalize("NFC", cell), len(names)) for cell in cells]
        found.append(np.array(index, np.int64)[codes])
    return found, list(names)


def _positive(table: Table, role: str, name: str | None) -> np.ndarray | None:
    if name is None:
        return None
    column, may_be_zero = table.require(str(name)), role != "length"
    values = table.numbers(table.take(column, f"{role}s"), shares=may_be_zero)
    for row in np.flatnonzero(~(np.isfinite(values) & (values >= 0 if may_be_zero else values > 0)))[:1]:
        raise ValueError(
            f"{table.place(row, column)}: the {role} is {table.rows[row][column] or 'missing'}, and must "
            f"be a positive number{' or zero' * may_be_zero}. Correct it, or remove that segment."
        )
    return values


def _unit(edges: Edges, length: str | None) -> tuple[float, str | None]:
    """A factor on the lengths, and their unit."""
    if length is None:
        return 1.0, None
    table, column = edges.table, edges.table.require(str(length))
    factor, unit = stated.of_columns(
        map(stated.in_header, table.header[column:][:1]), table.above, table.path
    )
    table.take(column, "lengths", unit or edges.unit)
    return factor, unit or edges.unit


def _coordinates(nodes: Table) -> np.ndarray | None:
    for pair in (("x", "y"), ("longitude", "latitude"), ("lon", "lat")):
        x, y = (nodes.find(axis) for axis in pair)
        if x is not None and y is not None:
            return np.c_[nodes.numbers(nodes.take(x, "x")), nodes.numbers(nodes.take(y, "y"))]
    return None


def _node_table(path: PathLike, **options: str | None) -> tuple[Table, int]:
    """A table of positions, and its column of names."""
    table = Sheet(path, **options).table(lambda cells: all(named(cells, [axis]) for axis in "xy"))
    name = table.find("id", "name", "node", "junction", "label")
    if name is None or _coordinates(table) is None:
        raise ValueError(f"{path} needs the columns id, x and y to give positions.")
    return table, name


def _check_orientation(path: PathLike, directed: np.ndarray | None, orient: str | None) -> None:
    if directed is not None and orient is None and not directed.all():
        raise ValueError(
            f"{path} {'has undirected edges' if directed.any() else 'is undirected'}, and motors need a "
            'direction. Choose one with --orient random or --orient both (in Python, orient="random"), '
            "or name a --root from which all lead away."
        )
    if directed is not None and orient in ("random", "both") and directed.all():
        warnings.warn(f"{path} declares the direction of every edge, so `orient` changes none.", stacklevel=3)


def _rows_of(wanted: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is in `listed`, or -1."""
    order = np.argsort(listed, kind="stable")
    rows = order[np.minimum(np.searchsorted(listed, wanted, sorter=order), len(listed) - 1)]
    return np.where(listed[rows] == wanted, rows, -1)


def read_network(
    path: PathLike,
    length: str | None = None,
    orient: str | None = None,
    seed: int = 0,
    *,
    routing: str | None = None,
    source: str | int | None = None,
    target: str | int | None = None,
    positions: PathLike | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    root: Hashable | tuple[float, float] = None,
) -> Network:
    """The network in a file of segments, which keep their order.

    * **GraphML.** Positions come from `x` and `y`, or from yEd's geometry.
    * **GML**, repeated edges included. Labels are the names if they are unique.
    * **SWC**, in µm unless it states a unit: a tree for each root, directed away from it. The points of a
      soma merge into one junction, and no length grows by that. Each unbranched run is one segment, with its
      traced path.
    * **Tables**, as text or xlsx, with a row for each segment. They are directed, unless Gephi's column
      `Type` says otherwise. The branch tables of skan and of Fiji's AnalyzeSkeleton are undirected, with
      their lengths and positions.

    A file is told by its content, and text may be gzipped. An adjacency matrix or list is refused, and so is
    a decorated graph from `to_networkx`. Further columns become `net.labels`, and those of numbers are named
    in a warning.

    Args:
        path: The file.
        length: The column or attribute with the lengths, by header or by number from 1. None is taken
            unasked, except by SWC and skeletons. A unit in its header becomes `net.unit`.
        orient: For edges that the file does not declare directed: "random", "both" ways, or "forward" as
            listed. Undirected ones need this or a `root`.
        seed: Of random directions.
        routing: The column or attribute with the routing weights.
        source: The column of the minus ends. By default it is `source`, `from`, `u` or the like, or the first
            if there is no header.
        target: That of the plus ends.
        positions: A second table, with id, x and y.
        encoding: That of a text file, if it is none of UTF-8, UTF-16, UTF-32 and Windows-1252.
        decimal: "." or ",", if the file leaves its decimal mark open.
        sheet: The name of a workbook's sheet, if several hold tables.
        root: The junction from which edges lead away along the shortest paths: its name, or a place (x, y)
            near it.

    >>> _ = Path("edges.csv").write_text("from,to,length (um)\\nsoma,fork,2\\nfork,tip,5\\n")
    >>> jn.read_network("edges.csv", length="length").names
    ('soma', 'fork', 'tip')
    """
    if (source is None) != (target is None):
        raise ValueError("Name the columns of both ends: give `source` and `target` together.")
    ends = None if source is None else (str(source), str(target))
    attributes = [str(name) for name in (length, routing) if name is not None]
    edges = _edges(path, ends, attributes, encoding=encoding, decimal=decimal, sheet=sheet)
    table, nodes = edges.table, edges.nodes if edges.nodes and edges.nodes.size else None
    table.decimal = table.decimal or decimal
    if not table.size:
        raise ValueError(f"The network in {path} is empty: it needs at least one segment.")
    if root is not None and (orient is not None or (edges.directed is not None and edges.directed.all())):
        raise ValueError(f"`root` (--root) gives directions, and so does {'`orient`' if orient else path}.")
    _check_orientation(path, edges.directed, orient if root is None else "forward")
    check_size(table.size * (2 if orient == "both" else 1))

    columns = [(table, k) for k in edges.ends] + ([(nodes, 0)] if nodes else [])
    if positions is not None:
        columns.append(_node_table(positions, encoding=encoding, decimal=decimal))
    (first, second, *listed), texts = _numbered(columns)

    def name(code: int) -> Hashable:
        return int(code) if texts is None else texts[code]

    listed_first = first
    first, second, origin = naming.oriented(first, second, orient, seed, edges.directed)
    both = np.c_[first, second].ravel()
    if nodes:
        codes = naming.by_appearance(listed[0])[0]
        for unknown in both[(index := _rows_of(both, codes)) < 0][:1]:
            raise ValueError(
                f"{path} has an edge to {name(unknown)!r}, which is not among its nodes: add it."
            )
    else:
        codes, index = naming.by_value(both) if texts is None else naming.by_appearance(both)

    places = _coordinates(columns[-1][0]) if listed else None
    if places is not None:
        places = np.r_[places, [[np.nan] * 2]][_rows_of(codes, listed[-1])]
        unplaced = codes[~np.isfinite(places).all(1)]
        if len(unplaced) and positions is not None:
            raise ValueError(f"{positions} has no x and y for junction {name(unplaced[0])!r}: add them.")
        if 0 < len(unplaced) < len(codes):
            warn(f"{path} has no x and y for junction {name(unplaced[0])!r}, so no position is used.")
        places = None if len(unplaced) else places
    if positions is not None:
        spare = np.setdiff1d(np.arange(len(listed[-1])), _rows_of(codes, listed[-1]))
        ledger.rows_left_out(columns[-1][0], spare, "no such junction, or it has a position already")
    given = _positive(table, "length", length or edges.length), _positive(table, "routing weight", routing)
    lengths, weights = (None if values is None else values[origin] for values in given)
    factor, unit = _unit(edges, length or edges.length)
    lengths = None if lengths is None else factor * lengths
    names = naming.whole_names(codes) if texts is None and not nodes else tuple(map(name, codes.tolist()))
    pairs, turned = index.reshape(-1, 2), first != listed_first[origin]
    if root is not None:
        turned = toward_root(pairs, lengths, names, places, root) & (
            edges.directed is None or ~edges.directed
        )
        pairs = np.where(turned[:, None], pairs[:, ::-1], pairs)
    net = assemble(pairs[:, 0], pairs[:, 1], names, lengths, weights, places)
    if edges.paths and positions is None:
        net = with_paths(net, edges.paths.picked(origin, turned))
    net = with_labels(net, labels.further(table).picked(origin))
    table.taken |= {table.require(name): ("labels", None) for name in edges.labels}
    ledger.close(table, _FURTHER)
    for own, _ in columns[2:] if positions is None else columns[-1:]:
        ledger.close(own, "")
    return with_origin(net, unit, edges.origin or ledger.summary(table))
