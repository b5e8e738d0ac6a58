"""The simulation's error bars against exact results: how often they cover, and how replicas shrink them."""

import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import row
from tests.test_lattice import MODELS, TINY, exact

LINE = jn.Network.from_edges([0], [1]).opened(0.2, 0.2)


def on_the_line(sites):
    """With its two junctions, an open segment is a TASEP of two more sites."""
    whole = jn.segment.tasep(0.2, 0.2, sites=sites + 2)
    profile, current = np.asarray(whole.profile()), float(whole.current)
    densities = {
        "junction_density": profile[[0, -1]],
        "site_density": profile[1:-1],
        "density": profile.mean(),
    }
    currents = dict.fromkeys(("current", "segment_current", "junction_current"), current)
    return densities | {"segment_density": profile[1:-1].mean()} | currents


def coverage(keys=200):
    cases = {f"coexistence, time {t:g}": (LINE, jn.TASEP(), 20, t, on_the_line(20)) for t in (6e3, 3e4)}
    cases |= {
        name: (TINY, kind(0.45, **rest), 2, 3e3, exact(0.45, **rest)) for name, (kind, rest) in MODELS.items()
    }
    for name, (net, model, sites, time, truth) in cases.items():
        runs = [jn.simulate(net, model, sites=sites, time=time, key=key) for key in range(keys)]
        settled = [run for run in runs if run.settled]
        inside = {
            k: np.mean([np.abs(getattr(r, k) - v) <= 1.96 * getattr(r, f"{k}_error") for r in settled])
            for k, v in truth.items()
        }
        row(name, f"{len(settled)} settled", *(f"{k} {share:.1%}" for k, share in inside.items()))


def replicas(keys=16):
    """The reported error times √replicas, over that of one; and the true scatter over the reported error."""
    for name, net, model in (
        ("open", LINE, jn.TASEP()),
        ("closed", jn.graphs.random_regular(5, 2), jn.TASEP(0.5)),
    ):
        errors = []
        for count in (1, 5, 16, 64):
            many = max(keys, 64 // count)
            runs = [jn.simulate(net, model, sites=6, time=4e3, key=k, replicas=count) for k in range(many)]
            error = np.mean([run.segment_density_error for run in runs])
            errors.append(error)
            scatter = np.sqrt(np.var([run.segment_density for run in runs], axis=0, ddof=1).mean())
            row(name, count, float(error * np.sqrt(count) / errors[0]), float(scatter / error))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The simulation has not settled")
    for name in sys.argv[1:] or ("coverage", "replicas"):
        {"coverage": coverage, "replicas": replicas}[name]()
