"""What an experiment measures, as differentiable functions of a `Motor`, in µm, seconds and nM.

Use them in the prediction for `fit`. Several in one dictionary share their parameters.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _imaging, _units
from jaxnet._checks import Numbers, as_float, guarded, in_range, is_traced, require, spoiled, whole_number
from jaxnet._compiled import compiled
from jaxnet._evolution.evolve import evolve
from jaxnet._evolution.film import Film
from jaxnet._laws import finite_langmuir, long
from jaxnet._laws.branches import divide
from jaxnet._meanfield.solve import solve
from jaxnet._meanfield.state import State
from jaxnet._models.langmuir import TASEPLK
from jaxnet._models.motor import Motor, end_rates, hop_rate, langmuir_rates, needed_rates, site_count
from jaxnet._network import Network, mean_length, with_free_ends

__all__ = [
    "Motility",
    "image",
    "intensity",
    "jam_growth",
    "jam_length",
    "kymograph",
    "motility",
    "occupancy",
    "segment_densities",
]

_MAX_TERMS = 50_000_000  # points times sites in a blurred profile
_plain_profile = compiled("a profile", varying=4)(finite_langmuir.profile)


@compiled("a profile", varying=1)
def _sloped_profile(rates: Array, *, count: int) -> tuple[Array, Array]:
    """One pass gives the slopes in all four rates and the profile, however many parameters a fit has."""
    return jax.jacfwd(lambda x: (finite_langmuir.profile(*x, count),) * 2, has_aux=True)(rates)  # type: ignore[no-any-return, call-arg]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _profile(count: int, *rates: Array) -> Array:
    return _plain_profile(*rates, count=count)


@_profile.defjvp
def _profile_jvp(count: int, rates: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    slopes, filled = _sloped_profile(jnp.stack(rates), count=count)
    return filled, slopes @ jnp.stack(changes)


def _ends(motor: Motor, concentration: Numbers, density: Array) -> tuple[Array, Array]:
    """α and β. Without an `entry` rate, motors reach the minus end only by landing."""
    needed_rates(motor, "end")
    alpha, beta = end_rates(motor, concentration)
    return (0.0 if alpha is None else alpha) + 0 * density, beta


@guarded
def occupancy(motor: Motor, concentration: Numbers, length: Numbers, *, sites: int | None = None) -> Array:
    """The chance that each site of one filament holds a motor, from the minus end to the plus end."""
    density, omega = langmuir_rates(motor, concentration, length)
    if density.ndim or omega.ndim:
        raise ValueError("A profile is for one concentration and one length. Use `jax.vmap` for several.")
    return _profile(site_count(motor, length, sites), *_ends(motor, concentration, density), density, omega)


def _check_terms(points: int, sites: int) -> None:
    if points * sites > _MAX_TERMS:
        raise ValueError(f"{points:,} points on {sites:,} sites pass the limit of {_MAX_TERMS:,}: bin them.")


@guarded
def intensity(
    motor: Motor,
    x: Numbers,
    concentration: Numbers,
    length: Numbers,
    *,
    blur: Numbers,
    scale: Numbers = 1.0,
    background: Numbers = 0.0,
    sites: int | None = None,
) -> Array:
    """background + scale × occupancy, seen through a Gaussian of width `blur` (σ, µm).

    `x` is the distance from the minus end toward the plus end, and may lie beyond either.
    """
    filled, x = occupancy(motor, concentration, length, sites=sites), as_float("x", x)
    _check_terms(x.size, len(filled))
    return background + scale * _imaging.along_line(filled, x, length, in_range("blur", blur, positive=True))


class Motility(NamedTuple):
    speed: Array
    run_length: Array
    dwell_time: Array


@guarded
def motility(motor: Motor, concentration: Numbers) -> Motility:
    """One labelled motor among others, far from the filament's ends.

    A step needs an empty site, so the speed is v(1 − ρ) at the Langmuir density ρ. The dwell time is
    1/detachment at any concentration, and the run length is their product.
    """
    speed, detachment = needed_rates(motor, "speed", "detachment")
    speed = speed * (1 - langmuir_rates(motor, concentration, 1.0)[0])
    require(detachment == 0, "A dwell time needs `detachment` above zero.")
    return Motility(speed, speed / detachment, jnp.ones_like(speed) / detachment)


@guarded
def jam_length(motor: Motor, concentration: Numbers, length: Numbers) -> Array:
    """The length of the high-density stretch at the plus end of filaments of these lengths."""
    density, omega = langmuir_rates(motor, concentration, length)
    alpha, beta = _ends(motor, concentration, density)
    wall = long.exchanging(alpha, beta, density, omega).wall
    return jnp.where((beta < 0.5) | (density > 0.5), 1 - wall, 0) * as_float("length", length)


def _flooded(
    motor: Motor, t: Numbers, concentration: Numbers, length: Numbers, **options: Any
) -> tuple[Film, Array]:
    """One filament in time, and the length of a site. Its first and last sites are the two junctions."""
    step = needed_rates(motor, "step")[0]
    inner = jnp.maximum(in_range("length", length, positive=True) - 2 * step, step)
    model = motor.model(concentration, inner)
    if jnp.ndim(model.density) or jnp.ndim(model.omega):
        raise ValueError("A film is for one concentration and one length. Use `jax.vmap` for several.")
    filament = with_free_ends(Network.from_edges([0], [1]), *_ends(motor, concentration, model.density))
    times = in_range("t", t, defer=True) * hop_rate(motor)
    return evolve(filament, model, times, sites=inner / step, throw=False, **options), step


@guarded
def kymograph(
    motor: Motor,
    x: Numbers,
    t: Numbers,
    concentration: Numbers,
    length: Numbers,
    *,
    blur: Numbers,
    scale: Numbers = 1.0,
    background: Numbers = 0.0,
    start: Any = 0.0,
    cells: int = 100,
    max_steps: int | None = None,
) -> Array:
    """The `intensity` at the rising times `t` after motors are let in, as (time, x).

    `start` is the density before that. `cells` and `max_steps` are as for `evolve`; past that it is NaN.
    """
    film, step = _flooded(motor, t, concentration, length, start=start, cells=cells, max_steps=max_steps)
    x, blur = as_float("x", x), in_range("blur", blur, positive=True)
    _check_terms(x.size, cells)
    seen = _imaging.along_line(film.profiles()[:, 0], x - step, length - 2 * step, blur)
    for end, place in zip(film.junction_density.T, (0.0, length - step), strict=True):
        seen += _imaging.along_line(end[:, None], x - place, step, blur)
    return spoiled(background + scale * seen, jnp.isnan(film.density).any(), (x, blur, scale, background))


@guarded
def jam_growth(
    motor: Motor,
    t: Numbers,
    concentration: Numbers,
    length: Numbers,
    *,
    cells: int = 100,
    max_steps: int | None = None,
) -> Array:
    """The length that is over half full, at the rising times `t` after motors reach an empty filament."""
    film = _flooded(motor, t, concentration, length, start=0.0, cells=cells, max_steps=max_steps)[0]
    excess = jnp.pad(film.profiles()[:, 0], ((0, 0), (1, 1)), "edge") - 0.5
    above, size = (v[:, 1:] + v[:, :-1] for v in (jnp.maximum(excess, 0), jnp.abs(excess)))
    jam = jnp.trapezoid(divide(above, size), axis=1) / cells * as_float("length", length)
    return spoiled(jam, jnp.isnan(film.density).any(), (motor, t, concentration, length))


def _microns(net: Network, unit: Numbers) -> Numbers:
    """The size of the network's unit of length."""
    stated = _units.recognised(net.unit or "µm", "length")
    if unit is None and not stated:
        raise ValueError(f"The network's lengths are in {net.unit}: give `unit`, the size of one in µm.")
    return stated[1] if unit is None and stated else in_range("unit", unit, positive=True)


