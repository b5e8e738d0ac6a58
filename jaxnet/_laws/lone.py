"""Motors that seldom meet, and holes likewise: the law of a dilute segment, in closed form.

Without exclusion the sites' equations are linear. With G_i = (1 − λⁱ)/(1 − λ), their solution is

    ρ_i = c·G_i + A·λⁱ + B·μ^(N−i),

where λ is the lesser root of qλ² − (1 + q + k)λ + 1, μ = qλ, and k is a site's exchange. Two terms of the
second order make it exact for a flat profile, and for TASEP: blocked steps, and the queue at the exit.

Its error is at most a few times the density. So the truth lies in a band around it, which closes as the
density goes to 0, and a fitted law is `kept` within it. Wherever that law is exact, it is inside, and stays.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxnet._checks import by_precision, epsilon
from jaxnet._compiled import expm1, horner, log, log1p, stored
from jaxnet._laws.branches import Flow, divide, flux, inverse, lesser
from jaxnet._laws.fitted import step
from jaxnet._laws.setting import Setting

_SERIES = tuple((-1) ** k / math.factorial(k + 2) for k in range(9))  # of (e⁻ˣ − 1 + x)/x²
_SMALL = 0.1  # below this x that series reaches rounding, and above it the closed form loses a digit at most
_CLOSED = (8e-4, 5e-3)  # crowding up to which the band has no width, and from which it has all of it
_OPEN = (0.25, 0.7)  # and between these it gives way to the fitted law
_POLE = (1e-4, 1e-2)  # TASEP's density, below which its square is under the law's error
_VISITS = 2.0  # times N, by which the first site's density may pass the rate of entering
_QUEUE = 10.0  # a queue's shape is known this many times less well than the rest of a profile
_LEAST_DRIFT = (1e-4, 5e-3)  # N(1 − q), in float64 and float32. At 0 the two modes are one, and cancel
_LEAST_CURRENT = 1e-4  # of the traffic. A current below this is not judged by its own size


class Chain(NamedTuple):
    """What the ends' rates have no part in. It is the same for motors and for holes."""

    q: Array | float
    exchange: Array | float  # k
    loss: Array | float  # 1/λ − 1
    slack: Array | float  # 1 − μ
    passed: Array | float  # λ^N
    returned: Array  # μ^(N−1)
    last: Array  # G_N
    total: Array  # Σ G_i

    @classmethod
    def of(cls, setting: Setting) -> "Chain":
        sites = setting.sites[0]
        k = 0.0 if setting.exchange is None else setting.exchange[0] / sites
        q, loss, slack, returned = 0.0, k, 1.0, jnp.where(sites < 2, 2 - sites, 0)
        if setting.q is not None:
            speed = setting.speed[0]
            speed += jax.lax.stop_gradient(jnp.maximum(by_precision(*_LEAST_DRIFT) / sites - speed, 0))
            q, more = 1 - speed, k * (4 - 2 * speed + k)
            loss = stored((k + more * inverse(jnp.sqrt(speed**2 + more) + speed)) / 2)
            slack = (loss + speed) * inverse(1 + loss)
            decay = log1p(-lesser(slack, 1 - epsilon()))
            returned += (1 - returned) * jnp.exp(jnp.where(sites < 2, 1, sites - 1) * stored(decay))
            q, slack, returned = stored((q, slack, returned))
        if setting.exchange is None:
            return cls(q, k, 0.0, slack, 1.0, returned, sites, sites * (sites + 1) / 2)
        passed, last, total = map(stored, _sums(stored(log1p(loss)), sites))
        return cls(q, k, loss, slack, passed, returned, last, total)


def _means(x: Array) -> tuple[Array, Array]:
    """(1 − e⁻ˣ)/x, and 1 minus that over x."""
    small = x < _SMALL
    series, scale = horner(_SERIES, jnp.where(small, x, 0)), inverse(jnp.where(small, 1, x))
    first = jnp.where(small, 1 - x * series, -expm1(-x) * scale)
    return first, jnp.where(small, series, (1 - first) * scale)


def _sums(decay: Array, count: Array) -> tuple[Array, Array, Array]:
    """λⁿ, G_n and the sum of G_i up to n, for λ = exp(−`decay`). They keep their digits as λ → 1."""
    (one, bend), (whole, bent) = _means(decay), _means(count * decay)
    last = count * whole * inverse(one)
    return jnp.exp(-count * decay), last, last + count * (count * bent - bend) * inverse(one) ** 2


