"""How pictures tell the kinds of a mixture apart, and mark its obstacles and a network's patches."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from jaxnet._evolution.film import Film
from jaxnet._lattice.tally import Run
from jaxnet._meanfield.state import State
from jaxnet._network import Network, Paths, patches_of
from jaxnet._network.patches import uneven
from jaxnet._network.sites import located
from jaxnet._plots import style
from jaxnet._results import obstacles_of

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00", *colormaps["tab10"](range(10)))
PATCH, OBSTACLE = "#F5E9A0", "k"
_CELLS = 200  # along a segment, in which a patch is drawn
_MOST_MARKS = 2000  # obstacles that are drawn at their full size


def moving(result: Film | Run | State) -> dict[str, tuple[tuple[float, float, float], Any]]:
    """The colour and result of each kind that is no fixed obstacle. Empty, if there is only one kind."""
    kinds = result.several_kinds() if hasattr(result, "several_kinds") else {}
    names = [name for name in kinds if name not in obstacles_of(result)]
    return {name: (to_rgb(colour), kinds[name]) for name, colour in zip(names, _COLOURS, strict=False)}


def fixed(result: Film | Run | State) -> dict[str, Any]:
    """The obstacles that have places. In theory they are spread evenly."""
    return {name: result.kinds[name] for name in obstacles_of(result) if hasattr(result, "site_density")}


def legend(ax: Axes, result: Film | Run | State, patched: bool, **look: Any) -> None:
    """With all that is labelled already."""
    own = [
        Line2D([], [], color=colour, label=style.literal(name))
        for name, (colour, _) in moving(result).items()
    ]
    own += [
        Line2D([], [], color=OBSTACLE, marker="x", ls="", label=style.literal(name)) for name in fixed(result)
    ]
    own += [Line2D([], [], color=PATCH, linewidth=7, label="patch")] * patched
    if own:
        handles = [*own, *ax.get_legend_handles_labels()[0]]
        ax.legend(handles, [str(one.get_label()) for one in handles], fontsize="small", **look)


def tinted(layers: Iterable[tuple[ColorType, np.ndarray]]) -> np.ndarray:
    """Colours (…, RGB) on white, from each kind's colour and strength. Where kinds meet, it is darker."""
    shades = [
        1 - np.clip(strength, 0, 1)[..., None] * (1 - np.array(to_rgb(colour))) for colour, strength in layers
    ]
    return np.prod(shades, 0)


def stretches_of(marked: np.ndarray) -> tuple[np.ndarray, ...]:
    """In each row: its number, and where each stretch of marked entries begins and ends."""
    edges = np.diff(np.atleast_2d(marked).astype(np.int8), prepend=0, append=0)
    return *np.nonzero(edges > 0), np.nonzero(edges < 0)[1]


def shade_patches(ax: Axes, borders: Sequence[float] | np.ndarray, marked: np.ndarray, **look: float) -> bool:
    """Bands across the axes, between these borders. Returns whether there are any."""
    for _, begin, end in zip(*stretches_of(marked), strict=True):
        ax.axvspan(
            borders[begin], borders[end], color=PATCH, linewidth=0, **{"alpha": 0.6, "zorder": 0} | look
        )
    return bool(marked.any())


def mark_network(ax: Axes, net: Network, paths: Paths, result: Film | Run | State, width: float) -> bool:
    """Its patches and fixed obstacles. Returns whether it has patches."""
    count, (arc, first, last) = len(paths.starts) - 1, paths.arcs()
    marked = np.zeros((0, 0), bool)
    if patches := patches_of(net):
        cells = min(max(int(np.max(patch.counts)) for patch in patches), _CELLS)
        marked = uneven(patches, np.full(count, cells)).reshape(count, cells)
    if marked.any():
        segment, *ends = stretches_of(marked)
        cut = paths.cut(arc, *(first[segment] + (last - first)[segment] * k / marked.shape[1] for k in ends))
        bands = np.split(cut.points[:, :2], cut.starts[1:-1])
        ax.add_collection(
            LineCollection(bands, colors=PATCH, linewidths=7 * width, zorder=0, capstyle="butt")
        )
    for own in fixed(result).values():
        at = located(net, own.sites, np.flatnonzero(np.r_[own.site_density, own.junction_density]))
        size = 10 * width**2 * min(1, _MOST_MARKS / max(len(at.segment), 1))
        x, y = paths.along(at.segment, at.fraction)[:, :2].T
        ax.scatter(x, y, size, OBSTACLE, marker="x", linewidths=size**0.5 / 8, zorder=4)
    return bool(marked.any())
