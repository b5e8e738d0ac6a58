"""The kernel for accelerators: all cells advance together, as a pure function (keys, words) → words.

Each piece and each bond has a Poisson clock. A cell goes on alone up to the next try of any of its bonds, and
waits there. Once both its cells wait for a bond, nothing earlier can touch them, and each works that try out
for itself, from the same random numbers. So the outcome is that of taking all tries in order of time.

Arrays are (cell, density, replica), and densities share their clocks. No round scatters, and no type has more
than 32 bits.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxnet._checks import anywhere
from jaxnet._lattice import tries
from jaxnet._lattice.cells import WORD, Cells
from jaxnet._lattice.draws import words
from jaxnet._network.wiring import take
from jaxnet._resources import for_cpu
from jaxnet._types import Flags, Values

_U, _BYTE = np.uint32, np.uint8
_ROUNDS = 8  # between two tests of the loop's end, for each of which a GPU waits on its host
_UNROLLED = 2  # of those, so that a GPU copies no state between them. It would halve a CPU's speed
_BEFORE, _AFTER = _BYTE(1), _BYTE(2)  # the sides of a piece
_NEVER, _NONE = np.float32(np.inf), np.int32(2**31 - 1)


class _Pieces(NamedTuple):
    word: Array
    time: Array  # that it has reached
    before: Values  # the time of the next try on either side
    after: Array
    waiting: Array  # the side for which it waits, or 0


class _Junctions(NamedTuple):
    word: Array
    time: Array
    waiting: Array  # the bond, or `_NONE`


class _State(NamedTuple):
    pieces: _Pieces
    junctions: _Junctions
    links: Values  # the time of each one's next try


class _End(NamedTuple):
    """What a junction learns from a bond: its next try, and whether the last one changed the junction."""

    time: Values | np.number
    bond: Values | np.number
    flip: Flags


def _column(values: Values) -> Values:
    return values[:, None, None]


def _rows(tree: PyTree, index: Values) -> PyTree:
    return jax.tree.map(lambda values: take(values, index), tree)


def _pieces_on(state: _State, cells: Cells, size: int, span: Array, seeds: Array) -> tuple[_Pieces, Array]:
    """After the tries of the bonds that are due, and then their own; and the sides whose cell has changed."""
    (word, time, before, after, waiting), count = state.pieces, len(cells.entering)
    is_before = waiting == _BEFORE

    def either(first: Values, second: Values) -> Array:
        return jnp.where(is_before, first, second)

    def beyond(bond: Values, cell: Values, facing: np.uint8) -> tuple[Array, Array]:
        """A neighbour's word, and whether it waits for this bond."""
        piece, junction = jnp.minimum(cell, count - 1), jnp.maximum(cell - count, 0)
        of_piece = take(word, piece), take(waiting, piece) == facing
        of_junction = (
            take(state.junctions.word, junction),
            take(state.junctions.waiting, junction) == _column(bond),
        )
        return jax.tree.map(functools.partial(jnp.where, _column(cell < count)), of_piece, of_junction)

    source = take(cells.source, cells.entering)
    up, from_before = beyond(cells.entering, source, _AFTER)
    down, from_after = beyond(jnp.arange(count, dtype=np.int32), cells.target[:count], _BEFORE)
    due = (waiting != 0) & either(from_before, from_after)
    bond = jax.tree.map(lambda v: either(take(v, cells.entering), v[:count]), cells.bonds)
    spare, random = WORD - either(take(cells.sites, source), cells.sites[:count]), words(seeds, bond.salt)
    upper, lower = tries.across(either(up, word), either(word, down), spare, bond, size, due, random)
    following = either(before, after) + tries.wait(bond, random)
    before, after = (
        jnp.where(due & is_before, following, before),
        jnp.where(due & ~is_before, following, after),
    )
    limit, random = jnp.minimum(jnp.minimum(before, after), span), words(seeds, cells.pieces.salt)
    word, time = tries.within(word ^ either(lower, upper), time, limit, cells.pieces, size, random)
    # Equal clocks go by the number of their bond, as at a junction, or cells could wait in a circle.
    first = (before < after) | (before == after) & _column(source < count)
    side = jnp.where((time == limit) & (time < span), jnp.where(first, _BEFORE, _AFTER), 0)
    return _Pieces(word, time, before, after, side), jnp.where(either(upper, lower) > 0, waiting, 0)


def _links_on(state: _State, cells: Cells, size: int, seeds: Array) -> list[_End]:
    bond, count = cells.links, len(cells.entering)
    (source, target), slots = _rows((cells.source, cells.target), bond), _rows(cells.bonds, bond)
    up, down = _rows(state.junctions, source - count), _rows(state.junctions, target - count)
    due, random = (up.waiting == _column(bond)) & (down.waiting == _column(bond)), words(seeds, slots.salt)
    flips = tries.across(up.word, down.word, _U(WORD - 1), slots, size, due, random)
    time = jnp.where(due, state.links + tries.wait(slots, random), state.links)
    return [_End(time, _column(bond), flip > 0) for flip in flips]


