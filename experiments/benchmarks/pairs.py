"""The theory of two kinds with pauses on crossing microtubules, beside their simulation."""

import subprocess
import sys
import warnings

import jax
import numpy as np

import jaxnet as jn
from experiments import meshes
from experiments.benchmarks.timing import begin, by_turns, row, seconds

KINESIN, DYNEIN = jn.Motor.preset("kif5b").replace(pause=0.4, resume=2.0), jn.Motor.preset("ddb")
AIM, TRIAL = 0.02, 300.0  # the error wanted in a filament's current; and the seconds that tell its cost


def cell(count):
    """Of 8 µm each, with about five crossings."""
    return jn.Network.from_filaments([8 * line for line in meshes.field(count, 8)]).crossed(0.2, 0.05)


def mixture(amount=100.0):
    return jn.Mixture({"kinesin": KINESIN.at(amount), "dynein": DYNEIN.at(30.0)})


def simulation(net):
    """Seconds for the aim in the median filament's current, with two replicas. A filament's is its longest
    segment's, and errors fall as the root of the time."""

    def run():
        return jn.simulate(net, mixture(), time=TRIAL, warmup=30, key=0, replicas=2, progress=False)

    found, order = run(), np.argsort(-np.asarray(net.length), kind="stable")
    longest = order[np.unique(net.filament[order], return_index=True)[1][1:]]
    error = np.median(np.abs(found.segment_current_error[longest] / found.segment_current[longest]))
    return seconds(run) * TRIAL / (TRIAL + 30) * (error / AIM) ** 2


def first_call(is_mixed):
    """Seconds, in a new process."""
    model = "mixture()" if is_mixed else "jn.Motor.preset('kif5b').at(100.0)"
    timed = f"net = cell(300); print(seconds(lambda: jn.solve(net, {model}, sites=True)))"
    words = sys.executable, "-W", "ignore", "-c", f"from experiments.benchmarks.pairs import *; {timed}"
    return float(subprocess.run(words, check=True, capture_output=True).stdout)


def main(large=3000):
    begin("Task", "Seconds", "Over")
    net = cell(300)

    def solved(amount=100.0, net=net):
        return jn.solve(net, mixture(amount)).kinds["kinesin"].current

    plain, first = np.median([[first_call(False), first_call(True)] for _ in range(3)], 0)
    row("A first call", first, f"{first / plain:.2f} of a first `solve(sites=True)`")
    gradient, _ = lambda: jax.grad(solved)(100.0), solved()
    row("A first gradient", seconds(gradient), "")
    warm, sloped = by_turns(solved, gradient, turns=1)
    row("A solve", warm, f"{warm / simulation(net):.3f} of the simulation")
    row("A gradient", sloped, f"{sloped / warm:.2f} solves")
    if large:
        more = cell(large)
        row(
            f"{large:,} filaments, with compiling",
            cost := seconds(lambda: solved(net=more)),
            f"{cost / warm:.1f} solves",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(int, sys.argv[1:]))
