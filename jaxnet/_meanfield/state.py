"""The result of a solve."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxnet._checks import guarded, is_traced, known, require, whole_number
from jaxnet._compiled import lengthened, on_device, standard
from jaxnet._laws import phases
from jaxnet._laws.profiles import finite_cells, long_cells
from jaxnet._meanfield.equations import Equations, Outcome
from jaxnet._meanfield.finite import FiniteSegments
from jaxnet._models.own import BULK, OwnLaw
from jaxnet._network import Network
from jaxnet._results import MAX_CELLS, Result, table_of
from jaxnet._summaries import counts, numbers
from jaxnet._types import Values

if TYPE_CHECKING:
    import xarray as xr

_OWN_LAW = -1.0  # in place of Ω, for a model whose profile is unknown
_SITES_ROW = 2  # of `_finite`
_FEWEST = 16  # segments, up to which all networks share the program for their profiles


class State(Result):
    """A steady state. If `converged` is false, every density, current and rate in it is NaN.

    Any axes of the parameters come first. A link has its current, the density 0 and the phase "link", and
    counts toward no mean. For mixed traffic the fields are the sums over `kinds`, obstacles included.

    Attributes:
        junction_density: Motors per site, of shape (junctions,).
        segment_density: Their mean along each segment, of shape (segments,).
        segment_current: Likewise the net flow toward the plus end, per `time_unit`, summed over any lanes.
        current_in: That into each segment.
        current_out: That out of each.
        alpha: Each segment's effective rate of entry, in units of p. For mixed traffic, the density on its
            first junction.
        beta: That of exit. For mixed traffic, the uncovered share of its last junction.
        density: The mean over the network, weighted by length.
        current: Likewise.
        phase_code: Each segment's index into `jaxnet.PHASES`. A finite segment is `LD-HD` while its wall's
            weight varies by less than e⁴ along it. One of mixed traffic is `HD` where motors outnumber holes.
        regime_code: The network's index into `jaxnet.REGIMES`.
        converged: Whether the currents balance.
        residual: Their largest imbalance at a junction, in units of p.
        steps: The Newton steps that were taken.
        time_unit: "s" for a motor, and else "1/p".
        free_concentration: What a pool has left in solution, in nM; or None.
        doubt: In the theory of mixed traffic, an estimate of the relative error in a kind's current, or the
            largest of those; else None.
        lanes: Those of the network.
    """

    junction_density: Float[Array, "*batch junctions"]
    segment_density: Float[Array, "*batch segments"]
    segment_current: Float[Array, "*batch segments"]
    current_in: Float[Array, "*batch segments"]
    current_out: Float[Array, "*batch segments"]
    alpha: Float[Array, "*batch segments"]
    beta: Float[Array, "*batch segments"]
    density: Float[Array, "*batch"]
    current: Float[Array, "*batch"]
    phase_code: Int[Array, "*batch segments"]
    regime_code: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    _setting: Array | None = eqx.field(default=None, repr=False)  # see `long_cells`
    _finite: Array | None = eqx.field(default=None, repr=False)  # see `finite_cells`
    _links: int = eqx.field(default=0, static=True, repr=False)  # the last segments, which have no profile

    @property
    def phase(self) -> np.ndarray | str | phases.TracedNames:
        """Each segment's phase, as an array of names. `phase_code` indexes `jaxnet.PHASES`."""
        return phases.named(self.phase_code, phases.PHASES)

    @property
    def regime(self) -> np.ndarray | str | phases.TracedNames:
        """The network's regime, as a name. `regime_code` indexes `jaxnet.REGIMES`."""
        return phases.named(self.regime_code, phases.REGIMES)

    @guarded
    def profiles(self, cells: int = 50) -> Float[Array, "*batch segments cells"]:
        """The density along each segment, from its minus end, of shape (segments, cells).

        They average to `segment_density`. With `sites`, they have the spread of walls and the end layers.
        They are means over a footprint: on the lattice, a jam at a tip holds its motors `size` sites apart.

        Args:
            cells: The number of equal parts.

        >>> net = jn.Network.from_edges([0], [1]).opened(entry=0.2, exit=0.2)
        >>> jn.solve(net, jn.TASEP()).profiles(2).round(2).tolist()
        [[0.2, 0.8]]
        """
        cells = whole_number("cells", cells, 1, max(MAX_CELLS // self.alpha.size, 1))
        if self._setting is None:
            raise ValueError("Only a state that `solve` returned has profiles.")
        message = "Profiles are known for TASEP, PASEP and TASEPLK only: use `segment_density`."
        require(
            self._setting == _OWN_LAW if known(self._setting) is None else not self.has_profiles(), message
        )
        count, ends = self.alpha.shape[-1] - self._links, (self.alpha, self.beta)
        of, first = (long_cells, ends) if self._finite is None else (finite_cells, (self._finite,))
        size, given = standard(count, _FEWEST), (*first, self.segment_density, self._setting)
        found = of(*(lengthened(v, size, count) for v in given), cells=cells)
        xp = jnp if is_traced(found) else np
        links = xp.repeat(xp.asarray(self.segment_density)[..., count:, None], cells, -1)
        found = xp.concatenate([xp.asarray(found)[..., :count, :], links], -2)
        return found if is_traced(found) else on_device(found)

    def has_profiles(self) -> bool:
        return self._setting is not None and not np.any(known(self._setting) == _OWN_LAW)

    def site_counts(self) -> Values | None:
        xp = jnp if is_traced(self._finite) else np
        return None if self._finite is None else xp.asarray(self._finite)[..., _SITES_ROW, :]

    def summary_rows(self) -> dict[str, str]:
        solved = np.asarray(self.converged)
        return {
            "regime": counts(self.regime),
            "density": numbers(self.density),
            "current": self.per_time(self.current),
            **self.pool_row(),
            **({} if self.doubt is None else {"doubt": numbers(self.doubt)}),
            "segments": counts(self.phase),
            "converged": "yes" if solved.all() else f"NO, in {(~solved).sum()} of {solved.size}",
        }

    def to_xarray(self, net: Network | None = None) -> "xr.Dataset":
        """A labelled table. For a mixture it also has `kind_density` and so on, along `kind`.

        Args:
            net: The network, to give junctions their names, and segments their ends and lengths.

        >>> jn.solve(jn.graphs.ring(3), jn.TASEP(0.2)).to_xarray().segment_density.dims
        ('segment',)
        """
        along = ("segment_density", "segment_current", "current_in", "current_out", "alpha", "beta", "phase")
        whole = ("density", "current", "regime", "converged", "residual", "steps")
        return table_of(self, ("junction_density", *along, *whole), net)


def mean_omega(state: State) -> float:
    """Ω beside the net speed, on a segment of mean length."""
    return float(np.asarray(state._setting)[1, np.asarray(state.phase_code) != phases.LINK].mean())


def state_fields(equations: Equations, junction: Array, found: Outcome) -> dict[str, Array]:
    """The fields of a `State` that have derivatives."""
    process, wiring, law = equations.process, equations.wiring, equations.segments
    up, down = process.link_ends(junction)
    omega = (
        _OWN_LAW if isinstance(law, OwnLaw) and law.has(BULK) else law.exchange / 2 * wiring.relative_length()
    )
    rows = {"_setting": [process.filling() if law.density is None else law.density, omega]}
    if law.size is not None:
        source = law.source(wiring.relative_length())
        rows["_setting"] += [source.size, source.shed]
    if isinstance(equations, FiniteSegments):
        ends = equations.setting(junction)
        back = () if ends.q is None else (ends.q[0], *ends.contact, *ends.back)
        rows["_finite"] = [*ends.rate, process.site_counts(), *equations.more_sites(junction), *back]
    tables = {k: jnp.stack(jnp.broadcast_arrays(found.alpha, *v)[1:]) for k, v in rows.items()}
    fields = {name: wiring.with_links(table, 0.0) for name, table in tables.items()}
    return (
        fields
        | process.left_free(found.flow.density, process.density_of(junction))
        | process.listed(found.flow, equations.link_current(junction))
        | {
            "junction_density": process.density_of(junction),
            "alpha": wiring.with_links(found.alpha, process.links.rate * up),
            "beta": wiring.with_links(found.beta, 1 - down),
            "density": found.density,
        }
    )
