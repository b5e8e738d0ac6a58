"""Samples a fit's likelihood with blackjax's NUTS, in coordinates that the fit's own errors make round."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from tqdm.auto import tqdm

from jaxnet import _resources
from jaxnet._checks import warn, whole_number
from jaxnet._compiled import product
from jaxnet._fitting import parameters
from jaxnet._fitting.likelihood import Likelihood
from jaxnet._fitting.uncertainty import student
from jaxnet._lattice.draws import as_key
from jaxnet._types import Key

if TYPE_CHECKING:
    import xarray as xr

Prior = tuple[float, float] | Callable[[Array], Array]
_VAGUE = 1000.0  # the factor on a start, or the multiple of a signed one, within which 95% of its prior lies
_MIXED, _EFFECTIVE = 1.05, 100  # R-hat and the effective size, beyond which chains have failed
_AT_ONCE = 25  # draws between two looks at Ctrl-C
_DOUBLINGS = 7  # of a trajectory. In round coordinates it needs two or three


class _Priors(NamedTuple):
    """Normal in each coordinate that has no function of its `own`, by the parameter's name."""

    centre: np.ndarray
    width: np.ndarray
    own: dict[str, Callable[[Array], Array]]

    @classmethod
    def of(cls, likelihood: Likelihood, given: Mapping[str, Prior]) -> "_Priors":
        chart, places = (
            likelihood.chart,
            parameters.named(np.arange(len(likelihood.start)), likelihood.shapes),
        )
        ends = likelihood.start[None] + np.outer([-1, 1], np.where(chart.linear, _VAGUE, np.log(_VAGUE)))
        for name, prior in given.items():
            if name not in places:
                raise ValueError(
                    f"`priors` names {name!r}, which was not fitted. Choose from {', '.join(places)}."
                )
            if callable(prior):
                continue
            low, high = (np.broadcast_to(v, len(ends[0]))[places[name]] for v in (chart.low, chart.high))
            if np.shape(prior) != (2,) or not np.all(
                (low < prior[0]) & (prior[0] < prior[1]) & (prior[1] < high)
            ):
                raise ValueError(
                    f"The prior of {name!r} is a function, or two rising values strictly between "
                    f"{np.max(low):g} and {np.min(high):g}; got {prior!r}."
                )
            for row, value in zip(ends, prior, strict=True):
                values = chart.values(row)
                values[places[name]] = value
                row[:] = parameters.coordinates(chart, values)
        own = {name: prior for name, prior in given.items() if callable(prior)}
        return cls(ends.mean(0), np.ptp(ends, axis=0) / (2 * student(np.inf)), own)

    def logarithm(self, x: Array, likelihood: Likelihood) -> Array:
        """Of the density in the coordinates."""
        values, stretch = jax.jvp(likelihood.chart.values, (x,), (jnp.ones_like(x),))
        values, stretch, misses = (
            parameters.named(v, likelihood.shapes) for v in (values, stretch, (x - self.centre) / self.width)
        )
        return sum(  # type: ignore[return-value]
            jnp.sum(self.own[name](values[name])) + jnp.sum(jnp.log(stretch[name]))
            if name in self.own
            else -jnp.sum(misses[name] ** 2) / 2
            for name in values
        )

    def stated(self, likelihood: Likelihood) -> dict[str, str]:
        chart, reach = likelihood.chart, student(np.inf) * self.width
        ends = np.c_[chart.values(self.centre - reach), chart.values(self.centre + reach), chart.linear]
        return {
            name: "given as a function"
            if name in self.own
            else "; ".join(
                f"{'normal' if linear else 'log-normal'}, 95% from {low:.3g} to {high:.3g}"
                for low, high, linear in own.reshape(-1, 3)
            )
            for name, own in parameters.named(ends, likelihood.shapes).items()
        }


