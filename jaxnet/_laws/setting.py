"""What the law of a finite segment is given."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxnet._laws.branches import lesser, reservoir

_DIFFUSION = 3.0  # on N sites, backward steps mix a segment as a drift of this times q/N would


class Setting(NamedTuple):
    """The first axis is the entrance and the exit, or has the length 1. What never happens is None.

    The exit is the entrance of the holes, so each formula serves both ends. An end is a reservoir of the
    density `rate`, with a `contact` h: it fills its site at rate·(1 − q + h), and empties it at (1 − rate)·h.
    Without backward steps, `rate` is α or β. `level` is the Langmuir density, and `exchange` is 2Ω.
    A motor covers `size` sites, and `shed` is its further rate of detaching when blocked, times the sites.
    `back` is γ and δ, and `ahead` α and β, where known: from the contact they would have its rounding.
    """

    rate: Array
    sites: Array
    contact: Any = None
    q: Any = None
    level: Any = None
    exchange: Any = None
    size: Any = None
    shed: Any = None
    back: Any = None
    ahead: Array | None = None

    @classmethod
    def of(
        cls,
        sites: Array,
        *ends: Array,
        q: Array | None = None,
        density: Array | None = None,
        omega: Array | None = None,
        crowding: PyTree = (),
    ) -> "Setting":
        """`ends` are α and β, and with `q` also γ and δ. `crowding` is `size` and `shed`."""
        given = [v for v in (sites, *ends, q, density, omega, *crowding) if v is not None]
        shape = jnp.broadcast_shapes(*map(jnp.shape, given))

        def wide(value: Any) -> Any:
            return None if value is None else jnp.array(value, float, ndmin=len(shape) + 1)

        rate, *back = (
            jnp.stack([jnp.broadcast_to(end, shape) for end in pair]) for pair in (ends[:2], ends[2:]) if pair
        )
        found = cls(rate, -lesser(-wide(sites), -1.0))
        if q is not None:
            q, density_of_ends = wide(q), reservoir(rate, back[0], wide(q))
            contact = rate + back[0] - (1 - q) * density_of_ends
            found = found._replace(rate=density_of_ends, contact=contact, q=q, back=back[0], ahead=rate)
        if omega is not None:
            level = jnp.concatenate([wide(density), 1 - wide(density)])
            found = found._replace(level=level, exchange=2 * wide(omega))
        return found._replace(size=wide(crowding[0]), shed=wide(crowding[1])) if crowding else found

    @property
    def speed(self) -> Any:
        return 1.0 if self.q is None else 1 - self.q

    @property
    def drift(self) -> Array:
        """The Péclet number, beside which the finite size counts."""
        return self.sites * self.speed

    @property
    def mixing(self) -> Any:
        """The speed at which a disturbance crosses the segment."""
        return 1.0 if self.q is None else self.speed + _DIFFUSION * self.q / self.sites

    def filling(self) -> Array:
        if self.q is None:
            return self.rate
        return self.rate * (self.speed + self.contact) if self.ahead is None else self.ahead

    def emptying(self) -> Any:
        if self.q is None:
            return 0.0
        return (1 - self.rate) * self.contact if self.back is None else self.back
