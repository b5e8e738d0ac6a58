"""A network, coloured by density."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgb

from jaxnet._evolution.film import Film
from jaxnet._lattice.tally import Run
from jaxnet._meanfield.state import State
from jaxnet._network import Network, Paths, paths_of, wiring_of
from jaxnet._plots import kinds, style, traced
from jaxnet._types import Options

MAX_LAYOUT = 3000  # junctions to place
MAX_DRAWN = 300_000  # segments
_MAX_ARROWS = 1500
_ARROW = (0.42, 0.5, 0.58)  # fractions of a path that give an arrow its place and heading
_BESIDE = 0.0035  # of the picture for each point of a line's width, so that the lines of two kinds just touch
_FULL, _EMPTY = 0.97, "0.9"  # the share of a kind's stretches below its full colour; and that of none
_SHORTEST, _SHORTEST_TRACED = 0.004, 0.012  # of the picture, for that stretch to get an arrow


def can_draw(net: Network) -> bool:
    return net.n_segments <= MAX_DRAWN and (net.positions is not None or net.n_junctions <= MAX_LAYOUT)


def _layout(net: Network) -> np.ndarray:
    """Each connected part laid out alone, at a size to match, and the parts set in rows."""
    graph: nx.Graph = nx.empty_graph(net.n_junctions)
    graph.add_edges_from(zip(net.source.tolist(), net.target.tolist(), strict=True))
    positions, corner, depth = np.zeros((net.n_junctions, 2)), np.zeros(2), 0.0
    parts = sorted(nx.connected_components(graph), key=len, reverse=True)
    width = 1.25 * np.sqrt(sum(len(part) + 1 for part in parts))
    for part in parts:
        piece, size = graph.subgraph(part), np.sqrt(len(part) + 1)
        places = nx.kamada_kawai_layout(piece) if len(part) <= 400 else nx.spring_layout(piece, seed=0)
        if corner[0] and corner[0] + size > width:
            corner, depth = np.array([0, corner[1] - depth]), 0.0
        for junction, place in places.items():
            positions[junction] = corner + size * (0.45 * np.asarray(place) + [0.5, -0.5])
        corner, depth = corner + np.array([size, 0]), max(depth, size)
    return positions


def _curves(net: Network, positions: np.ndarray) -> np.ndarray:
    """Points (segment, place, xy). Segments between the same two junctions bow apart."""
    source, target, point = np.asarray(net.source), np.asarray(net.target), positions @ np.array([1, 1j])
    _, pair, count = np.unique(
        np.minimum(source, target).astype(np.int64) * net.n_junctions + np.maximum(source, target),
        return_inverse=True,
        return_counts=True,
    )
    rank = np.empty(len(pair))
    rank[np.argsort(pair, kind="stable")] = np.arange(len(pair)) - np.repeat(np.cumsum(count) - count, count)
    chord, t = point[target] - point[source], np.linspace(0, 1, 13)[:, None]
    typical = np.median(np.abs(chord[chord != 0])) if chord.any() else 1.0
    bow = (rank - (count[pair] - 1) / 2) * np.where(source < target, 1, -1)
    bow = bow * np.minimum(0.9, 1.3 * typical / np.maximum(np.abs(chord), 1e-300))
    arcs = point[source] + chord * (t + 1j * bow * t * (1 - t))
    loops = point[source] + 0.2 * typical * (1 + rank / 2) * 1j * (1 - np.exp(2j * np.pi * t))
    curves = np.where(source == target, loops, arcs).T
    return np.stack([curves.real, curves.imag], -1)


def _mark(ax: Axes, places: np.ndarray, label: str, **look: Any) -> None:
    if len(places):
        ax.scatter(*places.T, facecolors="none", zorder=4, label=label, **look)
        ax.legend(loc="best", frameon=False)


def _meetings(net: Network) -> np.ndarray:
    """The junctions before crossings, or without links those at which several segments arrive or leave."""
    wiring = wiring_of(net)
    if wiring.links is None:
        return np.flatnonzero((wiring.in_degree > 1) | (wiring.out_degree > 1))
    return np.unique(wiring.links.source)


def _arrows(
    ax: Axes, middle: np.ndarray, shortest: float, width: float, *shades: np.ndarray, **look: Any
) -> None:
    """Toward each plus end, from three points in the `middle` of each segment."""
    if len(middle) > _MAX_ARROWS:
        return
    heading = middle[:, 2] - middle[:, 0]
    size = np.linalg.norm(heading, axis=1, keepdims=True)
    shown = size[:, 0] > shortest
    arrows = *middle[shown, 1].T, *(heading[shown] / size[shown]).T, *(own[shown] for own in shades)
    look |= {"headwidth": 3.4, "headlength": 4, "headaxislength": 4, "minshaft": 0.5, "pivot": "mid"}
    ax.quiver(*arrows, units="inches", width=width / 72, scale=18 / width, angles="xy", **look)


def _side_by_side(
    ax: Axes,
    paths: Paths,
    several: Mapping[str, tuple[tuple[float, float, float], Film | Run | State]],
    width: float,
    extent: float,
    log: bool,
    limits: tuple[float, float] | None,
) -> None:
    """Each kind has a line beside the others', and a scale of its own."""
    gap, share = _BESIDE * width * extent, 1 / len(several)
    for number, (name, (colour, own)) in enumerate(several.items()):
        drawn, shades, _ = traced.stretches(paths, own)
        heading = np.array([line[-1] - line[0] for line in drawn]) @ np.array([1, 1j])
        shift = gap * (number - (len(several) - 1) / 2) * 1j * np.exp(1j * np.angle(heading))
        drawn = [line + np.array([step.real, step.imag]) for line, step in zip(drawn, shift, strict=True)]
        norm = style.scale(shades, log, limits)
        if limits is None and not log and shades.any():  # or a few jammed tips would leave all else pale
            norm.vmax = np.quantile(shades[shades > 0], _FULL)
        colours = LinearSegmentedColormap.from_list(name, [to_rgb(_EMPTY), to_rgb(colour)])
        ax.add_collection(
            lines := LineCollection(drawn, array=shades, linewidths=width, cmap=colours, norm=norm)
        )
        place = ax.inset_axes((1.02, 1 - (number + 0.9) * share, 0.025, 0.8 * share))
        extend = "max" if shades.max() > norm.vmax else "neither"
        ax.figure.colorbar(lines, place, label=f"density of {style.literal(name)}", extend=extend)


