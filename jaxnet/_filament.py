"""A motor on one filament: its rates, its profile, and its flooding. The observables build on these."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _imaging
from jaxnet._checks import Numbers, as_float, in_range, is_traced, on_host, whole_number
from jaxnet._compiled import compiled, product, standard, trimmed
from jaxnet._engines import film_of
from jaxnet._evolution.film import Film
from jaxnet._laws import crowded, finite, finite_profiles, long
from jaxnet._laws.profiles import long_cells
from jaxnet._laws.setting import Setting
from jaxnet._meanfield.pool import share_left
from jaxnet._models.motor import Motor, needed_rates
from jaxnet._models.rates import Rates
from jaxnet._network import Network
from jaxnet._process.describe import one_filament
from jaxnet._process.process import Member

_MAX_SITES = 100_000
_SHARED_SITES = 1024  # up to which one program gives all profiles, in about a millisecond


def _setting(rates: Any, sites: Any) -> Setting:
    """`rates` are those of `rates_on`."""
    return Setting.of(sites, *rates[:2], density=rates[2], omega=rates[3], crowding=tuple(rates[4:]))


def _on_sites(rates: Array, count: Array, mean: Array | None = None, *, size: int) -> Array:
    return finite_profiles.on_sites(_setting(rates, count), size, mean)


_plain_profile = compiled("a profile", varying=1)(_on_sites)


@compiled("a profile", varying=1, one_kernel=lambda *_: True)
def _sloped_mean(rates: Array, sites: Array) -> tuple[Array, Array]:
    """A program apart, since it serves all lengths, and two halves load sooner than the whole."""
    return jax.jacfwd(lambda x: (finite.flow(_setting(x, sites)).density,) * 2, has_aux=True)(rates)  # type: ignore[no-any-return, call-arg]


@compiled("a profile", varying=3)
def _sloped_profile(
    rates: Array, slopes: Array, mean: Array, count: Array, *, size: int
) -> tuple[Array, Array]:
    """One pass gives the profile and its slopes in all rates, however many parameters a fit has."""
    along = functools.partial(jax.jvp, lambda x, mean: _on_sites(x, count, mean, size=size), (rates, mean))
    return jax.vmap(along, out_axes=(None, 0))((jnp.eye(len(rates)), slopes))  # type: ignore[no-any-return]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def profile(count: int, *rates: Array) -> Array:
    size = max(2 ** (count - 1).bit_length(), _SHARED_SITES)
    return trimmed(_plain_profile(jnp.stack(rates), on_host(count), size=size), count)


@profile.defjvp
def _profile_jvp(count: int, rates: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """With less padding, since a fit calls it hundreds of times."""
    given, sites = jnp.stack(rates), on_host(count)
    filled, slopes = _sloped_profile(
        given, *_sloped_mean(given, sites), sites, size=standard(count, _SHARED_SITES // 8)
    )
    return trimmed(filled, count), product(jnp.stack(changes), trimmed(slopes, count))


def law_of(rates: Any) -> Rates:
    return Rates(rates[2], None, *rates[3:])


def _listed(member: Member) -> tuple[Any, ...]:
    entry = 0.0 if member.entry is None else member.entry
    return entry + 0 * member.law.density, member.exit, *jax.tree.leaves(member.law)


@compiled("a pool", varying=3)
def _with_pool(rates: tuple[Array, ...], sites: Array, loads: Array) -> tuple[Array, ...]:
    """The rates at the share of the pool that one filament leaves in solution."""

    def at(free: Array) -> tuple[Array, ...]:
        return _listed(Member(law_of(rates), sites, None, *rates[:2]).diluted(free))

    return at(share_left(lambda free: finite.flow(_setting(at(free), sites)).density / loads, sites))


def rates_on(
    motor: Motor, concentration: Numbers, length: Numbers, volume: Numbers, lanes: int = 1
) -> tuple[Array, ...]:
    """α, β, the Langmuir density and Ω, beside the net speed; and then any size and rate of shedding.

    Without `entry`, no motor loads at the end. The motors on all `lanes` draw on one pool.
    """
    needed_rates(motor, "step", "end")
    member = one_filament(motor.replace(backstep=None), concentration, length, volume)
    if member.pool is None:
        return tuple(map(jnp.asarray, _listed(member)))
    *rates, sites, loads = jnp.broadcast_arrays(
        *_listed(member), member.units.sites, member.pool.loads / lanes
    )
    return _with_pool(tuple(rates), sites, loads)


def site_count(motor: Motor, length: Numbers, sites: int | None) -> int:
    needed_rates(motor, "step")
    if sites is None and is_traced((length, motor.step)):
        raise ValueError(
            "Give `sites`, the number of sites on the filament, when its length or step is traced."
        )
    if sites is None:
        sites = max(round(float(length) / float(motor.step)), 1)
    return whole_number("sites (length / step)", sites, 1, _MAX_SITES)


def flooded(
    motor: Motor, t: Numbers, concentration: Numbers, length: Numbers, volume: Numbers, **options: Any
) -> tuple[Film, Array]:
    """One filament in time, and the length of a site. Its first and last sites are the two junctions."""
    step = needed_rates(motor, "step", "end")[0]
    length = jnp.maximum(in_range("length", length, positive=True), 3 * step)
    bath = motor.at(as_float("concentration", concentration), unit=length, volume=volume)
    if any(map(np.ndim, jax.tree.leaves(bath))):
        raise ValueError("A film is for one concentration and one length. Use `jax.vmap` for several.")
    in_range("t", t, defer=True)
    return film_of(Network.from_edges([0], [1]), bath, t, throw=False, **options), step


def seen_along(film: Film, x: Array, length: Numbers, step: Numbers, blur: Array) -> Array:
    """The occupancy of a `flooded` filament through a blur, as (time, x)."""
    seen = _imaging.along_line(film.profiles()[:, 0], x - step, length - 2 * step, blur)
    for end, place in zip(film.junction_density.T, (0.0, length - step), strict=True):
        seen += _imaging.along_line(end[:, None], x - place, step, blur)
    return seen


@compiled("a profile", varying=1)
def long_profile(rates: tuple[Array, ...], *, cells: int) -> Array:
    """Densities (filament, cell) by the law of long segments. Each of the `rates_on` is a vector."""
    alpha, beta, *setting = rates
    if law_of(rates).size is None:
        mean = long.exchanging_inside(*rates).density
    else:
        mean = crowded.meeting(*crowded.on_rates(law_of(rates).source(1.0), alpha, beta)).density.sum(0)
    return long_cells.plain(alpha, beta, mean, jnp.stack(setting), cells=cells)
