"""What an experiment measures, as differentiable functions of a `Motor`, in µm, seconds and nM.

Use them in the prediction for `fit`. Several in one dictionary share their parameters. `occupancy`,
`intensity`, `jam_length` and `motility` know backward steps only through the net `speed`. The others follow
`motor.at`. A `volume` is as for that: in µm³, for each filament or network, with bound motors counted in the
concentration.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _imaging
from jaxnet._checks import Numbers, as_float, guarded, in_range, is_traced, nan_where, require, whole_number
from jaxnet._compiled import compiled
from jaxnet._filament import flooded, law_of, profile, rates_on, seen_along, site_count
from jaxnet._laws import crowded, long
from jaxnet._laws.branches import divide
from jaxnet._meanfield.solve import solve
from jaxnet._meanfield.state import State
from jaxnet._models.motor import Motor, needed_rates, on_filament
from jaxnet._network import Network, microns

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

_FINE_STEP = 1e-9  # µm, for a motor that has none: any filament is longer
_MAX_TERMS = 50_000_000  # points times sites in a blurred profile


@guarded
def occupancy(
    motor: Motor, concentration: Numbers, length: Numbers, *, sites: int | None = None, volume: Numbers = None
) -> Array:
    """The chance that each site of one filament holds a motor, from the minus end to the plus end."""
    rates = rates_on(motor, concentration, length, volume)
    if any(rate.ndim for rate in rates):
        raise ValueError("A profile is for one concentration and one length. Use `jax.vmap` for several.")
    return profile(site_count(motor, length, sites), *rates)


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
    volume: Numbers = None,
) -> Array:
    """background + scale × occupancy, seen through a Gaussian of width `blur` (σ, µm).

    `x` is the distance from the minus end toward the plus end, and may lie beyond either.
    """
    filled, x = occupancy(motor, concentration, length, sites=sites, volume=volume), as_float("x", x)
    _check_terms(x.size, len(filled))
    return background + scale * _imaging.along_line(filled, x, length, in_range("blur", blur, positive=True))


class Motility(NamedTuple):
    speed: Array
    run_length: Array
    dwell_time: Array


@guarded
def motility(
    motor: Motor, concentration: Numbers, *, length: Numbers = None, volume: Numbers = None
) -> Motility:
    """One labelled motor among others, far from the filament's ends.

    It is blocked with the chance z, which is the Langmuir density if it covers one site. Its speed is
    v(1 − z), its dwell time 1/(detachment + facilitated·z), and its run length their product. A `volume`
    needs the filament's `length`, since that decides how many motors are bound.
    """
    speed, detachment = needed_rates(motor, "speed", "detachment")
    if (length is None) != (volume is None):
        raise ValueError("Give both `volume` and `length` for a pool, or neither.")
    law = (
        on_filament(motor, concentration, 1.0)[0]
        if volume is None
        else law_of(rates_on(motor, concentration, length, volume))
    )
    blocked = law.resting()[1]
    leaving = detachment + (0 if motor.facilitated is None else motor.facilitated) * blocked
    require(leaving == 0, "A dwell time needs `detachment` above zero.")
    return Motility(speed := speed * (1 - blocked), speed / leaving, jnp.ones_like(speed) / leaving)


@compiled("a jam", varying=1)
def _crowded_jam(rates: tuple[Array, ...]) -> Array:
    law = law_of(rates)
    high = crowded.meeting(*crowded.on_rates(law.source(1.0), *rates[:2])).span[1]
    return jnp.where((rates[1] < law.critical_rate) | (law.resting()[1] > law.critical_rate), high, 0)


@guarded
def jam_length(motor: Motor, concentration: Numbers, length: Numbers, *, volume: Numbers = None) -> Array:
    """The length of the high-density stretch at the plus end of filaments of these lengths."""
    alpha, beta, density, omega, *crowding = rates = rates_on(motor, concentration, length, volume)
    if crowding:
        return _crowded_jam(tuple(jnp.broadcast_arrays(*rates))) * as_float("length", length)
    wall = long.exchanging(alpha, beta, density, omega).wall
    return jnp.where((beta < 0.5) | (density > 0.5), 1 - wall, 0) * as_float("length", length)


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
    volume: Numbers = None,
) -> Array:
    """The `intensity` at the rising times `t` after motors are let in, as (time, x).

    `start` is the density before that. `cells` and `max_steps` are as for `evolve`; past that it is NaN.
    """
    film, step = flooded(
        motor, t, concentration, length, volume, start=start, cells=cells, max_steps=max_steps
    )
    x, blur = as_float("x", x), in_range("blur", blur, positive=True)
    _check_terms(x.size, cells)
    seen = seen_along(film, x, length, step, blur)
    return nan_where(background + scale * seen, jnp.isnan(film.density).any(), (x, blur, scale, background))


@guarded
def jam_growth(
    motor: Motor,
    t: Numbers,
    concentration: Numbers,
    length: Numbers,
    *,
    cells: int = 100,
    max_steps: int | None = None,
    volume: Numbers = None,
) -> Array:
    """The jammed length, at the rising times `t` after motors reach an empty filament.

    That is where the density is above the one of the largest current: ½ for motors that cover one site.
    """
    film = flooded(motor, t, concentration, length, volume, start=0.0, cells=cells, max_steps=max_steps)[0]
    footprint = crowded.Footprint(1.0 if motor.size is None else motor.size)
    excess = jnp.pad(film.profiles()[:, 0], ((0, 0), (1, 1)), "edge") - footprint.density(footprint.critical)
    above, size = (v[:, 1:] + v[:, :-1] for v in (jnp.maximum(excess, 0), jnp.abs(excess)))
    jam = jnp.trapezoid(divide(above, size), axis=1) / cells * as_float("length", length)
    return nan_where(jam, jnp.isnan(film.density).any(), (motor, t, concentration, length))


def _solved(
    motor: Motor,
    net: Network,
    concentration: Numbers,
    unit: Numbers,
    volume: Numbers,
    sites: bool,
    correlations: bool,
) -> State:
    if motor.step is None and motor.entry is None and motor.end is None and not sites and volume is None:
        motor = motor.replace(step=_FINE_STEP)  # which densities then do not depend on
    return solve(
        net,
        motor.at(concentration, unit=unit, volume=volume),
        sites=sites,
        correlations=correlations,
        throw=False,
    )


@guarded
def segment_densities(
    motor: Motor,
    net: Network,
    concentration: Numbers,
    *,
    unit: Numbers = None,
    sites: bool | None = None,
    correlations: bool = False,
    finite: bool = False,
    volume: Numbers = None,
) -> Array:
    """The `segment_density` of `solve(net, motor.at(concentration, unit=unit))`.

    `sites` (or `finite`, its other name) and `correlations` are as for `solve`. Without `end`, tips do not
    release the motor. A solve that fails gives NaN, from which `fit` steps back.
    """
    return _solved(
        motor, net, concentration, unit, volume, finite if sites is None else sites, correlations
    ).segment_density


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
    origin: tuple[float, float] | None = (0.0, 0.0),
    scale: Numbers = 1.0,
    background: Numbers = 0.0,
    unit: float | None = None,
    sites: bool | None = None,
    correlations: bool = False,
    finite: bool = True,
    volume: Numbers = None,
) -> Array:
    """background + scale × the motors in each pixel, seen along z through a Gaussian of width `blur` (σ, µm).

    Rows run along y and columns along x, `pixel` µm apart, from a first pixel centred on `origin`. If that
    is None, the field takes in all filaments with a margin of ten pixels. The other arguments are those of
    `segment_densities`. The geometry, `pixel`, `origin` and `unit` cannot be traced.
    """
    if is_traced((pixel, origin, unit, net.positions)):
        raise ValueError(
            "An image's geometry cannot be traced. Build the network outside, and call `crossed` inside."
        )
    in_range("pixel", pixel, positive=True)
    size = float(microns(net, unit))
    in_range("unit", size, positive=True)
    if origin is None:
        origin, whole = _imaging.whole_field(net, size, pixel)
        shape = whole if shape is None else shape
    corner, shape = _field_of_view(net, pixel / size, np.asarray(origin, float) / size, shape)
    layout, cells = _imaging.lay_out(net, pixel / size, corner)
    blur = in_range("blur", blur, 0, _imaging.widest_blur() * pixel, positive=True)
    finite = bool(finite if sites is None else sites)
    state = _solved(motor, net, concentration, size, volume, finite, correlations)
    if state.density.ndim:
        raise ValueError("An image is for one concentration and one motor. Use `jax.vmap` for several.")
    counts, junctions = net.length * size / needed_rates(motor, "step")[0], finite * state.junction_density
    counts = state.site_counts() if finite else counts
    seen = _imaging.render(state.profiles(cells), counts, junctions, blur / pixel, layout, shape=shape)
    return nan_where(
        background + scale * seen, ~state.converged, (motor, concentration, blur, scale, background)
    )
