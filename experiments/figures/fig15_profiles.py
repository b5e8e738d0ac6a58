"""In LD the entry rate reaches the exit. Behind a wall it does not."""

import jaxnet as jn
from experiments.figures.common import panels


def draw():
    figure, axes = panels(1, 2, width=4.2)
    for ax, beta in zip(axes, (0.45, 0.12), strict=True):
        for alpha in (0.05, 0.1, 0.15):
            segment = jn.segment.tasep_lk(alpha, beta, 0.75, 0.1)
            jn.plot.profile(segment, ax, label=f"α = {alpha}: {segment.phase}")
        ax.set_title(f"β = {beta}, ρ_ℓ = 0.75, Ω = 0.1")
        ax.legend(fontsize="small")
    return figure
