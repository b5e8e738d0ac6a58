"""How fits of an image would scatter: its noise, carried through the weights that such a fit would choose.

The curvature of χ² alone would say more, since those weights also allow for the error of the theory. Arrays
have the `Sizes` of a plan's largest point, and each point leaves out what it lacks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _filament, _imaging
from jaxnet._checks import guarded
from jaxnet._laboratory import fluctuations, kymograph, noise, traces
from jaxnet._laboratory.fluctuations import CELLS, SETTLED, Walk
from jaxnet._laboratory.observation import decorrelated
from jaxnet._models.motor import Motor

MARGIN = 0.6  # µm of an image beyond each end of its filament
_FINE = 128  # cells of a profile's fluctuations, which no blocks average
_TRIED = 13  # correlations and contrasts of a profile's noise, among which the likeliest is taken
_WANDERING = 0.3  # of the motors' variance, in each block on its own: a wall strays further than is linear


class Imaging(NamedTuple):
    concentration: Array
    length: Array
    pixel: Array
    blur: Array
    scale: Array
    background: Array
    filaments: Array
    duration: Array
    interval: Array

    def pixels(self) -> Array:
        return ((self.length + 2 * MARGIN) / self.pixel).round()

    def frames(self) -> Array:
        return (self.duration / self.interval).round() + 1

    def places(self, count: int) -> Array:
        return jnp.arange(count) * self.pixel - MARGIN


class Sizes(NamedTuple):
    pixels: int
    sites: int
    frames: int
    steps: int


class Scatter(NamedTuple):
    """`root` is that of the curvature of χ², and `noise` the data's along the weighted slopes' basis."""

    root: Array
    noise: Array

    @classmethod
    def of(cls, slopes: Array, covariance: Array, whitened: Callable[[Array], Array]) -> "Scatter":
        basis, root = jnp.linalg.qr(whitened(slopes))
        return cls(root, basis.T @ whitened(whitened(covariance).T) @ basis)


def _linearised(
    motor: Motor, names: tuple[str, ...], own: Imaging, signals: Callable[[Motor, Array], tuple[Array, Array]]
) -> tuple[Array, Array, Array]:
    """The counts; on a last axis their slopes in the logarithms of the rates, and in the plus end, the scale
    and the background; and the densities."""

    @guarded
    def counts(change: Array) -> tuple[Array, tuple[Array, Array]]:
        rates = {name: getattr(motor, name) * jnp.exp(change[k]) for k, name in enumerate(names)}
        seen, density = signals(motor.replace(**rates), change[-1])
        seen *= own.scale * own.pixel / motor.step
        return seen, (seen, density)

    slopes, (seen, density) = jax.jacfwd(counts, has_aux=True)(jnp.zeros(len(names) + 1))
    return own.background + seen, jnp.concatenate([slopes, jnp.stack([seen, 1 + 0 * seen], -1)], -1), density


def _light(motor: Motor, own: Imaging, pixels: int, cells: int) -> Array:
    """Which takes the fluctuations of these cells to counts."""
    shares = fluctuations.light(own.places(pixels), own.blur, own.length, cells)
    return shares * own.scale * own.pixel * jnp.sqrt(cells / (own.length * motor.step))


def _height(counts: Array, used: Array) -> Array:
    """Above the dimmest that is `used`. The padding may be dimmer still."""
    return used * (counts - counts.min(where=used, initial=jnp.inf))


def of_profile(motor: Motor, own: Imaging, names: tuple[str, ...], sizes: Sizes) -> Scatter:
    sites, used = jnp.maximum(jnp.round(own.length / motor.step), 1), jnp.arange(sizes.pixels) < own.pixels()

    def signals(motor: Motor, shift: Array) -> tuple[Array, Array]:
        rates = _filament.rates_on(motor, own.concentration, own.length, None)
        filled = _filament.lengthened_profile(rates, sites, sizes.sites)
        x, span = own.places(sizes.pixels) + shift, own.length * sizes.sites / sites
        seen = _imaging.along_line(filled * (jnp.arange(sizes.sites) < sites), x, span, own.blur)
        return seen, filled[jnp.append((np.arange(_FINE) + 0.5) / _FINE * sites, sites - 1).astype(int)]

    counts, slopes, density = _linearised(motor, names, own, signals)
    steady = Walk.at(density, motor, own.concentration, own.length).over(SETTLED).added
    light = _light(motor, own, sizes.pixels, _FINE)
    covariance = (light @ steady @ light.T + jnp.diag(counts)) / own.filaments
    height = _height(counts, used)

    def whitened(columns: Array, shape: Array) -> Array:
        size = traces.noise_size(shape[1], height / height.max())
        return decorrelated(columns / size[:, None], shape[0]) * used[:, None]

    def deviance(shape: Array) -> Array:
        """The expected one, as `traces` minimises it."""
        size, count = traces.noise_size(shape[1], height / height.max()), used.sum()
        variance, shared = jnp.diag(covariance) / size**2, jnp.diag(covariance, 1) / (size[1:] * size[:-1])
        rest = (variance[1:] + shape[0] * (shape[0] * variance[:-1] - 2 * shared)) / (1 - shape[0] ** 2)
        volume = 2 * jnp.log(size) @ used + (count - 1) * jnp.log(1 - shape[0] ** 2)
        return count * jnp.log(variance[0] + rest @ used[1:]) + volume

    shapes = jnp.stack(jnp.meshgrid(*(jnp.linspace(0, v, _TRIED) for v in traces.MOST_OF_NOISE)), -1)
    shape = (shapes := shapes.reshape(-1, 2))[jnp.argmin(jax.vmap(deviance)(shapes))]
    return Scatter.of(slopes, covariance, lambda columns: whitened(columns, shape))


def _means(size: int, count: Array, blocks: int, power: float) -> Array:
    """(block, row): the weights of the first `count` rows in the means of a kymograph's blocks."""
    inside = kymograph.block_of(jnp.arange(size), count, blocks, power)[None] == np.arange(blocks)[:, None]
    return inside / jnp.maximum(inside.sum(1, keepdims=True), 1)


