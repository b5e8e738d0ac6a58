"""The result of `evolve`."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxnet._checks import whole_number
from jaxnet._evolution.scheme import resampled
from jaxnet._network import Network
from jaxnet._results import Result, table_of
from jaxnet._summaries import numbers
from jaxnet._types import Values

if TYPE_CHECKING:
    import xarray as xr

_MAX_VALUES = 200_000_000


class Film(Result):
    """Densities and currents through time. Each field has an axis of time, after any of the parameters.

    A link has its current and the density 0.

    Attributes:
        times: In the `time_unit`.
        junction_density: Motors per site, of shape (times, junctions).
        segment_density: Their mean along each segment, of shape (times, segments).
        segment_current: Likewise the net flow toward the plus end, per `time_unit`.
        current_in: That into each segment.
        current_out: That out of each.
        density: The filled share of all sites, of shape (times,).
        current: The mean over the network, weighted by length.
        time_unit: "s" for a motor, and else "1/p".
        free_concentration: What a pool has left in solution, in nM; or None.
        doubt: In the theory of mixed traffic, an estimate of the relative error in a kind's current, or the
            largest of those; else None.
        lanes: Those of the network.
    """

    times: Float[Array, "*batch times"]
    junction_density: Float[Array, "*batch times junctions"]
    segment_density: Float[Array, "*batch times segments"]
    segment_current: Float[Array, "*batch times segments"]
    density: Float[Array, "*batch times"]
    current: Float[Array, "*batch times"]
    _profiles: Array = eqx.field(repr=False)
    current_in: Float[Array, "*batch times segments"] = eqx.field(default=None)
    current_out: Float[Array, "*batch times segments"] = eqx.field(default=None)
    _sites: Values = eqx.field(default=None, repr=False)

    def profiles(self, cells: int | None = None) -> Float[Array, "*batch segments cells"]:
        """The density along each segment, from its minus end, of shape (times, segments, cells).

        Args:
            cells: The number of equal parts. By default those of `evolve`.

        >>> film = jn.evolve(jn.graphs.ring(2), jn.TASEPLK(0.6, omega=0.5), [0, 100, 1000], sites=100)
        >>> film.profiles().shape
        (3, 2, 20)
        """
        *leading, have = self._profiles.shape
        if cells is None or cells == have:
            return self._profiles
        cells = whole_number("cells", cells, 1, max(_MAX_VALUES * have // self._profiles.size, 1))
        return resampled(self._profiles.reshape(-1, have).T, have, cells, cells).T.reshape(*leading, cells)

    def at(self, index: int) -> "Film":
        """One frame, with no axis of time. `plot.network` draws it, and `evolve` can start from it.

        Args:
            index: Its place among the `times`.

        >>> film = jn.evolve(jn.graphs.ring(2), jn.TASEPLK(0.6, omega=0.5), [0, 100, 1000], sites=100)
        >>> float(film.at(-1).times)
        1000.0
        """
        axis = self.times.ndim - 1
        if axis < 0 or not -self.times.shape[-1] <= index < self.times.shape[-1]:
            raise ValueError(f"There is no frame {index} among this film's {self.times.shape[-1:] or 'one'}.")
        return jax.tree.map(lambda values: jnp.take(values, index, axis), self)

    def final(self) -> "Film":
        return self.at(-1) if self.times.ndim else self

    def site_counts(self) -> Values:
        return self._sites

    def summary_rows(self) -> dict[str, str]:
        times = numbers(self.times) + " s" * (self.time_unit == "s")
        return {
            "times": times,
            "density": numbers(self.density),
            "current": self.per_time(self.current),
        } | self.pool_row()

    def to_xarray(self, net: Network | None = None) -> "xr.Dataset":
        """A labelled table. For a mixture it also has `kind_density` and so on, along `kind`.

        Args:
            net: The network, to give junctions their names, and segments their ends and lengths.

        >>> film = jn.evolve(jn.graphs.ring(2), jn.TASEPLK(0.6, omega=0.5), [0, 100, 1000], sites=100)
        >>> film.to_xarray().segment_density.dims
        ('time', 'segment')
        """
        names = "junction_density", "density", "current", "segment_density", "segment_current"
        data = table_of(self, names, net, profile=(("segment", "position"), self._profiles))
        cells = self._profiles.shape[-1]
        return data.assign_coords(position=(np.arange(cells) + 0.5) / cells)
