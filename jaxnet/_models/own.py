"""A user's model, behind the interface of `Rates`."""

from collections.abc import Collection
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._laws.branches import Branch, Branches, Flow
from jaxnet._laws.setting import Setting
from jaxnet._models.base import Model
from jaxnet._models.exclusion import own_parts, rates_of
from jaxnet._models.rates import Rates, Seen

BULK = ("low", "high", "critical_rate")  # with these, a model has a flux of its own
_seen: dict[int, object] = {}  # keeps each definition alive, so that its id stays its own


class OwnLaw(eqx.Module):
    """`parts` are the model's own members, each with its id, so that a patched class is compiled anew."""

    model: Model
    parts: tuple[tuple[str, int], ...] = eqx.field(static=True)
    size: ClassVar[None] = None  # a model's own parameter of this name is no footprint
    is_linear: ClassVar[bool] = False

    @classmethod
    def of(cls, model: Model) -> "OwnLaw":
        _seen.update({id(part): part for part in own_parts(model).values()})
        return cls(model, tuple((name, id(part)) for name, part in own_parts(model).items()))

    def __getattr__(self, name: str) -> Any:
        return (
            object.__getattribute__(self, name)
            if name[0] == "_" or name == "model"
            else getattr(self.model, name)
        )

    def has(self, names: Collection[str]) -> bool:
        return any(name in names for name, _ in self.parts)

    def offers(self, alpha: Array, beta: Array, length: Array) -> tuple[Array, Array]:
        return self.model.low(alpha, length)[0], self.model.high(beta, length)[0]

    def branches(self, alpha: Array, beta: Array, length: Array, _: float = 0.0) -> tuple[Branches, Branches]:
        def both(a: Array, b: Array) -> Branches:
            return Branch(*self.model.low(a, length)), Branch(*self.model.high(b, length))

        return jax.jvp(both, (alpha, beta), (jnp.ones_like(alpha), jnp.ones_like(beta)))

    def forces(self, length: Array, _: float = 0.0) -> tuple[Array, Array]:
        exchange = self.model.exchange * length
        return exchange, exchange * (0 if self.model.density is None else self.model.density)

    def completed(
        self, alpha: Array, beta: Array, length: Array, flow: Flow, sides: tuple[Array, Array]
    ) -> Flow:
        if self.has((*BULK, "exchange")):
            return flow._replace(current=(flow.current_in + flow.current_out) / 2)
        return rates_of(self.model).completed(alpha, beta, length, flow, sides)

    def phase(self, phase: Array, *where: Array) -> Array:
        return phase if self.has(BULK) else rates_of(self.model).phase(phase, *where)

    def setting(self, seen: Seen, length: Array, sites: Array) -> Setting:
        return rates_of(self.model).setting(seen, length, sites)

    def finite(self, seen: Seen, length: Array, sites: Array) -> Flow:
        return Flow(*self.model.finite(*seen, length, sites))

    def finite_completed(
        self, seen: Seen, length: Array, sites: Array, flow: Flow, filament: Array | None
    ) -> Flow:
        return flow


Law = Rates | OwnLaw


def varied(law: Law, name: str, value: Array) -> Law:
    """With another value of one parameter."""
    if isinstance(law, Rates):
        return law._replace(**{name: value})
    return eqx.tree_at(lambda own: getattr(own.model, name), law, value)
