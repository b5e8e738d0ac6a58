"""Exchange on N sites, with or without backward steps.

Each end carries the current of a segment without exchange, whose other rate is what the far end's branch
delivers. That is exact at Ω = 0, for a flat profile, and as N → ∞. The mean density follows from the two
currents by conservation or, where exchange is too slow for them to tell, from those two segments. Fitted
factors adjust the far rate, the length, and the exchange on the end site.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._compiled import expm1, kernel, log, stored
from jaxnet._laws import finite_pasep, finite_tasep, langmuir, long
from jaxnet._laws.branches import Flow, divide, flux, lesser, positive, within_one
from jaxnet._laws.fitted import SLOWEST, Weights, centred, perceptron, share, squash, step, summed
from jaxnet._laws.setting import Setting
from jaxnet._types import not_none

# These only bring the law near enough for the fitted factors to do the rest. A change needs a new fit.
_CRITICAL = 1.5  # the least speed of a disturbance, times √N: at ½ it crosses N sites in a time N^(3/2)
_SATURATION = 1.5  # in units of that speed, how far beyond ½ a rate still makes a difference
_ROAMING = 3.0  # exchange pins a wall once ΩN is this much beside the rates
_HELD = 0.2  # and conservation tells the density once this times 2ΩN passes the currents
_LAYER = 0.3  # the least squared excess of the density over an end's rate, times N²

_THIN_LAYERS = (30.0, 150.0)  # 2Ω, over which the mean current leaves its fitted form
_FITTED_RATE = 3.0  # an end's rate up to which the factors were fitted
_PINNED = 3.5  # between two ends beyond that, conservation tells e^this times less of the density


@kernel
def _carried(rate: Array, level: Array, along: Array, least: Array) -> Array:
    """Solves max(1 − 2ρ, least)·ρ′ = along·(level − ρ), whose branches pass smoothly through ½."""
    edge = -lesser((least - 1) / 2, 0.0)
    top, width = jnp.maximum(edge, level), _SATURATION * least
    rate = jnp.where(rate > top, top + width * share(jnp.where(rate > top, rate - top, 0), width), rate)
    slow = rate > edge
    crosses = jnp.where(slow, level < edge, level > edge)
    to_edge = log(jnp.where(crosses, level - rate, 1) / jnp.where(crosses, level - edge, 1))
    spent = jnp.where(slow, least * to_edge, 2 * (edge - rate) - (2 * level - 1) * to_edge)
    first = jnp.where(crosses, lesser(spent, along), along)  # on the side of the edge where it starts
    fast = jnp.where(slow, along - first, first)
    t = langmuir.decay(2 * lesser(rate, edge) - 1, 2 * level - 1, fast / 2) - (along - fast) / least
    far = rate - (level - rate) * expm1(t)
    beyond = jnp.where(far > top, far - top, 0)
    return far + beyond**2 / (width - beyond)


def carried(setting: Setting, x: Array | float = 1.0) -> tuple[Array, Array | None]:
    """The rate and the contact that each end has at the fraction `x` of the way to the other."""
    (rate, _, contact, q, level, exchange), speed = setting[:6], jnp.maximum(setting.speed, epsilon())
    least = _CRITICAL * jax.lax.rsqrt(setting.drift + _CRITICAL**2)
    if q is not None:  # diffusion adds to that speed, as far as the end's contact feeds it
        diffusion = setting.mixing - setting.speed
        least += divide(contact * diffusion, contact + diffusion) / speed
        contact += (q - contact) * share(x * exchange, 1)
    return _carried(*jnp.broadcast_arrays(rate, level, x * exchange / speed, least)), contact


class View(NamedTuple):
    """A segment from each of its ends. The other end shows only through its `far` rate."""

    far: Array
    far_contact: Any
    own: list[Array]  # inputs of the perceptrons
    other: list[Array]
    of_backsteps: list[Array]
    pinning: Array  # these two vanish with Ω, and the second also as N → ∞
    fading: Array
    uneven: Array  # by how much the two rates differ from those of a flat profile

    def inputs(self, *more: Array) -> list[Array]:
        return [*self.own, *self.other, *more, *self.of_backsteps]

    def correction(self, outputs: Array) -> Array:
        return outputs[0] * self.uneven[0] + outputs[1] * self.uneven[1]


def _as_fitted(rate: Array) -> Array:
    """Beyond the fitted range an end's site is nearly always full, and a faster rate changes little."""
    return jnp.where(rate > _FITTED_RATE, _FITTED_RATE + squash(rate - _FITTED_RATE), rate)


