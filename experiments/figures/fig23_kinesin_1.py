"""The backstep range of kinesin-1 on the regime diagrams of PASEP."""

import numpy as np

import jaxnet as jn
from experiments.figures.common import irregular_regimes, panels, regular_regimes


def draw():
    figure, axes = panels(1, 3, width=4.2)
    regular_regimes(axes[0], "q", np.linspace(0, 1, 200))
    irregular_regimes(axes[1], jn.PASEP, 2, 607)
    irregular_regimes(axes[2], jn.PASEP, 10, 200)
    for ax in axes:
        ax.axhspan(0.02, 0.1, color="gold", alpha=0.5)
        ax.text(0.5, 0.06, "kinesin-1", ha="center", va="center", size="small")
    return figure
