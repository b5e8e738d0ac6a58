"""Questions about connectivity, answered on the host by SciPy."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from jaxnet._types import Numeric

if TYPE_CHECKING:
    from scipy import sparse


@jax.tree_util.register_pytree_node_class
class Deferred:
    """An array of a pytree that is computed on first use. A search of a large graph outlasts reading it."""

    def __init__(self, function: Callable[..., PyTree], *arguments: Numeric | None) -> None:
        self._function, self._arguments = function, arguments

    @functools.cached_property
    def value(self) -> np.ndarray:
        return self._function(*self._arguments)

    def tree_flatten(self) -> tuple[tuple[np.ndarray], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, values: tuple[np.ndarray]) -> "Deferred":
        known = cls.__new__(cls)
        known.value = values[0]
        return known


def _adjacency(source: np.ndarray, target: np.ndarray, n: int) -> "sparse.coo_array":
    from scipy.sparse import coo_array

    ends = np.asarray(source, np.int32), np.asarray(target, np.int32)
    return coo_array((np.ones(len(source)), ends), shape=(n, n))


def largest_component(source: np.ndarray, target: np.ndarray, n: int) -> np.ndarray:
    """Which junctions lie in the largest strongly connected component that has a segment."""
    from scipy.sparse import csgraph

    count, label = csgraph.connected_components(_adjacency(source, target, n), connection="strong")
    start = label[source]
    inside = start[start == label[target]]
    if not len(inside):
        return np.zeros(n, bool)
    size = np.bincount(label, minlength=count) * (np.bincount(inside, minlength=count) > 0)
    return label == label[np.argmax(size[label])]


def reaching(source: np.ndarray, target: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Which junctions have a directed path to one of those marked in `goals`."""
    from scipy.sparse import csgraph

    n, marked = len(goals), np.flatnonzero(goals)
    backward = _adjacency(np.r_[target, np.full(len(marked), n)], np.r_[source, marked], n + 1)
    found = np.zeros(n + 1, bool)
    found[csgraph.breadth_first_order(backward.tocsr(), n, return_predecessors=False)] = True
    return found[:n]


def groups(one: np.ndarray, other: np.ndarray, n: int) -> np.ndarray:
    """Labels from 0 for `n` things, alike where these pairs join them."""
    from scipy.sparse import csgraph

    return csgraph.connected_components(_adjacency(one, other, n), directed=False)[1]


def _first(marked: np.ndarray) -> np.ndarray:
    """Index of the first marked entry, or -1."""
    return np.asarray(np.argmax(marked) if marked.any() else -1, np.int32)


def stranded(
    source: np.ndarray, target: np.ndarray, n: int, live: np.ndarray, drains: np.ndarray | None
) -> np.ndarray:
    """A junction that keeps conserved particles from a steady state, or -1. Only `live` edges carry any.

    In a closed network it lies outside the largest strongly connected part. In one with `drains` it has no
    path to them, and is a dead end if there is one.
    """
    used = np.bincount(np.r_[source, target], minlength=n) > 0
    source, target = source[live], target[live]
    if drains is None:
        return _first(~largest_component(source, target, n))
    trapped = ~reaching(source, target, drains) & used
    dead_ends = trapped & (np.bincount(source, minlength=n) == 0)
    return _first(dead_ends if dead_ends.any() else trapped)
