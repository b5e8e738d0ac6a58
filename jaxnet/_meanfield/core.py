"""The compiled solver: one program for each kind of model and size of network, whatever it is used for."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import float_type, is_traced, unchecked
from jaxnet._compiled import compiled, on_device
from jaxnet._meanfield.driver import converge
from jaxnet._meanfield.equations import Equations
from jaxnet._meanfield.finite import FiniteSegments
from jaxnet._meanfield.finite_steps import FiniteStepper
from jaxnet._meanfield.implicit import Solution, solution_at
from jaxnet._meanfield.joined import JoinedSegments
from jaxnet._meanfield.long import LongSegments
from jaxnet._meanfield.long_steps import LongStepper
from jaxnet._meanfield.stepper import Hint, Iterate, Stepper
from jaxnet._models.rates import Rates
from jaxnet._process.process import Process
from jaxnet._resources import at_once

MAX_STEPS = 5000


@functools.lru_cache(maxsize=4)
def _blank(junctions: int, segments: int, dtype: np.dtype) -> Hint:
    return Hint(
        *map(on_device, [np.False_, np.False_]),
        *(on_device(np.zeros(n, dtype)) for n in (junctions, segments, segments)),
    )


def no_hint(equations: Equations) -> Hint:
    wiring = equations.wiring
    return _blank(wiring.n_junctions, len(wiring.source), float_type())._replace(pairs=equations.pairs)


def equations_for(process: Process, correlations: bool) -> Equations:
    wiring, factors = process.wiring, None
    if correlations:  # they make each segment different, as routing weights do
        factors = np.ones((2, 2 * len(wiring.source) + len(process.links.rate)), float_type())
        wiring = (
            wiring._replace(routing=np.ones(len(wiring.source), float_type()))
            if wiring.is_uniform
            else wiring
        )
    joins = correlations and isinstance(process.law, Rates) and (wiring.is_open or wiring.links)
    kind = LongSegments if process.sites is None else JoinedSegments if joins else FiniteSegments
    return unchecked(kind, {"process": process._replace(wiring=wiring), "pairs": factors, "free": None})


def stepper_for(equations: Equations) -> Stepper:
    return FiniteStepper(equations) if isinstance(equations, FiniteSegments) else LongStepper(equations)  # type: ignore[arg-type]


@compiled("the solver")
def _iterated(equations: Equations, limit: Array, valid: Array, hint: Hint | None) -> Iterate:
    stepper = stepper_for(equations)
    start = stepper.start(hint)
    iterate = converge(stepper.step, start, jnp.where(valid, limit, start.steps - 1))
    return iterate._replace(done=iterate.done & valid)


@compiled("the solver's results")
def _solution(equations: Equations, iterate: Iterate) -> Solution:
    return solution_at(equations, iterate)


@compiled("the solver", one_kernel=lambda *_: True)
def settle(equations: LongSegments, limit: Array, valid: Array, hint: Hint | None) -> Solution:
    """Take up to `limit` steps, or none unless the input is `valid`."""
    return solution_at(equations, _iterated.inline(equations, limit, valid, hint))


def settle_finite(
    equations: Equations, limit: Array | np.integer, valid: Array, hint: Hint | None
) -> Solution:
    """Likewise. These long laws are two programs, so that both cores compile."""
    given = equations, limit, valid, hint
    if _iterated.is_new(*given) and not is_traced(given := jax.lax.stop_gradient(given)):
        blank = _iterated.blank(*given)
        at_once(lambda: _iterated.prepare(*given), lambda: _solution.prepare(given[0], blank))
    return _solution(equations, _iterated(equations, limit, valid, hint))
