"""PASEP on N sites: an interpolation between the exact TASEP (q = 0) and the exact SSEP (q = 1).

Backward steps spread each end's density over a layer of ℓ ∝ q/(1 − q) sites. They add the diffusive current
that is left in the middle, and free the wall, as a shorter TASEP would, once ℓ is comparable with N. Fitted
factors adjust each of these. They are 1 in both limits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._compiled import stored
from jaxnet._laws import finite_tasep
from jaxnet._laws.branches import divide, inverse, lesser, within_one
from jaxnet._laws.fitted import SLOWEST, Weights, centred, perceptron, share, squash, summed
from jaxnet._laws.setting import Setting

_LAYER = 1.5  # ℓ(1 − q)/q, before the fitted factors
_APART = 40.0  # N/2ℓ from which the two layers are apart to rounding


class Backsteps(NamedTuple):
    """What they change, with the axes of a `Setting`."""

    wall_sites: Array  # of the TASEP whose wall is as free
    conductance: Array
    layers: Array  # the weight of each end's site in the mean density
    shift: Array  # of each end's rate, in that TASEP


class Conserved(NamedTuple):
    current: Array
    density: Array
    traffic: Array  # how fast the ends renew the particles, even where no net current flows
    ends: Array  # the density of particles on the first site, and of holes on the last


def layer(setting: Setting) -> Array:
    return _LAYER * setting.q / (setting.speed + epsilon() ** 0.75)


def departure(setting: Setting) -> Array:
    """From 0 for TASEP and for SSEP, toward 1 between them."""
    return share(setting.q + summed(setting.contact), 0.1) * share(setting.drift, 1)


def backsteps(setting: Setting, weights: Weights) -> Backsteps:
    (rate, sites, contact, q, *_), drift = setting, setting.drift
    root = jnp.sqrt(drift + 1)
    own = [2 * rate - 1, squash((rate - 0.5) * root), centred(rate, 0.1), centred(contact, 0.18 - 0.15 * q)]
    size = [2 * q - 1, centred(drift, 3), centred(drift, 25), 3 * jax.lax.rsqrt(sites) - 1]
    # Between slow ends, only the ratios of their rates count.
    own += [share(contact, rate * setting.mixing + SLOWEST), centred(rate, 0.005)]
    lean = (rate - rate[::-1]) / (summed(rate) + SLOWEST)
    apart = [squash((rate - rate[::-1]) * root), lean, squash(lean * (1 + drift / 4))]
    inputs = [*own, *(v[::-1] for v in own), *apart, *size]
    wall, conductance, weight, shift = perceptron(weights["backsteps"], inputs) * departure(setting)[None]

    width = 2 * layer(setting) / sites
    y = 1 / -lesser(-width, -1 / _APART)
    linear, diffusive = width * jnp.tanh(y), -4 * y * jnp.exp(-2 * y) / jnp.expm1(-4 * y)
    layers = (linear / 2 + (1 - linear) * share(contact, 1) / sites) * jnp.exp(weight)
    return Backsteps(
        1 + (sites - 1) / (1 + sites / jnp.expm1(y)) * jnp.exp(summed(wall)),
        q * diffusive * jnp.exp(summed(conductance)),
        layers / (1 - linear + summed(layers)),
        shift / root,
    )


def shifted(rate: Array, back: Backsteps) -> Array:
    """The rates of the TASEP in the middle. Those of a flat profile stay."""
    return rate * (1 + squash(back.shift * (1 - rate) * (1 - summed(rate))))


def around(setting: Setting, back: Backsteps, current: Array, density: Array) -> Conserved:
    """The whole segment, from that TASEP's current and density."""
    filling, emptying, driven = setting.filling(), setting.emptying(), setting.speed[0] * current
    (into, out), conductance = filling + emptying, back.conductance[0]
    # The diffusive part is proportional to the drop from end to end, which depends on the whole current.
    drop = filling[0] * filling[1] - emptying[0] * emptying[1] - driven * (into + out)
    ease = divide(1, (setting.sites[0] - 1) * into * out * inverse(conductance + epsilon() ** 2) + into + out)
    current, middle = stored(driven + ease * drop), jnp.stack([density, 1 - density])
    ends = divide(filling - current[None], filling + emptying, middle)
    more = stored(back.layers * (ends - middle))
    return Conserved(current, within_one(density + more[0] - more[1]), driven + ease * into * out, ends)


def pasep(setting: Setting, back: Backsteps) -> Conserved:
    alpha, beta = shifted(setting.rate, back)
    return around(setting, back, *finite_tasep.tasep(alpha, beta, back.wall_sites[0]))
