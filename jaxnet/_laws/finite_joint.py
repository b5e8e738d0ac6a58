"""Backward steps and exchange together, on N sites.

The wall diffuses as in TASEP-LK, with Ω/(1 − q), between PASEP's reservoir densities. To that is added what
PASEP's own law has more at Ω = 0, by the share q/(q + Ω). So each limit gives its own law.
"""

import jax.numpy as jnp
from jax import Array

from jaxnet._laws import finite_langmuir, finite_pasep
from jaxnet._laws.branches import Flow, divide, flux, lesser, reservoir


def flow(
    rates: tuple[Array, Array, Array, Array], q: Array, density: Array, omega: Array, sites: Array
) -> Flow:
    """For α, β, γ and δ. The mean current is counted from that of the long segment."""
    alpha, beta, gamma, delta = rates
    ends, speed = (reservoir(alpha, gamma, q), reservoir(beta, delta, q)), 1 - q
    exchange = jnp.stack(jnp.broadcast_arrays(omega / speed, 0 * alpha))
    both = finite_langmuir.diffusing_wall(*ends, density, exchange, finite_pasep.wall_sites(q, sites))  # type: ignore[call-arg]
    wall, without = (Flow(*(values[k] for values in both)) for k in (0, 1))
    current, mean = finite_pasep.pasep(alpha, beta, gamma, delta, q, sites)
    share = divide(q, q + omega)
    faster, denser = share * (current - speed * without.current_in), share * (mean - without.density)
    long = flux(lesser(lesser(*ends), 0.5))
    return Flow(
        speed * wall.current_in + faster + omega * denser,
        speed * wall.current_out + faster - omega * denser,
        speed * wall.current + share * (current - speed * (long + without.current)),
        wall.density + denser,
    )
