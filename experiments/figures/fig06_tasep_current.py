"""Current against density for TASEP on regular graphs."""

import jaxnet as jn
from experiments.figures.common import DENSITIES, MARKED, current_curve, panels, regular, simulated


def draw():
    figure, ax = panels(1, 1, width=5)
    for c in (1, 2, 4, 10):
        run = simulated(regular(c), jn.TASEP(MARKED), 100, 5e3)
        colour = current_curve(ax, f"c = {c}", jn.theory.regular_current(DENSITIES, c), run)
        ax.vlines([1 / (c + 1), c / (c + 1)], 0, c / (c + 1) ** 2, colour, "dashed", linewidth=0.7)
    return figure
