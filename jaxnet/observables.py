"""What an experiment measures, as differentiable functions of a `Motor`, in µm, seconds and nM.

Use them in the prediction for `fit`. Several in one dictionary share their parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf

from jaxnet._checks import Numbers, as_float, in_range, require
from jaxnet._compiled import compiled, stored
from jaxnet._laws import finite_langmuir, long
from jaxnet._meanfield.solve import solve
from jaxnet._models.langmuir import TASEPLK
from jaxnet._models.motor import Motor, end_rates, langmuir_rates, needed_rates, site_count
from jaxnet._network import Network, with_free_ends

__all__ = ["Motility", "intensity", "jam_length", "motility", "occupancy", "segment_densities"]

_MAX_TERMS = 50_000_000  # points times sites in a blurred profile
_profile = compiled("a profile", varying=4)(finite_langmuir.profile)


def _ends(motor: Motor, concentration: Numbers, density: Array) -> tuple[Array, Array]:
    """α and β. Without an `entry` rate, motors reach the minus end only by landing."""
    needed_rates(motor, "end")
    alpha, beta = end_rates(motor, concentration)
    return (0.0 if alpha is None else alpha) + 0 * density, beta


def occupancy(motor: Motor, concentration: Numbers, length: Numbers, *, sites: int | None = None) -> Array:
    """The chance that each site of one filament holds a motor, from the minus end to the plus end."""
    density, omega = langmuir_rates(motor, concentration, length)
    if density.ndim or omega.ndim:
        raise ValueError("A profile is for one concentration and one length. Use `jax.vmap` for several.")
    return _profile(
        *_ends(motor, concentration, density), density, omega, count=site_count(motor, length, sites)
    )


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
    if x.size * len(filled) > _MAX_TERMS:
        raise ValueError(
            f"{x.size:,} points on {len(filled):,} sites pass the limit of {_MAX_TERMS:,}: bin them."
        )
    borders = jnp.linspace(0, 1, len(filled) + 1) * length
    before = stored(
        erf((x.reshape(-1, 1) - borders[None]) / (2**0.5 * in_range("blur", blur, positive=True))) / 2
    )
    return background + scale * (-jnp.diff(before, axis=1) @ filled).reshape(x.shape)


class Motility(NamedTuple):
    speed: Array
    run_length: Array
    dwell_time: Array


def motility(motor: Motor, concentration: Numbers) -> Motility:
    """One labelled motor among others, far from the filament's ends.

    A step needs an empty site, so the speed is v(1 − ρ) at the Langmuir density ρ. The dwell time is
    1/detachment at any concentration, and the run length is their product.
    """
    speed, detachment = needed_rates(motor, "speed", "detachment")
    speed = speed * (1 - langmuir_rates(motor, concentration, 1.0)[0])
    detachment = require(detachment, detachment == 0, "A dwell time needs `detachment` above zero.")
    return Motility(speed, speed / detachment, jnp.ones_like(speed) / detachment)


def jam_length(motor: Motor, concentration: Numbers, length: Numbers) -> Array:
    """The length of the high-density stretch at the plus end of filaments of these lengths."""
    density, omega = langmuir_rates(motor, concentration, length)
    alpha, beta = _ends(motor, concentration, density)
    wall = long.exchanging(alpha, beta, density, omega).wall
    return jnp.where((beta < 0.5) | (density > 0.5), 1 - wall, 0) * as_float("length", length)


def segment_densities(
    motor: Motor, net: Network, concentration: Numbers, *, unit: Numbers = 1.0, finite: bool = False
) -> Array:
    """The mean density of each segment of `net`, whose lengths are in units of `unit` µm.

    The motor's `entry` and `end` act at the free ends to which `net.opened` gave no rate; without `end`,
    tips do not release it. With `finite`, segments have their true numbers of sites. A solve that fails
    gives NaN, from which `fit` steps back.
    """
    length = jnp.mean(net.length) * in_range("unit", unit, positive=True)
    sites = length / needed_rates(motor, "step")[0] if finite else None

    def densities(model: TASEPLK, ends: tuple[Any, Any]) -> Array:
        return solve(with_free_ends(net, *ends), model, sites=sites, throw=False).segment_density

    given = motor.model(concentration, length), end_rates(motor, concentration)
    if not any(map(jnp.ndim, jax.tree.leaves(given[1]))):
        return densities(*given)
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(given)))
    flat = jax.tree.map(lambda v: jnp.broadcast_to(v, shape).ravel(), given)
    return jax.lax.map(lambda one: densities(*one), flat).reshape(*shape, net.n_segments)
