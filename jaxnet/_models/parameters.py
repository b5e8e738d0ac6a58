"""A model's parameters: its fields that are not static."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced, on_host

if TYPE_CHECKING:
    from jaxnet._models.base import Model

M = TypeVar("M")


def parameter_names(kind: object) -> list[str]:
    return list(_names(kind if isinstance(kind, type) else type(kind)))


@functools.lru_cache(maxsize=32)
def _names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind) if not field.metadata.get("static"))


class Absent(float):
    """An optional parameter that was not given. It counts as 0, and is no leaf of its model.

    So a gradient has no entry for it, and shows that when it is printed.
    """

    def __repr__(self) -> str:
        return "not given"


jax.tree_util.register_pytree_node(Absent, lambda _: ((), None), lambda *_: Absent(0.0))


def parameter_range(model: "Model", name: str) -> tuple[float, float]:
    return model.ranges.get(name, (0, 1) if name == "density" else (0, math.inf))


def parameters_of(model: "Model") -> dict[str, Any]:
    values = {name: getattr(model, name) for name in parameter_names(model)}
    given = {name: value for name, value in values.items() if not isinstance(value, Absent)}
    return {name: value for name, value in given.items() if name != "density" or value is not None}


def prepared(tree: M) -> tuple[M, tuple[int, ...]]:
    """A copy in the working precision, whose parameters are single numbers or of one shape; that shape."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda part: isinstance(part, list | tuple))
    values = list(map(on_host, leaves))
    shapes = [value.shape for value in values]
    try:
        shape = np.broadcast_shapes(*shapes) if any(shapes) else ()
    except ValueError:
        raise ValueError(
            f"The parameters' shapes do not match: {shapes}. For a grid of them, use `sweep`."
        ) from None
    values = [(jnp if is_traced(v) else np).broadcast_to(v, shape) if v.ndim else v for v in values]
    return jax.tree.unflatten(structure, values), shape
