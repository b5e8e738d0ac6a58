"""Networks to and from NetworkX graphs.

Format 1 has segments only. Format 2 also has links, which an earlier version would take for segments.
Format 3 also has decorations, which it would drop, and format 4 lanes, or factors that have a profile or a
kind. Labels change no number, so any format may have them.
"""

import itertools
import json
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxnet._checks import float_type
from jaxnet._network import naming
from jaxnet._network.arguments import check_size, checked_positions
from jaxnet._network.labels import NO_LABELS, Labels
from jaxnet._network.patches import Patch
from jaxnet._network.paths import Paths, Tracing
from jaxnet._network.wiring import FACTORS, Links, Wiring

if TYPE_CHECKING:
    import networkx as nx

Edge = tuple[Hashable, Hashable, dict[str, Any]]
_PLAIN, _LINKED, _DECORATED, _MIXED = _FORMATS = 1, 2, 3, 4
LANES, PATCHES = "jaxnet_lanes", "jaxnet_patches"
_FACTOR, _LABEL, _UNIT = "{}_factor", "label_", "length_unit"  # the names of edge attributes


def _column(edges: list[Edge], role: str, key: str | None, ours: bool) -> np.ndarray | None:
    if key is None and not (ours and any(role in data for *_, data in edges)):
        return None
    key, values = key or role, []
    for u, v, data in edges:
        try:
            values.append(float(data[key]))
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"Edge {u!r} → {v!r} has no number under {key!r}; it has {data}. Give every "
                f"edge that attribute, or leave `{role}` out."
            ) from None
    return np.array(values)


class Parts(NamedTuple):
    """`edges` are the arguments of `from_edges`, and `ends` of `opened`. `to_graph` wrote the rest."""

    edges: Any
    positions: np.ndarray | None
    ends: tuple[dict[Hashable, float] | None, ...] = ()
    unit: str | None = None
    tracing: Tracing | None = None
    links: Links | None = None
    detach: np.ndarray | None = None
    decoration: Mapping[str, np.ndarray] = MappingProxyType({})
    labels: Labels = NO_LABELS
    patches: tuple[Patch, ...] = ()
    lanes: int = 1


def _restored(
    parts: Parts,
    graph: "nx.DiGraph",
    edges: list[Edge],
    links: list[Edge],
    traced: bool,
) -> Parts:
    if traced and all("path" in data for *_, data in edges):
        lines = [np.array([point.split() for point in data["path"].split(",")], float) for *_, data in edges]
        filament = _column(edges, "filament", None, True)
        parts = parts._replace(
            tracing=Tracing(Paths.of(lines), None if filament is None else filament.astype(int))
        )
    if links:
        index = {name: k for k, name in enumerate(graph)}
        ends = (np.array([index[link[k]] for link in links], np.int32) for k in (0, 1))
        rate, share = (
            np.array([data[name] for *_, data in links], float_type()) for name in ("rate", "share")
        )
        straight = np.array([data["link"] == "straight" for *_, data in links])
        detach = np.array([rate for _, rate in graph.nodes(data="detach", default=0.0)], float_type())
        parts = parts._replace(
            links=Links(next(ends), next(ends), rate, straight, share),
            detach=detach if detach.any() else None,
        )
    rates = tuple({k: v for k, v in graph.nodes(data=role) if v is not None} for role in ("entry", "exit"))
    return parts._replace(ends=rates, unit=graph.graph.get("unit", edges[0][2].get(_UNIT)))


def _mixed(parts: Parts, edges: list[Edge]) -> Parts:
    """Each edge has the lanes, and as JSON the rate, kind and values of every patch."""
    try:
        (lanes,) = {data[LANES] for *_, data in edges}
        listed = zip(*(json.loads(data[PATCHES]) for *_, data in edges), strict=True)
        patches = tuple(Patch.of([values for *_, values in rows], *rows[0][:2]) for rows in listed)
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"The edges' {LANES} or {PATCHES} are missing, or differ from what `to_networkx` wrote. Save the "
            "network again."
        ) from None
    return parts._replace(patches=patches, lanes=lanes)


def _format_of(edges: list[Edge]) -> int | None:
    """From the edges alone, since files such as GEXF drop a graph's own attributes.

    Ours number all their edges from 0, as `segment`.
    """
    if {data.get("segment") for *_, data in edges if isinstance(data.get("segment"), int)} != {
        *range(len(edges))
    }:
        return None
    names = {name for *_, data in edges for name in data}
    if LANES in names:
        return _MIXED
    if names & {_FACTOR.format(name) for name in FACTORS}:
        return _DECORATED
    return _LINKED if names >= {"link", "rate", "share"} else _PLAIN if edges else None


