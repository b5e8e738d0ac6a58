"""GraphML, GML and SWC, each read into tables of edges and nodes, in the order of the file.

NetworkX's readers regroup the edges by node, and its GML reader refuses the repeated edges that
Cytoscape writes, so these formats are parsed here.
"""

import html
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxnet._files import text
from jaxnet._files.table import Table, is_number, key, read_table
from jaxnet._storage import PathLike

_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+|"')
_SOMA = 1


class Graph(NamedTuple):
    """The first two columns of `edges` are the ends, and the first of `nodes` is the name."""

    edges: Table
    nodes: Table
    directed: bool


class _Records(Table):
    def place(self, row: int, column: int) -> str:
        return f"{self.path}, entry {self.lines[row]}, attribute {self.header[column]!r}"


def _table(path: PathLike, first: list[str], records: list[dict[str, str]]) -> Table:
    header = list(dict.fromkeys([*first, *(name for record in records for name in record)]))
    if len(header) * len(records) > text.MAX_BYTES:
        raise ValueError(f"{path} has {len(header):,} different attributes: remove those not needed.")
    rows = [[record.get(name, "") for name in header] for record in records]
    return _Records(str(path), header, rows, list(range(1, len(rows) + 1)))


def graphml(path: PathLike, encoding: str | None) -> Graph:
    data = text.read_bytes(path)
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)", data)
    name = declared[1].decode() if declared else None
    source = text.decode(data, path, encoding, None if name and "16" in name else name).lstrip()
    if "<!ENTITY" in source:
        raise ValueError(f"{path} defines XML entities, which GraphML does not need: remove its DOCTYPE.")
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", source))
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not well-formed XML ({error}). Export it again.") from None
    graphs = root.findall("{*}graph")
    if len(graphs) != 1 or root.find(".//{*}hyperedge") is not None:
        raise ValueError(f"{path} must hold one GraphML graph, without hyperedges; it has {len(graphs)}.")
    keys = {k.get("id"): k for k in root.findall("{*}key")}

    def attributes(element: ElementTree.Element, kind: str) -> dict[str, str]:
        defaults = {
            i: k.findtext("{*}default") for i, k in keys.items() if k.get("for", "all") in (kind, "all")
        }
        values = defaults | {d.get("key"): d.text for d in element.findall("{*}data")}
        named = {(keys[i].get("attr.name", i) if i in keys else i): v for i, v in values.items()}
        drawn = element.find("{*}data//{*}Geometry")  # yEd's positions
        place = {} if drawn is None else {axis: drawn.get(axis, "") for axis in "xy"}
        return place | {str(name): value.strip() for name, value in named.items() if value}

    default = graphs[0].get("edgedefault", "undirected").strip().lower() == "directed"
    edges, nodes = (graphs[0].findall(f".//{{*}}{kind}") for kind in ("edge", "node"))
    directed = all(e.get("directed", str(default)).strip().lower() in ("true", "1") for e in edges)
    ends = ["source", "target"]
    return Graph(
        _table(
            path, ends, [attributes(e, "edge") | {end: e.get(end, "").strip() for end in ends} for e in edges]
        ),
        _table(path, ["id"], [attributes(n, "node") | {"id": n.get("id", "").strip()} for n in nodes]),
        directed,
    )


def _gml_items(tokens: Iterator[str], path: PathLike, depth: int) -> list[tuple[str, Any]]:
    items: list[tuple[str, Any]] = []
    for name in tokens:
        if name == "]" and depth:
            return items
        value = next(tokens, "]")
        if (not name[0].isalpha() and name[0] != "_") or value in ("]", '"') or depth > 50:
            raise ValueError(f"{path} is not valid GML near {name[:40]!r} {value[:40]!r}. Export it again.")
        nested = value == "["
        items.append(
            (name.lower(), _gml_items(tokens, path, depth + 1) if nested else html.unescape(value.strip('"')))
        )
    if depth:
        raise ValueError(f"{path} ends inside a bracket, so it is cut short. Export it again.")
    return items


