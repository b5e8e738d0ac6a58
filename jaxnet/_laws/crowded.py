"""A long segment with any concave flux and any falling source: here, large motors that let go when blocked.

A motor covers ℓ sites. In the chance z that it is blocked, its density is z/m and its flux z(1 − z)/m, with
m = 1 + (ℓ − 1)z. Two changes of variable make this TASEP-LK of one-site motors:

- The *equivalent* density (1 + u)/2 has the same share 1 − u² of the largest flux.
- The source is k(u)·(u* − u)/2, around its root u*. Distance is then measured by λ = ∫ k dx, in place of 2Ωx.

So Lambert W gives each branch as a function of λ. A quadrature of 1/k along it gives the distance that this
stands for, and Newton's method the λ that fits the segment.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet._checks import by_precision, epsilon
from jaxnet._compiled import kernel, log, log1p, stored
from jaxnet._laws import langmuir
from jaxnet._laws.branches import divide, flux, inverse, lesser, positive
from jaxnet._types import Flags

_NODES = 7  # of Gauss's rule, which then has a mean density to about 1e-7
_CLUSTER = 3  # it is even in exp(t/3), which also follows a source whose root is nearly double
_ROOT_STEPS = 5  # of Newton's method in the log odds, where the equation is nearly linear
_LAST_GAP = 0.393  # between its last node and the end, over that node's weight
_BITS = 5  # of a whole size
_MOST_STEPS = 60  # for λ. Three are usual, seven for a wall, and twenty where motors hardly ever detach


class Footprint(NamedTuple):
    """The flux of motors that cover `size` sites."""

    size: Array

    @property
    def critical(self) -> Array:
        """The z of the largest flux, and the rate from which an end carries that."""
        return 1 / (1 + self.size**0.5)

    @property
    def capacity(self) -> Array:
        """The largest flux, over that of a motor which covers one site."""
        return 4 * self.critical**2

    def density(self, z: Array) -> Array:
        return z * inverse(1 + (self.size - 1) * z)

    def blocked(self, density: Array) -> Array:
        return density * inverse(1 - (self.size - 1) * density)

    def flux(self, z: Array) -> Array:
        """Also the current that an end of this rate offers, up to the `critical` one."""
        return self.density(z) * (1 - z)

    def equivalent(self, z: Array) -> Array:
        """The equivalent density; or the equivalent of an end's rate."""
        root = jnp.sqrt(1 + (self.size - 1) * z)
        return z * (1 / self.critical + (self.size - 1) * inverse(root + 1)) * inverse(2 * root)

    def at(self, u: Array) -> tuple[Array, Array]:
        """z and √m."""
        half = u * (self.size**0.5 - 1) / 2
        root = half + jnp.sqrt(half**2 + self.size**0.5)
        return self.critical * (1 + u * root), root


class Source(NamedTuple):
    """The rates of all sites of a segment together, over the net rate of stepping. `shed` is when blocked."""

    size: Array
    attach: Array
    detach: Array
    shed: Array

    @classmethod
    def of(
        cls, size: Array | float, density: Array, exchange: Array | float, shed: Array | float
    ) -> "Source":
        return cls(*map(jnp.asarray, (size, exchange * density, positive(exchange * (1 - density)), shed)))

    @property
    def footprint(self) -> Footprint:
        return Footprint(self.size)


@jax.custom_jvp
@kernel
def rest(source: Source) -> tuple[Array, Array]:
    """The z at which the source vanishes, and 1 − z."""
    size, attach, detach, shed = source
    attach = attach + detach * epsilon() ** 2

    def improved(_: Array, odds: Array) -> Array:
        free = inverse(1 + odds)
        z, leaving = odds * free, detach + shed * odds * free
        slope = free * (2 - detach * inverse(leaving)) + size * z
        return odds * jnp.exp((log(attach * inverse(z * leaving)) + size * log(free)) * inverse(slope))

    odds = jax.lax.fori_loop(0, _ROOT_STEPS, improved, attach / (detach + jnp.sqrt(attach * shed)) + 0 * size)
    return odds * inverse(1 + odds), inverse(1 + odds)


