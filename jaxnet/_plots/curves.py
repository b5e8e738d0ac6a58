"""Curves from sweeps, segments and simulations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxnet import theory
from jaxnet._lattice.tally import Run, patched
from jaxnet._laws import phases
from jaxnet._meanfield.state import State
from jaxnet._network import Network, labels_of
from jaxnet._network.paths import spans
from jaxnet._network.sites import located, segments_of
from jaxnet._plots import kinds, style
from jaxnet._results import Result
from jaxnet._types import Numbers, Options
from jaxnet.segment import FiniteSegment, Segment

if TYPE_CHECKING:
    import xarray as xr

_MAX_LINES = 8
_DOTS: Options = {"linestyle": "", "marker": "o", "markersize": 2.5, "elinewidth": 0.7}
_THIN: Options = {"linewidth": 1}
_DILUTE = 0.2  # the density below which a profile would hug the bottom of an axis that reaches to 1
_MARGIN = 1.01, 1.1  # factors on the last distance and the highest density, so that a tip shows
_PIXELS = 250  # along each side of a kymograph: fewer than a figure has
_CELLS = 200  # along each segment of a state
_DARK = 0.7  # the share of its marks that are lighter than black


def _averaged(values: "xr.DataArray") -> "xr.DataArray":
    """An ensemble's mean, in which a failed point stays missing."""
    return (values.mean("network", skipna=False) if "network" in values.dims else values).squeeze()


def current(table: "xr.Dataset", ax: Axes | None = None) -> Axes:
    """Current against a sweep's first parameter, with a line for up to 8 values of its second.

    Args:
        table: What `sweep` gave. Several networks are averaged.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    >>> ax = jn.plot.current(jn.sweep(jn.graphs.random_regular(20, c=3), jn.TASEP, density=[0.1, 0.5, 0.9]))
    """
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


def phase_fractions(table: "xr.Dataset", ax: Axes | None = None) -> Axes:
    """The fraction of segments in each phase, along a sweep over one parameter.

    Args:
        table: What `sweep` gave.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    >>> table = jn.sweep(jn.graphs.random_regular(20, c=3), jn.TASEP, density=[0.1, 0.5, 0.9])
    >>> ax = jn.plot.phase_fractions(table)
    """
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


def distribution(result: Result | Numbers, ax: Axes | None = None, *, bins: int = 50, **line: Any) -> Axes:
    """W, the distribution of segment densities: a line for theory, and markers for a simulation.

    Args:
        result: A state, a simulation, or an array of densities.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        bins: Their number, on [0, 1].
        **line: Options of Matplotlib's `plot`.

    >>> ax = jn.plot.distribution(jn.solve(jn.graphs.erdos_renyi(100, c=2), jn.TASEP(0.4)), bins=20)
    """
    ax = style.axes(ax)
    look: Options = {"linestyle": "", "marker": "o", "markersize": 3} if isinstance(result, Run) else {}
    ax.plot(*theory.density_distribution(result, bins), **(look | line))
    ax.set(xlabel="segment density", ylabel="distribution W", xlim=(0, 1))
    return ax


def _along_filament(run: Run, net: Network, filament: int) -> tuple[np.ndarray, np.ndarray]:
    """Its sites, numbered through the segments and then the junctions; and their distances."""
    segments, before = segments_of(net, filament), np.cumsum(run.sites) - run.sites
    own, place = spans(run.sites[segments])
    junctions = np.unique([net.source[segments], net.target[segments]])
    at = located(net, run.sites, index := np.r_[before[segments][own] + place, run.sites.sum() + junctions])
    order = (kept := np.flatnonzero(at.filament == filament))[np.argsort(at.distance[kept])]
    return index[order], at.distance[order] * (run.unit or 1)


def _simulated(ax: Axes, run: Run, index: np.ndarray, x: np.ndarray, dotted: bool, line: Options) -> None:
    """The densities of these sites, for each kind."""
    for colour, own in kinds.moving(run).values() or [(None, run)]:
        density, error = (
            np.r_[getattr(own, f"site_{name}"), getattr(own, f"junction_{name}")][index]
            for name in ("density", "density_error")
        )
        look = line if colour is None else line | {"color": colour}
        if dotted:
            ax.errorbar(x, density, error, **(_DOTS | look))
        else:
            shade = ax.plot(x, density, **(_THIN | look))[0].get_color()
            ax.fill_between(x, density - error, density + error, color=shade, alpha=0.3, linewidth=0)
    for own in kinds.fixed(run).values():
        there = x[np.r_[own.site_density, own.junction_density][index] > 0]
        ax.plot(
            there, 1 + 0 * there, "x", color=kinds.OBSTACLE, transform=ax.get_xaxis_transform(), clip_on=False
        )
    marked = np.pad(patched(run)[0], (0, len(run.junction_density)))[index]
    kinds.legend(ax, run, kinds.shade_patches(ax, np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]], marked))


def _solved(
    ax: Axes, state: State, segments: Sequence[int] | np.ndarray, lengths: np.ndarray, line: Options
) -> None:
    """Along these segments, for each kind."""
    x = np.cumsum(widths := np.repeat(lengths / _CELLS, _CELLS)) - widths / 2
    for colour, own in kinds.moving(state).values() or [(None, state)]:
        ax.plot(
            x,
            np.asarray(own.profiles(_CELLS))[segments].ravel(),
            **Options(line | ({"color": colour} if colour else {})),
        )
    kinds.legend(ax, state, False)


