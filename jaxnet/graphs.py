"""Random and regular networks. The same seed gives the same network."""

import math

import numpy as np

from jaxnet._checks import whole_number
from jaxnet._network import Network, check_size

__all__ = ["erdos_renyi", "filament_mesh", "random_regular", "ring", "scale_free", "square_lattice"]


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def _between(name: str, value: float, low: float, high: float) -> None:
    if not low < value <= high:
        raise ValueError(f"`{name}` must be above {low:g} and at most {high:g}, got {value!r}.")


def _core(source: np.ndarray, target: np.ndarray, remedy: str, **extras: object) -> Network:
    try:
        return Network.from_edges(source, target, **extras).largest_component()  # type: ignore[arg-type]
    except ValueError:
        raise ValueError(f"This random network has no directed cycle: {remedy}.") from None


def ring(n: int) -> Network:
    """Segments in a loop.

    Args:
        n: Their number.

    >>> jn.graphs.ring(3).target.tolist()
    [1, 2, 0]
    """
    check_size(whole_number("n", n, 1))
    source = np.arange(int(n))
    angle = 2 * np.pi * source / n
    positions = np.c_[np.cos(angle), np.sin(angle)]
    return Network.from_edges(source, np.roll(source, -1), positions=positions)


def random_regular(n: int, c: int, seed: int = 0) -> Network:
    """A strongly connected graph without loops or repeats, whose junctions are all alike.

    Args:
        n: The number of junctions.
        c: The segments that enter each, and that leave it.
        seed: Of the graph.

    >>> jn.graphs.random_regular(20, c=3)
    Network(20 junctions, 60 segments, closed)
    """
    n = whole_number("n", n, 2)
    c = whole_number("c", c, 1, n - 1)
    check_size(n * c)
    rng = _generator(seed)
    # Shuffle a circulant graph by swapping the targets of pairs of segments. Its first layer, one
    # cycle through every junction, is left alone and keeps the graph connected.
    source = np.tile(np.arange(n), c)
    target = (source + np.repeat(np.arange(1, c + 1), n)) % n
    for _ in range(20):
        a, b = (n + rng.permutation(n * (c - 1)))[: n * (c - 1) // 2 * 2].reshape(2, -1)
        proposed = np.r_[source[a] * n + target[b], source[b] * n + target[a]]
        _, index, count = np.unique(
            np.r_[proposed, source * n + target], return_inverse=True, return_counts=True
        )
        free = (count[index[: len(proposed)]] == 1) & (proposed // n != proposed % n)
        swap = free.reshape(2, -1).all(0)
        target[a[swap]], target[b[swap]] = target[b[swap]], target[a[swap]]
    label = rng.permutation(n)
    order = np.argsort(label[source], kind="stable")
    return Network.from_edges(label[source][order], label[target][order])


def erdos_renyi(n: int, c: float, seed: int = 0) -> Network:
    """The largest strongly connected part of a directed Erdős–Rényi graph.

    Args:
        n: The junctions to draw. About 63% of them are kept at c = 2, and nearly all at c = 10.
        c: The mean number of segments that leave one.
        seed: Of the graph, which stays the same in later releases.

    >>> jn.graphs.erdos_renyi(100, c=2)
    Network(52 junctions, 90 segments, closed)
    """
    n = whole_number("n", n, 2)
    _between("c", c, 0, n - 1)
    check_size(max(n, n * c))
    rng = _generator(seed)
    pairs = n * (n - 1)
    chosen = np.sort(rng.choice(pairs, rng.binomial(pairs, c / (n - 1)), replace=False))
    source, other = np.divmod(chosen, n - 1)
    return _core(source, other + (other >= source), "raise `c` above 1")


def square_lattice(side: int, orient: str = "forward", seed: int = 0) -> Network:
    """A periodic square lattice.

    Args:
        side: The junctions along each side.
        orient: Segments point right and up ("forward"), run both ways ("both"), or get a direction each by a
            coin toss ("random"), which keeps the largest strongly connected part.
        seed: Of those tosses.

    >>> jn.graphs.square_lattice(4)
    Network(16 junctions, 32 segments, closed)
    """
    side = whole_number("side", side, 2)
    check_size(side * side * (4 if orient == "both" else 2))
    if orient not in ("forward", "both", "random"):
        raise ValueError(f"`orient` must be forward, both or random; got {orient!r}.")
    y, x = np.divmod(np.arange(side * side), side)
    source = np.repeat(y * side + x, 2)
    target = np.c_[y * side + (x + 1) % side, (y + 1) % side * side + x].ravel()
    if orient == "both":
        source, target = np.r_[source, target], np.r_[target, source]
    elif orient == "random":
        flip = _generator(seed).random(len(source)) < 0.5
        source, target = np.where(flip, target, source), np.where(flip, source, target)
    return _core(source, target, "try another seed", positions=np.c_[x, y])


def scale_free(n: int, c: float, exponent: float = 2.5, seed: int = 0) -> Network:
    """The largest strongly connected part of a graph whose degrees follow a power law.

    `n·c` segments join junctions drawn with weights rank^(−1/(exponent − 1)). Loops and repeats are dropped.

    Args:
        n: The junctions to draw.
        c: The mean number of segments that leave one.
        exponent: Of the power law.
        seed: Of the graph.

    >>> jn.graphs.scale_free(100, c=3)
    Network(73 junctions, 224 segments, closed)
    """
    n = whole_number("n", n, 2)
    _between("c", c, 0, n - 1)
    _between("exponent", exponent, 2, math.inf)
    check_size(max(n, n * c))
    weight = np.arange(1, n + 1) ** (-1 / (exponent - 1))
    source, target = _generator(seed).choice(n, (2, round(n * c)), p=weight / weight.sum())
    return _core(*np.divmod(np.unique((source * n + target)[source != target]), n), "raise `c`")


def filament_mesh(n: int, length: float = 0.5, seed: int = 0) -> Network:
    """Straight polar filaments, dropped at random on the unit square.

    Crossings are the junctions, and the stretches between them the segments, with their lengths. The largest
    strongly connected part is kept.

    Args:
        n: The number of filaments.
        length: Of each, as a share of the square's side.
        seed: Of the mesh.

    >>> jn.graphs.filament_mesh(40)
    Network(30 junctions, 45 segments, closed)
    """
    from scipy.spatial import KDTree

    n = whole_number("n", n, 3)
    _between("length", length, 0, 2)
    check_size(max(n, n * n * min(1, np.pi * length**2) / 2))
    rng = _generator(seed)
    centre, angle = rng.random((n, 2)), rng.uniform(0, 2 * np.pi, n)
    heading = np.exp(1j * angle)
    a, b = KDTree(centre).query_pairs(length, output_type="ndarray").T
    a, b = np.divmod(np.sort(a * n + b), n)
    place = centre @ np.array([1, 1j])
    offset, sine = place[b] - place[a], (heading[a].conj() * heading[b]).imag
    along = np.array([(offset.conj() * heading[b]).imag, (offset.conj() * heading[a]).imag]) / sine
    cross = (np.abs(along) < length / 2).all(0)
    a, b, along = a[cross], b[cross], along[:, cross]
    point = place[a] + along[0] * heading[a]
    filament, distance, crossing = np.r_[a, b], along.ravel(), np.tile(np.arange(len(a)), 2)
    order = np.lexsort((distance, filament))
    filament, distance, crossing = filament[order], distance[order], crossing[order]
    same = filament[1:] == filament[:-1]
    return _core(
        crossing[:-1][same],
        crossing[1:][same],
        "use more or longer filaments",
        length=np.diff(distance)[same],
        positions=dict(enumerate(np.c_[point.real, point.imag])),
    )