def of_kymograph(motor: Motor, own: Imaging, names: tuple[str, ...], sizes: Sizes) -> Scatter:
    moments, count = own.duration * np.linspace(0, 1, kymograph.MOMENTS) ** 2, np.prod(kymograph.BLOCKS)

    def signals(motor: Motor, shift: Array) -> tuple[Array, Array]:
        x = own.places(sizes.pixels) + shift
        given = motor, moments, own.concentration, own.length, None
        return kymograph.flooding(*given, x=x, blur=own.blur, steps=sizes.steps)

    counts, slopes, density = _linearised(motor, names, own, signals)
    when = _means(sizes.frames, own.frames(), kymograph.BLOCKS[0], kymograph.CROWDING)
    where = _means(sizes.pixels, own.pixels(), kymograph.BLOCKS[1], 1)
    times = jnp.arange(sizes.frames) * own.interval
    frames = jax.vmap(lambda row: jnp.interp(times, moments, row), out_axes=1)(jnp.eye(len(moments)))
    passages = jax.vmap(lambda v: Walk.at(v, motor, own.concentration, own.length).over(own.interval))(
        density
    )
    light = where @ _light(motor, own, sizes.pixels, CELLS)

    def following(state: tuple[Array, ...], frame: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        """The cells' covariance, theirs with the blocks, and half of the blocks' own."""
        (cells, shared, total), (moment, share) = state, frame
        new = (cells @ light.T)[:, None] * share[None, :, None]
        total += share[:, None, None] * (light @ (shared + new.reshape(-1, count) / 2))[None]
        passage = jax.tree.map(lambda v: v[moment], passages)
        return (passage.of(cells), passage.kept @ (shared + new.reshape(-1, count)), total), None

    empty = tuple(map(jnp.zeros, [(CELLS + 1,) * 2, (CELLS + 1, count), (*kymograph.BLOCKS, count)]))
    half = jax.lax.scan(following, empty, (frames.argmax(1), when.T))[0][2].reshape(count, count)
    signal, motors = (when @ frames @ counts @ where.T).ravel(), half + half.T
    camera = (when**2 @ frames @ counts @ where.T**2).ravel()
    used = jnp.outer(when.sum(1), where.sum(1)).ravel() > 0
    height = _height(signal, used)
    weights = jnp.diag(noise.apart_from_motors(camera, height) + ~used) + noise.loosened(motors)
    root = jnp.linalg.cholesky(weights)
    slopes = jnp.einsum("tm,mxp,sx->tsp", when @ frames, slopes, where).reshape(count, -1)
    covariance = noise.loosened(motors, _WANDERING) + jnp.diag(camera)
    return Scatter.of(slopes, covariance, lambda v: jax.scipy.linalg.solve_triangular(root, v, lower=True))
