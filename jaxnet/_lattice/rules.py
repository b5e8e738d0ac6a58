"""The table of transitions, laid out for the general kernel: what a try can do on each kind of site.

Each motor is tried at one rate. What that leaves undone is tried by place: landings, and the excess of the
few junctions that are faster. A try then goes through the list of options of its stretch, state and origin.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet import _resources
from jaxnet._checks import is_traced
from jaxnet._compiled import padded, standard
from jaxnet._lattice.board import Board
from jaxnet._network.wiring import sums
from jaxnet._process.transitions import EMPTY, Transition, Transitions, end_to_end
from jaxnet._types import Numeric, Options, Values

CHANCE_BITS = 30  # so that a sum of chances, each rounded up, still fits an int32
CERTAIN = 2**CHANCE_BITS
BY_MOTOR, BY_PLACE = ORIGINS = range(2)
_SPARE = 2**-14  # of the tries by place: far more than float32 can lose in their sum
_SLOWEST = 1e-30  # rate of tries, so that an empty lattice has a finite wait
_DEARER = 3  # a try by place costs as much as so many by motor
_OPTION_BYTES = 150  # on the host and in XLA, and while the table is made
_FEWEST_STRETCHES = 512  # up to which lattices share a program


class Option(NamedTuple):
    """It is chosen if a random number is `below` this, and else the `next` is considered; but from `idle`
    up, none is.

    The motor looks at the spot `look` further on. If whether that has no room equals `if_blocked`, it goes
    `move` spots on, and the bound ones `change` by so many. It then has this `key`, or on the place `edge`
    the `edge_key`, and goes from the kind `old` to `new`. A ring that it looks at has this `period`.
    """

    below: Values
    idle: Values
    next: Values
    look: Values
    if_blocked: Values
    move: Values
    change: Values
    key: Values
    edge: Values
    edge_key: Values
    run_start: Values
    period: Values
    old: Values
    new: Values


_IDLE = Option._make([0] * len(Option._fields))


class Places(NamedTuple):
    """A random number picks the first entry whose `end` it is below. Its leading bits pick an entry of the
    `guide`, which is where to begin the search. Each stretch has an entry for each kind."""

    guide: Values
    end: Values
    start: Values
    length: Values


class Rules(NamedTuple):
    """The first `options` are those of each `key`, with which its list begins."""

    options: Values  # (option, field of `Option`)
    places: Values  # (stretch, field of `Places`)
    motor_rate: Values
    place_rate: Values  # of all places together
    pool: Values | None


class Shape(NamedTuple):
    """What a compiled call is specialised on. Whether many motors are `jammed` bears only on its speed.

    Each kind has an empty state of its own, and those come first. `owners` has the kind of each state.
    """

    owners: tuple[int, ...]
    reaches: tuple[tuple[int, int], ...]  # of each kind
    groups: tuple[int, ...]
    lanes: int
    rings: bool
    dodges: bool  # whether a motor may move while it is blocked
    jammed: bool = True

    @property
    def states(self) -> int:
        return len(self.owners)

    @property
    def kinds(self) -> int:
        return len(self.reaches)

    def own(self, state: int, kind: int) -> int:
        """For a state of the table."""
        return kind if state == EMPTY else state + self.kinds - 1

    def landed(self, kind: Numeric) -> Values:
        xp = jnp if is_traced(kind) else np
        return xp.asarray([self.owners.index(k, self.kinds) for k in range(self.kinds)], np.int32)[kind]

    def key(self, stretch: Numeric, state: Numeric, origin: Numeric) -> Any:
        return (stretch * self.states + state) * len(ORIGINS) + origin

    def stretch(self, key: Numeric) -> Numeric:
        return key // len(ORIGINS) // self.states

    def state(self, key: Numeric) -> Any:
        return key // len(ORIGINS) % self.states


class Meaning(NamedTuple):
    """Of each `option` that is not idle: its `row` of the table, `place` in that row's rates, and `stretch`;
    and the state and the part of the board that the motor is taken from, and put on."""

    option: np.ndarray
    row: np.ndarray
    place: np.ndarray
    stretch: np.ndarray
    before: np.ndarray
    taken_from: np.ndarray
    after: np.ndarray
    put_on: np.ndarray


def shape_of(table: Transitions, board: Board) -> Shape:
    kinds = table.each_kind()
    return Shape(
        owners=(*range(len(kinds)), *(k for k, kind in enumerate(kinds) for _ in kind.states)),
        reaches=tuple(kind.reach for kind in kinds),
        groups=tuple(kind.group for kind in kinds),
        lanes=table.lanes,
        rings=board.footprint > 1 and bool(board.period.any()),
        dodges=any(row.aside and row.needs_blocking for row in table.rows.values()),
    )


def _states(name: str, row: Transition, shape: Shape) -> tuple[int, int]:
    """The motor's, before and after."""
    if max(sum(state > EMPTY for state in states) for states in row[:2]) != 1 or (
        row.lands and row.direction
    ):
        raise ValueError(f"The transition {name!r} must act on one motor, which lands on a single site.")
    kind = shape.owners[shape.own(max(*row.before, *row.after), 0)]
    return shape.own(max(row.before), kind), shape.own(max(row.after), kind)