def _of_own_end(setting: Setting, rate: Array, along: Array, sharpness: Array) -> list[Array]:
    """The perceptrons' inputs that an end has by itself. Like all of them, each lies between about ±1."""
    return [
        3 * share(rate, 1) - 1,
        squash((rate - 0.5) * sharpness / 2),  # how far the end is from saturating
        2 * setting.level - 1,
        4 * jax.lax.rsqrt(setting.sites) - 1,
        centred(along, 0.3),  # the exchange along the segment, on two scales
        centred(along, 4),
        centred(along * setting.sites, 6),  # that while a wall roams over it
        centred(along / setting.sites, 0.05),  # that on one site
    ]


def _of_backsteps(setting: Setting, far_contact: Array | None) -> list[Array]:
    if (q := setting.q) is None:
        return []
    return [q, share(5 * q, setting.drift), share(setting.contact, 0.2), share(not_none(far_contact), 0.2)]


def view(setting: Setting) -> View:
    """The weights were fitted to these very inputs, so no number here can change without a new fit."""
    sharpness = jnp.sqrt(setting.drift + 1)  # a phase line is blurred over rates of 1 over this
    # The ends' Ω may differ. The lesser is that of a jam, through which holes reach the entrance.
    along = lesser(setting.exchange, setting.exchange[::-1]) / setting.mixing
    onward, contacts = carried(setting)  # the rate that each end's branch delivers at the other
    true_far, far_contact = jax.tree.map(lambda ends: ends[::-1], (onward, contacts))
    rate, onward, far = map(_as_fitted, (setting.rate, onward, true_far))
    demand, supply = (share(positive(v), 0.3) for v in (rate, far))
    pinning = share(along * setting.sites, _ROAMING * (demand + supply))  # near 1 if exchange holds a wall
    fading = share(along, (demand + supply) / 2 + SLOWEST)  # between slow ends, only ratios of rates count
    of_other_end = [
        3 * share(far, 1) - 1,
        squash((far - 0.5) * sharpness / 2),  # how far it is from saturating
        centred(far, 0.08),  # whether it is nearly shut
        2 * pinning - 1,
        squash(((rate + onward) / 2 - far) * sharpness / 2),  # how far the two are from making a wall
        (demand - supply) / (demand + supply),  # which of them limits the flow
        2 * fading - 1,
        squash((demand - supply) / (demand + supply + SLOWEST) * sharpness),  # and how clearly
    ]
    return View(
        far=true_far,
        far_contact=far_contact,
        own=_of_own_end(setting, rate, along, sharpness),
        other=of_other_end,
        of_backsteps=_of_backsteps(setting, far_contact),
        pinning=pinning,
        fading=2 * fading / sharpness,
        uneven=jnp.stack([squash(rate - setting.level), squash(far + setting.level - 1)]),
    )


def _without_exchange(
    setting: Setting, far: Array, far_contact: Any, stretch: Array, weights: Weights
) -> tuple[Array, Array, Array]:
    """For each end: the current, the mean density and the traffic of a segment `stretch` times as long."""
    if setting.q is None:
        current, density = finite_tasep.tasep(setting.rate, far, 1 + (setting.sites - 1) * stretch)
        return current, density, current
    wall, conductance, *at_ends = finite_pasep.backsteps(setting, weights)
    back = finite_pasep.Backsteps(
        (1 + (wall - 1) * stretch)[None],
        (conductance / stretch)[None],
        *(jnp.stack([v, v[::-1]]) for v in at_ends),
    )
    rates, contacts = jnp.stack([setting.rate, far]), jnp.stack([setting.contact, far_contact])
    return finite_pasep.pasep(Setting(rates, setting.sites[None], contacts, setting.q[None]), back)[:3]


