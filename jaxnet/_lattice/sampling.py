"""Runs a kernel, and counts what it sees at regular times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet._lattice import kernels
from jaxnet._lattice.layout import Moves

MAX_SAMPLES = 255  # in one call, so that a byte holds each count


class Plan(NamedTuple):
    """What a compiled call is specialised on."""

    kernel: str
    piece: int
    thinned: bool
    packed: bool
    reservoirs: bool

    @property
    def word(self) -> np.dtype:
        """Accelerators get 32 bits. A CPU's loop is as fast on 64, and a byte per site fits its cache."""
        if self.kernel == "parallel":
            return np.dtype("<u4")
        return np.dtype("<u8" if self.packed else "u1")


class Counts(NamedTuple):
    """Per slot and lane: how often its row was full, and how often a particle could hop forward.

    In a crowd, `mobile` sums the net rate of hops instead.
    """

    full: Array
    mobile: Array
    latest: Array  # `full` of the last look alone
    frames: Array


def _bit_of(lanes: int, plan: Plan) -> np.ndarray:
    """The bit that holds each lane, chosen so that `_spread` puts the lanes' bytes in order."""
    word, place = np.divmod(np.arange(lanes), 8 * plan.word.itemsize)
    shift, byte = np.divmod(place, plan.word.itemsize)
    return (word * plan.word.itemsize + byte) * 8 + shift


def pack(lanes: np.ndarray, plan: Plan) -> np.ndarray:
    """Booleans (row, lane) as words (row, word)."""
    if not plan.packed:
        return lanes.astype(plan.word)
    rows, count = lanes.shape
    bits = np.zeros((rows, count + -count % (8 * plan.word.itemsize)), bool)
    bits[:, _bit_of(count, plan)] = lanes
    return np.packbits(bits, axis=1, bitorder="little").view(plan.word)


def as_bytes(counts: Array, plan: Plan) -> np.ndarray:
    """Counts with a column per lane, and maybe some to spare."""
    array = np.asarray(counts).reshape(len(counts), -1)
    return array.view(np.uint8) if plan.packed else array


def _spread(words: Array, plan: Plan) -> Array:
    """Each bit in a byte of its own, so that one addition counts several lanes."""
    if not plan.packed:
        return words
    ones = np.ones(plan.word.itemsize, np.uint8).view(plan.word)[0]
    return (words[..., None] >> jnp.arange(8, dtype=plan.word)[None, None]) & ones


def sample(
    seed: Array, state: Array, moves: Moves, spans: Array, count: Array, path: Array, plan: Plan
) -> tuple[Array, Counts]:
    """Advance by each of the first `count` of `spans`, and look after each.

    A span is a number of tries for the sequential kernel, and a time for the parallel one.
    `seed` is a key's data.
    """
    slots, key = len(moves.left), jax.random.wrap_key_data(seed, impl="threefry2x32")

    def advance(k: Array, carry: tuple[Array, Counts]) -> tuple[Array, Counts]:
        (rows, counts), subkey = carry, jax.random.fold_in(key, k)
        if plan.kernel == "sequential":
            rows = kernels.sequential(
                subkey, rows, moves, spans[k], plan.piece, plan.thinned, plan.reservoirs
            )
        else:
            rows = kernels.parallel(subkey, rows, moves, spans[k], plan.thinned)
        right = rows[:slots].at[moves.odd_right].set(rows[moves.right[moves.odd_right]])
        left = jnp.roll(rows[:slots], 1, 0).at[moves.odd_left].set(rows[moves.left[moves.odd_left]])
        mobile = (
            _spread(left & ~right, plan)
            if moves.crowd is None
            else moves.crowd.flow(moves, rows[:, 0])[:, None]
        )
        return rows, Counts(
            counts.full + _spread(rows[:slots], plan),
            counts.mobile + mobile,
            counts.latest,
            counts.frames.at[k].set(rows[path, 0] & 1),
        )

    zero = jnp.zeros_like(_spread(state[:slots], plan))
    empty = Counts(
        zero,
        zero if moves.crowd is None else zero.astype(np.float32),
        zero,
        jnp.zeros((MAX_SAMPLES, len(path)), state.dtype),
    )
    state, counts = lax.fori_loop(np.int32(0), count, advance, (state, empty))
    return state, counts._replace(latest=_spread(state[:slots], plan))
