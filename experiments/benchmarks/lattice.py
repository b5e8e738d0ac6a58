"""Whole `simulate` calls beside the C baseline, at density ½ on 80 junctions, c = 4, 100 sites."""

import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import begin, row, seconds

NET = jn.graphs.random_regular(80, 4)
SOURCE = Path(__file__).parents[1] / "baselines" / "lattice.c"


def in_c(program, net, q, omega, time):
    edges = "".join(f"{u} {v}\n" for u, v in zip(net.source, net.target, strict=True))
    words = [str(word) for word in (program, 100, 0.5, q, omega, time / 4, time, 1)]
    return json.loads(subprocess.run(words, input=edges, capture_output=True, text=True, check=True).stdout)


def compare(program, name, model, time, net=NET, **options):
    runs = []

    def call(length):
        runs.append(
            jn.simulate(
                net, model, sites=100, time=length, warmup=length / 4, key=1, progress=False, **options
            )
        )

    compiling = seconds(lambda: call(1.0))
    wall, lanes = seconds(lambda: call(time)), np.size(model.density)
    baseline = in_c(program, net, getattr(model, "q", 0), getattr(model, "omega", 0), min(time, 8e3))
    site_time = 1.25 * time * (100 * net.n_segments + net.n_junctions)
    current, error = (np.ravel(v)[lanes // 2] for v in (runs[1].current, runs[1].current_error))
    # Errors fall as the root of the time spent.
    ours, theirs = (
        wall * (error / 1e-4) ** 2,
        site_time * min(1, 8e3 / time) / baseline["speed"] * (baseline["current_error"] / 1e-4) ** 2,
    )
    speed = lanes * site_time / wall
    currents = (
        f"{current:.4f}({1e4 * error:.0f})",
        f"{baseline['current']:.4f}({1e4 * baseline['current_error']:.0f})",
    )
    row(name, compiling, speed, baseline["speed"], speed / baseline["speed"], *currents, float(ours), theirs)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the walls have not settled, though the current has
    begin("Run", "Compile, s", "Site-time/s", "C", "Ratio", "Current", "C", "To ±1e-4, s", "C")
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "lattice"
        subprocess.run(["cc", "-O3", "-march=native", SOURCE, "-o", program, "-lm"], check=True)
        compare(program, "TASEP", jn.TASEP(0.5), 8e3)
        compare(program, "TASEP, 128 densities", jn.TASEP(np.arange(128) / 128), 2.5e4)
        compare(program, "PASEP, q = 0.5", jn.PASEP(0.5, 0.5), 4e3)
        compare(program, "TASEP-LK, Ω = 0.3", jn.TASEPLK(0.5, 0.3), 4e3)
        compare(program, "TASEP, 10⁶ sites", jn.TASEP(0.5), 150, net=jn.graphs.random_regular(2500, 4))
        compare(program, "TASEP, parallel kernel", jn.TASEP(0.5), 300, kernel="parallel")
