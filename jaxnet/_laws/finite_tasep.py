"""TASEP on N sites, from the matrix-product solution of Derrida, Evans, Hakim and Pasquier (1993).

The normalisations have the generating function Σ Z_N·tᴺ = αβ/((α − x)(β − x)), with x(1 − x) = t.
Inverting it on a Talbot contour costs the same for every N, extends to N between integers, and has
no cancellation at α = β. The current is Z_{N−1}/Z_N, and the mean density is
½ + (α(1−α)∂_α − β(1−β)∂_β) ln Z_N/(2N).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jaxnet._checks import by_precision
from jaxnet._compiled import horner, kernel, log, stored
from jaxnet._laws.branches import flux, lesser, positive

_SHORT = 4  # below this many sites the contour meets its periodic copies
_HALVINGS, _TERMS = 3, 9  # of an exponent, and of its series: the sines of a library are not vectorised


class _Complex(NamedTuple):
    """Complex arithmetic on pairs of real arrays, which XLA vectorises."""

    real: Array
    imag: Array

    def times(self, other: "_Complex") -> "_Complex":
        return _Complex(self.dot(other), self.real * other.imag + self.imag * other.real)

    def dot(self, other: "_Complex") -> Array:
        """The real part of the product."""
        return self.real * other.real - self.imag * other.imag

    def affine(self, scale: Array | float, shift: Array | float) -> "_Complex":
        return _Complex(scale * self.real + shift, scale * self.imag)

    def inverse(self) -> "_Complex":
        size = 1 / (self.real**2 + self.imag**2)
        return _Complex(self.real * size, -self.imag * size)

    def root(self) -> "_Complex":
        """The square root in the upper half plane, off the negative real axis."""
        larger = jnp.sqrt((jnp.sqrt(self.real**2 + self.imag**2) + jnp.abs(self.real)) / 2)
        smaller, right = self.imag * (0.5 / larger), self.real >= 0
        return _Complex(jnp.where(right, larger, smaller), jnp.where(right, smaller, larger))


def _contour(axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Upper half of the contour of Trefethen, Weideman and Schmelzer (2006): z and eᶻdz/(i dθ)."""
    half = int(by_precision(9, 6))  # nodes, each of which gains a digit
    angle = ((np.arange(half) + 0.5) * np.pi / half).reshape(-1, *(1,) * axes)
    cotangent = 1 / np.tan(0.6407 * angle)
    z = 2 * half * (0.5017 * angle * cotangent - 0.6122 + 0.2645j * angle)
    weight = -1j * np.exp(z) * (0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j)
    return z, weight


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _weights(ratio: Array, order: int) -> _Complex:
    """Their derivative of this order in `ratio`: the sites over those of the contour, which is always 1."""
    z, weight = _contour(ratio.ndim)
    one = 1 + 0 * ratio[None]  # under `vmap`, this must be batched wherever its derivative is
    return _Complex(*(part(weight * z**order) * one for part in (np.real, np.imag)))


@_weights.defjvp
def _weights_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Complex, _Complex]:
    return _weights(*primals, order), _Complex(
        *(v * tangents[0][None] for v in _weights(*primals, order + 1))
    )


@kernel
def _shrink(sites: Array) -> _Complex:
    """1 − t/limit along the contour, where `limit` is the current of a long segment."""
    exponent, inverse = -_contour(sites.ndim)[0] / 2**_HALVINGS, 1 / sites[None]
    series = [exponent**k / math.factorial(k) for k in range(1, _TERMS + 1)]
    change = _Complex(*(inverse * horner([part(c) for c in series], inverse) for part in (np.real, np.imag)))
    for _ in range(_HALVINGS):
        change = change.times(change.affine(1, 2))
    return change.affine(-1, 0)


@jax.custom_jvp
@kernel
def _gap(shrink: _Complex, least: Array) -> _Complex:
    """1 − x/least."""
    offset = 0.5 - least
    root = kernel(_Complex.root)(shrink.affine(flux(least), offset**2))
    return shrink.times(root.affine(1, offset).inverse()).affine(1 - least, 0)