def _mirrored(holes: Array, pair: PyTree) -> tuple[Array, Array]:
    return jnp.where(holes, pair[1], pair[0]), jnp.where(holes, pair[0], pair[1])


class Lone(NamedTuple):
    """The law for motors, or for holes where those are fewer. For holes, the two ends change places.

    `gross` are the ends' currents, counted both ways. `crowding` is up to 8 times the largest density, and
    `error` is about the largest relative error.
    """

    flow: Flow
    gross: tuple[Array, Array]
    crowding: Array
    error: Array
    modes: tuple[Array | float, ...]  # c, A and B; the motors that wait, and the chance of another behind one

    @classmethod
    def of(cls, setting: Setting, chain: Chain, holes: Array) -> "Lone":
        (q, k, loss, slack, passed, returned, last, total), sites = chain, setting.sites[0]
        (entering, far), ratio = _mirrored(holes, setting.filling()), 1 / (1 + loss)
        back: Array | float = 0.0
        near, upstream = entering, lesser(_mirrored(holes, setting.rate)[0], 0.25)
        if setting.q is not None:
            leaving, back = _mirrored(holes, setting.emptying())
            near, far = near + leaving, far + back
            upstream = lesser(upstream, entering * sites * _VISITS)  # near q = 1 a reservoir is no density
        level = 0.0 if setting.level is None else _mirrored(holes, setting.level)[0]
        source = k * level * ratio / slack
        blocked = (1 - q) * upstream * (upstream * passed + level * loss * ratio * last)

        head, tail = slack + near * ratio, far + loss
        across, along = returned * (near - q * ratio * loss), passed * (far - slack)
        scale = stored(divide(1, head * tail - across * along))
        one = entering + blocked + source * (q - near)
        other = back - blocked + source * ((1 - q - far) * last - q * passed)
        a, b = stored((one * tail - other * across) * scale), stored((other * head - one * along) * scale)
        first, arriving = source + a * ratio + b * returned, source * last + a * passed
        layer = (1 - returned) / slack
        held = stored(source * total + a * ratio * last + b * (1 + q * ratio * layer))
        offered = source * ((1 - q) * last - q * passed) + a * passed * slack + loss * arriving
        final = stored(divide(offered - blocked + back, tail))  # `arriving` + b, which may cancel

        # A motor on the last site keeps the next one waiting, unless either detaches.
        bulk = lesser(jnp.abs(arriving), 0.25)
        bulk = bulk if setting.q is None else stored(lesser(bulk, 4 * jnp.abs(held) / sites))
        load = lesser(jnp.abs(final) * divide(tail, tail + loss), 0.5)
        waiting = (load + bulk * (1 - bulk - 2 * load)) * (final - bulk) * far * (1 - q) * layer**2
        waiting = stored(divide(waiting, (1 - bulk - load) * (1 - 2 * bulk) * (2 - slack) * (far + k)))
        into, out, density = (
            entering - near * first,
            far * final - back - k * waiting,
            (held + waiting) / sites,
        )
        current = (
            (1 - q) * held - final + q * first - (sites - 1) * blocked + (into + out + k * waiting) / 2
        ) / sites

        crowding = 3 * jnp.abs(first) + 2 * (bulk + jnp.abs(density)) + jnp.abs(final) + (scale == 0)
        error = 2.5 * jnp.abs(first) + bulk + jnp.abs(density) + 2 * final**2
        if setting.size is not None:  # with either, holes are no mirror image of motors
            others = setting.size[0] - 1 + setting.shed[0]
            more = jnp.where(holes, others > 0, others * crowding)
            crowding, error = crowding + more, error + more
        gross = entering + near * first, far * final + back
        return cls(
            Flow(into, out, current, density), gross, stored(crowding), error, (source, a, b, waiting, load)
        )

    def share(self, *misses: Array) -> Array:
        """How much of these relative misses the band allows. At its edge it is soft, by half its width."""
        width, square = stored(self.error * step(self.crowding, *_CLOSED)), stored(sum(v * v for v in misses))
        outside = square > width * width
        scale = jax.lax.rsqrt(jnp.where(outside, square, 1))
        beyond = jnp.where(outside, square * scale - width, 1)
        allowed = width + beyond * width * jax.lax.rsqrt(width * width + 4 * beyond * beyond + epsilon() ** 2)
        share = jnp.where(outside, allowed * scale, width > 0)
        return stored(share + (1 - share) * step(self.crowding, *_OPEN))


