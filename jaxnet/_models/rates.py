"""The rates of the exclusion process, and the segment laws that follow from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._laws import finite_joint, finite_langmuir, finite_pasep, finite_tasep, langmuir, long, phases
from jaxnet._laws.branches import Branch, Branches, Flow, flux, reservoir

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

    def finite(self, seen: Seen, length: Array, sites: Array) -> Flow:
        """Its mean current, which no step of the solver needs, is counted from `base_current`."""
        up, down, (forward, backward) = seen
        alpha, beta, q = up * forward, 1 - down, self.q
        four = None if q is None else (alpha, beta, q * (1 - up), q * down * backward)
        if self.omega is None:
            current, density = (
                finite_pasep.pasep(*four, q, sites) if four else finite_tasep.tasep(alpha, beta, sites)
            )
            return Flow(current, current, current, density)
        if four:
            return finite_joint.flow(four, q, self.density, self.omega * length, sites)
        return finite_langmuir.diffusing_wall(alpha, beta, self.density, self.omega * length, sites)

    def base_current(self, seen: Seen, length: Array) -> Array | float:
        if self.omega is None:
            return 0.0
        rates = self.entry_rate(seen[0], seen[2][0]), self.exit_rate(seen[1], seen[2][1])
        return self.speed * long.exchanging_inside(*rates, *self._along(length)).current  # type: ignore[no-any-return]

    def corrected(self, seen: Seen, length: Array, sites: Array) -> tuple[Seen, Array]:
        """A finite segment's junctions and sites, corrected for what its law leaves out at order 1/N."""
        if self.omega is None:
            return seen, sites
        (up, down, (forward, backward)), omega = seen, self._along(length)[1]
        alpha, beta, per_site = (
            self.entry_rate(up, forward),
            self.exit_rate(down, backward),
            2 * omega / sites,
        )
        forward *= 1 - finite_langmuir.end_shift(alpha, self.density, per_site, sites)
        down += (1 - down) * finite_langmuir.end_shift(beta, 1 - self.density, per_site, sites)
        # A wall that diffuses faster spreads as it would on fewer sites.
        return (up, down, (forward, backward)), sites / (
            1 + finite_langmuir.wall_noise(alpha, beta, omega, sites)
        )
