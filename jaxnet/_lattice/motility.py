"""How the motors of each kind moved in a simulation."""

from typing import Any, NamedTuple

import numpy as np

from jaxnet._checks import warn
from jaxnet._lattice.tally import Run
from jaxnet._models.mixture import ALONE, Mixture
from jaxnet._models.motor import Bath, no_theory
from jaxnet._network import Network, labels_of


class KindMotility(NamedTuple):
    """In µm and seconds, toward the end that the kind walks to. `paused` is a share of the time."""

    speed: Any
    run_length: Any
    dwell_time: Any
    paused: Any


def of_kinds(model: Mixture | Bath, net: Any, run: Any) -> dict[str, KindMotility]:
    if run is None:
        raise no_theory(["the motility of a `Mixture` without its `run`"])
    if not isinstance(net, Network) or not isinstance(run, Run):
        raise TypeError("Give the mixture, its network, and then what `simulate` returned for those.")
    labels_of(net, run)  # which refuses another network
    kinds, found = model.kinds if isinstance(model, Mixture) else {ALONE: model}, {}
    if kinds.keys() != run.kinds.keys():
        raise ValueError(
            f"The run has the kinds {', '.join(run.kinds)}: give the mixture that it was made with."
        )
    for name, bath in ((name, kind) for name, kind in kinds.items() if isinstance(kind, Bath)):
        if (events := run.kinds[name].events()) is None or run.site_length is None:
            raise ValueError('This run did not count its events. Simulate Mixture({"name": motor.at(...)}).')
        if not np.all(events.leaving):
            warn(f"No motor of {name!r} ended its run, so that has no length or time. Raise `time`.")
        speed = (bath.motor.direction or 1) * run.site_length * events.steps
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.divide(
                [speed, speed, events.bound, events.paused],
                [events.bound, events.leaving, events.leaving, events.bound],
            )
        found[name] = KindMotility(*ratios)
    return found
