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
    """The chance that each site of one filament holds a motor, from the minus end to the plus end.

    Args:
        motor: A `Motor` with an `end`, or a `Mixture`.
        concentration: One number, in nM. A mixture has its own.
        length: Of the filament, in µm.
        sites: The number of values. By default it is the length over the motor's `step`, which must then be
            known.
        volume: Of a finite pool, in µm³, as for `motor.at`.

    Returns:
        An array of shape (sites,).

    >>> kip3 = jn.Motor.preset("kip3").replace(end=2.0)
    >>> jn.observables.occupancy(kip3, 1.0, 4.0).shape
    (476,)
    """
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
    """What a microscope records along one filament: background + scale × the blurred `occupancy`.

    Args:
        motor: As for `occupancy`.
        x: Distances from the minus end toward the plus end, in µm, of any shape. They may lie beyond either.
        concentration: One number, in nM.
        length: Of the filament, in µm.
        blur: The width σ of the microscope's Gaussian, in µm.
        scale: The counts where every site is filled.
        background: Those where none is.
        sites: As for `occupancy`.
        volume: Of a finite pool, in µm³, as for `motor.at`.

    >>> kip3 = jn.Motor.preset("kip3").replace(end=2.0)
    >>> jn.observables.intensity(kip3, [1.0, 3.0], 1.0, 4.0, blur=0.1, scale=1000).round().tolist()
    [63.0, 180.0]
    """
    filled, x = occupancy(motor, concentration, length, sites=sites, volume=volume), as_float("x", x)
    _check_terms(x.size, len(jax.tree.leaves(filled)[0]))
    blur = in_range("blur", blur, positive=True)
    return jax.tree.map(lambda own: background + scale * _imaging.along_line(own, x, length, blur), filled)


