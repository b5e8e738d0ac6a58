"""`solve`: checks, padding and batches around the compiled core."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxnet import _models
from jaxnet._checks import (
    ConvergenceError,
    Numbers,
    float_type,
    guarded,
    in_range,
    is_traced,
    known,
    outside,
    passes,
    require,
    spoiled,
    whole_number,
)
from jaxnet._compiled import trimmed
from jaxnet._meanfield.core import MAX_STEPS, equations_for, steady_state
from jaxnet._meanfield.state import State, assembled
from jaxnet._models import Model, problem
from jaxnet._network import Network, wiring_of

T = TypeVar("T")
MAX_SITES = 1e6
STEP_LIMIT = 2**30  # which leaves room in an int32
_MAX_VALUES = 50_000_000  # segments times parameter sets in one call


def for_each(function: Callable[[Model], T], model: Model, shape: tuple[int, ...]) -> T:
    """Apply `function` to each set of parameters."""
    for _ in shape:
        function = jax.vmap(function)
    return function(model)


def checked_sites(sites: Numbers) -> Any:
    if sites is None:
        return None
    array = in_range("sites", sites, 1, MAX_SITES, defer=True)
    if array.ndim:
        raise ValueError("`sites` is one number, for the mean segment. Give the network `length`s.")
    return array if is_traced(sites) else np.asarray(sites, float_type())


def screen(net: Network, model: Model, sites: Any, throw: bool) -> Any:
    """Raise for what is known to be wrong. Returns whether the checks left for run time pass."""
    checks = list(problem.faults(net, model, long=sites is None))
    if sites is not None:
        checks.append((outside(sites, 1, MAX_SITES), f"`sites` must be from 1 to {MAX_SITES:g}."))
    return functools.reduce(operator.and_, (passes(*check, throw) for check in checks), np.True_)


@guarded
def solve(
    net: Network,
    model: Model,
    *,
    sites: Numbers = None,
    correlations: bool = False,
    throw: bool = True,
    max_steps: int = MAX_STEPS,
) -> State:
    """The mean-field steady state of `model` on `net`.

    Currents balance at every junction, and each segment is an open exclusion process between its two
    junctions. Segments are infinitely long, unless `sites` gives the number of sites on one of mean
    length. Parameters that are arrays give results with those leading axes. With `correlations`, a
    junction is correlated with its neighbouring sites, which removes most of the error in the currents.

    Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. A solve that fails in `max_steps`
    Newton steps raises `ConvergenceError`; with `throw=False` it returns NaN with `converged` false,
    as it does for traced input that is out of range.

    >>> import jaxnet as jn
    >>> state = solve(jn.graphs.random_regular(20, c=3), jn.TASEP(density=0.5))
    >>> state.regime, round(float(state.current), 4)
    ('LD-HD', 0.1875)
    """
    problem.check_types(net, model)
    problem.check_correlations(model, correlations)
    limit = np.int32(whole_number("max_steps", max_steps, 0, STEP_LIMIT))
    model, shape = _models.prepared(model)
    if np.prod(shape) * net.n_segments > _MAX_VALUES:
        raise ValueError(
            f"{np.prod(shape):,} parameter sets on {net.n_segments:,} segments pass the limit of "
            f"{_MAX_VALUES:,} values in one call. Use `sweep`, which keeps only summaries."
        )
    sites = checked_sites(sites)
    wiring, valid = wiring_of(net).standard(), screen(net, model, sites, throw)

    def solved(one: Model) -> dict[str, Array]:
        fields, labels = steady_state(
            equations := equations_for(wiring, one, sites, correlations), limit, valid
        )
        return labels | (fields if throw else spoiled(fields, ~labels["converged"], equations))

    found = for_each(solved, model, shape)
    for name in (name for name, values in found.items() if values.ndim > len(shape)):
        found[name] = trimmed(found[name], net.n_junctions if name == "junction_density" else net.n_segments)
    state = assembled(found)
    if not throw:
        return state
    advice = "Raise `max_steps`, turn on float64, or pass throw=False to inspect the result."
    if (converged := known(state.converged)) is None:
        require(~state.converged, f"The solve did not converge. {advice}", ConvergenceError)
    elif not converged.all():
        raise ConvergenceError(
            f"The solve did not converge in {max_steps} steps: currents at a junction are off by "
            f"{np.max(jax.lax.stop_gradient(state.residual)):.1e}. {advice}"
        )
    return state
