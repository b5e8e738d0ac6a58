"""Colours and small helpers that all pictures share."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch

from jaxnet._evolution.film import Film
from jaxnet._lattice.tally import Run
from jaxnet._meanfield.state import State
from jaxnet._storage import PathLike, atomic, suffix, writable
from jaxnet._types import Values

# The colour-blind-safe palette of Okabe and Ito. A regime has the colour of its namesake phase.
COLOURS = {
    "LD": "#0072B2",
    "HD": "#D55E00",
    "MC": "#009E73",
    "LD-HD": "#CC79A7",
    "LD-MC": "#56B4E9",
    "MC-HD": "#E69F00",
    "LD-MC-HD": "#F0E442",
    "LD/HD": "#555555",
}
_DECADES = 10, 1e4  # the least and the greatest ratio that a logarithmic scale spans unasked
LABELS: dict[Hashable, Any] = {
    "density": "density ρ",
    "omega": "exchange Ω",
    "q": "backstep ratio q/p",
    "concentration": "concentration (nM)",
}


def axes(ax: Axes | None, **padding: Any) -> Axes:
    return plt.subplots(layout=ConstrainedLayoutEngine(**padding))[1] if ax is None else ax


def scale(densities: Values, log: bool, limits: tuple[float, float] | None) -> Normalize:
    """From 0 to the largest density, or on a `log` scale from the least."""
    filled = np.asarray(densities)[np.asarray(densities) > 0]
    top = float(filled.max()) if filled.size else 1.0
    least = np.clip(filled.min(initial=top), top / _DECADES[1], top / _DECADES[0]) if log else 0.0
    if limits is not None and (
        np.shape(limits) != (2,) or not (0 if log else -np.inf) < limits[0] < limits[1]
    ):
        raise ValueError(f"`limits` are two rising densities{', above zero' * log}; got {limits!r}.")
    return (LogNorm if log else Normalize)(*((least, top) if limits is None else limits), clip=True)


def pale(name: str) -> np.ndarray:
    return 0.7 + 0.3 * np.array(to_rgb(COLOURS[name]))


def swatches(names: Iterable[str]) -> list[Patch]:
    return [Patch(facecolor=tuple(pale(name)), edgecolor=COLOURS[name], label=name) for name in names]


def literal(text: object) -> str:
    """Users' text, kept from being read as a formula."""
    return str(text).replace("$", r"\$")


def single(result: Film | Run | State) -> None:
    if np.ndim(result.segment_density) != 1:
        raise ValueError("This plot needs one result, and got a batch. Solve for one set of parameters.")
    if not np.all(getattr(result, "converged", True)):
        raise ValueError("This state did not converge, so there is nothing to draw.")


def check_picture(path: PathLike) -> None:
    formats = Figure().canvas.get_supported_filetypes()
    if suffix(writable(path))[1:] not in formats:
        raise ValueError(f"Cannot tell a picture format from {path}: end the name in .png, .pdf or .svg.")


def save(figure: Figure, path: PathLike) -> None:
    figure.draw_without_rendering()  # inset axes settle on the second pass of the layout
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=140)
    plt.close(figure)
