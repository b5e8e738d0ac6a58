"""The kernel that follows the motors, as a pure function (key, state) → state. It knows only its `Rules`.

Tries come one after another at exponential waits, each for a slot of the list of motors or for a place. They
are drawn in pieces, for a few more slots than there are motors, so that a piece outlasts most landings. The
innermost loop takes those for slots while the list keeps its length.

Three habits keep XLA's loop fast. It pays for every array in each turn, so fields share rows of few arrays.
Every write depends on all reads before it, or the state would be copied. And all that a `tight` loop is given
must be read, or XLA ends the process.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxnet._checks import is_traced
from jaxnet._compiled import stored, tight
from jaxnet._lattice.board import Board
from jaxnet._lattice.draws import Draws, below, uniform
from jaxnet._lattice.rules import (
    BY_MOTOR,
    BY_PLACE,
    CERTAIN,
    CHANCE_BITS,
    ORIGINS,
    Option,
    Places,
    Rules,
    Shape,
)
from jaxnet._lattice.start import Placed
from jaxnet._process.transitions import in_solution
from jaxnet._types import Numeric, Values, not_none

_I, _U = np.int32, np.uint32
_PIECE = 1024  # tries that are drawn at a time. More would be wasted between the frames of a few motors
# Slots beyond the motors, so that most pieces outlast their landings: up to so many, and a few percent more.
_SPARE_SLOTS, _MOTORS_PER_SPARE, _MOST_SPARE = 4, 32, 64
_NO_SLOT = -1
_WAIT, _ORIGIN, _SLOT, _OPTION, _STRETCH, _SITE, _SOLUTION = _WORDS = range(7)  # the random ones of a try
TAKEN, CLOCKS, TRIED = range(3)
SLOT_BITS = 25  # enough for each site of the largest lattice
_OCCUPANT = 2**SLOT_BITS - 1
FIXED = _OCCUPANT - 1  # in place of the slot of an obstacle that is in none


class Slot(NamedTuple):
    site: Values
    key: Numeric  # of the motor's options
    name: Values


class Motors(NamedTuple):
    """The first slots of the list are `bound`, and the others have keys of empty sites, where tries
    by slot do nothing. Motors are numbered as they land, up to `named`.

    The board has the `mark` of each spot's occupant, or 0.
    Where there are pools, `held` has for each kind the motors that are bound from its own.
    """

    board: Values
    listed: Values  # (slot, field of `Slot`)
    bound: PyTree
    named: PyTree
    held: Values | None = None


class Sums(NamedTuple):
    """A stay is the time of leaving less that of coming, so times are summed as they are, in whole ticks.

    One kind on one lane has no `stays`. They fill the upper bits of a board of int64, which saves a fifth.
    For slopes, `options` also count how often each was TRIED, and have further rows for moves onto an edge.
    """

    options: Array  # (option, how often it was TAKEN or the sum of its CLOCKS)
    stays: Array | None  # for each kind and then each place, on all lanes together
    ticks: Array  # in a unit of time
    pools: Array | None = None  # for slopes: each kind's score, in the logarithm of its pool


class _Try(NamedTuple):
    wait: Array  # the bits of a float32
    slot: Array  # and then its origin; or `_NO_SLOT`, for a place that is not yet chosen
    option: Values  # a number below `CERTAIN`


class _Walk(NamedTuple):
    """A piece after so many tries, the last of which was at this `time` and made this `change` in `bound`."""

    motors: Motors
    sums: Sums | None
    tries: Array  # (field of `_Try`, try)
    tried: PyTree
    time: PyTree
    change: PyTree


def mark(slot: Values, kind: Any) -> Values:
    return slot + 1 + (kind << SLOT_BITS)


def marks_of(board: Values) -> Values:
    return board if board.dtype == _I else (board & _OCCUPANT).astype(_I)


def holds(marks: Values, kind: Numeric) -> Values:
    return (marks != 0) & (marks >> SLOT_BITS == kind)


def _corner(array: Values, index: tuple[Numeric, ...]) -> list[Array]:
    return [jnp.asarray(k).astype(_U) for k in (*index, *[0] * (array.ndim - len(index)))]


def _at(array: Values, *index: Numeric) -> Array:
    rest = array.shape[len(index) :]
    return lax.dynamic_slice(array, _corner(array, index), (1,) * len(index) + rest).reshape(rest)


def _put(array: Values, value: Numeric, *index: Numeric) -> Array:
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_slice(array, value[(None,) * (array.ndim - value.ndim)], _corner(array, index))


def _among(numbers: Sequence[int], index: Numeric) -> Any:
    """Not from an array, which XLA might simplify until it is never read."""
    return sum(((index == k) * _I(number) for k, number in enumerate(numbers) if number), _I(0))


def _together(*values: Numeric) -> Array:
    return stored(jnp.stack([jnp.asarray(v, _I) for v in values]))


def _threshold(part: Values, rest: Array) -> Array:
    """The share `part`, in a form that keeps the digits of whichever is the less."""
    less = jnp.rint(jnp.minimum(part, rest) / (part + rest) * CERTAIN).astype(_I)
    return jnp.where(part < rest, less, CERTAIN - less)


def _chance(word: Values) -> Values:
    return (word >> (32 - CHANCE_BITS)).astype(_I)


def _drawn(random: Draws, slots: Array, rules: Rules) -> Array:
    """The tries of a piece, and one more that ends it."""
    by_slot = slots * rules.motor_rate
    wait = -jnp.log(uniform(random.word(_WAIT))) * (1 / (by_slot + rules.place_rate)).astype(np.float32)
    by_place = _chance(random.word(_ORIGIN)) < _threshold(rules.place_rate, by_slot)
    slot = below(random.word(_SLOT), slots.astype(_U)).astype(_I) * len(ORIGINS)
    tries = _Try(
        lax.bitcast_convert_type(wait, _I), jnp.where(by_place, _NO_SLOT, slot), _chance(random.word(_OPTION))
    )
    return jnp.pad(jnp.stack(stored(tries)), ((0, 0), (0, 1)), constant_values=_NO_SLOT)


def _next(walk: _Walk) -> tuple[_Try, Values]:
    """The coming try, and its time."""
    coming = _Try(*(_at(walk.tries, field, walk.tried) for field in range(len(walk.tries))))
    return coming, walk.time + lax.bitcast_convert_type(coming.wait, np.float32)


def _with_pool_score(sums: Sums, rules: Rules, kind: Array, bound: Array, asks: Array, lands: Array) -> Sums:
    """A site that `asks` for a motor gets one with the chance `free`."""
    assert sums.pools is not None
    free = in_solution(_at(not_none(rules.pool), kind), bound)
    score = jnp.where(free > 0, lands / free - asks, 0)
    return sums._replace(pools=_put(sums.pools, _at(sums.pools, kind) + score, kind))


def _placed(walk: _Walk, random: Draws, rules: Rules, shape: Shape) -> _Walk:
    """With a slot for the coming try, if that is for a place. An empty site borrows the first free slot."""
    (board, listed, count, _, held), own = (
        walk.motors,
        random._replace(counter=_at(random.counter, walk.tried)),
    )
    number, places = stored(_chance(own.word(_STRETCH))), rules.places
    guess = Places(*_at(places, number >> (CHANCE_BITS + 1 - len(places).bit_length()))).guide
    stretch = lax.while_loop(lambda k: number >= Places(*_at(places, k)).end, lambda k: k + 1, guess)
    found = Places(*_at(places, stretch))
    along, lane = jnp.divmod(below(own.word(_SITE), found.length.astype(_U)), _U(shape.lanes))
    site = stored(found.start + (along + lane * (len(board) // shape.lanes)).astype(_I))
    stretch, kind = (v.astype(_I) for v in jnp.divmod(stretch.astype(_U), _U(shape.kinds)))
    key, there = shape.key(stretch, kind, BY_MOTOR), marks_of(_at(board, site))
    occupant = jnp.where(holds(there, kind), there & _OCCUPANT, 0)
    drawn = _next(walk)[0].slot
    lands = (drawn == _NO_SLOT) & (there == 0)
    asks, bound = lands, 0 if held is None else _at(held, kind)
    if rules.pool is not None:
        free = in_solution(_at(not_none(rules.pool), kind), bound)
        lands &= _chance(own.word(_SOLUTION)) < _threshold(free, 1 - free)
    slot = jnp.where(occupant > 0, occupant - 1, count) * len(ORIGINS) + BY_PLACE * (lands | (occupant > 0))
    is_scored = walk.sums is not None and walk.sums.pools is not None
    scored = (kind, bound, asks, lands) if is_scored else ()
    chosen = _together(site, key, count, jnp.where(drawn == _NO_SLOT, slot, drawn), *scored)
    if walk.sums is not None and is_scored:
        walk = walk._replace(sums=_with_pool_score(walk.sums, rules, *chosen[-len(scored) :]))
    motors = walk.motors._replace(listed=_put(listed, chosen[:2], chosen[2]))
    return walk._replace(
        motors=motors, tries=_put(walk.tries, chosen[3], _Try._fields.index("slot"), walk.tried)
    )


def _round_lanes(spot: Array, board: Values, shape: Shape) -> Array:
    """The last lane lies beside the first."""
    if shape.lanes == 1:
        return spot
    return spot + jnp.where(spot < 0, len(board), 0) - jnp.where(spot >= len(board), len(board), 0)


def _in_lane(spot: Array, board: Values, shape: Shape) -> Array:
    return spot if shape.lanes == 1 else (spot.astype(_U) % _U(len(board) // shape.lanes)).astype(_I)


def _is_blocked(board: Values, site: Array, spot: Array, option: Option, shape: Shape) -> Array:
    """Whether the motor on this `site` would overlap another on that `spot`."""
    spot, blocked, footprint = (
        _round_lanes(spot, board, shape),
        jnp.zeros((), bool),
        1 + np.max(shape.reaches, 0).sum(),
    )
    behind, ahead = zip(*shape.reaches, strict=True)
    for offset in range(1 - footprint, footprint):
        near = spot + offset
        if shape.rings:
            along = _in_lane(spot, board, shape) + offset - option.run_start
            near += jnp.where(along < 0, option.period, 0) - jnp.where(
                along >= option.period, option.period, 0
            )
        taken = (near != site) & ((other := marks_of(_at(board, near))) != 0)
        if offset and len(set(shape.reaches)) > 1:
            own, theirs = (ahead, behind) if offset > 0 else (behind, ahead)
            taken &= _among(own, option.new) + _among(theirs, other >> SLOT_BITS) >= abs(offset)
        blocked |= taken
    return blocked


def _fires(board: Values, site: Array, option: Option, shape: Shape) -> Array:
    """A motor that moves because it is blocked needs room as well."""
    fires = _is_blocked(board, site, site + option.look, option, shape) == option.if_blocked
    if not shape.dodges:
        return fires
    return lax.cond(
        fires & (option.if_blocked > 0) & (option.move != 0),
        lambda: ~_is_blocked(board, site, site + option.move, option, shape),
        lambda: fires,
    )


def _moved(array: Values, origin: Array, goal: Array, taken: Values, given: Values) -> Array:
    left = _at(array, origin) - taken
    come = jnp.where(origin == goal, left, _at(array, goal)) + given
    left, come, origin, goal = stored(jnp.stack([left, come, origin, goal]))
    return _put(_put(array, left, origin), come, goal)


def _may_try(walk: _Walk, span: Array) -> Array:
    coming, time = _next(walk)
    return (coming.slot != _NO_SLOT) & (time < span)


def _looked(walk: _Walk, options: Values, shape: Shape) -> tuple[_Walk, Array, Array]:
    """After one more try, which has as yet changed nothing; its option; and whether that succeeds."""
    (board, listed, *_), (coming, time) = walk.motors, _next(walk)
    site, key, _ = _at(listed, coming.slot >> 1)

    def lies_beyond(index: Array) -> Values:
        """An idle try stays with the first option, as most others do, so the processor foresees that."""
        option = Option(*_at(options, index))
        return (coming.option >= option.below) & (coming.option < option.idle)

    index = lax.while_loop(lies_beyond, lambda k: Option(*_at(options, k)).next, key + (coming.slot & 1))
    option = Option(*_at(options, index))
    fires = _fires(board, site, option, shape) & (coming.option < option.idle)
    return walk._replace(tried=walk.tried + 1, time=time), index, fires


def _tried(walk: _Walk, begun: Array, span: Array, options: Values, shape: Shape) -> _Walk:
    """One try; or in a jam all up to one that succeeds, since the others cost less for writing nothing.

    Where it writes does not depend on its success, so the processor need not wait for that.
    """
    walk, index, fires = _looked(walk, options, shape)
    if shape.jammed:
        walk, index, fires = lax.while_loop(
            lambda seen: ~seen[2] & _may_try(seen[0], span),
            lambda seen: _looked(seen[0], options, shape),
            (walk, index, fires),
        )
    (board, listed, *_), sums, fires = walk.motors, walk.sums, stored(fires)
    slot, option = stored(_last_slot(walk)), Option(*_at(options, index))
    site = stored(_at(listed, slot, 0))
    goal = _round_lanes(site + option.move, board, shape)
    at_edge = _in_lane(goal, board, shape) == option.edge
    key = jnp.where(fires, jnp.where(at_edge, option.edge_key, option.key), _at(listed, slot, 1))
    row, goes, comes = (
        _together(jnp.where(fires, goal, site), key),
        fires & (option.change <= 0),
        fires & (option.change >= 0),
    )
    old, new = (option.old, option.new) if shape.kinds > 1 else (0, 0)
    marks = mark(slot, old), mark(slot, new)
    if sums is not None:
        clock = stored(((begun + walk.time) * sums.ticks).astype(sums.options.dtype))
        added = fires * jnp.stack([1, clock])
        if sums.options.shape[1] > TRIED:
            added = jnp.append(added, _last(walk).option < option.idle)
            index = stored(index + len(options) * at_edge.astype(_I))
        sums = sums._replace(options=_put(sums.options, _at(sums.options, index) + added, index))
        if sums.stays is None:
            marks = (marks[0] - (clock << SLOT_BITS),) * 2
        else:
            ends = (
                _in_lane(spot, board, shape) + kind * (len(board) // shape.lanes)
                for spot, kind in ((site, old), (goal, new))
            )
            sums = sums._replace(
                stays=_moved(sums.stays, next(ends), next(ends), -clock * goes, -clock * comes)
            )
    board = _moved(board, site, goal, marks[0] * goes, marks[1] * comes)
    motors = walk.motors._replace(board=board, listed=_put(listed, row, slot))
    return walk._replace(motors=motors, sums=sums, change=fires * option.change)


def _last(walk: _Walk) -> _Try:
    return _next(walk._replace(tried=walk.tried - 1))[0]


def _last_slot(walk: _Walk) -> Array:
    return _last(walk).slot >> 1


def _relisted(walk: _Walk, shape: Shape) -> _Walk:
    """A motor that has landed gets its name. The slot of one that has left goes to the last of the list."""
    (board, listed, count, named, held), change = walk.motors, walk.change
    slot = _last_slot(walk)
    count += change
    source = stored(jnp.where(change < 0, count, slot))
    moved = Slot(*_at(listed, source))
    moved = moved._replace(name=jnp.where(change > 0, named, moved.name))
    found = _together(*moved, slot, slot - source, count, named + (change > 0), _at(listed, slot, 1))
    site, _, _, slot, shift, count, named, key = found
    if held is not None:
        group = _among([shape.groups[kind] for kind in shape.owners], shape.state(key.astype(_U)))
        held += change * jnp.stack([group == own for own in shape.groups])
    listed = _put(_put(listed, found[:3], slot), 0, count, Slot._fields.index("key"))
    motors = Motors(_put(board, _at(board, site) + shift, site), listed, count, named, held)
    return walk._replace(motors=motors, change=0 * change)


def _through(
    walk: _Walk, random: Draws, slots: Array, begun: Array, span: Array, rules: Rules, shape: Shape
) -> _Walk:
    """To the end of a piece, the end of its `span`, or a landing beyond the `slots`."""

    def going(walk: _Walk) -> Values:
        return (walk.tried < _PIECE) & (walk.motors.bound <= slots) & (_next(walk)[1] < span)

    def unchanged(walk: _Walk) -> Array:
        return (walk.change == 0) & _may_try(walk, span)

    def stretch(walk: _Walk) -> _Walk:
        walk = _placed(walk, random, rules, shape)
        return _relisted(
            lax.while_loop(unchanged, lambda v: _tried(v, begun, span, rules.options, shape), walk), shape
        )

    return tight(lambda start: lax.while_loop(going, stretch, start), walk)


def held_of(kind: Values, bound: Values, shape: Shape) -> Values:
    """For motors of these kinds, of which some are `bound`."""
    groups = (jnp if is_traced((kind, bound)) else np).asarray(shape.groups)
    return ((groups[:, None] == groups[kind][None]) & bound[None]).sum(1, dtype=_I)


def filled(board: Board, shape: Shape, placed: Placed, pooled: bool) -> Motors:
    places, kind, lane, full, fixed = placed
    bound, size = full & ~fixed, board.lanes * board.layout.n_sites + 2
    slot, count, spots = jnp.cumsum(bound, dtype=_I) - 1, bound.sum(dtype=_I), board.spot(places, lane)
    order = np.argsort(board.start)
    stretch = jnp.asarray(order)[jnp.searchsorted(board.start[order], places, "right") - 1]
    rows = jnp.stack(Slot(spots, shape.key(stretch, shape.landed(kind), BY_MOTOR), slot), 1, dtype=_I)
    listed = jnp.zeros((size, len(Slot._fields)), _I).at[jnp.where(bound, slot, size)].set(rows, mode="drop")
    occupants = (
        jnp.zeros(board.spot(0, board.lanes), _I)
        .at[spots]
        .add(full * mark(jnp.where(fixed, FIXED, slot), kind).astype(_I))
    )
    return Motors(occupants, listed, count, count, held_of(kind, bound, shape) if pooled else None)


def advance(
    key: Array, motors: Motors, rules: Rules, shape: Shape, now: Array, until: Array, sums: Sums | None = None
) -> tuple[Motors, Sums | None]:
    """From the time `now`. The list needs two slots more than there are sites."""
    stream = Draws.seeded(key, _PIECE, words=len(_WORDS))

    def one_piece(
        carry: PyTree,
    ) -> PyTree:
        number, motors, sums, begun, lost = carry
        random, count = stream.at(number), motors.bound
        slots = (
            count + jnp.minimum(count, _SPARE_SLOTS) + jnp.minimum(count // _MOTORS_PER_SPARE, _MOST_SPARE)
        )
        slots = jnp.minimum(slots, len(motors.listed) - 2)
        start = _Walk(motors, sums, _drawn(random, slots, rules), _I(0), np.float32(0), _I(0))
        end = _through(start, random, slots, begun, (until - begun - lost).astype(np.float32), rules, shape)
        # Kahan's sum, since in float32 a piece may be shorter than the last digit of the time.
        lasted = end.time + lost
        now = stored(begun + lasted)
        cut_short = (end.tried == _PIECE) | (end.motors.bound > slots)
        return number + 1, end.motors, end.sums, jnp.where(cut_short, now, until), lasted - (now - begun)

    start = _U(0), motors, sums, now, 0 * now
    return lax.while_loop(lambda v: v[3] < until, one_piece, start)[1:3]
