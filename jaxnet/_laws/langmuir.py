"""Profiles of TASEP with Langmuir kinetics on a long segment.

With u = 2ρ − 1 and d = 2ρ_L − 1, a branch obeys u u′ = 2Ω(u − d). Writing u = d + (u₀ − d)eᵗ,

    (u₀ − d)(eᵗ − 1) + d·t = 2Ω.

Lambert W solves this, and the derivatives of t come from the equation. Everything is stated for the
low branch; the high branch is the low branch of the holes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import epsilon
from jaxnet._compiled import expm1, horner, kernel, log, log1p, stored
from jaxnet._laws.branches import Branch, Branches, divide, flux, lesser, square_root
from jaxnet._laws.lambertw import evaluate_log

_RELAXED = -50.0  # below this t the branch has reached the Langmuir density
_POLISH = 1e-2  # a longer step than this would come from the branch point, and not from rounding
_KEPLER_STEPS = 3  # of Newton's method, which reach rounding from these starts
_SHORT_QUEUE = 0.05  # of the segment. The error of a dilute current is about its square
_HUGE = 1e9  # its square still fits float32
_SHORT = -0.03  # above this t the closed forms lose digits, and these eight terms of their series do not
_MEAN = tuple(1 / math.factorial(k + 2) for k in range(8))
_MEAN_SQUARE = tuple((2 ** (k + 2) - 2) / math.factorial(k + 3) for k in range(8))


class Carried(NamedTuple):
    """A branch's density at the far end, its mean above the Langmuir density, and that mean's slope."""

    far: Array
    excess: Array
    slope: Array


class Dilute(NamedTuple):
    """The low branch of motors that never meet, with all its digits however few they are."""

    start: Array
    gain: Array
    mean: Array
    passed: Array  # what is left at the far end of a change at the start

    @classmethod
    def of(cls, rate: Array, density: Array, omega: Array) -> "Dilute":
        lost = -expm1(-2 * omega)
        return cls(
            rate, (density - rate) * lost, density + (rate - density) * divide(lost, 2 * omega, 1.0), 1 - lost
        )

    def is_under(self, density: Array | float) -> Array:
        return self.start + jnp.maximum(self.gain, 0) < density

    def holds(self, covered: Array) -> Array:
        """Whether its `current` is better than the exact one, on a segment that is so far `covered`."""
        return self.is_under(epsilon() ** (1 / 3)) & (covered < _SHORT_QUEUE)

    def current(self, covered: Array, out: Array) -> Array:
        """The mean. Along any queue at the exit, the current falls linearly to `out`."""
        return flux(self.mean) - (covered - self.mean) * (self.start + self.gain - out) / 2


def _floored(d: Array) -> Array:
    """d, moved off zero to the side where the branch approaches ½ without crossing it."""
    return jnp.where(d == 0, -(epsilon() ** 1.5), d)


@kernel
def _argument(u0: Array, d: Array, omega: Array) -> tuple[Array, Array, Array]:
    """With w = u/d − 1, a branch has w·eʷ = z = w₀·exp(w₀ + shift). Returns w₀, the shift, and ln|z|."""
    w0, shift = u0 / _floored(d) - 1, 2 * omega / _floored(d)
    log_z = log(jnp.abs(w0)) + (w0 + shift)
    return w0, shift, jnp.where(w0 < 0, jnp.minimum(log_z, -1), log_z)


@jax.custom_jvp
@kernel
def decay(u0: Array, d: Array, omega: Array) -> Array:
    """The t at the far end."""
    w0, shift, log_z = _argument(u0, d, omega)
    w = stored(evaluate_log(log_z, w0 < 0, d > 0, steps=1))
    t = stored(jnp.clip(jnp.where(jnp.abs(w) > 0.5, log(w * (1 / w0)), w0 - w + shift), _RELAXED, 0))
    # Halley's step on the equation adds the other digits, and the relative precision that small Ω needs.
    rise = stored((u0 - d) * expm1(t))
    miss, u = rise + d * t - 2 * omega, u0 + rise
    step = divide(miss * u, u * u - miss * (u - d) / 2)
    t = jnp.where((jnp.abs(step) < _POLISH) & (t > _RELAXED), t - step, t)
    return jnp.where(omega > 0, jnp.minimum(t, 0), 0)


@decay.defjvp
def _decay_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    u0, d, _ = primals
    du0, dd, domega = tangents
    t = decay(*primals)
    grown = expm1(t)
    u = u0 + (u0 - d) * grown
    inverse = divide(1, jnp.where((t > _RELAXED) & (u < -epsilon()), u, 0))
    return t, (2 * domega - grown * du0 + (grown - t) * dd) * inverse


def distance(u0: Array, u: Array, d: Array) -> Array:
    """2Ω times the distance from u₀ to u along the low branch, for d ≥ 0."""
    regular = (d > 0) | (u < -epsilon())  # at d = 0 the logarithm still has a derivative to give
    safe = jnp.where(regular, d, 1)
    inverse = 1 / (safe - jnp.minimum(u, 0))
    change = (u - u0) * inverse
    near = change > -0.5
    ratio = jnp.where(near | (safe <= u0), 1, (safe - u0) * inverse)
    logarithm = jnp.where(near, log1p(jnp.where(near, change, 0)), log(ratio))
    return u - u0 - jnp.where(regular & (safe > u0), d * logarithm, 0)


@kernel
def _reach(u0: Array, d: Array) -> Array:
    """2Ω times the distance in which the branch reaches ½, for d > 0."""
    return -u0 - d * log1p(-u0 / jnp.where(d > 0, d, 1))


def course(u0: Array, d: Array, along: Array) -> tuple[Array, Array]:
    """The t of a branch at 2Ωx = `along`, and how much of that it has spent at ½."""
    beyond = along - _reach(u0, d)
    stops = (d > 0) & (beyond >= 0)
    at_half = log(jnp.where(stops, d, 1) / jnp.where(stops, d - u0, 1))
    return jnp.where(stops, at_half, decay(u0, d, along / 2)), jnp.where(stops, beyond, 0)


@jax.jit  # traced once, however often a derivative needs it
@kernel
def carry(rate: Array, density: Array, omega: Array) -> Carried:
    """The branch entering at `rate`. It stays at ½ once there."""
    u0, d, omega = jnp.broadcast_arrays(2 * lesser(rate, 0.5) - 1, 2 * density - 1, omega)
    reach, t = _reach(u0, d), decay(u0, d, omega)
    stops = (d > 0) & (2 * omega >= reach)
    start, grown = 2 * (lesser(rate, 0.5) - density) + 0 * t, stored(expm1(t))  # u₀ − d, with all its digits
    rise = start * grown
    far_mean = divide(rise * (2 * u0 + rise), 4 * omega)
    # For small t that is 0/0, so average u over t instead, with the weight dx ∝ u dt.
    short = t > _SHORT
    s = jnp.where(short, t, 0)
    first, second = start * s * horner(_MEAN, s), (start * s) ** 2 * horner(_MEAN_SQUARE, s)
    near_mean = start + divide(u0 * first + second, u0 + first)
    stopped_mean = divide(d * reach - u0**2 / 2, 2 * omega) - d
    mean = jnp.where(stops, stopped_mean, jnp.where(short, near_mean, far_mean))
    # A change in the current at the entrance arrives at the far end times eᵗ; the rest has detached.
    near_slope = divide(u0 * (1 + s * horner(_MEAN, s)), u0 + first)
    slope = jnp.where(
        short & ~stops, near_slope, divide(u0 * jnp.where(stops, divide(-u0, start), grown), 2 * omega)
    )
    return Carried((1 + jnp.where(stops, 0, u0 + rise)) / 2, mean / 2, slope)


def branches(
    alpha: Array, beta: Array, density: Array, omega: Array, origin: Array | float = 0.0
) -> tuple[Branches, Branches]:
    """The low and the high branch, with densities counted from `origin`; and their slopes in α and in β."""
    level = density - origin
    alpha, beta, *_ = jnp.broadcast_arrays(lesser(alpha, 0.5), lesser(beta, 0.5), density, omega)
    density, omega = (
        jnp.reshape(v, (1,) * (alpha.ndim - jnp.ndim(v)) + jnp.shape(v)) for v in (density, omega)
    )
    _, excess, slope = carry(jnp.stack([alpha, beta]), jnp.stack([density, 1 - density]), omega[None])
    return (
        (Branch(flux(alpha), level + excess[0]), Branch(flux(beta), level - excess[1])),
        (Branch(1 - 2 * alpha, slope[0]), Branch(1 - 2 * beta, -slope[1])),
    )


def _size(z: Array, outer: Array) -> Array:
    return jnp.where(outer, 1 / jnp.tanh(z), jnp.tanh(z))


@kernel
def _kepler_start(c: Array, outer: Array) -> Array:
    """The first terms of the root's series, for small z and for large."""
    cube = jnp.exp(log(jnp.maximum(-3 * c, epsilon() ** 1.5)) / 3)
    root = jnp.sqrt(jnp.minimum(c, _HUGE) ** 2 + 8 / 3)
    small = jnp.where(outer, 1 / ((c + jnp.maximum(root, c)) / 2), cube * (1 + 2 / 15 * cube**2))
    return jnp.where(c < -1, 1 - c, small)