def network(
    net: Network,
    result: Film | Run | State,
    ax: Axes | None = None,
    *,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    crossings: bool = False,
) -> Axes:
    """A network, with each segment coloured by its density.

    Traced paths are drawn as seen along z, coloured by the density along them, and with a scale bar. The
    kinds of a mixture lie side by side, each in its own colour. Obstacles and patches are marked.

    Args:
        net: The network.
        result: A state, a simulation, or one frame of a film on it.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        log: Whether the scale of colours is logarithmic.
        limits: (low, high) of that scale, in motors per site. By default it spans the data.
        crossings: Whether to mark those.

    >>> net = jn.graphs.filament_mesh(40)
    >>> ax = jn.plot.network(net, jn.solve(net, jn.TASEPLK(0.6, omega=0.1)))
    """
    style.single(result)
    density = np.asarray(result.segment_density)
    if len(density) != net.n_segments:
        raise ValueError(
            f"The result has {len(density)} segments and the network {net.n_segments}: pass its own."
        )
    if not can_draw(net):
        raise ValueError(
            f"Drawing is limited to {MAX_DRAWN:,} segments, and to {MAX_LAYOUT:,} junctions without "
            "`positions`. Use `plot.distribution`."
        )
    ax = style.axes(ax)
    positions = _layout(net) if net.positions is None else np.asarray(net.positions)
    paths, count = paths_of(net), len(wiring_of(net).source)
    width = float(np.clip(28 / np.sqrt(count), 0.3, 2))
    points: Any = None if paths else _curves(net, positions)
    lines = paths or Paths.of(list(points))
    extent = np.ptp(lines.points[:, :2], axis=0).max() or 1.0
    if points is None:
        middle = np.stack([lines.along(np.arange(count), np.full(count, f))[:, :2] for f in _ARROW], 1)
        traced.scale_bar(ax, extent, net.unit)
    else:
        middle = points[:, 6:9]
    shortest = (_SHORTEST_TRACED if paths else _SHORTEST) * extent
    if several := kinds.moving(result):
        _side_by_side(ax, lines, several, width, extent, log, limits)
        _arrows(ax, middle[:count], shortest, width, color="0.3")
    else:
        drawn, shades, density = (
            traced.stretches(paths, result) if paths else (list(points), density, density)
        )
        colours: Options = {"cmap": "viridis", "norm": style.scale(shades, log, limits)}
        ax.add_collection(
            shown := LineCollection(drawn, array=shades, linewidths=width, capstyle="round", **colours)
        )
        _arrows(ax, middle, shortest, width, density, **colours)
        ax.figure.colorbar(shown, ax=ax, label="density" if paths else "segment density", shrink=0.8)
    if count <= _MAX_ARROWS and not paths:
        ax.scatter(positions[:, 0], positions[:, 1], s=1.3 * width**2, color="0.25", linewidths=0, zorder=3)
    entries = positions[np.asarray(wiring_of(net).reservoirs(np)[0]) > 0]
    _mark(ax, entries, "entry", s=70, edgecolors="k")
    if crossings:
        _mark(ax, positions[_meetings(net)], "crossing", s=12 * width**2, edgecolors="#D55E00", marker="s")
    is_patched = kinds.mark_network(ax, net, lines.picked(np.arange(count)), result, width)
    kinds.legend(ax, result, is_patched, loc="best", frameon=False)
    ax.autoscale_view()
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax
