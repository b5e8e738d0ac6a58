"""The law of a finite segment, whatever happens on it."""

import functools

from jaxnet._compiled import in_blocks
from jaxnet._laws import finite_crowded, finite_langmuir, finite_pasep, finite_tasep
from jaxnet._laws.branches import Flow
from jaxnet._laws.fitted import FITTED, Weights
from jaxnet._laws.setting import Setting


def _at_ends(setting: Setting, weights: Weights) -> Flow:
    if setting.size is not None:
        return finite_crowded.flow(setting, weights)
    if setting.exchange is not None:
        return finite_langmuir.flow(setting, weights)
    if setting.q is None:
        current, density = finite_tasep.tasep(setting.rate[0], setting.rate[1], setting.sites[0])
    else:
        current, density, *_ = finite_pasep.pasep(setting, finite_pasep.backsteps(setting, weights))
    return Flow(current, current, current, density)


def at_ends(setting: Setting, weights: Weights = FITTED) -> Flow:
    """All that a solver's step needs. The mean current is only that of the two ends."""
    return in_blocks(functools.partial(_at_ends, weights=weights), setting)


def completed(setting: Setting, ends: Flow, weights: Weights = FITTED) -> Flow:
    """With the means along the segment, which no step of the solver needs."""
    if setting.size is not None:
        return in_blocks(finite_crowded.completed, setting, ends)
    if setting.exchange is None:
        return ends
    mean = in_blocks(functools.partial(finite_langmuir.mean_current, weights=weights), setting, ends)
    return ends._replace(current=mean)


def flow(setting: Setting, weights: Weights = FITTED) -> Flow:
    return completed(setting, at_ends(setting, weights), weights)
