"""The densities, and the Ω, at which a network changes regime."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxnet._boundaries import events, search
from jaxnet._checks import ConvergenceError, by_precision, float_type, guarded, nan_where, require
from jaxnet._laws import langmuir
from jaxnet._meanfield.core import equations_for
from jaxnet._meanfield.long import LongSegments
from jaxnet._meanfield.solve import described
from jaxnet._models.base import Model
from jaxnet._models.exclusion import TASEPLK
from jaxnet._models.mixture import Mixture
from jaxnet._models.motor import Bath
from jaxnet._network import Network
from jaxnet._process.describe import build
from jaxnet._process.process import Process, Units
from jaxnet._summaries import Summarised, dataset, numbers
from jaxnet._types import Numbers, Numeric, Values

if TYPE_CHECKING:
    import xarray as xr


class Boundaries(Summarised):
    """Four densities, and the segment that changes phase at each. All have the axes of the parameters.

    `LD/HD` holds from `any_hd_above` to `any_ld_below`, if they are in that order. A boundary that does not
    exist is NaN, with the segment −1: the statement that it bounds is then true at every density, or at none.

    Attributes:
        all_ld_below: Below this density, the regime is `LD`.
        any_ld_below: Below this one, some segment is.
        any_hd_above: Above this one, some segment is `HD`.
        all_hd_above: Above this one, all are.
        all_ld_segment: The index of the segment that changes phase at `all_ld_below`.
        any_ld_segment: The same for `any_ld_below`.
        any_hd_segment: The same for `any_hd_above`.
        all_hd_segment: The same for `all_hd_above`.
        converged: Whether all four searches ended.
    """

    all_ld_below: Float[Array, "*batch"]
    any_ld_below: Float[Array, "*batch"]
    any_hd_above: Float[Array, "*batch"]
    all_hd_above: Float[Array, "*batch"]
    all_ld_segment: Int[Array, "*batch"]
    any_ld_segment: Int[Array, "*batch"]
    any_hd_segment: Int[Array, "*batch"]
    all_hd_segment: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]

    def summary_rows(self) -> dict[str, str]:
        return {
            name: numbers(value) for name, value in vars(self).items() if name.endswith(("below", "above"))
        }

    def to_xarray(self) -> "xr.Dataset":
        """A labelled table of the four densities and their segments.

        >>> table = jn.regime_boundaries(jn.graphs.random_regular(20, c=3), jn.TASEP).to_xarray()
        >>> round(float(table.all_ld_below), 4)
        0.25
        """
        return dataset({name: ((), value) for name, value in vars(self).items()}, {})


class OmegaBoundary(Summarised):
    """Where the `LD/HD` regime ends. All fields have the axes of the parameters.

    Attributes:
        omega: The Ω at which it ends, or NaN.
        segment: The index of the last segment to leave its phase, or −1.
        converged: Whether the search ended.
    """

    omega: Float[Array, "*batch"]
    segment: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]

    def summary_rows(self) -> dict[str, str]:
        return {"omega": numbers(self.omega), "segment": numbers(self.segment)}

    to_xarray = Boundaries.to_xarray


def _margin() -> float:
    """How close to its limit a parameter is searched."""
    return by_precision(1e-6, 1e-3)


def _densities(equations: LongSegments, valid: Values) -> Boundaries:
    tests = np.array([events.ALL_LD, events.ANY_LD, events.ANY_HD, events.ALL_HD], np.int32)
    inside = np.where(tests <= events.ANY_LD, _margin(), 1 - _margin()).astype(float_type())
    find = partial(search.root, equations, "density", valid)
    values, segments, converged = jax.vmap(find)(tests, inside, 1 - inside, np.ones_like(inside))
    return Boundaries(*jnp.unstack(values), *jnp.unstack(segments), converged.all())  # type: ignore[call-arg]


def _omega(equations: LongSegments, valid: Array) -> OmegaBoundary:
    ceiling = jax.lax.stop_gradient(langmuir.critical_omega(equations.law.density) * equations.law.speed)
    ends = np.asarray(_margin(), float_type()), ceiling + _margin()
    return OmegaBoundary(*search.root(equations, "omega", valid, np.int32(events.LD_AND_HD), *ends, ceiling))


def _run(
    core: Callable[..., PyTree], net: Network, model: Model | Bath | Mixture, correlations: bool, throw: bool
) -> PyTree:
    if not isinstance(model, Model):
        raise TypeError("The boundaries vary a model's density. For a motor, `sweep` its concentration.")
    batch = described(net, model, None, correlations, throw)
    if batch.wiring.decoration:
        raise ValueError("The boundaries are for a network without decorations. On this one, use `sweep`.")

    def searched(process: Process, _: Units) -> PyTree:
        found = core(equations_for(process, correlations), batch.valid)
        return nan_where(found, ~found.converged, process)

    result = batch._replace(wiring=batch.wiring.standard()).each(searched)
    if throw:
        message = "A solve in the search did not converge. Turn on float64, or pass throw=False."
        require(~result.converged, message, ConvergenceError)
    return result


@guarded
def regime_boundaries(
    net: Network,
    model: type[Model] | Model,
    *,
    correlations: bool = False,
    throw: bool = True,
    **parameters: Numbers,
) -> Boundaries:
    """The densities at which the regime of a network changes.

    Each is the root of one segment's margin to a phase line, and has that root's derivatives with respect to
    the parameters, lengths and routing. It is bracketed to 2e-9, or to 6e-7 where a segment enters `MC`. The
    derivative of a boundary that does not exist is 0.

    Args:
        net: The network, without decorations.
        model: A model's class, or a model, whose density is then varied.
        correlations: As for `solve`.
        throw: As for `solve`.
        **parameters: The model's others, as numbers or arrays, whose axes lead the result's.

    Returns:
        The `Boundaries`.

    >>> edges = jn.regime_boundaries(jn.graphs.random_regular(20, c=3), jn.TASEP)
    >>> round(float(edges.all_ld_below), 4), round(float(edges.all_hd_above), 4)
    (0.25, 0.75)
    """
    if "density" in parameters:
        raise ValueError("The boundaries are densities: leave `density` out, or use `omega_boundary`.")
    if getattr(model, "density", None) is not None and not isinstance(model, type):
        raise TypeError("The boundaries are densities: pass the model's class, or a model without `density`.")
    return _run(_densities, net, build(model, {"density": 0.5, **parameters}), correlations, throw)


@guarded
def omega_boundary(
    net: Network,
    density: Numeric,
    *,
    q: Numeric | None = None,
    correlations: bool = False,
    throw: bool = True,
) -> OmegaBoundary:
    """The Ω at which the `LD/HD` regime of TASEP-LK ends. It never exceeds (1 − q)Ω_c.

    Args:
        net: The network.
        density: The Langmuir density, from 0 to 1: a number or an array.
        q: The rate of backward steps, in units of p.
        correlations: As for `solve`.
        throw: As for `solve`.

    Returns:
        An `OmegaBoundary`, which is NaN if the network is not in `LD/HD` as Ω → 0.

    >>> edge = jn.omega_boundary(jn.graphs.erdos_renyi(30, c=2), density=0.75)
    >>> bool(0 < edge.omega < jn.theory.omega_c(0.75))
    True
    """
    return _run(_omega, net, TASEPLK(density, 0.1, **({} if q is None else {"q": q})), correlations, throw)
