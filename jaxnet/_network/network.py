"""The `Network` that users build and pass around."""

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import Numbers, float_type, in_range, is_traced
from jaxnet._compiled import on_device
from jaxnet._network import naming, topology
from jaxnet._network.naming import Names
from jaxnet._network.wiring import Wiring

if TYPE_CHECKING:
    import networkx as nx

MAX_SEGMENTS = 20_000_000


def check_size(segments: float) -> None:
    if segments > MAX_SEGMENTS:
        raise ValueError(
            f"This network would have {segments:,.0f} segments and the limit is {MAX_SEGMENTS:,}. "
            "Use a smaller one."
        )


def _labels(name: str, values: Any) -> Any:
    """Junction labels as an integer array where they are whole numbers, else as a list."""
    if is_traced(values):
        raise ValueError(
            f"`{name}` cannot be traced. Build the network outside `jit`, and change its lengths or "
            "routing inside with `net.replace(...)`."
        )
    if hasattr(values, "__len__"):
        check_size(len(values))
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise ValueError(f"`{name}` must be a flat list with one junction per segment.")
    if hasattr(values, "dtype") and np.asarray(values).dtype.kind in "iu":
        return np.asarray(values, np.int64)
    labels = [v.item() if hasattr(v, "item") else v for v in values]
    for index, label in enumerate(labels):
        if label is None or label != label:
            raise ValueError(f"`{name}` has no junction at index {index}: remove that segment.")
    if all(isinstance(v, int | float) and abs(v) < 2**53 and v == int(v) for v in labels):
        return np.array(labels, np.int64)
    return labels


def _picked(values: Array, index: np.ndarray) -> Any:
    return (values if is_traced(values) else np.asarray(values))[index]


def _per_segment(name: str, values: Numbers, count: int) -> Array | None:
    if values is None:
        return None
    array = in_range(name, values, positive=True, defer=True)
    if array.shape not in ((), (count,)):
        raise ValueError(f"`{name}` needs one value per segment ({count}), got shape {array.shape}.")
    return array if array.shape else jnp.broadcast_to(array, (count,))


