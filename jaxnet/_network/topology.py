"""Questions about connectivity, answered on the host by SciPy."""

import numpy as np
from scipy.sparse import coo_array, csgraph


def _adjacency(source: np.ndarray, target: np.ndarray, n: int) -> coo_array:
    return coo_array((np.ones(len(source), bool), (source, target)), shape=(n, n))


def largest_component(source: np.ndarray, target: np.ndarray, n: int) -> np.ndarray:
    """Which junctions lie in the largest strongly connected component that has a segment."""
    count, label = csgraph.connected_components(_adjacency(source, target, n), connection="strong")
    inside = label[source][label[source] == label[target]]
    if not len(inside):
        return np.zeros(n, bool)
    size = np.bincount(label, minlength=count) * (np.bincount(inside, minlength=count) > 0)
    return label == label[np.argmax(size[label])]


def reaching(source: np.ndarray, target: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Which junctions have a directed path to one of those marked in `goals`."""
    n, marked = len(goals), np.flatnonzero(goals)
    backward = _adjacency(np.r_[target, np.full(len(marked), n)], np.r_[source, marked], n + 1)
    found = np.zeros(n + 1, bool)
    found[csgraph.breadth_first_order(backward.tocsr(), n, return_predecessors=False)] = True
    return found[:n]


def first(marked: np.ndarray) -> np.ndarray:
    """Index of the first marked entry, or -1."""
    return np.asarray(np.argmax(marked) if marked.any() else -1, np.int32)
