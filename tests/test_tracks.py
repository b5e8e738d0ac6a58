"""Single-molecule tracks: their formats, their account, and their likelihood. All data are synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnet as jn
from experiments import microscope
from jaxnet._laboratory.survival import LANDINGS, SPEED, SURVIVAL
from tests.test_cli import folder, has_picture, run  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MOTOR = jn.Motor(speed=0.8, step=0.008, attachment=0.004, detachment=0.2)
HOW = {"concentration": 0.1, "lanes": 13, "length": 4.0, "bleaching": 0.1}
FREE = ("speed", "attachment", "detachment")


def spots(duration=60.0, seed=0, **changes):
    how = HOW | {"duration": duration, "interval": 0.4} | changes
    return pd.DataFrame(microscope.lone_tracks(MOTOR, np.random.default_rng(seed), **how))


SPOTS = spots()
TRACK, TIME, X = (SPOTS[name].to_numpy() for name in SPOTS)
FRAME = np.rint(TIME / 0.4).astype(int)


def numbers(source, **how):
    found = jn.read_measurements(source, **how).observed
    return np.concatenate([found[label].values for label in (SURVIVAL, SPEED, LANDINGS) if label in found])


def test_many_tracks_give_the_rates_where_plain_means_do_not():
    table = spots(8000.0)
    fit = jn.fit_motor(jn.read_measurements(table, duration=8000, plus_end="right", **HOW))
    for name in FREE:
        assert fit.params[name] == pytest.approx(getattr(MOTOR, name), abs=2.5 * fit.stderr[name])
        assert fit.stderr[name] < 0.025 * fit.params[name]
    assert fit.p_value > 0.01
    assert table.groupby("track")["x (um)"].agg(np.ptp).mean() < 0.4 * MOTOR.speed / MOTOR.detachment


def test_the_likelihood_by_hand():
    """Of 13 trials after the second frame, three end a track. The last track lasts until the film ends."""
    spans = {0: (1, 4), 1: (2, 8), 2: (5, 9), 3: (6, 11)}
    rows = [(k, t, 0.5 * (t - a) + 0.01 * (-1) ** t) for k, (a, b) in spans.items() for t in range(a, b)]
    tracks = jn.read_measurements(pd.DataFrame(rows, columns=SPOTS.columns), duration=11, shortest=2)
    assert (tracks.observed[SURVIVAL].values, tracks.observed[SURVIVAL].trials) == ([3], [13])
    fit = jn.fit_motor(tracks)
    assert fit.params["detachment"] == pytest.approx(-np.log(1 - 3 / 13), rel=1e-4)
    chance = -np.expm1(-fit.intervals["detachment"])
    fall = 3 * np.log(3 / 13 / chance) + 10 * np.log(10 / 13 / (1 - chance))
    np.testing.assert_allclose(2 * fall, 3.841, rtol=0.01)
    assert "attachment" not in fit.params
    assert "landings cannot be counted" in fit.summary()


@pytest.mark.optimised
def test_crowded_tracks_of_the_lattice_fit_together():
    rng, film = np.random.default_rng(0), {"length": 4.0, "duration": 200.0, "bleaching": 0.1}
    series = [{"concentration": 2.0, "labelled": 0.6}, {"concentration": 30.0, "labelled": 0.05}]
    tables = [next(microscope.lattice_tracks(MOTOR, rng, interval=0.4, **film, **how)) for how in series]
    fit = jn.fit_motor(
        [jn.read_measurements(t, **film, **how) for t, how in zip(tables, series, strict=True)]
    )
    assert all(abs(fit.params[name] - getattr(MOTOR, name)) < 3 * fit.stderr[name] for name in FREE)
    assert fit.p_value > 0.01
    assert fit.curves[4].data[-1] < 0.75 * MOTOR.speed


def test_two_lifetimes_make_a_poor_fit():
    brief = spots(4000.0, bleaching=2.0, concentration=1.0)
    table = pd.concat([spots(4000.0, 1), brief.assign(track=brief.track + 10**6)])
    with pytest.warns(RuntimeWarning, match="Poor fit"):
        jn.fit_motor(jn.read_measurements(table, **HOW))


def lines(header, row, *columns):
    return header + "".join(row.format(*values) + "\n" for values in zip(*columns, strict=True))


FORMATS = {
    "shuffled.csv": (SPOTS.sample(frac=1, random_state=0).to_csv(index=False), {}),
    "german.csv": ("Versuch 3\n\n" + SPOTS.to_csv(index=False, sep=";", decimal=",").upper(), {}),
    "frames.csv": (
        lines("particle,frame,x\n", "p{},{},{}", TRACK, FRAME, X / 0.1),
        {"pixel": 0.1, "interval": "400ms"},
    ),
    "total.csv": (SPOTS.to_csv(index=False).replace("\n", "\n,s,um\n", 1) + "Total,9999,999\n", {}),
    "units.csv": (lines("id,t,x\n,ms,nm\n", "{},{},{}", TRACK, 400 * FRAME, 1000 * X), {}),
    "mirrored.csv": (
        lines("track,time_s,x_um\n", "{},{},{}", TRACK, TIME, 7 - X),
        {"origin": 3, "plus_end": "left"},
    ),
    "named.csv": (
        lines("who,when,where\n", "{},{},{}", TRACK, TIME, X),
        {"columns": {"track": "who", "time": "when", "x": "where"}, "units": {"time": "s", "x": "um"}},
    ),
    "pylake.csv": (
        lines(
            "# Exported with pylake\n# track index;time (pixels);coordinate (pixels);time (seconds);"
            "position (um);minimum observable duration (seconds)\n",
            "{};{:.18e};{:.18e};{:.18e};{:.18e};8.000000e-01",
            TRACK,
            FRAME,
            X * 10,
            TIME,
            X,
        ),
        {},
    ),
    "kymobutler.json": (
        json.dumps(
            {
                "ant": [
                    [
                        {"time": int(t) + 1, "space": 10 * x + 0.5}
                        for t, x in zip(FRAME[k == TRACK], X[k == TRACK], strict=True)
                    ]
                    for k in np.unique(TRACK)
                ],
                "ret": [],
            }
        ),
        {"pixel": 0.1, "interval": 0.4},
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_on_a_line_gives_the_same(folder, name):  # noqa: F811
    (folder / name).write_text(FORMATS[name][0])
    np.testing.assert_allclose(
        numbers(name, length=4, **FORMATS[name][1]), numbers(SPOTS, length=4), rtol=1e-9
    )


def trackmate(kind):
    """On a line from (1, 2) toward (0.6, 0.8)."""
    x, y, own = 1 + 0.6 * X, 2 + 0.8 * X, [np.flatnonzero(k == TRACK) for k in np.unique(TRACK)]
    if kind == "spots.csv":
        header = "ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
        header += (
            "Spot ID,Track ID,X,Y,Z,T,Frame\n" * 2 + ",,(micron),(micron),(micron),(sec),\n9999,,1,1,0,0,0\n"
        )
        return lines(header, "{},{},{},{},0.0,{},{}", range(len(X)), TRACK, x, y, TIME, FRAME)
    if kind == "tracks.xml":
        row = '<detection t="{}" x="{}" y="{}" z="0"/>'
        body = "".join(lines("<particle>", row, FRAME[k], x[k], y[k]) + "</particle>" for k in own)
        return f'<Tracks spaceUnits="micron" frameInterval="400" timeUnits="ms">{body}</Tracks>'
    row = '<Spot ID="{}" FRAME="{}" POSITION_T="{}" POSITION_X="{}" POSITION_Y="{}" POSITION_Z="0"/>'
    body = lines("", row, range(len(X)), FRAME, TIME, x, y)
    for number, k in enumerate([*own, own[0]]):
        edge = '<Edge SPOT_SOURCE_ID="{}" SPOT_TARGET_ID="{}"/>'
        body += lines(f'<Track TRACK_ID="{number}">', edge, k[:-1], k[1:]) + "</Track>"
    body += lines("<FilteredTracks>", '<TrackID TRACK_ID="{}"/>', range(len(own))) + "</FilteredTracks>"
    return f'<TrackMate><Model spatialunits="µm" timeunits="sec">{body}</Model></TrackMate>'


@pytest.mark.parametrize("kind", ["spots.csv", "tracks.xml", "session.xml"])
def test_trackmate_s_tracks_are_laid_on_their_filament(folder, kind):  # noqa: F811
    """It is traced from the wrong end, and another crosses it, which has no tracks."""
    (folder / kind).write_text(trackmate(kind), encoding="utf-8")
    net = jn.Network.from_filaments([[(3.4, 5.2), (1, 2)], [(0, 4), (4, 4)]])
    with pytest.warns(UserWarning, match="turned round"):
        np.testing.assert_allclose(numbers(kind, net=net), numbers(SPOTS, length=4), rtol=1e-6)
    with pytest.warns(UserWarning, match="Without `net`"):
        assert jn.read_measurements(kind).observed[SPEED].values == pytest.approx(0.8, rel=0.03)


def test_a_track_that_switches_or_splits_is_no_loss():
    net = jn.Network.from_filaments([[(0, 0), (9, 0)], [(2, -1), (2, 9)]])
    turning = [(0, t, min(0.5 * t, 2), max(0.5 * t - 2, 0)) for t in range(9)]
    splitting = [(1, t, 0.5 * t, 0) for t in (*range(6), 3, 4)]
    table = pd.DataFrame(turning + splitting, columns=[*SPOTS.columns, "y (um)"])
    with pytest.warns(UserWarning, match="1 tracks have two spots"):
        losses = jn.read_measurements(table, net=net, duration=20, shortest=1).observed[SURVIVAL]
    assert (losses.values, losses.trials) == ([0], [5 + 3])


@given(st.floats(0.01, 100), st.integers(2, 4))
def test_rounded_times_keep_their_frames(interval, digits):
    times = np.round(FRAME * interval, digits - int(np.log10(interval) // 1))
    found = jn.read_measurements(SPOTS.assign(**{"time (s)": times}))
    assert (found.film.last, found.film.interval) == (FRAME.max(), pytest.approx(interval, rel=2e-3))


def test_a_row_for_each_run_is_still_a_table_of_motility():
    runs = {"track": [1, 2], "t (s)": [3, 4], "x (um)": [1, 2], "c (nM)": [1, 2], "speed (um/s)": [0.5, 0.4]}
    assert jn.read_measurements(runs).kind == "motility"


MISTAKES = {
    "`interval`.*`pixel`": (FORMATS["frames.csv"][0], {}),
    "run away from the left": (SPOTS.to_csv(index=False), {"length": 4, "plus_end": "left"}),
    "beyond the filament": (SPOTS.to_csv(index=False), {"length": 2}),
    "`duration`": (SPOTS.to_csv(index=False), {"duration": 10}),
    "not those of frames": (SPOTS.to_csv(index=False), {"interval": 0.3}),
    "takes no `blur`": (SPOTS.to_csv(index=False), {"blur": 0.1}),
    "`labelled` must": (SPOTS.to_csv(index=False), {"labelled": 5}),
    "entities": ('<!DOCTYPE a [<!ENTITY b "c">]><Tracks>&b;</Tracks>', {}),
    "well-formed": (trackmate("tracks.xml")[:900], {}),
    "damaged": ('{"ant": [[{"time": 1}]]}', {}),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(folder, words):  # noqa: F811
    (folder / "a").write_text(MISTAKES[words][0])
    with pytest.raises(ValueError, match=words):
        jn.read_measurements("a", **MISTAKES[words][1])


def test_the_command_equals_python():
    SPOTS.to_csv("a.csv", index=False)
    flags = " ".join(f"--{name} {value}" for name, value in HOW.items())
    found = json.loads(run(f"fit a.csv {flags} --duration 1min --json --plot a.png --save a.json"))
    assert found["params"] == pytest.approx(
        jn.fit_motor(jn.read_measurements(SPOTS, duration=60, **HOW)).params
    )
    assert has_picture("a.png")
    assert jn.read_fit("a.json").curves[0].label == SURVIVAL