def _solved(
    motor: Motor, net: Network, concentration: Numbers, unit: Numbers, finite: bool, correlations: bool
) -> State:
    length = mean_length(net) * unit
    sites = length / needed_rates(motor, "step")[0] if finite else None

    def solved(model: TASEPLK, ends: tuple[Any, Any]) -> State:
        return solve(with_free_ends(net, *ends), model, sites=sites, correlations=correlations, throw=False)

    given = motor.model(concentration, length), end_rates(motor, concentration)
    if not any(map(jnp.ndim, jax.tree.leaves(given[1]))):
        return solved(*given)
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(given)))
    for _ in shape:
        solved = jax.vmap(solved)
    return solved(*jax.tree.map(lambda v: jnp.broadcast_to(v, shape), given))


@guarded
def segment_densities(
    motor: Motor,
    net: Network,
    concentration: Numbers,
    *,
    unit: Numbers = None,
    finite: bool = False,
    correlations: bool = False,
) -> Array:
    """The mean density of each segment of `net`, whose lengths are in units of `unit` µm.

    By default that is `net.unit`, or else 1 µm. The motor's `entry` and `end` act at the free ends to which
    `net.opened` gave no rate; without `end`, tips do not release it. With `finite`, segments have their true
    numbers of sites, and `correlations` is as for `solve`. A solve that fails gives NaN, from which `fit`
    steps back.
    """
    return _solved(motor, net, concentration, _microns(net, unit), finite, correlations).segment_density


