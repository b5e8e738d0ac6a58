"""Simulated tracks, and what a camera makes of them."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from click.testing import CliRunner
from matplotlib.figure import Figure

import jaxnet as jn
from jaxnet._cli import main
from jaxnet._files.images import read_image

KIF5B, RATES = jn.Motor.preset("kif5b"), ["speed", "attachment", "detachment"]
LINES = np.array([[(0, 0), (8, 0)], [(3, 4), (3, -3)], [(0, -2), (6, 2.5)]])
NET, VIEW = jn.Network.from_filaments(LINES), {"pixel": 0.2, "blur": 0.15}


@pytest.fixture(scope="module")
def run():
    return jn.simulate(NET, KIF5B.at(400.0), time=300, key=0, interval=0.2, labelled=0.25, path=[0, 1])


def test_tracks_lie_on_their_filaments_over_the_whole_run(run):
    spots = run.tracks
    begin, end = LINES[spots.filament].transpose(1, 0, 2)
    share = (spots["position (µm)"] / spots["filament length (µm)"]).to_numpy()[:, None]
    np.testing.assert_allclose(spots[["x (µm)", "y (µm)"]], begin + share * (end - begin), atol=1e-9)
    np.testing.assert_allclose(np.unique(spots["time (s)"])[[0, -1]], [0, 299.8])
    steps = spots.groupby("track").diff().dropna()
    np.testing.assert_allclose(steps["time (s)"], 0.2)
    assert (steps["position (µm)"] >= 0).all()
    assert len(spots) / 1500 == pytest.approx(0.25 * run.by_filament(NET).motors.sum().item(), rel=0.08)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("net", [None, NET], ids=["along", "in the plane"])
def test_a_fit_to_them_covers_the_rates(run, net):
    guess = KIF5B.replace(speed=0.5, attachment=1e-4, detachment=1.0)
    fit = jn.fit_motor(jn.read_measurements(run.tracks, net=net), guess)
    for name in RATES:
        assert (
            abs(fit.params[name] - getattr(KIF5B, name)) < 3 * fit.stderr[name] < 0.15 * getattr(KIF5B, name)
        )


@pytest.mark.slow
def test_a_motor_that_changes_filament_has_neither_landed_nor_left():
    net = NET.crossed(0.5)
    run = jn.simulate(net, KIF5B.at(100.0), time=2000, key=0, interval=0.2, replicas=2)
    assert (run.tracks.groupby("track").filament.nunique() > 1).mean() > 0.15
    fit = jn.fit_motor(jn.read_measurements(run.tracks), KIF5B)
    for name in RATES:
        assert fit.params[name] == pytest.approx(getattr(KIF5B, name), rel=0.025)


def test_filaments_without_tracks_are_warned_of():
    run = jn.simulate(NET, KIF5B.at(2.0), time=100, key=0, interval=0.2)
    with pytest.warns(UserWarning, match="some may have none"):
        jn.read_measurements(run.tracks)


def test_a_model_has_tracks_in_its_own_units():
    ring = jn.Network.from_edges([0, 1], [1, 0])
    spots = jn.simulate(ring, jn.TASEP(0.5), sites=4, time=200, key=0, interval=10.0).tracks
    assert list(spots) == ["track", "time", "filament", "position", "filament length"]
    assert spots.groupby("track").size().tolist() == [20] * 5


def test_a_frame_has_the_light_of_its_spots(run):
    movie = jn.observables.movie(
        run, NET, key=None, scale=1.0, background=0.0, origin=(-1, -4), shape=(50, 55), **VIEW
    )
    spots = run.tracks[np.isclose(run.tracks["time (s)"], 20.0)]
    assert (movie.shape, movie[100].sum()) == ((1500, 50, 55), pytest.approx(len(spots), rel=1e-4))
    for axis, name, first in (0, "x (µm)", -1), (1, "y (µm)", -4):
        light = movie[100].sum(axis)
        places = first + 0.2 * np.arange(len(light))
        assert np.average(places, weights=light) == pytest.approx(spots[name].mean(), abs=1e-4)
        assert np.cov(places, aweights=light, ddof=0) == pytest.approx(
            spots[name].var(ddof=0) + 0.15**2 + 0.2**2 / 12, rel=1e-3
        )


def test_shot_noise_is_poisson_and_bleaching_shortens_tracks(run):
    mean, noisy, bleached = (
        jn.observables.movie(run, NET, filament=0, **VIEW, **more)
        for more in ({"key": None}, {"key": 0}, {"key": 0, "bleaching": 1.0, "background": 0.0})
    )
    assert np.mean((noisy - mean) ** 2 / mean) == pytest.approx(1, abs=0.03)
    own = run.tracks[run.tracks.filament == 0]
    age = own["time (s)"] - own.groupby("track")["time (s)"].transform("min")
    assert bleached.sum() / (mean - 5).sum() == pytest.approx(np.exp(-age).mean(), rel=0.12)


def test_pictures_are_in_microns_and_scale_to_dilute_traffic(run):
    left, right = Figure().subplots(1, 2)
    x, density = jn.plot.profile(run, left, net=NET, filament=1).lines[0].get_data()
    np.testing.assert_allclose(np.diff(x), 0.008, rtol=0.02)
    assert (len(x), density.sum()) == (875, pytest.approx(run.by_filament(NET).motors[1].item()))
    assert density.max() < left.get_ylim()[1] < 2 * density.max()
    extent = jn.plot.kymograph(run, right).images[0].get_extent()
    assert (extent[1:3], right.get_xlabel()[-4:]) == (
        pytest.approx([float(NET.length[0]), 200], rel=0.01),
        "(µm)",
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"labelled": 0.5}, "give the `interval`"),
        ({"interval": 0.0}, "`interval` must be"),
        ({"interval": 0.1, "labelled": 2}, "`labelled` must be"),
        ({"interval": 0.1, "sites": 20}, "not one motor"),
        ({"interval": 0.1, "kernel": "parallel"}, "Following single motors needs"),
        ({"interval": 1e-3, "time": 1e9}, "Tracks of .* would need about"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_bad_filming(settings, message):
    with pytest.raises(ValueError, match=message):
        jn.simulate(NET, KIF5B.at(1.0), **({"time": 10, "key": 0} | settings))


def test_bad_movies(run, monkeypatch):
    for settings, message in (
        ({"key": None, "bleaching": 1.0}, "needs a `key`"),
        ({"key": 0, "filament": 3}, "no filament 3"),
        ({"key": 0, "filament": 0, "shape": (5, 5)}, "leave `shape`"),
    ):
        with pytest.raises(ValueError, match=message):
            jn.observables.movie(run, NET, **VIEW, **settings)
    monkeypatch.setenv("JAXNET_MEMORY", "10MB")
    with pytest.raises(ValueError, match=r"movie of 1,500 frames .* would need"):
        jn.observables.movie(run, NET, key=0, **VIEW)


def test_the_commands(tmp_path, monkeypatch):
    def command(words, status=0):
        name, *rest = words.split()
        common = ["cell.csv", "--motor", "kif5b", "--concentration", "400nM"]
        result = CliRunner().invoke(main, [name, *common, *rest], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    monkeypatch.chdir(tmp_path)
    rows = [f"{k},{x},{y}\n" for k, line in enumerate(LINES) for x, y in line]
    (tmp_path / "cell.csv").write_text("filament,x (um),y (um)\n" + "".join(rows))
    command("simulate --time 2145 --tracks t.csv --labelled 0.5")
    assert pd.read_csv("t.csv")["time (s)"].max() == pytest.approx(19.9)
    (tmp_path / "t.csv").write_bytes((tmp_path / "t.csv").read_bytes() + b"```\n")
    assert jn.read_measurements("t.csv").labelled == 0.5
    command("render --time 4s --interval 0.2s --pixel 200nm -o movie.tif")
    with tifffile.TiffFile("movie.tif") as file:
        assert (file.series[0].axes, file.series[0].shape[0]) == ("TYX", 20)
    command("render --time 20s --kymograph 1 --bleaching 0.1 -o line.tif")
    for name, interval, pixel in ("movie.tif", 0.2, 0.2), ("line.tif", 0.1, 0.1):
        assert (read_image(name).interval, read_image(name).pixel[0]) == pytest.approx((interval, pixel))
    assert read_image("line.tif").values.shape == (200, 70)
    assert "--labelled needs --time" in command("render --labelled 0.5 -o a.tif", 1)
    assert "would need about" in command("render --time 1e9s -o a.tif", 1)
