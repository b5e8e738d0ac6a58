"""One steady motor in time: checks, the start, and a loop over steps that can be differentiated both ways."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _resources
from jaxnet._checks import (
    ConvergenceError,
    anywhere,
    as_float,
    by_precision,
    is_traced,
    known,
    nan_where,
    passes,
    require,
)
from jaxnet._compiled import jit, lengthened, standard, trimmed
from jaxnet._evolution.film import Film
from jaxnet._evolution.scheme import Frame, Scheme, longest_step, resampled
from jaxnet._laws.branches import Flow, divide, refilled
from jaxnet._models.base import Model
from jaxnet._models.motor import Bath
from jaxnet._network import Network
from jaxnet._process.describe import EVOLVE, describe, with_sites
from jaxnet._process.process import Batch, Process, Units, negligible_exchange
from jaxnet._process.start import Start
from jaxnet._results import Initial
from jaxnet._types import Numeric, Values

_HONOURS = ("exchange", "backstep", "speed", "entry_rate", "exit_rate")  # the flux is always ρ(1 − ρ)
MAX_WORK = 2e11  # cells times steps: some ten minutes
_STEP_COST = 1000  # cells that take as long as a step's fixed part
_TRACED_STEPS = 2**16
_CHUNKS_PER_FRAME = 8  # a frame's last chunk is half wasted
_TRACED_CHUNKS_PER_FRAME = 64  # and the default bound on the steps is generous
_SHARED_CELLS, _SHARED_FRAMES = 400, 16  # up to so many, the padding costs less than a step's fixed part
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


def _frames(scheme: Scheme, start: Frame, spans: Array, step: Numeric) -> Frame:
    """The frame after each span, which is whole steps and a rest. One program serves spans of any length."""

    def span(frame: Frame, time: Array) -> tuple[Frame, Frame]:
        whole = (time / step // 1).astype(jnp.int32)

        def advance(k: Array, frame: Frame) -> Frame:
            return scheme.stepped(frame, jnp.where(k < whole, step, time - whole * step))

        return (jax.lax.fori_loop(jnp.int32(0), whole + 1, advance, frame),) * 2

    return jax.lax.scan(span, start, spans)[1]


def _chunked_frames(
    scheme: Scheme, start: Frame, spans: Array, step: Numeric, length: int, count: int
) -> tuple[Frame, Array]:
    """The same, in a form that has derivatives; and whether the chunks sufficed."""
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
        frame = jax.lax.cond(anywhere(plan[0] >= 0), chunk, lambda frame, *_: frame, frame, *plan)
        return frame, frame

    every = jax.lax.scan(if_needed, start, (ahead, (spans - whole * step)[span]))[1]
    return jax.tree.map(lambda values: values[ends - 1], every), ends[-1] <= count


@jit(static_argnames=("chunking", "swift"))
def _film(
    process: Process, start: Frame, times: Array, valid: Array, chunking: tuple[int, int] | None, swift: bool
) -> dict[str, Array]:
    wiring, cells, given = process.wiring, len(start.cells), (process, start, times)
    scheme, step = Scheme.of(process, cells, swift), longest_step(process, cells, swift)
    start = start._replace(cells=resampled(start.cells, cells, scheme.active, cells))
    if process.law.size is not None:  # a lattice's profile may pass that, between two motors
        start = Frame(*map(jnp.minimum, start, (1 / process.law.size, scheme.full())))
    if not wiring.is_open:  # a state on infinite segments has not counted its junctions
        missing = jnp.where(process.conserving(), process.filling() - scheme.density(start), 0)
        share = divide(missing, jnp.where(missing < 0, scheme.density(start), 1 - scheme.density(start)))
        start = Frame(*(refilled(values, share) for values in start))
    spans = jnp.where(valid, jnp.diff(times, prepend=0), 0)
    if chunking is None:
        frames, reached = _frames(scheme, start, spans, step), jnp.array(True)
    else:
        frames, reached = _chunked_frames(scheme, start, spans, step, *chunking)

    def shown(frame: Frame) -> dict[str, Values]:
        borders = scheme.currents(frame, 0.0, 1.0)[0]
        even = resampled(frame.cells, scheme.active, cells, cells)
        densities = frame.junction, scheme.mean(frame.cells), even
        junction, mean, profiles = (v + jax.lax.stop_gradient(jnp.clip(v, 0, 1) - v) for v in densities)
        flow = Flow(borders[0], borders[-1], scheme.mean_current(frame.cells, borders), mean)
        fields = process.listed(
            flow, process.link_current(*process.link_ends(process.blocked_by(frame.junction)))
        )
        fields |= {"junction_density": junction, "density": scheme.density(frame)}
        fields |= process.left_free(scheme.loads(frame.cells), junction)
        fields["_sites"] = wiring.with_links(scheme.active * scheme.width, 0.0)
        return fields | {"_profiles": wiring.with_links(profiles, 0.0).T}

    return nan_where(jax.lax.map(shown, frames), ~(valid & reached), given)


def _plan(
    batch: Batch, times: Values, cells: int, max_steps: int | None, swift: bool
) -> tuple[int, int, bool]:
    """The chunking, and whether it had to be guessed. A job that is too large is refused."""
    padded = batch._replace(wiring=batch.wiring.standard())  # or each network would compile these few lines
    last = times.max()
    seen = known(
        padded.each(lambda process, units: units.in_steps(last) / longest_step(process, cells, swift))
    )
    members, frame_size = math.prod(batch.shape), cells * len(batch.wiring.source) + batch.wiring.n_junctions
    traced, steps = seen is None, (max_steps or _TRACED_STEPS) if seen is None else float(seen.max()) + 1
    if max_steps and steps > max_steps + 1:
        raise ValueError(f"These times need {steps:,.0f} steps, and `max_steps` is {max_steps:,}: raise it.")
    if (work := members * (frame_size + _STEP_COST) * (steps + len(times))) > MAX_WORK:
        raise ValueError(
            f"{steps:,.0f} steps on {members * frame_size:,} cells are {work:.1e} updates, and the limit is "
            f"{MAX_WORK:.0e}. Use fewer `cells`, or fewer `sites` and shorter times; or `solve`."
        )
    per_frame = _TRACED_CHUNKS_PER_FRAME if traced and not max_steps else _CHUNKS_PER_FRAME
    length, count = _chunking(int(steps), len(times), per_frame)
    needed = 8 * _ARRAYS * members * frame_size * (length + count)
    _resources.require_memory(needed, "This film", "Use fewer times or `cells`.")
    return length, count, traced


def check_size(net: Network, model: Model | Bath, times: np.ndarray, sites: float, cells: int) -> None:
    _plan(describe(net, model, with_sites(model, sites), EVOLVE, _HONOURS, True), times, cells, None, False)


def _cut(name: str, values: Array, frames: int, net: Network) -> Array:
    """A field of the padded film, for these frames of this network."""
    size = net.n_junctions if name == "junction_density" else net.n_segments
    return trimmed(trimmed(values, size, 1) if values.ndim > 1 else values, frames, 0)


def film_of(
    net: Network,
    model: Model | Bath,
    times: Values,
    sites: Numeric | None,
    start: Initial,
    cells: int,
    max_steps: int | None,
    throw: bool,
    swift: bool,
    valid: Values,
) -> Film:
    """As for `evolve`, if the `times` are `valid`."""
    batch = describe(net, model, with_sites(model, sites), EVOLVE, _HONOURS, throw)
    (law, sites, *_), valid, checked = batch.members, valid & batch.valid, as_float("times", times)
    length, count, guessed = _plan(batch, times, cells, max_steps, swift)

    faults = [(law.speed == 0, "At q = 1 nothing moves along a long segment: use `simulate`.")]
    if first := None if start is None else Start.of(start, net):
        faults += [*first.faults(), *first.excesses(batch)]
    if first and not batch.wiring.is_open:
        density = getattr(first.result, "density", (batch.wiring.weight() * first.segments).sum())
        differs = abs(density - law.density) > by_precision(1e-6, 1e-3) + 1 / sites
        message = "A closed network keeps its particles, so `start` must have the model's `density`."
        faults.append((differs & (law.exchange < negligible_exchange()), message))
    for fault in faults:
        valid &= passes(*fault, throw)

    # Where nothing is traced, films of about one size share a program.
    shared = not is_traced((batch.wiring, batch.members, times, first, valid)) and not batch.shape
    least = 2 ** max(_SHARED_CELLS // cells, 1).bit_length() // 2

    def filmed(process: Process, units: Units) -> Film:
        begin, steps = first or Start.resting(process), units.in_steps(times)
        frame = Frame._make([begin.cells(cells).T, begin.junctions])
        if shared:
            wiring = process.wiring.standard(least)
            frame = Frame._make(map(lengthened, frame, (len(wiring.source), wiring.n_junctions)))
            steps = lengthened(steps, standard(len(times), _SHARED_FRAMES))
            fields = _film(process._replace(wiring=wiring), frame, steps, valid, None, swift)
            fields = {name: _cut(name, values, len(times), net) for name, values in fields.items()}
        else:
            fields = _film(process, frame, steps, valid, (length, count), swift)
        fields |= {name: units.per_time(v) for name, v in fields.items() if "current" in name}
        return Film(checked, **fields, _true_sites=units.sites + 0 * times, time_unit=units.name)  # type: ignore[arg-type]

    film = batch.each(filmed)
    film = dataclasses.replace(film, _weight=batch.weight()[..., None].repeat(len(times), -1))
    if throw and guessed:
        message = "These times need more steps than `max_steps`: raise it."
        require(jnp.isnan(film.density), message, ConvergenceError)
    return film
