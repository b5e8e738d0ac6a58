"""Whole `simulate` calls beside the C baseline, at density ½ on 80 junctions, c = 4, 100 sites.

The two take turns, and each figure is the median of its turns. Arguments pick rows by number.
"""

import json
import subprocess
import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import begin, built, row, seconds

NET = jn.graphs.random_regular(80, 4)
LONGEST_IN_C = 8e3


def in_c(program, net, model, time, seed):
    edges = "".join(f"{u} {v}\n" for u, v in zip(net.source, net.target, strict=True))
    rates = getattr(model, "q", 0), getattr(model, "omega", 0)
    words = [str(word) for word in (program, 100, 0.5, *rates, time / 4, time, seed)]
    return json.loads(subprocess.run(words, input=edges, capture_output=True, text=True, check=True).stdout)


def one_turn(program, model, time, seed, net=NET, **options):
    """Our speed and that of C, the ratio, the two currents, and the seconds that each needs for ±1e-4."""
    runs, shorter = [], min(time, LONGEST_IN_C)
    settings = {"sites": 100, "time": time, "warmup": time / 4, "key": seed, "progress": False} | options
    wall = seconds(lambda: runs.append(jn.simulate(net, model, **settings)))
    baseline, lanes = in_c(program, net, model, shorter, seed), np.size(model.density)
    sites = 1.25 * (100 * net.n_segments + net.n_junctions)  # with the warm-up
    speed = lanes * options.get("replicas", 1) * sites * time / wall
    current, error = (np.ravel(v)[lanes // 2] for v in (runs[0].current, runs[0].current_error))
    # Errors fall as the root of the time spent.
    ours = wall * (error / 1e-4) ** 2
    theirs = sites * shorter / baseline["speed"] * (baseline["current_error"] / 1e-4) ** 2
    return speed, baseline["speed"], speed / baseline["speed"], current, baseline["current"], ours, theirs


def compare(program, name, model, time, turns=7, net=NET, **options):
    settings = {"sites": 100, "time": 1.0, "key": 0, "progress": False} | options
    compiling = seconds(lambda: jn.simulate(net, model, **settings))
    found = np.array([one_turn(program, model, time, seed, net, **options) for seed in range(1, turns + 1)])
    medians = np.median(found, 0).tolist()
    spread = f"{found[:, 2].min():.3g} to {found[:, 2].max():.3g}"
    row(name, compiling, *medians[:3], spread, *(f"{v:.4f}" for v in medians[3:5]), *medians[5:])


MODELS = {"TASEP": jn.TASEP(0.5), "PASEP": jn.PASEP(0.5, 0.5), "TASEP-LK": jn.TASEPLK(0.5, 0.3)}
ROWS = [
    *((name, model, 8e3, {}) for name, model in MODELS.items()),
    *((f"{name}, 2 replicas", model, 8e3, {"replicas": 2}) for name, model in MODELS.items()),
    ("TASEP, 128 densities", jn.TASEP(np.arange(128) / 128), 2.5e4, {"turns": 3}),
    ("TASEP, 10⁶ sites", jn.TASEP(0.5), 150, {"net": jn.graphs.random_regular(2500, 4), "turns": 3}),
    ("TASEP, parallel kernel", jn.TASEP(0.5), 300, {"kernel": "parallel", "turns": 3}),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the walls have not settled, though the current has
    begin("Run", "Compile, s", "Site-time/s", "C", "Ratio", "Range", "Current", "C", "To ±1e-4, s", "C")
    with built("lattice") as program:
        for name, model, time, options in [ROWS[int(k)] for k in sys.argv[1:]] or ROWS:
            compare(program, name, model, time, **options)
