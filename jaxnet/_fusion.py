"""Boundaries for XLA's fusion, which shorten compiling and running on a CPU.

Compiling costs about the same for every distinct kernel, however small. The CPU back end copies cheap
operations into each of their consumers, and then cannot merge the costly ones before them, so a formula
with two uses becomes dozens of kernels. A boundary after it leaves one. None of this changes a value.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxnet._checks import float_type

T = TypeVar("T")
_WIDEST = 8  # XLA does not fuse a longer concatenation

if jax.__version_info__ >= (0, 12):
    _opaque = lax.optimization_barrier
else:  # these drop the barrier before fusion on a CPU, but keep a call that is marked like this
    from jax.experimental.scheduling_groups import xla_metadata_call

    _opaque = xla_metadata_call(lambda values: values, inlineable="false")


@jax.custom_jvp
def _stored(values: Any) -> Any:
    return _opaque(values)


@functools.partial(_stored.defjvp, symbolic_zeros=True)
def _stored_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    # One call for each tangent: the marked call cannot be transposed while some of its values are zero.
    return _stored(*primals), jax.tree.map(
        lambda t: t if isinstance(t, SymbolicZero) else _opaque(t), *tangents
    )


def stored(values: T) -> T:
    """`values`, computed once and kept in memory. If one varies in a loop, XLA takes all to vary."""
    return _stored(values) if jax.default_backend() == "cpu" else values


def stacked(tree: T) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """Arrays of one shape in stacks, each of which takes one kernel to compute; and the way back."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = [jnp.result_type(leaf) for leaf in leaves]
    alike: dict[Any, list[int]] = {}
    for k, (leaf, kind) in enumerate(zip(leaves, kinds, strict=True)):
        held_as = float_type() if kind == np.bool_ else kind
        alike.setdefault((jnp.shape(leaf), held_as), []).append(k)
    groups = [
        (kind, members[k : k + _WIDEST])
        for (_, kind), members in alike.items()
        for k in range(0, len(members), _WIDEST)
    ]

    def unstack(stacks: list[Array]) -> T:
        found = {
            k: lax.convert_element_type(lax.index_in_dim(stack, place, keepdims=False), kinds[k])
            for stack, (_, members) in zip(stacks, groups, strict=True)
            for place, k in enumerate(members)
        }
        return jax.tree.unflatten(structure, [found[k] for k in range(len(leaves))])

    def row(k: int, kind: Any) -> Array:
        return lax.expand_dims(lax.convert_element_type(leaves[k], kind), (0,))

    return [lax.concatenate([row(k, kind) for k in members], 0) for kind, members in groups], unstack


def together(tree: T) -> T:
    """Like `stored`, with one kernel for all arrays of one shape."""
    stacks, unstack = stacked(tree)
    return unstack(stored(stacks))
