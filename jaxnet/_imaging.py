"""The image that a microscope records of the motors on a network."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from jaxnet._checks import whole_number
from jaxnet._compiled import compiled, product, stored
from jaxnet._network import Network, Paths, paths_of, wiring_of
from jaxnet._network.paths import spans
from jaxnet._types import Numbers, Numeric, Values

MAX_PIXELS = 2048  # along each side
_MAX_POINTS = 20_000_000
_FINE = 3  # motors are gathered on a grid this many times finer than the pixels, and then blurred
_MARGIN = 16  # pixels around the image from which light still reaches it
_BORDER = 10  # pixels around the filaments, in a field that is found for them
_CELLS = (8, 512)  # the fewest and the most that a segment's profile is cut into


class Emitters(NamedTuple):
    """Short stretches of segments, and then the junctions, as places in pixels: (row, column)."""

    segment: Values
    fractions: Values  # of its segment, where each stretch begins and ends
    places: Values
    junction_places: Values


def geometry(net: Network) -> Paths:
    """Traced paths, or else straight lines between the junctions."""
    if paths := paths_of(net):
        return paths
    if net.positions is None:
        raise ValueError(
            "Images and tracks need positions. Give `positions`, or build the net from filaments."
        )
    ends = np.c_[wiring_of(net).source, wiring_of(net).target]
    return Paths(np.asarray(net.positions)[ends.ravel()], 2 * np.arange(len(ends) + 1))


def whole_field(net: Network, unit: float, pixel: float) -> tuple[np.ndarray, np.ndarray]:
    """The first pixel's place in µm, a whole number of pixels from 0; and the rows and columns."""
    points = geometry(net).points[:, :2] * (unit / pixel)
    first, last = np.floor(points.min(0)) - _BORDER, np.ceil(points.max(0)) + _BORDER
    if (side := (last - first).max() + 1) > MAX_PIXELS:
        raise ValueError(
            f"The network is {side:,.0f} pixels wide, and the limit is {MAX_PIXELS:,}. Take a `pixel` "
            f"(--pixel) of {1.05 * pixel * side / MAX_PIXELS:.2g} µm or more."
        )
    return first * pixel, (last - first + 1)[::-1].astype(int)


def field_of_view(
    net: Network, unit: float, pixel: float, origin: Numbers | None, shape: Sequence[int] | np.ndarray | None
) -> tuple[np.ndarray, tuple[int, int]]:
    """The first pixel's place in the network's unit, and the rows and columns.

    `pixel` and `origin` are in µm. Without a `shape`, it reaches from there to the last filament.
    """
    if origin is None:
        origin, whole = whole_field(net, unit, pixel)
        shape = whole if shape is None else shape
    origin, pixel = np.asarray(origin, float) / unit, pixel / unit
    if origin.shape != (2,) or not np.isfinite(origin).all():
        raise ValueError("`origin` is the x and y of the first pixel's centre, in µm.")
    points = geometry(net).points[:, :2]
    if shape is None and np.any(points.min(0) < origin - pixel):
        raise ValueError(
            "Some filaments lie before the `origin`, and would be cut off: move it, or give `shape`."
        )
    shape = np.ceil((points.max(0) - origin)[::-1] / pixel).clip(0) + 1 if shape is None else shape
    if np.shape(shape) != (2,):
        raise ValueError("`shape` is the image's numbers of rows and columns.")
    rows, columns = (whole_number("shape, or the network's size in pixels", n, 1, MAX_PIXELS) for n in shape)
    return origin, (rows, columns)


def lay_out(net: Network, pixel: float, origin: np.ndarray, fine: int = _FINE) -> tuple[Emitters, int]:
    """With `fine` stretches to a pixel. Also returns the cells for the longest segment.

    `pixel` and `origin` are in the network's unit.
    """
    paths = geometry(net)
    _, first, last = paths.arcs()
    counts = np.maximum(np.ceil(fine * (last - first) / pixel), 1)
    if counts.sum() > _MAX_POINTS:
        raise ValueError(
            f"The filaments span {counts.sum() / fine:,.0f} pixels in all, and the limit is "
            f"{_MAX_POINTS // fine:,}. Check `pixel` and `unit`."
        )
    segment, place = spans(counts.astype(int))
    fractions = np.stack([place, place + 1]) / counts[segment]
    places = paths.along(segment, fractions.mean(0))[:, :2], np.asarray(net.positions)
    layout = Emitters(
        segment.astype(np.int32), fractions, *(((xy - origin) / pixel)[:, ::-1] for xy in places)
    )
    return layout, int(np.clip(counts.max() / fine, *_CELLS))