@kernel
def _kepler_step(z: Array, c: Array, outer: Array) -> Array:
    return jnp.maximum(z + (_size(z, outer) - z - c) / _size(z, outer) ** 2, z / 2)


@jax.custom_jvp
@kernel
def _wall_decay(u0: Array, v0: Array, d: Array, omega: Array) -> Array:
    """The t of the holes' branch, v = −d + (v₀ + d)eᵗ, where it meets the low branch; d ≥ 0.

    With |v| = d·coth z, or d·tanh z, the two branch equations add up to Kepler's: |v|/d − z = C.
    """
    d = jnp.maximum(d, epsilon() ** 1.5)
    outer = v0 + d < 0
    z0 = log((d - v0) / jnp.maximum(jnp.abs(v0 + d), d * epsilon() ** 2)) / 2
    c = -z0 - (v0 + omega + distance(v0, u0, d) / 2) * (1 / d)
    z = _kepler_start(c, outer)
    for _ in range(_KEPLER_STEPS):
        z = _kepler_step(z, c, outer)
    return jnp.clip(log(d * (_size(z, outer) + 1) / (d - v0)) - 2 * (z - z0), _RELAXED, 0)


@_wall_decay.defjvp
def _wall_decay_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    def mismatch(t: Array, u0: Array, v0: Array, d: Array, omega: Array) -> Array:
        v = v0 + (v0 + d) * expm1(t)
        ratio = divide(d - v, d - u0, 1)
        return 2 * v - u0 - v0 + d * (log(jnp.where(ratio > 0, ratio, 1)) - t) - 2 * omega

    t = _wall_decay(*primals)
    _, v0, d, _ = primals
    v = v0 + (v0 + d) * expm1(t)
    slope = divide(2 * v * v, v - d)
    inverse = divide(1, jnp.where((t > _RELAXED) & (v < -epsilon()), slope, 0))
    return t, -jax.jvp(lambda *rest: mismatch(t, *rest), primals, tangents)[1] * inverse


