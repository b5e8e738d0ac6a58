"""A seeded set of synthetic networks with real motors: footprints, crowding, decorations and a pool."""

from typing import NamedTuple

import numpy as np

import jaxnet as jn
from experiments import meshes
from jaxnet._network import mean_length

SITES, STEP, SPEED = 200, 0.008, 0.8
HOP = SPEED / STEP
SPREAD = 10  # between the least and the greatest factor on each rate


class Case(NamedTuple):
    net: jn.Network
    bath: object

    @property
    def real(self):
        return np.asarray(self.net.length) > 0

    def covered(self, result):
        return self.bath.motor.size * np.asarray(result.segment_density)[self.real]


def network(seed, large):
    """An irregular graph for even seeds, or else crossing filaments. Few shapes need few compilations."""
    shape = seed // 2 % 4
    if seed % 2 == 0:
        return jn.graphs.erdos_renyi(*((120, 3) if large else (12, 2.2)), seed=shape)
    return jn.Network.from_filaments(meshes.lines(14 if large else 5, shape)).crossed(0.2, 0.1, 1.5)


def decorated(net, rng):
    factors = SPREAD ** rng.uniform(-0.5, 0.5, (3, net.n_segments))
    return net.decorated(*factors)


def case(seed, large=False):
    """`facilitated` is absent in a third, and the pool in a half. A mean segment has 200 sites."""
    rng = np.random.default_rng([24, seed])
    net = decorated(network(seed, large), rng)
    detachment = HOP / SITES * 10 ** rng.uniform(-1.5, 0.5)
    motor = jn.Motor(
        speed=SPEED,
        step=STEP,
        attachment=detachment * 10 ** rng.uniform(-1.3, 0.7),
        detachment=detachment,
        size=float(rng.integers(1, 4)),
        facilitated=detachment * 10 ** rng.uniform(-1, 1) * (rng.random() < 2 / 3),
    )
    if seed % 2:
        motor = motor.replace(entry=HOP * 10 ** rng.uniform(-3, -0.5), end=HOP * 10 ** rng.uniform(-2, 0))
    motors = SITES * net.n_segments * 10 ** rng.uniform(-1.3, 0.3)
    volume = motors / 0.602214076 if rng.random() < 0.5 else None
    return Case(net, motor.at(1.0, unit=SITES * STEP / float(mean_length(net)), volume=volume))
