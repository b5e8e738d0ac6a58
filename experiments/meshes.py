"""Synthetic meshes of filaments with real crossings, and a seeded stress set of 300 cases on them."""

import numpy as np

import jaxnet as jn


def lines(count, seed, size=1.0, points=8):
    """Gently bent filaments, from half to nine tenths as long as their square field is wide."""
    rng, t = np.random.default_rng(seed), np.linspace(-0.5, 0.5, points)[None]
    centre = rng.uniform(0.3, 0.7, (count, 1)) + 1j * rng.uniform(0.3, 0.7, (count, 1))
    heading = np.exp(1j * (rng.uniform(0, 2 * np.pi, (count, 1)) + rng.normal(0, 0.3, (count, 1)) * t))
    curves = size * (centre + rng.uniform(0.5, 0.9, (count, 1)) * t * heading)
    return np.stack([curves.real, curves.imag], -1)


def field(count, points):
    """Filaments of unit length, each of which crosses about five others, however many there are."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, points)
    for start in np.sqrt(count / 8) * rng.random((count, 2)) @ [1, 1j]:
        line = start + t * np.exp(1j * (rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.3) * t))
        yield np.c_[line.real, line.imag]


def cases():
    """A network, a model and its sites. Each of switch, detach and pause is absent in a third."""
    for seed in range(100):
        rng = np.random.default_rng([1, seed])
        mesh = jn.Network.from_filaments(lines(rng.integers(10, 15), seed))
        for kind in ("TASEP", "PASEP", "TASEPLK"):
            switch, detach = rng.dirichlet([1, 0.5, 1.5])[:2] * (rng.random(2) < 2 / 3)
            net = mesh.crossed(switch, detach, 1 + rng.exponential(3) * (rng.random() < 2 / 3))
            net = net.opened(*10 ** rng.uniform(-2, 0, 2))
            rest = {"TASEP": (), "PASEP": (None, rng.uniform(0, 0.5))}
            lk = rng.uniform(0.05, 0.95), 10 ** rng.uniform(-3, 0)
            yield net, getattr(jn, kind)(*rest.get(kind, lk)), int(rng.choice([20, 50, 200]))
