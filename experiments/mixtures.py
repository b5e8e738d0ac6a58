"""Seeded random mixtures, with every feature, on a filament or a mesh of crossing ones. All are synthetic."""

import dataclasses
from typing import NamedTuple

import numpy as np

import jaxnet as jn
from experiments import meshes

STEP, PER_NANOMOLAR = 0.008, 0.602214076
FAMILIES = ("obstacles", "opposing", "pauses", "speeds", "anything", "anything")


class Case(NamedTuple):
    """`covered` is the share of the sites that the isotherms and obstacles would take."""

    family: str
    covered: float
    lines: list
    crossing: dict
    lanes: int
    profile: dict
    kinds: dict
    switching: dict

    def on(self, copies=1):
        """The network and the mixture. Copies lie side by side, and average over the places of obstacles."""
        lines = [np.add(line, (20 * (k % 40), 20 * (k // 40))) for k in range(copies) for line in self.lines]
        net = jn.Network.from_filaments(lines).replace(lanes=self.lanes)
        net = net.crossed(**self.crossing) if net.n_segments > len(lines) else net
        for name, values in self.profile.items():
            net = net.decorated(**{name: [values if v > 1 else 1.0 for v in net.length]}, kind="a")
        pooled = {k: v for k, v in self.kinds.items() if getattr(v, "volume", None)}
        pooled = {k: dataclasses.replace(v, volume=copies * v.volume) for k, v in pooled.items()}
        return net, jn.Mixture(self.kinds | pooled, self.switching)

    @property
    def motors(self):
        return {name: kind.motor for name, kind in self.kinds.items() if hasattr(kind, "motor")}

    @property
    def sites(self):
        return self.lanes * sum(np.linalg.norm(np.diff(v, axis=0), axis=1).sum() for v in self.lines) / STEP


def case(seed):
    """Runs are 50 to 1,000 steps long. A family other than "anything" has only its own reason to queue."""
    rng, family = np.random.default_rng([35, seed]), FAMILIES[seed % len(FAMILIES)]

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def has(chance, feature=None):
        return family == feature or (family == "anything" and rng.random() < chance)

    covered, lanes, size = spread(0.001, 0.3), int(rng.choice([1, 1, 1, 3, 13])), spread(2, 8)
    lines = list(meshes.lines(4, seed, size)) if rng.random() < 0.5 else [np.array([(0, 0), (size, 0)])]
    directions = [1, *[-1] * has(0.5, "opposing"), *[1] * has(0.3, "speeds")]
    blocks = has(0.4, "obstacles")
    shares, kinds = covered * rng.dirichlet([3] * (len(directions) + blocks)), {}
    for name, direction, share in zip("abc", directions, shares, strict=False):
        hop, footprint = spread(25, 125), float(rng.choice([1, 2, 2, 3]))
        leaving = hop / spread(50, 1000)
        optional = {
            "facilitated": (rng.random() < 0.5, leaving * spread(0.5, 10)),
            "backstep": (rng.random() < 0.15, spread(0.02, 0.1)),
            "entry": (rng.random() < 0.2, hop * share / footprint * spread(0.2, 1)),
            "pause": (has(0.5, "pauses"), leaving * spread(0.3, 5)),
            "dodge": (lanes > 1 and rng.random() < 0.6, spread(0.5, 30)),
            "sidestep": (lanes > 1 and rng.random() < 0.3, spread(0.1, 3)),
        }
        rates = {k: value for k, (wanted, value) in optional.items() if wanted}
        rates |= {"resume": rates["pause"] * spread(1, 10)} if "pause" in rates else {}
        landing = leaving * share / footprint / (1 - covered) ** footprint
        rates |= {"size": footprint, "direction": direction, "end": hop * spread(0.03, 1)}
        kinds[name] = jn.Motor(hop * STEP, STEP, landing, leaving, **rates).at(1.0)
    if blocks:
        footprint, lifetime = float(rng.choice([1, 2, 3])), spread(1, 30) if rng.random() < 0.5 else None
        kinds["dots"] = jn.Obstacle(lanes * shares[-1] / footprint / STEP, footprint, lifetime)
    switching, profile = {}, {}
    if len(directions) > 1 and has(0.4):
        switching = {("a", "b"): spread(0.03, 3), ("b", "a"): spread(0.03, 3)}
    if rng.random() < 0.25:
        profile = {str(rng.choice(["speed", "attachment", "detachment"])): [spread(0.3, 3) for _ in range(3)]}
    crossing = {"switch": rng.uniform(0, 0.3), "detach": rng.uniform(0, 0.1), "pause": spread(1, 5)}
    found = Case(family, covered, lines, crossing, lanes, profile, kinds, switching)
    if not switching and rng.random() < 0.15:
        pool = max(found.sites * shares[0] * spread(0.5, 3), 30)
        kinds["a"] = dataclasses.replace(kinds["a"], volume=pool / PER_NANOMOLAR)
    return found


def simulated(case, tries=4e7):
    """Each motor's density and current, with their errors. It takes about so many `tries`."""
    lifetime = max(1 / motor.detachment for motor in case.motors.values())
    lifetime = max(lifetime, getattr(case.kinds.get("dots"), "lifetime", None) or 0)
    each = max(motor.speed for motor in case.motors.values()) / STEP * case.covered * case.sites / 2
    copies = int(np.clip(tries / (each * 16 * lifetime), 1, 1500 / len(case.lines)))
    time = max(tries / (each * copies), 16 * lifetime) - 4 * lifetime
    run = jn.simulate(*case.on(copies), time=time, warmup=4 * lifetime, key=0, progress=False)
    names = "density", "current", "density_error", "current_error"
    return np.array([[getattr(run.kinds[kind], name) for name in names] for kind in case.motors])
