"""Mixed traffic as users meet it: refusals, tables, saved files, pictures and commands."""

import json
import re
import shutil
import warnings
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from click.testing import CliRunner
from matplotlib import pyplot as plt
from matplotlib.colors import to_rgb

import jaxnet as jn
from jaxnet._cli import main
from jaxnet._lattice import followed
from tests.support import CROSS, RING, interrupt
from tests.test_mixed import A, check_at_rest, in_order, line

pytestmark = pytest.mark.filterwarnings("ignore:The simulation has not settled")
KINESIN, DYNEIN = jn.Motor.preset("kif5b"), jn.Motor.preset("ddb")
KINDS = {
    "kinesin": KINESIN.at(50.0),
    "dynein": DYNEIN.replace(dodge=20.0).at(20.0),
    "$dots$": jn.Obstacle(2.0),
}
MIX = jn.Mixture(KINDS, {("kinesin", "dynein"): 0.05})
BARE = jn.Network.from_filaments(CROSS)
NET = BARE.crossed(0.2).replace(lanes=3).decorated(speed=[1, [1, 0.3, 1], 1, 1], kind="kinesin")
HOW = {"time": 40.0, "key": 0, "interval": 0.2, "path": [0, 1, 2, 3]}


@pytest.fixture(scope="module")
def run():
    return jn.simulate(NET, MIX, **HOW)


def mixed(net=BARE, switching=None, **kinds):
    return lambda: jn.simulate(net, jn.Mixture(kinds, switching), time=1, key=0)


