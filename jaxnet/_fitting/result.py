"""The result of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _summaries
from jaxnet._checks import as_float, is_traced
from jaxnet._fitting.likelihood import Likelihood
from jaxnet._fitting.posterior import Prior, sampled
from jaxnet._types import Key, Numeric

if TYPE_CHECKING:
    import xarray as xr

POOR = 1e-3  # the p-value below which a fit is called poor


class Fit(eqx.Module):
    """The best parameters, and what the data say of them.

    Attributes:
        params: The best values, by name.
        stderr: Their standard errors, from the curvature of χ²; or from the interval, where that is flat.
        intervals: (low, high) at 95%, where χ² rises by 3.84 with the others refitted; or by a little more,
            if the errors were estimated. They take in any other minimum that was found to fit as well, so use
            several `starts`. In a joint fit of over 12 parameters, each table's own come from the curvature.
        correlation: Of the parameters, with a row and a column for each of `labels`.
        labels: A name for each number that was fitted.
        chi2: At the minimum.
        dof: Its degrees of freedom.
        p_value: The chance of so large a χ², if the model and the error bars are right; NaN without error
            bars. Below 0.001 the fit is called poor, and its intervals mean little.
        converged: Whether the descent ended at a minimum.
        steps: How many it took.
        prediction: At the minimum, in the shape of the data.
        residuals: Likewise, in units of the errors.
        undetermined: The labels whose interval reaches infinity or both bounds, spans a factor of 100, lies
            along a flat direction, or reaches a bound by trading with such a parameter. Their values are only
            where the search stopped, and are not printed.
        at_bound: Those whose best value is on a bound, so that the interval is one-sided.
        combinations: (value, low, high) for each product or ratio of two undetermined parameters that the
            data do fix.
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    intervals: dict[str, np.ndarray]
    correlation: np.ndarray
    chi2: float
    dof: int
    p_value: float
    converged: bool
    steps: int
    prediction: PyTree
    residuals: PyTree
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

    def log_likelihood(self, params: Mapping[str, Numeric] | None = None) -> Array:
        """The likelihood that the fit used, with its noise model, up to a constant.

        With known error bars it is −χ²/2. It has first and second derivatives, and works under `jit` and
        `vmap`. A fit that was read from a file has no data to compute it from: fit again.

        Args:
            params: Values by name, in the fit's units. The others stay at their best.

        >>> result = jn.fit(lambda p: p["level"] * jnp.ones(4), {"level": 3.0}, jnp.ones(4), 0.1)
        >>> round(float(result.log_likelihood({"level": 1.1})), 3)
        -2.0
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
        key: Key,
        chains: int = 4,
        warmup: int = 200,
        priors: Mapping[str, Prior] | None = None,
        progress: bool | None = None,
    ) -> "xr.Dataset":
        """Draws from the posterior, by blackjax's No-U-Turn sampler.

        It warns if a step diverged, R-hat passes 1.05, or there are under 100 effective draws. The posterior
        of an undetermined rate is mostly its prior.

        Args:
            draws: The number in each chain.
            key: A JAX key or a whole number.
            chains: The number of independent chains.
            warmup: The steps in which each one tunes itself, before it draws.
            priors: By name: the ends (low, high) of the prior's middle 95%, or a JAX function from the value
                to its log-density. By default a rate's prior is log-normal, with 95% within a factor of 1,000
                of where the fit started.
            progress: Whether to show a bar. By default a long run in a terminal or a notebook does.

        Returns:
            An `xarray.Dataset`, as ArviZ takes a posterior. Each parameter is a variable with the dimensions
            `chain` and `draw`, and the attributes `prior`, `r_hat` and `effective_size`.

        >>> result = jn.fit(lambda p: p["level"] * jnp.ones(4), {"level": 3.0}, jnp.ones(4), 0.1)
        >>> round(float(result.posterior(500, key=0, chains=1).level.mean()), 1)
        1.0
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
        """A labelled table, with a row for each parameter and then for each combination.

        >>> result = jn.fit(lambda p: p["level"] * jnp.ones(4), {"level": 3.0}, jnp.ones(4), 0.1)
        >>> list(result.to_xarray())
        ['value', 'stderr', 'low', 'high', 'undetermined', 'at_bound']
        """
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
        """A table of the parameters as text, and what should give pause. Printing the fit shows it.

        Args:
            units: The text to put after each value, by name.

        >>> result = jn.fit(lambda p: p["speed"] * jnp.ones(4), {"speed": 3.0}, jnp.ones(4), 0.1)
        >>> "µm/s" in result.summary({"speed": "µm/s"})
        True
        """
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
