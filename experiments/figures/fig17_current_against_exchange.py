"""Current against Ω on irregular graphs, with the decoupled solution and both bounds."""

import numpy as np

import jaxnet as jn
from experiments.figures.common import irregular, panels, simulated, size


def draw():
    figure, axes = panels(2, 2, width=4.3)
    omega, densities = np.geomspace(0.01, 10, 40), (0.5, 0.75)
    for column, net, c in [(axes[:, 0], irregular(2, 607), 2), (axes[:, 1], irregular(10, 200), 10)]:
        runs = [
            simulated(net, jn.TASEPLK(densities, w), size(100, 400), 2e3, warmup=size(4e3, 8e4))
            for w in omega[4::9]
        ]
        for k, (ax, density) in enumerate(zip(column, densities, strict=True)):
            ax.plot(
                omega, [jn.solve(net, jn.TASEPLK(density, w)).current for w in omega], "k", label="mean field"
            )
            ax.plot(omega, jn.theory.decoupled_current(net, density, omega), "r--", label="decoupled")
            ax.plot(omega, jn.theory.infinite_connectivity_current(density, omega), "-.", label="c → ∞")
            ax.axhline(density * (1 - density), color="0.4", linestyle=":", label="Langmuir")
            ax.plot(omega[4::9], [run.current[k] for run in runs], "o", label="simulation")
            ax.set(xscale="log", xlabel="exchange Ω", ylabel="current J/p", title=f"c = {c}, ρ = {density}")
    axes[0, 0].legend(fontsize="small")
    return figure
