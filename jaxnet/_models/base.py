"""The base class of models."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from jaxnet._checks import in_range
from jaxnet._models.parameters import parameter_range, parameters_of


class Model(eqx.Module):
    """Base class of segment models. Subclass it, and define `low` and `high`.

    Each field that is not static is a parameter: a number that can be differentiated, swept and
    fitted. `ranges` gives the bounds to check; a parameter without an entry must not be negative.
    All methods work elementwise on arrays.
    """

    density: Any = None
    ranges: ClassVar[dict[str, tuple[float, float]]] = {}

    def __check_init__(self) -> None:
        for name, value in parameters_of(self).items():
            in_range(name, value, *parameter_range(self, name), defer=True)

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
