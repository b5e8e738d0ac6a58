"""Runs the sequential kernel on lattices of a bit each, and counts what it sees at regular times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet._lattice import sequential
from jaxnet._lattice.job import MAX_LOOKS
from jaxnet._lattice.layout import Moves
from jaxnet._lattice.looks import Looked, mobile


class CallForm(NamedTuple):
    """What a compiled call is specialised on."""

    piece: int
    thinned: bool
    lattices: int
    reservoirs: bool

    @property
    def packed(self) -> bool:
        return self.lattices > 1

    @property
    def word(self) -> np.dtype:
        """The loop is as fast on 64 bits as on fewer, and a byte per site fits the cache."""
        return np.dtype("<u8" if self.packed else "u1")


def _bit_of(lattices: int, width: int) -> np.ndarray:
    """The bit of each lattice in words of so many bytes, so that `_spread` puts their bytes in order."""
    word, place = np.divmod(np.arange(lattices), 8 * width)
    shift, byte = np.divmod(place, width)
    return (word * width + byte) * 8 + shift


def pack(lattices: np.ndarray, plan: CallForm) -> np.ndarray:
    """Booleans (row, lattice) as words (row, word)."""
    if not plan.packed:
        return lattices.astype(plan.word)
    rows, count = lattices.shape
    bits = np.zeros((rows, count + -count % (8 * plan.word.itemsize)), bool)
    bits[:, _bit_of(count, plan.word.itemsize)] = lattices
    return np.packbits(bits, axis=1, bitorder="little").view(plan.word)


def unpack(words: np.ndarray, lattices: int) -> np.ndarray:
    bits = np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=1, bitorder="little")
    return bits[:, _bit_of(lattices, words.itemsize)]


def as_bytes(counts: np.ndarray, plan: CallForm) -> np.ndarray:
    """Counts with a column per lattice, and maybe some to spare."""
    array = counts.reshape(len(counts), -1)
    return array.view(np.uint8) if plan.packed else array


def _spread(words: Array, plan: CallForm) -> Array:
    """Each bit in a byte of its own, so that one addition counts several lattices."""
    if not plan.packed:
        return words
    ones = np.ones(plan.word.itemsize, np.uint8).view(plan.word)[0]
    return (words[..., None] >> jnp.arange(8, dtype=plan.word)[None, None]) & ones


def sample(
    seed: Array, state: Array, moves: Moves, tries: Array, count: Array, path: Array, plan: CallForm
) -> tuple[Array, Looked]:
    """Make each of the first `count` numbers of `tries`, and look after each. `seed` is a key's data."""
    slots, key = len(moves.left), jax.random.wrap_key_data(seed, impl="threefry2x32")

    def advance(k: Array, carry: tuple[Array, Looked]) -> tuple[Array, Looked]:
        (rows, counts), subkey = carry, jax.random.fold_in(key, k)
        rows = sequential.advance(subkey, rows, moves, tries[k], plan.piece, plan.thinned, plan.reservoirs)
        return rows, counts._replace(
            full=counts.full + _spread(rows[:slots], plan),
            ahead=counts.ahead + _spread(mobile(rows, moves, 1)[0], plan),
            frames=counts.frames.at[k].set(rows[path, 0] & 1),
        )

    zero, frames = (
        jnp.zeros_like(_spread(state[:slots], plan)),
        jnp.zeros((MAX_LOOKS, len(path)), state.dtype),
    )
    state, counts = lax.fori_loop(
        np.int32(0), count, advance, (state, Looked(zero, zero, None, None, frames))
    )
    return state, counts._replace(latest=_spread(state[:slots], plan))
