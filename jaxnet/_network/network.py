"""The `Network` that users build and pass around."""

import copy
import difflib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxnet._checks import (
    Numbers,
    as_float,
    float_type,
    in_range,
    is_traced,
    nan_where,
    passes,
    warn,
)
from jaxnet._compiled import on_device
from jaxnet._network import conversion, crossing, filaments, naming, patches, topology
from jaxnet._network.arguments import check_size, checked_lanes, checked_positions, labels, per_segment
from jaxnet._network.labels import NO_LABELS, Labels
from jaxnet._network.naming import Names
from jaxnet._network.patches import Patch
from jaxnet._network.paths import Tracing
from jaxnet._network.wiring import FACTORS, Links, Wiring

if TYPE_CHECKING:
    import networkx as nx


def _picked(values: Any, index: np.ndarray) -> Any:
    return None if values is None else (values if is_traced(values) else np.asarray(values))[index]


def _stranded(wiring: Wiring, drains: Any) -> topology.Deferred:
    """`drains` marks the junctions that may have an `exit` above zero."""
    if wiring.detach is not None:
        leaving = wiring.links.source  # type: ignore[union-attr]
        drains = (False if drains is None else drains) | np.isin(np.arange(wiring.n_junctions), leaving)
    return topology.Deferred(topology.stranded, *wiring.ends(), wiring.n_junctions, wiring.live(), drains)


