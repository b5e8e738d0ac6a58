"""The phase diagram of one TASEP-LK segment."""

import jaxnet as jn
from experiments.figures.common import panels


def draw():
    figure, axes = panels(2, 4)
    for row, density in zip(axes, (0.75, 0.5), strict=True):
        for ax, omega in zip(row, (0.01, 0.1, 0.3, 10.0), strict=True):
            jn.plot.phase_diagram(jn.TASEPLK(density, omega), ax).set_title(f"ρ_ℓ = {density}, Ω = {omega}")
        row[-1].axvline(1 - density, color="k", linestyle=":")
    return figure
