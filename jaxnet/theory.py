"""Closed forms of Neri, Kern and Parmeggiani (2013), and statistics of a steady state.

All are differentiable, and their arguments broadcast. `c` is the degree of a regular graph.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import as_float, guarded, in_range, nan_where, require, whole_number
from jaxnet._laws import langmuir, long, phases
from jaxnet._laws.branches import divide, flux, lesser, reservoir, square_root
from jaxnet._network import Network, wiring_of
from jaxnet._types import Numbers

__all__ = [
    "decoupled_current",
    "decoupled_junction_density",
    "density_distribution",
    "half_filling_current",
    "infinite_connectivity_current",
    "omega_c",
    "phase_fractions",
    "regular_boundary",
    "regular_current",
    "regular_junction_density",
]

_ROUNDING = 1e-3  # by which a density may pass 0 or 1, as the solver's do in float32
_RANGES = {"density": (0, 1), "q": (0, 1), "c": (1, np.inf)}


def _checked(**values: Numbers) -> list[Array]:
    return jnp.broadcast_arrays(*(in_range(k, v, *_RANGES.get(k, (0, np.inf))) for k, v in values.items()))


@guarded
def regular_boundary(c: Numbers, q: Numbers = 0.0) -> Array:
    """ρ*, below which a regular graph is `LD`. Above 1 − ρ* it is `HD`.

    Args:
        c: The segments that leave each junction: a number or an array.
        q: The rate of backward steps, in units of p. For TASEP-LK it is 0.

    >>> round(float(jn.theory.regular_boundary(4, q=0.1)), 6)
    0.216096
    """
    c, q = _checked(c=c, q=q)
    return reservoir(1 / (c + 1), q / (c + 1), q)


@guarded
def regular_junction_density(density: Numbers, c: Numbers, q: Numbers = 0.0) -> Array:
    """The density of every junction of a regular graph.

    Args:
        density: The mean density: a number or an array.
        c: The segments that leave each junction.
        q: The rate of backward steps. For TASEP-LK it is 0, whatever Ω is.

    >>> round(float(jn.theory.regular_junction_density(0.5, c=4)), 4)
    0.8
    """
    density, c, q = _checked(density=density, c=c, q=q)
    current, plateau = (1 - q) * flux(density), c / (c + 1)
    low = divide(current + q * density, (1 - density) / c + q * density, 1)
    high = divide(density - current, density + q * (1 - density) / c)
    return jnp.where(density < 0.5, lesser(low, plateau), -lesser(-high, -plateau))


@guarded
def regular_current(density: Numbers, c: Numbers, q: Numbers = 0.0, omega: Numbers = 0.0) -> Array:
    """The mean current on a regular graph, in units of p.

    Args:
        density: The mean density: a number or an array.
        c: The segments that leave each junction.
        q: The rate of backward steps, for PASEP.
        omega: Ω, for TASEP-LK.

    >>> round(float(jn.theory.regular_current(0.5, c=4)), 4)
    0.16
    """
    density, c, q, omega = _checked(density=density, c=c, q=q, omega=omega)
    require((q > 0) & (omega > 0), "No model has both backward steps and exchange: give one.")
    junction = regular_junction_density(density, c, q)
    ends = long.reservoirs(junction / c, 1 - junction, q * (1 - junction), q * junction / c, q)
    return (1 - q) * long.exchanging(*ends, density, omega).current


@guarded
def omega_c(density: Numbers) -> Array:
    """The Ω above which no segment of mean length can be LD (density > ½) or HD (density < ½).

    Args:
        density: The Langmuir density: a number or an array.

    >>> round(float(jn.theory.omega_c(0.75)), 4)
    0.2253
    """
    return langmuir.critical_omega(*_checked(density=density))


@guarded
def decoupled_junction_density(c_in: Numbers, c_out: Numbers, density: Numbers) -> Array:
    """A junction's density for TASEP-LK as Ω → ∞, where it depends on its own degrees alone.

    Args:
        c_in: The segments that enter it: a number or an array.
        c_out: Those that leave it.
        density: The Langmuir density.

    >>> round(float(jn.theory.decoupled_junction_density(4, 4, 0.5)), 3)
    0.8
    """
    c_in, c_out, density = _checked(c_in=c_in, c_out=c_out, density=density)
    offered, accepted = c_in * flux(lesser(density, 0.5)), c_out * flux(lesser(1 - density, 0.5))

    def rate(current: Array) -> Array:
        square = 1 - 4 * current
        return (1 - square_root(square)) / 2

    walled = divide(c_out * (c_in - 1), c_out * c_in - 1)
    jammed = (c_in > 1) & (c_out > 1) & (c_in * flux(walled) < jnp.minimum(offered, accepted))
    free = jnp.where(
        offered <= accepted, c_out * rate(divide(offered, c_out)), 1 - rate(divide(accepted, c_in))
    )
    return jnp.where(c_in == 0, 0, jnp.where(c_out == 0, 1, jnp.where(jammed, walled, free)))


@guarded
def decoupled_current(net: Network, density: Numbers, omega: Numbers) -> Array:
    """A network's mean current for TASEP-LK, with the junction densities of Ω → ∞.

    Args:
        net: The network.
        density: The Langmuir density: a number or an array.
        omega: Ω, likewise.

    >>> round(float(jn.theory.decoupled_current(jn.graphs.random_regular(20, c=4), 0.5, 1.0)), 3)
    0.232
    """
    wiring = wiring_of(net)
    if wiring.routing is not None or wiring.is_open or wiring.links:
        raise ValueError(
            "The decoupled solution is for closed networks with even routing and no links: use `solve`."
        )
    for bad, message in wiring.invalid():
        require(bad, message)
    density, omega = (v[..., None] for v in _checked(density=density, omega=omega))
    junction = decoupled_junction_density(
        wiring.in_degree[None], wiring.out_degree[None], density.reshape(-1, 1)
    )
    junction = junction.reshape(*density.shape[:-1], -1)
    hop, length, weight = (
        jnp.broadcast_to(v, (*density.shape[:-1], net.n_segments))
        for v in (1 / wiring.out_degree[net.source], wiring.relative_length(), wiring.weight())
    )
    alpha, beta = junction[..., net.source] * hop, 1 - junction[..., net.target]
    return (weight * long.exchanging(alpha, beta, density, omega * length).current).sum(-1)


@guarded
def infinite_connectivity_current(density: Numbers, omega: Numbers) -> Array:
    """The current of TASEP-LK as c → ∞, where every junction is blocked: α = β = 0.

    Args:
        density: The Langmuir density: a number or an array.
        omega: Ω, likewise.

    >>> round(float(jn.theory.infinite_connectivity_current(0.75, 0.1)), 3)
    0.018
    """
    density, omega = _checked(density=density, omega=omega)
    return long.exchanging(jnp.zeros_like(omega), jnp.zeros_like(omega), density, omega).current


@guarded
def half_filling_current(omega: Numbers, c: Numbers | None = None) -> Array:
    """The current of TASEP-LK at density ½ on a regular graph.

    With Ω* = (c − 1)/(c + 1), it is (1 − Ω*²)/4 + Ω·Ω*/4 − Ω²/12 up to Ω*, and ¼ − Ω*³/(12Ω) beyond.

    Args:
        omega: Ω: a number or an array.
        c: The segments that leave each junction. By default c → ∞.

    >>> round(float(jn.theory.half_filling_current(0.3, c=4)), 4)
    0.1975
    """
    omega, degree = _checked(omega=omega, c=1.0 if c is None else c)
    star = jnp.ones_like(omega) if c is None else (degree - 1) / (degree + 1)
    walled = (1 - star**2 + omega * star) / 4 - omega**2 / 12
    return jnp.where(omega < star, walled, 0.25 - divide(star**3, 12 * omega))


def phase_fractions(state: Any) -> dict[str, Array]:
    """The fraction of segments in each phase, by name. Links do not count.

    Args:
        state: What `solve` gave.

    >>> float(jn.theory.phase_fractions(jn.solve(jn.graphs.ring(3), jn.TASEP(0.2)))["LD"])
    1.0
    """
    factor = jnp.where(state.converged, 1.0, jnp.nan) / (state.phase_code != phases.LINK).sum(-1)
    return {name: factor * (state.phase_code == code).sum(-1) for code, name in enumerate(phases.PHASES)}


@guarded
def density_distribution(result: Any, bins: int = 50) -> tuple[Array, Array]:
    """The probability density W of segment densities. All but links are pooled.

    Each is shared between its two nearest bins, which makes W differentiable.

    Args:
        result: A state, a simulation, or an array of densities.
        bins: Their number, on [0, 1].

    Returns:
        The centres of the bins and W there, each of shape (bins,).

    >>> [values.tolist() for values in jn.theory.density_distribution([0.25, 0.25], bins=2)]
    [[0.25, 0.75], [2.0, 0.0]]
    """
    bins = whole_number("bins", bins, 2, 100_000)
    values = as_float("result", getattr(result, "segment_density", result)).ravel()
    require(abs(values - 0.5) > 0.5 + _ROUNDING, "`result` must hold densities from 0 to 1.")
    counted = jnp.broadcast_to(
        ~phases.is_link(result), np.shape(getattr(result, "segment_density", result))
    ).ravel()
    place = jnp.clip(values * bins - 0.5, 0, bins - 1)
    below = jnp.minimum(jnp.floor(place), bins - 2).astype(int)
    upper = place - below
    weight = jnp.zeros(bins).at[below].add(counted * (1 - upper)).at[below + 1].add(counted * upper)
    weight = nan_where(weight * bins / counted.sum(), jnp.isnan(values).any(), values)
    return (jnp.arange(bins) + 0.5) / bins, weight
