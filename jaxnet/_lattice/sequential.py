"""The kernel for a CPU: one try after another, as a pure function (key, state) → state.

A row of the state holds one site of many lattices, a bit each, and a move acts on all lattices at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet._compiled import stored, tight
from jaxnet._lattice.draws import Draws
from jaxnet._lattice.layout import Moves

_U = np.uint32
_SMALL = 2**16 - 2  # rows, up to which their numbers fit 16 bits
_FEWEST_ROWS, _RESERVOIRS = 128, 3  # of a padded lattice; and the rows after its slots, with one lattice
_FEW_LEVELS = 4  # of reservoirs, up to which comparisons, being vectorised, beat a look-up
_PASSES = 1024  # of the sequential loop over a piece: its counter is kept in memory, so it is unrolled


def _look_up(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _reservoir_row(moves: Moves, slots: int, bits: Array) -> Array:
    shift = len(moves.level_odds).bit_length() - 1
    few = len(moves.level_odds) <= _FEW_LEVELS
    bits = bits if few else stored(bits)
    level = bits >> (32 - shift)
    odds, alias = (
        lax.select_n(level.astype(np.int32), *(jnp.full_like(level, entry) for entry in table))
        if few
        else stored(_look_up(table, level))
        for table in (moves.level_odds, moves.level_alias)
    )
    return jnp.where(bits << shift < odds, level, alias) + _U(slots + 1)


def piece_for(tries: int) -> int:
    """How many of these the sequential kernel draws at a time, to waste few and to stay in the cache."""
    return int(np.clip(1 << (tries // 16).bit_length(), 64, 16384))


def padded_size(slots: int) -> int | None:
    """A size that many lattices share, with their program; or None if compiling is brief beside the work.

    It leaves room for the reservoirs' rows below a power of 2, to which the kernel lengthens the state.
    """
    size = max(1 << (slots + _RESERVOIRS - 1).bit_length(), _FEWEST_ROWS) - _RESERVOIRS
    return size if size < _SMALL // 2 else None


def useful_share(slots: int) -> float:
    """The share of the sequential kernel's draws that land on a slot; the rest keep it unbiased."""
    return 2**32 // slots * slots / 2**32


