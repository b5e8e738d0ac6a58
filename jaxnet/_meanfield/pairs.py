"""The pair approximation: a junction is correlated with each neighbouring site, one at a time.

For a bond between a junction of density ρ and a neighbour of density m, with the current J toward the
junction, the covariance C of the two obeys dC/dt = J(ρ − m) − W·C, where W sums the rates at which all other
bonds fill and empty the two. That holds with backward hops as well. The neighbour then sees the junction at
the density ρ + C/m while it is full, and ρ − C/(1 − m) while it is empty.

`pairs` has those two as factors on the junction's odds: a row for an empty neighbour and one for a full, and
a column for each segment's entrance, each one's exit, and each link. They are all 1 without correlations.
"""

import jax.numpy as jnp
from jax import Array

from jaxnet._checks import by_precision
from jaxnet._compiled import stored
from jaxnet._laws.branches import divide
from jaxnet._meanfield.linear import add
from jaxnet._network.wiring import take
from jaxnet._process.process import Process

_LEAST_SHARE = 1e-3  # of a junction's particles or holes that a neighbour sees, which keeps the odds finite
_LINGERING = 0.89  # 1 would be the wave's speed alone. This gives the simulated capacity of a slow bond
_CRITICAL = 0.01  # the rounding of that speed's square, where the current nears ¼
_STRIDE = 1.5  # the largest factor on the odds in one step, since early currents are far from balance


def tolerance() -> float:
    """The change in a density that a neighbour sees, at which the pairs are settled."""
    return by_precision(1e-11, 2e-5)


def floored(density: Array) -> Array:
    """Correlations fade out below this density of particles or holes, where rounding would decide them."""
    return jnp.sqrt(density**2 + by_precision(1e-3, 1e-2) ** 2)


def seen(density: Array, factor: Array) -> Array:
    return density * factor / (1 + density * (factor - 1))


def effective(density: Array, hop: Array, factors: Array) -> tuple[Array, Array]:
    """The density and the rate of hopping off with which an independent junction would act the same."""
    empty, full = factors
    ratio = empty * (1 + density * (full - 1)) / (full * (1 + density * (empty - 1)))
    return seen(density, full), hop * ratio


def within_stride(following: Array, pairs: Array) -> Array:
    return jnp.clip(following, pairs / _STRIDE, pairs * _STRIDE)


def along_links(process: Process, up: Array, down: Array, factors: Array) -> Array:
    """Forward and backward: the rate of each link as its source finds it, and as its target does."""
    rate, (empty, full) = process.links.rate, (1 / (1 + down * (factor - 1)) for factor in factors)
    back = process.law.backstep * rate * factors[0] * empty
    return jnp.array([[rate * (1 - down) * full, rate * up * full], [back * down, back * (1 - up)]])


def _at_ends(process: Process) -> Array | float:
    """The pace of each entrance's segment, and each exit's."""
    return 1.0 if process.wiring.speed is None else jnp.tile(process.pace(), 2)


def _lingering(process: Process, current: Array) -> Array:
    """The share by which a segment is slower to forget its junction than one site would be.

    A disturbance leaves with the speed s = |1 − 2ρ| of a wave, and not at the rate (1 + s)/2 of a hop.
    """
    speed = process.law.speed * _at_ends(process)
    square = 1 - 4 * divide(jnp.abs(current), jnp.asarray(speed))
    wave = jnp.sqrt((square + jnp.sqrt(square**2 + _CRITICAL**2)) / 2)
    return _LINGERING * process.law.speed * (1 - wave) / (1 + wave)


def updated(
    pairs: Array, process: Process, junction: Array, outside: Array, current: Array
) -> tuple[Array, Array]:
    """A step toward the pairs' balance, and the largest change that it makes in a density.

    `current` runs toward each column's junction. `outside` is the summed rate at which reservoirs fill and
    empty each junction.
    """
    wiring, links, (forward, backward) = process.wiring, process.links, process.bonds()
    at, ends = jnp.concatenate([wiring.source, wiring.target, links.target]), 2 * len(wiring.source)
    entrance, real = (
        jnp.arange(len(at)) < ends // 2,
        jnp.concatenate([wiring.counted(), wiring.counted(), links.rate > 0]),
    )
    rho, onto, off = (
        take(junction, at),
        jnp.where(entrance, backward, forward),
        jnp.where(entrance, forward, backward),
    )
    if_empty, if_full = stored((seen(rho, pairs[0]), seen(rho, pairs[1])))
    turnover = onto * (1 - if_full) + off * if_empty  # of the neighbour, through this bond
    m = jnp.clip(divide(current + off * if_empty, turnover, rho), 0, 1)
    m = stored(jnp.concatenate([m[:ends], take(junction, links.source)]))
    own = onto * m / (1 + rho * (pairs[1] - 1)) + off * (1 - m) * pairs[0] / (1 + rho * (pairs[0] - 1))
    total = add(add(outside, at, own * real), links.source, turnover[ends:])
    lingering = add(0 * outside, at[:ends], (own * real)[:ends] * _lingering(process, current[:ends]))

    # A segment's site is fed and drained from its other side at the rates that carry the current.
    behind = jnp.abs(current) / floored(jnp.where(entrance, m, 1 - m))
    of_links = take(total - lingering, links.source) - turnover[ends:] - take(lingering, links.target)
    behind = jnp.concatenate([behind[:ends] + process.law.backstep * _at_ends(process), of_links])
    stiffness = jnp.concatenate(
        [(onto * rho + off * (1 - rho))[:ends], jnp.maximum((onto - off) * (rho - m), 0)[ends:]]
    )
    others = stored(floored(take(total, at) - own + behind))
    covariance = current * (rho - m) / others
    shifts = jnp.stack([-covariance / floored(1 - m), covariance / floored(m)])
    particles, holes = 1 + shifts / floored(rho)[None], 1 - shifts / floored(1 - rho)[None]
    # C also changes m, by this stiffness, so a full step would overshoot in a jam.
    share, now = (others / (others + stiffness))[None], 1 / (1 + rho[None] * (pairs - 1))
    particles, holes = (old + share * (new - old) for old, new in ((pairs * now, particles), (now, holes)))
    following = jnp.where(
        real[None], jnp.maximum(particles, _LEAST_SHARE) / jnp.maximum(holes, _LEAST_SHARE), 1
    )
    following = within_stride(following, pairs)
    return following, jnp.max(jnp.abs(seen(rho[None], following) - jnp.stack([if_empty, if_full])))
