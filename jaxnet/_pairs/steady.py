"""The steady state of mixed traffic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import nan_where
from jaxnet._laws import phases
from jaxnet._meanfield.solve import require_converged
from jaxnet._network import Network
from jaxnet._pairs.readout import fields_of
from jaxnet._pairs.results import MixedState, unknowns_of
from jaxnet._pairs.root import MOST_STEPS, root
from jaxnet._pairs.theory import Theory, for_each


def steady_state(
    net: Network, model: Any, sites: Any, start: Any, throw: bool, limit: int = MOST_STEPS
) -> MixedState:
    """As for `solve`."""
    limit = min(limit, MOST_STEPS)

    def solved(theory: Theory) -> MixedState:
        theory.require_steady_state()
        problem, guess = theory.at_rest(), theory.started(start)
        found = root(problem, guess, np.bool_(unknowns_of(start) is None), theory.limit(limit))
        fields = fields_of(found.x, problem, theory.readout)
        fields = nan_where(fields, ~found.done, problem)
        xp = jnp if isinstance(found.done, jax.core.Tracer) else np
        codes = {k: xp.where(found.done, fields[k], phases.UNSOLVED) for k in ("phase_code", "regime_code")}
        each = theory.by_kind(fields | codes)
        alike: dict[str, Any] = {"converged": found.done, "steps": found.steps, "_links": theory.links}
        return theory.joined([MixedState(**own, **alike) for own in each], found.x)

    state = for_each(net, model, sites, throw, solved)
    if throw:
        require_converged(state, limit)
    return state
