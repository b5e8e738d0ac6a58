"""The result of `evolve`."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import whole_number
from jaxnet._evolution.scheme import resampled
from jaxnet._network import Network, labels_of
from jaxnet._summaries import Summarised, dataset, numbers

if TYPE_CHECKING:
    import xarray as xr

_MAX_VALUES = 200_000_000


class Film(Summarised):
    """Densities and currents at each of `times`, which is the first axis after any of a batch.

    `density` is the filled share of all sites, and `current` a mean weighted by length. A link has its
    current and the density 0.
    """

    times: Array
    junction_density: Array
    segment_density: Array
    segment_current: Array
    density: Array
    current: Array
    _profiles: Array = eqx.field(repr=False)

    def profiles(self, cells: int | None = None) -> Array:
        """The density along each segment, in equal cells from its minus end: (time, segment, cell)."""
        *leading, have = self._profiles.shape
        if cells is None or cells == have:
            return self._profiles
        cells = whole_number("cells", cells, 1, max(_MAX_VALUES * have // self._profiles.size, 1))
        return resampled(self._profiles.reshape(-1, have).T, have, cells, cells).T.reshape(*leading, cells)

    def at(self, index: int) -> "Film":
        """One frame, with no axis of time. `plot.network` draws it, and `evolve` can start from it."""
        axis = self.times.ndim - 1
        if axis < 0 or not -self.times.shape[-1] <= index < self.times.shape[-1]:
            raise ValueError(f"There is no frame {index} among this film's {self.times.shape[-1:] or 'one'}.")
        return jax.tree.map(lambda values: jnp.take(values, index, axis), self)  # type: ignore[no-any-return]

    def summary_rows(self) -> dict[str, str]:
        return {name: numbers(getattr(self, name)) for name in ("times", "density", "current")}

    def to_xarray(self, net: Network | None = None) -> "xr.Dataset":
        """A labelled table. With `net`, junctions have their names, and segments their ends and lengths."""
        time, cells = ("time",) * bool(self.times.ndim), self._profiles.shape[-1]
        last = {"junction_density": ("junction",), "density": (), "current": ()}
        last |= dict.fromkeys(("segment_density", "segment_current"), ("segment",))
        fields = {name: ((*time, *dims), getattr(self, name)) for name, dims in last.items()}
        fields["profile"] = (*time, "segment", "position"), self._profiles
        times = np.asarray(self.times)
        first = times[(0,) * (times.ndim - 1)]
        data = dataset(fields, labels_of(net, self) | {"position": (np.arange(cells) + 0.5) / cells})
        return data.assign_coords(time=first if (times == first).all() else (data.density.dims, times))