@rest.defjvp
def _rest_jvp(
    primals: tuple[Source], tangents: tuple[Source]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (z, free), (size, attach, detach, shed), change = rest(*primals), *primals, *tangents
    room = jnp.exp(size * log(free))
    push = room * (change.attach + attach * log(free) * change.size) - z * (change.detach + z * change.shed)
    moved = push / (attach * size * room / free + detach + 2 * shed * z)
    return (z, free), (moved, -moved)


@jax.custom_jvp
def _power(base: Array, size: Array) -> Array:
    """Most sizes are whole, and need no logarithm, which would be a third of the law's cost."""

    def by_squaring() -> Array:
        bits = size.astype(np.int32)
        return math.prod(jnp.where(bits >> k & 1, base**2**k, 1) for k in range(_BITS))  # type: ignore[return-value]

    whole = jnp.all((size == jnp.round(size)) & (size < 2**_BITS))
    return jax.lax.cond(whole, by_squaring, lambda: jnp.exp(size * log(base)))


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (base, size), found = primals, _power(*primals)
    slopes = size * inverse(base), log(base)
    return found, found * sum(a * b for a, b in zip(slopes, tangents, strict=True) if _moves(b))


def _moves(tangent: Array | jax.custom_derivatives.SymbolicZero) -> bool:
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero)


class Around(NamedTuple):
    """A source about its root, where the equivalent density is `level`."""

    source: Source
    z: Array
    free: Array
    room: Array  # free to the power ℓ − 1
    root: Array  # √m
    level: Array

    @classmethod
    def of(cls, source: Source) -> "Around":
        (z, free), size = rest(source), source.size
        room, level = jnp.exp((size - 1) * log(free)), source.footprint.equivalent(z)
        return stored(cls(source, z, free, room, jnp.sqrt(1 + (size - 1) * z), level))

    def local(self, u: Array) -> tuple[Array, Array]:
        """1/k and the density."""
        (size, attach, detach, shed), footprint = self.source, self.source.footprint
        z, root = footprint.at(u)
        gap, free = self.z - z, jnp.where(z < 1, 1 - z, epsilon())
        near = jnp.abs(gap) < epsilon() ** 0.25 * self.free
        y = gap * inverse(self.free)
        series = size * self.room * (1 + (size - 1) * y / 2 * (1 + (size - 2) * y / 3))
        # The secant of (1 − z)^ℓ is `rise` over `run`, so that there is only one division.
        rise = jnp.where(near, series, _power(free, size) - self.room * self.free)
        run, both = jnp.where(near, 1, gap), root * self.root
        secant = attach * rise + (detach + shed * (z + self.z)) * run
        scale = 2 * footprint.critical * root**2 * (both + size**0.5) * run
        return scale * inverse(secant * (root + self.root) * both), footprint.density(z)


class Reached(NamedTuple):
    """The low branch and the high one, on a first axis, over the shares `span` of the segment.

    `density`, `equivalent` and `current` are integrals over that, the last of the flux beyond the end's own.
    `gain` is in motors for the low branch and in holes for the high one. Fluxes are equivalent ones. Of a
    change in the flux at the end, the share `passed` remains.
    """

    span: Array
    along: Array
    gain: Array
    density: Array
    equivalent: Array
    current: Array
    passed: Array


def _sides(ndim: int) -> np.ndarray:
    return np.array([1.0, -1.0]).reshape(2, *(1,) * (ndim - 1))


def _start(rate: Array) -> Array:
    return 2 * lesser(rate, 0.5) - 1


