"""Files as laboratories save them, all synthetic, and further ones of each kind that are made here."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import tifffile

import jaxnet as jn
from jaxnet._laboratory import registration
from jaxnet._laboratory.survival import LANDINGS, SPEED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = Path(__file__).parent / "data" / "microscope"
LINE = {"length": 10, "duration": 120, "concentration": 1}
IMAGE = {"length": 6, "plus_end": "right", "concentration": 1}
CAMERA = {"pixel": 0.16, "interval": 0.2}
CLEAN = {"speed": 0.80, "detachment": 0.51, "attachment": 0.00106}
TABLE = pd.read_csv(DATA / "ref_line.csv")

# The options, the tracks that count, and the rates.
TRACKS = {
    "ref_line.csv": (LINE, 119, CLEAN),
    "bare_time_2s.csv": ({"length": 10, "interval": 2}, 108, {"speed": 0.080}),
    "imaris_position.csv": ({"interval": 0.2}, 119, {"speed": 0.80}),
    "xy_units_in_x_only.csv": ({}, 119, {"speed": 0.80}),
    "pixel_xy_and_step_distance.csv": ({"pixel": 0.16}, 119, {"detachment": 0.61}),
    "relative_time.csv": (LINE, 119, {"speed": 0.80, "detachment": 0.51}),
    "pylake_shortest_rounded.csv": (LINE, 119, CLEAN),
    "trackmate_late_start.xml": ({"concentration": 1}, 60, {"detachment": 0.091}),
    "pooled_movie_ids_restart.csv": (LINE, 239, CLEAN | {"detachment": 0.52}),
    "trackmate_untracked_spots.csv": ({}, 80, {"speed": 0.40}),
    "two_filaments_no_length.csv": ({}, 239, {"speed": 0.80}),
    "two_directions.csv": (LINE | {"plus_end": "right"}, 60, {"speed": 0.80}),
    "three_stuck_spots.csv": (LINE, 119, CLEAN),
    "kymo_two_clicks.csv": (LINE | {"interval": 0.2}, 119, CLEAN),
    "trackpy_filter_stubs.csv": (CAMERA, 119, {"speed": 0.80}),
    "three_late_frames.csv": ({"length": 10}, 119, {"speed": 0.80, "detachment": 0.51}),
    "mtrackj_points.csv": ({}, 119, {"speed": 0.80}),
    "kymobutler_command.json": ({"pixel": 0.1, "interval": 0.5}, 80, {"speed": 0.40}),
}


@pytest.mark.parametrize("name", TRACKS)
def test_tracks_give_the_rates_that_made_them(name):
    options, count, rates = TRACKS[name]
    fit = jn.fit_motor(tracks := jn.read_measurements(DATA / name, **options))
    assert (tracks.count, {rate: fit.params[rate] for rate in rates}) == (
        count,
        pytest.approx(rates, rel=0.02),
    )
    assert not fit.p_value < 0.01


def speed(source, **options):
    seen = jn.read_measurements(source, **options).observed[SPEED]
    return seen.values.mean(), seen.errors.mean()


def test_a_frame_may_also_be_the_index():
    table = pd.read_csv(DATA / "trackpy_frame_as_index.csv").set_index("frame", drop=False)
    assert speed(table, **CAMERA)[0] == pytest.approx(0.8, rel=0.01)


def test_slow_motors_in_a_plane_gain_nothing_from_noise():
    found, error = speed(DATA / "slow_motor_plane.csv")
    assert (found, error < 0.005) == (pytest.approx(0.05, abs=2 * error), True)


REFUSED = {
    "pixel_xy_and_step_distance.csv": ({}, "`pixel`"),
    "thunderstorm_unlinked.csv": ({"length": 10, "plus_end": "right"}, "spots but no tracks"),
    "immobile_plane.csv": ({}, "nothing moves"),
    "ref_line.csv": ({"interval": 0.21}, "0.21 s apart, but most differ by 0.2 s"),
    "bare_time_2s.csv": ({"interval": 0.7}, "--unit time"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_known_is_asked_for(name):
    with pytest.raises(ValueError, match=REFUSED[name][1]):
        jn.read_measurements(DATA / name, **REFUSED[name][0])


REPORTED = {
    "relative_time.csv": "begin together",
    "two_directions.csv": "59 tracks that run backward",
    "three_stuck_spots.csv": "3 tracks that are stuck",
    "three_late_frames.csv": "3 frames come late",
    "pylake_shortest_rounded.csv": "no track has under 3 frames",
}


@pytest.mark.parametrize("name", REPORTED)
def test_what_is_assumed_or_left_out_is_reported(name):
    with pytest.warns(UserWarning, match=REPORTED[name]):
        found = jn.read_measurements(DATA / name, **TRACKS[name][0])
    assert (LANDINGS in found.observed) == (name != "relative_time.csv")


@pytest.mark.parametrize("column", ["Day of imaging", None])
def test_films_are_told_apart_by_any_column_or_by_their_order(column):
    table = pd.read_csv(DATA / "pooled_movie_ids_restart.csv")
    other = table.rename(columns={"movie": column}) if column else table.drop(columns="movie")
    with pytest.warns(UserWarning, match="films"):
        found = jn.read_measurements(other, **LINE)
    for label, seen in jn.read_measurements(table, **LINE).observed.items():
        np.testing.assert_array_equal(found.observed[label].values, seen.values)


def test_a_total_is_no_film_and_units_must_agree():
    table = pd.read_csv(DATA / "pooled_movie_ids_restart.csv")
    table.loc[len(table)] = "Total", 5, 1.0, 1.0
    assert jn.read_measurements(table, **LINE).count == 239
    with pytest.raises(ValueError, match="several units"):
        jn.read_measurements({"track": [1, 1], "t (s)": [0, 1], "x": [1, 2], "unit": ["um", "nm"]})


def others(count, frames, step, seed):
    """Spots that wander by this much in a frame, and are located to 20 nm."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(3, 7, (count, 1)) + rng.normal(0, step, (count, frames)).cumsum(1)
    time = 0.2 * (rng.integers(0, 600 - frames, (count, 1)) + np.arange(frames))
    columns = np.repeat(1000 + np.arange(count), frames), time, x + rng.normal(0, 0.02, x.shape)
    return pd.DataFrame(dict(zip(TABLE, map(np.ravel, columns), strict=True)))