class Network(eqx.Module):
    """A directed multigraph of segments. Build one with `from_edges` or `from_networkx`.

    Junctions are numbered from 0 in `source`, `target` and every result; `names` gives yours.
    """

    _wiring: Wiring
    positions: Any
    _names: Names = eqx.field(static=True)
    _stranded: topology.Deferred

    def __init__(self, wiring: Wiring, positions: Any, names: Names, stranded: topology.Deferred) -> None:
        # Not by assignment, for which Equinox would look inside `stranded`, and so compute it.
        vars(self).update(_wiring=wiring, positions=positions, _names=names, _stranded=stranded)

    @classmethod
    def from_edges(
        cls,
        source: Any,
        target: Any,
        length: Numbers = None,
        routing: Numbers = None,
        *,
        junctions: Iterable[Hashable] | None = None,
        positions: Any = None,
    ) -> "Network":
        """One segment from each `source` to its `target`, in the order given.

        Junctions are any names. Whole numbers are sorted and other names keep their order of first
        appearance, unless `junctions` lists them. `length` matters only relative to its mean, and
        `routing` relative to the other segments that leave the same junction. `positions` is an
        array with a row per junction, or a mapping from names.

        >>> Network.from_edges(["a", "b", "b"], ["b", "a", "b"]).names
        ('a', 'b')
        """
        source, target = _labels("source", source), _labels("target", target)
        if len(source) != len(target):
            raise ValueError(
                f"`source` has {len(source)} entries and `target` {len(target)}: give one of each "
                "per segment."
            )
        if not len(source):
            raise ValueError("The network is empty: give at least one segment.")
        index, names = naming.numbered(source, target, junctions)
        return assemble(index[: len(source)], index[len(source) :], names, length, routing, positions)

    @classmethod
    def from_networkx(
        cls,
        graph: "nx.Graph",
        length: str | None = None,
        routing: str | None = None,
        *,
        orient: str | None = None,
        seed: int = 0,
    ) -> "Network":
        """Convert any NetworkX graph. `length` and `routing` name edge attributes.

        An undirected graph needs `orient`: "random", "both" or "forward" (as listed). Positions come
        from the node attribute `pos`, or `x` and `y`. What `to_networkx` wrote is restored.
        """
        if not graph.is_directed() and orient is None:
            raise ValueError(
                'The graph is undirected, and motors need a direction: pass orient="random" or "both".'
            )
        check_size(graph.number_of_edges())
        edges = list(graph.edges(data=True))
        ours = graph.graph.get("jaxnet_format") == 1
        if ours:
            edges.sort(key=lambda edge: edge[2].get("segment", np.inf))
        ends = (np.fromiter((edge[k] for edge in edges), object, len(edges)) for k in (0, 1))
        source, target, origin = naming.oriented(next(ends), next(ends), orient, seed)

        def column(role: str, key: str | None) -> np.ndarray | None:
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
            return np.array(values)[origin]

        nodes = graph.nodes(data=True)
        try:
            places = [data["pos"] if "pos" in data else (data["x"], data["y"]) for _, data in nodes]
            positions = _positions(places, list(graph))
        except (KeyError, ValueError):
            positions = None
        net = cls.from_edges(
            source,
            target,
            column("length", length),
            column("routing", routing),
            junctions=list(graph),
            positions=positions,
        )
        rates = [{v: data[k] for v, data in nodes if k in data} for k in ("entry", "exit")]
        return net.opened(*rates) if ours and any(rates) else net

    @property
    def source(self) -> Any:
        return self._wiring.source

    @property
    def target(self) -> Any:
        return self._wiring.target

    @property
    def length(self) -> Array:
        return self._ones() if self._wiring.length is None else self._wiring.length

    @property
    def routing(self) -> Array:
        return self._ones() if self._wiring.routing is None else self._wiring.routing

    def _ones(self) -> Array:
        return on_device(np.ones(self.n_segments, float_type()))

    @property
    def n_junctions(self) -> int:
        return self._wiring.n_junctions

    @property
    def n_segments(self) -> int:
        return self._wiring.source.shape[-1]

    @property
    def names(self) -> Sequence[Hashable]:
        return self._names.names

    def __repr__(self) -> str:
        kind = "open" if self._wiring.is_open else "closed"
        return f"Network({self.n_junctions} junctions, {self.n_segments} segments, {kind})"

    def replace(self, *, length: Numbers = None, routing: Numbers = None) -> "Network":
        """A copy with other lengths or routing weights. Works under `jit` and `grad`."""
        given = {"length": length, "routing": routing}
        new = {k: _per_segment(k, v, self.n_segments) for k, v in given.items() if v is not None}
        return Network(self._wiring._replace(**new), self.positions, self._names, self._stranded)

    def opened(self, entry: Numbers = None, exit: Numbers = None) -> "Network":
        """A copy in which motors enter empty junctions, and leave full ones, at these rates.

        Each is a mapping from junction names to rates. A single number applies to every junction
        with no incoming segment (`entry`) or with no outgoing one (`exit`).

        >>> Network.from_edges([0], [1]).opened(entry=0.2, exit={1: 0.6})
        Network(2 junctions, 1 segments, open)
        """
        wiring = self._wiring
        if entry is None and exit is None:
            raise ValueError("Give `entry` or `exit` rates to open a network.")
        if is_traced(wiring.source):
            raise ValueError("`opened` needs a network built outside `jit`; the rates may be traced.")
        roots, tips = wiring.free_ends()
        (into, _), (out, drains) = self._rates("entry", entry, roots), self._rates("exit", exit, tips)
        stranded = topology.Deferred(topology.trap, wiring.source, wiring.target, drains)
        return Network(wiring._replace(entry=into, exit=out), self.positions, self._names, stranded)

    def _rates(self, role: str, rates: Numbers, ends: np.ndarray) -> tuple[Array, np.ndarray]:
        """Rates per junction, and where they may be above zero."""
        if rates is None or isinstance(rates, Mapping):
            index = np.array(self._find(rates or {}), int)
            given = [in_range(f"{role}[{name!r}]", rate, defer=True) for name, rate in (rates or {}).items()]
            live = [is_traced(rate) or np.all(np.asarray(rate) > 0) for rate in (rates or {}).values()]
        else:
            index = np.flatnonzero(ends)
            if not len(index):
                raise ValueError(
                    f"The network has no free end for one `{role}` rate to apply to. Name the "
                    f"junctions instead, as in {role}={{{self.names[0]!r}: 0.1}}."
                )
            given = [in_range(role, rates, defer=True)]
            live = [is_traced(rates) or np.all(np.asarray(rates) > 0)]
        if any(rate.ndim for rate in given):
            raise ValueError(f"`{role}` must be one number, or a mapping from junctions to numbers.")
        marked = np.zeros(self.n_junctions, bool)
        marked[index] = live
        if is_traced(given):
            return jnp.zeros(self.n_junctions).at[index].set(jnp.array(given, float)), marked
        values = np.zeros(self.n_junctions, float_type())  # on the host, which compiles nothing for this size
        values[index] = given
        return on_device(values), marked

    def _find(self, wanted: Iterable[Hashable]) -> list[int]:
        """Indices of these junctions."""
        place = {name: i for i, name in enumerate(self.names)}
        for name in (wanted := list(wanted)):
            if name not in place:
                some = {str(v): v for v in self.names[:10_000]}
                close = [some[v] for v in difflib.get_close_matches(str(name), some)]
                hint = ", ".join(map(repr, close or self.names[:3]))
                raise ValueError(f"There is no junction {name!r}. Use one of `names`, such as {hint}.")
        return [place[name] for name in wanted]

    def largest_component(self) -> "Network":
        """The largest strongly connected part, with its names, positions and segment order."""
        wiring = self._wiring
        source, target = np.asarray(self.source), np.asarray(self.target)
        keep = topology.largest_component(source, target, self.n_junctions)
        if not keep.any():
            raise ValueError(
                "The network has no directed cycle, so no strongly connected part. Use TASEP-LK, "
                "orient the segments both ways, or give entry and exit rates."
            )
        inside, index = keep[source] & keep[target], np.cumsum(keep) - 1
        part = assemble(
            index[source[inside]],
            index[target[inside]],
            tuple(self.names[i] for i in np.flatnonzero(keep).tolist()),
            None if wiring.length is None else _picked(wiring.length, inside),
            None if wiring.routing is None else _picked(wiring.routing, inside),
            None if self.positions is None else self.positions[keep],
        )
        if not wiring.is_open:
            return part
        return part.opened(*(part._nonzero(np.asarray(rates)[keep]) for rates in (wiring.entry, wiring.exit)))

    def _nonzero(self, rates: Array) -> dict[Hashable, float]:
        values = np.asarray(rates)
        return {self.names[i]: float(values[i]) for i in np.flatnonzero(values).tolist()}

    def to_networkx(self) -> "nx.MultiDiGraph":
        """A `MultiDiGraph` with your names. Each edge's `segment` is its index in the results."""
        import networkx as nx

        wiring, names = self._wiring, self.names
        graph: nx.MultiDiGraph = nx.MultiDiGraph(jaxnet_format=1)
        graph.add_nodes_from(names)
        if self.positions is not None:
            for name, (x, y) in zip(names, np.asarray(self.positions).tolist(), strict=True):
                graph.nodes[name].update(x=x, y=y)
        if wiring.is_open:
            nx.set_node_attributes(graph, self._nonzero(wiring.entry), "entry")
            nx.set_node_attributes(graph, self._nonzero(wiring.exit), "exit")
        given = {"length": wiring.length, "routing": wiring.routing}
        columns = {k: np.asarray(v).tolist() for k, v in given.items() if v is not None}
        for s, (u, v) in enumerate(zip(self.source.tolist(), self.target.tolist(), strict=True)):
            graph.add_edge(names[u], names[v], segment=s, **{k: c[s] for k, c in columns.items()})
        return graph


