"""What the results of all engines share: profiles, labelled tables, and a table by filament."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced, whole_number
from jaxnet._network import Network, labels_of, paths_of, wiring_of
from jaxnet._summaries import Summarised, dataset, numbers

if TYPE_CHECKING:
    import xarray as xr

MAX_CELLS = 20_000_000
_OF_SEGMENTS = ("current_in", "current_out", "alpha", "beta", "phase", "sites")


class Occupied(eqx.Module):
    """Densities on a network, from which any engine can start."""

    def profiles(self, cells: int) -> Any:
        raise NotImplementedError

    def has_profiles(self) -> bool:
        return True

    def final(self) -> Self:
        return self

    def on_sites(self, counts: np.ndarray) -> Any:
        """The density of each site, if it has these very sites; or None."""
        return None


def site_profiles(values: Any, counts: np.ndarray, cells: int) -> Any:
    """Means (…, segment, cell), of values on all sites of segments with these counts."""
    cells = whole_number("cells", cells, 1, max(MAX_CELLS // len(counts), 1))
    xp, border = jnp if is_traced(values) else np, counts[:, None] * np.linspace(0, 1, cells + 1)[None]
    whole = np.minimum(border.astype(int), np.maximum(counts[:, None] - 1, 0))
    site = np.minimum((np.cumsum(counts) - counts)[:, None] + whole, counts.sum() - 1)
    values = xp.asarray(values, float)
    before, here = (xp.cumsum(values, -1) - values)[..., site], values[..., site]
    content = xp.diff(before - before[..., :1] + xp.broadcast_to(border - whole, here.shape) * here)
    return xp.clip(content * xp.broadcast_to(cells / np.maximum(counts, 1)[:, None], content.shape), 0, 1)


class Result(Summarised, Occupied):
    """`time_unit` is "s" for a motor, and else "1/p". Currents are per that unit."""

    time_unit: str = eqx.field(static=True, default="1/p", kw_only=True)
    _true_sites: Any = eqx.field(default=None, repr=False, kw_only=True)  # on a mean segment

    def capacity(self, length: np.ndarray) -> tuple[Any, Any]:
        """The motors that fit on segments of these relative lengths, and on a junction."""
        raise NotImplementedError

    def per_time(self, values: Any, errors: Any = None) -> str:
        return numbers(values, errors) + " motors/s" * (self.time_unit == "s")

    def _labelled(
        self, fields: Mapping[str, tuple[tuple[str, ...], Any]], labels: Mapping[str, Any]
    ) -> "xr.Dataset":
        data = dataset(fields, labels)
        times = np.asarray(getattr(self, "times", ()))
        if hasattr(self, "times"):
            first = times[(0,) * (times.ndim - 1)]
            data = data.assign_coords(
                time=first if (times == first).all() else (data.density.dims[: times.ndim], times)
            )
        for name, values in data.variables.items():
            if "current" in str(name) or str(name).endswith("time"):
                values.attrs["units"] = (
                    self.time_unit if "time" in str(name) else "1/s" if self.time_unit == "s" else "p"
                )
        return data

    def _table(self, names: Any, net: Network | None, **more: Any) -> "xr.Dataset":
        """Of these fields, whose names tell their last dimension."""
        lead, fields = ("time",) * bool(np.ndim(getattr(self, "times", 0))), {}
        for name in names:
            last = "segment" if name in _OF_SEGMENTS else name.partition("_")[0]
            fields[name] = (*lead, *[last] * (last in ("segment", "junction", "site"))), getattr(self, name)
        return self._labelled(
            fields | {k: ((*lead, *dims), v) for k, (dims, v) in more.items()}, labels_of(net, self)
        )

    def by_filament(self, net: Network) -> "xr.Dataset":
        """Each filament's `motors` bound, mean `density`, and `plus_end_current`.

        Motors are NaN for a model without `sites`, and so is the current on a ring, which has no end. For
        pandas, add `.to_dataframe()`.
        """
        from scipy.sparse import csr_array

        labels_of(net, self)
        wiring, own, paths = wiring_of(net), self._along, paths_of(net)
        count = len(wiring.source)
        filaments, owner = np.unique(net.filament[:count], return_inverse=True)
        length = np.asarray(net.length, float)[:count]
        density, member = (
            own("segment_density", count),
            csr_array((np.ones(count), (np.arange(count), owner))),
        )
        on_segment, on_junction = self.capacity(length / length.mean())
        # A junction's motor is shared among the segments that touch it.
        share = own("junction_density") * on_junction / np.maximum(wiring.in_degree + wiring.out_degree, 1)
        motors = density * on_segment + share[..., wiring.source] + share[..., wiring.target]
        first, last = (np.unique(v, return_index=True)[1] for v in (owner, owner[::-1]))
        last, ring = count - 1 - last, False
        if paths:
            ring = np.isclose(
                paths.points[paths.starts[first]], paths.points[paths.starts[last + 1] - 1], 1e-9, 0
            ).all(1)

        def summed(values: np.ndarray) -> np.ndarray:
            return (values.reshape(-1, count) @ member).reshape(*values.shape[:-1], -1)  # type: ignore[no-any-return]

        dims = (*("time",) * bool(np.ndim(getattr(self, "times", 0))), "filament")
        fields = {"motors": summed(motors), "density": summed(density * length) / summed(length)}
        fields["plus_end_current"] = np.where(ring, np.nan, own("current_out")[..., last])
        lengths = "filament", summed(length), {"units": net.unit} if net.unit else {}
        return self._labelled(
            {k: (dims, v) for k, v in fields.items()}, {"filament": filaments, "length": lengths}
        )

    def _along(self, name: str, count: int | None = None) -> np.ndarray:
        return np.asarray(getattr(self, name), float)[..., :count]
