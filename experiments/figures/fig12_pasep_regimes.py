"""Regimes of PASEP on irregular graphs."""

import jaxnet as jn
from experiments.figures.common import irregular_regimes, panels


def draw():
    figure, (left, right) = panels(1, 2, width=4.4)
    irregular_regimes(left, jn.PASEP, 2, 607)
    irregular_regimes(right, jn.PASEP, 10, 200)
    return figure
