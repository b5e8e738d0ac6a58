"""The table of transitions, laid out for the general kernel: what a try can do on each kind of site.

Each motor is tried at one rate. What that leaves undone is tried by place: landings, and the excess of the
few junctions that are faster. A try then goes through the list of options of its stretch, state and origin.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced
from jaxnet._compiled import padded, standard
from jaxnet._lattice.board import Board
from jaxnet._network.wiring import sums
from jaxnet._process.transitions import EMPTY, Transitions

CHANCE_BITS = 30  # so that a sum of chances, each rounded up, still fits an int32
CERTAIN = 2**CHANCE_BITS
BY_MOTOR, BY_PLACE = ORIGINS = range(2)
_SPARE = 2**-14  # of the tries by place: far more than float32 can lose in their sum
_SLOWEST = 1e-30  # rate of tries, so that an empty lattice has a finite wait
_DEARER = 3  # a try by place costs as much as so many by motor
_FEWEST_STRETCHES = 512  # up to which lattices share a program


class Option(NamedTuple):
    """It is chosen if a random number is `below` this, and else the `next` is considered.

    The motor looks at the site `look` further on. If whether that has no room equals `if_blocked`, it goes
    `move` sites on, and the bound ones `change` by so many. It then has this `key`, or on the site `edge` the
    `edge_key`. A ring that it looks at has this `period`.
    """

    below: Any
    next: Any
    look: Any
    if_blocked: Any
    move: Any
    change: Any
    key: Any
    edge: Any
    edge_key: Any
    run_start: Any
    period: Any


_IDLE = Option(*[0] * len(Option._fields))._replace(below=CERTAIN, if_blocked=-1)


class Places(NamedTuple):
    """A random number picks the first stretch whose `end` it is below. Its leading bits pick an entry of the
    `guide`, which is where to begin the search."""

    guide: Any
    end: Any
    start: Any
    length: Any


class Rules(NamedTuple):
    """The first `options` are those of each `key`, with which its list begins."""

    options: Any  # (option, field of `Option`)
    places: Any  # (stretch, field of `Places`)
    motor_rate: Any
    place_rate: Any  # of all places together
    pool: Any


class Shape(NamedTuple):
    """What a compiled call is specialised on. Whether many motors are `jammed` bears only on its speed."""

    states: int
    footprint: int
    rings: bool
    jammed: bool = True

    def key(self, stretch: Any, state: Any, origin: Any) -> Any:
        return (stretch * self.states + state) * len(ORIGINS) + origin

    def stretch(self, key: Any) -> Any:
        return key // len(ORIGINS) // self.states

    def state(self, key: Any) -> Any:
        return key // len(ORIGINS) % self.states


class Meaning(NamedTuple):
    """Of each `option` that is not idle: its `row` of the table, and `place` in that row's rates;
    and the parts of the board that the motor is taken from and put on, or −1 for the solution."""

    option: Any
    row: Any
    place: Any
    taken_from: Any
    put_on: Any


def shape_of(table: Transitions, board: Board) -> Shape:
    return Shape(table.states, board.footprint, board.footprint > 1 and bool(board.period.any()))


def _listed(table: Transitions, board: Board, shape: Shape, xp: ModuleType) -> tuple[Meaning, Option, Any]:
    """All that can happen, and its rates. The `option` is as yet the number of the stretch and the state."""
    parts, rates, arcs = [], [], {way: board.arcs(way) for way in {r.direction for r in table.rows.values()}}
    for number, (name, row) in enumerate(table.rows.items()):
        if max(sum(state > EMPTY for state in states) for states in row[:2]) != 1 or (
            row.lands and row.direction
        ):
            raise ValueError(f"The transition {name!r} must act on one motor, which lands on a single site.")
        rate = board.layout.laid_out(row.rate, xp)[arcs[row.direction].place]
        kept = np.flatnonzero(rate) if xp is np else np.arange(len(rate))
        stretch, offset, toward, edge, place = (column[kept] for column in arcs[row.direction])
        ring, goals = (
            (board.run_start[toward], board.period[toward]),
            (toward, edge) if row.move else [stretch] * 2,
        )
        key, edge_key = (shape.key(goal, max(row.after), BY_MOTOR) for goal in goals)
        ends = -1 if row.lands else board.part_of(stretch), -1 if row.leaves else board.part_of(goals[0])
        meaning = Meaning(stretch * table.states + max(row.before), number, place, *ends)
        effect = offset * abs(row.move), row.lands - row.leaves, key, board.start[edge], edge_key
        option = Option(0, 0, offset, row.needs_blocking, *effect, *ring)
        parts.append(np.stack(np.broadcast_arrays(*meaning, *option), dtype=np.int32))
        rates.append(rate[kept])
    meanings, options = np.split(np.hstack(parts), [len(Meaning._fields)])
    return Meaning(*meanings), Option(*options), xp.concatenate(rates)


def _motor_rate(total: Any, board: Board, motors: Any, xp: ModuleType) -> Any:
    """That of the fastest segment; or more, if the faster junctions would cost more than the `motors`."""
    bound, inside = total[:, EMPTY + 1 :].max(1), board.junctions[0]
    falling = xp.sort(xp.append(bound[inside:], 0))[::-1]
    fastest = xp.maximum(bound[:inside].max(), falling[xp.minimum(motors // _DEARER + 1, len(falling) - 1)])
    return xp.where(fastest > 0, fastest, 1)


def _places(needed: Any, board: Board, count: int, xp: ModuleType) -> tuple[Any, Any, Any]:
    """`count` rows, for stretches whose sites must be tried at the `needed` rates. With the rates that they
    get, which are a little more, and the sum of all. What is left over tries the board's void."""
    weight = needed * board.length
    rate = weight.sum() * (1 + 2 * len(weight) / CERTAIN + _SPARE)  # which leaves room to round each up
    rate = xp.maximum(rate, _SLOWEST)
    width = xp.ceil(weight * (CERTAIN / rate)).astype(np.int32)
    end = xp.append(xp.cumsum(width, dtype=np.int32), xp.full(count - len(width), CERTAIN, np.int32))
    guide = xp.searchsorted(end, np.arange(count, dtype=np.int32) * (CERTAIN // count), side="right")
    places = Places(guide, end, padded(board.start, count, board.void), padded(board.length, count, 1))
    return xp.stack(places, 1, dtype=np.int32), width * (rate / CERTAIN) / np.maximum(board.length, 1), rate


def _linked(
    key: np.ndarray, chance: Any, option: Option, keys: int, xp: ModuleType
) -> tuple[Any, np.ndarray]:
    """The table of options, which come in the order of their keys; and where each one is in it."""
    own, first = np.arange(len(key)), np.searchsorted(key, key)
    index = np.where(own == first, key, keys + np.cumsum(own != first))
    size = standard(int(index.max(initial=keys)) + 1, 2 * keys)
    table = np.tile(np.array(_IDLE, np.int32), (size, 1))
    table[index] = np.stack(
        option._replace(next=np.where(np.diff(key, append=-1), keys, np.roll(index, -1))), 1
    )
    width = xp.rint(chance * CERTAIN).astype(np.int32)
    below = xp.cumsum(width, dtype=np.int32)  # it may wrap round, and its differences are still right
    below -= (below - width)[first]
    if xp is jnp:
        return jnp.asarray(table).at[index, Option._fields.index("below")].set(below), index
    Option(*table.T).below[index] = below
    return table, index


def rules_of(
    table: Transitions, board: Board, motors: Any, least: int = _FEWEST_STRETCHES
) -> tuple[Rules, Meaning]:
    """The rates may be traced. The expected number of `motors` bears only on the speed."""
    xp, shape = jnp if table.is_traced or is_traced(motors) else np, shape_of(table, board)
    (meaning, option, rate), stretches = _listed(table, board, shape, xp), len(board.start)
    stretch, state = np.divmod(meaning.option, shape.states)
    total = sums(meaning.option, rate, stretches * shape.states, xp).reshape(stretches, -1)
    motor_rate = _motor_rate(total, board, motors, xp)
    excess = xp.maximum(total - motor_rate * (np.arange(shape.states) != EMPTY)[None], 0)
    count = max(1 << stretches.bit_length(), least)
    places, given, place_rate = _places(excess.max(1), board, count, xp)
    by_place = (excess / xp.where(total > 0, total, 1))[stretch, state]
    chance = xp.concatenate(
        [rate * (1 - by_place) / motor_rate, rate * by_place / xp.where(given > 0, given, 1)[stretch]]
    )

    # An option is there once for each origin that may need it, and if that is known, the likeliest first.
    origin, own = np.divmod(np.arange(len(chance)), max(len(state), 1))
    key = shape.key(stretch[own], state[own], origin)
    may_exceed = (state == EMPTY) | (stretch >= board.junctions[0])
    kept = np.flatnonzero(chance > 0 if xp is np else np.r_[state != EMPTY, may_exceed])
    kept = kept[np.lexsort((-chance[kept] if xp is np else kept, key[kept]))]
    option, meaning = Option(*(v[own[kept]] for v in option)), Meaning(*(v[own[kept]] for v in meaning))
    options, index = _linked(key[kept], chance[kept], option, shape.key(count, 0, 0), xp)
    return Rules(options, places, motor_rate, place_rate, table.pool), meaning._replace(option=index)
