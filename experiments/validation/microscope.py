"""Bias and coverage of fits to synthetic tracks and images. Arguments pick some, and a number their sets."""

import itertools
import sys
import warnings

import numpy as np

import jaxnet as jn
from experiments import meshes, microscope
from experiments.benchmarks.timing import row

WALKER = jn.Motor(speed=0.8, step=microscope.STEP, attachment=0.004, detachment=0.2)
FILM = {"length": 4.0, "duration": 200.0, "interval": 0.4, "bleaching": 0.1}
KIP = jn.Motor(speed=0.1, step=microscope.STEP, attachment=0.008, detachment=0.03, end=0.6)


def report(case, truth, fits):
    """An undetermined rate counts as covered, and toward no bias."""
    for name in (name for name in jn.Motor.units if name in fits[0].params):
        true, fixed = getattr(truth, name), [fit for fit in fits if name not in fit.undetermined]
        missed = sum(not fit.intervals[name][0] <= true <= fit.intervals[name][1] for fit in fixed)
        values = np.array([fit.params[name] / true for fit in fixed] or [np.nan])
        bias, poor = (
            (values.mean() if "tracks" in fits[0].observable else np.median(values)) - 1,
            np.mean([fit.p_value < 1e-3 for fit in fits]),
        )
        shares = (f"{share:.0%}" for share in (1 - missed / len(fits), 1 - len(fixed) / len(fits), poor))
        row(case, len(fits), f"`{name}`", f"{bias:+.1%}", f"{values.std():.1%}", *shares)


def tracks(sets=200):
    """About 300 tracks each, on a filament as long as a lone motor's run."""
    rng, told = np.random.default_rng(0), {k: v for k, v in FILM.items() if k != "interval"}

    def read(table, **how):
        return jn.read_measurements(table, plus_end="right", **told, **how)

    def lattices(motor, concentration, labelled):
        how = {"concentration": concentration, "labelled": labelled}
        while True:
            yield from (read(table, **how) for table in microscope.lattice_tracks(motor, rng, **FILM, **how))

    lone = {"concentration": 0.1, "lanes": 13}
    tables = (microscope.lone_tracks(WALKER, rng, **FILM, **lone) for _ in range(sets))
    report("Lone motors", WALKER, [jn.fit_motor(read(table, **lone)) for table in tables])
    crowded = itertools.islice(lattices(WALKER, 25.0, 0.055), sets)
    report("Lattice, 5.5% labelled", WALKER, [jn.fit_motor(one) for one in crowded])
    dimer, free = (
        WALKER.replace(size=2.0, facilitated=0.3),
        ["speed", "attachment", "detachment", "facilitated"],
    )
    series = zip(*(lattices(dimer, *how) for how in ((2.0, 0.25), (12.0, 0.04), (40.0, 0.015))), strict=False)
    fits = [jn.fit_motor(tables, jn.Motor(size=2.0), free) for tables in itertools.islice(series, sets // 4)]
    report("Lattice, dimers at three concentrations", dimer, fits)


def kymographs(sets=15):
    rng = np.random.default_rng(0)
    cases = {
        "Jam": (KIP, 2.0, 4.0),
        "Dilute, with a jam": (KIP, 0.6, 1.6),
        "Dilute": (KIP.replace(end=5.0), 0.2, 4.0),
    }
    for name, (motor, concentration, length) in cases.items():
        how = {
            "concentration": concentration,
            "length": length,
            "plus_end": "right",
            "pixel": 0.1,
            "interval": 1.0,
        }
        runs = microscope.floods(motor, concentration, length, 1.0, 100, sets)
        images = (
            jn.read_measurements(microscope.kymograph(run, rng), observable="kymograph", blur=0.12, **how)
            for run in runs
        )
        report(f"Kymograph: {name.lower()}", motor, [jn.fit_motor(image, throw=False) for image in images])


def steady(sets=15):
    how = {"concentration": 1.0, "length": 4.0, "plus_end": "right", "pixel": 0.1, "interval": 2.0}
    rng, runs = np.random.default_rng(0), microscope.floods(KIP, 1.0, 4.0, 2.0, 200, sets)[:, 100:]
    images = (
        jn.read_measurements(microscope.kymograph(run, rng), observable="kymograph", **how) for run in runs
    )
    report("Kymograph: steady", KIP, [jn.fit_motor(one, jn.Motor(speed=0.1), throw=False) for one in images])


def micrographs(sets=12):
    rng, net = (
        np.random.default_rng(0),
        jn.Network.from_filaments(meshes.lines(8, 3, 10.0) + 1).crossed(0.2, 0.1),
    )
    for name, (motor, concentration) in {"jams": (KIP, 1.0), "dilute": (KIP.replace(end=3.0), 0.15)}.items():
        how = {"observable": "micrograph", "net": net, "concentration": concentration, "pixel": 0.1}
        places = microscope.snapshots(net, motor.at(concentration), sets, 300.0)
        images = (jn.read_measurements(microscope.micrograph(one, rng, 120), **how) for one in places)
        report(
            f"Micrograph: {name}",
            motor,
            [jn.fit_motor(one, jn.Motor(speed=0.1), throw=False) for one in images],
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jn.use_cache()
    row("Data", "Sets", "Rate", "Bias", "Scatter", "Covered", "Undetermined", "Poor")
    parts = {"tracks": tracks, "kymographs": kymographs, "steady": steady, "micrographs": micrographs}
    for part in [word for word in sys.argv[1:] if word in parts] or parts:
        parts[part](*(int(word) for word in sys.argv[1:] if word.isdecimal()))
