"""The base class of models."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from jaxnet._checks import check_range
from jaxnet._models.parameters import parameter_range, parameters_of


class Model(eqx.Module):
    """Base class of segment models. Subclass it, and define `low` and `high`.

    Each field that is not static is a parameter: a number that can be differentiated, swept and fitted. The
    class variable `ranges` gives the bounds to check, by field; a parameter without an entry must not be
    negative. All methods work elementwise on arrays, with rates in units of p.

    Args:
        density: The mean density of a closed network, or the one toward which `exchange` draws it.

    >>> class Halved(jn.TASEP):
    ...     speed = 0.5
    >>> round(float(jn.solve(jn.graphs.ring(3), Halved(density=0.2)).current), 4)
    0.08
    """

    density: Any = None
    ranges: ClassVar[dict[str, tuple[float, float]]] = {}

    def __check_init__(self) -> None:
        for name, value in parameters_of(self).items():
            check_range(name, value, *parameter_range(self, name), defer=True)

    @abc.abstractmethod
    def low(self, alpha: Array, length: Array) -> tuple[Array, Array]:
        """The current in and the mean density of a long segment that its entrance limits. Both rise with α.

        Args:
            alpha: The rate of entry, which is at most `critical_rate`.
            length: The segment's, relative to the network's mean.

        >>> [round(float(value), 4) for value in jn.TASEP().low(jnp.array(0.2), jnp.array(1.0))]
        [0.16, 0.2]
        """

    @abc.abstractmethod
    def high(self, beta: Array, length: Array) -> tuple[Array, Array]:
        """The current out and the mean density of one that its exit limits. With β, one rises and one falls.

        Args:
            beta: The rate of exit, which is at most `critical_rate`.
            length: The segment's, relative to the network's mean.

        >>> [round(float(value), 4) for value in jn.TASEP().high(jnp.array(0.2), jnp.array(1.0))]
        [0.16, 0.8]
        """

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
        """The effective α behind a junction.

        Args:
            junction: Its density.
            hop: The rate at which its particle tries this segment.

        >>> float(jn.TASEP().entry_rate(jnp.array(0.5), jnp.array(0.25)))
        0.125
        """
        return junction * hop

    def exit_rate(self, junction: Array, hop: Array) -> Array:
        """The effective β before a junction.

        Args:
            junction: Its density.
            hop: The rate at which its particle would step back, over `backstep`.

        >>> float(jn.TASEP().exit_rate(jnp.array(0.25), jnp.array(1.0)))
        0.75
        """
        return 1 - junction

    def finite(
        self, upstream: Array, downstream: Array, hops: tuple[Array, Array], length: Array, sites: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The current in, current out, mean current and mean density of a finite segment. Optional.

        It is a theory of the process and no part of it, so only `solve` and `sweep` with `sites` call it.

        Args:
            upstream: The density of the junction at its minus end.
            downstream: That at its plus end.
            hops: The `hop` of `entry_rate`, and that of `exit_rate`.
            length: The segment's, relative to the network's mean.
            sites: Its number of sites.

        >>> half, one = jnp.array(0.5), jnp.array(1.0)
        >>> round(float(jn.TASEP().finite(half, half, (one, one), one, 10 * one)[2]), 4)
        0.25
        """
        raise ValueError(
            f"{type(self).__name__} has no law for finite segments: leave `sites` out, or define its "
            "method `finite`."
        )
