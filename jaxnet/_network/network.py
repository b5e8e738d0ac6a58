"""The `Network` that users build and pass around."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxnet._checks import as_float, float_type, is_traced, nan_where, passes, warn
from jaxnet._compiled import on_device
from jaxnet._network import conversion, crossing, filaments, naming, openings, patches, topology
from jaxnet._network.arguments import (
    Positions,
    check_size,
    checked_lanes,
    checked_positions,
    labels,
    per_segment,
)
from jaxnet._network.labels import NO_LABELS, Labels
from jaxnet._network.naming import Names
from jaxnet._network.patches import Patch
from jaxnet._network.paths import Tracing
from jaxnet._network.wiring import FACTORS, Links, Wiring
from jaxnet._types import Numbers, Numeric, Options, Values, not_none

if TYPE_CHECKING:
    import networkx as nx


def _picked(values: Values | None, index: np.ndarray) -> Any:
    return None if values is None else (values if is_traced(values) else np.asarray(values))[index]


def _stranded(wiring: Wiring, drains: Values | None) -> topology.Deferred:
    """`drains` marks the junctions that may have an `exit` above zero."""
    if wiring.detach is not None:
        leaving = not_none(wiring.links).source
        drains = (False if drains is None else drains) | np.isin(np.arange(wiring.n_junctions), leaving)
    return topology.Deferred(topology.stranded, *wiring.ends(), wiring.n_junctions, wiring.live(), drains)


class Network(eqx.Module):
    """A directed multigraph of segments. Build one with `from_edges`, `from_filaments` or `from_networkx`.

    Junctions are numbered from 0 in `source`, `target` and every result; `names` gives yours. Links, which
    have no sites and no length, come after the other segments. To differentiate in lengths or rates, call
    `replace`, `opened`, `crossed` or `decorated` inside your function.

    Attributes:
        positions: Of the junctions, with the shape (junctions, 2 or 3); or None.
        unit: That of the lengths, if their file states one; or None.
    """

    _wiring: Wiring
    positions: np.ndarray | None
    _names: Names = eqx.field(static=True)
    _stranded: topology.Deferred
    _tracing: Tracing | None
    _opened: Any  # (entry or exit, junction): where `opened` gave a rate, which may be 0; or None
    _labels: Labels = eqx.field(static=True)
    _patches: tuple[Patch, ...]
    _lanes: int = eqx.field(static=True)
    _origin: str = eqx.field(static=True)
    unit: str | None = eqx.field(static=True)

    def __init__(
        self, wiring: Wiring, positions: np.ndarray | None, names: Names, stranded: topology.Deferred
    ) -> None:
        # Not by assignment, for which Equinox would look inside `stranded`, and so compute it.
        vars(self).update(
            _wiring=wiring,
            positions=positions,
            _names=names,
            _stranded=stranded,
            _tracing=None,
            _opened=None,
            _labels=NO_LABELS,
            _patches=(),
            _lanes=1,
            _origin="",
            unit=None,
        )

    def _changed(self, *, unit: str | None = None, **parts: object) -> "Network":
        other = copy.copy(self)
        vars(other).update({f"_{name}": part for name, part in parts.items()}, unit=unit or self.unit)
        return other

    def _rewired(self, drains: Values | None = None, **arrays: Any) -> "Network":
        """A copy with other arrays in its wiring. `drains` says where a traced `exit` may be above zero."""
        wiring = self._wiring._replace(**arrays)
        if drains is None and wiring.exit is not None and not is_traced(wiring.exit):
            drains = np.asarray(wiring.exit) > 0
        if is_traced(wiring.source) or (drains is None and wiring.exit is not None):
            return self._changed(wiring=wiring)
        return self._changed(wiring=wiring, stranded=_stranded(wiring, drains))

    @classmethod
    def from_edges(
        cls,
        source: Iterable[Hashable] | Values,
        target: Iterable[Hashable] | Values,
        length: Numbers | None = None,
        routing: Numbers | None = None,
        *,
        junctions: Iterable[Hashable] | None = None,
        positions: Positions | None = None,
    ) -> "Network":
        """One segment from each `source` to its `target`, in the order given.

        Args:
            source: The junction at each segment's minus end, of shape (segments,). Junctions are any names.
            target: The same at the plus ends.
            length: A number, or one for each segment. For a model it matters only relative to its mean. For a
                motor it is in µm, unless `motor.at` is given a `unit`.
            routing: A weight for each segment, relative to the others that leave its junction. It may be
                zero.
            junctions: All names, in the order that results should have. By default whole numbers are sorted,
                and other names keep their order of first appearance.
            positions: For pictures: an array (junctions, 2 or 3), or a mapping from names.

        >>> jn.Network.from_edges(["a", "b", "b"], ["b", "a", "b"]).names
        ('a', 'b')
        """
        source, target = labels("source", source), labels("target", target)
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
    def from_filaments(
        cls,
        lines: Iterable[filaments.Points],
        reach: float = 0.0,
        *,
        polarity: filaments.Polarity = "listed",
        seed: int = 0,
        shared: bool = False,
    ) -> "Network":
        """The network of traced filaments.

        Filaments meet where they cross, where one ends on another, and where they pass within `reach`. Each
        stretch over which two stay within reach makes one meeting, where they are nearest; of equally near
        places, the most central. A filament's own bend is no meeting, and one that ends where it began is a
        ring. Points within 1e-5 of a filament's length are the same. So the network depends on the curves
        alone, and not on their sampling, order or orientation.

        Args:
            lines: For each filament, its points as an array (points, 2 or 3). For a motor they are in µm,
                unless `motor.at` is given a `unit`.
            reach: The distance within which filaments meet, in that unit.
            polarity: "listed" for minus ends first; "random"; or a list of centres, toward which the minus
                ends point.
            seed: Of a random polarity.
            shared: Whether a meeting is the paper's junction: one site, at which a motor forgets where it
                came from. Otherwise motors go straight through, along a link, until `crossed` says otherwise.

        >>> jn.Network.from_filaments([[(0, 0), (4, 0)], [(1, -1), (1, 2)]]).filament.tolist()
        [0, 0, 1, 1, -1, -1, -1, -1]
        """
        return meshed(filaments.mesh(lines, reach, polarity, seed, shared))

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
        """Convert any NetworkX graph. What `to_networkx` wrote is restored, also by way of GEXF.

        Args:
            graph: Positions come from its node attribute `pos`, or from `x` and `y`.
            length: The name of the edge attribute that has the lengths.
            routing: That of the routing weights.
            orient: For an undirected graph: "random", "both" ways, or "forward" as listed.
            seed: Of random directions.

        >>> import networkx as nx
        >>> jn.Network.from_networkx(nx.cycle_graph(3), orient="both").n_segments
        6
        """
        found = conversion.from_graph(graph, length, routing, orient, seed)
        net = cls.from_edges(*found.edges, junctions=list(graph), positions=found.positions)
        net = net._changed(patches=found.patches, lanes=checked_lanes(found.lanes))
        net = net._changed(tracing=found.tracing, unit=found.unit, labels=found.labels)._rewired(
            links=found.links, detach=found.detach, **found.decoration
        )
        return net.opened(*found.ends) if any(found.ends) else net

    @property
    def source(self) -> Int[Values, " segments"]:
        """The index of the junction at each segment's minus end."""
        return self._wiring.ends()[0]

    @property
    def target(self) -> Int[Values, " segments"]:
        """That at its plus end."""
        return self._wiring.ends()[1]

    @property
    def length(self) -> Float[Array, " segments"]:
        """Of each segment, in the network's `unit`. It is 0 for a link."""
        return self._listed(self._wiring.length, lambda links: 0 * abs(links.share))

    @property
    def routing(self) -> Float[Array, " segments"]:
        """Each segment's weight; for a link, the rate of hops along it."""
        return self._listed(self._wiring.routing, lambda links: links.rate)

    def _listed(self, values: Values | None, of_links: Callable[[Links], Values]) -> Any:
        wiring = self._wiring
        values = on_device(np.ones(len(wiring.source), float_type())) if values is None else values
        if wiring.links is None:
            return values
        parts = values, of_links(wiring.links)
        return (
            jnp.concatenate(parts)
            if is_traced(parts)
            else on_device(np.concatenate(parts, dtype=float_type()))
        )

    @property
    def filament(self) -> Int[np.ndarray, " segments"]:
        """Each segment's filament, or −1 for a link. Unless it was made of filaments, each is its own."""
        count, traced = len(self._wiring.source), self._tracing and self._tracing.filament
        own = np.arange(count) if traced is None else traced
        return (jnp if is_traced(own) else np).pad(own, (0, self.n_segments - count), constant_values=-1)

    def path(self, segment: int) -> np.ndarray:
        """The points (points, 2 or 3) along a segment: as traced, or else those of its two junctions.

        Args:
            segment: Its index.

        >>> jn.Network.from_filaments([[(0, 0), (1, 1), (2, 0)]]).path(0).tolist()
        [[0.0, 0.0], [1.0, 1.0], [2.0, 0.0]]
        """
        segment = range(self.n_segments)[segment]
        if self._tracing and segment < len(self._wiring.source):
            return self._tracing.paths.line(segment)
        if self.positions is None:
            raise ValueError("This network has no positions. Give `positions`, or build it from filaments.")
        return np.asarray(self.positions)[[self.source[segment], self.target[segment]]]

    @property
    def n_junctions(self) -> int:
        """The number of junctions."""
        return self._wiring.n_junctions

    @property
    def n_segments(self) -> int:
        """The number of segments, links included."""
        wiring = self._wiring
        return wiring.source.shape[-1] + (wiring.links.rate.shape[-1] if wiring.links else 0)

    @property
    def names(self) -> Sequence[Hashable]:
        """Your name for each junction."""
        return self._names.names

    @property
    def lanes(self) -> int:
        """The number of protofilaments."""
        return self._lanes

    def __repr__(self) -> str:
        kind = "open" if self._wiring.is_open else "closed"
        count = self._wiring.source.shape[-1]
        links = f"{self.n_segments - count} links, " * (self.n_segments > count)
        links += f"{self.lanes} lanes, " * (self.lanes > 1) + "decorated, " * bool(
            self._wiring.decoration or self._patches
        )
        unit, origin = f", in {self.unit}" * bool(self.unit), f"\nTook {self._origin}." * bool(self._origin)
        return f"Network({self.n_junctions} junctions, {count} segments, {links}{kind}{unit}){origin}"

    def replace(self, *, length: Any = None, routing: Any = None, lanes: int | None = None) -> "Network":
        """A copy with other lengths, routing weights or lanes. Works under `jit` and `grad`.

        Args:
            length: A number, or one for each segment. Links keep the length 0.
            routing: Likewise. An array also sets the rates of links, and a single number does not.
            lanes: The protofilaments, up to 32: copies of each filament, side by side round a cylinder. A
                motor keeps its lane through a junction or a crossing. `attachment` is per site, so 13 lanes
                bind 13 times as many.

        >>> jn.graphs.ring(2).replace(length=[1.0, 3.0]).length.tolist()
        [1.0, 3.0]
        """
        count, links, new = len(self._wiring.source), self._wiring.links, Options()
        if links and np.shape(length) == (self.n_segments,):
            message = "A link has no length: give it 0, as in `net.length`."
            length = as_float("length", length)
            sound = passes(length[count:] != 0, message, throw=False)
            length = nan_where(length[:count], ~sound, length)
        if links and np.ndim(routing):
            routing = per_segment("routing", routing, self.n_segments)
            routing, new["links"] = routing[:count], links._replace(rate=routing[count:])
        given = {"length": length, "routing": routing}
        return self._changed(lanes=checked_lanes(self.lanes if lanes is None else lanes))._rewired(
            **new, **{k: per_segment(k, v, count) for k, v in given.items() if v is not None}
        )

    def decorated(
        self,
        speed: patches.Factors | None = None,
        attachment: patches.Factors | None = None,
        detachment: patches.Factors | None = None,
        *,
        kind: str | None = None,
    ) -> "Network":
        """A copy on which a motor's rates are multiplied by factors, as tau or MAP7 would have it.

        They multiply those of an earlier call. Works under `jit` and `grad`. A motor enters and leaves a
        segment, and passes the crossing after it, at that segment's speed, so the entries of links play no
        part. A junction exchanges at the mean factor of its segments. `facilitated` and `end` are not scaled.

        Args:
            speed: A factor, or one for each segment. In place of its number, a segment may have a profile: a
                list of n values, of which site i of its N takes value ⌊i·n/N⌋. A warning says if that skips a
                change.
            attachment: Likewise.
            detachment: Likewise.
            kind: The name of the one kind of a mixture that feels them. By default all do.

        >>> net = jn.Network.from_edges([0, 1], [1, 0])
        >>> net.decorated(speed=np.where(net.source == 1, 0.2, 1.0))
        Network(2 junctions, 2 segments, decorated, closed)
        """
        wiring, sizes = self._wiring, (len(self._wiring.source), self.n_segments)
        factors, new = patches.sorted_out(
            dict(zip(FACTORS, (speed, attachment, detachment), strict=True)), kind, *sizes
        )
        return self._changed(patches=(*self._patches, *new))._rewired(
            **{k: v * wiring.decoration[k] if k in wiring.decoration else v for k, v in factors.items()}
        )

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The further columns of the network's file: numbers or text, for each segment.

        A link has those of the segment before it.
        """
        wiring, before = self._wiring, np.zeros(self.n_junctions, int)
        if not self._labels.columns or wiring.links is None:
            return {name: values.copy() for name, values in self._labels.columns.items()}
        before[wiring.target] = own = np.arange(len(wiring.source))
        return self._labels.picked(np.r_[own, before[wiring.links.source]]).columns

    def crossed(
        self, switch: Numeric | None = None, detach: Numeric | None = None, pause: Numeric | None = None
    ) -> "Network":
        """A copy in which motors switch filaments, detach and wait at crossings. Works under `jit` and
        `grad`.

        Each call sets all three anew. A motor leaves the junction before a meeting straight on at the rate (1
        − switch − detach)/pause, to the other filaments at switch/pause in equal shares, and to solution at
        detach/pause, all in units of p. With backward steps, a link is crossed back at q times its rate.
        Where a filament ends on another, those that would go straight wait instead. Two plus ends that touch
        only each other make no crossing.

        Args:
            switch: The fraction of lone motors that change filament, by default 0.
            detach: The fraction that let go, by default 0.
            pause: How many times as long as for another step all of them wait there, by default 1.

        >>> cross = jn.Network.from_filaments([[(0, 0), (4, 0)], [(1, -1), (1, 2)]])
        >>> cross.crossed(switch=0.25, pause=2).routing[4:].tolist()
        [0.375, 0.375, 0.125, 0.125]
        """
        asked = {"switch": switch, "detach": detach, "pause": pause}
        links, given = self._wiring.links, crossing.checked(asked)
        if links is not None:
            for name in (name for name in crossing.already_set(self._wiring) if asked[name] is None):
                message = (
                    f"`crossed` sets all three rates anew, and drops the earlier `{name}`: give it again."
                )
                warn(message)
            links, leaving = crossing.rates(links, self.n_junctions, *given)
            return self._rewired(links=links, detach=leaving)
        if not self._tracing or self._tracing.filament is None or self._shares_junctions():
            raise ValueError(
                "This network's junctions are shared, so it has no crossings to set. Build it with "
                "`from_filaments` or `read_filaments`, without `shared`."
            )
        warn("No filaments meet, so the crossing rates change nothing. Raise `reach`?")
        return self

    def _shares_junctions(self) -> bool:
        """Whether a junction serves two filaments, or one of them twice."""
        ends = np.unique(np.c_[np.r_[self.source, self.target], np.tile(self.filament, 2)], axis=0)
        return len(ends) > self.n_junctions or bool(
            np.max(self._wiring.out_degree + self._wiring.in_degree) > 2
        )

    def opened(
        self,
        entry: Numeric | Mapping[Hashable, Numeric] | None = None,
        exit: Numeric | Mapping[Hashable, Numeric] | None = None,
    ) -> "Network":
        """A copy in which motors enter empty junctions, and leave full ones.

        Junctions that are not named keep the rates of an earlier call. TASEP and PASEP then take no
        `density`, every junction needs a path to an exit, and a free wall is put half way.

        Args:
            entry: Rates in units of p, also for a motor, by the junctions' names. A single number applies to
                every free minus end: a junction where segments only begin.
            exit: Likewise, and a single number applies to every free plus end. A rate of 0 caps an end.

        >>> jn.Network.from_edges([0], [1]).opened(entry=0.2, exit={1: 0.6})
        Network(2 junctions, 1 segments, open)
        """
        wiring = self._wiring
        if entry is None and exit is None:
            raise ValueError("Give `entry` or `exit` rates to open a network.")
        if is_traced(wiring.source):
            raise ValueError("`opened` needs a network built outside `jit`; the rates may be traced.")
        old = np.zeros((2, self.n_junctions), bool) if self._opened is None else np.asarray(self._opened)
        roots, tips = wiring.free_ends()
        into = openings.opened("entry", entry, roots, self.names, wiring.entry, old[0])
        out = openings.opened("exit", exit, tips, self.names, wiring.exit, old[1])
        given = old | np.stack([into.is_given, out.is_given])
        return self._changed(opened=given)._rewired(out.is_open, entry=into.rates, exit=out.rates)

    def largest_component(self) -> "Network":
        """The largest strongly connected part, with its names, positions and segment order.

        >>> jn.Network.from_edges("a b b".split(), "b a c".split()).largest_component().names
        ('a', 'b')
        """
        wiring, live = self._wiring, self._wiring.live()
        source, target = (np.asarray(ends)[live] for ends in wiring.ends())
        keep = topology.largest_component(source, target, self.n_junctions)
        if not keep.any():
            raise ValueError(
                "The network has no directed cycle, so no strongly connected part. Use TASEP-LK, "
                "orient the segments both ways, or give entry and exit rates."
            )
        inside, index = keep[wiring.source] & keep[wiring.target], np.cumsum(keep, dtype=np.int32) - 1
        part = assemble(
            index[wiring.source[inside]],
            index[wiring.target[inside]],
            tuple(self.names[i] for i in np.flatnonzero(keep).tolist()),
            _picked(wiring.length, inside),
            _picked(wiring.routing, inside),
            _picked(self.positions, keep),
        )
        if tracing := self._tracing:
            tracing = Tracing(tracing.paths.picked(inside), _picked(tracing.filament, inside))
        if links := wiring.links:
            links = Links(*(_picked(values, keep[links.source] & keep[links.target]) for values in links))
            links = links._replace(source=index[links.source], target=index[links.target])
        rates = {name: _picked(getattr(wiring, name), keep) for name in ("entry", "exit", "detach")}
        rates |= {name: _picked(factor, inside) for name, factor in wiring.decoration.items()}
        opened = None if self._opened is None else np.asarray(self._opened)[:, keep]
        if opened is not None and opened.sum() < np.sum(self._opened):
            warn("Some entries or exits lie outside the part that is kept, and are dropped.")
        part = part._changed(labels=self._labels.picked(inside), lanes=self.lanes)
        part = part._changed(patches=tuple(patch.picked(inside) for patch in self._patches))
        return part._changed(tracing=tracing, opened=opened, origin=self._origin, unit=self.unit)._rewired(
            links=links, **rates
        )

    def to_networkx(self) -> "nx.MultiDiGraph":
        """A `MultiDiGraph` with your names. Each edge's `segment` is its index in the results.

        Labels are the edge attributes `label_NAME`. The graph has format 1; 2 if the network has links; 3 if
        it is decorated; and 4 with lanes, profiles or factors for one kind.

        >>> list(jn.graphs.ring(2).to_networkx().edges(data="segment"))
        [(0, 1, 0), (1, 0, 1)]
        """
        described = self.names, self.positions, self._tracing, self.unit, self._opened, self._labels
        return conversion.to_graph(self._wiring, *described, self._patches, self.lanes)


def assemble(
    source: np.ndarray,
    target: np.ndarray,
    names: Sequence[Hashable],
    length: Numbers | None,
    routing: Numbers | None,
    positions: Positions | None,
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
        per_segment("length", length, count),
        per_segment("routing", routing, count),
    )
    return Network(wiring, checked_positions(positions, names), Names(names), _stranded(wiring, None))


def meshed(mesh: filaments.Mesh) -> Network:
    check_size(len(mesh.source) + (len(mesh.links.rate) if mesh.links else 0))
    net = assemble(mesh.source, mesh.target, range(len(mesh.positions)), mesh.length, None, mesh.positions)
    return net._changed(tracing=mesh.tracing, labels=mesh.labels)._rewired(links=mesh.links)
