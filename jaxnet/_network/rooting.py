"""Directions for a skeleton, away from its root."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxnet._checks import warn


def _root(root: Any, names: Sequence[Hashable], places: np.ndarray | None) -> int:
    known = {str(name): k for k, name in enumerate(names)}
    if str(root) in known:
        return known[str(root)]
    try:
        x, y = map(float, root.split(",") if isinstance(root, str) else root)
    except (TypeError, ValueError):
        x = y = np.nan
    if places is None or not np.isfinite(x + y):
        placed = ", or a place x,y" * (places is not None)
        raise ValueError(
            f"There is no junction {root!r} for a `root`. Give a name such as {names[0]!r}{placed}."
        )
    return int(np.argmin(np.hypot(*(places - [x, y]).T)))


def toward_root(
    ends: np.ndarray,
    length: np.ndarray | None,
    names: Sequence[Hashable],
    places: np.ndarray | None,
    root: Hashable,
) -> np.ndarray:
    """Which edges lead from the farther of their two `ends` to the nearer, along the shortest ways."""
    from scipy.sparse import csgraph, csr_array

    length = np.ones(len(ends)) if length is None else length
    order = np.argsort(length)
    shortest = order[np.unique(ends[order], axis=0, return_index=True)[1]]  # of parallel edges
    graph = csr_array((length[shortest], tuple(ends[shortest].T.astype(np.int32))), (len(names),) * 2)
    roots, (count, part) = np.array([_root(root, names, places)]), csgraph.connected_components(graph, False)
    if count > 1:
        if places is None:
            raise ValueError(
                f"The network has {count} separate parts, and only one a root. Give `positions`."
            )
        nearest = np.argsort(np.hypot(*(places - places[roots]).T), kind="stable")
        others = nearest[np.unique(part[nearest], return_index=True)[1]]
        roots = np.r_[roots, others[part[others] != part[roots]]]
        warn(f"{count - 1} parts do not reach the root. Each leads away from its junction nearest to it.")
    distance = csgraph.dijkstra(graph, False, roots, min_only=True)
    return distance[ends[:, 0]] > distance[ends[:, 1]]
