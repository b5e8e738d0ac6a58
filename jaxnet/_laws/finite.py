"""The law of a finite segment, whatever happens on it."""

import functools

from jax import Array

from jaxnet._compiled import in_blocks
from jaxnet._laws import finite_crowded, finite_langmuir, finite_pasep, finite_tasep, lone
from jaxnet._laws.branches import Flow
from jaxnet._laws.fitted import FITTED, Weights
from jaxnet._laws.setting import Setting


def _fitted(setting: Setting, weights: Weights) -> Flow:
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
    return in_blocks(lambda block: lone.kept(block, _fitted(block, weights)), setting)


def _completed(setting: Setting, ends: Flow, weights: Weights) -> Flow:
    fitted = ends._replace(current=finite_langmuir.mean_current(setting, ends, weights))
    return ends._replace(current=lone.kept_means(setting, fitted).current)


def completed(setting: Setting, ends: Flow, weights: Weights = FITTED, filament: Array | None = None) -> Flow:
    """With the means along the segment, which no step of the solver needs. Some may share a `filament`."""
    if setting.exchange is None:
        return ends
    if setting.size is None:
        return in_blocks(functools.partial(_completed, weights=weights), setting, ends)
    return in_blocks(lone.kept_means, setting, finite_crowded.completed(setting, ends, weights, filament))


def flow(setting: Setting, weights: Weights = FITTED) -> Flow:
    return completed(setting, at_ends(setting, weights), weights)


def density(setting: Setting) -> Array:
    """That of the `flow`, without tracing the mean current where it has no part in it."""
    return (at_ends if setting.size is None else flow)(setting).density