@_gap.defjvp
def _gap_jvp(primals: tuple[_Complex, Array], tangents: tuple[_Complex, Array]) -> tuple[_Complex, _Complex]:
    """In closed form, which is cheaper. `shrink` is always held."""
    gap, least = _gap(*primals), primals[1]
    slope = gap.times(gap.affine(-1, 1)).times(gap.affine(2 * least, 1 - 2 * least).inverse())
    return gap, stored(slope).affine(tangents[1] * (1 / (1 - least)), 0)


@kernel
def _pole(gap: _Complex, least: Array, rate: Array) -> _Complex:
    """rate/(rate − x), written so that no square leaves the range of float32."""
    return gap.affine(least * (1 / rate), (rate - least) * (1 / rate)).inverse()


@kernel
def _total(terms: Array) -> Array:
    return sum(terms[1:], terms[0])  # a reduction over so few takes four times as long


def _long(alpha: Array, beta: Array, sites: Array) -> tuple[Array, Array]:
    # The integrals do not depend on the contour, so a derivative in the sites leaves it where it is.
    least, held = lesser(lesser(alpha, beta), 0.5), jax.lax.stop_gradient(sites)
    weights, shrink = _weights(sites / held, 0), _shrink(held)
    gap = _gap(shrink, least[None])
    pole_a, pole_b = (_pole(gap, least[None], rate[None]) for rate in (alpha, beta))
    term = weights.times(pole_a).times(pole_b)
    tilt = _Complex(
        (1 - beta[None]) * (pole_b.real - 1) - (1 - alpha[None]) * (pole_a.real - 1),
        (1 - beta[None]) * pole_b.imag - (1 - alpha[None]) * pole_a.imag,
    )
    total, shrunk, tilted = (_total(v) for v in (term.real, term.dot(shrink), term.dot(tilt)))
    return flux(least) * (1 - shrunk * (1 / total)), 0.5 + tilted * (1 / total) * (0.5 / sites)


def _short(alpha: Array, beta: Array) -> list[tuple[Array, Array]]:
    """Current and density on one, two and three sites."""
    scale = alpha + beta

    def normalisations(a: Array, b: Array) -> list[Array]:
        product, one, two = a * b * scale, a + b, a * a + a * b + b * b
        three = 2 * product * (product * one + two) + one * (a * a + b * b)
        return [jnp.ones_like(a), one, product * one + two, three]

    a, b = alpha / scale, beta / scale
    z, dz = jax.jvp(normalisations, (a, b), (a * (1 - alpha), -b * (1 - beta)))
    return [
        (alpha * b * z[n - 1] * (1 / z[n]), (1 + alpha - beta + dz[n] * (1 / z[n]) / n) / 2)
        for n in (1, 2, 3)
    ]


@kernel
def tasep(alpha: Array, beta: Array, sites: Array) -> tuple[Array, Array]:
    """Current and mean density. Between one and four sites, linear in N between the integers."""
    alpha, beta = jnp.broadcast_arrays(positive(alpha), positive(beta), sites)[:2]
    sites = sites.reshape((1,) * (alpha.ndim - sites.ndim) + sites.shape)
    current, density = _long(alpha, beta, jnp.where(sites < _SHORT, _SHORT, sites))
    for n, exact in reversed(list(enumerate(_short(alpha, beta), 1))):
        share = jnp.where(sites < n + 1, lesser(n + 1 - sites, 1.0), 0)
        current, density = current + share * (exact[0] - current), density + share * (exact[1] - density)
    return current, density


@jax.custom_jvp
def log_current(rate: Array, sites: Array) -> Array:
    """ln(Z_{N−1}/Z_N) with this rate at one end, and the rate 1 at the other."""
    return log(tasep(rate, jnp.ones_like(rate), sites)[0])


@functools.partial(log_current.defjvp, symbolic_zeros=True)
def _log_current_jvp(primals: tuple[Array, Array], tangents: PyTree) -> PyTree:
    """One pass along the contour for each argument, however many parameters a fit has."""
    (rate, sites), without_rule = primals, log_current.fun
    alone = (lambda v: without_rule(v, sites), lambda v: without_rule(rate, v))
    passes = [
        (*jax.jvp(function, (x,), (jnp.ones_like(x),)), tangent)
        for function, x, tangent in zip(alone, primals, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return passes[0][0], sum(slope * tangent for _, slope, tangent in passes)