def gml(path: PathLike, encoding: str | None) -> Graph:
    source = text.read_text(path, encoding)
    start = re.search(r"^\s*graph\s*\[|\bgraph\s*\[", source, re.IGNORECASE | re.MULTILINE)
    tokens = (
        m[0] for m in _TOKEN.finditer(source, start.start() if start else len(source)) if m[0][0] != "#"
    )
    graphs = [value for name, value in _gml_items(tokens, path, 0) if name == "graph"]
    if len(graphs) != 1:
        raise ValueError(f"{path} must hold one `graph [ ... ]` to be GML; it has {len(graphs)}.")

    def records(kind: str) -> list[dict[str, str]]:
        found = []
        for items in (value for name, value in graphs[0] if name == kind and isinstance(value, list)):
            drawn = [p for name, v in items if name == "graphics" and isinstance(v, list) for p in v]
            pairs = [pair for pair in drawn if pair[0] in ("x", "y")] + items
            found.append({name: value.strip() for name, value in pairs if isinstance(value, str)})
        return found

    nodes, edges = records("node"), records("edge")
    labels = {node.get("id", ""): node.get("label", "") for node in nodes}
    if all(labels.values()) and len(set(labels.values())) == len(nodes):
        for record, ends in [(n, ("id",)) for n in nodes] + [(e, ("source", "target")) for e in edges]:
            record |= {end: labels.get(record.get(end, ""), record.get(end, "")) for end in ends}
    directed = ("directed", "1") in graphs[0]
    return Graph(_table(path, ["source", "target"], edges), _table(path, ["id"], nodes), directed)


def swc(path: PathLike, encoding: str | None, decimal: str | None) -> Graph:
    """A tree directed away from the soma. Unbranched runs become single segments with path lengths."""
    table = read_table(
        path, lambda row: "x" in map(key, row) and len(row) >= 7, encoding=encoding, decimal=decimal
    )
    first = next((k for k, row in enumerate(table.rows) if all(map(is_number, row[:2]))), 0)
    table.rows, table.lines = table.rows[first:], table.lines[first:]
    if table.width < 7:
        raise ValueError(f"{path} needs the seven columns of SWC: id, type, x, y, z, radius, parent.")
    columns = [table.numbers(k).tolist() for k in (0, 1, 2, 3, 4, 6)]
    points: dict[int, tuple[float, tuple[float, ...], int]] = {}
    for line, (name, kind, *place, parent) in zip(table.lines, zip(*columns, strict=True), strict=True):
        if not math.isfinite(name + parent + sum(place)) or int(name) in points:
            raise ValueError(f"{path}, line {line}: a point needs all its numbers, and an id of its own.")
        points[int(name)] = kind, tuple(place), int(parent)

    # The points of the soma are one junction, at the first of them.
    soma = [name for name, (kind, *_) in points.items() if kind == _SOMA]
    roots = soma[:1] or [name for name, (*_, parent) in points.items() if parent not in points][:1]
    merged = dict.fromkeys(soma, roots[0] if roots else 0)
    neighbours: dict[int, list[int]] = {merged.get(name, name): [] for name in points}
    for name, (*_, parent) in points.items():
        if parent > 0 and parent not in points:
            raise ValueError(f"{path}: point {name} has the parent {parent}, which is missing. Restore it.")
        a, b = merged.get(name, name), merged.get(parent, parent)
        if parent in points and a != b:
            neighbours[a].append(b)
            neighbours[b].append(a)

    labels = dict.fromkeys(roots, "soma")
    edges, seen, stack = [], set(roots), [(root, root, 0.0) for root in roots]
    while stack:
        start, point, length = stack.pop()
        onward = [n for n in neighbours[point] if n not in seen]
        seen.update(onward)
        if len(onward) != 1 and length > 0:  # a fork on top of the last one joins it
            labels[point] = str(point)
            edges.append({"source": labels[start], "target": labels[point], "length": f"{length:.17e}"})
            start, length = point, 0.0
        stack += [(start, n, length + math.dist(points[point][1], points[n][1])) for n in reversed(onward)]
    if lost := [name for name in neighbours if name not in seen]:
        raise ValueError(
            f"{path}: point {lost[0]} and {len(lost) - 1} more are not joined to the soma. "
            "Join or delete them."
        )
    nodes = [
        {"id": label, "x": f"{points[p][1][0]:.17e}", "y": f"{points[p][1][1]:.17e}"}
        for p, label in labels.items()
    ]
    return Graph(_table(path, ["source", "target"], edges), _table(path, ["id"], nodes), True)
