"""The rates of the exclusion process, and the segment laws that follow from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import is_traced
from jaxnet._laws import crowded, finite, langmuir, phases
from jaxnet._laws.branches import Branch, Branches, Flow, divide, flux, inverse, reservoir
from jaxnet._laws.setting import Setting
from jaxnet._types import Numeric

Seen = tuple[Array, Array, tuple[Array, Array]]
"""A segment's upstream and downstream junction, and their rates of hopping onto it."""

_rest = jax.jit(crowded.rest)  # whose loop would else be compiled at every call


class Rates(NamedTuple):
    """A motor steps forward at rate 1 and back at `q`. Each site of a mean segment of N sites fills at
    2Ω·density/N and empties at 2Ω(1 − density)/N. What never happens is None, and costs nothing.

    `size` and `shed` are given together: the sites that a motor covers, and N times its further rate of
    detaching when blocked. `density` is then what the isotherm would be without either.

    Its methods are all that theory asks of a segment. `Model` says what those of the same names mean.
    """

    density: Any = None
    q: Any = None
    omega: Any = None
    size: Any = None
    shed: Any = None

    @property
    def critical_rate(self) -> Array | float:
        return 0.5 if self.size is None else crowded.Footprint(self.size).critical

    @property
    def backstep(self) -> Array | float:
        return 0.0 if self.q is None else self.q

    @property
    def speed(self) -> Array | float:
        return 1 - self.backstep

    @property
    def exchange(self) -> Array | float:
        return (
            0.0 if self.omega is None else 2 * self.omega if self.q is None else 2 * self.omega / self.speed
        )

    @property
    def is_linear(self) -> bool:
        """Whether there is exchange, in proportion to the distance from `density`."""
        return self.omega is not None and self.size is None

    def without_zeros(self) -> "Rates":
        """With None for a `q` or an `omega` that is known to be 0."""
        return self._replace(
            **{k: None for k in ("q", "omega") if not (is_traced(v := getattr(self, k)) or v)}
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

    def scaled(self, attachment: Numeric = 1.0, detachment: Numeric = 1.0, speed: Numeric = 1.0) -> "Rates":
        """With these factors on the rates, and in units of the new rate of stepping."""
        if self.omega is None:
            return self
        landing = attachment * self.density
        total = landing + detachment * (1 - self.density)
        return self._replace(
            density=divide(landing, total),
            omega=self.omega * total / speed,
            shed=None if self.shed is None else self.shed / speed,
        )

    def source(self, length: Array | float) -> crowded.Source:
        size, shed = (1.0, 0.0) if self.size is None else (self.size, self.shed / self.speed)
        return crowded.Source.of(size, self.density, self.exchange * length, shed * length)

    def resting(self) -> tuple[Array, Array]:
        """Far from the ends: the density, and the chance that a motor is blocked."""
        if self.size is None:
            return self.density, self.density
        blocked = _rest(self.source(1.0))[0]
        return crowded.Footprint(self.size).density(blocked), blocked

    def forces(self, length: Array, origin: Array | float = 0.0) -> tuple[Array, Array]:
        """The exchange and the drive, in the sense of `margins`: an empty segment gains the second."""
        if self.size is None:
            exchange = self.exchange * length
            return exchange, exchange * (0 if self.density is None else self.density - origin)
        size, attach, detach, shed = self.source(length)
        return attach + (detach + shed) / size, attach

    def offers(self, alpha: Array, beta: Array, length: Array) -> tuple[Array, Array]:
        """The currents of the `branches`, without the work of following those."""
        carried = flux if self.size is None else crowded.Footprint(self.size).flux
        return carried(alpha), carried(beta)

    def branches(
        self, alpha: Array, beta: Array, length: Array, origin: Array | float = 0.0
    ) -> tuple[Branches, Branches]:
        """`low` and `high` of a long segment, and their slopes in α and in β.

        If the source `is_linear`, densities count from `origin`, here and in `forces`. If not, a branch's
        density is that with which the `forces` give its gain.
        """
        if self.size is not None:
            (exchange, drive), (found, slopes) = (
                self.forces(length),
                crowded.branches(self.source(length), alpha, beta),
            )
            low, high = (Branch(current, (drive - gain) * inverse(exchange)) for current, gain in found)
            rising, falling = (Branch(current, -gain * inverse(exchange)) for current, gain in slopes)
            return (low, high), (rising, falling)
        if self.omega is not None:
            return langmuir.branches(alpha, beta, *self._along(length), origin)
        ones = jnp.ones_like(alpha), jnp.ones_like(beta)
        return jax.jvp(lambda a, b: (Branch(flux(a), a), Branch(flux(b), 1 - b)), (alpha, beta), ones)

    def completed(
        self, alpha: Array, beta: Array, length: Array, flow: Flow, sides: tuple[Array, Array]
    ) -> Flow:
        """With the means along a long segment. `sides` say whether its low branch fills it, or its high."""
        if self.size is not None:
            means = crowded.long_means(self.source(length), alpha, beta, flow[:2], sides)
            return Flow(flow.current_in, flow.current_out, *means)
        if self.omega is None:
            return flow
        given = *self._along(length), flow[:2], sides[0], sides[1], flow.density
        return flow._replace(current=langmuir.mean_current(alpha, beta, *given))

    def phase(self, phase: Array, alpha: Array, beta: Array, length: Array) -> Array:
        if not self.is_linear:
            return phase
        plateau = langmuir.has_plateau(alpha, beta, *self._along(length))
        return jnp.where((phase == phases.LD_HD) & plateau, phases.LD_MC_HD, phase)

    def end_rates(self, seen: Seen) -> tuple[Array, ...]:
        """α and β, and with backward steps also γ and δ."""
        (up, down, (forward, backward)), q = seen, self.q
        return up * forward, 1 - down, *(() if q is None else (q * (1 - up), q * down * backward))

    def between(self, rates: Array | tuple[Array, ...], length: Array, sites: Array) -> Setting:
        omega = None if self.omega is None else self.omega * length
        crowding = () if self.size is None else (self.size, self.shed * length)
        return Setting.of(sites, *rates, q=self.q, density=self.density, omega=omega, crowding=crowding)

    def setting(self, seen: Seen, length: Array, sites: Array) -> Setting:
        return self.between(self.end_rates(seen), length, sites)

    def finite(self, seen: Seen, length: Array, sites: Array) -> Flow:
        return finite.at_ends(self.setting(seen, length, sites))

    def finite_completed(
        self, seen: Seen, length: Array, sites: Array, flow: Flow, filament: Array | None
    ) -> Flow:
        return finite.completed(self.setting(seen, length, sites), flow, filament=filament)
