"""`evolve`: checks, the start, and a loop over steps that can be differentiated both ways."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _models, _resources
from jaxnet._checks import (
    ConvergenceError,
    Numbers,
    by_precision,
    guarded,
    in_range,
    known,
    outside,
    passes,
    require,
    spoiled,
    whole_number,
)
from jaxnet._compiled import jit
from jaxnet._evolution.film import Film
from jaxnet._evolution.scheme import Frame, Scheme, longest_step, resampled
from jaxnet._laws.branches import divide
from jaxnet._meanfield.equations import refilled
from jaxnet._meanfield.finite import FiniteSegments
from jaxnet._meanfield.solve import checked_sites, for_each, screen
from jaxnet._meanfield.state import State
from jaxnet._network import Network, Wiring, wiring_of

MAX_WORK = 2e11  # cells times steps: some ten minutes
_STEP_COST = 1000  # cells that take as long as a step's fixed part
_TRACED_STEPS = 2**16
_CHUNKS_PER_FRAME, _TRACED_CHUNKS_PER_FRAME = (
    8,
    64,
)  # a frame's last chunk is half wasted; a bound is generous
_ARRAYS = 6  # the size of a frame, for each that a gradient keeps


def _chunking(steps: int, frames: int, per_frame: int) -> tuple[int, int]:
    """The steps in a chunk, and the number of chunks.

    A gradient keeps one frame for each chunk, and those within one chunk, so both are near √steps. Few values
    occur, so that little is compiled.
    """
    length = 2 ** int(math.log2(max(min(math.sqrt(steps), steps / (per_frame * frames)), 1)))
    count = steps // length + frames
    grain = 2 ** max(count.bit_length() - 3, 0)
    return length, count + -count % grain


def _frames(scheme: Scheme, start: Frame, spans: Array, length: int, count: int) -> tuple[Frame, Array]:
    """The frame after each span, and whether the chunks sufficed. A span is whole steps and a rest."""
    step = longest_step(scheme.equations)
    whole = jnp.minimum(jax.lax.stop_gradient(spans / step) // 1, length * count).astype(jnp.int32)
    chunks = whole // length + 1
    ends, number = jnp.cumsum(chunks), jnp.arange(count, dtype=jnp.int32)
    span = jnp.minimum(jnp.searchsorted(ends, number, "right"), len(spans) - 1)
    ahead = jnp.where(number < ends[-1], whole[span] - (number - (ends - chunks)[span]) * length, -1)

    @jax.checkpoint
    def chunk(frame: Frame, ahead: Array, rest: Array) -> Frame:
        left = ahead - jnp.arange(length, dtype=jnp.int32)
        steps = jnp.where(left > 0, step, jnp.where(left == 0, rest, 0))
        advance = jax.checkpoint(lambda frame, h: (scheme.stepped(frame, h), None), prevent_cse=False)
        return jax.lax.scan(advance, frame, steps)[0]

    def if_needed(frame: Frame, plan: tuple[Array, Array]) -> tuple[Frame, Frame]:
        frame = jax.lax.cond(plan[0] >= 0, chunk, lambda frame, *_: frame, frame, *plan)
        return frame, frame

    every = jax.lax.scan(if_needed, start, (ahead, (spans - whole * step)[span]))[1]
    return jax.tree.map(lambda values: values[ends - 1], every), ends[-1] <= count


@jit(static_argnames=("length", "count"))
def _film(
    equations: FiniteSegments, start: Frame, times: Array, valid: Array, length: int, count: int
) -> Film:
    wiring, cells, given = equations.wiring, len(start.cells), (equations, start, times)
    scheme = Scheme.of(equations, cells)
    start = start._replace(cells=resampled(start.cells, cells, scheme.active, cells))
    if not wiring.is_open:  # a state on infinite segments has not counted its junctions
        missing = jnp.where(equations.conserving(), equations.filling() - scheme.density(start), 0)
        share = divide(missing, jnp.where(missing < 0, scheme.density(start), 1 - scheme.density(start)))
        start = Frame(*(refilled(values, share) for values in start))
    frames, reached = _frames(scheme, start, jnp.where(valid, jnp.diff(times, prepend=0), 0), length, count)

    def shown(frame: Frame) -> tuple[Array, ...]:
        borders = scheme.currents(frame, 0.0)[0]
        current, along = scheme.mean((borders[1:] + borders[:-1]) / 2), equations.link_current(frame.junction)
        junction, mean, profiles = (
            v + jax.lax.stop_gradient(jnp.clip(v, 0, 1) - v)  # of rounding
            for v in (
                frame.junction,
                scheme.mean(frame.cells),
                resampled(frame.cells, scheme.active, cells, cells),
            )
        )
        segments = wiring.with_links(mean, 0.0), wiring.with_links(current, along)
        return (
            junction,
            *segments,
            scheme.density(frame),
            wiring.weight() @ current,
            wiring.with_links(profiles, 0.0).T,
        )

    return Film(times, *spoiled(jax.lax.map(shown, frames), ~(valid & reached), given))


def _start(start: Any, net: Network, cells: int) -> tuple[Frame, Any]:
    """The first frame, and its density if that is one number."""
    start = start.at(-1) if isinstance(start, Film) and start.times.ndim else start
    count, whole = len(wiring_of(net).source), getattr(start, "density", None)
    segments, junctions = _models.start_densities(start, net)
    flat = jnp.broadcast_to(segments, (cells, net.n_segments))
    along = start.profiles(cells).T if isinstance(start, State | Film) else flat
    if whole is None:
        whole = wiring_of(net).weight() @ flat[0, :count]
    return Frame(along[:, :count], jnp.broadcast_to(junctions, net.n_junctions)), whole


def _plan(
    wiring: Wiring, model: _models.Model, times: Any, sites: Any, cells: int, max_steps: int | None
) -> tuple[int, int, bool]:
    """The chunking, and whether it had to be guessed. A job that is too large is refused."""
    model, shape = _models.prepared(model)
    longest = (
        for_each(lambda one: jnp.asarray(longest_step(FiniteSegments(wiring, one, sites))), model, shape)
        if wiring.links
        else 1.0
    )
    seen, step = known(times), known(longest)
    batch, frame_size = math.prod(shape), cells * len(wiring.source) + wiring.n_junctions
    traced = seen is None or step is None
    steps = (
        (max_steps or _TRACED_STEPS) if seen is None or step is None else float(seen.max() / step.min()) + 1
    )
    if max_steps and steps > max_steps + 1:
        raise ValueError(f"These times need {steps:,.0f} steps, and `max_steps` is {max_steps:,}: raise it.")
    if (work := batch * (frame_size + _STEP_COST) * (steps + len(times))) > MAX_WORK:
        raise ValueError(
            f"{steps:,.0f} steps on {batch * frame_size:,} cells are {work:.1e} updates, and the limit is "
            f"{MAX_WORK:.0e}. Use fewer `cells`, or fewer `sites` and shorter times; or `solve`."
        )
    length, count = _chunking(
        int(steps), len(times), _TRACED_CHUNKS_PER_FRAME if traced else _CHUNKS_PER_FRAME
    )
    needed = 8 * _ARRAYS * batch * frame_size * (length + count)
    _resources.require_memory(needed, "This film", "Use fewer times or `cells`.")
    return length, count, traced


def check_size(net: Network, model: _models.Model, times: Any, sites: float, cells: int) -> None:
    _plan(wiring_of(net), model, times, sites, cells, None)


@guarded
def evolve(
    net: Network,
    model: _models.Model,
    times: Numbers,
    *,
    sites: Numbers = 100,
    start: Any = None,
    cells: int = 20,
    max_steps: int | None = None,
    throw: bool = True,
) -> Film:
    """The mean-field densities and currents at these `times` after `start`, in units of 1/p.

    A segment of mean length has `sites` sites, and each segment is cut into `cells`. `start` is a density,
    segment densities, a `State`, or a `Film`, whose last frame is taken. By default it is the model's
    density, or empty if that has none.

    Works under `jit`, `vmap`, `grad` and `jacfwd`, in the times too. Where `jit` or `vmap` hides the times or
    the crossing rates, `max_steps` (65,536) bounds the steps, of which there is one for each 1/p. With
    `throw=False`, passing that gives NaN, as does traced input that is out of range.

    >>> import jaxnet as jn
    >>> film = evolve(jn.graphs.ring(2), jn.TASEPLK(0.6, omega=0.5), [0, 100, 1000], sites=100, start=0.0)
    >>> [round(density, 2) for density in film.density.tolist()]
    [0.0, 0.38, 0.6]
    """
    _models.check_types(net, model)
    if not _models.is_built_in(model):
        raise ValueError(
            f"`evolve` has no rules of hopping for {type(model).__name__}: use TASEP, PASEP or TASEPLK."
        )
    (model, shape), cells = _models.prepared(model), whole_number("cells", cells, 1, 10**6)
    max_steps = max_steps if max_steps is None else whole_number("max_steps", max_steps, 1, 2**30)
    sites, times = checked_sites(np.nan if sites is None else sites), in_range("times", times, defer=True)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"`times` must be a flat list with at least one time, got shape {times.shape}.")
    wiring, valid = wiring_of(net), screen(net, model, sites, throw)
    length, count, guessed = _plan(wiring, model, times, sites, cells, max_steps)

    default = 0.0 if model.density is None else model.density
    checks = [
        (outside(jnp.diff(times, prepend=0), 0, np.inf), "`times` must rise from 0 or later: sort them."),
        (model.speed == 0, "At q = 1 nothing moves along a long segment: use `simulate`."),
    ]
    first = None
    if start is not None:
        first, density = _start(start, net, cells)
        checks.append(
            (
                outside(first.cells, 0, 1).any() | outside(first.junction, 0, 1).any(),
                "`start` must be densities from 0 to 1.",
            )
        )
        if not wiring.is_open:
            differs = abs(density - default) > by_precision(1e-6, 1e-3) + 1 / sites
            message = "A closed network keeps its particles, so `start` must have the model's `density`."
            checks.append((differs & (model.exchange < _models.negligible_exchange()), message))
    for bad, message in checks:
        valid &= passes(bad, message, throw)

    def filmed(one: _models.Model) -> Film:
        begin = first or _start(0.0 if one.density is None else one.density, net, cells)[0]
        given = FiniteSegments(wiring, one, sites), begin, times
        return _film(*given, valid, length, count)  # type: ignore[no-any-return]

    film = for_each(filmed, model, shape)
    if throw and guessed:
        message = "These times need more steps than `max_steps`: raise it."
        require(jnp.isnan(film.density), message, ConvergenceError)
    return film
