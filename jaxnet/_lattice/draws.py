"""Random words for the kernels, hashed from seeds that Threefry makes.

Threefry itself would take longer on a CPU than the moves do. No counter repeats under one key.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet._checks import whole_number
from jaxnet._types import Values

_U = np.uint32
_CONGRUENCE, _SCRAMBLE = _U(747796405), _U(277803737)  # the multipliers of O'Neill's 32-bit PCG


def as_key(key: Any) -> Array:
    seeded = isinstance(key, int | np.integer)
    return jax.random.key(whole_number("key", key, 0, 2**32 - 1)) if seeded else key


def seed_of(key: Any) -> tuple[int, ...]:
    """For NumPy's generators."""
    key = as_key(key)
    try:
        data = np.asarray(jax.random.key_data(key))
    except (TypeError, ValueError):
        data = np.zeros(())
    if data.ndim != 1:
        raise ValueError(f"`key` must be one key, as from jax.random.key(0), or a seed; got {key!r}.")
    return tuple(data.tolist())


def mix(x: Any) -> Array:
    """A 32-bit bijection with full avalanche (the constants of Wellons' hash prospector)."""
    x = (x ^ (x >> 16)) * _U(0x21F0AAAD)
    x = (x ^ (x >> 15)) * _U(0x735A2D97)
    return x ^ (x >> 15)


def words(seeds: Array, salt: Values) -> Iterator[Array]:
    """A short sequence for each `salt`, from two random `seeds`: a congruential one, scrambled as in PCG.

    Its start and its increment are both random, so the first two words are independent.
    """
    state, increment = mix(salt ^ seeds[0]), mix(salt ^ seeds[1])
    while True:
        yield (state ^ (state >> 16)) * _SCRAMBLE
        state = state * _CONGRUENCE + increment


def uniform(bits: Any) -> Array:
    return (bits.astype(np.float32) + 0.5) * np.float32(2.0**-32)


def below(bits: Array, count: Values) -> Array:
    """A whole number: the upper word of their product. Unlike a remainder, it is vectorised."""
    (high, low), (upper, lower) = ((v >> 16, v & 0xFFFF) for v in (bits, count))
    middle = high * lower + (low * lower >> 16)
    return high * upper + (middle >> 16) + (low * upper + (middle & 0xFFFF) >> 16)


class Draws(NamedTuple):
    """Several words for each value of the `counter`."""

    seeds: Array
    counter: Array

    @classmethod
    def seeded(cls, key: Array, *shape: int, words: int = 4) -> "Draws":
        return cls(
            jax.random.bits(key, (words + 1,), _U), jnp.arange(math.prod(shape), dtype=_U).reshape(shape)
        )

    def at(self, round_: Array) -> "Draws":
        """Before the counter would wrap round, the seeds change."""
        rounds = _U(min(2**32 // self.counter.size, 2**32 - 1))
        epoch, place = lax.div(round_.astype(_U), rounds), lax.rem(round_.astype(_U), rounds)
        return Draws(self.seeds ^ mix(epoch), self.counter + place * _U(self.counter.size))

    def word(self, k: Array | int) -> Array:
        return mix(mix(self.counter + self.seeds[-1]) ^ self.seeds[k])

    def coin_flips(self, state: Array) -> Array:
        """Each lattice takes each move with probability ½: for replicas that share a stream."""
        halves = state.dtype.itemsize // 4
        salt = mix(jnp.arange(state.shape[1] * halves, dtype=_U) + self.seeds[3])
        bits = mix(self.word(3)[:, None] ^ salt[None]).astype(state.dtype)
        return bits if halves == 1 else bits[:, ::2] << 32 | bits[:, 1::2]
