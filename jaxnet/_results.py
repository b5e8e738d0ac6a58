"""What the results of all engines share: profiles, labelled tables, and a table by filament."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced, whole_number
from jaxnet._models.mixture import ALONE
from jaxnet._network import Network, labels_of, paths_of, wiring_of
from jaxnet._summaries import Summarised, dataset, numbers
from jaxnet._types import Numbers, Numeric, Values

if TYPE_CHECKING:
    import xarray as xr

R = TypeVar("R", bound="Result")
MAX_CELLS = 20_000_000
_OF_SEGMENTS = ("current_in", "current_out", "alpha", "beta", "phase", "sites")


class Events(NamedTuple):
    """The motors that are bound, and paused; and the rates of their net steps, and of leaving their kind."""

    bound: Numeric
    paused: Numeric
    steps: Values
    leaving: Values


class Occupied(eqx.Module):
    """Densities on a network, from which any engine can start."""

    def profiles(self, cells: int) -> Values:
        raise NotImplementedError

    def has_profiles(self) -> bool:
        """:meta private:"""
        return True

    @property
    def kinds(self) -> dict[str, Self]:
        return {ALONE: self}

    def final(self) -> Self:
        """:meta private:"""
        return self

    def on_sites(self, counts: np.ndarray) -> Values | None:
        """The density of each site, if it has these very sites; or None.

        :meta private:
        """
        return None


Initial = Numbers | Occupied | Mapping[str, Numbers | Occupied] | None
"""What users may give as a `start`."""


def site_profiles(values: Values, counts: np.ndarray, cells: int) -> Any:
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
    """`time_unit` is "s" for a motor, and else "1/p". Currents are per that unit.

    `free_concentration` is what is left in solution, in nM, if the motors were given a `volume`; else None.
    With several `lanes`, densities are per site, and currents are summed over them. In the theory of mixed
    traffic, `doubt` estimates the relative error of a kind's current, and for the whole the largest of those.
    """

    time_unit: str = eqx.field(static=True, default="1/p", kw_only=True)
    free_concentration: Values | None = eqx.field(default=None, kw_only=True)
    doubt: Values | None = eqx.field(default=None, kw_only=True)
    _true_sites: Values | None = eqx.field(default=None, repr=False, kw_only=True)  # on a mean segment
    _weight: Numeric = eqx.field(default=1.0, repr=False, kw_only=True)  # motors that a particle stands for

    lanes: int = eqx.field(static=True, default=1, kw_only=True)
    _names: tuple[str, ...] = eqx.field(static=True, default=(ALONE,), repr=False, kw_only=True)
    _obstacles: tuple[str, ...] = eqx.field(static=True, default=(), repr=False, kw_only=True)
    _kinds: tuple[Self, ...] = eqx.field(default=(), repr=False, kw_only=True)  # if there are several

    @property
    def kinds(self) -> dict[str, Self]:
        """Each kind of a mixture, as a result of the same form. This one's own fields are their totals."""
        return dict(zip(self._names, self._kinds or (self,), strict=True))

    def several_kinds(self) -> dict[str, Self]:
        """:meta private:"""
        return self.kinds if self._kinds else {}

    def site_counts(self) -> Values | None:
        """The sites of each segment, between junctions of one site each. None for infinitely many.

        :meta private:
        """
        raise NotImplementedError

    def events(self) -> Events | None:
        """Their means, with rates in this unit of time; or None, if they were not counted.

        :meta private:
        """
        return None

    def per_time(self, values: Values, errors: Numeric | None = None) -> str:
        """:meta private:"""
        return numbers(values, errors) + " motors/s" * (self.time_unit == "s")

    def pool_row(self) -> dict[str, str]:
        """:meta private:"""
        return {} if self.free_concentration is None else {"free": f"{numbers(self.free_concentration)} nM"}

    def by_filament(self, net: Network) -> "xr.Dataset":
        """A table with each filament's `motors` bound, mean `density`, and `plus_end_current`.

        Motors are NaN for a model without `sites`, and so is the current on a ring, which has no end.

        Args:
            net: The network on which this was computed.

        Returns:
            An `xarray.Dataset`. For pandas, add `.to_dataframe()`.

        >>> net = jn.Network.from_filaments([[(0, 0), (5, 0)]])
        >>> kip3 = jn.Motor.preset("kip3").replace(end=2.0)
        >>> jn.solve(net, kip3.at(1.0)).by_filament(net).motors.round().values.tolist()
        [87.0]
        """
        from scipy.sparse import csr_array

        labels_of(net, self)  # which refuses another network
        wiring, paths, count = wiring_of(net), paths_of(net), len(wiring_of(net).source)
        filaments, owner = np.unique(net.filament[:count], return_inverse=True)
        member = csr_array((np.ones(count), (np.arange(count), owner)))
        length = np.asarray(net.length, float)[:count]
        names = "segment_density", "current_out", "junction_density"
        density, leaving, junction = (np.asarray(getattr(self, name), float) for name in names)
        true = np.asarray(np.nan if self._true_sites is None else self._true_sites)[..., None]
        counts, weight = self.site_counts(), np.asarray(self._weight)[..., None]
        # A junction holds one motor. But a pool counts every particle of a coarse lattice alike.
        density, on_junction = density[..., :count], 0 if counts is None else weight if self.pool_row() else 1
        on_segment = (
            true * length / length.mean() if counts is None else weight * np.asarray(counts)[..., :count]
        )
        # A junction's motor is shared among the segments that touch it.
        share = junction * on_junction / np.maximum(wiring.in_degree + wiring.out_degree, 1)
        motors = density * on_segment + share[..., wiring.source] + share[..., wiring.target]
        first, last = (np.unique(v, return_index=True)[1] for v in (owner, owner[::-1]))
        last, ring = count - 1 - last, False
        if paths:
            minus, plus = paths.points[paths.starts[first]], paths.points[paths.starts[last + 1] - 1]
            ring = np.isclose(minus, plus, 1e-9, 0).all(1)

        def summed(values: np.ndarray) -> np.ndarray:
            return (values.reshape(-1, count) @ member).reshape(*values.shape[:-1], -1)

        fields = {"motors": self.lanes * summed(motors), "density": summed(density * length) / summed(length)}
        fields["plus_end_current"] = np.where(ring, np.nan, leaving[..., last])
        lengths = "filament", summed(length), {"units": net.unit} if net.unit else {}
        labels = {"filament": filaments, "length": lengths}
        return _labelled(self, {name: (("filament",), values) for name, values in fields.items()}, labels)


