"""Where the sites of a lattice lie on the filaments."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced, whole_number
from jaxnet._network.access import wiring_of
from jaxnet._network.network import Network
from jaxnet._network.wiring import sums
from jaxnet._types import Values


class Located(NamedTuple):
    """At a `fraction` of a `segment`, and so at a `distance` from the minus end of a `filament` of that
    `length`, in the network's unit."""

    segment: np.ndarray
    fraction: np.ndarray
    filament: np.ndarray
    distance: np.ndarray
    length: np.ndarray


def located(net: Network, counts: np.ndarray, index: np.ndarray) -> Located:
    """The middles of these sites, numbered through segments of so many `counts` and then the junctions.

    The segments that touch a junction share its site.
    """
    wiring = wiring_of(net)
    source, target, counts = (
        np.asarray(wiring.source),
        np.asarray(wiring.target),
        counts[: len(wiring.source)],
    )
    own, ends = np.arange(len(counts)), np.cumsum(counts)
    share = 1 / np.maximum(np.asarray(wiring.in_degree + wiring.out_degree), 1)
    beside, place = np.zeros((2, wiring.n_junctions), int)
    beside[target], place[target] = own, counts
    beside[source], place[source] = own, -1
    junction, inside = np.maximum(index - ends[-1], 0), index < ends[-1]
    segment = np.where(inside, np.searchsorted(ends, index, "right"), beside[junction])
    place = np.where(inside, index - (ends - counts)[segment], place[junction])
    before, after = share[source[segment]], share[target[segment]]
    fraction = np.clip((before + place + 0.5) / (before + counts[segment] + after), 0, 1)
    filament, length = (np.asarray(v)[: len(own)] for v in (net.filament, net.length))
    begins, whole = along_filaments(filament, length.astype(float))
    return Located(
        segment, fraction, filament[segment], begins[segment] + fraction * length[segment], whole[segment]
    )


def along_filaments(filament: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far from the minus end of its filament each segment begins, and the length of that filament."""
    owner = np.unique(filament, return_inverse=True)[1]
    order, lengths, begins = (
        np.argsort(owner, kind="stable"),
        np.bincount(owner, length),
        np.empty(len(owner)),
    )
    begins[order] = np.cumsum(length[order]) - length[order] - (np.cumsum(lengths) - lengths)[owner[order]]
    return begins, lengths[owner]


def segments_of(net: Network, filament: int) -> np.ndarray:
    """From its minus end, without its links."""
    own = np.asarray(net.filament)[: len(wiring_of(net).source)]
    if not len(found := np.flatnonzero(own == whole_number("filament", filament, 0))):
        raise ValueError(
            f"There is no filament {filament}: their numbers go from {own.min()} to {own.max()}."
        )
    return found


def has_filaments(net: Network) -> bool:
    return bool(net._tracing and net._tracing.filament is not None)


def passing_junctions(net: Network) -> Values | None:
    """Of traced filaments: those that are a site of one like any other, as at a cut or a crossing."""
    if not has_filaments(net):
        return None
    into, out = wiring_of(net).onward_degrees()
    return (into <= 1) & (out <= 1)


def through_junctions(net: Network) -> Values | None:
    """The `passing_junctions` from which a filament goes on."""
    if not has_filaments(net):
        return None
    into, out = wiring_of(net).onward_degrees()
    return (into <= 1) & (out == 1)


def bare_tips(net: Network) -> Values | None:
    """The `passing_junctions` at which a filament ends, with no link to another."""
    if not has_filaments(net):
        return None
    wiring = wiring_of(net)
    found, xp = (wiring.in_degree == 1) & (wiring.out_degree == 0), jnp if is_traced(wiring) else np
    for ends in wiring.links[:2] if wiring.links else ():
        found = found & (sums(ends, np.ones(len(ends)), wiring.n_junctions, xp) == 0)
    return found
