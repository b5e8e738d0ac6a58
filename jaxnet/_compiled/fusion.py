"""Boundaries for XLA's fusion, which shorten compiling and running on a CPU.

Compiling costs about the same for every distinct kernel, however small. The CPU back end copies cheap
operations into each of their consumers, and then cannot merge the costly ones before them, so a formula
with two uses becomes dozens of kernels. A boundary after it leaves one. None of this changes a value.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxnet import _internals as internals
from jaxnet._checks import anywhere, float_type
from jaxnet._resources import for_cpu
from jaxnet._types import Values

T = TypeVar("T")
P = ParamSpec("P")
_WIDEST = 8  # XLA does not fuse a longer concatenation
_BLOCK = 1024  # entries. A finite law on so many fits a second-level cache, and still pays for threads


def _opaque(*values: Array) -> tuple[Array, ...]:
    if internals.PLAIN or jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(values)
    # Earlier versions drop the barrier before fusion on a CPU, but keep a call that is marked like this.
    return internals.xla_metadata_call(lambda same: same, inlineable="false")(values)


def _each(values: Sequence[PyTree]) -> list[PyTree]:
    return [v if type(v) is internals.Zero else identity_p.bind(v)[0] for v in values]


if not internals.PLAIN:
    identity_p = internals.Primitive("stored")
    identity_p.multiple_results = True
    identity_p.def_impl(lambda *values: values)
    identity_p.def_abstract_eval(lambda *kinds: kinds)
    internals.register_lowering(identity_p, lambda _, *values: values)
    internals.register_lowering(identity_p, internals.lower_fun(_opaque), platform="cpu")
    internals.primitive_batchers[identity_p] = lambda values, axes: (identity_p.bind(*values), axes)
    internals.primitive_jvps[identity_p] = lambda values, changes: (identity_p.bind(*values), _each(changes))
    internals.primitive_transposes[identity_p] = lambda changes, *_: _each(changes)


def stored(values: T) -> T:
    """`values`, computed once and kept in memory. If one varies in a loop, XLA takes all to vary.

    It leaves no trace in code that is compiled for an accelerator.
    """
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, (_opaque if internals.PLAIN else identity_p.bind)(*leaves))


def stacked(tree: T) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """Single numbers in stacks, each of which takes one kernel to compute; and the way back.

    Arrays stay as they are, since a stack of them would be copied in and out.
    """
    leaves, structure = jax.tree.flatten(tree)
    kinds = [jnp.result_type(leaf) for leaf in leaves]
    alone = [k for k, leaf in enumerate(leaves) if jnp.ndim(leaf)]
    alike: dict[np.dtype, list[int]] = {}
    for k, kind in enumerate(kinds):
        if k not in alone:
            alike.setdefault(float_type() if kind == np.bool_ else kind, []).append(k)
    groups = [
        (kind, members[k : k + _WIDEST])
        for kind, members in alike.items()
        for k in range(0, len(members), _WIDEST)
    ]

    def unstack(stacks: list[Array]) -> T:
        found = {
            k: lax.convert_element_type(lax.index_in_dim(stack, place, keepdims=False), kinds[k])
            for stack, (_, members) in zip(stacks[len(alone) :], groups, strict=True)
            for place, k in enumerate(members)
        } | dict(zip(alone, stacks, strict=False))
        return jax.tree.unflatten(structure, [found[k] for k in range(len(leaves))])

    def row(k: int, kind: np.dtype) -> Array:
        return lax.expand_dims(lax.convert_element_type(leaves[k], kind), (0,))

    stacks = [lax.concatenate([row(k, kind) for k in members], 0) for kind, members in groups]
    return [leaves[k] for k in alone] + stacks, unstack


def together(tree: T) -> T:
    """Like `stored`, with one kernel for all single numbers."""
    stacks, unstack = stacked(tree)
    return unstack(stored(stacks))


def kernel(formula: Callable[P, T]) -> Callable[P, T]:
    """Put boundaries around a formula, so that it is compiled once and need not mention them."""

    @functools.wraps(formula)
    def bounded(*arguments: P.args, **options: P.kwargs) -> T:
        return jax.tree.map(stored, formula(*jax.tree.map(stored, arguments), **options))

    return bounded


def when(due: Values, compute: Callable[[], T], otherwise: T) -> T:
    """Like `lax.cond`, which under `vmap` would copy a network's indices for each member of the batch.

    An accelerator could then fetch only single numbers by them, and not whole rows.
    """

    def taken() -> T:
        return jax.tree.map(functools.partial(jnp.where, due), compute(), otherwise)

    return lax.cond(anywhere(due), taken, lambda: otherwise)


def in_blocks(formula: Callable[..., T], *arguments: PyTree, block: int = _BLOCK) -> T:
    """A long formula for each entry of the last axis alone, run on pieces that a CPU's cache holds."""
    leaves, structure = jax.tree.flatten(arguments)
    size = max((leaf.shape[-1] for leaf in leaves if jnp.ndim(leaf)), default=0)
    if size <= block or not for_cpu():
        return formula(*arguments)
    count = -(-size // block)

    def split(leaf: Array) -> Array:
        filled = jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, -size % count)], "edge")
        return jnp.moveaxis(filled.reshape(*leaf.shape[:-1], count, -1), -2, 0)

    def piece(parts: dict[int, Array]) -> T:
        return kernel(formula)(
            *jax.tree.unflatten(structure, [parts.get(k, leaf) for k, leaf in enumerate(leaves)])
        )

    found = lax.map(
        piece, {k: split(leaf) for k, leaf in enumerate(leaves) if jnp.shape(leaf)[-1:] == (size,)}
    )
    return jax.tree.map(lambda v: jnp.moveaxis(v, 0, -2).reshape(*v.shape[1:-1], -1)[..., :size], found)


def tight(loop: Callable[[T], T], state: T) -> T:
    """`loop(state)` as one piece of machine code, which XLA makes only of the smallest loops unasked.

    The loop must hold no scatter, and so cannot be batched.
    """
    if internals.PLAIN:
        return loop(state)
    marked = internals.xla_metadata_call(loop, xla_cpu_small_call="true", inlineable="false")
    return lax.platform_dependent(state, cpu=marked, default=loop)