def with_kinds(results: list[R], names: tuple[str, ...], obstacles: tuple[str, ...], lanes: int) -> R:
    """From the totals, which are followed by the kinds if there are several."""
    each = [
        dataclasses.replace(own, _names=(name,), _obstacles=(name,) * (name in obstacles), lanes=lanes)
        for name, own in zip(names, results[-len(names) :], strict=True)
    ]
    several = tuple(each) if len(each) > 1 else ()
    return dataclasses.replace(results[0], _names=names, _obstacles=obstacles, _kinds=several, lanes=lanes)


def obstacles_of(result: object) -> tuple[str, ...]:
    """The names of the kinds that are fixed."""
    return result._obstacles if isinstance(result, Result) else ()


def _labelled(
    result: Result,
    fields: Mapping[str, tuple[tuple[str, ...], Values]],
    labels: Mapping[str, object],
) -> "xr.Dataset":
    """`fields` are (dimensions, values), without the dimensions of a batch or of time."""
    times, unit = np.asarray(getattr(result, "times", 0)), result.time_unit
    lead = ("time",) * bool(times.ndim)
    data = dataset({name: ((*lead, *dims), values) for name, (dims, values) in fields.items()}, labels)
    if hasattr(result, "times"):
        first = times[(0,) * (times.ndim - 1)]
        time = first if (times == first).all() else (data.density.dims[: times.ndim], times)
        data = data.assign_coords(time=time)
    for name, values in data.variables.items():
        if str(name).endswith("time"):
            values.attrs["units"] = unit
        elif "current" in str(name):
            values.attrs["units"] = "1/s" if unit == "s" else "p"
        elif name == "free_concentration":
            values.attrs["units"] = "nM"
    return data


def table_of(
    result: Result,
    names: Sequence[str],
    net: Network | None,
    **more: tuple[tuple[str, ...], Values],
) -> "xr.Dataset":
    """A labelled table of these fields, whose names tell their last dimension."""
    fields, kinds = {}, result.several_kinds()
    for name in (*names, *(k for k in ("free_concentration", "doubt") if getattr(result, k) is not None)):
        last = "segment" if name in _OF_SEGMENTS else name.partition("_")[0]
        fields[name] = (last,) * (last in ("segment", "junction", "site")), getattr(result, name)
    table = _labelled(result, fields | more, labels_of(net, result))
    if not kinds:
        return table.assign_attrs(lanes=result.lanes) if result.lanes > 1 else table
    import xarray as xr

    each = xr.concat(
        [table_of(own, names, None).drop_vars("sites", errors="ignore") for own in kinds.values()],
        "kind",
        data_vars="all",
    )
    added = {f"kind_{name}": values.variable for name, values in each.data_vars.items()}
    return table.assign(added).assign_coords(kind=list(kinds)).assign_attrs(lanes=result.lanes)
