"""Sizes, graphs and panels that the figures share."""

import functools
import sys
import warnings

import numpy as np
from matplotlib.figure import Figure

import jaxnet as jn

PAPER = "--paper" in sys.argv
DENSITIES = np.linspace(0, 1, 201)
MARKED = np.linspace(0.05, 0.95, 19)


def size(quick, paper):
    return paper if PAPER else quick


@functools.cache
def irregular(c, junctions):
    """An Erdős–Rényi graph of about this many junctions, or a smaller one for a quick figure."""
    kept = 0.635 if c == 2 else 1
    return jn.graphs.erdos_renyi(round(size({2: 120, 4: 70, 10: 60, 30: 60}[c], junctions) / kept), c, seed=1)


def regular(c):
    return jn.graphs.random_regular(size(20, 80), c)


def panels(rows, columns, width=3.7):
    figure = Figure(figsize=(width * columns, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def simulated(net, model, sites, time, **options):
    """Markers need currents and rough densities, which settle long before each wall's position does."""
    with warnings.catch_warnings(action="ignore"):
        return jn.simulate(
            net, model, sites=sites, time=size(time, 20 * time), key=0, progress=False, **options
        )


def current_curve(ax, label, theory, run):
    (line,) = ax.plot(DENSITIES, theory, label=label)
    ax.errorbar(MARKED, run.current, run.current_error, fmt="o", markersize=3, color=line.get_color())
    ax.set(xlabel="density ρ", ylabel="current J/p", xlim=(0, 1), ylim=(0, 0.27))
    ax.legend(fontsize="small", loc="lower center")
    return line.get_color()


def regular_rates(ax, model, degrees):
    """One point per degree, and the dashed line that it follows as the density changes."""
    jn.plot.phase_diagram(model, ax)
    q = float(getattr(model, "q", 0))
    for c, marker in zip(degrees, "osD", strict=False):
        junction = jn.theory.regular_junction_density(np.r_[model.density, DENSITIES], c, q)
        alpha, beta = model.entry_rate(junction, 1 / c), model.exit_rate(junction, 1 / c)
        ax.plot(alpha[1:], beta[1:], "--", color="0.3", linewidth=0.8)
        ax.plot(alpha[0], beta[0], marker, color="k", markersize=5, label=f"c = {c}")
    ax.legend(fontsize="x-small", loc="upper right")


def exchange_rate_diagrams(density, omegas):
    figure, axes = panels(len(omegas), 4)
    for row, omega in zip(axes, omegas, strict=True):
        model = jn.TASEPLK(density, omega)
        regular_rates(row[0], model, (2, 10, 30))
        row[0].set_title(f"regular, Ω = {omega}")
        for ax, (c, junctions) in zip(row[1:], [(2, 155), (10, 200), (30, 500)], strict=True):
            jn.plot.effective_rates(jn.solve(irregular(c, junctions), model), model, ax)
            ax.set_title(f"irregular, c = {c}, Ω = {omega}")
    return figure


def regular_regimes(ax, name, values):
    """The lines that bound LD-HD on regular graphs."""
    for c in (2, 4, 10):
        edge = jn.theory.regular_boundary(c, values if name == "q" else 0 * values)
        (line,) = ax.plot(edge, values, label=f"c = {c}")
        ax.plot(1 - edge, values, color=line.get_color())
    for x, regime in [(0.045, "LD"), (0.5, "LD-HD"), (0.955, "HD")]:
        ax.text(x, 0.15, regime, ha="center", transform=ax.transAxes)
    ax.set(xlabel="density ρ", ylabel={"q": "backstep ratio q/p", "omega": "exchange Ω"}[name], xlim=(0, 1))
    ax.set(ylim=(values[0], values[-1]), title="regular")
    ax.legend(fontsize="x-small", loc="upper left")


def irregular_regimes(ax, kind, c, junctions):
    count = size(16, 60)
    grid = (
        {"q": np.linspace(0, 0.99, count)}
        if kind is jn.PASEP
        else {"omega": np.linspace(0.07, 0.75, count) ** 2}
    )
    jn.plot.regime_diagram(jn.regime_boundaries(irregular(c, junctions), kind, **grid), ax, **grid)
    ax.set_title(f"irregular, c = {c}")


def pictures(models, sites=None):
    """A synthetic mesh under each model."""
    net, (figure, axes) = jn.graphs.filament_mesh(40, 0.7, seed=1), panels(1, len(models), width=4.4)
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        jn.plot.network(net, jn.solve(net, model, sites=sites), ax, limits=(0, 1)).set_title(title)
    return figure