def wiring_of(net: Network) -> Wiring:
    return net._wiring


def stranded_junction(net: Network) -> Any:
    """A junction that keeps conserved particles from a steady state, or -1."""
    return net._stranded.value


def find_junctions(net: Network, names: Iterable[Hashable]) -> list[int]:
    return net._find(names)


def with_free_ends(net: Network, entry: Any, exit: Any) -> Network:
    """A copy with these rates, which may be None, at the free ends that have none of their own."""
    wiring = net._wiring
    ends, traced = wiring.free_ends(), is_traced((wiring, entry, exit))
    applied = [
        rate is not None and (is_traced(free) or free.any())
        for rate, free in zip((entry, exit), ends, strict=True)
    ]
    if not any(applied):
        return net
    xp, rates = jnp if traced else np, []
    for rate, own, free in zip((entry, exit), (wiring.entry, wiring.exit), ends, strict=True):
        own = xp.zeros(net.n_junctions, float_type()) if own is None else xp.asarray(own)
        rates.append(own if rate is None else xp.where(free & (own == 0), xp.asarray(rate), own))
    stranded = net._stranded
    if not is_traced(wiring.source):
        drains = rates[1] > 0 if not is_traced(rates[1]) else ends[1]
        stranded = topology.Deferred(topology.trap, wiring.source, wiring.target, np.asarray(drains))
    return Network(wiring._replace(entry=rates[0], exit=rates[1]), net.positions, net._names, stranded)


def assemble(
    source: np.ndarray,
    target: np.ndarray,
    names: Sequence[Hashable],
    length: Numbers,
    routing: Numbers,
    positions: Any,
) -> Network:
    """A network from the indices of its segments' ends."""
    n, count = len(names), len(source)
    arrays = [source, target, np.bincount(target, minlength=n), np.bincount(source, minlength=n)]
    arrays = [a.astype(np.int32) for a in arrays]
    for array in arrays:
        array.flags.writeable = False
    wiring = Wiring(
        arrays[0],
        arrays[1],
        arrays[2],
        arrays[3],
        _per_segment("length", length, count),
        _per_segment("routing", routing, count),
    )
    stranded = topology.Deferred(topology.outsider, wiring.source, wiring.target, n)
    return Network(wiring, _positions(positions, names), Names(names), stranded)


def _positions(positions: Any, names: Sequence[Hashable]) -> np.ndarray | None:
    if positions is None:
        return None
    try:
        rows = [positions[name] for name in names] if isinstance(positions, Mapping) else positions
        array = np.array(rows, float)
        if array.shape in ((len(names), 2), (len(names), 3)) and np.isfinite(array).all():
            return array[:, :2]
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"`positions` needs a finite (x, y) for each of the {len(names)} junctions.")