def _relative(miss: Array, size: Array) -> Array:
    return miss * inverse(jnp.abs(size) + epsilon() ** 2)


def _of_motors(holes: Array, density: Array) -> Array:
    """From that of the rarer kind, or the other way."""
    return jnp.where(holes, 1 - density, density)


def _between(exact: Array, fitted: Array, share: Array) -> Array:
    return share * fitted + (1 - share) * exact


def _tasep(setting: Setting, exact: Flow) -> Flow:
    """Its law is exact to an absolute error, which the first pole of its generating function is relative."""
    holes, sites = exact.density > 0.5, setting.sites[0]
    rate, other = _mirrored(holes, setting.rate)
    dilute = (rate < by_precision(*_POLE) * lesser(other, 1.0)) & (sites >= 2)
    queue = (1 - rate - other) * inverse(jnp.where(dilute, (other - rate) * (1 - 2 * rate) * sites, 1))
    current = jnp.where(dilute, flux(rate), exact.current)
    return Flow(
        current,
        current,
        current,
        jnp.where(dilute, _of_motors(holes, rate + flux(rate) * queue), exact.density),
    )


def kept(setting: Setting, fitted: Flow) -> Flow:
    """The ends' currents and the density move together, which conserves particles."""
    if setting.q is None and setting.exchange is None:
        return _tasep(setting, fitted)
    into, out, density = stored((fitted.current_in, fitted.current_out, fitted.density))
    lone = Lone.of(setting, Chain.of(setting), holes := density > 0.5)
    least, seen = _LEAST_CURRENT * (lone.gross[0] + lone.gross[1]), _mirrored(holes, (into, out))
    misses = (_relative(seen[k] - lone.flow[k], lone.gross[k] + least) for k in (0, 1))
    share = lone.share(*misses, _relative(_of_motors(holes, density) - lone.flow.density, lone.flow.density))
    into, out = map(_between, _mirrored(holes, lone.flow), (into, out), (share, share))
    return Flow(into, out, (into + out) / 2, _between(_of_motors(holes, lone.flow.density), density, share))


def kept_means(setting: Setting, fitted: Flow) -> Flow:
    """The density; and by how much the mean current passes that of the ends, which is 0 without exchange."""
    fitted = stored(fitted)
    lone, ends = (
        Lone.of(setting, Chain.of(setting), holes := fitted.density > 0.5),
        (fitted[0] + fitted[1]) / 2,
    )
    into, out, current, density = lone.flow
    exact = stored(ends + current - (into + out) / 2), _of_motors(holes, density)
    sizes = jnp.abs(current) + lone.gross[0] + lone.gross[1], density
    means = (
        _between(a, b, lone.share(_relative(b - a, c)))
        for a, b, c in zip(exact, fitted[2:], sizes, strict=True)
    )
    return Flow(fitted.current_in, fitted.current_out, *means)


def kept_profile(setting: Setting, fitted: Array, mean: Array, nodes: Array) -> Array:
    """The density at these sites, from 0 to the last. `setting` has a last axis."""
    chain, holes = Chain.of(setting), mean[None] > 0.5
    lone, (behind, ahead) = Lone.of(setting, chain, holes), _mirrored(holes, (nodes, nodes[-1] - nodes))
    (source, a, b, waiting, load), back = stored(lone.modes), chain.q / (1 + chain.loss)
    passed, last, _ = _sums(log1p(chain.loss + 0 * a), behind + 1)

    def falling(ratio: Array, sites: Array) -> Array:
        return jnp.where(
            sites > 0, jnp.exp(jnp.maximum(sites, 0) * stored(log(ratio + epsilon() ** 2))), sites == 0
        )

    arriving = jnp.abs(source * chain.last + a * chain.passed)
    onward = back + (1 - back) * lesser(load + arriving, 0.75)
    queue = stored(waiting * (1 - onward) * falling(onward, ahead - 1))
    exact, fitted = stored(
        (source * last + a * passed + b * falling(back + 0 * jnp.asarray(a), ahead) + queue, fitted)
    )
    # Single sites differ more than their mean does, so the band is wider, and gives way sooner.
    wider = lone._replace(error=lone.crowding, crowding=lone.crowding * (1 + step(lone.crowding, *_CLOSED)))
    miss = _relative(_of_motors(holes, fitted) - exact, jnp.abs(exact) + _QUEUE * jnp.abs(queue))
    return _between(_of_motors(holes, exact), fitted, wider.share(miss))
