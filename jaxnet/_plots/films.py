"""Densities in time: a kymograph along a path, an animation of the network, and a movie of its motors."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxnet import _imaging, observables
from jaxnet._evolution.film import Film
from jaxnet._lattice.tally import Run
from jaxnet._network import Network, paths_of, segments_along, wiring_of
from jaxnet._plots import kinds, style, traced
from jaxnet._plots.network import network
from jaxnet._types import Options

_FRAME_MS = 100


def _check(net: Network, film: Film) -> None:
    if film.segment_density.shape[1:] != (net.n_segments,) or len(film.times) < 2:
        raise ValueError("This needs one film of at least two times, and the network that it was made on.")


def film(
    net: Network,
    film: Film,
    path: Sequence[Hashable],
    ax: Axes | None = None,
    *,
    log: bool = False,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """A kymograph by theory: the density along a path, with time running down.

    Args:
        net: The network.
        film: What `evolve` gave on it.
        path: The names of the junctions to pass.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        log: Whether the scale of colours is logarithmic.
        limits: (low, high) of that scale, in motors per site. By default it spans the data.

    >>> net = jn.graphs.ring(2)
    >>> film = jn.evolve(net, jn.TASEPLK(0.6, omega=0.5), [0, 100, 1000], sites=100, start=0.0)
    >>> ax = jn.plot.film(net, film, path=[0, 1])
    """
    _check(net, film)
    segments = [k for k in segments_along(net, path) if k < len(wiring_of(net).source)]
    if not segments:
        raise ValueError("`path` has only links, which have no length: let it go on along a filament.")
    ax, profiles, times = style.axes(ax), np.asarray(film.profiles())[:, segments], np.asarray(film.times)
    cells = profiles.shape[-1]
    borders = np.r_[0, np.cumsum(np.repeat(np.asarray(net.length)[segments] / cells, cells))]
    moments = np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]]
    mesh = ax.pcolormesh(
        borders,
        moments,
        profiles.reshape(len(times), -1),
        norm=style.scale(profiles, log, limits),
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label="density")
    unit = f" ({style.literal(net.unit)})" if net.unit else ""
    ax.set(
        xlabel=f"distance along the path{unit}", ylabel=f"time ({film.time_unit})", ylim=(times[-1], times[0])
    )
    return ax


def animation(
    net: Network,
    film: Film,
    ax: Axes | None = None,
    *,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    crossings: bool = False,
) -> FuncAnimation:
    """The network at each time, with one scale of colours for all frames.

    Args:
        net: The network.
        film: What `evolve` gave on it.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        log: Whether the scale of colours is logarithmic.
        limits: (low, high) of that scale, in motors per site. By default it spans the data.
        crossings: Whether to mark those.

    Returns:
        A Matplotlib animation. Show it in a notebook with `HTML(_.to_jshtml())`, or `save` it as a GIF.

    >>> net = jn.graphs.ring(2)
    >>> film = jn.evolve(net, jn.TASEPLK(0.6, omega=0.5), [0, 100, 1000], sites=100, start=0.0)
    >>> jn.plot.animation(net, film).save("filling.gif", writer="pillow")
    """
    _check(net, film)
    paths = paths_of(net)
    norm = style.scale(film.profiles() if paths else film.segment_density, log, limits)
    look: Options = {
        "log": log,
        "limits": (norm.vmin, norm.vmax),
        "crossings": crossings,
    }
    ax = network(net, film.at(0), ax, **look)
    lines, *arrows = (part for part in ax.collections if part.get_array() is not None)

    def show(index: int) -> list[Artist]:
        frame = film.at(index)
        if kinds.moving(film):
            ax.clear()
            network(net, frame, ax, **look)
        elif paths:
            drawn, shades, _ = traced.stretches(paths, frame)
            lines.set(segments=drawn, array=shades)
        else:
            lines.set_array(np.asarray(frame.segment_density))
        ax.set_title(f"time {frame.times:.4g}" + (" s" if film.time_unit == "s" else "/p"))
        return []

    for arrow in arrows:
        arrow.set(array=None, facecolor="0.5")
    show(0)
    return FuncAnimation(ax.figure, show, len(film.times), interval=_FRAME_MS)  # type: ignore[arg-type]


def movie(run: Run, net: Network, ax: Axes | None = None, *, pixel: float, blur: float) -> FuncAnimation:
    """The labelled motors of a run, each kind in its colour, without noise. Obstacles and patches are marked.

    Args:
        run: A simulation of a motor, which was given an `interval`.
        net: Its network.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        pixel: Its size, in µm.
        blur: The width σ of a motor's spot, in µm.

    Returns:
        A Matplotlib animation, as `animation` does.

    >>> net, kinesin = jn.Network.from_filaments([[(0, 0), (8, 0)]]), jn.Motor.preset("kif5b")
    >>> run = jn.simulate(net, kinesin.at(100.0), time=600, interval=200, key=0)
    >>> jn.plot.movie(run, net, pixel=0.1, blur=0.12).save("motors.gif", writer="pillow")
    """
    view: Options = {"pixel": pixel, "blur": blur, "key": None, "background": 0.0}
    view["scale"] = 1 / math.erf(pixel / blur / 8**0.5) ** 2  # so that a motor has its full colour
    layers = [
        (colour, observables.movie(own, net, **view))
        for colour, own in kinds.moving(run).values() or [("k", run)]
    ]
    ax, unit, paths = style.axes(ax), run.unit or 1.0, _imaging.geometry(net)
    corner, shape = _imaging.field_of_view(net, unit, pixel, None, None)
    low, high = (corner + (np.multiply(shape[::-1], k) - 0.5) * pixel / unit for k in (0, 1))

    def colours(index: int) -> np.ndarray:
        """With white left clear, so that the marks show."""
        found = kinds.tinted((colour, counts[index]) for colour, counts in layers)
        return np.dstack([found, np.clip(sum(counts[index] for _, counts in layers), 0, 1)])

    picture = ax.imshow(colours(0), origin="lower", extent=(low[0], high[0], low[1], high[1]), zorder=5)
    lines = np.split(paths.points[:, :2], paths.starts[1:-1])
    ax.add_collection(LineCollection(lines, colors="0.8", linewidths=0.7))
    kinds.legend(
        ax, run, kinds.mark_network(ax, net, paths, run, 1.0), loc="upper left", bbox_to_anchor=(1, 1)
    )
    traced.scale_bar(ax, float(np.max(high - low)), net.unit)
    ax.set_axis_off()

    def show(index: int) -> list[Artist]:
        picture.set_data(colours(index))
        ax.set_title(f"time {index * run.frame_interval:.4g} s")
        return []

    show(0)
    return FuncAnimation(ax.figure, show, len(layers[0][1]), interval=_FRAME_MS)  # type: ignore[arg-type]
