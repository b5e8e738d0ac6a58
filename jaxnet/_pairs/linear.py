"""The linear systems of the pair equations.

A contact depends little on other bonds. Without that dependence each bond's contacts can be eliminated, which
leaves the densities block tridiagonal along each filament. That is solved directly, and BiCGSTAB mends the
rest: links, branches, pools, and the cuts between chunks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxnet._checks import epsilon
from jaxnet._compiled import in_blocks, stored
from jaxnet._laws.branches import divide
from jaxnet._meanfield.linear import bicgstab
from jaxnet._network.wiring import TRUSTED
from jaxnet._pairs.equations import (
    Law,
    Local,
    Others,
    Problem,
    Unknowns,
    at_ends,
    law_of,
    on_cells,
    residual,
    terms,
)
from jaxnet._pairs.system import System

_CHUNK = 512  # cells in a row. Chunks are solved side by side, and a run is seldom as long as one
_BLOCK = 128  # bonds, whose slopes about fit the cache
_PASSES, _RESTARTS = 400, 6  # a pass carries a change over one branch, and few runs have a hundred
_GOAL, _ENOUGH = 0.62, 0.4  # powers of the precision. In a jam, rounding may leave far more than the first
_SLACK = 10.0  # times the goal, since the true residual drifts from the recurrence


def _times(matrix: Array, columns: Array) -> Array:
    """With many small ones along the last axis. Term by term, or XLA would store all products."""
    return sum(matrix[:, k, None] * row[None] for k, row in enumerate(columns))  # type: ignore[return-value]


def _applied(matrix: Array, vector: Array) -> Array:
    return _times(matrix, vector[:, None])[:, 0]


def _inverted(matrix: Array) -> Array:
    """Likewise, by Gauss and Jordan. Rates out of a state outweigh those into it, so no rows are swapped."""
    index = np.arange(len(matrix))

    def eliminate(k: Array, matrix: Array) -> Array:
        is_pivot = (index == k)[:, None]
        row, column = matrix[k], matrix[:, k]
        row, column = stored((jnp.where(is_pivot, 1, row) / row[k][None], column))
        rest = jnp.where(is_pivot[None], 0, matrix) - column[:, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], rest)

    return jax.lax.fori_loop(0, len(matrix), eliminate, matrix)


class Eliminated(NamedTuple):
    """For each bond: the `inverse` of its contacts' own block; how they `follow` the densities of its two
    ends and `act` on those; and the block of the `densities` that is left."""

    inverse: Array
    follow: Array
    act: Array
    densities: Array

    @classmethod
    def of(cls, density: Array, contact: Array, others: Others, local: Local, hurry: Array) -> "Eliminated":
        """Slopes are relative, by `scale`. Other bonds keep their rates for each hole."""
        states, bonds = contact.shape[1:]

        def both(change: Array) -> Array:
            more, closer = jnp.split(change, [2 * states])
            factor = 1 + more.reshape(density.shape)
            law = Law.of(
                density * factor, contact + (contact + 1) * closer.reshape(contact.shape), local.rates.size
            )
            brought = others.brought * law.holes / (jax.lax.stop_gradient(law.holes) * factor)
            found = terms(law, others._replace(brought=brought), local, hurry)
            parts = found.gain / density, found.change / (contact + 1)
            return jnp.concatenate([stored(part).reshape(-1, bonds) for part in parts])

        def slope(unit: Array) -> Array:
            change = jnp.broadcast_to(unit[:, None], (len(unit), bonds))
            return jax.jvp(both, (jnp.zeros_like(change),), (change,))[1]

        rows = jnp.split(stored(jax.vmap(slope, out_axes=1)(jnp.eye(states * (states + 2)))), [2 * states])
        (densities, act), (driven, own) = (jnp.split(part, [2 * states], 1) for part in rows)
        follow = stored(_times(inverse := _inverted(own), driven))
        return cls(inverse, follow, act, densities - _times(act, follow))


def _chunked(values: Array) -> Array:
    """From (…, cell) to (place in a chunk, …, chunk)."""
    size = values.shape[-1]
    values = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -size % min(size, _CHUNK))])
    return jnp.moveaxis(values.reshape(*values.shape[:-1], -1, min(size, _CHUNK)), -1, 0)


class Tridiagonal(NamedTuple):
    """Block tridiagonal, as Thomas's algorithm factors it."""

    below: Array
    inverse: Array
    above: Array

    @classmethod
    def of(cls, blocks: Array, system: System) -> "Tridiagonal":
        states, (minus, plus) = len(blocks) // 2, system.cells
        blocks = blocks.reshape(2, states, 2, states, -1)
        unit = jnp.eye(states)[:, :, None]
        middle = on_cells(jnp.stack([blocks[0, :, 0], blocks[1, :, 1]]), system)
        beside = jnp.where(
            (plus == minus + 1)[None, None, None], jnp.stack([blocks[0, :, 1], blocks[1, :, 0]]), 0
        )
        above, below = (
            _chunked(jnp.zeros_like(middle).at[..., cells].add(own, **TRUSTED))
            for cells, own in zip(system.cells, beside, strict=True)
        )
        middle = _chunked(middle) + jnp.where(_chunked(system.width)[:, None, None] > 0, 0, unit[None])

        def factor(last: Array, rows: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
            inverse = _inverted(rows[1] - _times(rows[0], last))
            return (onward := _times(inverse, rows[2])), (_times(inverse, rows[0]), inverse, onward)

        return cls(*jax.lax.scan(factor, jnp.zeros_like(middle[0]), (below, middle, above))[1])

    def solved(self, given: Array) -> Array:
        def sweep(last: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
            return (rows[1] - _applied(rows[0], last),) * 2

        found = jax.vmap(_applied)(self.inverse, _chunked(given))
        for blocks, reverse in ((self.below, False), (self.above, True)):
            found = jax.lax.scan(
                sweep, jnp.zeros(found.shape[1:], found.dtype), (blocks, found), reverse=reverse
            )[1]
        return jnp.moveaxis(found, 0, -1).reshape(len(given), -1)[:, : given.shape[-1]]


class Preconditioner(NamedTuple):
    """Nearly the inverse of the residual's slope, with both sides over their `scale`."""

    bonds: Eliminated
    chain: Tridiagonal

    @classmethod
    def at(cls, x: Unknowns, problem: Problem, hurry: Array | float) -> "Preconditioner":
        system, law = problem.system, law_of(x, problem.system)
        local = law.density, x.contact, Others.of(law, system), Local.of(problem, x.free), hurry
        bonds = in_blocks(Eliminated.of, *local, block=_BLOCK)
        return cls(bonds, Tridiagonal.of(bonds.densities, system))

    def solved(self, given: Unknowns, system: System) -> Unknowns:
        bonds, count = self.bonds, given.contact.shape[-1]
        contact = stored(_applied(bonds.inverse, given.contact.reshape(-1, count)))
        acted = stored(_applied(bonds.act, contact)).reshape(2, -1, count)
        density = stored(self.chain.solved(given.density - on_cells(acted, system)))
        contact -= _applied(bonds.follow, stored(at_ends(density, system)).reshape(-1, count))
        return Unknowns(density, contact.reshape(given.contact.shape), -given.free)


def scale(x: Unknowns) -> Unknowns:
    return x._replace(contact=x.contact + 1)


class Slope(NamedTuple):
    """The residual's, near `x`: its `value`; the preconditioner, `first`; and their product, on flat vectors
    of changes over their `scale`. That is nearly 1, so what it leaves of a right side is about the error."""

    value: Unknowns
    first: Callable[[Unknowns], Array]
    times: Callable[[Array], Array]
    change: Callable[[Array], Unknowns]

    @classmethod
    def at(cls, x: Unknowns, problem: Problem, hurry: Array | float, inverse: Preconditioner) -> "Slope":
        value, slope = jax.linearize(lambda x: residual(x, problem, hurry), x)
        unflat, size = ravel_pytree(x)[1], scale(x)

        def first(given: Unknowns) -> Array:
            given = stored(jax.tree.map(jnp.divide, given, size._replace(free=1)))
            return ravel_pytree(inverse.solved(given, problem.system))[0]

        def change(flat: Array) -> Unknowns:
            return stored(jax.tree.map(jnp.multiply, unflat(flat), size))

        return cls(value, first, lambda flat: first(slope(change(flat))), change)


def roughly(times: Callable[[Array], Array], given: Array, tolerance: Array | float) -> Array:
    size = jnp.max(jnp.abs(given))
    return size * bicgstab(times, lambda same: same, divide(given, size), tolerance, _PASSES)


def exactly(times: Callable[[Array], Array], given: Array) -> Array:
    """To near rounding, by restarts on the true residual; or NaN."""
    goal, size = epsilon() ** _GOAL, jnp.max(jnp.abs(given))

    def restart(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, found, left, _ = state
        found += roughly(times, left, jnp.clip(goal * size / jnp.max(jnp.abs(left)), goal, 0.1))
        return (
            count + 1,
            found,
            (left := given - times(found)),
            jnp.max(jnp.abs(left)) / jnp.max(jnp.abs(found)),
        )

    *_, found, _, error = jax.lax.while_loop(
        lambda state: (state[0] < _RESTARTS) & (state[3] > _SLACK * goal),
        restart,
        (jnp.int32(0), jnp.zeros_like(given), given, jnp.sign(size)),
    )
    return jnp.where(error <= epsilon() ** _ENOUGH, found, jnp.nan)
