"""What tries do to a word of the parallel kernel. All of it is elementwise."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._lattice.cells import HALF, WORD, Junctions, SlotRows
from jaxnet._lattice.draws import uniform
from jaxnet._types import Flags, Values, not_none

_TRIES = 6  # of a piece in a round. More save few rounds, since the busiest junctions set their number
_SLOT_BITS = 27  # which leave room for a factor of `WORD`
_BELOW_ONE = np.nextafter(np.float32(1), np.float32(0))


class _Kind(NamedTuple):
    """The slots where a kind of try is `possible`, and whether it flips their `own` bit and that `before`."""

    possible: Array
    own: Flags
    before: Flags


def _smeared(word: Array, size: int, shift: Callable[[Array, int], Array]) -> Array:
    """Each bit repeated over `size` places."""
    return word if size == 1 else (part := _smeared(word, size - size // 2, shift)) | shift(part, size // 2)


def _flips(word: Array, slots: SlotRows, size: int, due: Array, random: Iterator[Values]) -> Array:
    """The bits that one try changes, if it is `due`."""
    site = slots.first << ((next(random) >> (WORD - _SLOT_BITS)) * slots.count >> _SLOT_BITS)
    ahead, behind = _smeared(word, size, jnp.right_shift), _smeared(word, size, jnp.left_shift)
    kinds = [
        (slots.back, _Kind(word & ~(behind << 1 | 1), True, True)),
        (slots.detach, _Kind(word, True, False)),
        (slots.attach, _Kind(~(ahead | behind), True, False)),
        (slots.shed, _Kind(word << 1 & ahead, False, True)),
    ]
    chosen, kinds = _Kind(word << 1 & ~ahead, True, True), [kind for kind in kinds if kind[0] is not None]
    u = next(random) if kinds else None
    for limit, kind in kinds:
        chosen = jax.tree.map(functools.partial(jnp.where, not_none(u) < not_none(limit)), kind, chosen)
    moving = jnp.where(due, chosen.possible & site, 0)
    return jnp.where(chosen.own, moving, 0) | jnp.where(chosen.before, moving >> 1, 0)


def wait(slots: SlotRows, random: Iterator[Values]) -> Array:
    return -jnp.log(jnp.minimum(uniform(next(random)), _BELOW_ONE)) / slots.rate


def within(
    word: Array, time: Array, limit: Array, slots: SlotRows, size: int, random: Iterator[Values]
) -> tuple[Array, Array]:
    """A piece after its own tries from `time` toward the `limit`, and the time that it has reached.

    Waits add as uniform numbers multiply, so a try needs no logarithm.
    """
    least, product = jnp.exp(slots.rate * (time - limit)), jnp.ones_like(time)
    for _ in range(_TRIES):
        product *= uniform(next(random))
        word ^= _flips(word, slots, size, product > least, random)
    return word, jnp.where(product > least, jnp.minimum(time - jnp.log(product) / slots.rate, limit), limit)


def across(
    up: Array,
    down: Array,
    spare: Values | np.uint32,
    slots: SlotRows,
    size: int,
    due: Array,
    random: Iterator[Values],
) -> tuple[Array, Array]:
    """The bits that a bond's try changes in its two cells, of which the first has so many `spare` bits."""
    flips = _flips(up << spare >> HALF | down << HALF, slots, size, due, random)
    return flips << HALF >> spare, flips >> HALF


def renewed(full: Array, span: Array, junctions: Junctions, random: Iterator[Values]) -> Array:
    """Between two hops only a junction's last exchange counts, so no entry or exit is too fast."""
    if junctions.renewal is None:
        return full
    drawn = uniform(next(random)) < -jnp.expm1(-junctions.renewal * span)
    return jnp.where(drawn, next(random) < not_none(junctions.level), full)
