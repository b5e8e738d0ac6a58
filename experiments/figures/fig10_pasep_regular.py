"""Regimes and current of PASEP on regular graphs."""

import numpy as np

import jaxnet as jn
from experiments.figures import common


def draw():
    figure, (left, right) = common.panels(1, 2, width=4.6)
    common.regular_regimes(left, "q", np.linspace(0, 1, 200))
    for q in (0.0, 0.25, 0.5, 0.75):
        run = common.simulated(common.regular(4), jn.PASEP(common.MARKED, q), common.size(100, 400), 5e3)
        common.current_curve(right, f"q/p = {q}", jn.theory.regular_current(common.DENSITIES, 4, q), run)
    right.set_title("regular, c = 4")
    right.legend(fontsize="x-small", ncols=2, loc="upper center")
    return figure
