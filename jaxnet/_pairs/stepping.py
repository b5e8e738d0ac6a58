"""Mixed traffic in time: implicit steps of the pair equations, by the second-order backward formula.

Each step is a fixed share longer than the last, so their number does not depend on how long a film is.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _resources
from jaxnet._checks import ConvergenceError, float_type, nan_where, require
from jaxnet._compiled import compiled, lengthened, standard, trimmed
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture
from jaxnet._models.motor import Bath
from jaxnet._network import Network
from jaxnet._pairs.equations import Problem, Unknowns
from jaxnet._pairs.readout import Readout, fields_of
from jaxnet._pairs.results import MixedFilm, profiles_of
from jaxnet._pairs.root import MOST_STEPS, extrapolated, root
from jaxnet._pairs.system import System
from jaxnet._pairs.theory import Theory, for_each
from jaxnet._results import Initial
from jaxnet._types import Numeric, Values

STEPS = 160  # in a film of 10⁵ hops, each is 7% longer than the last, which leaves 0.1% of a relaxation
_SHORTEST = 1e-3  # hops, for a film whose only time is 0
_FRAMES = 4  # up to which films share a program
_KEPT = 3  # arrays as large as the unknowns, for each step
_NOT_FILMED = ("alpha", "beta", "residual", "phase_code", "regime_code", "_events")


@compiled("a film of mixed traffic", varying=4, waits=True)
def _filmed(system: System, start: Unknowns, times: Array, readout: Readout, limit: Array) -> PyTree:
    """The unknowns and the fields at these times, and whether all steps converged."""
    span = jnp.log1p(jnp.maximum(times[-1], _SHORTEST)) / STEPS
    lengths = jnp.expm1(span) * jnp.exp(span * np.arange(STEPS))

    def step(carried: tuple[Unknowns, Unknowns, Array], given: tuple[Array, Array]) -> PyTree:
        (x, last, sound), (length, ratio) = carried, given
        onward = functools.partial(extrapolated, x, last, system=system)
        problem = Problem(system, onward(ratio**2 / (1 + 2 * ratio)), (1 + 2 * ratio) / (1 + ratio) / length)
        found = root(problem, onward(ratio), ratio == 0, jnp.where(sound, limit, 0))
        return (found.x, x, found.done), (found.x, problem.before, problem.haste)

    ratios = jnp.where(np.arange(STEPS) > 0, jnp.exp(span), 0)
    (*_, sound), steps = jax.lax.scan(step, (start, start, jnp.array(True)), (lengths, ratios))
    steps = jax.tree.map(
        lambda first, v: jnp.concatenate([first[None], v]), (start, start, steps[2][0]), steps
    )

    def frame(time: Array) -> PyTree:
        before = jnp.clip(jax.lax.stop_gradient(jnp.log1p(time) / span).astype(np.int32), 0, STEPS - 1)
        share = (time - jnp.expm1(span * before)) / lengths[before]
        around = jax.tree.map(lambda v: jax.lax.dynamic_slice_in_dim(v, before, 2), steps)
        both = (
            around[0],
            jax.lax.map(lambda own: fields_of(own[0], Problem(system, *own[1:]), readout), around),
        )
        return jax.tree.map(lambda v: v[0] + (share * (v[1] - v[0])).astype(v.dtype), both)

    return jax.lax.map(frame, times), sound


def film_of(
    net: Network,
    model: Model | Bath | Mixture,
    times: Values,
    sites: Numeric,
    start: Initial,
    cells: int,
    max_steps: int | None,
    throw: bool,
    valid: Values,
) -> MixedFilm:
    """As for `evolve`. It is NaN unless the `times` are `valid`."""
    if max_steps is not None and max_steps < STEPS:
        raise ValueError(f"Mixed traffic takes {STEPS} steps, and `max_steps` is {max_steps:,}: raise it.")

    def filmed(theory: Theory) -> MixedFilm:
        first, frames = theory.started(start), standard(len(times), _FRAMES)
        size = float_type().itemsize * sum(v.size for v in first) * _KEPT * (STEPS + frames)
        _resources.require_memory(size, "This film", "Use fewer times or kinds, or `solve`.")
        steps = lengthened(theory.units.in_steps(times), frames).astype(float_type())
        found, sound = _filmed(theory.system, first, steps, theory.readout, theory.limit(MOST_STEPS * valid))
        if throw:
            message = "A step in time did not converge. Turn on float64, or use `simulate`."
            require(~sound, message, ConvergenceError)
        found = nan_where(found, ~sound, (theory.system, first, steps))
        x, fields = jax.tree.map(lambda v: trimmed(v, len(times), 0), found)
        films = []
        for own in theory.by_kind(fields, len(times)):
            own["_profiles"] = profiles_of(own.pop("_cells"), cells, net.n_segments)
            films.append(
                MixedFilm(jnp.asarray(times), **{k: v for k, v in own.items() if k not in _NOT_FILMED})
            )
        return theory.joined(films, x)

    return for_each(net, model, sites, throw, filmed)
