"""Data with their noise, in the form that a fit compares with a prediction."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Observation:
    """`values` at `x`, which are `design` times an experiment's signal. `errors` is None if they are unknown.

    Estimated errors have `dof` degrees of freedom, and neighbours' have this `correlation`. Along the
    orthonormal columns of `loose`, in units of the errors, the noise is `looseness` times as large.
    `brightness_error` is the relative error of the signal's overall size, by the luck of the sample.
    """

    x: np.ndarray
    values: np.ndarray
    errors: np.ndarray | None
    design: Any
    dof: float = np.inf
    correlation: float = 0.0
    loose: np.ndarray | None = None
    looseness: float = 1.0
    brightness_error: float = 0.0
    notes: tuple[str, ...] = ()

    def at(self, entries: np.ndarray, size: int) -> "Observation":
        """For a signal of this size, of which these entries make up the one that it had."""
        from scipy import sparse

        return dataclasses.replace(self, design=self.design @ sparse.eye_array(size, format="csr")[entries])

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Differences from the values, a row for each, made independent and of unit variance."""
        scaled = decorrelated(
            columns / (1 if self.errors is None else self.errors[:, None]), self.correlation
        )
        if self.loose is None:
            return scaled
        return scaled - (1 - 1 / self.looseness) * self.loose @ (self.loose.T @ scaled)


def decorrelated(rows: np.ndarray, correlation: Any) -> np.ndarray:
    """Takes from each row what it shares with the one before."""
    return np.concatenate([rows[:1], (rows[1:] - correlation * rows[:-1]) / np.sqrt(1 - correlation**2)])


def picking(x: np.ndarray, values: np.ndarray, errors: np.ndarray | None, dof: float = np.inf) -> Observation:
    """For a signal with an entry for each value, of which those that are NaN are left out."""
    from scipy import sparse

    kept = np.flatnonzero(~np.isnan(values))
    design = sparse.eye_array(len(values), format="csr")[kept]
    return Observation(x[kept], values[kept], None if errors is None else errors[kept], design, dof)
