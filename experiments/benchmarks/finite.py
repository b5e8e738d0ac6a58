"""Compiled solves with finite segments, beside those with long ones, on fields of crossing filaments."""

import itertools

import jaxnet as jn
from experiments import meshes
from experiments.benchmarks.timing import begin, by_turns, row, seconds

MICRONS, SITES = 5.0, 100
MODELS = {
    "Kip3 at 1 nM": jn.Motor.preset("kip3").replace(end=0.5).at(1.0),
    "TASEP-LK, Ω = 0.1": jn.TASEPLK(0.4, 0.1),
    "TASEP-LK, Ω = 0.01": jn.TASEPLK(0.4, 0.01),
    "TASEP": jn.TASEP(),
    "PASEP, q = 0.3": jn.PASEP(q=0.3),
}


def compare(count, name):
    net = jn.Network.from_filaments([MICRONS * line for line in meshes.field(count, 8)]).crossed(
        0.2, 0.1, 1.5
    )
    model, sites = MODELS[name], True
    if isinstance(model, jn.Model):
        net, sites = net.opened(0.05, 0.2), SITES
    calls = [lambda n=n: jn.solve(net, model, sites=n) for n in (None, sites)]
    first, (long, finite) = [f"{seconds(call):.1f}" for call in calls], by_turns(*calls, turns=5)
    steps = (str(call().steps) for call in calls)
    row(count, name, 1e3 * long, 1e3 * finite, finite / long, ", ".join(steps), ", ".join(first))


if __name__ == "__main__":
    begin("Filaments", "Model", "Long, ms", "Finite, ms", "Ratio", "Steps", "First calls, s")
    for case in itertools.product((300, 3000), MODELS):
        compare(*case)
