"""A motor on one filament: its rates, its profile, and its flooding. The observables build on these."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxnet import _imaging
from jaxnet._checks import check_range, in_range, is_traced, on_host, whole_number
from jaxnet._compiled import compiled, composed, product, standard, trimmed
from jaxnet._engines import film_of, solve
from jaxnet._evolution.film import Film
from jaxnet._laws import crowded, finite, finite_profiles, long
from jaxnet._laws.profiles import long_cells
from jaxnet._laws.setting import Setting
from jaxnet._meanfield.pool import share_left
from jaxnet._meanfield.state import State
from jaxnet._models.mixture import Mixture, first_motor
from jaxnet._models.motor import Bath, Motor, check_rates, needed_rates
from jaxnet._models.parameters import prepared
from jaxnet._models.rates import Rates
from jaxnet._network import Network
from jaxnet._process.describe import one_filament
from jaxnet._process.process import Member
from jaxnet._types import Numbers, Numeric, Values

R = TypeVar("R", Film, State)
_MAX_SITES = 100_000
_SHARED_SITES = 1024  # up to which one program gives all profiles, in about a millisecond


def _setting(rates: Array | Sequence[Array], sites: Array) -> Setting:
    """`rates` are those of `rates_on`."""
    return Setting.of(sites, *rates[:2], density=rates[2], omega=rates[3], crowding=tuple(rates[4:]))


def _mean(rates: Array | Sequence[Array], sites: Array) -> Array:
    return finite.density(_setting(rates, sites))


def _on_sites(rates: Array, count: Array, mean: Array, *, size: int) -> Array:
    return finite_profiles.on_sites(_setting(rates, count), size, mean)


_MEAN, _ON_SITES = (compiled("a profile", varying=1)(function) for function in (_mean, _on_sites))


@composed("a profile")
def _unsloped_profile(rates: Array, count: Array, *, size: int) -> Array:
    return _ON_SITES(rates, count, _MEAN(rates, count), size=size)


@compiled("a profile", varying=1, one_kernel=lambda *_: True)
def _sloped_mean(rates: Array, sites: Array) -> tuple[Array, Array]:
    """A program apart, since it serves all lengths, and two halves load sooner than the whole."""
    return jax.jacfwd(lambda x: (_mean(x, sites),) * 2, has_aux=True)(rates)


@compiled("a profile", varying=3)
def _sloped_profile(
    rates: Array, slopes: Array, mean: Array, count: Array, *, size: int
) -> tuple[Array, Array]:
    """One pass gives the profile and its slopes in all rates, however many parameters a fit has."""
    along = functools.partial(jax.jvp, lambda x, mean: _on_sites(x, count, mean, size=size), (rates, mean))
    return jax.vmap(along, out_axes=(None, 0))((jnp.eye(len(rates)), slopes))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def profile(count: int, *rates: Array) -> Values:
    size = max(2 ** (count - 1).bit_length(), _SHARED_SITES)
    return trimmed(_unsloped_profile(jnp.stack(rates), on_host(count), size=size), count)


@profile.defjvp
def _profile_jvp(count: int, rates: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Values, Array]:
    """With less padding, since a fit calls it hundreds of times."""
    given, sites = jnp.stack(rates), on_host(count)
    filled, slopes = _sloped_profile(
        given, *_sloped_mean(given, sites), sites, size=standard(count, _SHARED_SITES // 8)
    )
    return trimmed(filled, count), product(jnp.stack(changes), trimmed(slopes, count))


def lengthened_profile(rates: tuple[Array, ...], sites: Array, size: int) -> Array:
    """For `sites` that are traced. The last one repeats up to `size`."""
    return finite_profiles.on_sites(_setting(rates, sites), size)


def law_of(rates: tuple[Array, ...]) -> Rates:
    return Rates(rates[2], None, *rates[3:])


def _listed(member: Member) -> tuple[Array, ...]:
    entry = 0.0 if member.entry is None else member.entry
    return entry + 0 * member.law.density, member.exit, *jax.tree.leaves(member.law)


@compiled("a pool", varying=3)
def _with_pool(rates: tuple[Array, ...], sites: Array, loads: Array) -> tuple[Array, ...]:
    """The rates at the share of the pool that one filament leaves in solution."""

    def at(free: Array) -> tuple[Array, ...]:
        return _listed(Member(law_of(rates), sites, None, entry=rates[0], exit=rates[1]).diluted(free))

    return at(share_left(lambda free: _mean(at(free), sites) / loads, sites))


def rates_on(
    motor: Motor, concentration: Any, length: Any, volume: Numeric | None, lanes: int = 1
) -> tuple[Array, ...]:
    """α, β, the Langmuir density and Ω, beside the net speed; and then any size and rate of shedding.

    Without `entry`, no motor loads at the end. The motors on all `lanes` draw on one pool.
    """
    check_rates(motor, "step", "end")
    member = one_filament(motor.replace(backstep=None), concentration, length, volume)
    if member.pool is None:
        return tuple(map(jnp.asarray, _listed(member)))
    *rates, sites, loads = jnp.broadcast_arrays(
        *_listed(member), member.units.sites, member.pool.loads / lanes
    )
    return _with_pool(tuple(rates), sites, loads)


def site_count(motor: Motor, length: Any, sites: int | None) -> int:
    check_rates(motor, "step")
    if sites is None and is_traced((length, motor.step)):
        raise ValueError(
            "Give `sites`, the number of sites on the filament, when its length or step is traced."
        )
    if sites is None:
        sites = max(round(float(length) / float(motor.step)), 1)
    return whole_number("sites (length / step)", sites, 1, _MAX_SITES)


def offered(
    motor: Motor | Mixture, concentration: Any, unit: Numeric | None, volume: Numeric | None
) -> Bath | Mixture:
    """What an observable's first arguments come to."""
    if not isinstance(motor, Mixture):
        return motor.at(concentration, unit=unit, volume=volume)
    if concentration is not None or volume is not None:
        raise ValueError(
            "A mixture has its own concentrations and volumes: leave those out, and name the rest."
        )
    baths = {name: kind for name, kind in motor.kinds.items() if isinstance(kind, Bath) and unit is not None}
    return Mixture(
        motor.kinds | {k: dataclasses.replace(v, unit=unit) for k, v in baths.items()}, motor.switching
    )


