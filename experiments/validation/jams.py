"""The mean current in jams: of single segments that the fit did not see, and of Kip3 on a filament."""

import itertools
import warnings

import jax
import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import row
from experiments.finite import jams
from jaxnet._laws import finite

KIP3 = jn.Motor.preset("kip3").replace(step=0.008, end=2.0)
SITES, SIZES = 500, ((1,), (2,), (3, 4, 6))  # 4 µm; and those of each row
MOTORS = {}, {"facilitated": 0.01}, {"size": 2}, {"size": 3}, {"size": 2, "facilitated": 0.01, "end": 0.1}
CONCENTRATIONS, CROSSINGS, EVENTS = (100.0, 1e3, 1e4), (1, 2, 10), 20_000_000


def _traced(rates):
    """The two currents, and whether the solve warns."""
    with warnings.catch_warnings(record=True, action="always") as said:
        return *jams.traced(*rates), len(said)


def _cells(errors):
    return (f"{np.sqrt(np.mean(v**2)):.1%}, {v.max():.1%}, {np.mean(v < 0.05):.0%}" for v in errors)


def segments():
    row("Size", "A segment's mean current: rms, worst, within 5%", "A traced filament's", "Leaving its tip")
    for sizes in SIZES:
        rates = jams.drawn(150, np.random.default_rng(7), sizes)
        found = jax.jit(finite.flow)(jams.setting(rates)).current, *np.array([*map(_traced, rates.T)]).T[:2]
        row(sizes, *_cells(np.abs(np.array(found) / jams.simulated(rates, rows=(2, 4, 1)) - 1)))


def unwarned(count=200):
    """With tips that let go up to ten times as fast as a step. Their exits are few, so the runs are long."""
    row("Size", "Warned", "The others' mean current: rms, worst, within 5%", "Leaving the tip")
    for sizes in SIZES:
        rates = jams.drawn(count, np.random.default_rng(8), sizes, (1e-3, 10))
        *found, warned = np.array([*map(_traced, rates.T)]).T
        true = jams.simulated(rates[:, warned == 0], 4 * jams.EVENTS, rows=(4, 1))
        row(sizes, f"{np.mean(warned > 0):.0%}", *_cells(np.abs(np.array(found)[:, warned == 0] / true - 1)))


def errors_of(changes, events=EVENTS):
    """Beside the simulation in C, which makes no try in vain. `simulate` would take hours at 10 µM."""
    own = KIP3.replace(**{"size": 1, "facilitated": 0.0} | changes)
    per_second = [[0, own.end, c * own.attachment, own.detachment, own.facilitated] for c in CONCENTRATIONS]
    rates = np.array([[*np.multiply(v, own.step / own.speed), SITES, own.size] for v in per_second])
    return [jams.traced(*v) for v in rates] / jams.simulated(rates.T, events, rows=(4, 1)).T - 1


def filament():
    row("Motor", *(f"{concentration:g} nM: mean, leaving" for concentration in CONCENTRATIONS))
    for changes in MOTORS:
        row(changes, *(f"{mean:+.1%}, {leaving:+.1%}" for mean, leaving in errors_of(changes)))


def steady(net, bath):
    return jn.solve(net, bath, sites=True)


def crossed_by(count, bath, engine=steady):
    """The steps in a second and the motors, on a filament with so many idle crossings."""
    others = [[(x, -1), (x, 1)] for x in np.linspace(0, 4, count + 2)[1:-1]]
    net = jn.Network.from_filaments([[(0, 0), (4, 0)], *others])
    found, own = engine(net, bath), net.filament == 0
    sites = found.site_counts()[own] + 2 * (np.arange(count + 1) < count)  # with those of the next crossing
    return np.array([found.segment_current[own] @ sites, found.by_filament(net).motors.values[0]])


def flooded(net, bath):
    return jn.evolve(net, bath, [300.0], start=0.0).at(0)


def crossed():
    """Beside the theory of the uncut filament, since idle crossings change nothing on the lattice."""
    row("Engine", "Size", *(f"{count} crossings: current, motors" for count in CROSSINGS))
    engines = {"`sites=True`": steady, "`evolve`": flooded}
    for (name, engine), size in itertools.product(engines.items(), (1, 2, 3)):
        baths = [KIP3.replace(size=size).at(concentration) for concentration in (1.0, 10.0, *CONCENTRATIONS)]
        uncut, *cut = (np.array([crossed_by(k, bath, engine) for bath in baths]) for k in (0, *CROSSINGS))
        row(name, size, *("{:.1%}, {:.1%}".format(*np.abs(found / uncut - 1).max(0)) for found in cut))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    segments()
    unwarned()
    filament()
    crossed()
