"""Two exact ways to advance the lattice. Each is a pure function (key, state) → state.

A row of the state holds one site of many lanes, a bit each, and a move acts on all lanes at once.
Everything is in 32-bit types, and no clock or counter outlives one sampling interval.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet._fusion import one_kernel, stored
from jaxnet._lattice.layout import Moves

_U = np.uint32
_UNROLL = np.uint32(8)  # tries per pass of the sequential loop, whose counter lives in memory
_Draws = tuple[Array, Array, Array | None]


def _mix(x: Array) -> Array:
    """A 32-bit bijection with full avalanche (the constants of Wellons' hash prospector)."""
    x = (x ^ (x >> 16)) * _U(0x21F0AAAD)
    x = (x ^ (x >> 15)) * _U(0x735A2D97)
    return x ^ (x >> 15)


class _Stream(NamedTuple):
    """Random words, four per counter value, hashed from seeds that Threefry makes.

    Threefry itself would take longer on a CPU than the moves do. No counter repeats under one key.
    """

    seeds: Array
    counter: Array

    @classmethod
    def seeded(cls, key: Array, count: int) -> "_Stream":
        return cls(jax.random.bits(key, (5,), _U), jnp.arange(count, dtype=_U))

    def at(self, round_: Array) -> "_Stream":
        return self._replace(counter=self.counter + round_.astype(_U) * _U(len(self.counter)))

    def word(self, k: int) -> Array:
        return _mix(_mix(self.counter + self.seeds[4]) ^ self.seeds[k])

    def lane_mask(self, state: Array) -> Array:
        """Each lane takes each move with probability ½, so that replicas drift apart."""
        halves = state.dtype.itemsize // 4
        salt = _mix(jnp.arange(state.shape[1] * halves, dtype=_U) + self.seeds[3])
        bits = _mix(self.word(3)[:, None] ^ salt[None]).astype(state.dtype)
        return bits if halves == 1 else bits[:, ::2] << 32 | bits[:, 1::2]


def _look_up(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _reservoir_row(moves: Moves, bits: Array) -> Array:
    shift = len(moves.level_odds).bit_length() - 1
    level = bits >> (32 - shift)
    stays = bits << shift < _look_up(moves.level_odds, level)
    return jnp.where(stays, level, _look_up(moves.level_alias, level)) + _U(len(moves.left) + 1)


def useful_share(slots: int) -> float:
    """The share of the sequential kernel's draws that land on a slot; the rest keep it unbiased."""
    return 2**32 // slots * slots / 2**32


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def sequential(
    key: Array, state: Array, moves: Moves, tries: Array, piece: int, thinned: bool, reservoirs: bool
) -> Array:
    """Make `tries` tries, one after another, on slots drawn `piece` at a time. One word per row."""
    slots = len(moves.left)
    spare, empty, stream = _U(slots), _U(slots + 1), _Stream.seeded(key, piece)

    def draw(round_: Array) -> _Draws:
        """The rows that each try moves from and to. A try that fails moves from the empty row."""
        random = stream.at(round_)
        drawn = jnp.where(random.counter < tries.astype(_U), random.word(0) // _U(2**32 // slots), spare)
        # Hashing is vectorised only in a kernel without look-ups.
        drawn, u = stored((drawn, random.word(1)))
        slot = jnp.minimum(drawn, spare - 1)
        left, right = _look_up(moves.left, slot), _look_up(moves.right, slot)
        ahead = u < _look_up(moves.forward, slot)
        origin, goal = jnp.where(ahead, left, empty), right
        if moves.backward is not None:
            origin = jnp.where(~ahead & (u < _look_up(moves.backward, slot)), right, origin)
            goal = jnp.where(ahead, right, left)
        if moves.site is not None:
            site, pool = _look_up(moves.site, slot), _reservoir_row(moves, stored(random.word(2)))
            origin = jnp.where(u >= moves.detach, site, jnp.where(u >= moves.attach, pool, origin))
            goal = jnp.where(u >= moves.detach, pool, jnp.where(u >= moves.attach, site, goal))
        return (
            jnp.where(drawn < spare, origin, empty),
            goal,
            random.lane_mask(state)[:, 0] if thinned else None,
        )

    @one_kernel
    def run(rows: Array, draws: _Draws, end: Array) -> Array:
        origin, goal, mask = draws

        def hops(k: Array, rows: Array) -> Array:
            for place in (k * _UNROLL + _U(j) for j in range(_UNROLL)):
                ends = _row(origin, place), _row(goal, place)
                # Without this boundary, XLA would read through the last update, and so copy the lattice.
                x, y = stored(jnp.stack([_row(rows, row) for row in ends]))
                stays = y if mask is None else y | ~_row(mask, place)
                for row, value in zip(ends, (x & stays, y | x & ~stays), strict=True):
                    row = jnp.minimum(row, spare) if reservoirs else row
                    rows = lax.dynamic_update_index_in_dim(rows, value, row, 0, allow_negative_indices=False)
            return rows

        return lax.fori_loop(_U(0), end, hops, rows)

    def run_piece(round_: Array, rows: Array, draws: _Draws) -> Array:
        return run(rows, draws, (jnp.clip(tries - round_ * piece, 0, piece).astype(_U) + (_UNROLL - 1)) // _UNROLL)

    def run_pair(pair: Array, carry: tuple[Array, _Draws]) -> tuple[Array, _Draws]:
        """Two pieces in two buffers, so that a second core can draw one while the other is used."""
        rows = run_piece(2 * pair, *carry)
        return run_piece(2 * pair + 1, rows, draw(2 * pair + 1)), draw(2 * pair + 2)

    pairs = (tries + 2 * piece - 1) // (2 * piece)
    return lax.fori_loop(np.int32(0), pairs, run_pair, (state[:, 0], draw(jnp.int32(0))))[0][:, None]


def parallel(key: Array, state: Array, moves: Moves, span: Array, thinned: bool) -> Array:
    """Advance every slot's Poisson clock to `span`, counted in mean waits between its tries.

    A slot fires when its clock is the earliest on both its rows. Nothing earlier can then touch them,
    so the outcome is that of taking all tries in order of time.
    """
    slots = len(moves.left)
    index = jnp.arange(slots, dtype=np.int32)
    plain_left, plain_right = moves.left == (index - 1).astype(_U), moves.right == index.astype(_U)
    left_rows, right_rows = moves.left[moves.odd_left], moves.right[moves.odd_right]
    never, stream = np.float32(np.inf), _Stream.seeded(key, slots)

    def onto_rows(on_left: Array, on_right: Array, neutral: np.number, how: str) -> Array:
        """Combine slots' values on their rows. Reservoir rows lie beyond the slots, and drop out."""
        shape = (slots,) + (1,) * (on_left.ndim - 1)
        ahead = jnp.roll(jnp.where(plain_left.reshape(shape), on_left, neutral), -1, 0)
        own = jnp.where(plain_right.reshape(shape), on_right, neutral)
        rows = jnp.minimum(ahead, own) if how == "min" else ahead + own
        rows = getattr(rows.at[left_rows], how)(on_left[moves.odd_left], mode="drop")
        return getattr(rows.at[right_rows], how)(on_right[moves.odd_right], mode="drop")

    def from_rows(rows: Array, beyond: Any) -> tuple[Array, Array]:
        at_left, at_right = (rows.at[r].get(mode="fill", fill_value=beyond) for r in (left_rows, right_rows))
        return (
            jnp.roll(rows[:slots], 1, 0).at[moves.odd_left].set(at_left),
            rows[:slots].at[moves.odd_right].set(at_right),
        )

    def is_least(values: Array, largest: np.number) -> Array:
        least = from_rows(onto_rows(values, values, largest, "min"), largest.item())
        return values <= jnp.minimum(*least)

    def wait(bits: Array) -> Array:
        return -jnp.log((bits.astype(np.float32) + 0.5) * np.float32(2.0**-32))

    def fire(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        round_, rows, clock = carry
        random = stream.at(round_)
        due = (clock < span) & is_least(clock, never)
        due &= is_least(jnp.where(due, index, slots), np.int32(slots))  # equal clocks go in turn
        u, (x, y), none = random.word(1)[:, None], from_rows(rows, 0), _U(0)
        hopped = jnp.where(u < moves.forward[:, None], x & ~y, none)
        if moves.backward is not None:
            hopped |= jnp.where((u >= moves.forward[:, None]) & (u < moves.backward[:, None]), y & ~x, none)
        changed = hopped
        if moves.site is not None:
            pool = _look_up(rows, _reservoir_row(moves, random.word(2)))
            swapped = jnp.where(u >= moves.detach, y & ~pool, pool & ~y)
            changed = jnp.where((u >= moves.attach) & plain_right[:, None], swapped, hopped)
        mask = jnp.where(due[:, None], random.lane_mask(rows) if thinned else ~none, none)
        flips = onto_rows(hopped & mask, changed & mask, none, "add")
        rows = rows ^ jnp.pad(flips, ((0, len(rows) - slots), (0, 0)))
        return round_ + 1, rows, jnp.where(due, clock + wait(random.word(0)), clock)

    start = jnp.int32(1), state, wait(stream.word(0))
    return lax.while_loop(lambda carry: jnp.min(carry[2]) < span, fire, start)[1]