def by_motor(motor: Motor | Mixture, result: R, seen: Callable[[R], Values]) -> PyTree[Array]:
    """What is `seen` of a result; for a mixture, of each of its motors by name."""
    if not isinstance(motor, Mixture):
        return seen(result)
    return {name: seen(result.kinds[name]) for name, kind in motor.kinds.items() if isinstance(kind, Bath)}


def _on_one_filament(
    motor: Motor | Mixture, concentration: Numbers | None, length: Any, volume: Numeric | None
) -> tuple[Bath | Mixture, Array]:
    """For a network of unit length; and the length of a site."""
    motors = (
        [kind.motor for kind in motor.kinds.values() if isinstance(kind, Bath)]
        if isinstance(motor, Mixture)
        else [motor]
    )
    step, *_ = (needed_rates(one, "step", "end")[0] for one in motors)
    model = offered(
        motor, concentration, jnp.maximum(in_range("length", length, positive=True), 3 * step), volume
    )
    if prepared(model)[1]:
        raise ValueError("This is for one concentration and one length. Use `jax.vmap` for several.")
    return model, step


def mixed_profile(
    motor: Motor | Mixture,
    concentration: Numbers | None,
    length: Any,
    volume: Numeric | None,
    sites: int | None,
) -> PyTree[Array]:
    """`by_motor`, for each site."""
    model, _ = _on_one_filament(motor, concentration, length, volume)
    count = whole_number("sites (length / step)", site_count(first_motor(model).motor, length, sites), 3)

    def on_sites(own: Any) -> Array:
        return jnp.concatenate(
            [own.junction_density[:1], own.profiles(count - 2)[0], own.junction_density[1:]]
        )

    return by_motor(motor, solve(Network.from_filaments([[(0, 0), (1, 0)]]), model), on_sites)


def flooded(
    motor: Motor | Mixture,
    t: Numbers,
    concentration: Numbers | None,
    length: Any,
    volume: Numeric | None,
    **options: Any,
) -> tuple[Film, Array]:
    """One filament in time, and the length of a site. Its first and last sites are the two junctions."""
    bath, step = _on_one_filament(motor, concentration, length, volume)
    check_range("t", t, defer=True)
    return film_of(Network.from_edges([0], [1]), bath, t, throw=False, **options), step


def blurred(cells: Array, ends: Array, x: Array, length: Any, step: Numeric, blur: Numeric) -> Array:
    """As (time, x), from the occupancy (time, cell) between a filament's first and last site, and of
    those."""
    seen = _imaging.along_line(cells, x - step, length - 2 * step, blur)
    for end, place in zip(ends.T, (0.0, length - step), strict=True):
        seen += _imaging.along_line(end[:, None], x - place, step, blur)
    return seen


def seen_along(film: Film, x: Array, length: Any, step: Numeric, blur: Numeric) -> Array:
    """The occupancy of a `flooded` filament through a blur, as (time, x)."""
    return blurred(film.profiles()[:, 0], film.junction_density, x, length, step, blur)


@compiled("a profile", varying=1)
def long_profile(rates: tuple[Array, ...], *, cells: int) -> Array:
    """Densities (filament, cell) by the law of long segments. Each of the `rates_on` is a vector."""
    alpha, beta, *setting = rates
    if law_of(rates).size is None:
        mean = long.exchanging_inside(*rates).density
    else:
        mean = crowded.meeting(*crowded.on_rates(law_of(rates).source(1.0), alpha, beta)).density.sum(0)
    return long_cells.inline(alpha, beta, mean, jnp.stack(setting), cells=cells)
