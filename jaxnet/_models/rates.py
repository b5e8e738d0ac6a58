"""The rates of the exclusion process, and the segment laws that follow from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._laws import finite, langmuir, phases
from jaxnet._laws.branches import Branch, Branches, Flow, flux, reservoir
from jaxnet._laws.setting import Setting

Seen = tuple[Array, Array, tuple[Array, Array]]
"""A segment's upstream and downstream junction, and their rates of hopping onto it."""


class Rates(NamedTuple):
    """A motor steps forward at rate 1 and back at `q`. Each site of a mean segment of N sites fills at
    2Ω·density/N and empties at 2Ω(1 − density)/N. What never happens is None, and costs nothing.

    Its methods are all that theory asks of a segment. `Model` says what those of the same names mean.
    """

    density: Any = None
    q: Any = None
    omega: Any = None

    @property
    def critical_rate(self) -> float:
        return 0.5

    @property
    def backstep(self) -> Any:
        return 0.0 if self.q is None else self.q

    @property
    def speed(self) -> Any:
        return 1 - self.backstep

    @property
    def exchange(self) -> Any:
        return (
            0.0 if self.omega is None else 2 * self.omega if self.q is None else 2 * self.omega / self.speed
        )

    def entry_rate(self, junction: Array, hop: Array) -> Array:
        return (
            junction * hop if self.q is None else reservoir(junction * hop, self.q * (1 - junction), self.q)
        )

    def exit_rate(self, junction: Array, hop: Array) -> Array:
        return 1 - junction if self.q is None else reservoir(1 - junction, self.q * junction * hop, self.q)

    def _along(self, length: Array) -> tuple[Array, Array]:
        """The Langmuir density, and Ω beside the net speed, which sets a long segment's profile."""
        return self.density, self.exchange / 2 * length

    def branches(self, alpha: Array, beta: Array, length: Array) -> tuple[Branches, Branches]:
        """`low` and `high` of a long segment, and their slopes in α and in β."""
        if self.omega is not None:
            return langmuir.branches(alpha, beta, *self._along(length))
        ones = jnp.ones_like(alpha), jnp.ones_like(beta)
        return jax.jvp(lambda a, b: (Branch(flux(a), a), Branch(flux(b), 1 - b)), (alpha, beta), ones)

    def mean_current(self, alpha: Array, beta: Array, length: Array, flow: Flow, sides: Any) -> Array:
        """Along a long segment. `sides` say whether its low branch fills it, or its high one."""
        if self.omega is None:
            return flow.current_in
        return langmuir.mean_current(alpha, beta, *self._along(length), flow[:2], *sides, flow.density)  # type: ignore[call-arg]

    def phase(self, phase: Array, alpha: Array, beta: Array, length: Array) -> Array:
        if self.omega is None:
            return phase
        plateau = langmuir.has_plateau(alpha, beta, *self._along(length))
        return jnp.where((phase == phases.LD_HD) & plateau, phases.LD_MC_HD, phase)

    def end_rates(self, seen: Seen) -> tuple[Array, ...]:
        """α and β, and with backward steps also γ and δ."""
        (up, down, (forward, backward)), q = seen, self.q
        return up * forward, 1 - down, *(() if q is None else (q * (1 - up), q * down * backward))

    def between(self, rates: Any, length: Array, sites: Array) -> Setting:
        omega = None if self.omega is None else self.omega * length
        return Setting.of(sites, *rates, q=self.q, density=self.density, omega=omega)

    def setting(self, seen: Seen, length: Array, sites: Array) -> Setting:
        return self.between(self.end_rates(seen), length, sites)

    def finite(self, seen: Seen, length: Array, sites: Array) -> Flow:
        return finite.at_ends(self.setting(seen, length, sites))

    def finite_current(self, seen: Seen, length: Array, sites: Array, flow: Flow) -> Array:
        """The mean along the segment, which no step of the solver needs."""
        return finite.mean_current(self.setting(seen, length, sites), flow)
