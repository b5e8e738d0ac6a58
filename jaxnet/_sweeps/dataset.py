"""A sweep's results, as a labelled table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnet._laws import phases
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture, first_motor, kinds_of
from jaxnet._models.motor import Bath
from jaxnet._models.parameters import parameters_of
from jaxnet._network import Network

if TYPE_CHECKING:
    import xarray as xr

_DIMENSIONS = ("kind", "junction", "segment", "phase")


def labelled(
    table: dict[str, np.ndarray],
    nets: Sequence[Network],
    whole: Bath | Mixture | Model,
    axes: dict[str, np.ndarray],
    per_time: Any,
) -> "xr.Dataset":
    """The `table` has a row for each point. `per_time` has any factors on their currents."""
    import xarray as xr

    table, shape = dict(table), (len(nets), *map(len, axes.values()))
    table["regime"] = np.array((*phases.REGIMES, "unsolved"))[table.pop("regime_code")]
    if "phase_code" in table:
        table["segment_phase"] = np.array((*phases.PHASES, *phases.OTHERS))[table.pop("phase_code")]
    for name in (name for name in table if "current" in name and per_time is not None):
        table[name] = (table[name].T * per_time.ravel()).T
    if not isinstance(whole, Model) or whole.density is not None:
        table["mean_density"] = table.pop("density")
    variables = {}
    for name, values in table.items():
        last = [word for word in name.split("_") if word in _DIMENSIONS][: values.ndim - 1]
        values = values.reshape(shape + values.shape[1:])
        if last and last[-1] in ("junction", "segment"):
            sizes = [net.n_junctions if last[-1] == "junction" else net.n_segments for net in nets]
            values = values[..., : max(sizes)]
            for rows, size in zip(values, sizes, strict=True):
                rows[..., size:] = "" if name == "segment_phase" else np.nan
        variables[name] = (("network", *axes, *last), values)
    if isinstance(whole, Model):
        given, in_seconds = parameters_of(whole), False
    else:
        given, bath = (
            {} if isinstance(whole, Mixture) else {"concentration": whole.concentration},
            first_motor(whole),
        )
        in_seconds = bath.in_seconds and bath.motor.step is not None
    coords: dict[str, object] = {**{k: float(v) for k, v in given.items() if not np.ndim(v)}, **axes}
    coords |= {"network": np.arange(len(nets)), "phase": list(phases.PHASES)}
    data = xr.Dataset(variables, coords | ({"kind": [*kinds_of(whole)]} if "kind_current" in table else {}))
    for key, variable in data.variables.items():
        if str(key).endswith("current"):
            variable.attrs["units"] = "1/s" if in_seconds else "p"
        elif str(key).endswith("concentration") or key == "volume":
            variable.attrs["units"] = "µm³" if key == "volume" else "nM"
    return data
