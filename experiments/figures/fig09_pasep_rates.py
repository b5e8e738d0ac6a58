"""Effective rates of PASEP at density 0.4 and c = 4."""

import jaxnet as jn
from experiments.figures.common import irregular, panels, regular_rates


def draw():
    figure, axes = panels(2, 3)
    for (top, bottom), q in zip(axes.T, (0.1, 0.5, 0.9), strict=True):
        model = jn.PASEP(0.4, q)
        regular_rates(top, model, (4,))
        jn.plot.effective_rates(jn.solve(irregular(4, 193), model), model, bottom)
        for ax, kind in [(top, "regular"), (bottom, "irregular")]:
            ax.set(title=f"{kind}, q/p = {q}", xlabel="1/(1 + κ[α, γ])", ylabel="1/(1 + κ[β, δ])")
    return figure
