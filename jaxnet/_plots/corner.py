"""A posterior: each parameter alone, and each two together."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.ticker import MaxNLocator

from jaxnet._plots import style

if TYPE_CHECKING:
    import xarray as xr

_MOST = 12  # parameters, beyond which no panel could be read
_WIDE = 30  # the ratio of the largest draw to the least, from which an axis is logarithmic
_BARS = 25


def _columns(posterior: "xr.Dataset", names: Sequence[str] | None) -> dict[str, np.ndarray]:
    found = {}
    for name in (
        map(str, posterior.data_vars) if names is None else [names] if isinstance(names, str) else names
    ):
        if name not in posterior or posterior[name].dims[:2] != ("chain", "draw"):
            raise ValueError(f"{name!r} is no parameter of a fit's `posterior`. It has {[*posterior]}.")
        draws, unit = posterior[name].values, posterior[name].attrs.get("units")
        for index in np.ndindex(draws.shape[2:]):
            label = name + str(list(index)) * bool(index) + f"\n({unit})" * bool(unit)
            found[style.literal(label)] = draws[:, :, *index].ravel()
    if not 0 < len(found) <= _MOST:
        raise ValueError(
            f"A corner plot takes 1 to {_MOST} parameters, and got {len(found)}. Choose with `names`."
        )
    return found


def corner(posterior: "xr.Dataset", names: Sequence[str] | None = None) -> np.ndarray:
    """A posterior: each parameter alone, with its 95% interval, and each two together.

    Args:
        posterior: What a fit's `posterior` gave.
        names: The parameters to show, up to 12. By default all.

    Returns:
        The panels, as a square array.

    >>> import xarray as xr
    >>> draws = np.random.default_rng(0).lognormal(size=(2, 4, 100))  # synthetic, in place of a fit's
    >>> posterior = xr.Dataset({"speed": (("chain", "draw"), draws[0]), "end": (("chain", "draw"), draws[1])})
    >>> jn.plot.corner(posterior).shape
    (2, 2)
    """
    labels, columns = zip(*_columns(posterior, names).items(), strict=True)
    count, colour = len(labels), style.COLOURS["LD"]
    figure, grid = plt.subplots(
        count, count, figsize=(1 + 1.6 * count,) * 2, sharex="col", squeeze=False, layout="constrained"
    )
    is_wide = [values.min() > 0 and values.max() > _WIDE * values.min() for values in columns]
    for row, column in itertools.product(range(count), repeat=2):
        ax, values = grid[row, column], columns[column]
        if column > row:
            ax.set_visible(False)
        elif column == row:
            spacing = np.geomspace if is_wide[row] else np.linspace
            ax.hist(values, spacing(values.min(), values.max(), _BARS + 1), color=colour)
            ax.axvspan(*np.quantile(values, [0.025, 0.975]), color="0.9", zorder=0)
            ax.set(yticks=[], xscale="log" if is_wide[row] else "linear")
            grid[-1, column].set_xlabel(labels[column])
        else:
            ax.plot(values, columns[row], ".", markersize=2, alpha=0.25, color=colour, rasterized=True)
            ax.set(yscale="log" if is_wide[row] else "linear", ylabel=labels[row] * (not column))
            ax.tick_params(labelleft=not column)
        if column <= row and not is_wide[column]:
            ax.xaxis.set_major_locator(MaxNLocator(2))
    if not posterior.attrs.get("converged", 1):
        figure.suptitle("The chains failed")
    return grid