REFUSED = {
    "one `step`": mixed(a=KINESIN.at(1.0), b=jn.Motor.preset("kip3").at(1.0)),
    "`pause` but no `resume`": mixed(a=KINESIN.replace(pause=1.0).at(1.0)),
    "`sidestep`, but the network has one lane": mixed(a=KINESIN.replace(sidestep=1.0).at(1.0)),
    "`dodge`, but the network has one lane": mixed(a=KINESIN.replace(dodge=1.0).at(1.0)),
    "from one motor of the mixture to another": mixed(switching={("a", "c"): 1.0}, a=KINESIN.at(1.0)),
    "More obstacles than fit": mixed(a=KINESIN.at(1.0), b=jn.Obstacle(70.0, size=2)),
    "limit is 16": mixed(**{f"k{k}": KINESIN.at(1.0) for k in range(17)}),
    "from 1 to 32": lambda: BARE.replace(lanes=33),
    "needs a motor": mixed(b=jn.Obstacle(1.0)),
    "`direction` is 1": lambda: KINESIN.replace(direction=0),
    "differ in the network's `unit`": mixed(a=KINESIN.at(1.0), b=KINESIN.at(1.0, unit=2.0)),
    "both would return": mixed(
        switching={("a", "b"): 1.0}, a=KINESIN.at(1.0, volume=99.0), b=KINESIN.at(1.0)
    ),
    "which kind they load": mixed(BARE.opened(entry=0.1), a=KINESIN.at(1.0), b=DYNEIN.at(1.0)),
    "simulate each apart": mixed(a=KINESIN.at(1.0), b=jn.Obstacle(1.0, size=[1, 2])),
    'need kernel="general"': lambda: jn.simulate(NET, MIX, time=1, key=0, kernel="parallel"),
    "dictionary by their names": lambda: jn.simulate(NET, MIX, time=1, key=0, start=0.1),
    "flat list": lambda: BARE.decorated(speed=[[1], [], [1], [1]]),
    "`speed` must be": lambda: BARE.decorated(speed=[[1, -1]] * 4),
    "meet obstacles": lambda: jn.simulate(NET, MIX, sites=20, time=1, key=0),
    "Leave `sites` out": lambda: jn.lattice.init(BARE, DYNEIN.at(1.0), sites=20, key=0),
    "would need about": lambda: jn.simulate(NET, jn.Mixture({"a": KINESIN.at(1.0, unit=1e9)}), time=1, key=0),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_input(words):
    with pytest.raises(ValueError, match=words):
        REFUSED[words]()


def test_what_changes_nothing_is_warned_of():
    with pytest.warns(UserWarning, match="factors for 'kinesin', which is no motor here"):
        jn.simulate(NET, DYNEIN.at(1.0), time=1, key=0)
    with pytest.warns(UserWarning, match="`resume` but no `pause`"):
        jn.simulate(BARE, KINESIN.replace(resume=1.0).at(1.0), time=1, key=0)


@pytest.mark.parametrize("slow", range(8))
def test_a_value_of_a_profile_is_on_a_site_or_warned_of(slow, recwarn):
    """The sites take values 0, 2, 4 and 6. After a slow 6, the stretch that is left out is the fast one."""
    net = jn.graphs.ring(1).decorated(speed=[np.where(np.arange(8) == slow, 0.1, 1.0)])
    jn.lattice.init(net, jn.TASEP(0.5), sites=4, key=0)
    assert ["finer than the lattice" in str(one.message) for one in recwarn] == [True] * (
        slow in (1, 3, 5, 6, 7)
    )


def test_the_most_kinds_and_lanes_run():
    kinds = {
        f"k{k}": KINESIN.replace(size=1 + k % 3, direction=(-1) ** k, sidestep=1.0).at(5.0) for k in range(16)
    }
    found = jn.simulate(BARE.replace(lanes=32), jn.Mixture(kinds), time=20, key=0)
    np.testing.assert_array_equal([np.sign(own.current) for own in found.kinds.values()], [1, -1] * 8)


FEATURES = {
    "`direction`": (BARE, KINESIN.replace(direction=-1)),
    "`pause`": (BARE, KINESIN.replace(pause=1.0, resume=1.0)),
    "`sidestep`": (BARE, KINESIN.replace(sidestep=1.0)),
    "`dodge`": (BARE, KINESIN.replace(dodge=1.0)),
    "`lanes`": (BARE.replace(lanes=2), KINESIN),
    "with a profile": (BARE.decorated(speed=[[1, 2]] * 4), KINESIN),
    "for one `kind`": (BARE.decorated(speed=2, kind="motor"), KINESIN),
}


@pytest.mark.parametrize("name", FEATURES)
def test_the_segment_laws_refuse_each_feature_by_name(name):
    (net, motor), jams = FEATURES[name], {"length (um)": [1, 2], "jam (um)": [0.4, 0.9], "SEM": [0.1] * 2}
    calls = [lambda: jn.regime_boundaries(net, jn.TASEP)]
    if net is BARE:
        calls = [lambda: motor.model(1, 1), lambda: jn.observables.jam_length(motor, 1.0, 2.0)]
        with pytest.raises(ValueError, match=f"No fit of jam data has .*{name}"):
            jn.fit_motor(jams, motor)
    for call in calls:
        with pytest.raises(ValueError, match=f"do not have .*{name}"):
            call()


def test_they_refuse_a_mixture_and_take_idle_features():
    for call in lambda: jn.regime_boundaries(BARE, MIX), lambda: jn.observables.jam_length(MIX, 1.0, 2.0):
        with pytest.raises(ValueError, match=r"do not have .*a `Mixture`"):
            call()
    idle, plain = (jn.solve(RING, one.at(1.0)) for one in (KINESIN.replace(direction=1, pause=0.0), KINESIN))
    assert idle.kinds["motor"].current == plain.current


def test_a_mixture_is_a_pytree_that_keeps_its_order():
    doubled = jax.jit(lambda mix: jax.tree.map(lambda v: 2 * v, mix))(MIX)
    assert list(doubled.kinds) == list(KINDS)
    assert doubled.switching == {("kinesin", "dynein"): pytest.approx(0.1)}
    assert doubled.kinds["dynein"].motor.direction == -1


def test_traced_rates_give_the_lattices_of_plain_ones():
    net = line(50)

    def later(pause):
        mixture = jn.Mixture(
            {"a": jn.Motor(step=1.0, pause=pause, resume=0.1, **A).at(1.0), "b": jn.Obstacle(0.1)}
        )
        return jn.lattice.advance(jn.lattice.init(net, mixture, key=0, start=0.0), 30.0, 1)

    batch = jax.jit(jax.vmap(later))(np.array([0.5, 3.0, -1.0]))
    assert np.isnan(batch.time).tolist() == [False, False, True]
    np.testing.assert_array_equal(batch.kinds["a"].segment_density[1], later(3.0).kinds["a"].segment_density)


def test_a_run_goes_on_from_another_kind_by_kind(run):
    later = jn.simulate(NET, MIX, time=1e-3, warmup=0, key=0, start=run, replicas=64)
    for name, own in run.kinds.items():
        assert later.kinds[name].density == pytest.approx(own.density, rel=0.12)


def test_tracks_name_their_kind(run):
    assert set(run.tracks["kind"]) == {"kinesin", "dynein"}
    assert set(run.tracks["lane"]) == {0, 1, 2}
    for name, sign in ("kinesin", 1), ("dynein", -1):
        own = run.kinds[name].tracks
        assert len(own) / 200 == pytest.approx(run.kinds[name].by_filament(NET).motors.sum().item(), rel=0.02)
        assert sign * own.groupby(["track", "filament"])["position (µm)"].diff().mean() > 0.02
    share = jn.observables.motility(MIX, NET, run)["dynein"].paused
    assert run.kinds["dynein"].tracks["paused"].mean() == pytest.approx(share, abs=0.01)
    assert "· dynein" in repr(run)


@pytest.mark.slow
def test_tracks_take_the_lanes_of_their_network():
    net = BARE.replace(lanes=13)
    tracks = jn.simulate(net, KINESIN.at(10.0), time=300, key=0, interval=0.1).tracks
    spots = tracks[["track", "time (s)", "x (µm)", "y (µm)"]]
    fit = jn.fit_motor(jn.read_measurements(spots, net=net, concentration=10.0), KINESIN, ["attachment"])
    assert fit.motor.attachment == pytest.approx(KINESIN.attachment, rel=0.15)


def test_tracks_of_several_kinds_or_lanes_are_not_quietly_taken_for_one():
    mix = jn.Mixture({"slow": KINESIN.at(10.0), "fast": KINESIN.replace(speed=2.0).at(10.0)})
    run = jn.simulate(BARE.replace(lanes=3), mix, time=300, key=0, interval=0.2)

    def warned(tracks, **options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            jn.read_measurements(tracks, **options)
        return re.findall(r"names \d \w+", " ".join(str(one.message) for one in caught))

    assert warned(run.tracks) == ["names 3 lanes", "names 2 kinds"]
    assert warned(run.kinds["slow"].tracks, lanes=3) == []


def test_a_table_has_each_kind_and_can_be_saved(run, tmp_path):
    run.to_xarray(NET).to_netcdf(tmp_path / "run.nc", engine="scipy")
    table = xr.load_dataset(tmp_path / "run.nc")
    np.testing.assert_allclose(table.kind_segment_current.sum("kind"), table.segment_current, atol=1e-12)
    np.testing.assert_array_equal(
        table.kind_site_density.sel(kind="dynein"), run.kinds["dynein"].site_density
    )
    assert table.lanes == 3


def test_a_checkpoint_finishes_a_mixture(run, tmp_path, monkeypatch):
    interrupt(monkeypatch, followed.Followed, 42)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        jn.simulate(NET, MIX, checkpoint=tmp_path / "run.npz", **HOW)
    jax.tree.map(
        np.testing.assert_array_equal, jn.simulate(NET, MIX, checkpoint=tmp_path / "run.npz", **HOW), run
    )
    for other in (
        (NET.replace(lanes=4), MIX),
        (NET, jn.Mixture(KINDS | {"$dots$": jn.Obstacle(3.0)}, MIX.switching)),
    ):
        with pytest.raises(ValueError, match="different job"):
            jn.simulate(*other, checkpoint=tmp_path / "run.npz", **HOW)


def test_a_released_checkpoint_of_the_general_kernel_resumes(tmp_path):
    """Commit bd4f422 wrote it, and was stopped at time 2,500."""
    file = shutil.copy(Path(__file__).parent / "data" / "general_simulation_format_1.npz", tmp_path)
    bath = jn.Motor(step=1.0, size=2.0, **A).at(1.0)
    found = jn.simulate(line(6), bath, time=4e3, key=0, interval=40.0, checkpoint=file)
    assert found.tracks[found.tracks["time (s)"] < 2500]["position (µm)"].sum() == pytest.approx(339)
    exact = check_at_rest(6, {"a": A | {"size": 2}})[0]
    np.testing.assert_allclose(in_order(found, False), in_order(exact, False), atol=0.04)


@pytest.mark.parametrize("kind", ["graphml", "gexf", "gml"])
def test_a_saved_network_keeps_its_lanes_and_profiles(kind, run, tmp_path):
    getattr(nx, f"write_{kind}")(NET.to_networkx(), file := tmp_path / f"net.{kind}")
    back = jn.Network.from_networkx(getattr(nx, f"read_{kind}")(file))
    assert back.lanes == 3
    assert (
        jn.simulate(back, MIX, time=HOW["time"], key=0).current
        == jn.simulate(NET, MIX, time=HOW["time"], key=0).current
    )
    if kind != "gexf":
        with pytest.raises(ValueError, match="lanes"):
            jn.read_network(file)


def test_the_largest_component_keeps_them_too():
    net = jn.Network.from_edges([2, 0, 1], [0, 1, 0]).replace(lanes=2).decorated(speed=[[5], [1, 2], [3]])
    graph = net.largest_component().to_networkx()
    assert [json.loads(text)[0][2] for *_, text in graph.edges(data="jaxnet_patches")] == [[1, 2], [3]]


def test_pictures_show_each_kind_and_mark_obstacles_and_patches(run):
    figure, axes = plt.subplots(2, 2, figsize=(12, 9))
    jn.plot.network(NET, run, axes[0, 0])
    jn.plot.profile(run, axes[0, 1], net=NET)
    jn.plot.kymograph(run, axes[1, 0])
    movie = jn.plot.movie(run, NET, axes[1, 1], pixel=0.05, blur=0.08)
    figure.canvas.draw()
    for ax in axes.flat:
        legend = ax.get_legend()
        assert [text.get_text() for text in legend.get_texts()] == ["kinesin", "dynein", r"\$dots\$", "patch"]
        legend.remove()
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    for ax in axes.flat:
        (left, low), (right, high) = ax.bbox.get_points().astype(int)
        for colour in "#0072B2", "#D55E00":
            assert np.abs(pixels[low:high, left:right] - np.array(to_rgb(colour))).max(2).min() < 0.2
    assert len(list(movie.new_frame_seq())) == 200
    plt.close(figure)


TOML = """
[kinesin]
motor = "kif5b"
concentration = "50 nM"
switching = {dynein = 0.05}

[dynein]
Motor = "ddb"
concentration = 20
dodge = 20

["$dots$"]
density = 2
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{k},{x},{y}\n" for k, one in enumerate(CROSS) for x, y in one)
    Path("cross.csv").write_text("id,x (um),y (um)\n" + rows)
    Path("mix.toml").write_text(TOML)

    def invoke(words, code=0):
        name, *rest = words.split()
        result = CliRunner().invoke(main, [name, "cross.csv", *rest], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.stdout if not code else result.output

    return invoke


def test_the_commands_take_a_file_or_several_motors(command):
    right = jn.simulate(BARE.replace(lanes=3), MIX, time=40.0, key=0)
    found = json.loads(
        command("simulate --motor mix.toml --lanes 3 --time 40s --json --plot a.png --segments s.csv")
    )
    assert {name: own["current"] for name, own in found["kinds"].items()} == pytest.approx(
        {k: v.current for k, v in right.kinds.items()}
    )
    np.testing.assert_allclose(
        pd.read_csv("s.csv")["dynein_current"], right.kinds["dynein"].segment_current, atol=1e-9
    )
    two = jn.Mixture(
        {"kif5b": KINESIN.replace(size=1).at(5.0), "ddb": DYNEIN.replace(size=1, speed=0.5).at(9.0)}
    )
    words = "--motor kif5b --concentration 5nM --motor ddb --concentration 9 --set size=1 --set ddb.speed=0.5"
    found = json.loads(
        command(f"simulate {words} --decorate ddb.detachment=2 --time 40s --json --tracks t.csv")
    )
    right = jn.simulate(BARE.decorated(detachment=2, kind="ddb"), two, time=40.0, key=0, interval=0.1)
    assert found["current"] == pytest.approx(right.current)
    assert set(pd.read_csv("t.csv")["kind"]) == {"kif5b", "ddb"}
    assert "% paused" in command("simulate --motor ddb --concentration 50nM --time 40s")
    assert "Lattice   1616 sites" in command(
        "simulate --density 0.3 --omega 1 --sites 200 --lanes 2 --time 10 --plot b.png"
    )


@pytest.mark.parametrize(("more", "axes"), [("", "TCYX"), ("--kymograph 0", "CYX")])
def test_a_movie_has_a_channel_for_each_motor(command, more, axes):
    command(f"render --motor mix.toml --lanes 3 --time 2s -o movie.tif {more}")
    with tifffile.TiffFile("movie.tif") as file:
        assert (file.series[0].axes, file.series[0].shape[-3]) == (axes, 2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sweep --motor kif5b --motor ddb --concentration 1,2", "call `jaxnet.sweep`"),
        ("simulate --motor mix.toml --concentration 1", "--concentration does not apply"),
        ("simulate --motor kif5b --motor ddb", "once for each --motor"),
        ("simulate --motor kif5b --concentration 1 --concentration 2", "give it once"),
        ("simulate --motor mix.toml --set myosin.speed=1", "no motor here"),
    ],
)
def test_the_commands_refuse_by_name(command, words, message):
    assert message in " ".join(command(words, 1).split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lanes = 13", "stands outside a kind"),
        ("[a]\nmotor = 'kif5b'", "[a]: Give a motor's `concentration`"),
        ("[a]\ndensity = 1\nspeed = 2", "has no `speed`"),
        ("[a]\nconcentration = 1\nspeed = '2 um/s'", "`speed` must be a number"),
        ("[a]\nconcentration = 0,5", "not TOML"),
    ],
)
def test_a_bad_file_says_why(command, text, message):
    Path("mix.toml").write_text(text)
    assert message in " ".join(command("simulate --motor mix.toml", 1).split())