@pytest.mark.parametrize(
    ("count", "frames", "step"), [(150, 10, 0), (30, 100, 0), (30, 40, 0.1), (30, 15, 0.2)]
)
@pytest.mark.parametrize("seed", range(3))
def test_stuck_and_diffusing_spots_do_not_pull_the_speed(count, frames, step, seed):
    with pytest.warns(UserWarning, match="diffuse" if step else "stuck"):
        found = speed(pd.concat([TABLE, others(count, frames, step, seed)]), **LINE)[0]
    assert found == pytest.approx(0.8, rel=0.03)


def test_a_motor_that_pauses_for_long_still_walks():
    rng = np.random.default_rng(0)
    x = (0.16 * (np.arange(300) % 150 < 8)).cumsum() + rng.normal(2, 0.02, 300)
    pausing = pd.DataFrame(dict(zip(TABLE, (1000, 0.2 * np.arange(20, 320), x), strict=True)))
    assert jn.read_measurements(pd.concat([TABLE, pausing]), **LINE).count == 120


def test_the_stated_plus_end_prevails_over_a_backward_majority():
    table = TABLE.assign(**{"x (um)": np.where(TABLE.track % 4, 10 - TABLE["x (um)"], TABLE["x (um)"])})
    assert jn.read_measurements(table, plus_end="right", **LINE).count == 30


@pytest.mark.slow
def test_motors_on_all_lanes_draw_on_the_pool():
    how = LINE | {"concentration": 0.004, "lanes": 13}
    plain, pooled = (
        jn.fit_motor(jn.read_measurements(TABLE, **how, **more), jn.Motor(step=0.008, end=100.0))
        for more in ({}, {"volume": 2000.0})
    )
    bound = (
        len(TABLE) / 600 + plain.params["attachment"] * 0.004 * 13 * 1250 * 0.4 * 0.2
    )  # and those too brief
    assert plain.params["attachment"] / pooled.params["attachment"] == pytest.approx(
        1 - bound / 4.818, abs=0.05
    )


@pytest.mark.parametrize("word", ["Total", "Summe"])
def test_a_row_of_totals_is_no_measurement(word):
    with pytest.warns(UserWarning, match="sums up"):
        fit = jn.fit_motor(pd.read_csv(DATA / "motility_total_row.csv").replace("Total", word))
    assert (fit.params["attachment"], fit.p_value > 0.05) == (pytest.approx(0.0078, rel=0.01), True)


