"""TASEP-LK at density ¾ beside the paper's time-stepping in SciPy; gradients, and boundaries."""

import jax
import numpy as np

import jaxnet as jn
from experiments.baselines.relax import relax
from experiments.benchmarks.timing import begin, first_and_best, row, seconds

NETS = {2: jn.graphs.erdos_renyi(950, 2), 10: jn.graphs.erdos_renyi(500, 10)}


def against_relaxation(c, net):
    gradient = jax.jit(jax.grad(lambda model: jn.solve(net, model).current))
    for omega in (0.15, 0.01, 0.001):
        model, found = jn.TASEPLK(0.75, omega), []
        first, ours = first_and_best(lambda model=model: jn.solve(net, model))

        def relaxation(omega=omega, found=found):
            found.append(relax(net.source.astype(int), net.target.astype(int), 0.75, omega))

        baseline = seconds(relaxation)
        if baseline < 1:  # short enough to repeat, by turns, so that both meet the same noise
            for _ in range(10):
                baseline = min(baseline, seconds(relaxation))
                ours = min(ours, seconds(lambda model=model: jn.solve(net, model), 2))
        difference = float(np.abs(found[0][0] - jn.solve(net, model).junction_density).max())
        slope = first_and_best(lambda model=model: gradient(model), 20)[1]
        row(c, omega, first, 1e3 * ours, 1e3 * baseline, baseline / ours, slope / ours, difference)
        yield baseline / ours


def in_solves(c, net):
    """The time of four boundaries, in solves at densities ¼, ½ and ¾."""
    for kind, rest in [(jn.TASEP, {}), (jn.TASEPLK, {"omega": 0.15})]:
        models = [kind(density, **rest) for density in (0.25, 0.5, 0.75)]
        unit = first_and_best(lambda ms=models: [jn.solve(net, m) for m in ms], 3)[1] / 3
        edges = first_and_best(lambda k=kind, r=rest: jn.regime_boundaries(net, k, **r), 2)[1]
        print(
            f"c = {c}, {kind.__name__}: a solve takes {1e3 * unit:.3g} ms, "
            f"four boundaries {edges / unit:.0f} solves",
            flush=True,
        )


if __name__ == "__main__":
    begin("c", "Ω", "First call, s", "Solve, ms", "SciPy, ms", "Ratio", "Gradient / solve", "Difference")
    ratios = [ratio for graph in NETS.items() for ratio in against_relaxation(*graph)]
    print(f"\nGeometric mean {np.exp(np.mean(np.log(ratios))):.0f}, least {min(ratios):.1f}")
    for graph in NETS.items():
        in_solves(*graph)
