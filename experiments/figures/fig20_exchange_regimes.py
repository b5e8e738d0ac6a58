"""Regimes of TASEP-LK on irregular graphs, with the bound Ω_c dotted."""

import jaxnet as jn
from experiments.figures.common import DENSITIES, irregular_regimes, panels


def draw():
    figure, axes = panels(1, 3, width=4.2)
    for ax, graph in zip(axes, [(2, 607), (10, 500), (30, 500)], strict=True):
        irregular_regimes(ax, jn.TASEPLK, *graph)
        ax.plot(DENSITIES, jn.theory.omega_c(DENSITIES), "k:")
    return figure