KYMOGRAPH = tifffile.imread(DATA / "kymo_ref.tif")
# The options, the rows, the seconds between them, and the least and the largest value.
IMAGES = {
    "kymo_lzw_2channels.tif": ({"channel": 1}, 100, 2, None),
    "kymo_unit_mm.tif": ({}, 100, 2, None),
    "kymo_time_along_x_units.tif": ({}, 100, 2, None),
    "kymo_blank_last_rows.tif": ({}, 92, 2, None),
    "kymo_inverted_lut_lzw.tif": ({}, 100, 2, (14, 240)),
    "line_scan.ome.tif": ({}, 40, 0.5, (100, 149)),
    "kymo_reslice_stretched.tif": ({}, 40, 0.5, (97, 601)),
    "big_endian_lzw.ome.tif": ({}, 40, 0.5, (100, 150)),
    "rgb_16_bits.png": ({"channel": "green", "pixel": 0.1, "interval": 0.5}, 40, 0.5, (1000, 1499)),
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_image_is_read_as_it_is_stored(name):
    options, rows, interval, extremes = IMAGES[name]
    found = jn.read_measurements(DATA / name, **IMAGE, **options)
    np.testing.assert_allclose(found.times, interval * np.arange(rows))
    if extremes is None:
        np.testing.assert_array_equal(found.blocks.values[:, ::-1], KYMOGRAPH[:rows])
        np.testing.assert_allclose(np.diff(found.places), 0.1)
    else:
        np.testing.assert_allclose([found.blocks.values.min(), found.blocks.values.max()], extremes, atol=0.5)


@pytest.mark.slow
def test_a_kymograph_s_fit_has_no_bias_from_its_cells():
    motor = jn.Motor(speed=0.1, step=0.008, attachment=0.004, detachment=0.03, end=0.6)
    x, t = np.arange(-0.25, 6.3, 0.1), np.arange(76) * 2.0
    seen = np.asarray(jn.observables.kymograph(motor, x, t, 2.0, 6.0, blur=0.1, cells=748))
    how = IMAGE | {
        "concentration": 2.0,
        "pixel": 0.1,
        "interval": 2.0,
        "blur": 0.1,
        "observable": "kymograph",
    }
    image = jn.read_measurements(np.random.default_rng(0).poisson(20 + 500 * seen), **how)
    fit = jn.fit_motor(image, jn.Motor(step=0.008), starts=1)
    for name in ("speed", "attachment", "end"):
        assert fit.intervals[name][0] < getattr(motor, name) < fit.intervals[name][1]


MICROGRAPH = np.load(DATA / "micrograph.npz")


def micrograph(shift):
    net = jn.Network.from_filaments(MICROGRAPH["lines"] + shift).crossed(0.2, 0.1)
    return jn.read_measurements(
        MICROGRAPH["image"], observable="micrograph", net=net, concentration=1.0, pixel=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("shift", [[0.15, 0], np.random.default_rng(0).normal(0, 0.1, (8, 1, 2))])
def test_lines_beside_the_filaments_bias_nothing(shift):
    low, high = jn.fit_motor(micrograph(shift), jn.Motor(speed=0.1), starts=1).intervals["scale"]
    assert low < 400 < high


def test_lines_are_moved_onto_their_ridges_and_only_then():
    assert "1.7 pixels beside" in " ".join(micrograph([0.15, 0]).notes)
    assert "beside" not in " ".join(micrograph(0).notes)
    rows, along = np.indices((60, 60))[0], np.arange(5.0, 55)
    image = np.exp(-((rows - 20) ** 2) / 3) + np.exp(-((rows - 40) ** 2) / 3)
    places = np.r_[np.c_[21.5 + 0 * along, along], np.c_[38 + 0 * along, along]]
    shifts = registration.line_shifts(image, places, np.repeat([0, 1], 50))
    np.testing.assert_allclose(shifts, [[-1.5, 0], [2, 0]], atol=0.06)


def test_lines_keep_their_shape_their_plane_and_their_own_points():
    assert jn.read_filaments(DATA / "spline_arc.roi", polarity="listed").length[0] == pytest.approx(
        154.5, abs=0.1
    )
    with pytest.raises(ValueError, match="2 frames"):
        jn.read_filaments(DATA / "lines_at_two_depths.zip", polarity="listed")
    assert jn.read_filaments(DATA / "lines_at_two_depths.zip", polarity="listed", frame=2).n_segments == 1
    with pytest.warns(UserWarning, match="id returns in line 5"):
        net = jn.read_filaments(DATA / "contour_ids_return.txt", polarity="listed")
    assert (net.filament.max() + 1, net.length.sum()) == (3, pytest.approx(12))


def test_a_network_comes_back_whole_through_gexf(tmp_path):
    (tmp_path / "a.csv").write_text("id,x (nm),y (nm)\n1,0,0\n1,2,2\n2,0,2\n2,2,0\n")
    net = jn.read_filaments(tmp_path / "a.csv", polarity="listed").crossed(0.3, 0.1).decorated(speed=0.5)
    nx.write_gexf(net.to_networkx(), tmp_path / "a.gexf")
    found = jn.Network.from_networkx(nx.read_gexf(tmp_path / "a.gexf", node_type=int))
    assert found.unit == "nm"
    assert nx.utils.graphs_equal(found.to_networkx(), net.to_networkx())
