"""TASEP with Langmuir kinetics."""

import inspect
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxnet._laws import finite_joint, finite_langmuir, langmuir, long, phases
from jaxnet._laws.branches import Branch, Branches, Flow
from jaxnet._models.base import Model, Seen
from jaxnet._models.parameters import Absent
from jaxnet._models.pasep import PASEP, boundary_rates

MOST_BACKSTEP = 0.999  # at 1 a motor would have no net speed, to measure the exchange against
_NO_Q = Absent(0.0)


class TASEPLK(Model):
    """TASEP in which particles also attach and detach everywhere, and may step back at the rate `q`.

    `density` is the Langmuir density Ω_A/(Ω_A + Ω_D), and `omega` is Ω = (Ω_A + Ω_D)/2 for a segment
    of the network's mean length. `q` is a parameter, with a derivative, only if it is given.
    """

    omega: Any = None
    q: Any = _NO_Q
    ranges: ClassVar[dict[str, tuple[float, float]]] = {"q": (0, MOST_BACKSTEP)}
    _owns_q: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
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

    @property
    def _steps_back(self) -> bool:
        return not self._owns_q and not isinstance(self.q, Absent)

    @property
    def backstep(self) -> Array | float:
        return self.q if self._steps_back else 0.0

    @property
    def speed(self) -> Array | float:
        return 1 - self.q if self._steps_back else 1.0

    @property
    def _slowed(self) -> Array:
        """Ω beside the net speed, which sets a long segment's profile."""
        return self.omega / (1 - self.q) if self._steps_back else self.omega

    @property
    def exchange(self) -> Array:
        return 2 * self._slowed

    def _site_exchange(self) -> Array:
        return 2 * self.omega if self._steps_back else self.exchange

    def entry_rate(self, junction: Array, hop: Array) -> Array:
        return (PASEP if self._steps_back else Model).entry_rate(self, junction, hop)  # type: ignore[arg-type]

    def exit_rate(self, junction: Array, hop: Array) -> Array:
        return (PASEP if self._steps_back else Model).exit_rate(self, junction, hop)  # type: ignore[arg-type]

    def low(self, alpha: Array, length: Array) -> Branch:
        return self._branches(alpha, alpha, length)[0]

    def high(self, beta: Array, length: Array) -> Branch:
        return self._branches(beta, beta, length)[1]

    def _branches(self, alpha: Array, beta: Array, length: Array) -> Branches:
        return self._sloped_branches(alpha, beta, length)[0]

    def _sloped_branches(self, alpha: Array, beta: Array, length: Array) -> tuple[Branches, Branches]:
        return langmuir.branches(alpha, beta, self.density, self._slowed * length)

    def finite(
        self, upstream: Array, downstream: Array, hops: tuple[Array, Array], length: Array, sites: Array
    ) -> Flow:
        alpha, beta = (
            TASEPLK.entry_rate(self, upstream, hops[0]),
            TASEPLK.exit_rate(self, downstream, hops[1]),
        )
        flow = self._diffusing_wall(upstream, downstream, hops, length, sites)
        return flow._replace(current=flow.current + self._long_current(alpha, beta, length))

    def _diffusing_wall(
        self, upstream: Array, downstream: Array, hops: tuple[Array, Array], length: Array, sites: Array
    ) -> Flow:
        exchange = self.density, self.omega * length
        if self._steps_back:
            rates = boundary_rates(upstream, downstream, hops, self.q)
            return finite_joint.flow(rates, self.q, *exchange, sites)
        return finite_langmuir.diffusing_wall(upstream * hops[0], 1 - downstream, *exchange, sites)

    def _long_current(self, alpha: Array, beta: Array, length: Array) -> Array:
        current = long.exchanging_inside(alpha, beta, self.density, self._slowed * length).current
        return (1 - self.q) * current if self._steps_back else current

    def _finite_flow(self, *arguments: Any) -> Flow:
        if type(self).finite is not TASEPLK.finite:  # a subclass has its own law
            return super()._finite_flow(*arguments)
        return self._diffusing_wall(*arguments)

    def _corrected(self, seen: Seen, length: Array, sites: Array) -> tuple[Seen, Array]:
        if type(self).finite is not TASEPLK.finite:
            return seen, sites
        upstream, downstream, (forward, backward) = seen
        alpha, beta = (
            TASEPLK.entry_rate(self, upstream, forward),
            TASEPLK.exit_rate(self, downstream, backward),
        )
        omega = self._slowed * length
        per_site = 2 * omega / sites
        forward *= 1 - finite_langmuir.end_shift(alpha, self.density, per_site, sites)
        downstream += (1 - downstream) * finite_langmuir.end_shift(beta, 1 - self.density, per_site, sites)
        # A wall that diffuses faster spreads as it would on fewer sites.
        fewer = sites / (1 + finite_langmuir.wall_noise(alpha, beta, omega, sites))
        return (upstream, downstream, (forward, backward)), fewer

    def _finite_current(self, alpha: Array, beta: Array, length: Array, flow: Flow) -> Array:
        if type(self).finite is not TASEPLK.finite:
            return flow.current
        return flow.current + self._long_current(alpha, beta, length)

    def _mean_current(
        self, alpha: Array, beta: Array, length: Array, flow: Flow, is_low: Array, is_high: Array
    ) -> Array:
        return langmuir.mean_current(
            alpha, beta, self.density, self._slowed * length, flow[:2], is_low, is_high, flow.density
        )

    def _refine_phase(self, phase: Array, alpha: Array, beta: Array, length: Array) -> Array:
        plateau = langmuir.has_plateau(alpha, beta, self.density, self._slowed * length)
        return jnp.where((phase == phases.LD_HD) & plateau, phases.LD_MC_HD, phase)

    def _lattice_rates(self) -> tuple[Any, Any]:
        return self.q if self._steps_back else 0.0, self.omega
