"""Fractions of segments in each phase for TASEP-LK, with the regime boundaries dotted."""

import numpy as np

import jaxnet as jn
from experiments.figures.common import irregular, panels


def draw():
    figure, axes = panels(3, 2, width=4.4)
    for (left, right), (c, junctions, omega) in zip(
        axes, [(2, 607, 0.15), (10, 500, 0.05), (30, 500, 0.01)], strict=True
    ):
        net = irregular(c, junctions)
        table = jn.sweep(net, jn.TASEPLK, density=0.75, omega=np.geomspace(1e-3, 1, 64))
        jn.plot.phase_fractions(table, left).set(xscale="log", title=f"c = {c}, ρ = 0.75")
        left.axvline(float(table.omega.where(table.regime == "LD/HD").max()), color="0.4", linestyle=":")
        table = jn.sweep(net, jn.TASEPLK, density=np.linspace(0.002, 0.998, 128), omega=omega)
        jn.plot.phase_fractions(table, right).set_title(f"c = {c}, Ω = {omega}")
        changes = table.regime.values[1:] != table.regime.values[:-1]
        right.vlines(table.density[1:][changes], 0, 1, color="0.4", linestyle=":")
    return figure