def _gathered(places: Array, motors: Array, shape: tuple[int, int]) -> Array:
    """Each motor shared between the four nearest points of the fine grid."""
    grid, spot = jnp.zeros([_FINE * (size + 2 * _MARGIN) for size in shape]), _FINE * (places + _MARGIN)
    corner = jnp.floor(spot).astype(jnp.int32)
    for step in np.ndindex(2, 2):
        near = corner + np.array([step], np.int32)
        share = (1 - jnp.abs(spot - near)).prod(1)
        grid = grid.at[near[:, 0], near[:, 1]].add(share * motors, mode="drop", wrap_negative_indices=False)
    return grid


def _spread(size: int, blur: Array) -> Array:
    """The share of the light from each point of the fine grid that falls on each pixel, along one axis."""
    gathering = 1 / (6 * _FINE**2)  # the variance that sharing between grid points has added already
    width = jnp.sqrt(2 * jnp.maximum(blur**2 - gathering, gathering))
    grid = jnp.arange(_FINE * (size + 2 * _MARGIN)) / _FINE - _MARGIN
    return jnp.diff(erf((jnp.arange(size + 1.0)[:, None] - 0.5 - grid[None]) / width), axis=0) / 2


@compiled("an image", varying=4)
def render(
    profiles: Array, sites: Array, junctions: Array, blur: Array, layout: Emitters, *, shape: tuple[int, int]
) -> Array:
    """Motors in each pixel, from densities (segment, cell) and at the junctions. `blur` is in pixels."""
    cells = profiles.shape[1]
    before = jnp.cumsum(profiles, 1) - profiles
    cell = jnp.minimum(layout.fractions * cells, cells - 1).astype(jnp.int32)
    index = layout.segment[None], cell
    so_far = before[index] + (layout.fractions * cells - cell) * profiles[index]
    motors = jnp.concatenate([(so_far[1] - so_far[0]) * sites[layout.segment] / cells, junctions])
    grid = _gathered(jnp.concatenate([layout.places, layout.junction_places]), motors, shape)
    return product(product(_spread(shape[0], blur), grid), _spread(shape[1], blur).T)


def widest_blur() -> float:
    """In pixels. Light from beyond the margin must be negligible."""
    return _MARGIN / 3


def _distances(count: int, at: Array, blur: Array) -> Array:
    """Each place's distance past each of `count` even borders in the unit interval, over √2 σ."""
    return (at[None] - jnp.linspace(0, 1, count)[:, None]) * (2**-0.5 / blur)


def _edge(z: Array) -> Array:
    """Half of erf, but for a constant that drops out. XLA does not vectorise erf in float64."""
    return stored(jax.lax.erfc(z) / -2)


@jax.custom_jvp
def _blurred(steps: Array, at: Array, blur: Array) -> Array:
    return product(steps, _edge(_distances(steps.shape[-1], at, blur)))


@_blurred.defjvp
def _blurred_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Sums over the cells come first, so that no matrix is made for each of a fit's parameters."""
    (steps, at, blur), (more, moved, wider) = primals, tangents
    z = _distances(steps.shape[-1], at, blur)
    edge, bell = _edge(z), stored(jnp.exp(-z * z) * (np.pi**-0.5 / blur))
    along = jnp.broadcast_to(moved * 2**-0.5, (*steps.shape[:-1], len(at)))
    change = product(more, edge) + product(steps, bell) * along - product(steps, bell * z) * wider
    return product(steps, edge), change


def along_line(filled: Array, x: Array, length: Any, blur: Numeric) -> Array:
    """Equal cells on the last axis of `filled`, from 0 to `length`, seen at `x` through a Gaussian."""
    steps = jnp.diff(filled, prepend=0, append=0)
    return _blurred(steps, x.ravel() / length, blur / length).reshape(filled.shape[:-1] + x.shape)