def profile(
    result: Segment | FiniteSegment | Run | State,
    ax: Axes | None = None,
    *,
    segment: int = 0,
    net: Network | None = None,
    filament: int | None = None,
    **line: Any,
) -> Axes:
    """The density along one segment, or along a whole filament.

    The axis reaches to 1, unless all that it shows is dilute. Each kind has its own colour, and obstacles and
    patches are marked.

    Args:
        result: A segment from `jaxnet.segment`, a state or a simulation.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        segment: The index of the one to show, of a state or a simulation.
        net: Their network, to show a whole filament instead.
        filament: The index of that, by default 0.
        **line: Options of Matplotlib's `plot`.

    >>> ax = jn.plot.profile(jn.segment.tasep_lk(0.1, 0.2, 0.5, 1.0))
    """
    if (net is None and filament is not None) or (
        net is not None and (segment or not isinstance(result, Run | State))
    ):
        raise ValueError("A whole `filament` needs a state or a simulation, its `net`, and no `segment`.")
    ax = style.axes(ax)
    along: Options = {"xlabel": "position along the segment", "xlim": (0, 1)}
    if not isinstance(result, Run | State):
        x = np.linspace(0, 1, 1001)
        ax.plot(x, np.asarray(result.profile(x)).reshape(-1, len(x)).T, **line)
    elif net is None:
        style.single(result)
        segment = range(len(result.segment_density))[segment]
        if isinstance(result, State):
            _solved(ax, result, [segment], np.ones(1), line)
        else:
            own = np.arange(result.sites[segment])
            _simulated(ax, result, result.sites[:segment].sum() + own, (own + 0.5) / len(own), True, line)
    else:
        style.single(result)
        labels_of(net, result)  # which refuses another network
        if isinstance(result, State):
            _solved(ax, result, own := segments_of(net, filament or 0), np.asarray(net.length)[own], line)
        else:
            _simulated(ax, result, *_along_filament(result, net, filament or 0), False, line)
        unit = "µm" if getattr(result, "unit", None) else net.unit
        label = "distance from the minus end" + (f" ({style.literal(unit)})" if unit else "")
        along = {"xlabel": label, "xlim": (0, _MARGIN[0] * ax.dataLim.xmax)}
    top = ax.dataLim.ymax
    ax.set(ylabel="density ρ", ylim=(0, _MARGIN[1] * top if 0 < top < _DILUTE else 1), **along)
    return ax


def _pooled(marks: np.ndarray) -> np.ndarray:
    """From 0 to 1. A single site or frame of a thousand would fade away on a screen."""
    for axis, size in enumerate(marks.shape):
        firsts = np.linspace(0, size, min(size, _PIXELS), endpoint=False).astype(int)
        counts = np.expand_dims(np.diff(firsts, append=size), 1 - axis)
        marks = np.add.reduceat(marks, firsts, axis, float) / counts
    return marks / (np.quantile(marks[marks > 0], _DARK) if marks.any() else 1)


def kymograph(run: Run, ax: Axes | None = None) -> Axes:
    """Simulated motors along a path, on any lane, with time running down.

    They are black, or in a mixture have their kind's colour. Obstacles and patches are marked.

    Args:
        run: A simulation that was given a `path`.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    >>> run = jn.simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=4, time=2e4, key=0, path=[0, 1])
    >>> ax = jn.plot.kymograph(run)
    """
    if not run.kymograph.size:
        raise ValueError("This run has no kymograph: pass `path`, a list of junctions, to `simulate`.")
    ax, (frames, sites) = style.axes(ax), run.kymograph.shape
    borders = np.arange(sites + 1) * (run.site_length or 1)
    view: Options = {
        "aspect": "auto",
        "extent": (0, borders[-1], frames * run.frame_interval, 0),
    }
    if several := kinds.moving(run):
        ax.imshow(kinds.tinted((colour, _pooled(own.kymograph)) for colour, own in several.values()), **view)
    else:
        ax.imshow(_pooled(run.kymograph), cmap="gray_r", vmin=0, vmax=1, **view)
    for own in kinds.fixed(run).values():
        there = borders[:-1][own.kymograph[0]] + borders[1] / 2
        ax.plot(there, 0 * there, "x", color=kinds.OBSTACLE, clip_on=False)
    is_patched = kinds.shade_patches(ax, borders, patched(run)[1], alpha=0.3, zorder=1)
    kinds.legend(ax, run, is_patched, loc="lower left")
    along = "distance along the path (µm)" if run.site_length else "site along the path"
    ax.set(xlabel=along, ylabel=f"time after the warm-up ({run.time_unit})")
    return ax


def comparison(state: State, run: Run, ax: Axes | None = None) -> Axes:
    """Each segment's simulated density against the theory's, coloured by the theory's phase.

    Args:
        state: What `solve` gave.
        run: What `simulate` gave, on the same network.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    >>> net, model = jn.graphs.ring(2), jn.TASEP(0.5)
    >>> ax = jn.plot.comparison(jn.solve(net, model), jn.simulate(net, model, sites=4, time=2e4, key=0))
    """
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
    ax.legend(title=f"rms {rms:.2g}", fontsize="x-small", loc="upper left")
    top = max(predicted.max(), run.segment_density.max())
    span = 0, _MARGIN[1] * top if 0 < top < _DILUTE else 1
    ax.set(xlabel="mean-field density", ylabel="simulated density", xlim=span, ylim=span, aspect="equal")
    return ax