def _listed(table: Transitions, board: Board, shape: Shape, xp: ModuleType) -> tuple[Meaning, Option, Values]:
    """All that can happen, and its rates. The `option` is as yet the number of the stretch and the state."""
    parts, rates, arcs = [], [], {way: board.arcs(way) for way in {r.direction for r in table.rows.values()}}
    for number, (name, row) in enumerate(table.rows.items()):
        before, after = _states(name, row, shape)
        rate = end_to_end(row.rate, board.layout.wiring, xp, len(board.pieces.first))[
            arcs[row.direction].place
        ]
        kept = np.flatnonzero(rate) if xp is np else np.arange(len(rate))
        stretch, offset, toward, edge, border, place = (column[kept] for column in arcs[row.direction])
        goal, edge = (toward, edge) if row.move else (stretch, stretch)
        meaning = Meaning._make(
            [
                stretch * shape.states + before,
                number,
                place,
                stretch,
                before,
                board.part[stretch],
                after,
                board.part[goal],
            ]
        )
        option = _IDLE._replace(
            **Options(
                look=board.spot(offset, 0 if row.needs_blocking else row.aside),
                if_blocked=row.needs_blocking,
                move=board.spot(offset * abs(row.move), row.aside),
                change=row.lands - row.leaves,
                key=shape.key(goal, after, BY_MOTOR),
                edge=border,
                edge_key=shape.key(edge, after, BY_MOTOR),
                run_start=board.run_start[toward],
                period=board.period[toward],
                old=shape.owners[before],
                new=shape.owners[after],
            )
        )
        parts.append(np.stack(np.broadcast_arrays(*meaning, *option), dtype=np.int32))
        rates.append(rate[kept])
    meanings, options = np.split(np.hstack(parts), [len(Meaning._fields)])
    return Meaning(*meanings), Option(*options), xp.concatenate(rates)


