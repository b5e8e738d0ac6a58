"""A call of a program as one operation of JAX.

`jit` would trace and compile the whole solver again inside every gradient, batch and fit. Here a
transformation sees only a call, and asks the program for its derivative or its batch. These rules also
survive `scan`, which drops those of a `custom_jvp` when it is differentiated twice.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _internals as internals
from jaxnet._compiled.masks import chosen, merged, others
from jaxnet._types import Values

if TYPE_CHECKING:
    from jaxnet._compiled.program import Program

# Its operands are the program's input, after the first `known` of them, which are its result.
call_p = internals.Primitive("program")
call_p.multiple_results = True


with internals.eval_context():
    _UNTRANSFORMED = internals.find_top_trace(())


def call(program: "Program", *arrays: Values) -> list[Array]:
    if internals.find_top_trace(()) is _UNTRANSFORMED:  # binding would add a tenth to a small solve
        return list(program.run(*arrays))
    return list(call_p.bind(*arrays, program=program, known=0))


@call_p.def_impl
def _run(*operands: Values, program: "Program", known: int) -> Sequence[Values]:
    return operands[:known] if known else program.run(*operands)


@call_p.def_abstract_eval
def _kinds(*operands: object, program: "Program", known: int) -> Sequence[object]:
    return (
        operands[:known] if known else [internals.ShapedArray(s, np.dtype(t)) for s, t in program.results()]
    )


def _lowered(platform: str | None, *operands: Array, program: "Program", known: int) -> Sequence[Array]:
    return operands[:known] if known else program.lowered(platform, *operands)


def _jvp(
    operands: tuple[Values, ...], changes: PyTree, *, program: "Program", known: int
) -> tuple[Sequence[Array], Sequence[PyTree]]:
    results = call_p.bind(*operands, program=program, known=known)
    operands, changes = operands[known:], changes[known:]
    varied = tuple(
        may and type(c) is not internals.Zero for may, c in zip(program.varying, changes, strict=True)
    )
    zeros = [internals.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if not any(varied):
        return results, zeros
    real = [np.dtype(jax.typeof(result).dtype).kind == "f" for result in results]
    kinds = tuple((np.shape(result), jax.typeof(result).dtype.name) for result in chosen(results, real))
    moved = program.tangent(operands, varied, chosen(changes, varied), kinds)
    return results, merged(real, moved, others(zeros, real))


def _transpose(weights: PyTree, *operands: PyTree, program: "Program", known: int) -> Sequence[Array | None]:
    linear = tuple(internals.is_undefined_primal(operand) for operand in operands)
    weighted, nothing = (
        tuple(type(weight) is not internals.Zero for weight in weights),
        [None] * len(operands),
    )
    if not any(weighted):
        return nothing
    gradient = program.transpose(linear, others(operands, linear), weighted, chosen(weights, weighted))
    return merged(linear, gradient, nothing)


def _batch(
    operands: tuple[Values, ...], axes: tuple[int | None, ...], *, program: "Program", known: int
) -> tuple[Sequence[Array], list[int]]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    leading = [
        operand
        if axis == 0 or (axis is None and k >= known)
        else internals.bdim_at_front(operand, axis, size)
        for k, (operand, axis) in enumerate(zip(operands, axes, strict=True))
    ]
    batch = program.batch(tuple(axis is not None for axis in axes[known:]), size)
    results = call_p.bind(*leading, program=batch, known=known)
    return results, [0] * len(results)


for _platform in (None, "cpu"):
    internals.register_lowering(
        call_p, internals.lower_fun(functools.partial(_lowered, _platform)), _platform
    )
internals.primitive_jvps[call_p] = _jvp
internals.primitive_transposes[call_p] = _transpose
internals.primitive_batchers[call_p] = _batch
