"""Derivatives through the pairs and the pool: fixed points of maps that solve for the junctions."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet._checks import by_precision
from jaxnet._compiled import compiled, composed, looping, repeat
from jaxnet._meanfield import implicit
from jaxnet._meanfield.equations import Equations
from jaxnet._meanfield.implicit import Solution, Varying
from jaxnet._types import not_none

_TITLE = "a derivative of the correlations"
_TERMS = 2000  # of the series, which shrinks as fast as the solver's last steps did


@compiled(_TITLE, varying=2)
def _updated(equations: Equations, fields: dict[str, Array]) -> Array:
    into, out = (fields[name][: len(equations.wiring.source)] for name in ("current_in", "current_out"))
    return equations.diluted().updated_pairs(fields["junction_density"], into, out)[0]


def _mapped(pairs: Array, equations: Equations, solution: Solution) -> Array:
    paired = equations.with_pairs(pairs)
    return _updated(paired, implicit.differentiable(paired, solution).fields)


def _pushed(x: Array, pairs: Array, equations: Equations, solution: Solution, backward: bool) -> Array:
    """The map's derivative in the pairs, or its transpose, times `x`."""
    mapped = partial(_mapped, equations=equations, solution=solution)
    return jax.vjp(mapped, pairs)[1](x)[0] if backward else jax.jvp(mapped, (pairs,), (x,))[1]


class _Series(NamedTuple):
    total: Array
    term: Array
    terms: Array
    going: Array


@composed(_TITLE)
def _extended(where: tuple[PyTree, ...], series: _Series, *, backward: bool) -> _Series:
    term = _pushed(series.term, *where, backward)  # type: ignore[call-arg]
    large = jnp.max(jnp.abs(term)) > by_precision(1e-11, 1e-5) * jnp.max(jnp.abs(series.total))
    total = jnp.where(large & (series.terms >= _TERMS), jnp.nan, series.total + term)
    return _Series(total, term, series.terms + 1, large & (series.terms < _TERMS))


@looping(_TITLE, varying=3)
def _amplified(
    given: Array, pairs: Array, equations: Equations, solution: Solution, *, backward: bool
) -> Array:
    """What a small change of the pairs grows to, as the junctions answer it; or the transpose of that map."""
    step = partial(_extended, (pairs, equations, solution), backward=backward)
    return repeat(step, _Series(given, given, np.int32(0), np.True_), lambda s: s.going).total  # type: ignore[arg-type]


@_amplified.inverts
def _linearised(x: Array, *where: PyTree) -> Array:
    return _pushed(x, *where) - x


@composed(_TITLE, varying=1)
def _pairs(equations: Equations, solution: Solution) -> Array:
    return solution.pairs


@_pairs.defines_change
def _pairs_change(change_of: Callable[..., PyTree], equations: Equations, solution: Solution) -> Array:
    pairs = _pairs.with_value(solution.pairs, equations, solution)
    return _amplified(change_of(partial(_mapped, pairs)), pairs, equations, solution, backward=False)


def _paired(equations: Equations, solution: Solution) -> Varying:
    if solution.pairs is not None:
        equations = equations.with_pairs(_pairs.with_value(solution.pairs, equations, solution))
    return implicit.differentiable(equations, solution)


def _unplaced(free: Array, equations: Equations, solution: Solution) -> Array:
    """The share of the pool that is neither free nor bound."""
    found = _paired(equations.with_free(free), solution).fields["free_concentration"]
    return found / not_none(equations.process.pool).concentration - free


@composed("a derivative of the pool", varying=1)
def _free(equations: Equations, solution: Solution) -> Array:
    return solution.free


@_free.defines_change
def _free_change(change_of: Callable[..., PyTree], equations: Equations, solution: Solution) -> Array:
    free = _free.with_value(solution.free, equations, solution)
    slope = jax.jvp(lambda share: _unplaced(share, equations, solution), (free,), (jnp.ones_like(free),))[1]
    return -change_of(partial(_unplaced, free)) / slope


def differentiable(equations: Equations, solution: Solution) -> Varying:
    """The solution's values as functions of the parameters, with or without correlations and a pool."""
    if solution.free is not None:
        equations = equations.with_free(_free.with_value(solution.free, equations, solution))
    return _paired(equations, solution)
