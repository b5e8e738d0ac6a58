"""Changes to arrays that compile nothing when their values are known.

JAX compiles even a slice once for every shape, which would undo the padding of networks to a few sizes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import is_traced

try:  # a sixth of the cost of `jax.device_put`, whose ten calls would add half to a small solve
    from jax._src.interpreters.pxla import batched_device_put
except ImportError:
    batched_device_put = None  # type: ignore[assignment]


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@functools.cache
def _sharding(device: Any) -> Any:
    make = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return make(device)


_kind = functools.lru_cache(maxsize=64)(jax.core.ShapedArray)


def on_device(value: Any) -> Array:
    """A NumPy array of one of JAX's current types, as a JAX array. It must not be changed afterwards."""
    if isinstance(value, jax.Array):
        return value
    value, device = np.asarray(value), default_device()
    try:
        return batched_device_put(
            _kind(value.shape, value.dtype), _sharding(device), [value], [device], committed=False
        )
    except TypeError:
        return jax.device_put(value)


def padded(values: Any, size: int, fill: Any) -> Any:
    """A vector, lengthened to `size`."""
    if is_traced(values):
        return jax.lax.pad(values, np.asarray(fill, values.dtype), [(0, size - len(values), 0)])
    values = np.asarray(values)
    longer = np.full(size, fill, values.dtype)
    longer[: len(values)] = values
    return longer


def trimmed(values: Array, size: int) -> Array:
    """The first `size` along the last axis."""
    if is_traced(values):
        return jax.lax.slice_in_dim(values, 0, size, axis=jnp.ndim(values) - 1)
    return on_device(np.asarray(values)[..., :size])
