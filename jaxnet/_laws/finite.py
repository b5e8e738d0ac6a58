"""The law of a finite segment, whatever happens on it."""

import functools

from jax import Array

from jaxnet._compiled import in_blocks
from jaxnet._laws import finite_langmuir, finite_pasep, finite_tasep
from jaxnet._laws.branches import Flow
from jaxnet._laws.fitted import FITTED, Weights
from jaxnet._laws.setting import Setting


def _at_ends(setting: Setting, weights: Weights) -> Flow:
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


def mean_current(setting: Setting, ends: Flow, weights: Weights = FITTED) -> Array:
    if setting.exchange is None:
        return ends.current
    return in_blocks(functools.partial(finite_langmuir.mean_current, weights=weights), setting, ends)


def flow(setting: Setting, weights: Weights = FITTED) -> Flow:
    ends = at_ends(setting, weights)
    return ends._replace(current=mean_current(setting, ends, weights))
