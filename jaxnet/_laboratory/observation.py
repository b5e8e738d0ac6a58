"""Data with their noise, in the form that a fit compares with a prediction."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnet._types import Numeric, Reals

if TYPE_CHECKING:
    from scipy import sparse

_NEAR = 1e-4  # errors from a count, within which the root of its deviance is linear, and its formula rounding


@dataclasses.dataclass(frozen=True)
class Observation:
    """`values` at `x`, which are `design` times an experiment's signal. `errors` is None if they are unknown.

    Estimated errors have `dof` degrees of freedom, and neighbours' have this `correlation`. Along the
    orthonormal columns of `loose`, in units of the errors, the noise is `looseness` times as large.
    `brightness_error` is the relative error of the signal's overall size, by the luck of the sample. A
    `whitener` stands for a whole covariance.
    """

    x: np.ndarray
    values: np.ndarray
    errors: np.ndarray | None
    design: "sparse.csr_array"
    dof: float = np.inf
    correlation: float = 0.0
    loose: np.ndarray | None = None
    looseness: float = 1.0
    brightness_error: float = 0.0
    notes: tuple[str, ...] = ()
    whitener: np.ndarray | None = None

    def correlated(self, covariance: np.ndarray) -> "Observation":
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        return dataclasses.replace(self, errors=np.sqrt(np.diag(covariance)), whitener=whitener)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """Weighted, from a prediction in the first column. The others are its slopes."""
        return self.whitened(np.column_stack([columns[:, 0] - self.values, columns[:, 1:]]))

    def at(self, entries: np.ndarray, size: int) -> "Observation":
        """For a signal of this size, of which these entries make up the one that it had."""
        from scipy import sparse

        return dataclasses.replace(self, design=self.design @ sparse.eye_array(size, format="csr")[entries])

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Differences from the values, a row for each, made independent and of unit variance."""
        if self.whitener is not None:
            return self.whitener @ columns
        scaled = decorrelated(
            columns / (1 if self.errors is None else self.errors[:, None]), self.correlation
        )
        if self.loose is None:
            return scaled
        return scaled - (1 - 1 / self.looseness) * self.loose @ (self.loose.T @ scaled)


@dataclasses.dataclass(frozen=True)
class Counts(Observation):
    """Poisson numbers, or binomial ones with so many `trials`. Their χ² is the likelihood's deviance."""

    trials: Any = np.inf

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        mean, count = np.maximum(columns[:, 0], np.finfo(float).tiny ** 0.25), self.values
        deviance, variance = _divergence(count, mean), mean * (1 - mean / self.trials)
        if np.all(np.isfinite(self.trials)):
            deviance += _divergence(self.trials - count, self.trials - mean)
        size, near = np.sqrt(2 * np.maximum(deviance, 0)), np.abs(mean - count) < _NEAR * np.sqrt(variance)
        slope = np.where(near, variance**-0.5, np.abs(mean - count) / (variance * np.where(near, 1, size)))
        return np.c_[np.sign(mean - count) * size, slope[:, None] * columns[:, 1:]]


def _divergence(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return mean - count - count * np.log1p((mean - count) / np.where(count > 0, count, 1))


def decorrelated(rows: Reals, correlation: Numeric) -> Reals:
    """Takes from each row what it shares with the one before."""
    rest = (rows[1:] - correlation * rows[:-1]) / (1 - correlation**2) ** 0.5
    return rows.__array_namespace__().concat([rows[:1], rest])


def picking(x: np.ndarray, values: np.ndarray, errors: np.ndarray | None, dof: float = np.inf) -> Observation:
    """For a signal with an entry for each value, of which those that are NaN are left out."""
    from scipy import sparse

    kept = np.flatnonzero(~np.isnan(values))
    design = sparse.eye_array(len(values), format="csr")[kept]
    return Observation(x[kept], values[kept], None if errors is None else errors[kept], design, dof)