def flow(setting: Setting, weights: Weights, forces: tuple[Array, Array] | None = None) -> Flow:
    """Its mean current is that of the two ends. `forces` are as for `margins`, if the ends' Ω differ."""
    (rate, sites, contact, q, level, exchange), seen = setting[:6], view(setting)
    outputs = stored(perceptron(weights["far"], [*seen.own, *seen.other]))
    near = perceptron(weights["near"], seen.own)[0]
    if q is not None:
        more = stored(perceptron(weights["joint"], seen.inputs()) * share(q + setting.emptying(), 0.05)[None])
        outputs, near = outputs + more[:-1], near + more[-1]
    far = seen.far * jnp.exp(seen.fading * seen.correction(outputs[:2]))
    stretch = jnp.exp(seen.pinning * outputs[2])
    current, density, traffic = _without_exchange(setting, far, seen.far_contact, stretch, weights)

    # As far as exchange holds the end site at the Langmuir density, the far end makes no difference.
    pull, rest, beyond = exchange / sites, setting.mixing, jnp.maximum(setting.filling() - _FITTED_RATE, 0)
    if q is not None:  # diffusion lets the sites behind it pull as well
        pull *= 1 + 2 * q / (pull + rest + jnp.sqrt((pull + rest) ** 2 + 4 * q * pull))
        rest += contact
    else:  # a faster end keeps its site nearer to full, as the contact does above
        rest += beyond / (_FITTED_RATE + 1)
    held = share(pull * jnp.exp(near), rest)
    current += held * (setting.filling() * (1 - level) - setting.emptying() * level - current)
    traffic = positive(traffic if contact is None else traffic + held * contact)

    guess = density + seen.pinning * flux(density) * squash(seen.correction(outputs[3:5]))
    trust, hold = summed(traffic)[0], _HELD * (sites * jnp.exp(summed(outputs[5])))[0]
    fast = share(beyond, 0.2)
    hold *= jnp.exp(-_PINNED * fast[0] * fast[1])
    exchange, drive = forces or (exchange[0], exchange[0] * level[0])
    surplus = current[0] - current[1] + drive
    mean = (trust * (guess[0] + 1 - guess[1]) / 2 + hold * surplus) / (trust + hold * exchange)
    mean = stored(within_one(mean))
    # What conservation then lacks is made up by the end that does not limit the flow.
    yielding = traffic * ((density - rate) ** 2 + _LAYER / sites**2)
    lack = (surplus - exchange * mean)[None] * yielding / summed(yielding)
    into, out = current[0] - lack[0], current[1] + lack[1]
    return Flow(into, out, (into + out) / 2, mean)


def mean_current(setting: Setting, found: Flow, weights: Weights) -> Array:
    """Along the segment. The faster the exchange, the less the two ends move it from a long segment's."""
    seen, speed = view(setting), jnp.maximum(setting.speed, epsilon()) * jnp.ones_like(setting.sites)
    limit = long.exchanging_inside(
        setting.rate[0], setting.rate[1], setting.level[0], (setting.exchange / speed)[0] / 2
    )
    ends, long_ends = jnp.stack(found[:2]), speed * jnp.stack([limit.current_in, limit.current_out])
    filled = jnp.stack([found.density, 1 - found.density])
    outputs = perceptron(weights["mean"], seen.inputs(2 * filled - 1))
    along = setting.exchange / setting.mixing
    bulge = speed * limit.current[None] - summed(long_ends) / 2
    bulge *= share(along * setting.sites * jnp.exp(summed(outputs[2])), 1 + 3 * (1 - speed) / speed)
    fading = 2 * share(along, 0.5) * jax.lax.rsqrt(setting.drift + 1)
    change = setting.mixing * fading * flux(filled) * seen.correction(outputs[:2])
    change -= share(along * jnp.exp(outputs[3]), 2) * (ends - long_ends) / 2
    # Far beyond the fitted range, each end's excess fades in a thin layer, whose first bond counts whole.
    layers = (ends - long_ends) / (along + 1) + (ends - speed * limit.current[None]) / (2 * setting.sites)
    fitted, thin = found.current[None] + bulge + summed(change), speed * limit.current[None] + summed(layers)
    return (fitted + step(along, *_THIN_LAYERS) * (thin - fitted))[0]