def _chains(
    density: Callable[[Array], Array], size: int, keys: Array, warmup: int, draws: int, bar: tqdm
) -> tuple[np.ndarray, np.ndarray]:
    """Positions (chain, draw, coordinate), and whether each step diverged."""
    import blackjax

    @jax.jit
    def adapted(key: Array) -> PyTree:
        first, second = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, density, max_num_doublings=_DOUBLINGS)
        start = jax.random.normal(first, (size,))
        (state, tuned), _ = adaptation.run(second, jnp.where(jnp.isfinite(density(start)), start, 0), warmup)
        return state, tuned["step_size"], tuned["inverse_mass_matrix"]

    @jax.jit
    def drawn(key: Array, state: PyTree, *tuned: Array) -> PyTree:
        def step(state: PyTree, key: Array) -> PyTree:
            state, facts = blackjax.nuts(density, *tuned, max_num_doublings=_DOUBLINGS).step(key, state)
            return state, (state.position, facts.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(key, _AT_ONCE))

    found = []
    for key in keys:
        state, *tuned = jax.block_until_ready(adapted(key))
        bar.update(warmup)
        for first in range(0, draws, _AT_ONCE):
            state, own = drawn(jax.random.fold_in(key, first), state, *tuned)
            found.append(jax.device_get(own))
            bar.update(min(_AT_ONCE, draws - first))
    positions, diverged = (
        np.concatenate(v).reshape(len(keys), -1, *v[0].shape[1:])[:, :draws] for v in zip(*found, strict=True)
    )
    return positions, diverged


def _diagnostics(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective size of each coordinate, from the halves of all chains."""
    from blackjax import diagnostics

    halves = x[:, : x.shape[1] // 2 * 2].reshape(2 * len(x), -1, x.shape[-1])
    both = diagnostics.potential_scale_reduction, diagnostics.effective_sample_size
    r_hat, size = (np.asarray(jax.jit(one)(halves)).reshape(-1) for one in both)
    return r_hat, size


def sampled(
    likelihood: Likelihood,
    draws: int,
    key: Key,
    chains: int,
    warmup: int,
    given: Mapping[str, Prior],
    progress: bool | None,
) -> "xr.Dataset":
    """As for `Fit.posterior`."""
    import xarray as xr

    draws, chains = whole_number("draws", draws, 8), whole_number("chains", chains, 1)
    warmup, priors, best = whole_number("warmup", warmup, 20), _Priors.of(likelihood, given), likelihood.best
    _resources.require_memory(
        64 * chains * (draws + warmup) * len(best.x), "This posterior", "Use fewer `draws`."
    )
    precision = best.curvature / likelihood.unit + np.diag(priors.width**-2)
    axes = np.linalg.inv(np.linalg.cholesky(precision)).T
    centre = best.x + np.linalg.solve(precision, (priors.centre - best.x) / priors.width**2)

    def density(z: Array) -> Array:
        x = centre + product(axes, z)
        inside = jnp.all((x >= likelihood.chart.box[0]) & (x <= likelihood.chart.box[1]))
        values = likelihood.chart.values(jnp.clip(x, *likelihood.chart.box))
        return jnp.where(inside, likelihood.logarithm(values) + priors.logarithm(x, likelihood), -jnp.inf)

    if not np.isfinite(density(jnp.zeros(len(centre)))):
        raise ValueError("The priors rule out the best fit, where the chains begin. Widen them.")
    quiet = None if progress is None else not progress
    keys, bar = (
        jax.random.split(as_key(key), chains),
        tqdm(total=chains * (warmup + draws), unit="draw", delay=2, disable=quiet),
    )
    with bar, jax.default_device(_resources.spare_host()):  # which leaves the fit's own programs their device
        z, diverged = _chains(density, len(centre), keys, warmup, draws, bar)
    (r_hat, size), labels = (
        _diagnostics(x := centre + z @ axes.T),
        np.array(parameters.labels(likelihood.shapes)),
    )
    faults = [f"{diverged.sum()} of {diverged.size} steps diverged"] * bool(diverged.any())
    if (unmixed := ~((r_hat < _MIXED) & (size > _EFFECTIVE))).any():
        faults.append(
            f"{', '.join(labels[unmixed])} mixed poorly (R-hat up to {r_hat.max():.3g}, and as few as "
            f"{size.min():.0f} effective draws)"
        )
    if faults:
        warn(
            f"The chains failed: {' and '.join(faults)}. Raise `draws` and `warmup`, or narrow the "
            "`priors` of undetermined parameters.",
            RuntimeWarning,
        )
    values, mixing, sizes = (
        parameters.named(v, likelihood.shapes) for v in (likelihood.chart.values(x).T, r_hat, size)
    )
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{k}" for k in range(values[name].ndim - 2))),
            np.moveaxis(values[name], (-1, -2), (0, 1)),
            {"prior": stated, "r_hat": mixing[name][()], "effective_size": sizes[name][()]},
        )
        for name, stated in priors.stated(likelihood).items()
    }
    attributes = {"divergences": int(diverged.sum()), "converged": int(not faults)}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws)}, attributes)