def _motor_rate(total: Values, board: Board, motors: Numeric, xp: ModuleType) -> Values:
    """That of the fastest segment; or more, if the faster junctions would cost more than the `motors`."""
    bound, inside = total[:, board.kinds :].max(1), board.junctions[0]
    falling = xp.sort(xp.append(bound[inside:], 0))[::-1]
    fastest = xp.maximum(bound[:inside].max(), falling[xp.minimum(motors // _DEARER + 1, len(falling) - 1)])
    return xp.where(fastest > 0, fastest, 1)


def _places(needed: Values, board: Board, count: int, xp: ModuleType) -> tuple[Values, Values, Values]:
    """`count` rows, for stretches whose sites must be tried at the `needed` rates. With the rates that they
    get, which are a little more, and the sum of all. What is left over tries the board's void."""
    length = np.repeat(board.lanes * board.length, board.kinds)
    start, weight = np.repeat(board.start, board.kinds), needed * length
    rate = weight.sum() * (1 + 2 * len(weight) / CERTAIN + _SPARE)  # which leaves room to round each up
    rate = xp.maximum(rate, _SLOWEST)
    width = xp.ceil(weight * (CERTAIN / rate)).astype(np.int32)
    end = xp.append(xp.cumsum(width, dtype=np.int32), xp.full(count - len(width), CERTAIN, np.int32))
    guide = xp.searchsorted(end, np.arange(count, dtype=np.int32) * (CERTAIN // count), side="right")
    places = Places(guide, end, padded(start, count, board.void), padded(length, count, 1))
    return xp.stack(places, 1, dtype=np.int32), width * (rate / CERTAIN) / length, rate


def _linked(
    key: Values, chance: Values, option: Option, keys: int, xp: ModuleType
) -> tuple[Values, np.ndarray]:
    """The table of options, which come in the order of their keys; and where each one is in it."""
    own, first = np.arange(len(key)), np.searchsorted(key, key)
    index = np.where(own == first, key, keys + np.cumsum(own != first))
    size = standard(int(index.max(initial=keys)) + 1, 2 * keys)
    _resources.require_memory(
        _OPTION_BYTES * size, "The table of moves", "Use coarser profiles, or fewer kinds."
    )
    table = np.tile(np.array(_IDLE, np.int32), (size, 1))
    table[index] = np.stack(option._replace(next=np.roll(index, -1)), 1)
    width = xp.rint(chance * CERTAIN).astype(np.int32)
    below = xp.cumsum(width, dtype=np.int32)  # it may wrap round, and its differences are still right
    below -= (below - width)[first]
    limits = xp.stack([below, below[np.searchsorted(key, key, "right") - 1]], 1)
    if xp is jnp:
        return jnp.asarray(table).at[index, : limits.shape[1]].set(limits), index
    table[index, : limits.shape[1]] = limits
    return table, index


def pools_of(table: Transitions) -> Values | None:
    """Each kind's motors, bound or free; or None, if no kind has a pool."""
    pools = [kind.pool for kind in table.each_kind()]
    found = (jnp if is_traced(pools) else np).asarray([np.inf if pool is None else pool for pool in pools])
    return found if any(pool is not None for pool in pools) else None


def rules_of(
    table: Transitions, board: Board, motors: Numeric, least: int = _FEWEST_STRETCHES
) -> tuple[Rules, Meaning]:
    """The rates may be traced. The expected number of `motors` bears only on the speed."""
    xp, shape = jnp if table.is_traced or is_traced(motors) else np, shape_of(table, board)
    (meaning, option, rate), stretches = _listed(table, board, shape, xp), len(board.start)
    stretch, state = np.divmod(meaning.option, shape.states)
    total = sums(meaning.option, rate, stretches * shape.states, xp).reshape(stretches, -1)
    motor_rate = _motor_rate(total, board, motors, xp)
    owner, is_bound = np.array(shape.owners), np.arange(shape.states) >= shape.kinds
    excess = xp.maximum(total - motor_rate * is_bound[None], 0)
    needed = xp.stack([excess[:, owner == kind].max(1) for kind in range(shape.kinds)], 1)
    count = max(1 << needed.size.bit_length(), least)
    places, given, place_rate = _places(needed.ravel(), board, count, xp)
    given = given[stretch * shape.kinds + owner[state]]
    by_place = (excess / xp.where(total > 0, total, 1))[stretch, state]
    chance = xp.concatenate(
        [rate * (1 - by_place) / motor_rate, rate * by_place / xp.where(given > 0, given, 1)]
    )

    # An option is there once for each origin that may need it, and if that is known, the likeliest first.
    origin, own = np.divmod(np.arange(len(chance)), max(len(state), 1))
    key = shape.key(stretch[own], state[own], origin)
    may_exceed = ~is_bound[state] | (stretch >= board.junctions[0])
    kept = np.flatnonzero(chance > 0 if xp is np else np.r_[is_bound[state], may_exceed])
    kept = kept[np.lexsort((-chance[kept] if xp is np else kept, key[kept]))]
    option, meaning = Option(*(v[own[kept]] for v in option)), Meaning(*(v[own[kept]] for v in meaning))
    options, index = _linked(key[kept], chance[kept], option, shape.key(-(-count // shape.kinds), 0, 0), xp)
    return Rules(options, places, motor_rate, place_rate, pools_of(table)), meaning._replace(option=index)
