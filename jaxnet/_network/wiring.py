"""The arrays of a network that computations need, without names or positions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import outside


class Wiring(NamedTuple):
    """Compiled code is keyed on these shapes alone, so networks of one size share it.

    `None` stands for equal lengths, even routing, a closed network, and no padding.
    """

    source: Any
    target: Any
    in_degree: Any
    out_degree: Any
    length: Any = None
    routing: Any = None
    entry: Any = None
    exit: Any = None
    real: Any = None

    @property
    def n_junctions(self) -> int:
        return self.in_degree.shape[-1]

    @property
    def is_open(self) -> bool:
        return self.entry is not None

    @property
    def is_uniform(self) -> bool:
        return self.length is None and self.routing is None

    def free_ends(self) -> tuple[Any, Any]:
        """Which junctions only begin segments, and which only end them."""
        return (self.in_degree == 0) & (self.out_degree > 0), (self.out_degree == 0) & (self.in_degree > 0)

    def identity(self, stranded: Any) -> tuple[Any, ...]:
        """What a checkpoint's fingerprint hashes. This is format 1: a new field joins it only when set."""
        degrees = self.in_degree, self.out_degree
        numbers = self.length, self.routing, self.entry, self.exit
        return self.source, self.target, *degrees, stranded, *numbers, self.real

    def counted(self) -> Array:
        """Which segments are not padding."""
        return jnp.ones(self.source.shape, bool) if self.real is None else jnp.asarray(self.real)

    def n_counted(self) -> Any:
        return float(len(self.source)) if self.real is None else self.real.sum().astype(float)

    def connected(self) -> Array:
        """Which junctions have a segment."""
        return jnp.asarray(self.in_degree + self.out_degree > 0)

    def relative_length(self) -> Array:
        """Each length over the mean length."""
        if self.length is None:
            return jnp.ones(self.source.shape)
        return self.length * (self.n_counted() / jnp.where(self.counted(), self.length, 0).sum())

    def weight(self) -> Array:
        """Each segment's share of the total length."""
        return jnp.where(self.counted(), self.relative_length(), 0) / self.n_counted()

    def junction_rate(self, q: Array) -> Array:
        """1/c: the rate at which a particle on a junction tries each outgoing segment.

        A free end counts as one segment, so that the end of a filament hops like any other site.
        """
        out, into = (jnp.maximum(degree, 1).astype(float) for degree in (self.out_degree, self.in_degree))
        return (1 + q) / (out + q * into)

    def preference(self) -> Array:
        """Routing weights, scaled to a mean of 1 over the segments that leave each junction."""
        if self.routing is None:
            return jnp.ones(self.source.shape)
        total = jax.ops.segment_sum(self.routing, self.source, self.n_junctions)
        return (
            self.routing
            * jnp.asarray(jnp.maximum(self.out_degree, 1) / jnp.where(total > 0, total, 1))[self.source]
        )

    def collect(self, at_source: Array, at_target: Array) -> Array:
        """Sum per-segment values, along axis 0, onto the junctions at either end."""
        values = jnp.concatenate([at_source, at_target])
        if self.real is not None:
            values = jnp.where(jnp.tile(self.real, 2).reshape(-1, *(1,) * (values.ndim - 1)), values, 0)
        total = jnp.zeros((self.n_junctions, *values.shape[1:]), values.dtype)
        ends = jnp.concatenate([self.source, self.target])
        return total.at[ends].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    def invalid(self) -> dict[str, Any]:
        """For each array of numbers, whether one is out of range."""
        return {
            name: outside(value, 0, np.inf, positive=name in ("length", "routing")).any()
            for name in ("length", "routing", "entry", "exit")
            if (value := getattr(self, name)) is not None
        }

    def padded(self, junctions: int, segments: int) -> "Wiring":
        """The same network in larger arrays. The last junction must be a spare one."""

        def pad(values: Any, size: int, fill: float) -> Any:
            if values is None:
                return None
            return np.pad(np.asarray(values), (0, size - len(values)), constant_values=fill)

        padding = dict.fromkeys(("source", "target"), (segments, junctions - 1))
        padding |= dict.fromkeys(("length", "routing"), (segments, 1))
        padding |= dict.fromkeys(("in_degree", "out_degree", "entry", "exit"), (junctions, 0))
        padded = {name: pad(getattr(self, name), *how) for name, how in padding.items()}
        return self._replace(real=np.arange(segments) < len(self.source), **padded)
