"""Effective rates of TASEP at density 0.4."""

import jaxnet as jn
from experiments.figures.common import irregular, panels, regular_rates


def draw():
    (figure, axes), model = panels(1, 4), jn.TASEP(0.4)
    regular_rates(axes[0], model, (2, 10, 30))
    axes[0].set_title("regular")
    for ax, (c, junctions) in zip(axes[1:], [(2, 155), (10, 200), (30, 500)], strict=True):
        jn.plot.effective_rates(jn.solve(irregular(c, junctions), model), model, ax).set_title(
            f"irregular, c = {c}"
        )
    return figure
