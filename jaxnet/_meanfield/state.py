"""The result of a solve."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _models
from jaxnet._checks import guarded, is_traced, require, whole_number
from jaxnet._laws import phases
from jaxnet._laws.profiles import cell_densities
from jaxnet._meanfield.equations import Equations, Outcome
from jaxnet._network import Network, labels_of
from jaxnet._network.wiring import take
from jaxnet._summaries import Summarised, counts, dataset, numbers

if TYPE_CHECKING:
    import xarray as xr

_MAX_CELLS = 20_000_000
_OWN_LAW = -1.0  # in place of Ω, for a model whose profile is unknown


class State(Summarised):
    """A steady state. If `converged` is false, every density, current and rate in it is NaN.

    Segment values are means along the segment, in the network's segment order. `density` and
    `current` are means over the network, weighted by length. `alpha` and `beta` are each segment's
    effective rates, and `residual` is the largest imbalance of currents at a junction. A link has its
    current, the density 0 and the phase "link", and counts toward no mean.
    """

    junction_density: Array
    segment_density: Array
    segment_current: Array
    current_in: Array
    current_out: Array
    alpha: Array
    beta: Array
    density: Array
    current: Array
    phase_code: Array
    regime_code: Array
    converged: Array
    residual: Array
    steps: Array
    _setting: Array | None = eqx.field(default=None, repr=False)  # rows: Langmuir density, Ω, sites

    @property
    def phase(self) -> Any:
        """Each segment's phase, as an array of names. `phase_code` indexes `jaxnet.PHASES`."""
        return phases.named(self.phase_code, phases.PHASES)

    @property
    def regime(self) -> Any:
        """The network's regime, as a name. `regime_code` indexes `jaxnet.REGIMES`."""
        return phases.named(self.regime_code, phases.REGIMES)

    @guarded
    def profiles(self, cells: int = 50) -> Array:
        """The density along each segment: means over `cells` equal parts, from its minus end, on a last axis.

        They average to `segment_density`. With `sites`, walls are spread out as the finite law has them,
        but the few sites next to a junction are not resolved.
        """
        cells = whole_number("cells", cells, 1, max(_MAX_CELLS // self.alpha.size, 1))
        if self._setting is None:
            raise ValueError("Only a state that `solve` returned has profiles.")
        message = "Profiles are known for TASEP, PASEP and TASEPLK only: use `segment_density`."
        require(unknown_profiles(self), message)
        return cell_densities(
            self.alpha, self.beta, self.segment_density, self._setting, self.phase_code, cells=cells
        )

    def summary_rows(self) -> dict[str, str]:
        solved = np.asarray(self.converged)
        return {
            "regime": counts(self.regime),
            "density": numbers(self.density),
            "current": numbers(self.current),
            "segments": counts(self.phase),
            "converged": "yes" if solved.all() else f"NO, in {(~solved).sum()} of {solved.size}",
        }

    def to_xarray(self, net: Network | None = None) -> "xr.Dataset":
        """A labelled table. With `net`, junctions have their names, and segments their ends and lengths."""
        along = ("segment_density", "segment_current", "current_in", "current_out", "alpha", "beta", "phase")
        whole = ("density", "current", "regime", "converged", "residual", "steps")
        last = (
            {"junction_density": ("junction",)}
            | dict.fromkeys(along, ("segment",))
            | dict.fromkeys(whole, ())
        )
        return dataset(
            {name: (dims, getattr(self, name)) for name, dims in last.items()}, labels_of(net, self)
        )


def assembled(fields: dict[str, Array]) -> State:
    """`State(**fields)` without Equinox's checks, which would add a tenth to a small solve."""
    state = object.__new__(State)
    vars(state).update(fields)
    return state


def unknown_profiles(state: State) -> Any:
    setting = state._setting
    return setting is None or ((setting if is_traced(setting) else np.asarray(setting)) == _OWN_LAW).any()


def state_fields(equations: Equations, junction: Array, found: Outcome) -> dict[str, Array]:
    """The fields of a `State` that have derivatives."""
    wiring, model, flow = equations.wiring, equations.model, found.flow
    current, entry, exit = jnp.zeros(3)
    if links := wiring.links:
        current = equations.link_current(junction)
        entry, exit = links.rate * take(junction, links.source), 1 - take(junction, links.target)
    omega = model.exchange / 2 * wiring.relative_length() if _models.is_built_in(model) else _OWN_LAW
    setting = jnp.stack(jnp.broadcast_arrays(equations.filling(), omega, equations.site_counts()))
    return {
        "junction_density": junction,
        "segment_density": wiring.with_links(flow.density, 0.0),
        "segment_current": wiring.with_links(flow.current, current),
        "current_in": wiring.with_links(flow.current_in, current),
        "current_out": wiring.with_links(flow.current_out, current),
        "alpha": wiring.with_links(found.alpha, entry),
        "beta": wiring.with_links(found.beta, exit),
        "density": found.density,
        "current": jnp.sum(wiring.weight() * flow.current),
        "_setting": wiring.with_links(setting, 0.0),
    }
