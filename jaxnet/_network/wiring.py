"""The arrays of a network that computations need, without names or positions."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import float_type, outside
from jaxnet._compiled import padded

TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_LEAST = (256, 512)  # junctions and segments: all smaller networks share one size, and solve in milliseconds
_COARSE = 2**14  # up to here compiling outlasts any solve, so there are few sizes; beyond, little padding


def take(values: Any, index: Any, xp: ModuleType = jnp) -> Any:
    return jnp.asarray(values).at[index].get(**TRUSTED) if xp is jnp else values[index]


def _rounded_up(count: int, least: int) -> int:
    """To one of four sizes in each doubling, or of eight for large networks."""
    step = 2 ** max(count.bit_length() - (3 if count <= _COARSE else 4), 0)
    return max(count + -count % step, least)


class Wiring(NamedTuple):
    """Compiled code depends on the shapes of these arrays alone.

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
        scale = self.n_counted() / jnp.where(self.counted(), self.length, 0).sum()
        return jnp.where(self.counted(), self.length * scale, 1)

    def weight(self) -> Array:
        """Each segment's share of the total length."""
        return jnp.where(self.counted(), self.relative_length(), 0) / self.n_counted()

    def junction_rate(self, q: Any, xp: ModuleType = jnp) -> Any:
        """The junction rule, 1/c: the rate at which a particle on a junction tries each outgoing segment.

        A free end counts as one segment, so that the end of a filament hops like any other site. With NumPy
        as `xp`, this and `hops` are in float64 whatever JAX's setting is, as the simulation needs.
        """
        out, into = (xp.maximum(degree, 1).astype(float) for degree in (self.out_degree, self.in_degree))
        return (1 + q) / (out + q * into)

    def hops(self, q: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        """For each segment, 1/c at its source, times its routing weight over their mean there; and at its
        target.
        """
        rate = self.junction_rate(q, xp)
        forward = take(rate, self.source, xp)
        if self.routing is not None:
            routing = xp.asarray(self.routing, float)
            size = {"length" if xp is jnp else "minlength": self.n_junctions}
            total = take(xp.bincount(self.source, routing, **size), self.source, xp)
            forward = forward * routing * take(self.out_degree, self.source, xp) / total
        return forward, take(rate, self.target, xp)

    def collect(self, at_source: Array, at_target: Array) -> Array:
        """Sum per-segment values, along axis 0, onto the junctions at either end."""
        values = jnp.concatenate([at_source, at_target])
        if self.real is not None:
            values = jnp.where(jnp.tile(self.real, 2).reshape(-1, *(1,) * (values.ndim - 1)), values, 0)
        total = jnp.zeros((self.n_junctions, *values.shape[1:]), values.dtype)
        ends = jnp.concatenate([self.source, self.target])
        return total.at[ends].add(values, **TRUSTED)

    def invalid(self) -> dict[str, Any]:
        """For each array of numbers, whether one is out of range."""
        return {
            name: outside(value, 0, np.inf, positive=name in ("length", "routing")).any()
            for name in ("length", "routing", "entry", "exit")
            if (value := getattr(self, name)) is not None
        }

    def standard_size(self) -> tuple[int, int]:
        """Junctions, with a spare one, and segments. Networks of about one size share their compiled code."""
        return _rounded_up(self.n_junctions + 1, _LEAST[0]), _rounded_up(len(self.source), _LEAST[1])

    def padded(self, junctions: int, segments: int) -> "Wiring":
        """The same network in larger arrays. The last junction must be a spare one."""
        padding = dict.fromkeys(("source", "target"), (segments, junctions - 1))
        padding |= dict.fromkeys(("length", "routing"), (segments, 1))
        padding |= dict.fromkeys(("in_degree", "out_degree", "entry", "exit"), (junctions, 0))
        given = {name: values for name in padding if (values := getattr(self, name)) is not None}
        longer = {name: padded(values, *padding[name]) for name, values in given.items()}
        return self._replace(real=np.arange(segments) < len(self.source), **longer)

    def standard(self) -> "Wiring":
        """Padded to the standard size, in the working precision."""
        wiring = self.padded(*self.standard_size())
        return jax.tree.map(lambda v: v.astype(float_type()) if v.dtype.kind == "f" else v, wiring)  # type: ignore[no-any-return]
