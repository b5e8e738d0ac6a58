"""The table of where labelled motors were in each frame."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnet import _imaging, _resources
from jaxnet._lattice.followed import Spots
from jaxnet._lattice.layout import Layout
from jaxnet._network import Network, paths_of
from jaxnet._network.sites import located

if TYPE_CHECKING:
    import pandas as pd

_BYTES_PER_SPOT = 250  # while the table is made. It keeps about a third of them
_BYTES_PER_FRAME = 600  # of Python's objects


def check_size(spots: float, frames: float) -> None:
    _resources.require_memory(
        _BYTES_PER_SPOT * spots + _BYTES_PER_FRAME * frames,
        f"Tracks of {spots:.2g} spots in {frames:.2g} frames",
        "Raise `interval`, or lower `labelled` or `time`.",
    )


def table(
    net: Network, layout: Layout, films: list[Spots], interval: float, unit: float | None, **constant: Any
) -> "pd.DataFrame":
    """By track and then by time. Given the network's `unit` in µm, it is in those and in seconds."""
    import pandas as pd

    film = np.repeat(np.arange(len(films)), [len(one.frame) for one in films])
    frame, name, row = np.hstack(films)
    order = np.lexsort((name, film))  # which keeps the order of the frames
    film, frame, name, row = (values[order] for values in (film, frame, name, row))
    at = located(net, layout.sites, row - np.searchsorted(layout.last, row))
    size, (seconds, microns) = unit or 1, (" (s)", " (µm)") if unit else ("", "")
    columns = {"film": film} if len(films) > 1 else {}
    columns["track"] = np.cumsum((np.diff(name, prepend=-1) != 0) | (np.diff(film, prepend=0) != 0)) - 1
    columns |= {
        f"time{seconds}": frame * interval,
        "filament": at.filament,
        f"position{microns}": size * at.distance,
    }
    if paths_of(net) or net.positions is not None:
        places = size * _imaging.geometry(net).along(at.segment, at.fraction)
        columns |= {f"{axis}{microns}": values for axis, values in zip("xyz", places.T, strict=False)}
    columns[f"filament length{microns}"] = size * at.length
    return pd.DataFrame(columns | {name: np.full(len(row), value) for name, value in constant.items()})
