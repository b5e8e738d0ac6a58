"""Runs a kernel, and counts what it sees at regular times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet._lattice import parallel, sequential
from jaxnet._lattice.cells import Cells
from jaxnet._lattice.layout import Moves

MAX_SAMPLES = 255  # in one call, so that a byte holds each count


class Plan(NamedTuple):
    """What a compiled call is specialised on."""

    kernel: str
    piece: int
    thinned: bool
    lanes: int
    reservoirs: bool
    size: int  # of a motor

    @property
    def packed(self) -> bool:
        return self.lanes > 1

    @property
    def word(self) -> np.dtype:
        """Accelerators get 32 bits. A CPU's loop is as fast on 64, and a byte per site fits its cache."""
        if self.kernel == "parallel":
            return np.dtype("<u4")
        return np.dtype("<u8" if self.packed else "u1")


class Counts(NamedTuple):
    """Per slot and lane: how often its row was full, and how often a motor could hop forward and back.

    The last is None for motors that cover one site, since it follows from the others.
    """

    full: Any
    ahead: Any
    back: Any
    latest: Any  # `full` of the last look alone
    frames: Any


def _bit_of(plan: Plan) -> np.ndarray:
    """The bit that holds each lane, chosen so that `_spread` puts the lanes' bytes in order."""
    word, place = np.divmod(np.arange(plan.lanes), 8 * plan.word.itemsize)
    shift, byte = np.divmod(place, plan.word.itemsize)
    return (word * plan.word.itemsize + byte) * 8 + shift


def pack(lanes: np.ndarray, plan: Plan) -> np.ndarray:
    """Booleans (row, lane) as words (row, word)."""
    if not plan.packed:
        return lanes.astype(plan.word)
    rows, count = lanes.shape
    bits = np.zeros((rows, count + -count % (8 * plan.word.itemsize)), bool)
    bits[:, _bit_of(plan)] = lanes
    return np.packbits(bits, axis=1, bitorder="little").view(plan.word)


def as_bytes(counts: np.ndarray, plan: Plan) -> np.ndarray:
    """Counts with a column per lane, and maybe some to spare."""
    array = counts.reshape(len(counts), -1)
    return array.view(np.uint8) if plan.packed else array


def _spread(words: Array, plan: Plan) -> Array:
    """Each bit in a byte of its own, so that one addition counts several lanes."""
    if not plan.packed:
        return words
    ones = np.ones(plan.word.itemsize, np.uint8).view(plan.word)[0]
    return (words[..., None] >> jnp.arange(8, dtype=plan.word)[None, None]) & ones


def _in_parallel(key: Array, state: Array, cells: Cells, span: Array, plan: Plan) -> Array:
    """That kernel wants a column for each lane."""
    if not plan.packed:
        return parallel.advance(key, state, cells, plan.size, span)
    bits, word = _bit_of(plan), np.arange(32, dtype=np.uint32)[None, None]
    lanes = (state[..., None] >> word & 1).reshape(len(state), -1)[:, bits]
    lanes = parallel.advance(key, lanes, cells, plan.size, span, plan.thinned)
    lane_of = np.full(32 * state.shape[1], plan.lanes)
    lane_of[bits] = np.arange(plan.lanes)
    return (lanes.at[:, lane_of].get(mode="fill", fill_value=0).reshape(*state.shape, 32) << word).sum(
        2, np.uint32
    )


def _mobile(rows: Array, moves: Moves, size: int) -> tuple[Array, Array | None]:
    """On each slot, whether a motor could hop forward; and back, if it is large."""
    slots = len(moves.left)
    right = rows[:slots].at[moves.odd_right].set(rows[moves.right[moves.odd_right]])
    left = jnp.roll(rows[:slots], 1, 0).at[moves.odd_left].set(rows[moves.left[moves.odd_left]])
    ahead, back = left & ~right, right & ~left
    for further in range(1, size):
        first, last = moves.reach
        ahead &= ~rows[jnp.minimum(moves.right + further, last)]
        back &= ~rows[jnp.maximum(moves.left, first + further) - further]
    return ahead, back if size > 1 else None


def sample(
    seed: Array, state: Array, moves: Moves, cells: Any, spans: Array, count: Array, path: Array, plan: Plan
) -> tuple[Array, Counts]:
    """Advance by each of the first `count` of `spans`, and look after each.

    A span is a number of tries for the sequential kernel, and a time for the parallel one, which has `cells`.
    `seed` is a key's data.
    """
    slots, key = len(moves.left), jax.random.wrap_key_data(seed, impl="threefry2x32")

    def advance(k: Array, carry: tuple[Array, Counts]) -> tuple[Array, Counts]:
        (rows, counts), subkey = carry, jax.random.fold_in(key, k)
        if plan.kernel == "sequential":
            rows = sequential.advance(
                subkey, rows, moves, spans[k], plan.piece, plan.thinned, plan.reservoirs
            )
        else:
            rows = _in_parallel(subkey, rows, cells, spans[k], plan)
        ahead, back = _mobile(rows, moves, plan.size)
        return rows, Counts(
            counts.full + _spread(rows[:slots], plan),
            counts.ahead + _spread(ahead, plan),
            None if back is None else counts.back + back,
            counts.latest,
            counts.frames.at[k].set(rows[path, 0] & 1),
        )

    zero, frames = (
        jnp.zeros_like(_spread(state[:slots], plan)),
        jnp.zeros((MAX_SAMPLES, len(path)), state.dtype),
    )
    empty = Counts(zero, zero, zero if plan.size > 1 else None, zero, frames)
    state, counts = lax.fori_loop(np.int32(0), count, advance, (state, empty))
    return state, counts._replace(latest=_spread(state[:slots], plan))
