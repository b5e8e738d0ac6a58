"""A solution's derivatives, to any order, from the implicit function theorem.

They need three programs: the forward and the reverse derivative of `_local`, and one linear solve.
Gradients, Jacobians, boundaries and fits all share those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet._compiled import compiled, composed, product, stored
from jaxnet._laws import phases
from jaxnet._meanfield.equations import Equations
from jaxnet._meanfield.linear import solve_exactly
from jaxnet._meanfield.state import state_fields
from jaxnet._meanfield.stepper import Iterate

Imbalance = tuple[Array, Array]
"""The net current into each junction, and the density that is missing."""


class Varying(NamedTuple):
    """All that has a derivative. `fields` are those of a `State`."""

    fields: dict[str, Array]
    laws: PyTree
    imbalance: Imbalance


class Solution(NamedTuple):
    """The solver's last point. `labels` are the other fields of a `State`."""

    values: Varying
    labels: dict[str, Array]
    junction: Array
    stage: PyTree
    slopes: PyTree
    frozen: PyTree
    pairs: Any
    free: Any


def _nan_unless(fields: dict[str, Array], converged: Array) -> dict[str, Array]:
    factor = stored(jnp.where(converged, 1, jnp.nan))  # a product, so that derivatives are NaN too
    return {name: factor * value for name, value in fields.items()}


def solution_at(equations: Equations, iterate: Iterate) -> Solution:
    equations = equations.with_pairs(iterate.pairs).with_free(iterate.free).diluted()
    junction, frozen = iterate.junction, equations.freeze(iterate.laws, iterate.stage)
    found = equations.outcome(junction, iterate.laws, frozen)
    fields = state_fields(equations, junction, found)
    converged = stored(iterate.done & jnp.isfinite(fields["current"] + found.density))
    regime = phases.regime(found.phase, equations.wiring.counted())
    labels = {
        "phase_code": jnp.where(
            converged, equations.wiring.with_links(found.phase, phases.LINK), phases.UNSOLVED
        ),
        "regime_code": jnp.where(converged, regime, phases.UNSOLVED),
        "converged": converged,
        "residual": jnp.max(jnp.abs(found.imbalance)),
        "steps": iterate.steps,
    }
    values = Varying(
        _nan_unless(fields, converged), iterate.laws, (jnp.zeros_like(junction), jnp.zeros((), float))
    )
    return Solution(
        values, labels, junction, iterate.stage, iterate.slopes, frozen, iterate.pairs, iterate.free
    )


@jax.custom_jvp
def _laws_at(known: PyTree, junction: Array, equations: Equations, frozen: PyTree) -> PyTree:
    """`equations.laws(junction, frozen)`, whose value the solver has already computed."""
    return known


@_laws_at.defjvp
def _laws_at_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
    change = jax.jvp(lambda x, e: e.laws(x, primals[3]), primals[1:3], tangents[1:3])[1]
    return _laws_at(*primals), change


@compiled("the solver", varying=2)
def _local(junction: Array, equations: Equations, solution: Solution) -> Varying:
    """The values around a solution, as if the junctions were free."""
    equations = equations.diluted()
    laws = _laws_at(solution.values.laws, junction, equations, solution.frozen)
    fields = state_fields(equations, junction, equations.outcome(junction, laws, solution.frozen))
    imbalance = equations.residual(junction, laws, solution.frozen)
    return Varying(_nan_unless(fields, solution.labels["converged"]), laws, imbalance)


def _imbalance(junction: Array, equations: Equations, solution: Solution) -> Imbalance:
    return _local.with_value(solution.values, junction, equations, solution).imbalance


@compiled("a derivative of the solver")
def _solve_linear(given: Imbalance, backward: Array, equations: Equations, solution: Solution) -> Imbalance:
    matrix = equations.diluted().jacobian(solution.junction, solution.slopes, solution.frozen)
    either = jax.tree.map(lambda a, b: jnp.where(backward, a, b), matrix.transposed(), matrix)
    x = solve_exactly(either, given[0] + jnp.where(backward, 0, matrix.left * given[1]))
    return x, jnp.where(backward, product(matrix.left, x), 0)


@composed("a derivative of the solver", varying=3)
def _response(
    given: Imbalance, junction: Array, equations: Equations, solution: Solution, *, backward: bool
) -> Imbalance:
    """The move of the junctions that removes a small imbalance, and a zero; or the transpose of that map."""
    return _solve_linear(given, np.asarray(backward), equations, solution)


@_response.inverts
def _linearised(
    x: Imbalance, junction: Array, equations: Equations, solution: Solution, backward: bool
) -> Imbalance:
    imbalance = partial(_imbalance, equations=equations, solution=solution)
    if backward:
        return jax.vjp(imbalance, junction)[1](x)[0], np.zeros((), junction.dtype)  # type: ignore[return-value]
    return jax.jvp(imbalance, (junction,), x[:1])[1]


@composed("the solver", varying=1)
def _root(equations: Equations, solution: Solution) -> Array:
    return solution.junction


@_root.defines_change
def _root_change(change_of: Callable[..., PyTree], equations: Equations, solution: Solution) -> Array:
    junction = _root.with_value(solution.junction, equations, solution)
    forcing = change_of(lambda moved, _: _imbalance(junction, moved, solution))
    return _response(forcing, junction, equations, solution, backward=False)[0]


def differentiable(equations: Equations, solution: Solution) -> Varying:
    """The solution's values, as functions of the parameters and the pairs of its equations."""
    return _local.with_value(
        solution.values, _root.with_value(solution.junction, equations, solution), equations, solution
    )
