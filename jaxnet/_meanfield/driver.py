"""Runs the Newton steps through jaxopt, and gives the root its derivative.

This is the only module that imports jaxopt. Its implicit differentiation has no forward mode, so
the derivative is ours.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._fusion import stacked, stored
from jaxnet._meanfield.junctions import Equations, Iterate
from jaxnet._meanfield.linear import solve_exactly

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt.base import IterativeSolver, OptStep


class _Progress(NamedTuple):
    error: Array | None


@dataclasses.dataclass(eq=False)
class _Newton(IterativeSolver):
    """jaxopt iterates while `error` exceeds `tol`; the equations say when they are solved."""

    unstack: Callable[[list[Array]], Iterate]
    maxiter: int = 2**31 - 1
    tol: float = 0.5
    implicit_diff: bool = False
    jit: bool = True
    unroll: bool = False
    verbose: bool = False

    def init_state(self, stacks: list[Array], equations: Equations, limit: Array) -> _Progress:
        return _Progress(None)

    def update(self, stacks: list[Array], state: _Progress, equations: Equations, limit: Array) -> OptStep:
        # jaxopt calls this once before its loop. Stepping there would compile the step twice.
        if state.error is not None:
            stacks = stored(stacked(equations.step(self.unstack(stacks)))[0])
        return OptStep(stacks, _Progress(unfinished(self.unstack(stacks), limit).astype(float)))


def unfinished(iterate: Iterate, limit: Array) -> Array:
    return ~iterate.done & (iterate.steps <= limit) & ~jnp.isnan(iterate.last_norm)


def converge(equations: Equations, iterate: Iterate, limit: Array) -> Iterate:
    """Step until solved or out of steps. The caller must look at `done`."""
    iterate, equations = jax.lax.stop_gradient((iterate, equations))
    stacks, unstack = stacked(iterate)
    return unstack(_Newton(unstack).run(stacks, equations, limit).params)


@jax.custom_jvp
def root(junction: Array, equations: Equations, frozen: Any, laws: Any) -> Array:
    """`junction`, which solves the equations, as a function of their parameters."""
    return junction


@root.defjvp
def _root_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, equations, frozen, laws = primals
    junction = root(*primals)
    # Constants where the derivative is taken, at any order.
    fixed, point, laws = jax.lax.stop_gradient((equations, junction, laws))
    matrix, pinned = fixed.jacobian(point, laws, frozen)

    def residual(x: Array, e: Equations) -> Array:
        """Regular, where the plain balance is singular, and with the same root."""
        balance, missing = e.residual(x, laws_at(laws[0], x, e, frozen), frozen)
        return balance + matrix.left * missing + jnp.where(pinned, point - x, 0)

    _, forcing = jax.jvp(lambda e: residual(junction, e), (equations,), (tangents[1],))
    _, response = jax.linearize(lambda x: -residual(x, equations), junction)
    return junction, jax.lax.custom_linear_solve(
        response,
        forcing,
        solve=lambda _, b: solve_exactly(matrix, b),
        transpose_solve=lambda _, b: solve_exactly(matrix.transposed(), b),
    )


@jax.custom_jvp
def laws_at(known: Any, junction: Array, equations: Equations, frozen: Any) -> Any:
    """`equations.laws(junction, frozen)`, whose value the solver has already computed."""
    return known


@laws_at.defjvp
def _laws_at_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    change = jax.jvp(lambda x, e: e.laws(x, primals[3]), primals[1:3], tangents[1:3])[1]
    return laws_at(*primals), change


def solution(equations: Equations, iterate: Iterate) -> tuple[Array, Any, Any]:
    """The junctions, segment laws and frozen choices at the solver's last point, differentiable."""
    frozen = jax.lax.stop_gradient(equations).freeze(iterate)
    junction = root(iterate.junction, equations, frozen, iterate.laws)
    laws = laws_at(iterate.laws[0], junction, equations, frozen)
    return junction, laws, frozen
