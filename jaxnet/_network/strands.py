"""How a filament's sites are shared between its junctions and its segments.

A junction is one site, which the segments that touch it give up. So cuts and crossings add none.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced
from jaxnet._network.network import Network
from jaxnet._network.wiring import Wiring, sums, take
from jaxnet._types import Numeric, Values


def with_strands(wiring: Wiring, net: Network) -> Wiring:
    """A strand is a traced filament, or else the segments that follow each other with no branch.

    Where `jit` hides the latter, all segments are one strand.
    """
    count, links, traced = len(wiring.source), wiring.links, net._tracing and net._tracing.filament
    if count > 1 and is_traced(traced):
        return wiring._replace(strand=jnp.clip(traced, 0, count - 1).astype(np.int32))
    if count == 1 or is_traced((wiring.source, wiring.target, links and (links.source, links.straight))):
        return wiring._replace(strand=np.zeros(count, np.int32))
    if traced is not None and 0 <= np.min(traced) <= np.max(traced) < count:
        return wiring._replace(strand=np.asarray(traced, np.int32))
    from scipy.sparse import coo_array, csgraph

    source, target, own = np.asarray(wiring.source), np.asarray(wiring.target), np.arange(count)
    passing = (np.asarray(wiring.in_degree) <= 1) & (np.asarray(wiring.out_degree) <= 1)
    pairs = [np.stack([own, count + ends])[:, passing[ends]] for ends in (source, target)]
    if links is not None:
        pairs.append(count + np.stack([links.source, links.target])[:, np.asarray(links.straight)])
    ends, size = np.hstack(pairs), count + wiring.n_junctions
    parts = csgraph.connected_components(coo_array((np.ones(ends.shape[1]), ends), (size, size)), False)[1]
    return wiring._replace(strand=np.unique(parts[:count], return_inverse=True)[1].astype(np.int32))


def between_junctions(wiring: Wiring, sites: Numeric, xp: ModuleType) -> Values:
    """Each segment's own sites, if one of mean length spans these. Its strand lends it at least 1."""
    count = len(wiring.source)
    real = xp.ones(count, bool) if wiring.real is None else xp.asarray(wiring.real)
    length = real * (1.0 if wiring.length is None else xp.asarray(wiring.length, float))
    share = 1 / xp.maximum(xp.asarray(wiring.in_degree) + xp.asarray(wiring.out_degree), 1)
    given = sum(take(share, xp.asarray(ends), xp) for ends in (wiring.source, wiring.target))
    spare, strand = real * (sites * real.sum() * length / length.sum() - given - 1), xp.asarray(wiring.strand)
    rich = xp.maximum(spare, 0)
    left, had = (take(sums(strand, v, count, xp), strand, xp) for v in (spare, rich))
    return 1 + rich * xp.maximum(left, 0) / xp.where(had > 0, had, 1)


def whole_sites(wiring: Wiring, sites: float) -> np.ndarray:
    """`between_junctions`, rounded so that the errors do not add up along a strand."""
    order = np.argsort(wiring.strand, kind="stable")
    counts, strand = between_junctions(wiring, sites, np)[order], wiring.strand[order]
    ends, first = np.cumsum(counts), np.searchsorted(strand, strand)
    ends = np.floor(ends - (ends - counts)[first] + 0.5)
    counts[order] = ends - np.where(first == np.arange(len(first)), 0, np.roll(ends, 1))
    return np.maximum(counts, 1)
