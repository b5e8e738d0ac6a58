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
from jax import Array
from jaxtyping import PyTree

from jaxnet import _imaging
from jaxnet._checks import as_float, guarded, in_range, nan_where, require
from jaxnet._compiled import compiled
from jaxnet._filament import (
    by_motor,
    flooded,
    law_of,
    mixed_profile,
    profile,
    rates_on,
    seen_along,
    site_count,
)
from jaxnet._lattice.tally import Run
from jaxnet._laws import crowded, long
from jaxnet._laws.branches import divide
from jaxnet._meanfield.state import State
from jaxnet._micrographs import image, movie, segment_densities
from jaxnet._models.mixture import Mixture
from jaxnet._models.motor import Bath, Motor, beyond_laws, needed_rates, no_theory, on_filament
from jaxnet._motility import of_kinds
from jaxnet._network import Network
from jaxnet._process.transitions import Transitions, rates_once_bound
from jaxnet._types import Numbers, Numeric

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

_MAX_TERMS = 50_000_000  # points times sites in a blurred profile


@guarded
def occupancy(
    motor: Motor | Mixture,
    concentration: Numeric | None = None,
    length: Numeric | None = None,
    *,
    sites: int | None = None,
    volume: Numeric | None = None,
) -> PyTree[Array]:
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
    concentration: Numeric | None = None,
    length: Numeric | None = None,
    *,
    blur: Numeric,
    scale: Numeric = 1.0,
    background: Numeric = 0.0,
    sites: int | None = None,
    volume: Numeric | None = None,
) -> PyTree[Array]:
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
    length: Numeric | None = None,
    volume: Numeric | None = None,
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
def _motility(
    motor: Motor, concentration: Numeric, length: Numeric | None, volume: Numeric | None
) -> Motility:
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


def _refuse_mixture(motor: Motor | Mixture) -> None:
    if isinstance(motor, Mixture):
        raise no_theory(["the jam of a `Mixture`"])


@guarded
def jam_length(
    motor: Motor, concentration: Numbers, length: Numbers, *, volume: Numeric | None = None
) -> Array:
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
    concentration: Numeric | None = None,
    length: Numeric | None = None,
    *,
    blur: Numeric,
    scale: Numeric = 1.0,
    background: Numeric = 0.0,
    start: float = 0.0,
    cells: int = 100,
    max_steps: int | None = None,
    volume: Numeric | None = None,
) -> PyTree[Array]:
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
    concentration: Numeric,
    length: Numeric,
    *,
    cells: int = 100,
    max_steps: int | None = None,
    volume: Numeric | None = None,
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
    footprint = crowded.Footprint(as_float("size", 1.0 if motor.size is None else motor.size))
    excess = jnp.pad(film.profiles()[:, 0], ((0, 0), (1, 1)), "edge") - footprint.density(footprint.critical)
    above, size = (v[:, 1:] + v[:, :-1] for v in (jnp.maximum(excess, 0), jnp.abs(excess)))
    jam = jnp.trapezoid(divide(above, size), axis=1) / cells * as_float("length", length)
    return nan_where(jam, jnp.isnan(film.density).any(), (motor, t, concentration, length))