def _earlier(a: _End, b: _End) -> _End:
    first = (a.time < b.time) | (a.time == b.time) & (a.bond < b.bond)
    return _End(jnp.where(first, a.time, b.time), jnp.where(first, a.bond, b.bond), a.flip | b.flip)


def _met(ends: list[_End], meeting: tuple[Values, ...]) -> _End:
    """For each junction: the earliest of its bonds, and whether any has changed it."""
    found, none = jax.tree.map(lambda *parts: jnp.concatenate(parts), *ends), _End(_NEVER, _NONE, False)
    for table in meeting:
        rows = [
            _End._make(
                v.at[row].get(mode="fill", fill_value=fill, wrap_negative_indices=False)
                for v, fill in zip(found, none, strict=True)
            )
            for row in table
        ]
        found = functools.reduce(_earlier, rows)
    return found


def _round(state: _State, seeds: Array, cells: Cells, size: int, span: Array) -> _State:
    pieces, changed = lax.optimization_barrier(_pieces_on(state, cells, size, span, seeds))
    links = lax.optimization_barrier(_links_on(state, cells, size, seeds))
    before = _End(pieces.before, _column(cells.entering), changed == _BEFORE)
    after = _End(pieces.after, _column(jnp.arange(len(changed), dtype=np.int32)), changed == _AFTER)
    met, (word, time, _) = _met([before, after, *links], cells.meeting), state.junctions
    limit = jnp.minimum(met.time, span)
    word = tries.renewed(word ^ met.flip, limit - time, cells.junctions, words(seeds, cells.junctions.salt))
    junctions = _Junctions(word, limit, jnp.where(limit < span, met.bond, _NONE))
    return _State(pieces, lax.optimization_barrier(junctions), links[0].time)


def advance(keys: Array, held: Array, cells: Cells, size: int, span: Array) -> Array:
    """The words of all cells a `span` later. Each replica has a key."""
    count = len(cells.entering)

    def seeds_of(turn: Array) -> Array:
        drawn = jax.vmap(
            lambda key: jax.random.bits(jax.random.fold_in(key, turn), (_ROUNDS, 2, 1, 1), _U), out_axes=-1
        )
        return drawn(keys)

    def rounds(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        (turn, state), one = carry, lambda state, seeds: (_round(state, seeds, cells, size, span), None)
        seeds = lax.optimization_barrier(seeds_of(turn))
        return turn + 1, lax.scan(one, state, seeds, unroll=1 if for_cpu() else _UNROLLED)[0]

    def going(carry: tuple[Array, _State]) -> Values:
        """A round changes nothing in a lattice that has finished, so a batch of them needs no masks."""
        return anywhere(jnp.minimum(carry[1].pieces.time.min(), carry[1].junctions.time.min()) < span)

    clocks = tries.wait(cells.bonds, words(seeds_of(jnp.int32(0))[0], cells.bonds.salt))
    zero = jnp.zeros((len(held), 1, len(keys)), np.float32)
    pieces = _Pieces(
        held[:count], zero[:count], take(clocks, cells.entering), clocks[:count], zero[:count].astype(_BYTE)
    )
    junctions = _Junctions(held[count:], zero[count:], jnp.full_like(zero[count:], _NONE, np.int32))
    _, end = lax.while_loop(
        going, rounds, (jnp.int32(1), _State(pieces, junctions, take(clocks, cells.links)))
    )
    return jnp.concatenate([end.pieces.word, end.junctions.word])


def packed(rows: Array, cells: Cells) -> Array:
    """The cells' words, from the layout's rows, each 0 or 1."""
    bits = np.arange(WORD, dtype=_U)[None, :, None, None]
    spread = rows.at[cells.start[:, None] + np.arange(WORD, dtype=np.int32)[None]].get(mode="clip")
    return jnp.where(bits < cells.sites[:, None], spread.astype(_U) << bits, 0).sum(1, _U)


def unpacked(held: Array, cells: Cells, count: int) -> Array:
    """So many rows, of which those that are no site are empty."""
    place = _column(jnp.arange(len(cells.owner)) - take(cells.start, cells.owner)).astype(_U)
    filled = take(held, cells.owner) >> jnp.minimum(place, WORD - 1) & (
        place < take(cells.sites, cells.owner)
    )
    return jnp.pad(filled.astype(_BYTE), ((0, count - len(filled)), (0, 0), (0, 0)))
