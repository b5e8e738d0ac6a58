"""Curves from sweeps, segments and simulations."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxnet import theory
from jaxnet._lattice.tally import Run
from jaxnet._laws import phases
from jaxnet._meanfield.state import State
from jaxnet._plots import style
from jaxnet.segment import FiniteSegment, Segment

_MAX_LINES = 8


def _averaged(values: Any) -> Any:
    """An ensemble's mean, in which a failed point stays missing."""
    return (values.mean("network", skipna=False) if "network" in values.dims else values).squeeze()


def current(table: Any, ax: Axes | None = None) -> Axes:
    """Current against a sweep's first parameter, with a line for up to 8 values of its second."""
    values = _averaged(table.current)
    if values.ndim not in (1, 2):
        raise ValueError(f"Select one or two of the sweep's parameters first; it has {list(values.dims)}.")
    ax, name = style.axes(ax), values.dims[0]
    values = values.sortby(name)
    if values.ndim == 1:
        ax.plot(values[name], values)
    else:
        other = values.dims[1]
        chosen = np.unique(np.linspace(0, values.shape[1] - 1, _MAX_LINES).round().astype(int))
        for k, colour in zip(chosen, colormaps["viridis"](np.linspace(0, 0.85, len(chosen))), strict=True):
            ax.plot(values[name], values[:, k], color=colour, label=f"{float(values[other][k]):.3g}")
        ax.legend(title=style.LABELS.get(other, other), fontsize="x-small", title_fontsize="x-small")
    ax.set(
        xlabel=style.LABELS.get(name, name),
        ylabel="current J (motors/s)" if table.current.attrs.get("units") == "1/s" else "current J/p",
    )
    return ax


def phase_fractions(table: Any, ax: Axes | None = None) -> Axes:
    """The fraction of segments in each phase, along a sweep over one parameter."""
    share = _averaged(table.phase_fraction)
    if share.ndim != 2:
        raise ValueError(f"Select one of the sweep's parameters first; it has {list(share.dims[:-1])}.")
    ax, along = style.axes(ax), share.dims[0]
    for name in phases.PHASES:
        if (line := share.sel(phase=name).sortby(along)).max() > 0:
            ax.plot(line[along], line, color=style.COLOURS[name], label=name)
    ax.legend(fontsize="x-small")
    ax.set(xlabel=style.LABELS.get(along, along), ylabel="fraction of segments", ylim=(-0.02, 1.02))
    return ax


def distribution(result: Any, ax: Axes | None = None, *, bins: int = 50, **line: Any) -> Axes:
    """W, the distribution of segment densities: a line for mean field, markers for a simulation."""
    ax = style.axes(ax)
    look: dict[str, Any] = (
        {"linestyle": "", "marker": "o", "markersize": 3} if isinstance(result, Run) else {}
    )
    ax.plot(*theory.density_distribution(result, bins), **(look | line))
    ax.set(xlabel="segment density", ylabel="distribution W", xlim=(0, 1))
    return ax


def profile(
    result: Segment | FiniteSegment | Run, ax: Axes | None = None, *, segment: int = 0, **line: Any
) -> Axes:
    """Density along one segment: from `jaxnet.segment`, or number `segment` of a simulation."""
    ax = style.axes(ax)
    if isinstance(result, Run):
        style.single(result)
        density, error = result.profile(segment)
        look: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 2.5, "elinewidth": 0.7} | line
        ax.errorbar((np.arange(len(density)) + 0.5) / len(density), density, error, **look)
    else:
        x = np.linspace(0, 1, 1001)
        ax.plot(x, np.asarray(result.profile(x)).reshape(-1, len(x)).T, **line)
    ax.set(xlabel="position along the segment", ylabel="density ρ", xlim=(0, 1), ylim=(0, 1))
    return ax


def kymograph(run: Run, ax: Axes | None = None) -> Axes:
    """Motors (black) along the `path` given to `simulate`, with time running down."""
    if not run.kymograph.size:
        raise ValueError("This run has no kymograph: pass `path`, a list of junctions, to `simulate`.")
    ax, (frames, sites) = style.axes(ax), run.kymograph.shape
    extent = (0, sites, frames * run.frame_interval, 0)
    ax.imshow(run.kymograph, cmap="gray_r", vmin=0, vmax=1, aspect="auto", extent=extent)
    ax.set(xlabel="site along the path", ylabel=f"time after the warm-up ({run.time_unit})")
    return ax


def comparison(state: State, run: Run, ax: Axes | None = None) -> Axes:
    """Each segment's simulated density against its mean-field one, coloured by mean-field phase."""
    style.single(state)
    style.single(run)
    if len(state.segment_density) != len(run.segment_density):
        raise ValueError("The state and the run have different numbers of segments: use one network.")
    ax, predicted, code = style.axes(ax), np.asarray(state.segment_density), np.asarray(state.phase_code)
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=1)
    for phase in np.unique(code[code != phases.LINK]):
        name, chosen = phases.PHASES[phase], code == phase
        points = predicted[chosen], run.segment_density[chosen], run.segment_density_error[chosen]
        ax.errorbar(*points, fmt="o", markersize=3, elinewidth=0.7, color=style.COLOURS[name], label=name)
    rms = np.sqrt(np.mean((predicted - run.segment_density)[code != phases.LINK] ** 2))
    ax.legend(title=f"rms {rms:.3f}", fontsize="x-small", loc="upper left")
    ax.set(xlabel="mean-field density", ylabel="simulated density", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return ax