def from_graph(
    graph: "nx.Graph", length: str | None, routing: str | None, orient: str | None, seed: int
) -> Parts:
    if not graph.is_directed() and orient is None:
        raise ValueError(
            'The graph is undirected, and motors need a direction: pass orient="random" or "both".'
        )
    check_size(graph.number_of_edges())
    edges, version = list(graph.edges(data=True)), graph.graph.get("jaxnet_format")
    version = _format_of(edges) if version is None else version
    if version not in (None, *_FORMATS):
        raise ValueError(f"The graph has format {version}, from a newer jaxnet: upgrade to read it.")
    if version:
        edges.sort(key=lambda edge: edge[2].get("segment", np.inf))
    links = [edge for edge in edges if version in _FORMATS[1:] and "link" in edge[2]]
    if links and orient not in (None, "forward"):
        raise ValueError("This graph has links, which need its own directions: leave `orient` out.")
    edges = [edge for edge in edges if not (links and "link" in edge[2])]
    ends = (np.fromiter((edge[k] for edge in edges), object, len(edges)) for k in (0, 1))
    source, target, origin = naming.oriented(next(ends), next(ends), orient, seed)
    try:
        places = [
            data["pos"] if "pos" in data else (data["x"], data["y"]) for _, data in graph.nodes(data=True)
        ]
        positions = checked_positions(places, list(graph))
    except (KeyError, ValueError):
        positions = None
    given = (_column(edges, *column, bool(version)) for column in (("length", length), ("routing", routing)))
    numbers = (None if values is None else values[origin] for values in given)
    parts = Parts((source, target, *numbers), positions)
    if not version:
        return parts
    factors = {name: _column(edges, _FACTOR.format(name), None, True) for name in FACTORS}
    named = dict.fromkeys(key for *_, data in edges for key in data if str(key).startswith(_LABEL))
    labels = {key[len(_LABEL) :]: np.array([data.get(key, np.nan) for *_, data in edges]) for key in named}
    parts = parts._replace(
        decoration={
            name: values[origin].astype(float_type())
            for name, values in factors.items()
            if values is not None
        },
        labels=Labels(labels).picked(origin),
    )
    parts = _mixed(parts, [edges[k] for k in np.arange(len(edges))[origin]]) if version == _MIXED else parts
    return _restored(parts, graph, edges, links, isinstance(origin, slice))


def to_graph(
    wiring: Wiring,
    names: Sequence[Hashable],
    positions: np.ndarray | None,
    tracing: Tracing | None,
    unit: str | None,
    opened: Any,
    labels: Labels,
    patches: tuple[Patch, ...],
    lanes: int,
) -> "nx.MultiDiGraph":
    import networkx as nx

    version = _DECORATED if wiring.decoration else _LINKED if wiring.links else _PLAIN
    version = _MIXED if patches or lanes > 1 else version
    graph: nx.MultiDiGraph = nx.MultiDiGraph(jaxnet_format=version)
    graph.graph |= {"unit": unit} if unit else {}
    graph.add_nodes_from(names)
    if positions is not None:
        for name, (x, y) in zip(names, np.asarray(positions).tolist(), strict=True):
            graph.nodes[name].update(x=x, y=y)
    opened = (False, False) if opened is None else np.asarray(opened)
    for role, given in zip(("entry", "exit", "detach"), (*opened, False), strict=True):
        if getattr(wiring, role) is not None:
            rates = np.asarray(getattr(wiring, role), float)
            for k in np.flatnonzero(given | (rates != 0)).tolist():
                graph.nodes[names[k]][role] = float(rates[k])
    segments = {"length": wiring.length, "routing": wiring.routing}
    segments |= {_UNIT: np.full(len(wiring.source), unit)} if unit else {}  # GEXF drops the graph's own
    segments |= {_FACTOR.format(name): factor for name, factor in wiring.decoration.items()}
    segments |= {_LABEL + name: values for name, values in labels.columns.items()}
    if version == _MIXED:
        rows, every = [patch.rows() for patch in patches], range(len(wiring.source))
        own = (
            [[one.name, one.kind, row[k].tolist()] for one, row in zip(patches, rows, strict=True)]
            for k in every
        )
        segments |= {LANES: np.full(len(every), lanes), PATCHES: np.array(list(map(json.dumps, own)), object)}
    if tracing:  # as text, which GraphML can hold
        lines = (tracing.paths.line(k).tolist() for k in range(len(wiring.source)))
        texts = [",".join(" ".join(map(repr, point)) for point in line) for line in lines]
        segments |= {"filament": tracing.filament, "path": np.array(texts, object)}
    parts: list[tuple[Any, dict[str, Any]]] = [(wiring, segments)]
    if (links := wiring.links) is not None:
        kind = np.where(links.straight, "straight", "switch")
        parts.append((links, {"link": kind, "rate": links.rate, "share": links.share}))
    numbers = itertools.count()
    for edges, given in parts:
        columns = {name: np.asarray(values).tolist() for name, values in given.items() if values is not None}
        for k, (u, v) in enumerate(zip(edges.source.tolist(), edges.target.tolist(), strict=True)):
            graph.add_edge(names[u], names[v], segment=next(numbers), **{n: c[k] for n, c in columns.items()})
    return graph
