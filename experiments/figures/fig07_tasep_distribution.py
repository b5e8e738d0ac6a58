"""W for TASEP at c = 10: one peak on a regular graph, two on an irregular one."""

import jaxnet as jn
from experiments.figures.common import irregular, panels, simulated, size


def draw():
    figure, axes = panels(1, 2, width=4.6)
    nets = {"irregular": irregular(10, 1000), "regular": jn.graphs.random_regular(size(30, 1000), 10)}
    for colour, (name, net) in zip(("C0", "C1"), nets.items(), strict=True):
        run = simulated(net, jn.TASEP([0.3, 0.7]), size(50, 100), 3e4, warmup=size(1e4, 2e5))
        for ax, density, found in zip(axes, (0.3, 0.7), run.segment_density, strict=True):
            jn.plot.distribution(jn.solve(net, jn.TASEP(density)), ax, bins=25, color=colour, label=name)
            jn.plot.distribution(found, ax, bins=25, color=colour, linestyle="", marker="o", markersize=3)
            ax.set_title(f"ρ = {density}: mean field (lines), simulation (points)", size="medium")
            ax.legend()
    return figure