def _slot(word: Array, moves: Moves) -> Array:
    """The slot that a random word picks; or `len(moves.left)` or more for none, as `useful_share` says."""
    if moves.count is None:
        return word // _U(2**32 // len(moves.left))
    # A division by a variable is not vectorised. For so few slots, this product is too low by at most one.
    each, near = stored((~_U(0) - moves.count + 1) // moves.count + 1), (word >> 16) * moves.count >> 16
    slot = near + (word - near * each >= each)
    return jnp.where(slot < moves.count, slot, _U(len(moves.left)))


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def _is_small(moves: Moves) -> bool:
    return len(moves.left) + len(moves.level_odds) < _SMALL


def _to_power_of_two(table: Array) -> Array:
    """Lengthened, so that an index of so many bits needs no check against its end."""
    spare = (1 << (len(table) - 1).bit_length()) - len(table)
    return jnp.pad(table, [(0, spare)] + [(0, 0)] * (table.ndim - 1))


def _reader(moves: Moves) -> Callable[[Array], Moves]:
    """A function that gives some slots' entries of the table, and keeps what it reads in the cache."""
    if _is_small(moves):
        thresholds, structure = jax.tree.flatten(moves.by_slot)
        records = stored(_to_power_of_two(jnp.stack([moves.left << 16 | moves.right, *thresholds], 1)))

        def read_small(slot: Array) -> Moves:
            ends, *found = stored(_look_up(records, slot & _U(len(records) - 1))).T
            return moves._replace(
                left=ends >> 16, right=ends & 0xFFFF, **jax.tree.unflatten(structure, found)
            )

        return read_small

    # Most slots are alike. One bit says so, and they all read the same entry.
    own = jnp.arange(len(moves.left), dtype=_U)
    usual = (moves.left == own - 1) & (moves.right == own)
    typical = lax.argmax(usual, 0, np.int32).astype(_U)
    for column in moves.by_slot.values():
        usual &= column == column[typical]
    bits = jnp.pad(usual, (0, -len(own) % 32)).reshape(-1, 32).astype(_U) << jnp.arange(32, dtype=_U)[None]
    words = bits.sum(1, _U)

    def read_large(slot: Array) -> Moves:
        alike = stored(_look_up(words, slot >> 5) >> (slot & 31) & 1 == 1)
        entry = stored(jnp.where(alike, typical, slot))
        columns = {"left": moves.left, "right": moves.right} | moves.by_slot
        found = moves._replace(**jax.tree.map(lambda column: stored(_look_up(column, entry)), columns))
        return found._replace(
            left=jnp.where(alike, slot - 1, found.left), right=jnp.where(alike, slot, found.right)
        )

    return read_large


def _draw(random: Draws, read: Callable[[Array], Moves], moves: Moves, tries: Array) -> list[Array]:
    """The rows that each try moves from and to; and where motors are shed, one that must be full.

    A failed or surplus try moves from the empty row.
    """
    slots = len(moves.left)
    drawn = jnp.where(random.counter < tries, _slot(random.word(0), moves), _U(slots))
    drawn = stored(drawn)  # hashing is vectorised only in a kernel without look-ups
    slot = jnp.minimum(drawn, _U(slots - 1))
    moves, u = read(slot), random.word(1)
    left, right = moves.left, moves.right
    ahead, empty = u < moves.forward, _U(slots + 1)
    origin, goal = jnp.where(ahead, left, empty), right
    if moves.backward is not None:
        origin = jnp.where(~ahead & (u < moves.backward), right, origin)
        goal = jnp.where(ahead, right, left)
    full, needed = empty + 1, []
    if moves.shed is not None:
        sheds = (u >= moves.shed) & (u < (moves.detach if moves.attach is None else moves.attach))
        origin, goal, needed = (
            jnp.where(sheds, left, origin),
            jnp.where(sheds, empty, goal),
            [jnp.where(sheds, right, full)],
        )
    if moves.attach is not None:
        site, uneven = jnp.where(right == slot, right, _U(slots)), "attach" in moves.by_slot
        source, sink = (full, empty) if uneven else [_reservoir_row(moves, slots, random.word(2))] * 2
        origin = jnp.where(u >= moves.detach, site, jnp.where(u >= moves.attach, source, origin))
        goal = jnp.where(u >= moves.detach, sink, jnp.where(u >= moves.attach, site, goal))
    return [jnp.where(drawn < slots, origin, empty), goal, *needed]


def advance(
    key: Array, state: Array, moves: Moves, tries: Array, piece: int, thinned: bool, reservoirs: bool
) -> Array:
    """Make `tries` tries, one after another, on slots drawn `piece` at a time. One word per row."""
    stream, tries = Draws.seeded(key, piece), tries.astype(_U)
    read, slots, small = _reader(moves), len(moves.left), _is_small(moves)
    start, unroll = _to_power_of_two(state[:, 0]) if small else state[:, 0], max(piece // _PASSES, 2)
    spare = 32 - (len(start) - 1).bit_length()  # bits, so many that a small lattice's two rows share a word

    def run_piece(round_: Array, rows: Array) -> Array:
        random = stream.at(round_)
        origin, goal, *needed = _draw(random, read, moves, tries)
        drawn = [origin << spare | goal] if small else [origin, goal]
        drawn += [random.coin_flips(state)[:, 0]] if thinned else needed
        drawn = stored([words.reshape(-1, unroll) for words in drawn])

        def hops(k: Array, rows: Array) -> Array:
            for place in range(unroll):
                words = [_row(column, k)[place] for column in drawn]
                ends = (words[0] >> spare, words[0] & _U(len(rows) - 1)) if small else words[:2]
                # Without this boundary, XLA would read through the last update, and so copy the lattice.
                x, y, *lets = stored(
                    jnp.stack([_row(rows, row) for row in (*ends, *words[-1:] * len(needed))])
                )
                stays = y | ~words[-1] if thinned else y | ~lets[0] if needed else y
                for row, value in zip(ends, (x & stays, y | x & ~stays), strict=True):
                    row = jnp.minimum(row, slots) if reservoirs else row
                    rows = lax.dynamic_update_index_in_dim(rows, value, row, 0, allow_negative_indices=False)
            return rows

        passes = (jnp.minimum(tries - round_ * piece, piece) + unroll - 1) // unroll
        return tight(lambda rows: lax.fori_loop(_U(0), passes, hops, rows), rows)

    return lax.fori_loop(_U(0), (tries + piece - 1) // piece, run_piece, start)[: len(state), None]
