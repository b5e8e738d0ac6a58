"""W for TASEP-LK at c = 10: two peaks at weak exchange, one at Ω = 0.3."""

import jaxnet as jn
from experiments.figures.common import panels, size


def draw():
    (figure, axes), net = panels(1, 2, width=4.4), jn.graphs.erdos_renyi(size(2000, 10_000), 10)
    for ax, omega in zip(axes, (0.01, 0.3), strict=True):
        for density in (0.3, 0.5, 0.75):
            state = jn.solve(net, jn.TASEPLK(density, omega))
            jn.plot.distribution(state, ax, bins=80, label=f"ρ = {density}: {state.regime}")
        ax.set_title(f"Ω = {omega}")
        ax.legend(fontsize="small")
    return figure
