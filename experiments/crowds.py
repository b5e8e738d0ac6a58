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


def case(seed, large=False, even=False):
    """A third lack `facilitated`, and half the pool. A mean segment has 200 sites, or if `even` each."""
    rng = np.random.default_rng([24, seed])
    net = decorated(network(seed, large), rng)
    net = net.replace(length=np.sign(net.length)) if even and seed % 2 else net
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


KINESIN = jn.Motor(
    speed=SPEED, step=STEP, attachment=0.01, detachment=0.8, facilitated=2.4, end=20.0, size=2.0
)
TAU = {"speed": 0.5, "attachment": 0.4, "detachment": 2.0}
NANOMOLAR = np.array([2.0, 5, 10, 20, 40, 80, 160, 320])


def motility(factors, seconds):
    """Speeds and dwell times on a lattice ring. A motor is blocked for as long as it does not step."""
    ring = jn.graphs.ring(2).decorated(**factors)
    run = jn.simulate(ring, KINESIN.at(NANOMOLAR, unit=8.0), time=seconds, warmup=10, key=0, progress=False)
    speed = np.asarray(run.current / run.density) * STEP
    blocked = 1 - speed / (SPEED * factors["speed"])
    return speed, 1 / (KINESIN.detachment * factors["detachment"] + KINESIN.facilitated * blocked)


def motility_table(clean, noise, rng, **how):
    columns = {"c (nM)": NANOMOLAR}
    for name, unit, values in zip(("speed", "dwell time"), ("um/s", "s"), clean, strict=True):
        columns[f"{name} ({unit})"] = values * rng.normal(1, noise, len(values))
        columns[f"{name} SEM ({unit})"] = noise * values
    return jn.read_measurements(columns, **how)
