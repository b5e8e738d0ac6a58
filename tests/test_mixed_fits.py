"""Fits of a motor among others, by the pair theory and on the lattice. All data are synthetic."""

import numpy as np
import pytest

import jaxnet as jn
from jaxnet._laboratory import simulated
from jaxnet._process.cautions import PoorTheory

MOTOR = jn.Motor(speed=0.8, step=0.008, detachment=0.8)
DOTS = np.array([0.0, 0.5, 1.0, 2.0])


def roadblocks():
    """A lone motor runs until it detaches or meets one, and stays for as long as ever."""
    speeds = MOTOR.speed / (1 + DOTS * MOTOR.speed / MOTOR.detachment)
    return {"obstacles (1/um)": DOTS, "speed (um/s)": speeds, "SEM": 0.02 * speeds}


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(simulated, "TRIES", (2e5, 6e5))


@pytest.mark.slow
def test_speed_among_roadblocks_gives_the_lifetime():
    how = {"among": {"dots": jn.Obstacle(density=1.0)}, "engine": "lattice", "key": 0}
    fit = jn.fit_motor(roadblocks(), **how)
    for name in ("speed", "detachment"):
        assert fit.params[name] == pytest.approx(getattr(MOTOR, name), abs=2 * fit.stderr[name])
        assert fit.stderr[name] < 0.1
    assert fit.curves[0].x_label == "amount (1/µm)"


@pytest.mark.slow
def test_the_lattice_mends_a_dense_pausing_motor_of_which_the_theory_warns():
    truth, amounts = MOTOR.replace(attachment=0.01, pause=0.5, resume=2.0), np.array([5.0, 20.0, 80.0])
    ring, speeds = jn.Network.from_filaments([[(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]]), []
    for mixture in (jn.Mixture({"a": truth.at(amount)}) for amount in amounts):
        speeds.append(
            jn.observables.motility(mixture, ring, jn.simulate(ring, mixture, time=600, key=0))["a"].speed
        )
    table = {"c (nM)": amounts, "speed (um/s)": speeds, "SEM": 0.03 * np.array(speeds)}
    with pytest.warns(PoorTheory, match='engine="lattice"'):
        assert (
            jn.fit_motor(table, truth, "attachment", starts=1).intervals["attachment"][0] > truth.attachment
        )
    low, high = jn.fit_motor(table, truth, "attachment", starts=1, engine="lattice", key=0).intervals[
        "attachment"
    ]
    assert 0.008 < low < truth.attachment < high < 0.012


@pytest.mark.slow
def test_a_profile_on_the_lattice():
    truth, x = MOTOR.replace(attachment=0.02, end=3.0), np.arange(-0.4, 1.4, 0.1)
    seen = np.asarray(jn.observables.intensity(truth, x, 1.0, 1.0, blur=0.1, scale=1e3, background=50))
    table = {"x (um)": x, "intensity": seen, "SEM": np.full(len(x), 1.0)}
    profile = jn.read_measurements(table, length=1.0, plus_end="right", blur=0.1, concentration=1.0)
    fit = jn.fit_motor(profile, truth, "end", engine="lattice", key=0)
    assert fit.params["end"] == pytest.approx(truth.end, rel=0.15)


MISTAKES = {
    "say of what": (roadblocks(), {}),
    "with a `key`": (roadblocks(), {"engine": "lattice"}),
    "are for tables of motility and profiles": (
        {"length (um)": [1, 2], "jam (um)": [0.4, 0.9]},
        {"among": {"dots": jn.Obstacle(1.0)}},
    ),
    "nothing without `pause`": ({"c (nM)": [1, 2], "speed (um/s)": [0.4, 0.3]}, {"free": ["resume"]}),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises(ValueError, match=words):
        jn.fit_motor(MISTAKES[words][0], MOTOR, **MISTAKES[words][1])
