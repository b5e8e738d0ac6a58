"""Regimes and current of TASEP-LK on regular graphs."""

import numpy as np

import jaxnet as jn
from experiments.figures import common


def draw():
    figure, (left, right) = common.panels(1, 2, width=4.6)
    common.regular_regimes(left, "omega", np.linspace(0, 1, 2))
    for omega in (0.01, 0.1, 0.5, 5.0):
        run = common.simulated(
            common.regular(4), jn.TASEPLK(common.MARKED, omega), common.size(100, 400), 5e3
        )
        common.current_curve(
            right, f"Ω = {omega}", jn.theory.regular_current(common.DENSITIES, 4, omega=omega), run
        )
    right.set_title("regular, c = 4")
    return figure
