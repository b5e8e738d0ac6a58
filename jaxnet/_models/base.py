"""The interface between a model and the solver."""

import abc
import copy
import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import as_float, float_type, in_range, is_traced, outside
from jaxnet._laws.branches import Branch, Branches, Flow


class Model(eqx.Module):
    """Base class of segment models. Subclass it, and define `low` and `high`.

    Each field that is not static is a parameter: a number that can be differentiated, swept and
    fitted. `ranges` gives the bounds to check; a parameter without an entry must not be negative.
    All methods work elementwise on arrays.
    """

    density: Any = None
    ranges: ClassVar[dict[str, tuple[float, float]]] = {}

    def __getattribute__(self, name: str) -> Any:
        # Equinox makes a module of each bound method, which would add a tenth to a small solve.
        return object.__getattribute__(self, name) if name[0] == "_" else super().__getattribute__(name)

    def __check_init__(self) -> None:
        for name, value in self._parameters().items():
            in_range(name, value, *self._range(name), defer=True)

    @abc.abstractmethod
    def low(self, alpha: Array, length: Array) -> tuple[Array, Array]:
        """Current in and mean density of a long segment limited by its entry rate `alpha`.

        `alpha` is at most `critical_rate`, and `length` is relative to the network's mean.
        """

    @abc.abstractmethod
    def high(self, beta: Array, length: Array) -> tuple[Array, Array]:
        """Current out and mean density of a long segment limited by its exit rate `beta`."""

    @property
    def critical_rate(self) -> Array | float:
        """The entry or exit rate from which an end carries the maximal current."""
        return 0.5

    @property
    def exchange(self) -> Array | float:
        """k, if a segment of mean length and mean density m gains k(`density` − m) per unit time."""
        return 0.0

    @property
    def backstep(self) -> Array | float:
        """The rate of backward hops."""
        return 0.0

    @property
    def speed(self) -> Array | float:
        """A factor on all currents of long segments, which `low` and `high` leave out."""
        return 1.0

    def entry_rate(self, junction: Array, hop: Array) -> Array:
        """Effective α behind a junction of this density, whose particle hops in at rate `hop`."""
        return junction * hop

    def exit_rate(self, junction: Array, hop: Array) -> Array:
        """Effective β before a junction whose particle steps back at `hop` times `backstep`."""
        return 1 - junction

    def finite(
        self, upstream: Array, downstream: Array, hops: tuple[Array, Array], length: Array, sites: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Current in, current out, mean current and mean density on `sites` sites. Optional."""
        raise ValueError(
            f"{type(self).__name__} has no law for finite segments: leave `sites` out, or define its "
            "method `finite`."
        )

    def _branches(self, alpha: Array, beta: Array, length: Array) -> Branches:
        return Branch(*self.low(alpha, length)), Branch(*self.high(beta, length))

    def _sloped_branches(self, alpha: Array, beta: Array, length: Array) -> tuple[Branches, Branches]:
        """The branches, and their slopes in α and in β."""
        ones = jnp.ones_like(alpha), jnp.ones_like(beta)
        return jax.jvp(lambda a, b: self._branches(a, b, length), (alpha, beta), ones)

    def _mean_current(
        self, alpha: Array, beta: Array, length: Array, flow: Flow, is_low: Array, is_high: Array
    ) -> Array:
        return (flow.current_in + flow.current_out) / 2

    def _refine_phase(self, phase: Array, alpha: Array, beta: Array, length: Array) -> Array:
        return phase

    def _lattice_rates(self) -> tuple[Any, Any]:
        """q and Ω of the process on the lattice."""
        raise ValueError(
            f"`simulate` has no lattice rules for {type(self).__name__}: use TASEP, PASEP or TASEPLK."
        )

    @classmethod
    def _range(cls, name: str) -> tuple[float, float]:
        return cls.ranges.get(name, (0, 1) if name == "density" else (0, math.inf))

    @classmethod
    def _parameter_names(cls) -> list[str]:
        return [f.name for f in dataclasses.fields(cls) if not f.metadata.get("static")]

    def _parameters(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self._parameter_names()}
        return {k: v for k, v in values.items() if k != "density" or v is not None}

    def _with(self, **values: Any) -> Self:
        """A copy with other parameters, unchecked."""
        other = copy.copy(self)
        for name, value in values.items():
            object.__setattr__(other, name, value)
        return other

    def _prepared(self) -> tuple[Self, tuple[int, ...]]:
        """A copy whose parameters are arrays of the working precision and one shape; that shape."""
        values = {
            name: as_float(name, value) if is_traced(value) else np.asarray(value, float_type())
            for name, value in self._parameters().items()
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
        return self._with(**values), shape

    def _invalid(self) -> dict[str, Any]:
        return {k: outside(v, *self._range(k)).any() for k, v in self._parameters().items()}
