"""Random words for the kernels, hashed from seeds that Threefry makes.

Threefry itself would take longer on a CPU than the moves do. No counter repeats under one key.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_U = np.uint32


def _mix(x: Array) -> Array:
    """A 32-bit bijection with full avalanche (the constants of Wellons' hash prospector)."""
    x = (x ^ (x >> 16)) * _U(0x21F0AAAD)
    x = (x ^ (x >> 15)) * _U(0x735A2D97)
    return x ^ (x >> 15)


def uniform(bits: Array) -> Array:
    return (bits.astype(np.float32) + 0.5) * np.float32(2.0**-32)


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
        return Draws(self.seeds ^ _mix(epoch), self.counter + place * _U(self.counter.size))

    def word(self, k: Array | int) -> Array:
        return _mix(_mix(self.counter + self.seeds[-1]) ^ self.seeds[k])

    def lane_mask(self, state: Array) -> Array:
        """Each lane takes each move with probability ½: for replicas that share a stream."""
        halves = state.dtype.itemsize // 4
        salt = _mix(jnp.arange(state.shape[1] * halves, dtype=_U) + self.seeds[3])
        bits = _mix(self.word(3)[:, None] ^ salt[None]).astype(state.dtype)
        return bits if halves == 1 else bits[:, ::2] << 32 | bits[:, 1::2]
