"""The steady state by the segment laws: checks, padding and batches around the compiled core."""

import math
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxnet._checks import ConvergenceError, known, nan_where, passes, require, unchecked
from jaxnet._compiled import kept_number, padded, trimmed
from jaxnet._meanfield.core import equations_for, no_hint, settle, settle_finite
from jaxnet._meanfield.feedback import differentiable
from jaxnet._meanfield.state import State
from jaxnet._models.base import Model
from jaxnet._models.exclusion import PARTS
from jaxnet._models.motor import Bath
from jaxnet._network import Network
from jaxnet._process.describe import describe
from jaxnet._process.process import Batch, Process, Units
from jaxnet._process.start import Start
from jaxnet._results import Initial
from jaxnet._types import Numeric

STEP_LIMIT = 2**30  # which leaves room in an int32
_MAX_VALUES = 50_000_000  # segments times parameter sets in one call


def check_correlations(correlations: bool) -> None:
    if not isinstance(correlations, bool | np.bool_):
        raise ValueError(f"`correlations` must be True or False, got {correlations!r}.")


def described(
    net: Network, model: Model | Bath, sites: Numeric | None, correlations: bool, throw: bool
) -> Batch:
    """Mean field can use any law. Correlations follow from the rules of hopping."""
    check_correlations(correlations)
    honours = [name for name in PARTS if (sites is not None if name == "finite" else not correlations)]
    batch = describe(net, model, sites, "`correlations=True`" if correlations else "`solve`", honours, throw)
    if correlations and (size := batch.members.law.size) is not None:
        message = "`correlations=True` knows only motors of one site. Leave it out, or the motor's `size`."
        batch = batch._replace(valid=batch.valid & passes(size != 1, message, throw))
    return batch


def require_converged(state: State, limit: int, remedy: str = "Raise `max_steps`") -> None:
    advice = f"{remedy}, turn on float64, or pass throw=False to inspect the result."
    if (converged := known(state.converged)) is None:
        require(~state.converged, f"The solve did not converge. {advice}", ConvergenceError)
    elif not converged.all():
        raise ConvergenceError(
            f"The solve did not converge in {limit} steps: currents at a junction are off by "
            f"{np.max(jax.lax.stop_gradient(state.residual)):.1e}. {advice}"
        )


def steady_state(
    net: Network,
    model: Model | Bath,
    sites: Numeric | None,
    correlations: bool,
    start: Initial,
    throw: bool,
    limit: int,
) -> State:
    """As for `solve`."""
    batch = described(net, model, sites, correlations, throw)
    sets, junctions, segments = math.prod(batch.shape), net.n_junctions, net.n_segments
    if sets * segments > _MAX_VALUES:
        raise ValueError(
            f"{sets:,} parameter sets on {segments:,} segments pass the limit of "
            f"{_MAX_VALUES:,} values in one call. Use `sweep`, which keeps only summaries."
        )
    first, valid = None if start is None else Start.of(start, net), batch.valid
    for fault in first.faults() if first else ():
        valid &= passes(*fault, throw)

    def solved(process: Process, units: Units) -> dict[str, Array]:
        equations = equations_for(process, correlations)
        hint = no_hint(equations) if first or process.sites is None else None
        if first and hint:
            junction = padded(first.junctions, len(hint.junction), 0)
            anchor = padded(first.segments, len(hint.anchor), 0)
            hint = hint._replace(useful=np.True_, junction=cast(Array, junction), anchor=anchor)
        solution = (settle if process.sites is None else settle_finite)(
            equations, kept_number(np.int32(limit)), kept_number(valid), hint
        )
        fields = differentiable(equations, solution).fields
        fields = fields | {name: units.per_time(v) for name, v in fields.items() if "current" in name}
        fields = fields if throw else nan_where(fields, ~solution.labels["converged"], (process, units))
        return fields | solution.labels | {"_true_sites": units.sites}

    found = batch._replace(wiring=batch.wiring.standard()).each(solved)
    # The solver is now running, and all that comes before a look at its arrays costs no time.
    fixed = {"time_unit": batch.members.units.name, "_links": segments - len(batch.wiring.source)}
    fixed["_weight"] = batch.weight()
    for name in [name for name, values in found.items() if getattr(values, "ndim", 0) > len(batch.shape)]:
        found[name] = trimmed(found[name], junctions if name == "junction_density" else segments)
    state = unchecked(State, {"_finite": None, "free_concentration": None} | found | fixed)
    if throw:
        require_converged(state, limit)
    return state
