"""Fits on the lattice, posteriors and plans, each against repeated synthetic experiments. Arguments pick
some."""

import functools
import sys
import warnings
from unittest import mock

import numpy as np
from scipy import stats

import jaxnet as jn
from experiments import crowds, pausing
from experiments.filming import filmed
from experiments.validation.microscope import KIP, report
from jaxnet._laboratory import simulated

RATES = "speed", "attachment", "detachment", "pause", "resume", "end"
SETTINGS, FAST = (
    ("concentration", "length", "duration", "interval"),
    {"speed": 0.6, "detachment": 0.4, "end": 3.0},
)
IMAGES = {  # changes to the motor, and then the settings
    "profile": [
        ({}, 1, 4),
        ({}, 1, 2),
        ({}, 0.3, 10),
        ({"end": 4.0}, 5, 4),
        (FAST, 10, 5),
        ({"size": 2.0}, 1, 4),
    ],
    "kymograph": [
        ({}, 2, 4, 100, 1),
        ({}, 1, 4, 200, 1),
        ({"end": 3.0}, 8, 4, 100, 1),
        (FAST, 30, 5, 30, 0.2),
        ({}, 6, 4, 100, 0.5),  # from here on, they had no part in choosing the plan's constant
        ({}, 2, 8, 300, 2),
        ({"end": 1.5}, 3, 3, 200, 2),
    ],
}


def lattice(sets=30, noise=0.02):
    """Dimers with strong `facilitated`. The fits simulate a quarter as long as usual, so their own noise
    counts."""
    rng, clean = np.random.default_rng(0), crowds.motility(dict.fromkeys(crowds.TAU, 1.0), 1500)
    tables = [crowds.motility_table(clean, noise, rng) for _ in range(sets)]
    given = jn.Motor(step=crowds.STEP, size=2.0), ["speed", "attachment", "detachment", "facilitated"]
    report("Theory", crowds.KINESIN, [jn.fit_motor(table, *given) for table in tables])
    with mock.patch.object(simulated, "TRIES", tuple(np.divide(simulated.TRIES, 4))):
        fits = [
            jn.fit_motor(table, *given, engine="lattice", key=k, progress=False)
            for k, table in enumerate(tables)
        ]
    report("Lattice", crowds.KINESIN, fits)


def posteriors(sets=100, factor=1.4):
    """The truth is drawn from the prior, so its rank among the draws is uniform."""
    rng, film, ranks = np.random.default_rng(0), pausing.FILM | {"duration": 1600.0}, []
    priors = {
        name: (getattr(pausing.MOTOR, name) / factor, getattr(pausing.MOTOR, name) * factor) for name in RATES
    }
    for key in range(sets):
        truth = {name: getattr(pausing.MOTOR, name) * factor ** rng.normal(0, 1 / 1.96) for name in RATES}
        tracks = pausing.read(pausing.lone(pausing.MOTOR.replace(**truth), rng, **film), **film)
        draws = jn.fit_motor(tracks, free=RATES, starts=1).posterior(
            200, key=key, chains=1, warmup=100, priors=priors
        )
        ranks.append([float((draws[name] < value).mean()) for name, value in truth.items()])
    for name, own in zip(RATES, np.transpose(ranks), strict=True):
        print(
            f"Ranks of {name} by fifths: {np.histogram(own, 5, (0, 1))[0]}.",
            f"Uniform with p = {stats.kstest(own, 'uniform').pvalue:.2f}",
        )


def _beside(name, plan, fits, motor):
    for rate in (rate for rate in plan if rate != "tracks"):
        misses = np.log([fit.params[rate] / getattr(motor, rate) for fit in fits])
        scatter = (
            stats.iqr(misses, rng=(15.87, 84.13)) / 2
            if name in ("profile", "kymograph")
            else misses.std(ddof=1)
        )
        print(
            f"{name}, {rate}: planned {float(plan[rate]):.1%}, scatter {scatter:.1%} in {len(fits)} fits",
            flush=True,
        )


def plans(sets=100):
    rng = np.random.default_rng(0)
    for name, motor in (
        ("steady tracks", pausing.MOTOR.replace(pause=None, resume=None, end=None)),
        ("tracks", pausing.MOTOR),
    ):
        plan = jn.precision(motor, "tracks", **pausing.FILM)
        fits = [
            jn.fit_motor(pausing.read(pausing.lone(motor, rng, **pausing.FILM)), starts=1)
            for _ in range(sets)
        ]
        _beside(name, plan, fits, motor)


def images(kind, sets=100):
    """The scatter of an image's rates has long tails, so it is half the span of the middle 68%."""
    for changes, *values in IMAGES[kind]:
        motor, own = KIP.replace(**changes), dict(zip(SETTINGS, values, strict=False))
        plan, made = jn.precision(motor, kind, **own), filmed(motor, kind, sets, 1, **own)
        print(changes, own)
        _beside(kind, plan, [jn.fit_motor(one, motor, [*plan], throw=False) for one in made], motor)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jn.use_cache()
    parts = {"lattice": lattice, "posteriors": posteriors, "plans": plans}
    parts |= {kind: functools.partial(images, kind) for kind in IMAGES}
    for part in sys.argv[1:] or parts:
        parts[part]()