def _field_of_view(net: Network, pixel: float, origin: Any, shape: Any) -> tuple[np.ndarray, tuple[int, int]]:
    """In the network's unit. By default it reaches from the origin to the last filament."""
    origin = np.asarray(origin, float)
    if origin.shape != (2,) or not np.isfinite(origin).all():
        raise ValueError("`origin` is the x and y of the first pixel's centre, in µm.")
    points = _imaging.geometry(net).points[:, :2]
    if shape is None and np.any(points.min(0) < origin - pixel):
        raise ValueError(
            "Some filaments lie before the `origin`, and would be cut off: move it, or give `shape`."
        )
    shape = np.ceil((points.max(0) - origin)[::-1] / pixel).clip(0) + 1 if shape is None else shape
    if np.shape(shape) != (2,):
        raise ValueError("`shape` is the image's numbers of rows and columns.")
    rows, columns = (
        whole_number("shape, or the network's size in pixels", n, 1, _imaging.MAX_PIXELS) for n in shape
    )
    return origin, (rows, columns)


@guarded
def image(
    motor: Motor,
    net: Network,
    concentration: Numbers,
    *,
    pixel: float,
    blur: Numbers,
    shape: tuple[int, int] | None = None,
    origin: tuple[float, float] = (0.0, 0.0),
    scale: Numbers = 1.0,
    background: Numbers = 0.0,
    unit: float | None = None,
    finite: bool = True,
    correlations: bool = False,
) -> Array:
    """background + scale × the motors in each pixel, seen along z through a Gaussian of width `blur` (σ, µm).

    Rows run along y and columns along x, `pixel` µm apart, from a first pixel centred on `origin`. The other
    arguments are those of `segment_densities`. The geometry, `pixel`, `origin` and `unit` cannot be traced.
    """
    if is_traced((pixel, origin, unit, net.positions)):
        raise ValueError(
            "An image's geometry cannot be traced. Build the network outside, and call `crossed` inside."
        )
    in_range("pixel", pixel, positive=True)
    size = float(_microns(net, None) if unit is None else np.asarray(unit, float))
    in_range("unit", size, positive=True)
    corner, shape = _field_of_view(net, pixel / size, np.asarray(origin, float) / size, shape)
    layout, cells = _imaging.lay_out(net, pixel / size, corner)
    blur = in_range("blur", blur, 0, _imaging.widest_blur() * pixel, positive=True)
    state = _solved(motor, net, concentration, size, finite, correlations)
    if state.density.ndim:
        raise ValueError("An image is for one concentration and one motor. Use `jax.vmap` for several.")
    sites, junctions = net.length * size / needed_rates(motor, "step")[0], finite * state.junction_density
    seen = _imaging.render(state.profiles(cells), sites, junctions, blur / pixel, layout, shape=shape)
    return spoiled(
        background + scale * seen, ~state.converged, (motor, concentration, blur, scale, background)
    )
