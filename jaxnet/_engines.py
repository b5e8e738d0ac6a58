"""`solve` and `evolve`: one steady motor goes to the segment laws, and mixed traffic to the pair theory."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxnet._checks import guarded, in_range, is_traced, on_host, outside, passes, whole_number
from jaxnet._evolution import evolve as scheme
from jaxnet._evolution.film import Film
from jaxnet._meanfield import solve as laws
from jaxnet._meanfield.core import MAX_STEPS
from jaxnet._meanfield.state import State
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture, Obstacle, kinds_of
from jaxnet._models.motor import Bath
from jaxnet._network import Network
from jaxnet._pairs import steady, stepping
from jaxnet._process.describe import with_sites
from jaxnet._process.traffic import is_mixed
from jaxnet._results import Initial, Result, with_kinds
from jaxnet._types import Numbers, Numeric, Values

R = TypeVar("R", bound=Result)


def _on_one_lane(net: Network, model: Any) -> tuple[Network, Bath | Model | Obstacle] | None:
    """The network and the motor, if the segment laws have them on one lane and in no mixture."""
    (first, *others), lane = kinds_of(model).values(), net.replace(lanes=1) if net.lanes > 1 else net
    shares_a_pool = net.lanes > 1 and getattr(first, "volume", None) is not None
    return None if others or shares_a_pool or is_mixed(lane, first) else (lane, first)


def _by_laws(engine: Callable[..., R], net: Network, model: Any, start: Initial) -> R | None:
    if not is_mixed(net, model):
        return engine(net, model, start)
    if (alone := _on_one_lane(net, model)) is None:
        return None
    (name,) = kinds_of(model)
    found = engine(*alone, start[name] if isinstance(start, Mapping) and start.keys() == {name} else start)
    summed = {k: net.lanes * v for k, v in vars(found).items() if "current" in k and net.lanes > 1}
    return with_kinds([dataclasses.replace(found, **summed)], (name,), (), net.lanes)


@guarded
def solve(
    net: Network,
    model: Model | Bath | Mixture,
    *,
    sites: Numeric | None = None,
    correlations: bool = False,
    start: Initial = None,
    throw: bool = True,
    max_steps: int = MAX_STEPS,
) -> State:
    """The steady state of the traffic on a network, by theory.

    Currents balance at every junction, and each segment is an open exclusion process between its two
    junctions. Mixed traffic goes to the pair theory, which always has true sites and correlations. Its result
    has `kinds`, and a `doubt` on each one's current, which is warned of above 10%.

    Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Args:
        net: The network.
        model: A model such as `TASEP(0.4)`, a `motor.at(concentration)`, or a `Mixture`. Parameters that are
            arrays give results with those leading axes.
        sites: The number of sites on a segment of mean length, up to 1e6; or True for a motor's true number.
            By default segments are infinitely long. For a motor, a number gives a coarser lattice with the
            same Ω, speed and end densities, whose results are scaled to the real motor's.
        correlations: Whether a junction is correlated with its neighbouring sites. That removes most of the
            error in the currents. It needs motors of one site.
        start: Where the search begins, as for `evolve`. It changes the result only where conservation leaves
            a wall's place open.
        throw: Whether a solve that fails raises `ConvergenceError`. If not, it gives NaN with `converged`
            false, as does traced input that is out of range.
        max_steps: The most Newton steps. Mixed traffic takes no more than 500.

    Returns:
        A `State`.

    >>> state = jn.solve(jn.graphs.random_regular(20, c=3), jn.TASEP(density=0.5))
    >>> state.regime, round(float(state.current), 4)
    ('LD-HD', 0.1875)
    """
    limit = whole_number("max_steps", max_steps, 0, laws.STEP_LIMIT)
    laws.check_correlations(correlations)

    def by_laws(net: Network, model: Any, start: Initial) -> State:
        return laws.steady_state(net, model, sites, correlations, start, throw, limit)

    if found := _by_laws(by_laws, net, model, start):
        return found
    if isinstance(model, Model) and (sites is None or sites is False):
        raise ValueError("A profile of factors needs segments of finite length: give `sites`.")
    return steady.steady_state(
        net, model, True if sites is None or sites is False else sites, start, throw, limit
    )


@guarded
def evolve(
    net: Network,
    model: Model | Bath | Mixture,
    times: Float[Values, " times"] | Sequence[float],
    *,
    sites: Numeric | None = None,
    start: Initial = None,
    cells: int = 20,
    max_steps: int | None = None,
    throw: bool = True,
) -> Film:
    """Densities and currents through time, by theory.

    Works under `jit`, `vmap`, `grad` and `jacfwd`, in the times too. Mixed traffic has the theory and the
    `doubt` of `solve`, in 160 implicit steps that lengthen, however long the film.

    Args:
        net: The network.
        model: As for `solve`.
        times: Rising times after the start, of shape (times,): in seconds for a motor, else in 1/p.
        sites: The sites on a segment of mean length: by default a motor's true number, or 100. A motor's
            junctions are among those sites, and a model's are one more each.
        start: A density per site, one for each segment, or any result, with its profile; of a `Film`, the
            last frame. By default it is the isotherm's density, thinned to fit a pool; or empty without one.
            For mixed traffic it is 0, a result, or a dictionary by the motors' names. Those start walking,
            unless it is a result of the same theory on the same cells, outside `jit`.
        cells: The equal parts into which each segment is cut. The error falls as 1/cells², or as 1/cells at a
            wall. For mixed traffic they are only those of the profiles.
        max_steps: A bound on the steps, of which there is one for each 1/p. It is needed where `jit` or
            `vmap` hides the times, a motor's speed or the crossing rates, and is then 65,536 by default.
        throw: Whether passing `max_steps` raises an error. If not, it gives NaN, as does traced input that is
            out of range.

    Returns:
        A `Film`.

    >>> film = jn.evolve(jn.graphs.ring(2), jn.TASEPLK(0.6, omega=0.5), [0, 100, 1000], sites=100, start=0.0)
    >>> [round(density, 2) for density in film.density.tolist()]
    [0.0, 0.38, 0.6]
    """
    return film_of(net, model, times, sites, start, cells, max_steps, throw)


def film_of(
    net: Network,
    model: Bath | Mixture | Model,
    times: Numbers,
    sites: Numeric | None = None,
    start: Initial = None,
    cells: int = 20,
    max_steps: int | None = None,
    throw: bool = True,
    swift: bool = False,
) -> Film:
    """`evolve`. `swift` is as for `longest_step`."""
    cells = whole_number("cells", cells, 1, 10**6)
    max_steps = max_steps if max_steps is None else whole_number("max_steps", max_steps, 1, 2**30)
    if (checked := in_range("times", times, defer=True)).ndim != 1 or not len(checked):
        raise ValueError(f"`times` must be a flat list with at least one time, got shape {checked.shape}.")
    times = on_host(times)
    order = outside((jnp if is_traced(times) else np).diff(times, prepend=0), 0, np.inf)
    valid = passes(order, "`times` must rise from 0 or later: sort them.", throw)

    def by_laws(net: Network, model: Any, start: Initial) -> Film:
        return scheme.film_of(net, model, times, sites, start, cells, max_steps, throw, swift, valid)

    if found := _by_laws(by_laws, net, model, start):
        return found
    return stepping.film_of(
        net, model, times, with_sites(model, sites), start, cells, max_steps, throw, valid
    )
