"""A model's parameters: its fields that are not static."""

import copy
import dataclasses
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import as_float, float_type, is_traced

M = TypeVar("M")


def parameter_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if not field.metadata.get("static")]


class Absent(float):
    """An optional parameter that was not given. It counts as 0, and is no leaf of its model.

    So a gradient has no entry for it, and shows that when it is printed.
    """

    def __repr__(self) -> str:
        return "not given"


jax.tree_util.register_pytree_node(Absent, lambda _: ((), None), lambda *_: Absent(0.0))


def optional_parameters(kind: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(kind) if isinstance(field.default, Absent)}


def parameter_range(model: Any, name: str) -> tuple[float, float]:
    return model.ranges.get(name, (0, 1) if name == "density" else (0, math.inf))  # type: ignore[no-any-return]


def parameters_of(model: Any) -> dict[str, Any]:
    values = {name: getattr(model, name) for name in parameter_names(model)}
    given = {name: value for name, value in values.items() if not isinstance(value, Absent)}
    return {name: value for name, value in given.items() if name != "density" or value is not None}


def with_parameters(model: M, **values: Any) -> M:
    """A copy with other parameters, unchecked."""
    other = copy.copy(model)
    for name, value in values.items():
        object.__setattr__(other, name, value)
    return other


def prepared(model: M) -> tuple[M, tuple[int, ...]]:
    """A copy whose parameters are arrays of the working precision and one shape; that shape."""
    values = {
        name: as_float(name, value) if is_traced(value) else np.asarray(value, float_type())
        for name, value in parameters_of(model).items()
    }
    shapes = {name: value.shape for name, value in values.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            f"The parameters' shapes do not match: {shapes}. For a grid of them, use `sweep`."
        ) from None
    if shape:
        values = {k: (jnp if is_traced(v) else np).broadcast_to(v, shape) for k, v in values.items()}
    return with_parameters(model, **values), shape
