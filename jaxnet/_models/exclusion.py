"""The paper's three models. Each only names its `Rates`; its methods are for subclasses to call."""

import inspect
from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from jaxnet._laws import finite
from jaxnet._laws.branches import Branch, Flow
from jaxnet._models.base import Model
from jaxnet._models.parameters import Absent
from jaxnet._models.rates import Rates
from jaxnet._types import Numeric

MOST_BACKSTEP = 0.999  # at 1 a motor would have no net speed, to measure the exchange against
PARTS = ("low", "high", "critical_rate", "exchange", "backstep", "speed", "entry_rate", "exit_rate", "finite")
_NO_Q = Absent(0.0)


def rates_of(model: Model) -> Rates:
    """For any model, since a class may borrow a method of these three without deriving from them."""
    if isinstance(model, TASEPLK):
        return Rates(
            model.density, None if model._owns_q or isinstance(model.q, Absent) else model.q, model.omega
        )
    return Rates(model.density, None if isinstance(model, TASEP) else getattr(model, "q", None))


class _Exclusion(Model):
    backstep = property(lambda self: rates_of(self).backstep)
    speed = property(lambda self: rates_of(self).speed)

    def low(self, alpha: Array, length: Array) -> Branch:
        return rates_of(self).branches(alpha, alpha, length)[0][0]

    def high(self, beta: Array, length: Array) -> Branch:
        return rates_of(self).branches(beta, beta, length)[0][1]

    def entry_rate(self, junction: Array, hop: Array) -> Array:
        return rates_of(self).entry_rate(junction, hop)

    def exit_rate(self, junction: Array, hop: Array) -> Array:
        return rates_of(self).exit_rate(junction, hop)

    def finite(
        self, upstream: Array, downstream: Array, hops: tuple[Array, Array], length: Array, sites: Array
    ) -> Flow:
        return finite.flow(rates_of(self).setting((upstream, downstream, hops), length, sites))


class TASEP(_Exclusion):
    """Particles hop forward onto empty sites, at the rate p = 1, and never leave their track.

    Args:
        density: The filled fraction of a closed network, from 0 to 1: a number or an array. Leave it out for
            an open one.

    >>> round(float(jn.solve(jn.graphs.ring(3), jn.TASEP(density=0.2)).current), 4)
    0.16
    """


class PASEP(_Exclusion):
    """TASEP in which particles also step back.

    Args:
        density: As for `TASEP`.
        q: The rate of backward steps, from 0 to 1 in units of p. At 1, long segments carry no current but
            differ in density; with `sites` they are all alike, which is the true equilibrium.

    >>> round(float(jn.solve(jn.graphs.ring(3), jn.PASEP(density=0.2, q=0.5)).current), 4)
    0.08
    """

    q: Numeric | None = None
    ranges: ClassVar[dict[str, tuple[float, float]]] = {"q": (0, 1)}


class TASEPLK(_Exclusion):
    """TASEP in which particles also attach and detach everywhere: Langmuir kinetics.

    With N sites on a segment of mean length, an empty site fills at the rate 2Ωρ/N and a full one empties at
    2Ω(1 − ρ)/N. Parameters are numbers or arrays.

    Args:
        density: The Langmuir density ρ = Ω_A/(Ω_A + Ω_D), from 0 to 1.
        omega: Ω = (Ω_A + Ω_D)/2, for a segment of mean length. At 0 this is closed TASEP. Below 7e-9 (2e-4 in
            float32), walls are placed as if particles were conserved.
        q: The rate of backward steps, up to 0.999 in units of p. It is a leaf of the model, with a
            derivative, only if it is given. Otherwise it counts as 0, and prints as "not given".

    >>> round(float(jn.solve(jn.graphs.random_regular(20, c=3), jn.TASEPLK(0.75, omega=0.1)).density), 4)
    0.75
    """

    omega: Numeric | None = None
    q: Numeric | Absent = _NO_Q
    ranges: ClassVar[dict[str, tuple[float, float]]] = {"q": (0, MOST_BACKSTEP)}
    _owns_q: ClassVar[bool] = False
    exchange = property(lambda self: rates_of(self).exchange)

    def __init_subclass__(cls, **options: object) -> None:
        """A subclass's own fields come straight after `omega`, and a `q` of its own means what it says."""
        super().__init_subclass__(**options)
        if "q" in inspect.get_annotations(cls):
            cls._owns_q = True
            cls.ranges = {k: v for k, v in cls.ranges.items() if k != "q" or cls.ranges is not TASEPLK.ranges}
        elif not cls._owns_q:
            cls.__annotations__ = inspect.get_annotations(cls) | {"q": Any}
            cls.q = eqx.field(default=_NO_Q, kw_only=True)

    def __check_init__(self) -> None:
        if self.density is None:
            raise ValueError("TASEPLK needs `density`, the Langmuir density Ω_A/(Ω_A + Ω_D).")


_DEFINED = {kind: {name: getattr(kind, name) for name in PARTS} for kind in (TASEP, PASEP, TASEPLK, Model)}


def own_parts(model: Model) -> dict[str, object]:
    """The members that a subclass, or a patch, has defined for itself."""
    original = next(parts for kind, parts in _DEFINED.items() if isinstance(model, kind))
    return {name: part for name in PARTS if (part := getattr(type(model), name)) is not original[name]}
