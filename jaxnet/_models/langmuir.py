"""TASEP with Langmuir kinetics."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnet._laws import finite_langmuir, langmuir, long, phases
from jaxnet._laws.branches import Branch, Branches, Flow
from jaxnet._models.base import Model


class TASEPLK(Model):
    """TASEP in which particles also attach and detach everywhere.

    `density` is the Langmuir density Ω_A/(Ω_A + Ω_D), and `omega` is Ω = (Ω_A + Ω_D)/2 for a segment
    of the network's mean length.
    """

    omega: Any = None

    def __check_init__(self) -> None:
        if self.density is None:
            raise ValueError("TASEPLK needs `density`, the Langmuir density Ω_A/(Ω_A + Ω_D).")

    @property
    def exchange(self) -> Array:
        return 2 * self.omega

    def low(self, alpha: Array, length: Array) -> Branch:
        return self._branches(alpha, alpha, length)[0]

    def high(self, beta: Array, length: Array) -> Branch:
        return self._branches(beta, beta, length)[1]

    def _branches(self, alpha: Array, beta: Array, length: Array) -> Branches:
        return self._sloped_branches(alpha, beta, length)[0]

    def _sloped_branches(self, alpha: Array, beta: Array, length: Array) -> tuple[Branches, Branches]:
        return langmuir.branches(alpha, beta, self.density, self.omega * length)

    def finite(
        self, upstream: Array, downstream: Array, hops: tuple[Array, Array], length: Array, sites: Array
    ) -> Flow:
        alpha, beta = upstream * hops[0], 1 - downstream
        return finite_langmuir.tasep_lk(alpha, beta, self.density, self.omega * length, sites)

    def _finite_flow(self, *arguments: Any) -> Flow:
        if type(self).finite is not TASEPLK.finite:  # a subclass has its own law
            return super()._finite_flow(*arguments)
        upstream, downstream, hops, length, sites = arguments
        return finite_langmuir.diffusing_wall(
            upstream * hops[0], 1 - downstream, self.density, self.omega * length, sites
        )

    def _finite_current(self, alpha: Array, beta: Array, length: Array, flow: Flow) -> Array:
        if type(self).finite is not TASEPLK.finite:
            return flow.current
        return flow.current + long.exchanging_inside(alpha, beta, self.density, self.omega * length).current

    def _mean_current(
        self, alpha: Array, beta: Array, length: Array, flow: Flow, is_low: Array, is_high: Array
    ) -> Array:
        return langmuir.mean_current(
            alpha, beta, self.density, self.omega * length, flow[:2], is_low, is_high, flow.density
        )

    def _refine_phase(self, phase: Array, alpha: Array, beta: Array, length: Array) -> Array:
        plateau = langmuir.has_plateau(alpha, beta, self.density, self.omega * length)
        return jnp.where((phase == phases.LD_HD) & plateau, phases.LD_MC_HD, phase)

    def _lattice_rates(self) -> tuple[Any, Any]:
        return 0.0, self.omega
