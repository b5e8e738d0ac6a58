"""A seeded set of 1,080 hard cases, and a way to solve them with few compilations."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

import jaxnet as jn
from experiments.baselines import certify
from jaxnet import _models

FAMILIES = {
    "ER c=1.4": lambda seed: jn.graphs.erdos_renyi(900, 1.4, seed),
    "ER c=1.7": lambda seed: jn.graphs.erdos_renyi(420, 1.7, seed),
    "ER c=2": lambda seed: jn.graphs.erdos_renyi(350, 2, seed),
    "ER c=4": lambda seed: jn.graphs.erdos_renyi(130, 4, seed),
    "ER c=10": lambda seed: jn.graphs.erdos_renyi(56, 10, seed),
    "ER c=30": lambda seed: jn.graphs.erdos_renyi(60, 30, seed),
    "regular": lambda seed: jn.graphs.random_regular(60, 2 + 2 * seed, seed),
    "ring": lambda seed: jn.graphs.ring([1, 2, 30, 300][seed]),
    "lattice": lambda seed: jn.graphs.square_lattice(17, "random", seed),
    "scale-free": lambda seed: jn.graphs.scale_free(420, 2, seed=seed),
}
KINDS = ("TASEP", "PASEP", "TASEPLK")


class Case(NamedTuple):
    family: str
    seed: int
    model: jn.Model

    @property
    def net(self):
        return _network(self.family, self.seed)

    def __str__(self):
        values = ", ".join(f"{name}={value:.6g}" for name, value in _models.parameters_of(self.model).items())
        return f"{self.family}, seed {self.seed}: {type(self.model).__name__}({values})"


@functools.cache
def _network(family, seed):
    return FAMILIES[family](seed)


def cases(kind):
    """Nine per graph: densities 0.01, ½, 0.99 and six at random; q and Ω at their ends and between."""
    rng = np.random.default_rng(KINDS.index(kind))
    for family, seed in itertools.product(FAMILIES, range(4)):
        densities = [0.01, 0.5, 0.99, *rng.uniform(0.01, 0.99, 6)]
        qs = rng.permutation([0, 0.999, 0.99, *rng.random(6)])
        omegas = rng.permutation([1e-4, 100, *10 ** rng.uniform(-4, -2, 3), *10 ** rng.uniform(-2, 2, 4)])
        for density, q, omega in zip(densities, qs, omegas, strict=True):
            rest = {"TASEP": (), "PASEP": (q,), "TASEPLK": (omega,)}[kind]
            yield Case(family, seed, getattr(jn, kind)(density, *rest))


def solve(case, sites=None):
    return jax.device_get(jn.solve(case.net, case.model, sites=sites, throw=False))


def violation(net, model, state):
    """The largest violation of the equations, by the independent checker."""
    junction = np.asarray(state.junction_density, float)[: net.n_junctions]
    segment = np.asarray(state.segment_density, float)[: net.n_segments]
    claim = net.source, net.target, junction, segment, model.density
    if isinstance(model, jn.TASEPLK) and model.omega:
        return certify.lk_error(*claim, model.omega)
    return certify.closed_error(*claim, getattr(model, "q", 0.0))
