"""`read_measurements` and `fit_motor`, on synthetic tables."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from experiments import synthetic
from tests.support import REGULAR

MOTOR = synthetic.MOTOR
TRACKS = Path(__file__).parents[1] / "notebooks" / "data" / "synthetic_tracks.csv"


@pytest.mark.slow
def test_intervals_hold_although_filaments_differ_in_brightness_and_position():
    truth = {"entry": MOTOR.entry, "end": MOTOR.end} | synthetic.OPTICS
    tables = (synthetic.table(np.random.default_rng(seed), 5, 1.6) for seed in range(4))
    fits = [jn.fit_motor(table, MOTOR, ["entry", "end"], starts=1) for table in tables]
    scores = [(f.params[name] - value) / f.stderr[name] for f in fits for name, value in truth.items()]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5
    # A spread of 40% among five filaments, by Student's t, is 25%.
    assert 0.15 < np.median([f.stderr["scale"] / f.params["scale"] for f in fits]) < 0.4
    assert all("the data need it" in f.notes[-1] for f in fits)


def test_tables_share_the_motor_and_keep_their_own_background_and_position(tmp_path):
    first, other = (synthetic.traces(np.random.default_rng(k), 8, 0.8, c) for k, c in enumerate((1.0, 0.5)))
    other = {"x (um)": other["x (um)"] + 2, "cell": other["cell"] + 5000}
    tables = [
        jn.read_measurements(t, length=0.8, concentration=c, plus_end="left")
        for t, c in ((first, 1), (other, "500pM"))
    ]
    result = jn.fit_motor(tables, MOTOR, ["entry", "end"], starts=1)
    assert result.motor.entry == pytest.approx(MOTOR.entry, abs=3 * result.stderr["entry"])
    np.testing.assert_allclose(result.params["background"], [2000, 7000], atol=200)
    np.testing.assert_allclose(result.params["plus_end"], [0.65, 2.65], atol=0.2)
    result.save(tmp_path / "fit.json")
    back = jn.read_fit(tmp_path / "fit.json")
    assert (str(back), back.motor.end) == (str(result), result.motor.end)
    assert back.to_xarray().equals(result.to_xarray())
    assert len(jn.plot.motor_fit(back)) == 2


def test_tables_that_differ_in_brightness_can_have_separate_scales():
    x, given = np.arange(-0.3, 1.1, 0.05), {"length": 0.8, "concentration": 1.0, "plus_end": "right"}
    clean = np.asarray(jn.observables.intensity(MOTOR, x, 1.0, 0.8, blur=0.1))
    tables = [
        jn.read_measurements({"x (um)": x, "intensity": 50 + scale * clean, "SEM": 1 + 0 * x}, **given)
        for scale in (900, 2700)
    ]
    result = jn.fit_motor(tables, MOTOR, "end", separate="scale", starts=1)
    np.testing.assert_allclose([*result.params["scale"], result.motor.end], [900, 2700, MOTOR.end], rtol=1e-3)


def test_tracks_are_averaged_alike_from_a_file_a_frame_and_arrays():
    frame = pd.read_csv(TRACKS)
    columns, units = (
        {"concentration": 1, "speed": 2, "dwell_time": 3},
        {"concentration": "nM", "speed": "nm/s"},
    )
    bare = jn.read_measurements(frame.to_numpy(), columns=columns, units=units | {"dwell_time": "s"})
    means = frame.groupby("concentration (nM)").mean()
    for table in (jn.read_measurements(TRACKS), jn.read_measurements(frame), bare):
        np.testing.assert_allclose(table.observed["speed (µm/s)"].values, means["speed (nm/s)"] / 1000)
        relative = table.observed["dwell time (s)"].errors / means["dwell time (s)"]
        np.testing.assert_allclose(relative, 12**-0.5, rtol=0.3)  # of an exponential distribution


def test_a_combination_has_the_interval_that_it_would_have_alone():
    t = np.linspace(0, 4, 12)
    both = jn.fit(lambda p: p["a"] * p["b"] * t, {"a": 1.0, "b": 3.0}, 2 * t, 0.1)
    half = 1.96 * 0.1 / np.linalg.norm(t)
    np.testing.assert_allclose(both.combinations["a × b"], [2, 2 - half, 2 + half], atol=half / 30)
    assert list(both.combinations) == ["a × b"]
    assert both.intervals["a"].tolist() == [0, np.inf]
    assert "inf" not in str(both)


def test_a_fit_of_format_1_opens_whole():
    result = jn.read_fit(Path(__file__).parent / "data" / "fit_format_1.json")
    assert result.motor.speed == result.params["speed"] == pytest.approx(0.4)
    assert "µm/s" in repr(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.read_measurements(TRACKS, length=2.0), "takes no `length`"),
        (lambda: jn.read_measurements({"x (um)": [0, 1], "cell": [1, 2]}), "needs its `length`"),
        (lambda: jn.read_measurements({"c (nM)": [1, 2], "speed (um/s)": [1]}), "one length"),
        (lambda: jn.fit_motor(TRACKS, free=["end"]), "'end' cannot be fitted here"),
        (
            lambda: jn.fit_motor([TRACKS, synthetic.table(np.random.default_rng(0), 2, 0.8)], MOTOR),
            "no column of errors",
        ),
        (lambda: jn.read_fit(TRACKS), "not a fit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_results_print_briefly_and_become_tables():
    net = jn.Network.from_edges(["a", "b"], ["b", "a"])
    state, run = (
        jn.solve(net, jn.TASEP([0.2, 0.8])),
        jn.simulate(net, jn.TASEP(0.5), sites=4, time=2e4, key=0),
    )
    assert "1 HD, 1 LD" in repr(state)
    assert "settled  yes" in repr(run)
    assert "float64" in repr(jax.eval_shape(lambda: state))
    assert state.to_xarray(net).junction_density.sel(junction="b").values == pytest.approx([0.2, 0.8])
    assert run.to_xarray(net).segment_density_error.target.values.tolist() == ["b", "a"]
    with pytest.raises(ValueError, match="computed on"):
        state.to_xarray(REGULAR)
    assert "plot" in dir(jn)


def test_a_fit_whose_labels_match_no_parameter_is_damaged(tmp_path):
    saved = json.loads((Path(__file__).parent / "data" / "fit_format_1.json").read_text())
    saved["labels"][0] = "other"
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="is damaged"):
        jn.read_fit(tmp_path / "fit.json")
