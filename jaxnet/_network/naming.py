"""From users' names for junctions to indices, and from undirected edges to segments."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from jaxnet._checks import whole_number

ORIENTATIONS = ("random", "both", "forward")
_DENSE = 8  # numbers that span under this many times their count are tabulated, which beats sorting


class Names:
    """Junction names as static data of a pytree: hashed once, compared by value."""

    def __init__(self, names: Sequence[Hashable]) -> None:
        self.names = names
        self._hash = hash(names)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names) and (self is other or self.names == other.names)


def by_value(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct whole numbers in rising order, and the index of each among those."""
    least, most = int(numbers.min()), int(numbers.max())
    if most - least > _DENSE * len(numbers):
        return np.unique(numbers, return_inverse=True)
    present, offsets = np.zeros(most - least + 1, bool), numbers - least
    present[offsets] = True
    return np.flatnonzero(present) + least, (np.cumsum(present, dtype=np.int32) - 1)[offsets]


def by_appearance(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `by_value`, in the order in which they first appear."""
    distinct, index = by_value(numbers)
    first = np.full(len(distinct), len(numbers))
    np.minimum.at(first, index, np.arange(len(numbers)))
    order = np.argsort(first)
    return distinct[order], np.argsort(order)[index]


def whole_names(rising: np.ndarray) -> Sequence[int]:
    is_counting = rising[0] == 0 and rising[-1] == len(rising) - 1
    return range(len(rising)) if is_counting else tuple(rising.tolist())


def numbered(
    source: np.ndarray | list[Hashable],
    target: np.ndarray | list[Hashable],
    junctions: Iterable[Hashable] | None,
) -> tuple[np.ndarray, Sequence[Hashable]]:
    """Indices of both ends, concatenated, and the junctions' names."""
    if junctions is None and isinstance(source, np.ndarray) and isinstance(target, np.ndarray):
        found, index = by_value(np.r_[source, target])
        return index, whole_names(found)
    source, target = (v.tolist() if isinstance(v, np.ndarray) else v for v in (source, target))
    if junctions is None:
        junctions = dict.fromkeys(v for pair in zip(source, target, strict=True) for v in pair)
    names = tuple(junctions.tolist() if isinstance(junctions, np.ndarray) else junctions)
    place = {name: i for i, name in enumerate(names)}
    if len(place) < len(names):
        raise ValueError("`junctions` repeats a name: give each junction once.")
    try:
        return np.array([place[v] for v in (*source, *target)]), names
    except KeyError as error:
        raise ValueError(f"A segment ends at {error}, which is not in `junctions`: add it.") from None


def oriented(
    source: np.ndarray, target: np.ndarray, orient: str | None, seed: int, directed: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | slice]:
    """Give a direction to the edges that are not `directed`. Also returns each segment's edge."""
    if orient is not None and orient not in ORIENTATIONS:
        raise ValueError(f"`orient` must be one of {', '.join(ORIENTATIONS)}; got {orient!r}.")
    if orient in (None, "forward"):
        return source, target, slice(None)
    edge, free = np.arange(len(source)), np.ones(len(source), bool) if directed is None else ~directed
    if orient == "random":
        flip = free & (np.random.default_rng(whole_number("seed", seed, 0)).random(len(edge)) < 0.5)
    else:
        edge = np.repeat(edge, 1 + free)
        flip = np.diff(edge, prepend=-1) == 0
    return np.where(flip, target[edge], source[edge]), np.where(flip, source[edge], target[edge]), edge
