"""`solve`: checks around one compiled core."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import (
    ConvergenceError,
    Numbers,
    float_type,
    in_range,
    is_traced,
    outside,
    require,
    whole_number,
)
from jaxnet._fusion import stored
from jaxnet._laws import phases
from jaxnet._meanfield import driver
from jaxnet._meanfield.finite import FiniteSegments
from jaxnet._meanfield.junctions import Iterate
from jaxnet._meanfield.long import LongSegments
from jaxnet._meanfield.state import State
from jaxnet._models import problem
from jaxnet._models.base import Model
from jaxnet._network.network import Network
from jaxnet._network.wiring import Wiring

T = TypeVar("T")
MAX_STEPS = 5000
MAX_SITES = 1e6
_MAX_VALUES = 50_000_000  # segments times parameter sets in one call


def equations_for(wiring: Wiring, model: Model, sites: Array | None) -> LongSegments | FiniteSegments:
    return LongSegments(wiring, model) if sites is None else FiniteSegments(wiring, model, sites)


def state_at(equations: LongSegments | FiniteSegments, iterate: Iterate) -> State:
    """The differentiable result at the solver's last point."""
    junction, laws, frozen = driver.solution(equations, iterate)
    found = equations.outcome(junction, laws, frozen)
    wiring, flow = equations.wiring, found.flow
    current = jnp.sum(wiring.weight() * flow.current)
    converged = stored(iterate.done & jnp.isfinite(current + found.density))
    spoil = stored(jnp.where(converged, 1, jnp.nan))  # a product, so that derivatives are spoiled too
    values = {"junction_density": junction, "segment_density": flow.density, "segment_current": flow.current}
    values |= {"current_in": flow.current_in, "current_out": flow.current_out, "current": current}
    values |= {"alpha": found.alpha, "beta": found.beta, "density": found.density}
    return State(
        **{name: spoil * value for name, value in values.items()},
        phase_code=jnp.where(converged, found.phase, phases.UNSOLVED),
        regime_code=jnp.where(converged, phases.regime(found.phase, wiring.counted()), phases.UNSOLVED),
        converged=converged,
        residual=jax.lax.stop_gradient(jnp.max(jnp.abs(found.imbalance))),
        steps=iterate.steps,
    )


def _solve_one(wiring: Wiring, model: Model, sites: Array | None, limit: Array, valid: Array) -> State:
    equations = equations_for(wiring, model, sites)
    iterate = driver.converge(equations, equations.primed(equations.start()), jnp.where(valid, limit, -2))
    return state_at(equations, iterate._replace(done=iterate.done & valid))


@functools.partial(jax.jit, static_argnames="shape")
def _solve(
    wiring: Wiring, model: Model, sites: Array | None, limit: Array, valid: Array, shape: tuple[int, ...]
) -> State:
    return for_each(lambda one, ok: _solve_one(wiring, one, sites, limit, ok), model, valid, shape)


def for_each(function: Callable[[Model, Array], T], model: Model, valid: Array, shape: tuple[int, ...]) -> T:
    """Apply `function` to one set of parameters after another, so that none waits for the slowest."""
    if not shape:
        return function(model, valid)
    flat = jax.tree.map(jnp.ravel, (model, jnp.broadcast_to(valid, shape)))
    results = jax.lax.map(lambda one: function(*one), flat)
    return jax.tree.map(lambda v: v.reshape(shape + v.shape[1:]), results)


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
    token: Any = np.True_
    for bad, message in checks:
        if throw or not is_traced(bad):
            token = require(jnp.asarray(token) if is_traced(bad) else token, bad, message)
    failed = functools.reduce(operator.or_, (bad for bad, _ in checks if is_traced(bad)), np.False_)
    return token & ~failed


def solve(
    net: Network, model: Model, *, sites: Numbers = None, throw: bool = True, max_steps: int = MAX_STEPS
) -> State:
    """The mean-field steady state of `model` on `net`.

    Currents balance at every junction, and each segment is an open exclusion process between its two
    junctions. Segments are infinitely long, unless `sites` gives the number of sites on one of mean
    length. Parameters that are arrays give results with those leading axes.

    Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. A solve that fails in `max_steps`
    Newton steps raises `ConvergenceError`; with `throw=False` it returns NaN with `converged` false,
    as it does for traced input that is out of range.

    >>> import jaxnet as jn
    >>> state = solve(jn.graphs.random_regular(20, c=3), jn.TASEP(density=0.5))
    >>> state.regime, round(float(state.current), 4)
    ('LD-HD', 0.1875)
    """
    problem.check_types(net, model)
    limit = np.int32(whole_number("max_steps", max_steps, 0, 2**30))
    model, shape = model._prepared()
    if np.prod(shape) * net.n_segments > _MAX_VALUES:
        raise ValueError(
            f"{np.prod(shape):,} parameter sets on {net.n_segments:,} segments pass the limit of "
            f"{_MAX_VALUES:,} values in one call. Use `sweep`, which keeps only summaries."
        )
    sites = checked_sites(sites)
    state = _solve(net._wiring, model, sites, limit, screen(net, model, sites, throw), shape)
    if not throw:
        return state
    advice = "Raise `max_steps`, turn on float64, or pass throw=False to inspect the result."
    if is_traced(state.converged):
        return require(state, ~state.converged, f"The solve did not converge. {advice}")
    if not np.asarray(state.converged).all():
        raise ConvergenceError(
            f"The solve did not converge in {max_steps} steps: currents at a junction are off by "
            f"{np.max(state.residual):.1e}. {advice}"
        )
    return state