@kernel
def wall_level(alpha: Array, beta: Array, density: Array, omega: Array) -> Array:
    """The u just before the wall, where there is one. Just after it, u is the opposite."""
    u0, v0, d, omega = jnp.broadcast_arrays(
        2 * lesser(alpha, 0.5) - 1, 2 * lesser(beta, 0.5) - 1, 2 * density - 1, omega
    )
    u0, v0, d = jnp.where(d < 0, v0, u0), jnp.where(d < 0, u0, v0), jnp.where(d < 0, -d, d)
    return v0 + (v0 + d) * expm1(_wall_decay(u0, v0, d, omega))


def critical_omega(density: Array) -> Array:
    """Ω_c, at which the branch from an empty or a full end just reaches ½."""
    offset = jnp.abs(density - 0.5)
    return 0.5 + offset * log(jnp.where(offset > 0, offset / (0.5 + offset), 1))


def has_plateau(alpha: Array, beta: Array, density: Array, omega: Array) -> Array:
    """Whether both branches reach ½ before they meet, which needs K = 1."""
    return (density == 0.5) & (1 - alpha - beta < omega)


def mean_current(
    alpha: Array,
    beta: Array,
    density: Array,
    omega: Array,
    ends: tuple[Array, Array],
    is_low: Array,
    is_high: Array,
    mean: Array,
) -> Array:
    """The current averaged along a segment, given its two end currents and its mean density.

    Along a branch 2Ω(u² − d²)dx is the differential of u³/3 + d·u²/2, so only the ends and the wall
    are needed. That loses digits as Ω → 0, where the trapezoid rule takes over.
    """

    def cubed(rate: Array, current: Array, carried: Array) -> Array:
        square = jnp.where(carried, 1 - 4 * current, 1)
        size = square_root(square)
        return jnp.where(carried, size, 1 - 2 * lesser(rate, 0.5)) ** 3

    into, out = ends
    wall = jnp.where(is_low | is_high, 0, 2 * wall_level(alpha, beta, density, omega) ** 3)
    first = jnp.where(is_high, -1, 1) * cubed(alpha, into, is_high)
    last = jnp.where(is_low, -1, 1) * cubed(beta, out, is_low)
    weak = omega < epsilon() ** (1 / 3)
    cubes = (first + last + wall) / (6 * jnp.where(weak, 1, omega))
    exact = (1 - (2 * density - 1) * (2 * mean - 1) - cubes) / 4
    low, high = lesser(alpha, 0.5), 1 - lesser(beta, 0.5)
    x = jnp.where(is_low, 1, jnp.where(is_high, 0, jnp.clip(divide(high - mean, high - low), 0, 1)))
    found = jnp.where(weak, (into + out) / 2 + omega * x * (1 - x) * (high - low), exact)
    dilute = Dilute.of(low, density, omega)  # which also leaves the exact form no digits
    return jnp.where(dilute.holds(mean) & ~weak, dilute.current(mean, out), found)