def _improved(
    last: Reached, around: Around, rate: Array, surplus: Array | None, wanted: Array
) -> tuple[Reached, Array]:
    """One step of Newton's method, and its length. The arguments are those of `_reached`."""
    sign, u0, along = _sides(rate.ndim), _start(rate), last.along
    d = sign * (2 * around.level - 1)
    t, beyond = stored(langmuir.course(u0, d, along))
    shrunk, shape = jnp.expm1(t / _CLUSTER), (-1, *(1,) * t.ndim)
    places, weights = (v.reshape(shape) / 2 for v in np.polynomial.legendre.leggauss(_NODES))
    v = 1 + (places + 0.5) * shrunk[None]
    inner = u0[None] + (u0 - d)[None] * (v**_CLUSTER - 1)
    rise = jnp.where(beyond > 0, -u0, (u0 - d) * jnp.expm1(t))
    u = stored(jnp.concatenate([inner, jnp.stack([lesser(d, 0 * u0), u0 + rise, u0])]))
    slow, density = stored(jax.tree.map(lambda v: v[None], around).local(sign[None] * u))
    # What the nodes leave of λ is spent where the branch comes to rest.
    share = _CLUSTER * weights * inner * shrunk[None] * inverse(v)
    share = [*share, along - sum(share)]
    values = jnp.ones_like(u), density, (1 + sign[None] * u) / 2, (u0[None] ** 2 - u**2) / 4
    distance, *totals = (sum(w * slow[k] * f[k] for k, w in enumerate(share)) for f in values)
    distance = stored(distance)

    gain, rate_there = -rise * (2 * u0 + rise) / 4 + beyond * d / 2, inverse(slow[-2])
    source, span = rate_there * (d - u[-2]) / 2, wanted
    if surplus is not None:
        reached = gain + source * (last.span - distance)
        slope = source[0] + source[1] + epsilon() ** 0.75 * rate_there[0]
        x = last.span[0] - (surplus + (reached[0] - reached[1])) * inverse(slope)
        x = stored(jnp.where(wanted[0] >= 0, wanted[0], jnp.where(x > 0, lesser(x, 1.0), 0)))
        span = (1 - sign) / 2 + sign * x[None]
    more = span - distance
    # Halley's correction, with the change in 1/k since the last node.
    bend = (1 - slow[_NODES - 1] * rate_there) * divide(rate_there * more, _LAST_GAP * share[-2] + share[-1])
    along = along + rate_there * more * (1 - jnp.clip(bend / 2, -0.5, 0.5))
    held, equivalent, current = (total + more * f[-2] for total, f in zip(totals, values[1:], strict=True))
    along, passed = jnp.where(along > 0, along, 0), jnp.exp(t) * rate_there * slow[-1]
    return Reached(span, along, gain + more * source, held, equivalent, current, passed), jnp.abs(more)


def _guess(around: Around, rate: Array, span: Array) -> Array:
    """λ, from k where the branch roughly is on average."""
    sign, u0 = _sides(rate.ndim), _start(rate)
    along = stored(span * inverse(around.local(sign * u0)[0]))
    u = u0 + (sign * (2 * around.level - 1) - u0) * along * inverse(positive(along - 2 * u0))
    return span * inverse(around.local(stored(sign * lesser(u, 0.0)))[0])


@jax.custom_jvp
def _reached(around: Around, rate: Array, surplus: Array | None, wanted: Array) -> Reached:
    """Over the `wanted` spans. With a `surplus`, those that are negative are for the branches to settle."""
    span = jnp.where(wanted < 0, 0.5, wanted)
    first = Reached(span, _guess(around, rate, span), *(0 * span,) * 5)
    # What is left after a step is its square. Only the currents at junctions need that to be rounding.
    tolerance = by_precision(1e-8 if surplus is None else 1e-6, 1e-3)

    def going(state: PyTree) -> Array:
        return (state[2] < _MOST_STEPS) & (jnp.max(state[1]) > tolerance)

    def step(state: PyTree) -> PyTree:
        return *_improved(state[0], around, rate, surplus, wanted), state[2] + 1

    found, error, _ = jax.lax.while_loop(going, step, (first, 1 + span, np.int32(0)))
    return jax.tree.map(lambda v: jnp.where(error > tolerance**0.5, jnp.nan, v), found)


@functools.partial(_reached.defjvp, symbolic_zeros=True)
def _reached_jvp(primals: PyTree, tangents: tuple[PyTree, ...]) -> tuple[Reached, Reached]:
    """At its fixed point, Newton's step does not depend on where it begins."""
    found, (leaves, structure), changes = (
        _reached(*primals),
        jax.tree.flatten(primals),
        jax.tree.leaves(tangents),
    )
    moving = {k: change for k, change in enumerate(changes) if _moves(change)}

    def step(moved: dict[int, Array]) -> Reached:
        return _improved(
            found, *jax.tree.unflatten(structure, [moved.get(k, v) for k, v in enumerate(leaves)])
        )[0]

    return found, jax.jvp(step, ({k: leaves[k] for k in moving},), (moving,))[1]


def _aligned(around: Around, rate: Array, wanted: Array | float) -> tuple[Around, Array, Array]:
    shape = jnp.broadcast_shapes(rate.shape, around.level.shape, jnp.shape(wanted))
    around = jax.tree.map(lambda v: jnp.array(v, float, ndmin=len(shape)), around)
    return around, jnp.broadcast_to(rate, shape), jnp.broadcast_to(jnp.asarray(wanted, float), shape)


