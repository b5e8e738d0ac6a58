"""One open segment between two reservoirs. Rates are in units of the forward hopping rate.

All arguments broadcast against each other. Without `sites` the segment is infinitely long.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import Numbers, as_float, guarded, in_range, whole_number
from jaxnet._compiled import compiled, standard, trimmed
from jaxnet._laws import finite, finite_profiles, long
from jaxnet._laws.branches import Flow
from jaxnet._laws.long import Segment
from jaxnet._laws.setting import Setting

__all__ = ["FiniteSegment", "Segment", "pasep", "tasep", "tasep_lk"]

_MAX_SITES = 10**9
_MAX_PROFILE = 10**7
_SHARED_SITES = 32  # up to which one program gives all profiles

Rates = tuple[tuple[Array, ...], dict[str, Array]]  # the arguments of `Setting.of`


class FiniteSegment(eqx.Module):
    """An open segment of `sites` sites. Its `phase` is the one it would have if it were long."""

    current_in: Array
    current_out: Array
    current: Array
    density: Array
    phase_code: Array
    _rates: Rates
    sites: int = eqx.field(static=True)

    phase = Segment.phase

    @guarded
    def profile(self, x: Numbers = None) -> Array:
        """Density at every site, or at fractions `x` of the length, where site i is at (i + ½)/N."""
        if self.sites * self.density.size > _MAX_PROFILE:
            raise ValueError(
                f"Profiles are limited to {_MAX_PROFILE:,} sites in all. Ask for fewer segments, or "
                "leave `sites` out."
            )
        size = standard(self.sites, _SHARED_SITES)
        every = trimmed(_profiles(self._rates, as_float("sites", self.sites), size=size), self.sites)
        if x is None:
            return every
        centres, x = (jnp.arange(float(self.sites)) + 0.5) / self.sites, in_range("x", x, 0, 1)
        values = jax.vmap(lambda row: jnp.interp(x, centres, row))(every.reshape(-1, self.sites))
        return values.reshape(self.density.shape + x.shape)


@compiled("a profile", varying=1)
def _profiles(rates: Rates, sites: Array, *, size: int) -> Array:
    def one(ends: tuple[Array, ...], bulk: dict[str, Array]) -> Array:
        return finite_profiles.on_sites(Setting.of(sites, *ends, **bulk), size)

    return jax.vmap(one)(*jax.tree.map(jnp.ravel, rates)).reshape((*rates[0][0].shape, size))


@compiled("a finite segment", varying=1)
def _flow(rates: Rates, sites: Array) -> Flow:
    return finite.flow(Setting.of(sites, *rates[0], **rates[1]))


def _finite(limit: Segment, sites: int, ends: tuple[Array, ...], **bulk: Array) -> FiniteSegment:
    sites = whole_number("sites", sites, 1, _MAX_SITES)
    rates = jax.tree.map(lambda rate: jnp.broadcast_to(rate, limit.density.shape), (ends, bulk))
    return FiniteSegment(*_flow(rates, as_float("sites", sites)), limit.phase_code, rates, sites)


@guarded
def tasep(alpha: Numbers, beta: Numbers, *, sites: int | None = None) -> Segment | FiniteSegment:
    """Particles enter at rate `alpha`, hop forward, and leave at rate `beta`.

    On a long segment J = min(f(min(α, ½)), f(min(β, ½))), with f(ρ) = ρ(1 − ρ).

    >>> s = tasep(0.2, 0.6)
    >>> s.phase, round(float(s.current), 4)
    ('LD', 0.16)
    """
    rates = in_range("alpha", alpha), in_range("beta", beta)
    limit = long.conserving(*rates, jnp.zeros(()))
    return limit if sites is None else _finite(limit, sites, rates)


@guarded
def pasep(
    alpha: Numbers, beta: Numbers, gamma: Numbers, delta: Numbers, q: Numbers, *, sites: int | None = None
) -> Segment | FiniteSegment:
    """TASEP with backward hops at rate `q`, exit at the entrance (`gamma`), entry at the exit (`delta`).

    On a long segment J = (1 − q)·min(D, S), for the reservoir densities 1/(1 + κ).

    >>> pasep(0.6, 0.1, 0.0, 0.05, 0.2).phase
    'HD'
    """
    names = ("alpha", "beta", "gamma", "delta")
    rates = (*map(in_range, names, (alpha, beta, gamma, delta)), in_range("q", q, 0, 1))
    limit = long.conserving(*long.reservoirs(*rates), rates[-1])
    return limit if sites is None else _finite(limit, sites, rates[:4], q=rates[4])


@guarded
def tasep_lk(
    alpha: Numbers, beta: Numbers, density: Numbers, omega: Numbers, *, sites: int | None = None
) -> Segment | FiniteSegment:
    """TASEP with attachment and detachment: (1 − 2ρ)ρ′ = 2Ω(ρ_ℓ − ρ), where ρ_ℓ is `density`.

    >>> s = tasep_lk(0.1, 0.2, 0.5, 1.0)
    >>> s.phase, round(float(s.density), 4)
    ('LD-MC-HD', 0.465)
    """
    rates = (
        in_range("alpha", alpha),
        in_range("beta", beta),
        in_range("density", density, 0, 1),
        in_range("omega", omega),
    )
    limit = long.exchanging(*rates)
    return limit if sites is None else _finite(limit, sites, rates[:2], density=rates[2], omega=rates[3])
