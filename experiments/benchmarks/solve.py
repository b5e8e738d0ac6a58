"""TASEP-LK beside the paper's time-stepping in SciPy, on several graphs; gradients; boundaries."""

import functools
import itertools

import jax
import numpy as np

import jaxnet as jn
from experiments.baselines.relax import relax
from experiments.benchmarks.timing import begin, by_turns, row, seconds

NETS = {c: [jn.graphs.erdos_renyi(n, c, seed) for seed in range(3)] for c, n in ((2, 950), (10, 500))}
GRADIENT = jax.jit(jax.grad(lambda model, net: jn.solve(net, model).current))


def mean(values):
    return float(np.exp(np.mean(np.log(values))))


def against_relaxation(net, omega):
    """Seconds for a solve and for the baseline, each the best of two turns."""
    model, found = jn.TASEPLK(0.75, omega), []
    junction = jn.solve(net, model).junction_density
    times = by_turns(
        lambda: jn.solve(net, model),
        lambda: found.append(relax(net.source.astype(int), net.target.astype(int), 0.75, omega)),
        turns=2,
    )
    np.testing.assert_allclose(junction, found[0][0], atol=1e-4)
    return times


def in_solves(net, kind, **rest):
    """A compiled gradient and four boundaries, in solves at densities ¼, ½ and ¾."""
    models = [kind(density, **rest) for density in (0.25, 0.5, 0.75)]
    calls = (
        lambda: [jn.solve(net, model) for model in models],
        lambda: [GRADIENT(model, net) for model in models],
        functools.partial(jn.regime_boundaries, net, kind, **rest),
    )
    solves, gradients, edges = by_turns(*calls, turns=4)
    return f"a gradient costs {gradients / solves:.1f} solves, four boundaries {3 * edges / solves:.0f}"


if __name__ == "__main__":
    begin("c", "Ω", "Solve, ms", "SciPy, ms", "Ratio", "Least ratio")
    first, ratios = seconds(lambda: jn.solve(NETS[2][0], jn.TASEPLK(0.75, 0.15))), []
    for c, omega in itertools.product(NETS, (0.15, 0.01, 0.001)):
        ours, theirs = np.array([against_relaxation(net, omega) for net in NETS[c]]).T
        row(c, omega, 1e3 * mean(ours), 1e3 * mean(theirs), mean(theirs / ours), min(theirs / ours))
        ratios += list(theirs / ours)
    print(f"\nGeometric mean {mean(ratios):.0f}, least {min(ratios):.1f}. The first call took {first:.1f} s.")
    for c, (kind, rest) in itertools.product(NETS, [(jn.TASEP, {}), (jn.TASEPLK, {"omega": 0.15})]):
        print(f"c = {c}, {kind.__name__}: {in_solves(NETS[c][0], kind, **rest)}", flush=True)
