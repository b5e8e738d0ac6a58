"""A seeded set of 10,080 hard cases: 1,080 on plain graphs, and 9,000 with lengths, routing and open ends."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

import jaxnet as jn
from experiments import certificate
from experiments.baselines import certify
from jaxnet._models.parameters import parameters_of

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
SMALLER = {
    "ER c=1.4": lambda seed: jn.graphs.erdos_renyi(500, 1.4, seed),
    "ER c=2": lambda seed: jn.graphs.erdos_renyi(250, 2, seed),
    "ER c=4": lambda seed: jn.graphs.erdos_renyi(100, 4, seed),
    "ER c=10": lambda seed: jn.graphs.erdos_renyi(40, 10, seed),
    "regular": lambda seed: jn.graphs.random_regular(60, 2 + seed % 5, seed),
    "ring": lambda seed: jn.graphs.ring(1 + 8 * seed),
    "lattice": lambda seed: jn.graphs.square_lattice(14, "random", seed),
    "scale-free": lambda seed: jn.graphs.scale_free(250, 2, seed=seed),
    "mesh": lambda seed: jn.graphs.filament_mesh(45, 0.6, seed),
    "tree": lambda seed: _tree(150, seed),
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
        values = ", ".join(f"{name}={value:.6g}" for name, value in parameters_of(self.model).items())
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


def _tree(n, seed):
    """Directed away from its root, with a segment back from each tip, so that it can be closed too."""
    parents = np.array(
        [np.random.default_rng([seed, k]).integers(k // 2, k) if k > 1 else 0 for k in range(1, n)]
    )
    tips = np.setdiff1d(np.arange(n), parents)
    return jn.Network.from_edges(np.r_[parents, tips], np.r_[np.arange(1, n), 0 * tips])


class Varied(NamedTuple):
    """A case with its own lengths and routing, and rates of entry and exit that are zero if it is closed."""

    label: str
    net: jn.Network
    model: jn.Model
    entry: np.ndarray
    exit: np.ndarray

    def __str__(self):
        return f"{self.label}: {type(self.model).__name__}{tuple(parameters_of(self.model).values())}"


def varied_cases(kind, seeds=range(30)):
    """Ten on each of 300 graphs. Lengths and weights spread by up to e^1.5, and four in ten are open."""
    for (f, family), seed in itertools.product(enumerate(SMALLER), seeds):
        graph, rng = SMALLER[family](seed), np.random.default_rng([KINDS.index(kind), f, seed])
        for k in range(10):
            length, routing = (
                rng.lognormal(0, rng.choice([0, 0.5, 1.5]), graph.n_segments) for _ in range(2)
            )
            net, rates = graph.replace(length=length, routing=routing), np.zeros((2, graph.n_junctions))
            density = rng.choice([0.01, 0.5, 0.99, *rng.uniform(0.01, 0.99, 7)])
            rest = {
                "TASEP": (),
                "PASEP": (rng.choice([0.99, *rng.random(5)]),),
                "TASEPLK": (10 ** rng.uniform(-4, 2),),
            }
            if k < 4:
                for row in rates:
                    places = rng.integers(len(row), size=rng.choice([1, 3, 30]))
                    row[places] = 10 ** rng.uniform(-2, 0.5, len(places))
                net = net.opened(*({net.names[v]: row[v] for v in np.flatnonzero(row)} for row in rates))
                density = density if kind == "TASEPLK" else None
            yield Varied(
                f"{family}, seed {seed}, case {k}", net, getattr(jn, kind)(density, *rest[kind]), *rates
            )


def check(case, state):
    """The largest violation of the equations, for either kind of case."""
    net, model = case.net, case.model
    if not isinstance(case, Varied):
        return violation(net, model, state)
    arrays = (np.asarray(v, float) for v in (net.length, net.routing, case.entry, case.exit))
    rates = model.density, getattr(model, "q", 0.0), getattr(model, "omega", 0.0)
    found = (np.asarray(v, float) for v in (state.junction_density, state.segment_density))
    return certificate.violation(certificate.Problem(net.source, net.target, *arrays, *rates), *found)


def solve(case, sites=None, correlations=False):
    return jax.device_get(jn.solve(case.net, case.model, sites=sites, correlations=correlations, throw=False))


def violation(net, model, state):
    """The largest violation of the equations, by the independent checker."""
    junction = np.asarray(state.junction_density, float)
    segment = np.asarray(state.segment_density, float)
    claim = net.source, net.target, junction, segment, model.density
    if isinstance(model, jn.TASEPLK) and model.omega:
        return certify.lk_error(*claim, model.omega)
    return certify.closed_error(*claim, getattr(model, "q", 0.0))
