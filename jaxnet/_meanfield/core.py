"""The compiled solver: one program for each kind of model and size of network, whatever it is used for."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import Numbers, float_type
from jaxnet._compiled import compiled, on_device
from jaxnet._meanfield import pairs
from jaxnet._meanfield.driver import converge
from jaxnet._meanfield.equations import Equations
from jaxnet._meanfield.feedback import differentiable
from jaxnet._meanfield.finite import FiniteSegments
from jaxnet._meanfield.finite_steps import FiniteStepper
from jaxnet._meanfield.implicit import Solution, solution_at
from jaxnet._meanfield.long import LongSegments
from jaxnet._meanfield.long_steps import LongStepper
from jaxnet._meanfield.stepper import Stepper
from jaxnet._models import Model
from jaxnet._network import Wiring

MAX_STEPS = 5000


class Hint(NamedTuple):
    """The solution on long segments for nearby parameters, to start from if it is `useful`."""

    useful: Array
    junction: Array
    anchor: Array
    side: Array
    pairs: Any = None


@functools.lru_cache(maxsize=4)
def _blank(junctions: int, segments: int, dtype: np.dtype) -> Hint:
    return Hint(*map(on_device, (np.False_, np.zeros(junctions, dtype), *np.zeros((2, segments), dtype))))


def no_hint(equations: Equations) -> Hint:
    wiring = equations.wiring
    return _blank(wiring.n_junctions, len(wiring.source), float_type())._replace(pairs=equations.pairs)


def equations_for(wiring: Wiring, model: Model, sites: Array | None, correlations: bool = False) -> Any:
    factors = None
    if correlations:  # they make each segment different, as routing weights do
        factors, even = (
            np.ones((2, pairs.count(wiring)), float_type()),
            np.ones(len(wiring.source), float_type()),
        )
        wiring = wiring._replace(routing=even) if wiring.is_uniform else wiring
    if sites is None:
        return LongSegments(wiring, model, pairs=factors)
    return FiniteSegments(wiring, model, sites, pairs=factors)


def stepper_for(equations: Equations) -> Stepper:
    return FiniteStepper(equations) if isinstance(equations, FiniteSegments) else LongStepper(equations)  # type: ignore[arg-type]


@compiled("the solver")
def settle(equations: Equations, limit: Array, valid: Array, hint: Hint | None) -> Solution:
    """Take up to `limit` steps, or none unless the input is `valid`."""
    stepper = stepper_for(equations)
    start = stepper.start()
    if hint is not None:
        stage = start.stage._replace(anchor=hint.anchor, side=hint.side)
        warm = stepper.restart(start._replace(junction=hint.junction, stage=stage, pairs=hint.pairs))
        start = jax.tree.map(lambda a, b: jnp.where(hint.useful, a, b), warm, start)
    iterate = converge(stepper, start, jnp.where(valid, limit, start.steps - 1))
    return solution_at(equations, iterate._replace(done=iterate.done & valid))


def steady_state(equations: Equations, limit: Numbers, valid: Numbers) -> tuple[dict[str, Array], ...]:
    """The fields of a `State` that have derivatives, and the others."""
    hint = no_hint(equations) if isinstance(equations, LongSegments) else None
    solution = settle(equations, limit, valid, hint)
    return differentiable(equations, solution).fields, solution.labels
