"""GraphML and GML, each read into tables of edges and nodes, in the order of the file.

NetworkX's readers regroup the edges by node, and its GML reader refuses the repeated edges that
Cytoscape writes, so these formats are parsed here.
"""

import html
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxnet._files import text
from jaxnet._files.edges import Edges, records
from jaxnet._network.conversion import LANES
from jaxnet._network.wiring import FACTORS
from jaxnet._storage import PathLike

_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+|"')
_DEEPEST = 50  # brackets within brackets; real files have three or four


def _own_format(path: PathLike, kind: str) -> ValueError:
    remedy = f"Read it with Network.from_networkx(nx.read_{kind}(...))."
    return ValueError(f"{path} has jaxnet's links, lanes or decorations. {remedy}")


def graphml(path: PathLike, encoding: str | None) -> Edges:
    data = text.read_bytes(path)
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)", data)
    name = declared[1].decode() if declared else None
    root = text.xml_tree(text.decode(data, path, encoding, None if name and "16" in name else name), path)
    named = {key.get("attr.name") for key in root.findall("{*}key")}
    if "jaxnet_format" in named and named & {"link", LANES, *(f"{name}_factor" for name in FACTORS)}:
        raise _own_format(path, "graphml")
    graphs = root.findall("{*}graph")
    if len(graphs) != 1 or root.find(".//{*}hyperedge") is not None:
        raise ValueError(f"{path} must hold one GraphML graph, without hyperedges; it has {len(graphs)}.")
    keys = {k.get("id"): k for k in root.findall("{*}key")}

    def attributes(element: ElementTree.Element, kind: str) -> dict[str, str]:
        defaults = {
            i: k.findtext("{*}default") for i, k in keys.items() if k.get("for", "all") in (kind, "all")
        }
        # Several keys may share a name: NetworkX writes one for each type of number.
        values = [*defaults.items(), *((d.get("key"), d.text) for d in element.findall("{*}data"))]
        named = {(keys[i].get("attr.name", i) if i in keys else i): v for i, v in values if v is not None}
        drawn = element.find("{*}data//{*}Geometry")  # yEd's positions
        place = {} if drawn is None else {axis: drawn.get(axis, "") for axis in "xy"}
        return place | {str(name): value.strip() for name, value in named.items() if value}

    # A nested graph has its own default direction.
    default = {
        edge: graph.get("edgedefault", graphs[0].get("edgedefault", "")).strip().lower() == "directed"
        for graph in root.findall(".//{*}graph")
        for edge in graph.findall("{*}edge")
    }
    edges, nodes = (graphs[0].findall(f".//{{*}}{kind}") for kind in ("edge", "node"))
    directed = [e.get("directed", str(default.get(e))).strip().lower() in ("true", "1") for e in edges]
    ends = ["source", "target"]
    return Edges(
        records(path, ends, [attributes(e, "edge") | {k: e.get(k, "").strip() for k in ends} for e in edges]),
        records(path, ["id"], [attributes(n, "node") | {"id": n.get("id", "").strip()} for n in nodes]),
        np.array(directed, bool),
    )


def _gml_items(tokens: Iterator[str], path: PathLike, depth: int) -> list[tuple[str, Any]]:
    items: list[tuple[str, Any]] = []
    for name in tokens:
        if name == "]" and depth:
            return items
        value = next(tokens, "]")
        if (not name[0].isalpha() and name[0] != "_") or value in ("]", '"') or depth > _DEEPEST:
            raise ValueError(f"{path} is not valid GML near {name[:40]!r} {value[:40]!r}. Export it again.")
        nested = value == "["
        items.append(
            (name.lower(), _gml_items(tokens, path, depth + 1) if nested else html.unescape(value.strip('"')))
        )
    if depth:
        raise ValueError(f"{path} ends inside a bracket, so it is cut short. Export it again.")
    return items


def gml(path: PathLike, encoding: str | None) -> Edges:
    source = text.read_text(path, encoding)
    start = re.search(r"^\s*graph\s*\[|\bgraph\s*\[", source, re.IGNORECASE | re.MULTILINE)
    tokens = (
        m[0] for m in _TOKEN.finditer(source, start.start() if start else len(source)) if m[0][0] != "#"
    )
    graphs = [value for name, value in _gml_items(tokens, path, 0) if name == "graph"]
    if len(graphs) != 1:
        raise ValueError(f"{path} must hold one `graph [ ... ]` to be GML; it has {len(graphs)}.")

    def entries(kind: str) -> list[dict[str, str]]:
        found = []
        for items in (value for name, value in graphs[0] if name == kind and isinstance(value, list)):
            drawn = [p for name, v in items if name == "graphics" and isinstance(v, list) for p in v]
            pairs = [pair for pair in drawn if pair[0] in ("x", "y")] + items
            found.append({name: value.strip() for name, value in pairs if isinstance(value, str)})
        return found

    nodes, edges = entries("node"), entries("edge")
    labels = {node.get("id", ""): node.get("label", "") for node in nodes}
    if all(labels.values()) and len(set(labels.values())) == len(nodes):
        for record, ends in [(n, ("id",)) for n in nodes] + [(e, ("source", "target")) for e in edges]:
            record |= {end: labels.get(record.get(end, ""), record.get(end, "")) for end in ends}
    if any(name == "jaxnet_format" and value != "1" for name, value in graphs[0]):
        raise _own_format(path, "gml")
    default = "1" if ("directed", "1") in graphs[0] else "0"
    directed = np.array([edge.get("directed", default) == "1" for edge in edges], bool)
    return Edges(records(path, ["source", "target"], edges), records(path, ["id"], nodes), directed)
