"""Pauses, waits at the tip and both directions, from synthetic tracks; and plans of such films."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxnet as jn
from experiments import pausing
from experiments.pausing import FILM, MOTOR
from jaxnet._laboratory import hidden, waiting
from jaxnet._laboratory.hidden import Gait, Outcomes, Steps
from tests.test_cli import folder, has_picture, run  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STEADY = MOTOR.replace(pause=None, resume=None, end=None)
RATES = "speed", "attachment", "detachment", "pause", "resume", "end"


def spots(motor=MOTOR, seed=0, **changes):
    return pausing.lone(motor, np.random.default_rng(seed), **FILM | changes)


def in_errors(fit, truth):
    return max(abs(fit.params[name] - value) / fit.stderr[name] for name, value in truth.items())


@pytest.fixture(scope="module")
def fit():
    return jn.fit_motor(pausing.read(spots(missed=0.05)))


@given(st.floats(1e-3, 1.5), st.floats(1e-3, 1.5))
def test_a_frame_has_the_law_of_the_two_states(stop, go):
    chance, mean, *_ = (np.asarray(v)[:, :-1] for v in Outcomes.of(Gait(1.0, stop, go, 0.0, 0.0, 0.0)))
    np.testing.assert_allclose(chance.sum(1), linalg.expm(np.array([[-stop, stop], [go, -go]])), atol=1e-3)
    settled, kept = go / (stop + go), -np.expm1(-stop - go) / (stop + go)
    of_five_bins = (stop + go) / (12 * 5**2)  # how far a bin's mean share lies from its middle
    np.testing.assert_allclose(
        (chance.sum(2) * mean).sum(1), settled + (np.array([1, 0]) - settled) * kept, atol=of_five_bins
    )


def test_a_steady_track_with_gaps_has_its_gaussian_likelihood():
    """At this speed, so little dispersion means strides that are too many to be skewed."""
    seen, speed, noise, dispersion = np.array([1, 1, 0, 0, 1, 1, 0, 1], bool), 160.0, 0.03, 1e-3
    frames = np.diff(np.flatnonzero(seen), prepend=-1)
    shared = (noise**2 + 1e-6) * linalg.toeplitz([2, -1, 0, 0, 0])
    law = stats.multivariate_normal(speed * frames, shared + np.diag(dispersion * frames))
    moved, begins = np.zeros(len(seen)), np.arange(len(seen)) == 0
    moved[seen] = law.rvs(random_state=0)
    found = hidden.scores(
        np.log([speed, 1e-15, 1, 1e-9, noise, dispersion]), Steps(begins, begins, seen, moved)
    )
    assert found.values.sum() - seen.sum() * np.log(2 * np.pi) / 2 == pytest.approx(
        law.logpdf(moved[seen]), abs=1e-3
    )


def test_a_step_has_the_skew_of_its_strides():
    """A Gaussian is off by a quarter in the lower tail, where brief pauses lie."""
    strides, noise, moved = np.arange(80), 0.02, np.linspace(0.04, 0.28, 25)
    each = stats.norm.pdf(moved[:, None], 0.008 * strides[None], np.sqrt(2 * (noise**2 + 1e-6)))
    alone, logs = np.ones(len(moved), bool), np.log([0.16, 1e-9, 1, 1e-9, noise, 0.008 * 0.16])
    found = np.exp(hidden.scores(logs, Steps(alone, alone, alone, moved)).values) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(found, each @ stats.poisson.pmf(strides, 20), rtol=0.06)


def test_a_wait_at_the_tip_has_the_law_of_its_rates():
    rates = np.array(
        [[-MOTOR.pause - MOTOR.end, MOTOR.pause], [MOTOR.resume, -MOTOR.resume]]
    ) - 0.25 * np.eye(2)
    left = np.array(
        [[linalg.expm(0.2 * (age + k + 0.5) * rates)[0].sum() for k in (0, 1)] for age in waiting.AGES[:20]]
    )
    np.testing.assert_allclose(
        waiting.hazards(MOTOR, 0.05, 0.2, 0.0, 1e-9)[:20], 1 - left[:, 1] / left[:, 0], rtol=1e-6
    )


def test_the_default_fit_finds_pauses_and_the_end(fit):
    assert in_errors(fit, {name: getattr(MOTOR, name) for name in RATES}) < 3
    assert fit.p_value > 0.01
    assert "The tracks show pauses" in fit.summary()


def test_a_plan_foresees_the_errors_of_that_fit(fit):
    plan = jn.precision(MOTOR, "tracks", **FILM | {"duration": [1000, 4000]})
    for name in RATES:
        np.testing.assert_allclose(plan[name] * [1, 2], fit.stderr[name] / fit.params[name], rtol=0.25)
    with pytest.raises(ValueError, match="takes no `blur`"):
        jn.precision(MOTOR, "tracks", **FILM, blur=0.1)


def test_steady_motors_are_not_said_to_pause_and_a_mean_speed_is_marked():
    for spread in (0, 0.2):
        found = jn.fit_motor(pausing.read(spots(STEADY, spread=spread)))
        assert (*found.params, "no clear pauses" in found.summary()) == (*RATES[:3], True)
    assert "`speed` is a mean" in jn.fit_motor(pausing.read(spots()), free=RATES[:3]).cautions[-1]


def test_pauses_that_are_asked_for_and_absent_get_an_upper_limit():
    tracks = pausing.read(spots(STEADY, duration=200), duration=200)
    assert (
        jn.fit_motor(tracks, jn.Motor(resume=0.8), (*RATES[:3], "pause"), starts=1).intervals["pause"][1]
        < 0.05
    )


def test_tracks_in_two_directions_are_two_kinds(folder):  # noqa: F811
    ahead, back = spots(STEADY), spots(MOTOR.replace(speed=0.4), 1)
    back = back.assign(track=back.track + 10**6, **{"x (um)": FILM["length"] - back["x (um)"]})
    jn.fit_motor(tracks := pausing.read(pd.concat([ahead, back]))).save("both.json")
    found = jn.read_fit("both.json")
    assert in_errors(found, {"speed": 0.8, "attachment": 0.004}) < 3
    assert in_errors(found.backward, {"speed": 0.4, "attachment": 0.004, "pause": 0.4}) < 3
    assert jn.fit_motor(tracks, jn.Motor(direction=-1)).motor.pause == pytest.approx(
        found.backward.motor.pause
    )
    assert (
        found.backward.motor.direction,
        json.loads((folder / "both.json").read_text())["format_version"],
    ) == (-1, 3)


def test_tracks_that_turn_give_reversals():
    found = jn.fit_motor(pausing.read(spots(MOTOR.replace(end=None), back=0.5)))
    truth = {"speed": 0.8, "speed_back": 0.5, "reversal": 0.4, "reversal_back": 0.8, "detachment": 0.2}
    assert in_errors(found, truth) < 3


def test_the_picture_colours_tracks_by_their_true_state(fit):
    tracks = next(curve for curve in fit.curves if curve.label.startswith("position"))
    step, joined = np.diff(tracks.data), np.diff(tracks.x[:, 1]) == 0
    paused = (tracks.prediction[1:] + tracks.prediction[:-1]) / 2
    assert np.median(step[joined & (paused > 0.9)]) == pytest.approx(0, abs=0.01)
    assert np.median(step[joined & (paused < 0.1)]) == pytest.approx(0.16, abs=0.01)
    assert len(jn.plot.motor_fit(fit)) == len(fit.curves)


@pytest.mark.slow
def test_the_command_goes_from_a_file_to_a_posterior(folder, fit, monkeypatch):  # noqa: F811
    monkeypatch.setattr(
        jn.Fit, "posterior", functools.partialmethod(jn.Fit.posterior, 300, chains=1, warmup=100)
    )
    spots(missed=0.05).to_csv("a.csv", index=False)
    flags = " ".join(f"--{name} {value}" for name, value in FILM.items())
    run(f"fit a.csv {flags} --posterior a.nc --corner a.png --save a.json")
    draws = xr.load_dataset("a.nc")
    for name in RATES:
        np.testing.assert_allclose(
            [draws[name].median(), draws[name].std()],
            [fit.params[name], fit.stderr[name]],
            atol=0.3 * fit.stderr[name],
        )
    assert has_picture("a.png")
    assert jn.read_fit("a.json").motor.pause == pytest.approx(fit.motor.pause)


def test_single_strides_of_a_slow_motor_are_no_pauses():
    slow, film = (
        STEADY.replace(speed=0.03, detachment=0.05),
        {"interval": 0.05, "duration": 100.0, "bleaching": 0.0},
    )
    found = jn.fit_motor(pausing.read(spots(slow, noise=0.002, **film), **film))
    assert ("pause" in found.params, found.params["speed"]) == (False, pytest.approx(0.03, rel=0.05))
