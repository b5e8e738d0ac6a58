"""The totally asymmetric exclusion process."""

from typing import Any

from jax import Array

from jaxnet._laws import finite_tasep
from jaxnet._laws.branches import Branch, Flow, flux
from jaxnet._models.base import Model


class TASEP(Model):
    """Particles hop forward onto empty sites and never leave their track.

    `density` is the filled fraction of a closed network. Leave it out for an open one.
    """

    def low(self, alpha: Array, length: Array) -> Branch:
        return Branch(flux(alpha), alpha)

    def high(self, beta: Array, length: Array) -> Branch:
        return Branch(flux(beta), 1 - beta)

    def finite(
        self, upstream: Array, downstream: Array, hops: tuple[Array, Array], length: Array, sites: Array
    ) -> Flow:
        current, density = finite_tasep.tasep(upstream * hops[0], 1 - downstream, sites)
        return Flow(current, current, current, density)

    def _lattice_rates(self) -> tuple[Any, Any]:
        return 0.0, 0.0
