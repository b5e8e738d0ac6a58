"""How long users wait in new processes: a notebook's eight calls, and two commands on synthetic files.

The argument is a checkout of another version, which is then timed in the same run.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import begin, row, seconds

NOTEBOOK = Path(__file__).parents[1] / "baselines" / "waiting.py"
SOLVE = "-m jaxnet solve {}.csv --density 0.6 --omega 0.1"
FIT = "-m jaxnet fit profile.csv --motor kip2 --length 2.8um --plus-end right --no-align"


def write_inputs(folder):
    for seed in range(4):
        net = jn.graphs.erdos_renyi(200, 2.5, seed)
        np.savetxt(folder / f"{seed}.csv", np.c_[net.source, net.target], "%d", ",", header="source,target")
    x, motor = (
        np.arange(-0.4, 3.3, 0.13),
        jn.Motor.preset("kip2").replace(entry=0.5, attachment=2e-3, end=1.0),
    )
    clean = np.asarray(jn.observables.intensity(motor, x, 1.0, 2.8, blur=0.15, scale=9e3, background=1e3))
    traces = clean[:, None] + np.random.default_rng(0).normal(0, 100, (len(x), 15))
    np.savetxt(folder / "profile.csv", np.c_[x, traces], "%.3f", ",", header="x (um)" + ",cell" * 15)


def measure(folder, checkout, cached):
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "JAXNET_CACHE": str(folder / "cache") if cached else "off",
    }

    def python(*words):
        return subprocess.run(
            [sys.executable, *words], cwd=folder, env=environment, check=True, capture_output=True
        ).stdout

    notebook = [NOTEBOOK, *[folder / "cache"] * cached]
    for words in [notebook, SOLVE.format(0).split(), FIT.split()] * cached:
        python(*words)
    calls = json.loads(python(*notebook))
    solve = min(seconds(lambda seed=seed: python(*SOLVE.format(seed).split())) for seed in (1, 2, 3))
    importing = seconds(lambda: python("-c", "import jax"), 3)
    return sum(calls.values()), solve, importing, seconds(lambda: python(*FIT.split())), calls


if __name__ == "__main__":
    begin("Version", "Notebook, s", "solve, s", "import jax, s", "Profile fit, s", "Calls")
    here = Path(jn.__file__).parents[1]
    with tempfile.TemporaryDirectory() as name:
        write_inputs(Path(name))
        versions = [(Path(other).resolve(), False) for other in sys.argv[1:]] + [(here, False), (here, True)]
        for checkout, cached in versions:
            row(checkout.name + ", warm cache" * cached, *measure(Path(name), checkout, cached))
