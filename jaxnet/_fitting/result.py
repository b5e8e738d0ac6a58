"""The result of a fit."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

POOR = 1e-3  # the p-value below which a fit is called poor


class Fit(eqx.Module):
    """The result of `fit`. `params`, `stderr` and `intervals` are dictionaries by parameter.

    `intervals` hold (low, high) at 95%. `correlation` has a row for each of `labels`. `p_value` is the
    chance of so large a χ² if the model and error bars are right; it is NaN without error bars.
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    intervals: dict[str, Any]
    correlation: np.ndarray
    chi2: float
    dof: int
    p_value: float
    converged: bool
    steps: int
    prediction: Any
    residuals: Any
    labels: tuple[str, ...] = eqx.field(static=True)
    undetermined: tuple[str, ...] = eqx.field(static=True)
    at_bound: tuple[str, ...] = eqx.field(static=True)

    def summary(self, units: Mapping[str, str] | None = None) -> str:
        """A table of the parameters, and what should give pause."""
        values, errors = (
            np.concatenate([np.ravel(d[k]) for k in self._order()]) for d in (self.params, self.stderr)
        )
        ends = np.concatenate([np.reshape(self.intervals[k], (-1, 2)) for k in self._order()])
        width = max(map(len, ("parameter", *self.labels)))
        lines = [f"{'parameter':<{width}} {'value':>11} {'± error':>9}  {'95% interval':<24}unit"]
        for label, value, error, (low, high) in zip(self.labels, values, errors, ends, strict=True):
            notes = ["undetermined"] * (label in self.undetermined) + ["at a bound"] * (
                label in self.at_bound
            )
            lines.append(
                f"{label:<{width}} {value:>11.5g} {error:>9.2g}  {f'{low:.4g} to {high:.4g}':<24}"
                f"{(units or {}).get(label, ''):<10} {', '.join(notes)}".rstrip()
            )
        if np.isnan(self.p_value):
            lines.append(
                f"Squared residuals sum to {self.chi2:.4g} on {self.dof} degrees of freedom. Without "
                "error bars, the quality of the fit cannot be tested."
            )
        else:
            lines.append(f"χ² = {self.chi2:.4g} on {self.dof} degrees of freedom, p = {self.p_value:.2g}.")
        if self.p_value < POOR:
            lines.append(
                "POOR FIT: the model misses the data by more than their errors. Do not trust the intervals."
            )
        if not self.converged:
            lines.append("NOT CONVERGED: these values are not a minimum.")
        return "\n".join(lines)

    def _order(self) -> list[str]:
        return list(
            dict.fromkeys(
                label if label in self.params else label.rpartition("[")[0] for label in self.labels
            )
        )

    def __str__(self) -> str:
        return self.summary()
