"""Checks of what a network is built from."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import in_range, is_traced, whole_number
from jaxnet._types import Numbers, Values

Positions = Values | Sequence[Sequence[float]] | Mapping[Hashable, Numbers]
MOST_LANES = 32  # twice the protofilaments of any microtubule. Each is a whole lattice
MAX_SEGMENTS = 20_000_000


def check_size(segments: float) -> None:
    if segments > MAX_SEGMENTS:
        raise ValueError(
            f"This network would have {segments:,.0f} segments and the limit is {MAX_SEGMENTS:,}. "
            "Use a smaller one."
        )


def labels(name: str, values: Any) -> np.ndarray | list[Hashable]:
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
    if (
        hasattr(values, "dtype")
        and np.asarray(values).dtype.kind in "iu"
        and np.asarray(values).max(initial=0) < 2**63
    ):
        return np.asarray(values, np.int64)
    labels = [v.item() if hasattr(v, "item") else v for v in values]
    for index, label in enumerate(labels):
        if label is None or label != label:
            raise ValueError(f"`{name}` has no junction at index {index}: remove that segment.")
    if all(isinstance(v, int | float) and abs(v) < 2**53 and v == int(v) for v in labels):
        return np.array(labels, np.int64)
    return labels


def per_segment(name: str, values: Numbers | None, count: int) -> Array | None:
    if values is None:
        return None
    array = in_range(name, values, positive=name == "length", defer=True)
    if array.shape not in ((), (count,)):
        raise ValueError(f"`{name}` needs one value per segment ({count}), got shape {array.shape}.")
    return array if array.shape else jnp.broadcast_to(array, (count,))


def checked_positions(positions: Positions | None, names: Sequence[Hashable]) -> np.ndarray | None:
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


def checked_lanes(lanes: int) -> int:
    return whole_number("lanes", lanes, 1, MOST_LANES)
