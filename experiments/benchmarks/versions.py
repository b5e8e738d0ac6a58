"""Compiled solves beside those of another checkout, which is the argument.

`--small` leaves out the large, and `--jit` wraps each solve in `jax.jit`, as a user's own program may.
Each version lives in a process of its own, and they take turns.
"""

import functools
import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import begin, row

# The solver was tuned on none of these: its tuning used other seeds.
GRAPHS = (
    "erdos_renyi(950, 2, {})",
    "erdos_renyi(500, 10, {})",
    "square_lattice(24, 'random', {})",
    "scale_free(600, 2, seed={})",
)
CASES = (10, 0.75), (11, 0.75), (12, 0.3)  # seed and density
LARGE = {2: 157_500, 10: 100_000}  # junctions to draw, of which 10⁵ are kept
WORKER = """
import functools, sys, time
import jax
jax.config.update("jax_enable_x64", True)
import jaxnet as jn
graph = functools.cache(lambda text: eval(text))
solve = jax.jit(jn.solve) if "--jit" in sys.argv else jn.solve
for line in sys.stdin:
    net, model = eval(line)
    began = time.perf_counter()
    state = jax.block_until_ready(solve(net, model))
    print(time.perf_counter() - began, state.steps, state.current, flush=True)
"""


def worker(checkout):
    settings = os.environ | {"PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", WORKER, *sys.argv[2:]]
    return subprocess.Popen(command, cwd=checkout, env=settings, text=True, **pipes)


def solve(process, graph, model):
    print(f"graph({'jn.graphs.' + graph!r}), jn.{model}", file=process.stdin, flush=True)
    return [float(word) for word in process.stdout.readline().split()]


def compare(workers, graph, model, turns):
    """Median seconds and steps of each version, after a call that compiles."""
    runs = np.array([[solve(process, graph, model) for process in workers] for _ in range(turns + 1)])
    np.testing.assert_allclose(runs[..., 2], runs[0, 0, 2], rtol=1e-8)
    return np.median(runs[1:, :, :2], 0).T


def report(name, results):
    (theirs, ours), steps = np.exp(np.log(results).mean(0))
    row(name, 1e3 * theirs, 1e3 * ours, theirs / ours, *steps.round().astype(int))


if __name__ == "__main__":
    begin("Case", "Other, ms", "This, ms", "Ratio", "Steps, other", "Steps, this")
    with worker(Path(sys.argv[1]).resolve()) as other, worker(Path(jn.__file__).parents[1]) as this:
        timed, small = functools.partial(compare, (other, this)), []
        for graph, omega in itertools.product(GRAPHS, (0.15, 0.01, 0.001)):
            small += [
                timed(graph.format(seed), f"TASEPLK({density}, {omega})", 15) for seed, density in CASES
            ]
            report(f"TASEP-LK, {graph.format('…')}, Ω = {omega}", small[-len(CASES) :])
        report("Their geometric mean", small)
        for c in (2, 10) * ("--small" not in sys.argv):
            report(
                f"TASEP, 10⁵ junctions, c = {c}",
                [timed(f"erdos_renyi({LARGE[c]}, {c}, 0)", "TASEP(0.4)", 1)],
            )
