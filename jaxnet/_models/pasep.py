"""The partially asymmetric exclusion process."""

from typing import Any, ClassVar

from jax import Array

from jaxnet._laws import finite_pasep
from jaxnet._laws.branches import Flow, reservoir
from jaxnet._models.base import Model
from jaxnet._models.tasep import TASEP


def boundary_rates(
    upstream: Array, downstream: Array, hops: tuple[Array, Array], q: Array
) -> tuple[Array, Array, Array, Array]:
    """α, β, γ and δ, between junctions of these densities."""
    return upstream * hops[0], 1 - downstream, q * (1 - upstream), q * downstream * hops[1]


class PASEP(Model):
    """TASEP in which particles also step back, at `q` times the forward rate.

    `density` is the filled fraction of a closed network. Leave it out for an open one.
    """

    q: Any = None
    ranges: ClassVar[dict[str, tuple[float, float]]] = {"q": (0, 1)}

    low = TASEP.low
    high = TASEP.high

    @property
    def backstep(self) -> Array:
        return self.q

    @property
    def speed(self) -> Array:
        return 1 - self.q

    def entry_rate(self, junction: Array, hop: Array) -> Array:
        return reservoir(junction * hop, self.q * (1 - junction), self.q)

    def exit_rate(self, junction: Array, hop: Array) -> Array:
        return reservoir(1 - junction, self.q * junction * hop, self.q)

    def finite(
        self, upstream: Array, downstream: Array, hops: tuple[Array, Array], length: Array, sites: Array
    ) -> Flow:
        alpha, beta, gamma, delta = boundary_rates(upstream, downstream, hops, self.q)
        current, density = finite_pasep.pasep(alpha, beta, gamma, delta, self.q, sites)
        return Flow(current, current, current, density)

    def _lattice_rates(self) -> tuple[Any, Any]:
        return self.q, 0.0
