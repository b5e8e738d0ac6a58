"""The steady state of mixed traffic."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced, nan_where
from jaxnet._laws import phases
from jaxnet._meanfield.solve import require_converged
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture
from jaxnet._models.motor import Bath
from jaxnet._network import Network
from jaxnet._pairs.readout import fields_of
from jaxnet._pairs.results import MixedState
from jaxnet._pairs.root import MOST_STEPS, root, search
from jaxnet._pairs.theory import Theory, for_each
from jaxnet._resources import at_once
from jaxnet._results import Initial
from jaxnet._types import Numeric


def steady_state(
    net: Network,
    model: Model | Bath | Mixture,
    sites: Numeric,
    start: Initial,
    throw: bool,
    limit: int = MOST_STEPS,
) -> MixedState:
    """As for `solve`."""
    limit = min(limit, MOST_STEPS)

    def solved(theory: Theory) -> MixedState:
        theory.require_steady_state()
        problem, guess = theory.at_rest(), theory.started(start)
        given = problem, guess, np.bool_(theory.resumed(start) is None), theory.limit(limit)
        if search.is_new(*given) and not is_traced((given, theory.readout)):
            at_once(lambda: search.prepare(*given), lambda: fields_of.prepare(guess, problem, theory.readout))
        found = root(*given)
        fields = fields_of(found.x, problem, theory.readout)
        fields = nan_where(fields, ~found.done, problem)
        xp = jnp if is_traced(found.done) else np
        codes = {k: xp.where(found.done, fields[k], phases.UNSOLVED) for k in ("phase_code", "regime_code")}
        each = theory.by_kind(fields | codes)
        alike: dict[str, Any] = {"converged": found.done, "steps": found.steps, "_links": theory.links}
        return theory.joined([MixedState(**own, **alike) for own in each], found.x)

    state = for_each(net, model, sites, throw, solved)
    if throw:
        require_converged(state, limit, "Raise `max_steps`" if limit < MOST_STEPS else "Use `simulate`")
    return state
