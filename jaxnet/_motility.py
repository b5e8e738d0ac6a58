"""How the motors of each kind move in mixed traffic, by the theory or in a simulation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import is_traced, known, warn
from jaxnet._lattice.tally import Run
from jaxnet._models.mixture import Mixture, kinds_of
from jaxnet._models.motor import Bath
from jaxnet._network import Network, labels_of
from jaxnet._pairs.steady import steady_state
from jaxnet._results import Result


@functools.cache
def of_unit_length(ring: bool) -> Network:
    """One filament, which as a `ring` is far from any end."""
    with jax.ensure_compile_time_eval():
        return Network.from_filaments(
            [[(0, 0), (0.25, 0), (0.25, 0.25), (0, 0.25), (0, 0)] if ring else [(0, 0), (1, 0)]]
        )


class KindMotility(NamedTuple):
    """In µm and seconds, toward the end that the kind walks to. `paused` is a share of the time."""

    speed: Array
    run_length: Array
    dwell_time: Array
    paused: Array


def of_kinds(model: Mixture | Bath, net: Any, result: Result | None) -> dict[str, KindMotility]:
    """Without a `result` it is the theory's, and without a `net` that on a ring."""
    if result is None:
        net = of_unit_length(ring=True) if net is None else net
        result = steady_state(net, model, True, None, True) if isinstance(net, Network) else None
    if not isinstance(net, Network) or not isinstance(result, Result):
        raise TypeError(
            "Give the mixture, its network, and then any result of `simulate` or `solve` for those."
        )
    labels_of(net, result)  # which refuses another network
    kinds, found = kinds_of(model), {}
    if kinds.keys() != result.kinds.keys():
        raise ValueError(
            f"The run has the kinds {', '.join(result.kinds)}: give the mixture that it was made with."
        )
    for name, bath in ((name, kind) for name, kind in kinds.items() if isinstance(kind, Bath)):
        step = result.site_length if isinstance(result, Run) else bath.motor.step
        if (events := result.kinds[name].events()) is None or step is None:
            raise ValueError(
                "This result did not count its events. Leave it out, or simulate "
                'Mixture({"name": motor.at(...)}).'
            )
        if (seen := known(events.leaving)) is not None and not seen.all():
            warn(
                f"No motor of {name!r} ended its run, so that has no length or time. Raise `time`, or "
                "its concentration."
            )
        xp = jnp if is_traced((events, step)) else np
        bound, paused, steps, leaving = map(xp.asarray, events)
        distance = (bath.motor.direction or 1) * xp.asarray(step) * steps
        with np.errstate(divide="ignore", invalid="ignore"):
            found[name] = KindMotility(distance / bound, distance / leaving, bound / leaving, paused / bound)
    return found
