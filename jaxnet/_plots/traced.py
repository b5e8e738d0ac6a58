"""Traced paths, cut into short stretches that each get the colour of their own density."""

import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from jaxnet import _units
from jaxnet._evolution.film import Film
from jaxnet._lattice.tally import Run
from jaxnet._meanfield.state import State
from jaxnet._network import Paths
from jaxnet._network.paths import spans
from jaxnet._plots import style
from jaxnet._results import Occupied
from jaxnet._types import Options

_ACROSS = 500  # stretches across the picture, so that each is about two of its pixels
_MOST = 300_000  # stretches in all, and cells
_BAR = 0.2  # of the picture, at the most


def _profiles(result: Film | Run | State, count: int, cells: int) -> np.ndarray:
    """Densities (segment, cell) of the first `count` segments. They are flat where no more is known."""
    if isinstance(result, Occupied) and result.has_profiles():
        return np.asarray(result.profiles(cells))[:count]
    return np.repeat(np.asarray(result.segment_density)[:count, None], cells, 1)


def stretches(paths: Paths, result: Film | Run | State) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Lines in the plane of x and y, and their densities, the densest last so that jams lie on top.

    Also returns the density in the middle of each path.
    """
    arc, first, last = paths.arcs()
    length = last - first
    step = max(np.ptp(paths.points, axis=0).max() / _ACROSS, length.sum() / _MOST)
    cells = max(min(int(length.max() / step), _MOST // len(length)), 1)
    counts = np.clip(length / step, 1, cells).astype(int)
    segment, place = spans(counts)
    begin, end = (cells * k // counts[segment] for k in (place, place + 1))
    along = _profiles(result, len(length), cells)
    so_far = np.pad(np.cumsum(along, 1), ((0, 0), (1, 0)))
    density = (so_far[segment, end] - so_far[segment, begin]) / (end - begin)
    cut = paths.cut(arc, *(first[segment] + length[segment] * k / cells for k in (begin, end)))
    lines, order = np.split(cut.points[:, :2], cut.starts[1:-1]), np.argsort(density, kind="stable")
    return [lines[k] for k in order], density[order], along[:, cells // 2]


def scale_bar(ax: Axes, extent: float, unit: str | None) -> None:
    """Of a round length, below the picture, in the unit that suits it."""
    power = 10 ** np.floor(np.log10(_BAR * extent))
    size = max(k * power for k in (1, 2, 5) if k == 1 or k * power <= _BAR * extent)
    label = style.literal(f"{size:g} {unit or ''}".strip() + "s" * bool(unit == _units.PIXEL and size > 1))
    if known := _units.recognised(unit or "", "length"):
        microns = size * known[1]
        label = (
            f"{microns * 1e3:g} nm"
            if microns < 0.99
            else f"{microns:g} µm"
            if microns < 990
            else f"{microns / 1e3:g} mm"
        )
    where: Options = {"bbox_to_anchor": (0, 0), "bbox_transform": ax.transAxes, "frameon": False}
    ax.add_artist(
        AnchoredSizeBar(ax.transData, size, label, "upper left", size_vertical=extent / 250, **where)
    )
