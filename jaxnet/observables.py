"""What an experiment measures, as differentiable functions of a `Motor`, in µm, seconds and nM.

Use them in the prediction for `fit`. Several in one dictionary share their parameters. `occupancy`,
`intensity`, `jam_length` and `motility` know backward steps only through the net `speed`. The others follow
`motor.at`. A `volume` is as for that: in µm³, for each filament or network, with bound motors counted in the
concentration.

In place of the motor and its concentration, all but the jams take a `Mixture`, and then give a dictionary by
its motors' names. Mixed traffic has the theory that `solve` has for it, with backward steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _camera, _imaging
from jaxnet._checks import Numbers, as_float, guarded, in_range, is_traced, nan_where, require
from jaxnet._compiled import compiled
from jaxnet._engines import solve
from jaxnet._filament import (
    by_motor,
    flooded,
    law_of,
    mixed_profile,
    offered,
    profile,
    rates_on,
    seen_along,
    site_count,
)
from jaxnet._lattice.draws import seed_of
from jaxnet._lattice.job import frames_in
from jaxnet._lattice.tally import Run
from jaxnet._laws import crowded, long
from jaxnet._laws.branches import divide
from jaxnet._meanfield.state import State
from jaxnet._models.mixture import Mixture, first_motor
from jaxnet._models.motor import Bath, Motor, beyond_laws, needed_rates, no_theory, on_filament
from jaxnet._motility import of_kinds
from jaxnet._network import Network, labels_of, microns
from jaxnet._process.traffic import is_mixed
from jaxnet._process.transitions import Transitions, rates_once_bound

__all__ = [
    "Motility",
    "image",
    "intensity",
    "jam_growth",
    "jam_length",
    "kymograph",
    "motility",
    "movie",
    "occupancy",
    "segment_densities",
]

_FINE_STEP = 1e-9  # µm, for a motor that has none: any filament is longer
_MAX_TERMS = 50_000_000  # points times sites in a blurred profile


@guarded
def occupancy(
    motor: Motor | Mixture,
    concentration: Numbers = None,
    length: Numbers = None,
    *,
    sites: int | None = None,
    volume: Numbers = None,
) -> Any:
    """The chance that each site of one filament holds a motor, from the minus end to the plus end."""
    if isinstance(motor, Mixture) or beyond_laws(motor):
        return mixed_profile(motor, concentration, length, volume, sites)
    rates = rates_on(motor, concentration, length, volume)
    if any(rate.ndim for rate in rates):
        raise ValueError("A profile is for one concentration and one length. Use `jax.vmap` for several.")
    return profile(site_count(motor, length, sites), *rates)


def _check_terms(points: int, sites: int) -> None:
    if points * sites > _MAX_TERMS:
        raise ValueError(f"{points:,} points on {sites:,} sites pass the limit of {_MAX_TERMS:,}: bin them.")


@guarded
def intensity(
    motor: Motor | Mixture,
    x: Numbers,
    concentration: Numbers = None,
    length: Numbers = None,
    *,
    blur: Numbers,
    scale: Numbers = 1.0,
    background: Numbers = 0.0,
    sites: int | None = None,
    volume: Numbers = None,
) -> Any:
    """background + scale × occupancy, seen through a Gaussian of width `blur` (σ, µm).

    `x` is the distance from the minus end toward the plus end, and may lie beyond either.
    """
    filled, x = occupancy(motor, concentration, length, sites=sites, volume=volume), as_float("x", x)
    _check_terms(x.size, len(jax.tree.leaves(filled)[0]))
    blur = in_range("blur", blur, positive=True)
    return jax.tree.map(lambda own: background + scale * _imaging.along_line(own, x, length, blur), filled)


class Motility(NamedTuple):
    speed: Array
    run_length: Array
    dwell_time: Array


def motility(
    motor: Motor | Mixture | Bath,
    concentration: Any = None,
    run: Run | State | None = None,
    *,
    length: Numbers = None,
    volume: Numbers = None,
    net: Network | None = None,
) -> Any:
    """One labelled motor among others, far from the filament's ends.

    It is blocked with the chance z, which is the Langmuir density if it covers one site. Its speed is
    v(1 − z), its dwell time 1/(detachment + facilitated·z), and its run length their product. A `volume`
    needs the filament's `length`, since that decides how many motors are bound.

    `motility(mixture, net, run)` gives for each kind of motor its `speed`, `run_length`, `dwell_time`, and
    the share of the time that it is `paused`. These count all motors, at tips and in queues too, and a run
    ends when its motor leaves or switches. Without the `run` they are the theory's, and without the `net` far
    from ends.
    """
    if isinstance(motor, Mixture | Bath):
        if length is not None or volume is not None or (net is not None and concentration is not None):
            raise ValueError(
                "A mixture has its own concentrations and volumes: give only its `net` and `run`."
            )
        return of_kinds(motor, concentration if net is None else net, run)
    if run is not None or net is not None:
        raise ValueError(
            "A `net` and a `run` go with the mixture that was simulated, and not with a bare motor."
        )
    return _motility(motor, concentration, length, volume)


@guarded
def _motility(motor: Motor, concentration: Numbers, length: Numbers, volume: Numbers) -> Motility:
    speed, detachment = needed_rates(motor, "speed", "detachment")
    if (length is None) != (volume is None):
        raise ValueError("Give both `volume` and `length` for a pool, or neither.")
    if beyond_laws(motor):
        (found,) = of_kinds(motor.at(concentration, unit=length, volume=volume), None, None).values()
        return Motility(*found[: len(Motility._fields)])
    law = (
        on_filament(motor, concentration, 1.0)[0]
        if volume is None
        else law_of(rates_on(motor, concentration, length, volume))
    )
    blocked, rules = (
        law.resting()[1],
        Transitions.of(rates_once_bound(motor.replace(speed=speed, detachment=detachment))),
    )
    speed, leaving = rules.drift(blocked), rules.leaving(blocked)
    require(leaving == 0, "A dwell time needs `detachment` above zero.")
    return Motility(speed, speed / leaving, jnp.ones_like(speed) / leaving)


@compiled("a jam", varying=1)
def _crowded_jam(rates: tuple[Array, ...]) -> Array:
    law = law_of(rates)
    high = crowded.meeting(*crowded.on_rates(law.source(1.0), *rates[:2])).span[1]
    return jnp.where((rates[1] < law.critical_rate) | (law.resting()[1] > law.critical_rate), high, 0)


def _refuse_mixture(motor: Motor) -> None:
    if isinstance(motor, Mixture):
        raise no_theory(["the jam of a `Mixture`"])


@guarded
def jam_length(motor: Motor, concentration: Numbers, length: Numbers, *, volume: Numbers = None) -> Array:
    """The length of the high-density stretch at the plus end of filaments of these lengths."""
    _refuse_mixture(motor)
    alpha, beta, density, omega, *crowding = rates = rates_on(motor, concentration, length, volume)
    if crowding:
        return _crowded_jam(tuple(jnp.broadcast_arrays(*rates))) * as_float("length", length)
    wall = long.exchanging(alpha, beta, density, omega).wall
    return jnp.where((beta < 0.5) | (density > 0.5), 1 - wall, 0) * as_float("length", length)


@guarded
def kymograph(
    motor: Motor | Mixture,
    x: Numbers,
    t: Numbers,
    concentration: Numbers = None,
    length: Numbers = None,
    *,
    blur: Numbers,
    scale: Numbers = 1.0,
    background: Numbers = 0.0,
    start: Any = 0.0,
    cells: int = 100,
    max_steps: int | None = None,
    volume: Numbers = None,
) -> Any:
    """The `intensity` at the rising times `t` after motors are let in, as (time, x).

    `start` is the density before that. `cells` and `max_steps` are as for `evolve`; past that it is NaN.
    """
    film, step = flooded(
        motor, t, concentration, length, volume, start=start, cells=cells, max_steps=max_steps
    )
    x, blur = as_float("x", x), in_range("blur", blur, positive=True)
    _check_terms(x.size, cells)
    seen = by_motor(motor, film, lambda own: background + scale * seen_along(own, x, length, step, blur))
    return nan_where(seen, jnp.isnan(film.density).any(), (x, blur, scale, background))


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
    _refuse_mixture(motor)
    film = flooded(motor, t, concentration, length, volume, start=0.0, cells=cells, max_steps=max_steps)[0]
    footprint = crowded.Footprint(1.0 if motor.size is None else motor.size)
    excess = jnp.pad(film.profiles()[:, 0], ((0, 0), (1, 1)), "edge") - footprint.density(footprint.critical)
    above, size = (v[:, 1:] + v[:, :-1] for v in (jnp.maximum(excess, 0), jnp.abs(excess)))
    jam = jnp.trapezoid(divide(above, size), axis=1) / cells * as_float("length", length)
    return nan_where(jam, jnp.isnan(film.density).any(), (motor, t, concentration, length))


def _solved(
    motor: Motor | Mixture,
    net: Network,
    concentration: Numbers,
    unit: Numbers,
    volume: Numbers,
    sites: bool,
    correlations: bool,
) -> State:
    model = offered(motor, concentration, unit, volume)
    needs_step = sites or volume is not None or is_mixed(net, model)
    if (
        isinstance(motor, Motor)
        and not needs_step
        and all(v is None for v in (motor.step, motor.entry, motor.end))
    ):
        model = motor.replace(step=_FINE_STEP).at(concentration, unit=unit)  # no density then depends on it
    return solve(
        net,
        model,
        sites=sites,
        correlations=correlations,
        throw=False,
    )


@guarded
def segment_densities(
    motor: Motor | Mixture,
    net: Network,
    concentration: Numbers = None,
    *,
    unit: Numbers = None,
    sites: bool | None = None,
    correlations: bool = False,
    finite: bool = False,
    volume: Numbers = None,
) -> Any:
    """The `segment_density` of `solve(net, motor.at(concentration, unit=unit))`.

    `sites` (or `finite`, its other name) and `correlations` are as for `solve`. Without `end`, tips do not
    release the motor. A solve that fails gives NaN, from which `fit` steps back.
    """
    state = _solved(motor, net, concentration, unit, volume, finite if sites is None else sites, correlations)
    return by_motor(motor, state, lambda own: own.segment_density)


@guarded
def image(
    motor: Motor | Mixture,
    net: Network,
    concentration: Numbers = None,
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
) -> Any:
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
    size = float(
        microns(net, first_motor(motor).unit if unit is None and isinstance(motor, Mixture) else unit)
    )
    in_range("unit", size, positive=True)
    corner, shape = _imaging.field_of_view(net, size, pixel, origin, shape)
    layout, cells = _imaging.lay_out(net, pixel / size, corner)
    blur = in_range("blur", blur, 0, _imaging.widest_blur() * pixel, positive=True)
    finite = bool(finite if sites is None else sites)
    state = _solved(motor, net, concentration, size, volume, finite, correlations)
    if state.density.ndim:
        raise ValueError("An image is for one concentration and one motor. Use `jax.vmap` for several.")
    step = needed_rates(first_motor(motor).motor if isinstance(motor, Mixture) else motor, "step")[0]
    finite = state.site_counts() is not None
    counts = state.site_counts() if finite else net.length * size / step

    def seen(own: State) -> Array:
        light = _imaging.render(
            own.profiles(cells), counts, finite * own.junction_density, blur / pixel, layout, shape=shape
        )
        return background + scale * net.lanes * light  # type: ignore[no-any-return]

    return nan_where(
        by_motor(motor, state, seen), ~state.converged, (motor, concentration, blur, scale, background)
    )


def movie(
    run: Run,
    net: Network,
    *,
    pixel: float,
    blur: float,
    key: Any,
    scale: float = _camera.SCALE,
    background: float = _camera.BACKGROUND,
    bleaching: float = 0.0,
    filament: int | None = None,
    shape: tuple[int, int] | None = None,
    origin: tuple[float, float] | None = None,
) -> np.ndarray:
    """Counts (frame, row, column) of a camera that films the labelled motors of a run with an `interval`.

    Each frame is an instant of the first replica, in which a motor gives `scale` counts. Once seen, it goes
    dark at the rate `bleaching`, per second. `key` draws that and the shot noise; with None there is neither.
    `pixel`, `blur`, `background`, `shape` and `origin` are as for `image`. Given a `filament`, it is the
    kymograph (frame, pixel) of that one's own motors, whose first pixel begins at its minus end. It shows
    all kinds alike: for one channel, pass one of `run.kinds`.

    >>> import jaxnet as jn
    >>> net, kinesin = jn.Network.from_filaments([[(0, 0), (8, 0)]]), jn.Motor.preset("kif5b")
    >>> run = jn.simulate(net, kinesin.at(100.0), time=600, interval=0.5, key=0)
    >>> movie(run, net, pixel=0.1, blur=0.12, key=0).shape
    (1200, 21, 101)
    """
    if not isinstance(run, Run) or run.tracks is None or run.unit is None:
        raise ValueError(
            "A movie needs a run of a motor with a `step`, for which `simulate` had an `interval`."
        )
    labels_of(net, run)  # which refuses another network
    given = {"pixel": pixel, "blur": blur, "scale": scale, "background": background, "bleaching": bleaching}
    for name, value in given.items():
        if in_range(name, value, positive=name in ("pixel", "blur")).ndim:
            raise ValueError(f"`{name}` must be one number.")
    in_range("blur", blur, 0, _imaging.widest_blur() * pixel, positive=True)
    if key is None and bleaching:
        raise ValueError("Motors bleach at random, so `bleaching` needs a `key`.")
    spots = run.tracks[run.tracks["film"] == 0] if "film" in run.tracks else run.tracks
    rng = None if key is None else np.random.default_rng(seed_of(key))
    frame = np.rint(spots["time (s)"].to_numpy() / run.frame_interval).astype(int)
    shown = np.ones(len(frame), bool)
    if rng is not None:
        shown = _camera.still_bright(spots["track"].to_numpy(), frame, bleaching * run.frame_interval, rng)
    field: tuple[int, ...]
    if filament is None:
        corner, field = _imaging.field_of_view(net, run.unit, pixel, origin, shape)
        places = (spots[["x (µm)", "y (µm)"]].to_numpy() - corner * run.unit)[:, ::-1]
    elif shape is not None or origin is not None:
        raise ValueError("A kymograph spans its `filament`: leave `shape` and `origin` out.")
    else:
        field = (_camera.pixels_along(net, filament, run.unit / pixel),)
        places, shown = (
            spots[["position (µm)"]].to_numpy() - pixel / 2,
            shown & (spots["filament"].to_numpy() == filament),
        )
    _camera.check_size(frames := frames_in(run.time, run.frame_interval), field)
    counts = _camera.light(frame[shown], places[shown] / pixel, blur / pixel, (frames, *field))
    _camera.expose(counts, scale, background, rng)
    return counts
