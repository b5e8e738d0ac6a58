"""Kip3's path across the regime diagrams of TASEP-LK as its concentration rises."""

import numpy as np

import jaxnet as jn
from experiments.figures.common import irregular_regimes, panels, regular_regimes


def draw():
    (figure, axes), kip3 = panels(1, 3, width=4.4), jn.Motor.preset("kip3")
    regular_regimes(axes[0], "omega", np.array([0.005, 1.2]))
    irregular_regimes(axes[1], jn.TASEPLK, 2, 607)
    irregular_regimes(axes[2], jn.TASEPLK, 10, 500)
    for ax in axes:
        for length in (1.0, 2.0, 5.0):
            path = kip3.model(np.geomspace(1e-3, 100, 200), length)
            ax.plot(path.density, path.omega, "k", linewidth=1)
            ax.text(0.13, float(path.omega[0]) * 1.2 + 0.008, f"{length:g} µm", size="small")
            for concentration, marker in [(1.0, "^"), (2.0, "s"), (5.0, "D")]:
                point = kip3.model(concentration, length)
                ax.plot(point.density, point.omega, marker, color="k", markersize=5)
        ax.get_legend().set_loc("upper left")
    figure.suptitle("Kip3 at 1 nM (▲), 2 nM (■) and 5 nM (◆)")
    return figure
