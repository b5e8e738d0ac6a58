"""The noise of an image: the camera's, which grows with the signal, and the motors' own, which ties pixels.

Pixels are averaged in blocks, few enough for a full covariance. Theory gives the shape of the motors' part.
Its size is left to the residuals, since it depends on the exposure, and on a brightness that may be unknown.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced
from jaxnet._laboratory.observation import Observation
from jaxnet._types import Reals

if TYPE_CHECKING:
    from scipy import sparse

_ORDER = (
    4  # of the differences between pixels that show the camera's noise. Lower ones keep the blurred motors'
)
_THEORY = 0.02  # the relative error of mean field in a block's signal
_STRAY = 0.005  # of the brightest block's signal: stray light, which no background is free of
_MOST = 5.0  # times the squared residuals, which the motors' variance may reach. More would hide any misfit
_NONLINEAR = 0.01, 0.15
"""The share of the motors' variance that each block has on its own, since walls do not stay in place.

The noise is measured with the first. The second is for weights, so that none rests on a fine difference.
"""
_ROUGH = 0.2  # the motors' relative noise, before any fit
_ROUNDING = 1e-4  # of the range of the values: the least noise, for perfect data
_FEWEST = 20  # blocks beyond what is fitted, to tell the size of the noise
_SHARE = 0.5  # of those count as its degrees of freedom, since it has two parts
_SIZES = np.r_[0, np.logspace(-3, 6, 91)]  # of the motors' part, where it is largest, beside the camera's
_FACTORS = np.logspace(0, 2, 21)  # on the camera's, which is larger in blocks if an image was resampled


def camera(misses: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Each pixel's variance, as a line in the `signal`. `misses` has NaN where nothing was measured."""
    order = min(_ORDER, misses.shape[1] - 1)
    gain = np.sum(np.diff(np.eye(2 * order + 1)[order], order) ** 2)
    squares, level = np.diff(misses, order) ** 2 / gain, signal - np.nanmin(signal)
    seen = ~np.isnan(squares)
    if not seen.any():
        return np.full(misses.shape, np.nanvar(misses))
    squares, height = squares[seen], level[:, order // 2 :][:, : seen.shape[1]][seen]
    floor, line = (_ROUNDING * np.nanmax(level)) ** 2 + np.finfo(float).tiny ** 0.25, (0.0, squares.mean())
    for _ in range(2 * bool(np.ptp(height))):  # a square's own error is in proportion to its mean
        weight = (floor + line[1] + line[0] * height) ** -2
        centre = np.average(height, weights=weight)
        slope = max(np.sum(weight * (height - centre) * squares) / np.sum(weight * (height - centre) ** 2), 0)
        line = slope, max(np.average(squares, weights=weight) - slope * centre, squares.mean() / 100)
    return floor + line[1] + line[0] * level


def apart_from_motors(camera: Reals, height: Reals) -> Reals:
    """The variance of blocks whose signal has this height."""
    return camera + (_THEORY * height) ** 2 + (_STRAY * height.max()) ** 2


def loosened(motors: Reals, share: float = _NONLINEAR[1]) -> Reals:
    """Their covariance, with a `share` of each block's variance and its neighbours' on its own."""
    xp = jnp if is_traced(motors) else np
    return motors + share * xp.diag(xp.convolve(xp.diag(motors), np.ones(3), "same"))


class Bins(NamedTuple):
    """`mean` takes the pixels to the blocks. Those of one `region` may show a misfit together.

    `errors` are the pixels', if they were given.
    """

    values: np.ndarray
    errors: np.ndarray | None
    mean: "sparse.csr_array"
    region: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, errors: np.ndarray | None, block: np.ndarray, region: np.ndarray
    ) -> "Bins":
        """`block` and `region` number each pixel's. A block takes the region of one of its pixels."""
        from scipy import sparse

        seen = np.flatnonzero(~np.isnan(values))
        number = np.cumsum((counts := np.bincount(own := block.ravel()[seen])) > 0)[own] - 1
        regions = np.zeros(number.max() + 1, int)
        regions[number] = region.ravel()[seen]
        return cls(
            values,
            errors,
            sparse.csr_array((1 / counts[own], (number, seen)), (len(regions), values.size)),
            regions,
        )

    def _camera(self, misses: np.ndarray, signal: np.ndarray) -> np.ndarray:
        variance = camera(misses, signal) if self.errors is None else self.errors**2
        return self.mean.power(2) @ np.nan_to_num(variance).ravel()

    def rough(self, design: "sparse.csr_array") -> Observation:
        """`design` takes an experiment's signal to the blocks."""
        values = self.mean @ np.nan_to_num(self.values).ravel()
        variance = self._camera(self.values, (self.mean.sign().T @ values).reshape(self.values.shape))
        errors = np.sqrt(variance + _ROUGH**2 * np.ptp(values) * (values - values.min()))
        return Observation(np.arange(len(values)), values, errors, design)

    def refined(
        self,
        rough: Observation,
        model: np.ndarray,
        changes: np.ndarray,
        motors: np.ndarray,
        known: np.ndarray | float = 0.0,
        widened: float = 1.0,
    ) -> Observation:
        """Given a `model` image that nearly fits, and the `changes` that the parameters make in blocks.

        `motors` is their covariance up to a factor, and `known` any further one. That factor is `widened`
        times what restricted maximum likelihood gives. That disregards each region's own level, so that a
        misfit does not pass for noise.
        """
        from scipy import linalg

        signal = self.mean @ model.ravel()
        height = signal - signal.min()
        fixed = known + np.diag(apart_from_motors(self._camera(self.values - model, model), height))
        motors = motors / max(np.max(np.diag(motors) / np.diag(fixed)), np.finfo(float).tiny)
        regions = np.unique(self.region)[None] == self.region[:, None]
        effects = np.c_[np.ones_like(signal), height, changes]
        if len(signal) >= _FEWEST + effects.shape[1] + 2 * regions.shape[1]:
            effects = np.c_[effects, regions, regions * height[:, None]]
        scale = np.diag(fixed + motors)[:, None] ** -0.5
        sizes = np.linalg.norm(effects * scale, axis=0)
        rest = scale * linalg.null_space(((effects * scale)[:, sizes > 0] / sizes[sizes > 0]).T, 1e-8)
        if not rest.shape[1]:
            raise ValueError("The image is too small to tell its noise: fewer points than parameters.")
        strength, modes = linalg.eigh(rest.T @ loosened(motors, _NONLINEAR[0]) @ rest, rest.T @ fixed @ rest)
        squares, factors = (
            (modes.T @ (rest.T @ (rough.values - signal))) ** 2,
            _FACTORS[: None if self.errors is None else 1],
        )
        variances = factors[:, None, None] + _SIZES[:, None] * np.maximum(strength, 0)
        deviance = np.sum(np.log(variances) + squares / variances, -1)
        deviance[:, _SIZES * np.trace(motors) > _MOST * np.sum((rough.values - signal) ** 2)] = np.inf
        factor, size = np.unravel_index(np.argmin(deviance), deviance.shape)
        notes = ("The intervals allow for the camera's noise, and for the motors' own fluctuations.",)
        found = dataclasses.replace(rough, dof=_SHARE * len(squares), notes=notes)
        return found.correlated(factors[factor] * fixed + widened * _SIZES[size] * loosened(motors))
