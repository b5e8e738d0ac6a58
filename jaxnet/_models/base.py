"""The interface between a model and the solver."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import in_range
from jaxnet._laws.branches import Branch, Branches, Flow
from jaxnet._models.parameters import parameter_range, parameters_of

# A segment's upstream and downstream junction, and their rates of hopping onto it.
Seen = tuple[Array, Array, tuple[Array, Array]]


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

    def _branches(self, alpha: Array, beta: Array, length: Array) -> Branches:
        return Branch(*self.low(alpha, length)), Branch(*self.high(beta, length))

    def _sloped_branches(self, alpha: Array, beta: Array, length: Array) -> tuple[Branches, Branches]:
        ones = jnp.ones_like(alpha), jnp.ones_like(beta)
        return jax.jvp(lambda a, b: self._branches(a, b, length), (alpha, beta), ones)

    def _mean_current(
        self, alpha: Array, beta: Array, length: Array, flow: Flow, is_low: Array, is_high: Array
    ) -> Array:
        return (flow.current_in + flow.current_out) / 2

    def _finite_flow(self, *arguments: Any) -> Flow:
        return Flow(*self.finite(*arguments))

    def _corrected(self, seen: Seen, length: Array, sites: Array) -> tuple[Seen, Array]:
        return seen, sites

    def _finite_current(self, alpha: Array, beta: Array, length: Array, flow: Flow) -> Array:
        return flow.current

    def _refine_phase(self, phase: Array, alpha: Array, beta: Array, length: Array) -> Array:
        return phase

    def _site_exchange(self) -> Array | float:
        return self.exchange

    def _lattice_rates(self) -> tuple[Any, Any]:
        raise ValueError(
            f"`simulate` has no lattice rules for {type(self).__name__}: use TASEP, PASEP or TASEPLK."
        )


# What the solver and the simulation ask of a model. Built-in models answer in their own ways.


def branches(model: Model, alpha: Array, beta: Array, length: Array) -> Branches:
    return model._branches(alpha, beta, length)


def sloped_branches(model: Model, alpha: Array, beta: Array, length: Array) -> tuple[Branches, Branches]:
    """The branches, and their slopes in α and in β."""
    return model._sloped_branches(alpha, beta, length)


def mean_current(
    model: Model, alpha: Array, beta: Array, length: Array, flow: Flow, is_low: Array, is_high: Array
) -> Array:
    return model._mean_current(alpha, beta, length, flow, is_low, is_high)


def finite_flow(
    model: Model, upstream: Array, downstream: Array, hops: tuple[Array, Array], length: Array, sites: Array
) -> Flow:
    """`model.finite`, but its mean current, which no step of the solver needs, awaits `finite_current`."""
    return model._finite_flow(upstream, downstream, hops, length, sites)


def corrected(model: Model, seen: Seen, length: Array, sites: Array) -> tuple[Seen, Array]:
    """A finite segment's junctions and sites, corrected for what its law leaves out at first order in 1/N."""
    return model._corrected(seen, length, sites)


def finite_current(model: Model, alpha: Array, beta: Array, length: Array, flow: Flow) -> Array:
    return model._finite_current(alpha, beta, length, flow)


def refined_phase(model: Model, phase: Array, alpha: Array, beta: Array, length: Array) -> Array:
    return model._refine_phase(phase, alpha, beta, length)


def site_exchange(model: Model) -> Array | float:
    """`exchange` in units of p, as finite laws have it, and not of the long segment's `speed`."""
    return model._site_exchange()


def is_built_in(model: Model) -> bool:
    """Whether the model is one of the three exclusion processes, or derives from one."""
    return type(model)._lattice_rates is not Model._lattice_rates


def lattice_rates(model: Model) -> tuple[Any, Any]:
    """q and Ω of the process on the lattice."""
    return model._lattice_rates()
