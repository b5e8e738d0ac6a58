"""What other parts of jaxnet need of a network, and users do not."""

import itertools
from collections.abc import Hashable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxnet import _units
from jaxnet._checks import float_type, is_traced, on_host
from jaxnet._network import crossing, openings
from jaxnet._network.labels import Labels
from jaxnet._network.network import Network
from jaxnet._network.patches import Patch
from jaxnet._network.paths import Paths, Tracing
from jaxnet._network.topology import Deferred
from jaxnet._network.wiring import FACTORS, Wiring
from jaxnet._types import Numeric, Options, not_none


def wiring_of(net: Network) -> Wiring:
    return net._wiring


def stranded_junction(net: Network) -> Deferred:
    """A junction that keeps conserved particles from a steady state, or -1."""
    return net._stranded


def find_junctions(net: Network, names: Iterable[Hashable]) -> list[int]:
    return openings.find(net.names, names)


def with_free_ends(net: Network, entry: Numeric | None, exit: Numeric | None) -> Network:
    """A copy that marks the free ends which have no rate of their own, if there are any for these rates."""
    wiring = net._wiring
    ends, opened = wiring.free_ends(), (np.False_,) * 2 if net._opened is None else net._opened
    used = (
        rate is not None and (is_traced(v) or v.any()) for rate, v in zip((entry, exit), ends, strict=True)
    )
    if not any(used):
        return net
    roots, tips = (free & ~given for free, given in zip(ends, opened, strict=True))
    own = [
        np.zeros(net.n_junctions, float_type()) if v is None else on_host(v)
        for v in (wiring.entry, wiring.exit)
    ]
    drains = None
    if not is_traced(wiring.source):  # traced rates are taken to be above zero
        releases = exit is not None and (is_traced(exit) or bool(np.any(exit)))
        drains = (opened[1] if is_traced(own[1]) else own[1] > 0) | tips & releases
    return net._rewired(drains, entry=own[0], exit=own[1], roots=roots, tips=tips)


def microns(net: Network, unit: Numeric | None) -> Numeric:
    """The size of the network's unit of length, unless it is given."""
    stated = _units.recognised(net.unit or "µm", "length")
    if unit is None and not stated:
        raise ValueError(f"The network's lengths are in {net.unit}: give `unit`, the size of one in µm.")
    return stated[1] if unit is None and stated else not_none(unit)


def paths_of(net: Network) -> Paths | None:
    """The traced paths of the segments that are not links."""
    return net._tracing.paths if net._tracing else None


def with_paths(net: Network, paths: Paths) -> Network:
    return net._changed(tracing=Tracing(paths))


def with_origin(net: Network, unit: str | None, origin: str = "") -> Network:
    """With its unit of length, and the words that say what was taken from its file."""
    return net._changed(unit=unit, origin=origin)


def with_labels(net: Network, labels: Labels) -> Network:
    return net._changed(labels=labels)


def origin_of(net: Network) -> str:
    return net._origin


def mean_length(net: Network) -> Numeric:
    """Of the segments that are not links."""
    length = net._wiring.length
    if is_traced(length):
        return jnp.mean(length)
    return 1.0 if length is None else np.asarray(length).mean()


def shortest_filament(net: Network) -> float:
    """Its length over that of a mean segment. A segment that joins no other counts as a filament."""
    wiring, traced = net._wiring, net._tracing and net._tracing.filament
    xp = jnp if is_traced((wiring.source, wiring.length, traced)) else np
    length = xp.ones(len(wiring.source)) if wiring.length is None else xp.asarray(wiring.length)
    if traced is None:
        degree = wiring.in_degree + wiring.out_degree
        total = xp.where(degree[wiring.source] + degree[wiring.target] == 2, length, np.inf)
    else:
        total = xp.bincount(traced, length, **({"length": len(length)} if xp is jnp else {}))[traced]
    return total.min() / length.mean()


def segments_along(net: Network, names: Iterable[Hashable]) -> list[int]:
    """The first segment or link between each two of these junctions."""
    stops, segments = find_junctions(net, names), []
    if len(stops) < 2:
        raise ValueError("`path` needs at least two junctions, joined by a segment.")
    for u, v in itertools.pairwise(stops):
        found = np.flatnonzero((net.source == u) & (net.target == v))
        if not len(found):
            ahead = [net.names[w] for w in net.target[net.source == u][:5].tolist()]
            raise ValueError(
                f"No segment runs from junction {net.names[u]!r} to {net.names[v]!r}. From there, "
                f"`path` can go on to {ahead}."
            )
        segments.append(int(found[0]))
    return segments


def labels_of(net: Network | None, result: Any) -> dict[str, np.ndarray | tuple[str, np.ndarray]]:
    """The coordinates of a result's table."""
    sizes = result.junction_density.shape[-1], result.segment_density.shape[-1]
    if net is None:
        return {"junction": np.arange(sizes[0]), "segment": np.arange(sizes[1])}
    if sizes != (net.n_junctions, net.n_segments):
        raise ValueError(
            f"The result has {sizes[0]} junctions and {sizes[1]} segments, the network {net.n_junctions} "
            f"and {net.n_segments}. Give the network that it was computed on."
        )
    are_numbers = all(type(name) is int and abs(name) < 2**63 for name in net.names)
    names = np.array([name if are_numbers else str(name) for name in net.names])
    along = {"source": names[net.source], "target": names[net.target], "length": np.asarray(net.length)}
    along |= {"filament": net.filament} if net._tracing and net._tracing.filament is not None else {}
    return {"junction": names, "segment": np.arange(sizes[1])} | {k: ("segment", v) for k, v in along.items()}


def patches_of(net: Network) -> tuple[Patch, ...]:
    """All its factors, those that are one number for each segment too."""
    count, factors = len(net._wiring.source), net._wiring.decoration
    return (*(Patch(v, np.ones(count, int), name, None) for name, v in factors.items()), *net._patches)


def mixed_features(net: Network) -> list[str]:
    """The names of what it has that the segment laws lack."""
    found = ["`lanes`"] * (net.lanes > 1)
    if patches := net._patches:
        varies = any(len(patch.values) > len(patch.counts) or not patch.kind for patch in patches)
        found += ["a factor with a profile"] * varies
        found += ["a factor for one `kind`"] * any(patch.kind for patch in patches)
    return found


def bare_lane(net: Network, direction: int) -> Network:
    """Without any factors, and as a motor finds it that walks in this direction."""
    wiring = net._wiring._replace(**Options(dict.fromkeys(FACTORS)))
    if direction < 0:
        links, detach = (
            crossing.turned(wiring.links, wiring.detach, net.n_junctions) if wiring.links else (None, None)
        )
        ends = {
            "source": wiring.target,
            "target": wiring.source,
            "in_degree": wiring.out_degree,
            "out_degree": wiring.in_degree,
        }
        wiring = wiring._replace(**ends, links=links, detach=detach)
    return net._changed(patches=(), lanes=1, wiring=wiring)._rewired()
