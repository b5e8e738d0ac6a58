"""The kernel for accelerators: all cells advance together, as a pure function (key, state) → state.

Each piece and each bond has a Poisson clock. In a round, a piece makes the tries that come before those of
both its bonds, and then a bond makes its own if that is the earliest on both its cells. Nothing earlier can
then touch them, so the outcome is that of taking all tries in order of time. All types have 32 bits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet._checks import anywhere
from jaxnet._compiled import by_columns, stored
from jaxnet._lattice.cells import HALF, WORD, Cells, Slots
from jaxnet._lattice.draws import Draws, uniform
from jaxnet._network.wiring import TRUSTED, take

_U = np.uint32
_TRIES = 6  # of a piece in a round. More save few rounds, since the busiest junctions set their number
_WORDS = 3  # random ones for a try: its slot, its kind, and the wait for the next
_SLOT_BITS = 27  # which leave room for a factor of `WORD`
_BELOW_ONE = np.nextafter(np.float32(1), np.float32(0))
_NEVER, _NONE = np.float32(np.inf), np.int32(2**31 - 1)


class _State(NamedTuple):
    """Times are those of each piece's and each bond's next try, and that which each junction has reached."""

    round: Array
    pieces: Array
    junctions: Array
    piece_time: Array
    bond_time: Array
    junction_time: Array


def _wait(slots: Slots, bits: Array) -> Array:
    return -jnp.log1p(-jnp.minimum(uniform(bits), _BELOW_ONE)) * slots.wait


def _flips(word: Array, slots: Slots, size: int, due: Array, where: Array, u: Array) -> Array:
    """The bits that one try changes. A move needs a `motor` on some bit or none, and other bits `clear`."""
    slot = slots.first + ((where >> (WORD - _SLOT_BITS)) * slots.count >> _SLOT_BITS)
    site, footprint = _U(1) << slot, 2**size - 1
    before, ahead, up_to = site >> 1, _U(footprint) << slot, _U(footprint << WORD - size) >> WORD - 1 - slot
    hop, none = jnp.where(due & (before > 0), before | site, 0), jnp.zeros_like(site)
    motor, clear, flips = before, ahead, hop
    for limit, move in (
        (slots.back, (site, up_to >> 1, hop)),
        (slots.detach, (site, none, site * due)),
        (slots.attach, (none, up_to | ahead, site * due)),
    ):
        if limit is not None:
            motor, clear, flips = (
                jnp.where(u < limit, *v) for v in zip(move, (motor, clear, flips), strict=True)
            )
    flips = jnp.where(word & (motor | clear) == motor, flips, 0)
    if slots.shed is None:
        return flips
    return jnp.where(u < slots.shed, jnp.where(due & (word & ahead > 0), word & before, 0), flips)


def _at_ends(cells: Cells, values: Array) -> tuple[Array, Array]:
    """For each bond, the values of its two cells."""
    own = values[: len(cells.pieces.first)]
    return jnp.concatenate([own, take(values, cells.source)]), take(values, cells.target)


def _collected(cells: Cells, leaving: Array, arriving: Array, neutral: np.number, how: str) -> Array:
    """For each cell, the values of its bonds combined."""
    count = len(cells.pieces.first)
    found = jnp.pad(leaving[:count], ((0, len(cells.start) - count), (0, 0)), constant_values=neutral)
    found = getattr(found.at[cells.source], how)(leaving[count:], **TRUSTED)
    return getattr(found.at[cells.target], how)(arriving, **TRUSTED)  # type: ignore[no-any-return]


def _within(state: _State, cells: Cells, size: int, limit: Array, random: Draws) -> _State:
    """The pieces' own tries before the `limit`."""

    def one(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (word, time), (where, u, delay) = carry, (random.word(_WORDS * k + j) for j in range(_WORDS))
        word ^= _flips(word, cells.pieces, size, due := time < limit, where, u)
        return word, jnp.where(due, time + _wait(cells.pieces, delay), time)

    shared = state.piece_time.shape != state.pieces.shape  # by the densities of a curve
    # On an accelerator all tries become one kernel. A CPU's compiler would copy each into all that follow.
    word, time = lax.platform_dependent(
        (by_columns(state.pieces) if shared else state.pieces, state.piece_time),
        cpu=lambda carry: lax.fori_loop(np.int32(0), np.int32(_TRIES), one, carry),
        default=lambda carry: lax.fori_loop(0, _TRIES, one, carry, unroll=True),
    )
    return state._replace(pieces=word, piece_time=time)


def _renewed(state: _State, cells: Cells, limit: Array, random: Draws) -> _State:
    """Between two hops only a junction's last exchange counts, so no entry or exit is too fast."""
    if cells.renewal is None:
        return state._replace(junction_time=limit)
    renewed = uniform(random.word(0)) < -jnp.expm1(cells.renewal * (state.junction_time - limit))
    return state._replace(
        junctions=jnp.where(renewed, random.word(1) < cells.level, state.junctions), junction_time=limit
    )


def _across(state: _State, cells: Cells, size: int, limit: Array, span: Array, random: Draws) -> _State:
    """The tries of the bonds that both their cells have reached."""
    count, time = len(state.pieces), state.bond_time
    reached = jnp.concatenate([jnp.minimum(state.piece_time, limit[:count]), limit[count:]])
    due = (time < span) & (time <= jnp.minimum(*_at_ends(cells, reached)))
    turn = jnp.where(due, jnp.arange(len(time), dtype=np.int32)[:, None], _NONE)  # equal clocks go in turn
    due &= turn == jnp.minimum(*_at_ends(cells, _collected(cells, turn, turn, _NONE, "min")))
    words, spare = jnp.concatenate([state.pieces, state.junctions]), WORD - _at_ends(cells, cells.sites)[0]
    up, down = _at_ends(cells, words)
    due, where, u = stored((due, random.word(0), random.word(1)))
    flips = _flips(up << spare >> HALF | down << HALF, cells.bonds, size, due, where, u)
    words ^= _collected(cells, flips << HALF >> spare, flips >> HALF, _U(0), "add")
    time = jnp.where(due, time + _wait(cells.bonds, random.word(2)), time)
    return state._replace(pieces=words[:count], junctions=words[count:], bond_time=time)


def advance(key: Array, rows: Array, cells: Cells, size: int, span: Array, apart: bool = False) -> Array:
    """`rows` (row, density), each 0 or 1, a `span` later. Densities share their tries, unless `apart`."""
    count, width = len(cells.pieces.first), rows.shape[1] if apart else 1
    sizes = count, len(cells.target), len(cells.start) - count
    draws = [
        Draws.seeded(part, rows_, width, words=_WORDS * tries)
        for part, rows_, tries in zip(jax.random.split(key, 3), sizes, (_TRIES, 1, 1), strict=True)
    ]

    def one_round(state: _State) -> _State:
        of_pieces, of_bonds, of_junctions = (one.at(state.round) for one in draws)
        limit = jnp.minimum(_collected(cells, state.bond_time, state.bond_time, _NEVER, "min"), span)
        state = _renewed(
            _within(state, cells, size, limit[:count], of_pieces), cells, limit[count:], of_junctions
        )
        return _across(state, cells, size, limit, span, of_bonds)._replace(round=state.round + 1)

    def going(state: _State) -> Array:
        """A round changes nothing in a lattice that has finished, so a batch of them needs no masks."""
        return anywhere(
            (jnp.min(state.piece_time) < span)
            | (jnp.min(state.bond_time) < span)
            | (jnp.min(state.junction_time) < span)
        )

    bits = np.arange(WORD, dtype=_U)[None]
    spread = rows.at[cells.start[:, None] + bits.astype(np.int32)].get(mode="clip")
    words = jnp.where((bits < cells.sites)[..., None], spread << bits[..., None], 0).sum(1, _U)
    times = _wait(cells.pieces, draws[0].word(0)), _wait(cells.bonds, draws[1].word(0))
    start = _State(
        jnp.int32(1), words[:count], words[count:], *times, jnp.zeros((sizes[2], width), np.float32)
    )
    end = lax.while_loop(going, one_round, start)
    place = (jnp.arange(len(cells.owner)) - take(cells.start, cells.owner)).astype(_U)[:, None]
    filled = take(jnp.concatenate([end.pieces, end.junctions]), cells.owner) >> jnp.minimum(place, WORD - 1)
    return jnp.concatenate([filled & (place < take(cells.sites, cells.owner)), rows[len(place) :]])
