"""W at density 0.4 and c = 10 as segments grow, near symmetry and at q = 0."""

import jaxnet as jn
from experiments.figures.common import panels, simulated, size


def draw():
    figure, axes = panels(1, 2, width=4.8)
    nets = [jn.graphs.erdos_renyi(size(24, 200), 10, seed) for seed in range(size(1, 100))]
    for ax, q, lengths in [(axes[0], 0.99, (10, 100, 1000, 100_000)), (axes[1], 0.0, (10, 100))]:
        model = jn.PASEP(0.4, q)
        for k, sites in enumerate((*lengths, None)):
            look = {"bins": 30, "color": f"C{k}" if sites else "k"}
            found = jn.sweep(nets, jn.PASEP, density=[0.4], q=q, sites=sites, detail=True).segment_density
            values = found.to_series().dropna().to_numpy()
            jn.plot.distribution(values, ax, label=f"L = {sites or '∞'}", **look)
            if sites and sites <= size(100, 1000):
                runs = [simulated(net, model, sites, 2e4, warmup=size(1e4, 2e5)) for net in nets]
                values = [density for run in runs for density in run.segment_density]
                jn.plot.distribution(values, ax, linestyle="", marker="o", markersize=3, **look)
        ax.set_title(f"q/p = {q}: mean field (lines), simulation (points)", size="medium")
        ax.legend(fontsize="small")
    return figure
