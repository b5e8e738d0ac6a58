"""One open segment between two reservoirs. Rates are in units of the forward hopping rate.

All arguments broadcast against each other. Without `sites` the segment is infinitely long.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import as_float, guarded, in_range, whole_number
from jaxnet._compiled import compiled, standard, trimmed
from jaxnet._laws import finite, finite_profiles, long
from jaxnet._laws.branches import Flow
from jaxnet._laws.long import Segment
from jaxnet._laws.setting import Setting
from jaxnet._types import Numbers, Values

__all__ = ["FiniteSegment", "Segment", "pasep", "tasep", "tasep_lk"]

_MAX_SITES = 10**9
_MAX_PROFILE = 10**7
_SHARED_SITES = 32  # up to which one program gives all profiles

Rates = tuple[tuple[Array, ...], dict[str, Array]]  # the arguments of `Setting.of`


class FiniteSegment(eqx.Module):
    """An open segment with a finite number of sites. Its fields have the shape of its rates.

    Attributes:
        current_in: In units of p.
        current_out: Likewise.
        current: The mean along it, which counts the two end bonds by half. `solve` and `simulate` average the
            bonds that leave each site, which adds (current_out − current_in)/(2·sites).
        density: The mean over its sites.
        phase_code: The index into `jaxnet.PHASES` of the phase that it would have if it were long.
        sites: Their number.
    """

    current_in: Array
    current_out: Array
    current: Array
    density: Array
    phase_code: Array
    _rates: Rates
    sites: int = eqx.field(static=True)

    phase = Segment.phase

    @guarded
    def profile(self, x: Numbers | None = None) -> Values:
        """The density along it.

        Args:
            x: Fractions of the length, where site i of N is at (i + ½)/N. By default, every site.

        >>> [round(density, 3) for density in jn.segment.tasep(1.0, 1.0, sites=2).profile().tolist()]
        [0.6, 0.4]
        """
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


def _finite(
    limit: Segment | FiniteSegment, sites: int, ends: tuple[Values, ...], **bulk: Values
) -> FiniteSegment:
    sites = whole_number("sites", sites, 1, _MAX_SITES)
    rates = jax.tree.map(lambda rate: jnp.broadcast_to(rate, limit.density.shape), (ends, bulk))
    return FiniteSegment(*_flow(rates, as_float("sites", sites)), limit.phase_code, rates, sites)


@guarded
def tasep(alpha: Numbers, beta: Numbers, *, sites: int | None = None) -> Segment | FiniteSegment:
    """One open segment, on which particles hop forward.

    A long one carries J = min(f(min(α, ½)), f(min(β, ½))), with f(ρ) = ρ(1 − ρ).

    Args:
        alpha: The rate of entry, in units of p. Rates are numbers or arrays, which broadcast.
        beta: The rate of exit.
        sites: Their number. By default it is infinite.

    Returns:
        A `Segment`, or with `sites` a `FiniteSegment`.

    >>> one = jn.segment.tasep(0.2, 0.6)
    >>> one.phase, round(float(one.current), 4)
    ('LD', 0.16)
    """
    rates = in_range("alpha", alpha), in_range("beta", beta)
    limit = long.conserving(*rates, jnp.zeros(()))
    return limit if sites is None else _finite(limit, sites, rates)


@guarded
def pasep(
    alpha: Numbers, beta: Numbers, gamma: Numbers, delta: Numbers, q: Numbers, *, sites: int | None = None
) -> Segment | FiniteSegment:
    """One open segment, on which particles also hop back.

    A long one carries 1 − q times the current of `tasep`, with the reservoir densities 1/(1 + κ) as its
    rates.

    Args:
        alpha: The rate of entry, in units of p. Rates are numbers or arrays, which broadcast.
        beta: The rate of exit.
        gamma: That of leaving through the entrance.
        delta: That of entering through the exit.
        q: That of backward hops, from 0 to 1.
        sites: Their number. By default it is infinite.

    Returns:
        A `Segment`, or with `sites` a `FiniteSegment`.

    >>> jn.segment.pasep(0.6, 0.1, 0.0, 0.05, 0.2).phase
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
    """One open segment with attachment and detachment: (1 − 2ρ)ρ′ = 2Ω(ρ_L − ρ).

    Args:
        alpha: The rate of entry, in units of p. Rates are numbers or arrays, which broadcast.
        beta: The rate of exit.
        density: The Langmuir density ρ_L.
        omega: Ω, as for `TASEPLK`.
        sites: Their number. By default it is infinite.

    Returns:
        A `Segment`, or with `sites` a `FiniteSegment`.

    >>> one = jn.segment.tasep_lk(0.1, 0.2, 0.5, 1.0)
    >>> one.phase, round(float(one.density), 4)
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
