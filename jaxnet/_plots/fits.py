"""Data beside the prediction of a fit."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, LinearSegmentedColormap, Normalize
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from jaxnet._fitting.result import POOR
from jaxnet._plots import style
from jaxnet._types import Numbers

_PANELS = 3  # in a row
_FRAMES = 6  # of a table's kymograph
_CLIPPED = 0.001  # the share of pixels beyond each end of an image's colours


def fitted(
    x: Numbers, data: Numbers, sigma: Numbers | None, prediction: Numbers, ax: Axes | None = None
) -> Axes:
    """Data and a fit's prediction for them, with the residuals in a strip below.

    Args:
        x: Where the data were taken, of shape (points,).
        data: Their values, likewise.
        sigma: Their standard errors, one for all, or None.
        prediction: The fit's, of shape (points,).
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    >>> ax = jn.plot.fitted([1, 2, 3], [0.9, 2.1, 3.0], 0.1, [1.0, 2.0, 3.0])
    """
    if ax is None:  # the layout leaves too little room under the strip for a label
        ax = style.axes(None, h_pad=0.2)
    order = np.argsort(x)
    scale = np.ones(len(order)) if sigma is None else np.broadcast_to(sigma, len(order))
    x, data, scale, prediction = (np.asarray(v)[order] for v in (x, data, scale, prediction))
    ax.errorbar(
        x, data, None if sigma is None else scale, fmt="o", markersize=3.5, color="0.25", label="data"
    )
    ax.plot(x, prediction, color="#0072B2", label="fit")
    ax.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    ax.tick_params(labelbottom=False)
    strip = ax.inset_axes((0, -0.33, 1, 0.28), sharex=ax)
    strip.axhline(0, color="0.6", linewidth=1)
    strip.plot(x, (data - prediction) / scale, "o", markersize=3, color="0.25")
    strip.set_ylabel("residual" if sigma is None else "residual / σ")
    return ax


def _frames(curve: Any, ax: Axes) -> None:
    """Some of a kymograph's times, as points for the data and lines for the fit."""
    (x, time), times = curve.x.T, np.unique(curve.x[:, 1])
    chosen = times[np.unique(np.linspace(0, len(times) - 1, _FRAMES).round().astype(int))]
    for moment, colour in zip(chosen, colormaps["viridis"](np.linspace(0, 0.85, len(chosen))), strict=True):
        ax.plot(x[time == moment], curve.data[time == moment], "o", markersize=2.5, color=colour)
        ax.plot(x[time == moment], curve.prediction[time == moment], color=colour, label=f"{moment:.3g} s")
    ax.legend(fontsize="x-small")


def _images(curve: Any, axes: np.ndarray) -> None:
    """Data and model on one scale, and their difference."""
    (left, right), (top, bottom) = curve.x
    misses, timed = curve.data - curve.prediction, curve.label.startswith("time")
    scale = Normalize(*np.nanquantile([curve.data, curve.prediction], [_CLIPPED, 1 - _CLIPPED]))
    even = CenteredNorm(0, np.nanquantile(np.abs(misses), 1 - _CLIPPED))
    pictures = {"data": (curve.data, "magma", scale), "model": (curve.prediction, "magma", scale)}
    for ax, (title, (values, colours, norm)) in zip(
        axes, (pictures | {"residual": (misses, "RdBu_r", even)}).items(), strict=True
    ):
        marked = colormaps[colours].with_extremes(bad="#009E73")
        drawn = ax.imshow(
            values, marked, norm, extent=(left, right, bottom, top), aspect="auto" if timed else "equal"
        )
        ax.figure.colorbar(drawn, ax=ax, label="counts", shrink=0.7)
        ax.set(title=title, xlabel=style.literal(curve.x_label), ylabel=style.literal(curve.label))


def _tracks(curve: Any, ax: Axes) -> None:
    """Each step has the colour of its state's chance."""
    (time, track), state = curve.x.T, curve.label.rpartition(" ")[2]
    points, joined = np.c_[time, curve.data], np.diff(track) == 0
    colours = LinearSegmentedColormap.from_list("states", [style.COLOURS["LD"], style.COLOURS["HD"]])
    lines = LineCollection(np.stack([points[:-1], points[1:]], 1)[joined], cmap=colours, norm=Normalize(0, 1))
    lines.set_array((curve.prediction[1:] + curve.prediction[:-1])[joined] / 2)
    ax.add_collection(lines)
    ax.autoscale()
    names = "walking", "paused" if state == "pausing" else "walking back"
    handles = [
        Line2D([], [], color=colours(end), label=name) for end, name in zip((0.0, 1.0), names, strict=True)
    ]
    ax.legend(
        handles=handles, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False
    )


def _curve(curve: Any, ax: Axes) -> None:
    if curve.x.ndim == 1:
        fitted(curve.x, curve.data, curve.errors, curve.prediction, ax)
    elif curve.label.startswith("position"):
        _tracks(curve, ax)
    else:
        _frames(curve, ax)
    if curve.label.startswith("share") and curve.data.any():  # survival, which one rate makes a straight line
        ax.set_yscale("log", nonpositive="mask")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "2357"))
    elif curve.label.startswith(("landings", "speed")) and curve.x_label.startswith("distance"):
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.set_ylabel(style.literal(curve.label.partition(", by ")[0]))
    (ax.child_axes or [ax])[0].set_xlabel(style.literal(curve.x_label))


def motor_fit(result: Any, axes: Any = None) -> np.ndarray:
    """What `fit_motor` found beside its data, in one panel for each measured curve.

    Tracks show their survival, speed and landings; or with pauses, their steps, and some tracks by state. An
    image takes three panels, for the data, the model and the residual, and comes first. Pixels that were left
    out are green.

    Args:
        result: What `fit_motor` or `read_fit` gave.
        axes: As many Matplotlib axes as there are panels. By default a new figure has them.

    Returns:
        The panels, as a flat array.

    >>> speeds = {"c (nM)": [1, 2, 4, 8], "speed (um/s)": [0.4, 0.3, 0.2, 0.12], "SEM": [0.01] * 4}
    >>> panels = jn.plot.motor_fit(jn.fit_motor(speeds, jn.Motor(detachment=0.2), ["speed", "attachment"]))
    """
    curves = sorted(result.curves, key=lambda curve: -curve.data.ndim)
    if not curves:
        raise ValueError("This fit was saved without its data, so there is nothing to draw. Fit it again.")
    ends = np.cumsum([_PANELS if curve.data.ndim > 1 else 1 for curve in curves])
    if axes is None:
        rows, columns = -(-ends[-1] // _PANELS), min(ends[-1], _PANELS)
        figure = plt.figure(figsize=(2 + 4 * columns, 5 * rows), layout=ConstrainedLayoutEngine(h_pad=0.25))
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(ends[-1])]
        verdict = ": a poor fit" * (result.p_value < POOR)
        if not np.isnan(result.p_value):
            figure.suptitle(f"χ² = {result.chi2:.3g} on {result.dof} degrees of freedom{verdict}")
    if np.size(axes) != ends[-1]:
        raise ValueError(f"This fit needs {ends[-1]} axes: one for each curve, and three for an image.")
    for own, curve in zip(np.split(np.ravel(axes), ends[:-1]), curves, strict=True):
        if curve.data.ndim > 1:
            _images(curve, own)
        else:
            _curve(curve, own[0])
        if len({other.table for other in curves}) > 1:
            pad = 24 if curve.data.ndim == 1 else None  # above the legend
            own[0].set_title(style.literal(curve.table), loc="right", fontsize="small", pad=pad)
    return np.ravel(axes)
