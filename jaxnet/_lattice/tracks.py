"""The table of where labelled motors were in each frame."""

from typing import TYPE_CHECKING

import numpy as np

from jaxnet import _imaging, _resources
from jaxnet._lattice.followed import Sightings
from jaxnet._lattice.job import Job
from jaxnet._lattice.rules import shape_of
from jaxnet._lattice.tally import Run
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture
from jaxnet._models.motor import Bath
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
    net: Network, run: Run, job: Job, films: list[Sightings], model: Bath | Mixture | Model
) -> "pd.DataFrame":
    """By track and then by time. With a pool, the concentration is what is left in solution."""
    import pandas as pd

    film = np.repeat(np.arange(len(films)), [len(one.frame) for one in films])
    frame, name, row, state, lane = np.hstack(films)
    order = np.lexsort((name, film))  # which keeps the order of the frames
    film, frame, name, row, state, lane = (values[order] for values in (film, frame, name, row, state, lane))
    at = located(net, run.sites, row - np.searchsorted(job.layout.last, row))
    size, (seconds, microns) = run.unit or 1, (" (s)", " (µm)") if run.unit else ("", "")
    columns = {"film": film} if len(films) > 1 else {}
    columns["track"] = np.cumsum((np.diff(name, prepend=-1) != 0) | (np.diff(film, prepend=0) != 0)) - 1
    columns |= {
        f"time{seconds}": frame * run.frame_interval,
        "filament": at.filament,
        f"position{microns}": size * at.distance,
    }
    if paths_of(net) or net.positions is not None:
        places = size * _imaging.geometry(net).along(at.segment, at.fraction)
        columns |= {f"{axis}{microns}": values for axis, values in zip("xyz", places.T, strict=False)}
    columns[f"filament length{microns}"] = size * at.length
    columns |= {"lane": lane} if job.board.lanes > 1 else {}
    shape, kinds = shape_of(job.tables[0], job.board), run.kinds
    kind = np.array(shape.owners)[state]
    if isinstance(model, Mixture):
        columns["kind"] = pd.Categorical.from_codes(kind, list(kinds)).remove_unused_categories()
    if shape.states > 2 * shape.kinds:
        columns["paused"] = state != shape.landed(kind)
    if isinstance(model, Bath | Mixture):
        given = model.kinds.values() if isinstance(model, Mixture) else [model]
        free = [
            getattr(one, "concentration", 0) if own.free_concentration is None else own.free_concentration
            for one, own in zip(given, kinds.values(), strict=True)
        ]
        columns["concentration (nM)"] = np.array(free, float)[kind]
    return pd.DataFrame(columns | ({"labelled": np.full(len(row), job.labelled)} if job.labelled < 1 else {}))
