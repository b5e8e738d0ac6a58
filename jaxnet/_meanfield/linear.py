"""Sparse linear systems with the sign pattern of the junction equations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import anywhere, epsilon
from jaxnet._compiled import stacked, stored, together
from jaxnet._laws.branches import divide
from jaxnet._network.wiring import TRUSTED, take
from jaxnet._types import Values

_DOUBLINGS = 14  # the preconditioner follows a chain for up to 2¹⁴ junctions
_FADED = 0.3  # but no further than a disturbance carries with this strength: Krylov steps do the rest cheaper
_KEY_BITS = 30  # of an int32, for a number and a size
_HASH = np.array([2654435761, 2246822519], np.uint32)  # odd, with no pattern: Knuth's, and one of xxHash
_LEAST_COSINE = 0.4  # keeping ω away from zero steadies advective problems (Sleijpen and van der Vorst 1995)
_CANCELLATION = 100  # roundings that the recurrence for the residual's norm can lose
# Passes: a number for any system, more per junction, and the most of those. A long chain needs its length.
_ROUGH_PASSES, _EXACT_PASSES = (400, 2, 4000), (1000, 8, 40_000)
_RESTARTS = 12  # of an exact solve, each of which gains at least a digit
_SPARE = 0.25  # a restart aims this much below the goal, since the true residual drifts from the recurrence
_TERMS = 16  # a residual's rounding is of about a sixteenth of its largest term, at the goal's precision

Operator = Callable[[Array], Array]


def add(total: Array, index: Values, values: Array) -> Array:
    return total.at[index].add(values, **TRUSTED)


def _put(rows: Array, row: Array, index: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def totals(sums: Sequence[Array], maxima: Sequence[Array] = ()) -> tuple[Array, ...]:
    """Sums, then maxima of arrays that are not negative, in one pass and one compiled kernel.

    XLA splits the reduction of a single array into several kernels, so even one total is cheaper as two.
    """
    operations = [jax.lax.add] * len(sums) + [jax.lax.max] * len(maxima)
    arrays = tuple(array.astype(float) for array in (*sums, *maxima))
    return jax.lax.reduce(
        arrays,
        (arrays[0].dtype.type(0),) * len(arrays),
        lambda a, b: tuple(op(*pair) for op, *pair in zip(operations, a, b, strict=True)),
        (0,),
    )


class Matrix(NamedTuple):
    """diag(diagonal) − Σ value·e_row·e_columnᵀ + left·rightᵀ. Few values are negative."""

    diagonal: Array
    row: Array
    column: Array
    value: Array
    left: Any  # None, for no such term
    right: Any

    def transposed(self) -> "Matrix":
        return Matrix(self.diagonal, self.column, self.row, self.value, self.right, self.left)

    def times(self, x: Array) -> Array:
        total = self.diagonal * x
        if self.left is not None:
            total += self.left * jnp.sum(self.right * x)
        terms = -self.value * take(x, self.column)
        return add(total, self.row[None], terms[None])  # as a table, for `one_kernel`

    def scaled(self, scale: Array) -> "Matrix":
        """The matrix with its columns multiplied by `scale`."""
        return self._replace(
            diagonal=self.diagonal * scale,
            value=self.value * take(scale, self.column),
            right=None if self.left is None else self.right * scale,
        )


def _chain_inverse(matrix: Matrix) -> Operator:
    """Invert I − P, keeping only the largest entry in each row of P, by pointer doubling.

    A Krylov step moves information by one segment. This carries it down whole chains and round
    whole loops in a logarithmic number of steps, which rings, axons and sparse meshes need.
    """
    n = len(matrix.diagonal)
    # One pass finds them: each entry's size, roughly, fills the bits above its number.
    bits = len(matrix.value).bit_length()
    rank = (jnp.clip(matrix.value, 0, 1) * 2 ** (_KEY_BITS - bits)).astype(jnp.int32)
    keys = rank << bits | jnp.arange(len(rank), dtype=jnp.int32)
    best = jnp.zeros(n, jnp.int32).at[matrix.row].max(keys, **TRUSTED)
    entry = best & (2**bits - 1)
    strength = jnp.where(best >> bits > 0, take(matrix.value, entry), 0)
    parent = take(matrix.column, entry)
    levels = min(_DOUBLINGS, n.bit_length() + 1)

    def double(state: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array, Array]:
        level, gain, pointer, gains, pointers = state
        gains, pointers = _put(gains, gain, level), _put(pointers, pointer, level)
        return level + 1, gain * take(gain, pointer), take(pointer, pointer), gains, pointers

    depth, _, _, gains, pointers = jax.lax.while_loop(
        lambda state: (state[0] < levels) & anywhere(totals([state[1]], [state[1]])[1] > _FADED),
        double,
        (
            jnp.int32(0),
            jnp.minimum(strength, 1 - 2.0 ** (1 - levels)),
            parent,
            jnp.zeros((levels, n), strength.dtype),
            jnp.zeros((levels, n), parent.dtype),
        ),
    )
    return lambda x: jax.lax.fori_loop(
        jnp.int32(0), depth, lambda k, y: y + take(gains, k) * take(y, take(pointers, k)), x
    )


class _Krylov(NamedTuple):
    x: Array
    r: Array
    p: Array
    v: Array
    best: Array
    passes: Array
    least: Array  # ‖r‖² at `best`
    rho: Array
    length: Array
    go_on: Array


def bicgstab(times: Operator, inverse: Operator, b: Array, tolerance: Array | float, limit: int) -> Array:
    """The best iterate of preconditioned BiCGSTAB from zero.

    Each pass of the loop is one of the method's two half-steps, so the matrix is compiled once.
    """
    # A shadow vector with no structure: the usual choice, b, breaks down on triangular systems.
    hashed = jnp.arange(1, len(b) + 1, dtype=jnp.uint32) * _HASH[0]
    shadow = ((hashed ^ (hashed >> 15)) * _HASH[1] >> 8).astype(b.dtype) / 2**23 - 1
    start = totals([b * b], [jnp.abs(b)])[0]
    zero, one = jnp.zeros_like(b), jnp.ones_like(start)
    begin, unstack = stacked(_Krylov(zero, b, b, zero, zero, 0 * one, start, one, one, start > 0))

    def half_step(stacks: list[Array]) -> list[Array]:
        s = unstack(stacks)
        first = s.passes.astype(jnp.int32) & 1 == 0
        z = inverse(jnp.where(first, s.p, s.r))
        v = times(z)
        rho, hv, vr, vv, rr = totals([shadow * s.r, shadow * v, v * s.r, v * v, s.r * s.r])
        omega = jnp.where(vr < 0, -1, 1) * jnp.maximum(jnp.abs(vr), _LEAST_COSINE * jnp.sqrt(vv * rr))
        length = divide(jnp.where(first, rho, omega), jnp.where(first, hv, vv))
        size = jnp.maximum(rr - length * (2 * vr - length * vv), _CANCELLATION * epsilon() * rr)
        beta = divide((rho - length * hv) * s.length, s.rho * length)
        length, size, beta = together((length, size, beta))
        x, r = s.x + length * z, s.r - length * v
        p, best = jnp.where(first, s.p, r + beta * (s.p - length * s.v)), jnp.where(size < s.least, x, s.best)
        sound = (size * epsilon() < start) & (length != 0)
        go_on = (s.passes + 1 < limit) & (size > tolerance**2 * start) & sound
        return stacked(
            _Krylov(x, r, p, v, best, s.passes + 1, jnp.minimum(size, s.least), rho, length, go_on)
        )[0]

    return unstack(jax.lax.while_loop(lambda stacks: unstack(stacks).go_on, half_step, begin)).best


def _krylov(matrix: Matrix) -> Callable[[Array, Array | float, int], Array]:
    """A function of right-hand side, tolerance and step limit. The diagonal must have no zero."""
    scale = stored(1 / matrix.diagonal)
    unit = matrix.scaled(scale)
    inverse = _chain_inverse(unit)
    return lambda *problem: bicgstab(unit.times, inverse, *problem) * scale


def _passes(size: int, least: int, each: int, most: int) -> int:
    return least + min(each * size, most)


def solve_roughly(matrix: Matrix, b: Array, tolerance: Array | float) -> Array:
    """Good enough for a Newton step, whose outcome is checked anyway."""
    return _krylov(matrix)(b, tolerance, _passes(len(b), *_ROUGH_PASSES))


def solve_exactly(matrix: Matrix, b: Array) -> Array:
    """The solution to near rounding, by restarts on the true residual, or NaN if that fails."""
    run, goal = _krylov(matrix), epsilon() ** 0.85

    def size(x: Array) -> Array:
        return jnp.max(jnp.abs(b)) + jnp.max(jnp.abs(matrix.diagonal * x)) / _TERMS

    def restart(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, r = state
        scale = jnp.max(jnp.abs(r))
        wanted = jnp.clip(_SPARE * goal * size(x) / scale, goal, 0.1)
        x = x + scale * run(r / scale, wanted, _passes(len(b), *_EXACT_PASSES))
        return count + 1, x, b - matrix.times(x)

    _, x, r = jax.lax.while_loop(
        lambda s: (s[0] < _RESTARTS) & (jnp.max(jnp.abs(s[2])) > goal * size(s[1])),
        restart,
        (jnp.int32(0), jnp.zeros_like(b), b),
    )
    return jnp.where(jnp.max(jnp.abs(r)) <= epsilon() ** 0.6 * size(x), x, jnp.nan)
