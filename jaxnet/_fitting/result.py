"""The result of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _summaries
from jaxnet._checks import Numbers, as_float, is_traced
from jaxnet._fitting.likelihood import Likelihood
from jaxnet._fitting.posterior import Prior, sampled

if TYPE_CHECKING:
    import xarray as xr

POOR = 1e-3  # the p-value below which a fit is called poor


class Fit(eqx.Module):
    """The result of `fit`. `params`, `stderr` and `intervals` are dictionaries by parameter.

    `intervals` hold (low, high) at 95%. `correlation` has a row for each of `labels`. `p_value` is the
    chance of so large a χ² if the model and error bars are right; it is NaN without error bars.
    `combinations` has (value, low, high) for each product or ratio that the data fix, of two parameters
    that they leave `undetermined`.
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
    combinations: dict[str, np.ndarray] = eqx.field(default_factory=dict)
    _likelihood: Likelihood | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def _own_likelihood(self) -> Likelihood:
        if (
            self._likelihood is None
            or is_traced(self.chi2)
            or np.any(self.chi2 != self._likelihood.best.chi2)
        ):
            raise ValueError(
                "A fit that was saved, copied by JAX or traced has no likelihood. Fit the data again."
            )
        return self._likelihood

    def log_likelihood(self, params: Mapping[str, Numbers] | None = None) -> Array:
        """The likelihood that the fit used, up to a constant, with these `params` and the others at their
        best.

        With known error bars it is −χ²/2. It has first and second derivatives, and works under `jit` and
        `vmap`.
        """
        for name in set(params or ()) - self.params.keys():
            raise ValueError(f"`{name}` was not fitted. Choose from {', '.join(self.params)}.")
        given = {
            k: jnp.broadcast_to(as_float(k, v), np.shape(self.params[k]))
            for k, v in (self.params | dict(params or {})).items()
        }
        own = self._own_likelihood()
        return own.logarithm(jnp.concatenate([given[name].ravel() for name, _ in own.shapes]))

    def posterior(
        self,
        draws: int = 1000,
        *,
        key: Any,
        chains: int = 4,
        warmup: int = 200,
        priors: Mapping[str, Prior] | None = None,
        progress: bool | None = None,
    ) -> "xr.Dataset":
        """So many `draws` in each of the `chains`, by the No-U-Turn sampler after `warmup` steps.

        Each parameter is a variable with the dimensions `chain` and `draw`, and the attributes `prior`,
        `r_hat` and `effective_size`. By default a rate's prior is log-normal: its median is where the fit
        started, and 95% of it lies within a factor of 1,000. `priors` gives others by name: the ends (low,
        high) of that 95%, or a JAX function from the value to its log-density. Chains that failed are warned
        of.
        """
        found = sampled(self._own_likelihood(), draws, key, chains, warmup, priors or {}, progress)
        for name, unit in getattr(self, "units", {}).items():
            if name in found and unit:
                found[name].attrs["units"] = unit
        return found

    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, errors and intervals, in the order of `labels`."""
        names = dict.fromkeys(k if k in self.params else k.rpartition("[")[0] for k in self.labels)
        values, errors = (np.concatenate([np.ravel(d[k]) for k in names]) for d in (self.params, self.stderr))
        return values, errors, np.concatenate([np.reshape(self.intervals[k], (-1, 2)) for k in names])

    def _row(self, label: str, value: float, error: float, ends: np.ndarray) -> tuple[str, str, str, str]:
        """An undetermined parameter's value is wherever the search stopped, so it is not shown."""
        if label in self.undetermined:
            combined = any(label in name.split() for name in self.combinations)
            return "-", "-", _span(*ends), "undetermined" + " alone" * combined
        if label in self.at_bound:
            return f"{ends[np.abs(ends - value).argmin()]:.5g}", f"{error:.2g}", _span(*ends), "at a bound"
        return f"{value:.5g}", f"{error:.2g}", f"{ends[0]:.4g} to {ends[1]:.4g}", ""

    def to_xarray(self) -> "xr.Dataset":
        """A row for each parameter, and then for each combination."""
        values, errors, ends = self._columns()
        more, names = (
            np.reshape(list(self.combinations.values()), (-1, 3)),
            [*self.labels, *self.combinations],
        )
        low, high = np.r_[ends, more[:, 1:]].T
        columns = {"value": np.r_[values, more[:, 0]], "stderr": np.r_[errors, np.full(len(more), np.nan)]}
        columns |= {"low": low, "high": high}
        columns |= {flag: np.isin(names, getattr(self, flag)) for flag in ("undetermined", "at_bound")}
        table = _summaries.dataset({k: (("parameter",), v) for k, v in columns.items()}, {"parameter": names})
        return table.assign_attrs(
            chi2=self.chi2, dof=self.dof, p_value=self.p_value, converged=int(self.converged)
        )

    def summary(self, units: Mapping[str, str] | None = None) -> str:
        """A table of the parameters, and what should give pause."""
        rows = {
            label: self._row(label, *rest) for label, *rest in zip(self.labels, *self._columns(), strict=True)
        }
        rows |= {name: (f"{v[0]:.5g}", "", _span(*v[1:]), "") for name, v in self.combinations.items()}
        width = max(map(len, ("parameter", *rows)))
        lines = [f"{'parameter':<{width}} {'value':>11} {'± error':>9}  {'95% interval':<24}unit"]
        for label, (value, error, span, note) in rows.items():
            unit = _unit(label, units or {})
            lines.append(f"{label:<{width}} {value:>11} {error:>9}  {span:<24}{unit:<10} {note}".rstrip())
        if not self.dof:
            lines.append("No degree of freedom is left by which to test the quality of the fit.")
        elif np.isnan(self.p_value):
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

    def __repr__(self) -> str:
        return self.summary()


def _span(low: float, high: float) -> str:
    open_below, open_above = low in (0, -np.inf), high == np.inf
    if open_above:
        return "any" if open_below else f"above {low:.4g}"
    return f"below {high:.4g}" if open_below else f"{low:.4g} to {high:.4g}"


def _unit(label: str, units: Mapping[str, str]) -> str:
    if label in units:
        return units[label]
    found = [units.get(word.partition("[")[0], "") for word in label.split()]
    if len(found) != 3:
        return found[0]
    (one, _, other), sign = found, label.split()[1]
    return "" if not (one or other) or (one, sign) == (other, "/") else f"({one or 1}) {sign} ({other or 1})"