class Network(eqx.Module):
    """A directed multigraph of segments. Build one with `from_edges`, `from_filaments` or `from_networkx`.

    Junctions are numbered from 0 in `source`, `target` and every result; `names` gives yours. Links,
    which have no sites and no length, come after the other segments. `unit` is that of the lengths, if
    their file states one, and `lanes` the number of protofilaments.
    """

    _wiring: Wiring
    positions: Any
    _names: Names = eqx.field(static=True)
    _stranded: topology.Deferred
    _tracing: Tracing | None
    _opened: Any  # (entry or exit, junction): where `opened` gave a rate, which may be 0; or None
    _labels: Labels = eqx.field(static=True)
    _patches: tuple[Patch, ...]
    _lanes: int = eqx.field(static=True)
    _origin: str = eqx.field(static=True)
    unit: str | None = eqx.field(static=True)

    def __init__(self, wiring: Wiring, positions: Any, names: Names, stranded: topology.Deferred) -> None:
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

    def _changed(self, *, unit: str | None = None, **parts: Any) -> "Network":
        other = copy.copy(self)
        vars(other).update({f"_{name}": part for name, part in parts.items()}, unit=unit or self.unit)
        return other

    def _rewired(self, drains: Any = None, **arrays: Any) -> "Network":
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
        lines: Iterable[Any],
        reach: float = 0.0,
        *,
        polarity: Any = "listed",
        seed: int = 0,
        shared: bool = False,
    ) -> "Network":
        """The network of traced filaments: (n, 2) or (n, 3) arrays of points, minus end first.

        Filaments meet where they cross, where one ends on another, and where they pass within `reach`; two
        that run side by side meet once. A line that ends where it began is a ring. `polarity` may instead be
        "random", by `seed`, or a list of centres toward which the minus ends point.

        Motors go straight through a meeting, along a link, until `crossed` says otherwise. With `shared`, a
        meeting is the paper's junction instead: one site, at which a motor forgets where it came from.

        >>> Network.from_filaments([[(0, 0), (4, 0)], [(1, -1), (1, 2)]]).filament.tolist()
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
        """Convert any NetworkX graph. `length` and `routing` name edge attributes.

        An undirected graph needs `orient`: "random", "both" or "forward" (as listed). Positions come
        from the node attribute `pos`, or `x` and `y`. What `to_networkx` wrote is restored.
        """
        found = conversion.from_graph(graph, length, routing, orient, seed)
        net = cls.from_edges(*found.edges, junctions=list(graph), positions=found.positions)
        net = net._changed(patches=found.patches, lanes=checked_lanes(found.lanes))
        net = net._changed(tracing=found.tracing, unit=found.unit, labels=found.labels)._rewired(
            links=found.links, detach=found.detach, **found.decoration
        )
        return net.opened(*found.ends) if any(found.ends) else net

    @property
    def source(self) -> Int[np.ndarray, " segments"]:
        return self._wiring.ends()[0]

    @property
    def target(self) -> Int[np.ndarray, " segments"]:
        return self._wiring.ends()[1]

    @property
    def length(self) -> Float[Array, " segments"]:
        """0 for a link."""
        return self._listed(self._wiring.length, lambda links: 0 * abs(links.share))

    @property
    def routing(self) -> Float[Array, " segments"]:
        """For a link, the rate of hops along it."""
        return self._listed(self._wiring.routing, lambda links: links.rate)

    def _listed(self, values: Array | None, of_links: Callable[[Links], Any]) -> Array:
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
        """The points along a segment: as traced, or else the positions of its two junctions."""
        segment = range(self.n_segments)[segment]
        if self._tracing and segment < len(self._wiring.source):
            return self._tracing.paths.line(segment)
        if self.positions is None:
            raise ValueError("This network has no positions. Give `positions`, or build it from filaments.")
        return np.asarray(self.positions)[[self.source[segment], self.target[segment]]]

    @property
    def n_junctions(self) -> int:
        return self._wiring.n_junctions

    @property
    def n_segments(self) -> int:
        """Links included."""
        wiring = self._wiring
        return wiring.source.shape[-1] + (wiring.links.rate.shape[-1] if wiring.links else 0)

    @property
    def names(self) -> Sequence[Hashable]:
        return self._names.names

    @property
    def lanes(self) -> int:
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

    def replace(
        self, *, length: Numbers = None, routing: Numbers = None, lanes: int | None = None
    ) -> "Network":
        """A copy with other lengths, routing weights or `lanes`. Works under `jit` and `grad`.

        Links keep the length 0. An array of routing weights also sets their rates, and a single one does not.
        Lanes are copies of each filament, side by side round a cylinder.
        """
        count, links, new = len(self._wiring.source), self._wiring.links, {}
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
        self, speed: Any = None, attachment: Any = None, detachment: Any = None, *, kind: str | None = None
    ) -> "Network":
        """A copy on which a motor's rates are multiplied by these factors: a number, or one for each segment.

        In place of its number, a segment may have a profile: a list that is spread evenly along it, from the
        minus end. With a `kind`, only that kind of a mixture feels them.

        They multiply those of an earlier call. A junction has the mean factor of its segments, and a crossing
        takes the speed of the segment before it, so the entries of links play no part. Works under `jit` and
        `grad`.

        >>> import numpy as np
        >>> net = Network.from_edges([0, 1], [1, 0])
        >>> slow = net.decorated(speed=np.where(net.source == 1, 0.2, 1.0))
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

    def crossed(self, switch: Numbers = None, detach: Numbers = None, pause: Numbers = None) -> "Network":
        """A copy in which these fractions of lone motors `switch` filaments and `detach` at each crossing.

        The rest go straight on, and all wait there `pause` times as long as for another step. The defaults
        are 0, 0 and 1, whatever was set before. Works under `jit` and `grad`.

        >>> cross = Network.from_filaments([[(0, 0), (4, 0)], [(1, -1), (1, 2)]])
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

    def opened(self, entry: Numbers = None, exit: Numbers = None) -> "Network":
        """A copy in which motors enter empty junctions, and leave full ones, at these rates.

        Each is a mapping from junction names to rates. A single number applies to every free minus
        end (`entry`) or plus end (`exit`): the junctions where segments only begin, or only end. Other
        junctions keep the rates of an earlier call.

        >>> Network.from_edges([0], [1]).opened(entry=0.2, exit={1: 0.6})
        Network(2 junctions, 1 segments, open)
        """
        wiring = self._wiring
        if entry is None and exit is None:
            raise ValueError("Give `entry` or `exit` rates to open a network.")
        if is_traced(wiring.source):
            raise ValueError("`opened` needs a network built outside `jit`; the rates may be traced.")
        old = np.zeros((2, self.n_junctions), bool) if self._opened is None else np.asarray(self._opened)
        into, out = map(self._rates, ("entry", "exit"), (entry, exit), wiring.free_ends())
        given = old | np.stack([into[1], out[1]])
        return self._changed(opened=given)._rewired(out[2], entry=into[0], exit=out[0])

    def _rates(self, role: str, rates: Numbers, ends: np.ndarray) -> tuple[Array, np.ndarray, np.ndarray]:
        """All junctions' rates; where these ones were put; and where any may be above zero."""
        if rates is None or isinstance(rates, Mapping):
            index = np.array(self._find(rates or {}), int)
            named = [(f"{role}[{name!r}]", rate) for name, rate in (rates or {}).items()]
        else:
            index, named = np.flatnonzero(ends), [(role, rates)]
            if not len(index):
                raise ValueError(
                    f"The network has no free end for one `{role}` rate to apply to. Name the "
                    f"junctions instead, as in {role}={{{self.names[0]!r}: 0.1}}."
                )
        given = [in_range(name, rate, defer=True) for name, rate in named]
        if any(rate.ndim for rate in given):
            raise ValueError(f"`{role}` must be one number, or a mapping from junctions to numbers.")
        old = getattr(self._wiring, role)
        old = np.zeros(self.n_junctions, float_type()) if old is None else old
        live = np.array(self._opened[int(role == "exit")] if is_traced(old) else np.asarray(old) > 0)
        live[index] = [is_traced(rate) or np.asarray(rate) > 0 for _, rate in named]
        placed = np.bincount(index, minlength=self.n_junctions) > 0
        if is_traced((given, old)):
            return jnp.asarray(old).at[index].set(jnp.array(given, float)), placed, live
        values = np.array(old, float_type())  # on the host, which compiles nothing for this size
        values[index] = given
        return on_device(values), placed, live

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
        """A `MultiDiGraph` with your names. Each edge's `segment` is its index in the results."""
        described = self.names, self.positions, self._tracing, self.unit, self._opened, self._labels
        return conversion.to_graph(self._wiring, *described, self._patches, self.lanes)  # type: ignore[no-any-return]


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
        per_segment("length", length, count),
        per_segment("routing", routing, count),
    )
    return Network(wiring, checked_positions(positions, names), Names(names), _stranded(wiring, None))


def meshed(mesh: filaments.Mesh) -> Network:
    check_size(len(mesh.source) + (len(mesh.links.rate) if mesh.links else 0))
    net = assemble(mesh.source, mesh.target, range(len(mesh.positions)), mesh.length, None, mesh.positions)
    return net._changed(tracing=mesh.tracing, labels=mesh.labels)._rewired(links=mesh.links)