class Motility(NamedTuple):
    """How one motor moves. Each field has the shape of the concentration.

    Attributes:
        speed: In µm/s.
        run_length: In µm.
        dwell_time: In seconds.
    """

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
    """The speed, run length and dwell time of one labelled motor among others.

    Far from the filament's ends, a motor is blocked with the chance z, which is the Langmuir density if it
    covers one site. Its speed is v(1 − z), its dwell time 1/(detachment + facilitated·z), and its run length
    their product.

    `motility(mixture, net, run)` gives those for each kind of motor, and the share of the time that it is
    `paused`. They count all bound motors, at tips and in queues too, and a run ends when its motor leaves or
    switches.

    Args:
        motor: A `Motor`; or a `Mixture` or `motor.at(...)`.
        concentration: In nM: a number or an array. After a mixture, the `net` may stand here.
        run: A simulation or a state of that mixture. Without it they are the theory's.
        length: Of the filament in a pool, in µm, which decides how many motors are bound.
        volume: Of a finite pool, in µm³, as for `motor.at`.
        net: The mixture's network. Without it they hold far from any end.

    Returns:
        A `Motility`, or for a mixture a dictionary by its motors' names.

    >>> moves = jn.observables.motility(jn.Motor(speed=0.8, attachment=0.2, detachment=0.2), 1.0)
    >>> round(float(moves.speed), 3), round(float(moves.run_length), 3)
    (0.4, 2.0)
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
    """The length of the high-density stretch at the plus end, in µm.

    Args:
        motor: A `Motor` with an `end`.
        concentration: In nM: a number or an array.
        length: Of the filament, in µm, likewise.
        volume: Of a finite pool, in µm³, as for `motor.at`.

    >>> round(float(jn.observables.jam_length(jn.Motor.preset("kip3").replace(end=0.5), 1.0, 4.0)), 1)
    1.0
    """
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
    """The `intensity` after motors are let in, of shape (times, x).

    Args:
        motor: As for `occupancy`.
        x: Distances from the minus end, in µm, of shape (x,).
        t: Rising times in seconds, of shape (times,).
        concentration: One number, in nM.
        length: Of the filament, in µm.
        blur: The width σ of the microscope's Gaussian, in µm.
        scale: The counts where every site is filled.
        background: Those where none is.
        start: The density before time 0, as for `evolve`.
        cells: As for `evolve`.
        max_steps: As for `evolve`. Past it, the result is NaN.
        volume: Of a finite pool, in µm³, as for `motor.at`.

    >>> kip3 = jn.Motor.preset("kip3").replace(end=0.5)
    >>> jn.observables.kymograph(kip3, [1.0, 3.0], [0, 20, 200], 1.0, 4.0, blur=0.1).shape
    (3, 2)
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
    """The jammed length in µm, after motors reach an empty filament, of shape (times,).

    That is where the density is above the one of the largest current: ½ for motors that cover one site.

    Args:
        motor: A `Motor` with an `end`.
        t: Rising times in seconds.
        concentration: One number, in nM.
        length: Of the filament, in µm.
        cells: As for `evolve`.
        max_steps: As for `evolve`. Past it, the result is NaN.
        volume: Of a finite pool, in µm³, as for `motor.at`.

    >>> kip3 = jn.Motor.preset("kip3").replace(end=0.5)
    >>> [round(jam, 1) for jam in jn.observables.jam_growth(kip3, [0, 20, 200], 1.0, 4.0).tolist()]
    [0.0, 0.0, 0.7]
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
    """The `segment_density` of `solve(net, motor.at(concentration))`, for use in a `fit`.

    A solve that fails gives NaN, from which `fit` steps back.

    Args:
        motor: A `Motor`, or a `Mixture`.
        net: The network.
        concentration: In nM: a number or an array. A mixture has its own.
        unit: As for `motor.at`.
        sites: Whether segments have the motor's true number, or infinitely many.
        correlations: As for `solve`.
        finite: Another name for `sites`.
        volume: Of a finite pool, in µm³, as for `motor.at`.

    >>> kinesin = jn.Motor(speed=0.8, attachment=0.1, detachment=0.3)
    >>> jn.observables.segment_densities(kinesin, jn.graphs.ring(2), 1.0).round(2).tolist()
    [0.25, 0.25]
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
    """What a microscope records of a network, seen along z: background + scale × the motors in each pixel.

    The geometry, `pixel`, `origin` and `unit` cannot be traced.

    Args:
        motor: A `Motor` with a `step`, or a `Mixture`.
        net: A network with positions.
        concentration: One number, in nM. A mixture has its own.
        pixel: Its size, in µm.
        blur: The width σ of the microscope's Gaussian, in µm.
        shape: (rows, columns). Rows run along y, and columns along x. By default they reach beyond the
            filaments.
        origin: (x, y) of the first pixel's centre, in µm. With None, the field takes in all filaments with a
            margin of ten pixels.
        scale: The counts from one motor.
        background: Those of an empty pixel.
        unit: As for `motor.at`.
        sites: Whether segments have the motor's true number, as they do by default.
        correlations: As for `solve`.
        finite: Another name for `sites`.
        volume: Of a finite pool, in µm³, as for `motor.at`.

    >>> net, kip3 = jn.Network.from_filaments([[(0, 0), (5, 0)]]), jn.Motor.preset("kip3").replace(end=2.0)
    >>> jn.observables.image(kip3, net, 1.0, pixel=0.1, blur=0.12, origin=None, sites=False).shape
    (21, 71)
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
    """Counts (frames, rows, columns) of a camera that films the labelled motors of a run.

    Each frame is an instant of the first replica, so nothing smears. Each motor's light falls on the pixels
    through a Gaussian, and each pixel has Poisson noise. It shows all kinds alike: for one channel, pass one
    of `run.kinds`.

    Args:
        run: A simulation of a motor with a `step`, which was given an `interval`.
        net: Its network.
        pixel: Its size, in µm.
        blur: The width σ of the Gaussian, in µm.
        key: A JAX key or a whole number, for the noise and the bleaching. With None there is neither.
        scale: The counts from one motor in one frame.
        background: Those of an empty pixel.
        bleaching: The rate at which a motor goes dark, per second from its first frame.
        filament: The index of one, for the kymograph (frames, pixels) of its own motors. The first pixel
            begins at its minus end.
        shape: As for `image`.
        origin: As for `image`. By default the field reaches ten pixels beyond the filaments, and its first
            pixel is a whole number of pixels from 0.

    >>> net, kinesin = jn.Network.from_filaments([[(0, 0), (8, 0)]]), jn.Motor.preset("kif5b")
    >>> run = jn.simulate(net, kinesin.at(100.0), time=600, interval=0.5, key=0)
    >>> jn.observables.movie(run, net, pixel=0.1, blur=0.12, key=0).shape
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