def carried(around: Around, rate: Array, span: Array | float = 1.0) -> Reached:
    """Each branch on its own, from the two equivalent rates."""
    around, rate, span = _aligned(around, rate, span)
    return _reached(around, rate, None, span)


def meeting(
    around: Around, rate: Array, surplus: Array | None = None, sides: tuple[Flags, Flags] = (False, False)
) -> Reached:
    """The branches up to their wall, which stands where the segment loses this equivalent current.

    By default that is what the two ends offer. `sides` say where the low branch fills it, or the high one.
    """
    surplus = jnp.subtract(*flux(lesser(rate, 0.5))) if surplus is None else surplus
    around, rate, forced = _aligned(
        around, rate, jnp.where(sides[0], 1, jnp.where(sides[1], 0, -1 + 0 * surplus))[None]
    )
    return _reached(around, rate, surplus, forced.at[1].set(jnp.where(forced[0] < 0, -1, 1 - forced[0])))


def means(found: Reached, source: Source, ends: tuple[Array, Array]) -> tuple[Array, Array]:
    """The mean current and density of a `meeting`, whose two `ends` have these true currents."""
    current = (
        source.footprint.capacity * found.current.sum(0) + found.span[0] * ends[0] + found.span[1] * ends[1]
    )
    return current, found.density.sum(0)


def on_rates(source: Source, alpha: Array, beta: Array) -> tuple[Around, Array]:
    """The first two arguments of `carried` and `meeting`."""
    rate = jnp.stack(jnp.broadcast_arrays(alpha, beta, *source)[:2])
    return Around.of(source), Footprint(jnp.array(source.size, ndmin=rate.ndim)).equivalent(rate)


def _dilute(source: Source, alpha: Array) -> tuple[langmuir.Dilute, Array]:
    """The low branch without exclusion; and where that errs by less than the rounding of u near −1.

    Shedding makes its equation Riccati's, which is the linear one about its root, bent by one number.
    """
    size, attach, detach, shed = source
    decay = (attach + detach) * jnp.sqrt(1 + 4 * attach * shed * inverse(attach + detach) ** 2)
    level = 2 * attach * inverse(attach + detach + decay)
    linear = langmuir.Dilute.of(alpha, level, decay / 2)
    bend = stored(shed * (linear.mean - level))
    slight = jnp.abs(bend) < epsilon() ** 0.25  # where the slope of the quotient has no digits
    lasting = jnp.where(slight, 1 - bend / 2 + bend**2 / 3, log1p(bend) * inverse(jnp.where(slight, 1, bend)))
    found = linear._replace(
        gain=(linear.gain + (level - alpha) * bend) * inverse(1 + bend),
        mean=level + (linear.mean - level) * lasting,
        passed=linear.passed * inverse(1 + bend) ** 2,
    )
    return found, found.is_under(epsilon() ** 0.5 / size)


def long_means(
    source: Source, alpha: Array, beta: Array, ends: tuple[Array, Array], sides: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The mean current and density of a long segment. `sides` are as for `meeting`."""
    current, density = means(meeting(*on_rates(source, alpha, beta), sides=sides), source, ends)
    dilute, holds = _dilute(source, alpha)
    density = jnp.where(holds & sides[0], dilute.mean, density)
    covered = source.size * density
    return jnp.where(holds & dilute.holds(covered), dilute.current(covered, ends[1]), current), density


def branches(
    source: Source, alpha: Array, beta: Array
) -> tuple[list[tuple[Array, Array]], list[tuple[Array, Array]]]:
    """Each end's current, what its branch would gain in motors, and the slopes of both in that end's rate."""
    found, (dilute, holds) = carried(*on_rates(source, alpha, beta)), _dilute(source, alpha)
    offers = [jax.jvp(source.footprint.flux, (rate,), (jnp.ones_like(rate),)) for rate in (alpha, beta)]
    capacity = source.footprint.capacity
    gains = jnp.where(holds, dilute.gain, capacity * found.gain[0]), -capacity * found.gain[1]
    lost = jnp.where(holds, dilute.passed, found.passed[0]) - 1, 1 - found.passed[1]
    return (
        [(offers[k][0], gains[k]) for k in (0, 1)],
        [(offers[k][1], offers[k][1] * lost[k]) for k in (0, 1)],
    )
