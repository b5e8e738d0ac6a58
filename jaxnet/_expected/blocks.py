"""A run of the general kernel in many short blocks, each with its stays, moves and tries."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._compiled import jit, padded, standard
from jaxnet._lattice import general
from jaxnet._lattice.followed import Followed
from jaxnet._lattice.general import CLOCKS, TAKEN, TRIED, Motors, Slot, Sums
from jaxnet._lattice.rules import Option, Rules, Shape
from jaxnet._lattice.streams import KERNEL_OPTIONS
from jaxnet._types import Numeric

if TYPE_CHECKING:
    from scipy.sparse import csr_array

AT_ONCE = 16  # blocks in a call
_TICKS = 2**24  # in a block, which is all that the kernel's float32 clock resolves
_FEWEST = 256  # options, up to which lattices share a program


State = tuple[Motors, Array | None]


@jit(static_argnames="shape", donate_argnums=1, compiler_options=KERNEL_OPTIONS)
def _advance(
    seeds: Array, state: State, rules: Rules, used: Array, span: Array, shape: Shape
) -> tuple[State, Sums]:
    """The `options` that are `used`, as (block, whether the motor came onto an edge, option, field)."""

    def block(state: State, seed: Array) -> tuple[State, Sums]:
        key, count = jax.random.wrap_key_data(seed, impl="threefry2x32"), len(rules.options)
        pools = None if rules.pool is None else jnp.zeros(shape.kinds)
        blank = Sums(jnp.zeros((2 * count, TRIED + 1), np.int64), state[1], _TICKS / span, pools)
        motors, sums = general.advance(key, state[0], rules, shape, 0 * span, span, blank)
        assert sums is not None
        return (motors, sums.stays), sums._replace(
            options=sums.options.reshape(2, count, -1)[:, used], stays=None
        )

    return jax.lax.scan(block, state, seeds)


class Blocks(NamedTuple):
    """With a column for each: the mean number in each (state, stretch), each option's moves and tries, and
    each kind's score in its pool."""

    stays: np.ndarray
    taken: np.ndarray
    tried: np.ndarray
    pools: np.ndarray


@dataclasses.dataclass(frozen=True)
class Runner:
    stream: Followed

    @property
    def size(self) -> int:
        """Of the `stays`."""
        return self.stream.shape.states * len(self.stream.job.board.start)

    def index(self, state: Numeric, stretch: Numeric) -> Numeric:
        """Among the `stays`."""
        return state * len(self.stream.job.board.start) + stretch

    @functools.cached_property
    def _gaining(self) -> "csr_array":
        """From the moves that stay in their stretch, and then those that come onto an edge."""
        from scipy.sparse import csr_array

        meaning, shape = self.stream.accounts.meaning, self.stream.shape
        option, own = (
            Option(*np.asarray(self.stream.rules.options)[meaning.option].T),
            np.arange(2 * len(meaning.row)),
        )
        after = self.index(np.tile(meaning.after, 2), shape.stretch(np.r_[option.key, option.edge_key]))
        before, size = np.tile(self.index(meaning.before, meaning.stretch), 2), self.size
        return csr_array(
            (np.repeat([1.0, -1.0], len(own)), (np.r_[after, before], np.tile(own, 2))), (size, len(own))
        )

    def _present(self) -> np.ndarray:
        stream, (spots, kinds) = self.stream, self.stream.fixed
        keys = Slot(*np.asarray(stream.motors.listed)[: int(stream.motors.bound)].T).key
        fixed = self.index(
            stream.shape.landed(kinds), stream.job.board.stretch_of(spots % stream.job.board.width)
        )
        moving = self.index(stream.shape.state(keys), stream.shape.stretch(keys))
        return np.bincount(np.r_[fixed, moving], minlength=self.size).astype(float)

    def blocks(self, count: int, span: float, phase: int) -> Iterator[Blocks]:
        """`AT_ONCE` at a time. Each `phase` of a run has its own random numbers."""
        stream, options, present = self.stream, self.stream.accounts.meaning.option, self._present()
        rng = np.random.default_rng([*stream.identity, 3, phase])
        used = padded(options, standard(len(options), _FEWEST), 0)
        shape = stream.shape._replace(jammed=False)  # or the tries that fail would not be counted
        for seeds in rng.integers(2**32, size=(count // AT_ONCE, AT_ONCE, 2), dtype=np.uint32):
            given = (stream.motors, stream.stays), stream.rules, used, np.float64(span)
            (stream.motors, stream.stays), found = _advance(seeds, *given, shape=shape)
            sums = np.ascontiguousarray(
                np.asarray(found.options)[:, :, : len(options)].transpose(3, 1, 2, 0), float
            )
            gained, late = (self._gaining @ sums[field].reshape(-1, AT_ONCE) for field in (TAKEN, CLOCKS))
            ends = present[:, None] + np.cumsum(gained, 1)
            present, pools = (
                ends[:, -1],
                np.zeros((AT_ONCE, 0)) if found.pools is None else np.asarray(found.pools),
            )
            yield Blocks(ends - late / _TICKS, sums[TAKEN].sum(0), sums[TRIED].sum(0), pools.T)
