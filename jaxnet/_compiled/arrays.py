"""Changes to arrays that compile nothing when their values are known.

JAX compiles even a slice once for every shape, which would undo the padding of networks to a few sizes.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _internals as internals
from jaxnet._checks import is_traced
from jaxnet._resources import default_device
from jaxnet._types import Flags, Numeric, Values

T = TypeVar("T")
_SHORT = 2**14  # entries, up to which moving a vector takes a share of a solve that can be noticed
_DOUBLING = 256  # entries, up to which standard sizes are powers of 2
_KEPT = 40  # vectors: those of eight networks


@functools.cache
def _sharding(device: jax.Device) -> jax.sharding.Sharding:
    make = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return make(device)


@functools.lru_cache(maxsize=64)
def _kind(shape: tuple[int, ...], dtype: np.dtype) -> "internals.ShapedArray":
    return internals.ShapedArray(shape, dtype)


def on_device(value: Values | np.generic) -> Array:
    """A NumPy array of one of JAX's current types, as a JAX array. It must not be changed afterwards."""
    if type(value) is not np.ndarray and isinstance(value, jax.Array):  # the first test is the quicker
        return value
    value = np.asarray(value)
    if not internals.PLAIN:
        try:  # a sixth of the cost of `jax.device_put`, whose ten calls add half to a small solve
            kind, device = _kind(value.shape, value.dtype), default_device()
            return internals.batched_device_put(kind, _sharding(device), [value], [device], committed=False)
        except TypeError:
            pass
    with jax.ensure_compile_time_eval():
        return jax.device_put(value)


def padded(values: Values, size: int, fill: float) -> Values:
    """A vector, lengthened to `size`."""
    if is_traced(values):
        return jax.lax.pad(values, np.asarray(fill, values.dtype), [(0, size - len(values), 0)])
    values = np.asarray(values)
    longer = np.full(size, fill, values.dtype)
    longer[: len(values)] = values
    return longer


def standard(count: int, least: int) -> int:
    """A size that holds `count`, and that many counts share, so that they share their compiled code.

    Small ones are powers of 2, since compiling outlasts the work. Larger ones have little padding.
    """
    bits = (count - 1).bit_length()
    step = 2 ** (bits if count <= _DOUBLING else bits - (3 if count <= _SHORT else 4))
    return max(count + -count % step, least)


def lengthened(values: Numeric, size: int, count: int | None = None) -> Values:
    """The first `count` along the last axis, and then the last of those again, up to `size`."""
    values = (xp := jnp if is_traced(values) else np).asarray(values)[..., :count]
    return xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])], "edge")


def kept(values: np.ndarray, size: int, fill: int) -> Values:
    """`padded`, for compiled code alone. A short vector that was seen lately is on the device already."""
    if not isinstance(values, np.ndarray) or size > _SHORT:
        return padded(values, size, fill)
    return _kept(values.tobytes(), values.dtype, size, fill, default_device())


@functools.lru_cache(maxsize=_KEPT)
def _kept(content: bytes, dtype: np.dtype, size: int, fill: int, device: jax.Device) -> Array:
    return on_device(padded(np.frombuffer(content, dtype), size, fill))


def kept_number(value: Flags | np.generic) -> Any:
    """Likewise for a flag or a limit, which would otherwise be moved in each call."""
    return _kept_number(value, default_device()) if isinstance(value, np.generic) else value


@functools.lru_cache(maxsize=_KEPT, typed=True)
def _kept_number(value: np.generic, device: jax.Device) -> Array:
    return on_device(value)


def trimmed(values: Any, size: int, axis: int = -1) -> Array:
    """The first `size` along this axis."""
    values = values if (traced := isinstance(values, jax.core.Tracer)) else np.asarray(values)
    values = values[(slice(None),) * (axis % values.ndim) + (slice(size),)]
    return values if traced else on_device(values)


def repeat(step: Callable[[T], T], state: T, going: Callable[[T], Flags]) -> T:
    """`step` for as long as `going` holds: in Python while values are known, else as a compiled loop."""
    while not is_traced(state) and np.asarray(going(state)):
        state = step(state)
    return jax.lax.while_loop(going, step, state) if is_traced(state) else state
