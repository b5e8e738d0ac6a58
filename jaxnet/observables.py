"""What an experiment measures, as differentiable functions of a `Motor`, in µm, seconds and nM.

Use them in the prediction for `fit`. Several in one dictionary share their parameters. `occupancy`,
`intensity`, `jam_length` and `motility` know backward steps only through the net `speed`. The others follow
`motor.at`. A `volume` is as for that: in µm³, for each filament or network, with bound motors counted in the
concentration.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _imaging
from jaxnet._checks import Numbers, as_float, guarded, in_range, is_traced, nan_where, require, whole_number
from jaxnet._compiled import compiled
from jaxnet._evolution.evolve import evolve
from jaxnet._evolution.film import Film
from jaxnet._laws import crowded, finite, finite_profiles, long
from jaxnet._laws.branches import divide
from jaxnet._laws.setting import Setting
from jaxnet._meanfield.solve import solve
from jaxnet._meanfield.state import State
from jaxnet._models.motor import Motor, needed_rates, on_filament, shorter_than_a_motor
from jaxnet._models.rates import Rates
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

_ODDS, _HALVINGS = 20.0, 52  # a bisection for log odds begins with this step, and ends at rounding
_FINE_STEP = 1e-9  # µm, for a motor that has none: any filament is longer
_MAX_SITES = 100_000
_MAX_TERMS = 50_000_000  # points times sites in a blurred profile


def _setting(rates: Any, sites: Any) -> Setting:
    """`rates` are those of `_filament`."""
    return Setting.of(sites, *rates[:2], density=rates[2], omega=rates[3], crowding=tuple(rates[4:]))


def _on_sites(rates: Array, count: int) -> Array:
    return finite_profiles.on_sites(_setting(rates, count), count)


_plain_profile = compiled("a profile", varying=1)(_on_sites)


@compiled("a profile", varying=1)
def _sloped_profile(rates: Array, *, count: int) -> tuple[Array, Array]:
    """One pass gives the slopes in all rates and the profile, however many parameters a fit has."""
    return jax.jacfwd(lambda x: (_on_sites(x, count),) * 2, has_aux=True)(rates)  # type: ignore[no-any-return, call-arg]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _profile(count: int, *rates: Array) -> Array:
    return _plain_profile(jnp.stack(rates), count=count)


@_profile.defjvp
def _profile_jvp(count: int, rates: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    slopes, filled = _sloped_profile(jnp.stack(rates), count=count)
    return filled, slopes @ jnp.stack(changes)


def _law(rates: Any) -> Rates:
    return Rates(rates[2], None, *rates[3:])


@compiled("a pool", varying=3)
def _with_pool(rates: tuple[Array, ...], sites: Array, pool: Array) -> tuple[Array, ...]:
    """The rates at the share of the `pool` that one filament leaves in solution."""

    def at(odds: Array) -> tuple[Array, ...]:
        law = _law(rates).scaled(free := jax.nn.sigmoid(odds))
        return free * rates[0], rates[1], law.density, law.omega, *rates[4:]

    def miss(odds: Array) -> Array:
        return sites * finite.flow(_setting(at(odds), sites)).density / pool - jax.nn.sigmoid(-odds)

    def bisected(function: Any, odds: Array) -> Array:
        return jax.lax.fori_loop(0, _HALVINGS, lambda k, x: x - jnp.sign(function(x)) * _ODDS * 0.5**k, odds)  # type: ignore[no-any-return]

    return at(
        jax.lax.custom_root(miss, 0 * rates[0], bisected, lambda linear, y: y / linear(jnp.ones_like(y)))
    )


def _filament(motor: Motor, concentration: Numbers, length: Numbers, volume: Numbers) -> tuple[Array, ...]:
    """α, β, the Langmuir density and Ω, beside the net speed; and then any size and rate of shedding.

    Without `entry`, no motor loads at the end.
    """
    step = needed_rates(motor, "step", "end")[0]
    law, alpha, beta = on_filament(motor.replace(backstep=None), concentration, length)
    rates: list[Any] = [0.0 if alpha is None else alpha, beta, *jax.tree.leaves(law)]
    if law.size is not None:
        require(*shorter_than_a_motor(as_float("length", length) / step, law.size))
    if volume is None:
        return tuple(map(jnp.asarray, (rates[0] + 0 * law.density, *rates[1:])))
    bath = motor.at(as_float("concentration", concentration), volume=as_float("volume", volume))
    for fault in bath.faults():
        require(*fault)
    *rates, sites, pool = jnp.broadcast_arrays(*rates, as_float("length", length) / step, bath.pool)
    return _with_pool(tuple(rates), sites, pool)


def site_count(motor: Motor, length: Numbers, sites: int | None) -> int:
    needed_rates(motor, "step")
    if sites is None and is_traced((length, motor.step)):
        raise ValueError(
            "Give `sites`, the number of sites on the filament, when its length or step is traced."
        )
    if sites is None:
        sites = max(round(float(length) / float(motor.step)), 1)
    return whole_number("sites (length / step)", sites, 1, _MAX_SITES)


@guarded
def occupancy(
    motor: Motor, concentration: Numbers, length: Numbers, *, sites: int | None = None, volume: Numbers = None
) -> Array:
    """The chance that each site of one filament holds a motor, from the minus end to the plus end."""
    rates = _filament(motor, concentration, length, volume)
    if any(rate.ndim for rate in rates):
        raise ValueError("A profile is for one concentration and one length. Use `jax.vmap` for several.")
    return _profile(site_count(motor, length, sites), *rates)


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
        else _law(_filament(motor, concentration, length, volume))
    )
    blocked = law.resting()[1]
    leaving = detachment + (0 if motor.facilitated is None else motor.facilitated) * blocked
    require(leaving == 0, "A dwell time needs `detachment` above zero.")
    return Motility(speed := speed * (1 - blocked), speed / leaving, jnp.ones_like(speed) / leaving)


@compiled("a jam", varying=1)
def _crowded_jam(rates: tuple[Array, ...]) -> Array:
    law = _law(rates)
    high = crowded.meeting(*crowded.on_rates(law.source(1.0), *rates[:2])).span[1]
    return jnp.where((rates[1] < law.critical_rate) | (law.resting()[1] > law.critical_rate), high, 0)


@guarded
def jam_length(motor: Motor, concentration: Numbers, length: Numbers, *, volume: Numbers = None) -> Array:
    """The length of the high-density stretch at the plus end of filaments of these lengths."""
    alpha, beta, density, omega, *crowding = rates = _filament(motor, concentration, length, volume)
    if crowding:
        return _crowded_jam(tuple(jnp.broadcast_arrays(*rates))) * as_float("length", length)
    wall = long.exchanging(alpha, beta, density, omega).wall
    return jnp.where((beta < 0.5) | (density > 0.5), 1 - wall, 0) * as_float("length", length)


def _flooded(
    motor: Motor, t: Numbers, concentration: Numbers, length: Numbers, volume: Numbers, **options: Any
) -> tuple[Film, Array]:
    """One filament in time, and the length of a site. Its first and last sites are the two junctions."""
    step = needed_rates(motor, "step", "end")[0]
    inner = jnp.maximum(in_range("length", length, positive=True) - 2 * step, step)
    if any(
        map(
            np.ndim,
            jax.tree.leaves(
                bath := motor.at(as_float("concentration", concentration), unit=inner, volume=volume)
            ),
        )
    ):
        raise ValueError("A film is for one concentration and one length. Use `jax.vmap` for several.")
    in_range("t", t, defer=True)
    return evolve(Network.from_edges([0], [1]), bath, t, throw=False, **options), step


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
    film, step = _flooded(
        motor, t, concentration, length, volume, start=start, cells=cells, max_steps=max_steps
    )
    x, blur = as_float("x", x), in_range("blur", blur, positive=True)
    _check_terms(x.size, cells)
    seen = _imaging.along_line(film.profiles()[:, 0], x - step, length - 2 * step, blur)
    for end, place in zip(film.junction_density.T, (0.0, length - step), strict=True):
        seen += _imaging.along_line(end[:, None], x - place, step, blur)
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
    film = _flooded(motor, t, concentration, length, volume, start=0.0, cells=cells, max_steps=max_steps)[0]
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
    origin: tuple[float, float] = (0.0, 0.0),
    scale: Numbers = 1.0,
    background: Numbers = 0.0,
    unit: float | None = None,
    sites: bool | None = None,
    correlations: bool = False,
    finite: bool = True,
    volume: Numbers = None,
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
    size = float(microns(net, unit))
    in_range("unit", size, positive=True)
    corner, shape = _field_of_view(net, pixel / size, np.asarray(origin, float) / size, shape)
    layout, cells = _imaging.lay_out(net, pixel / size, corner)
    blur = in_range("blur", blur, 0, _imaging.widest_blur() * pixel, positive=True)
    finite = bool(finite if sites is None else sites)
    state = _solved(motor, net, concentration, size, volume, finite, correlations)
    if state.density.ndim:
        raise ValueError("An image is for one concentration and one motor. Use `jax.vmap` for several.")
    counts, junctions = net.length * size / needed_rates(motor, "step")[0], finite * state.junction_density
    seen = _imaging.render(state.profiles(cells), counts, junctions, blur / pixel, layout, shape=shape)
    return nan_where(
        background + scale * seen, ~state.converged, (motor, concentration, blur, scale, background)
    )
