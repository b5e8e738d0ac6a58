"""The kernel that follows the motors, beside the master equation and other exact results."""

import itertools
import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxnet as jn
from experiments.baselines import lone
from jaxnet._lattice import draws, followed, job, pure
from jaxnet._network import wiring_of
from jaxnet._process.transitions import EMPTY, WALKING, OnSites, Transition, transitions_of
from tests import master_equation
from tests.support import CROSS, RING
from tests.test_lattice import z_scores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = Path(__file__).parent / "data"
LINE, KIF5B = jn.Network.from_filaments([[(0, 0), (8, 0)]]), jn.Motor.preset("kif5b")
MESHES = {
    "crossing": [[(0, 0), (7, 0)], [(3, -3), (3, 3)]],
    "short crossing": [[(0, 0), (6, 0)], [(3, -3), (3, 3)]],
    "ring": [[(0, 0), (3, 0), (3, 3), (0, 3), (0, 0)]],
}


def drawn(mesh, seed, size):
    """Every feature at once, at random rates; but small motors have no pool. A step is 1 µm and takes 1 s."""
    rng, net = np.random.default_rng(seed), jn.Network.from_filaments(MESHES[mesh])
    net = net.crossed(*rng.uniform(0, 0.4, 2), rng.uniform(0.3, 2)) if "crossing" in mesh else net
    count, q = len(wiring_of(net).source), rng.uniform(0, 0.5)
    factors = {name: rng.uniform(0.3, 2, count) for name in ("speed", "attachment", "detachment")}
    net = net.decorated(
        **{k: np.pad(v, (0, net.n_segments - count), constant_values=1) for k, v in factors.items()}
    )
    (attach, detach, shed), (entry, end) = rng.uniform(0.05, 0.5, 3), 10 ** rng.uniform(-1, 1, 2)
    rules = factors | {
        "size": size,
        "shed": shed,
        "pool": rng.choice([2.5, 4.0, 50.0]) if size > 1 else np.inf,
        "q": q,
    }
    rates = {"attachment": attach, "detachment": detach, "entry": entry, "end": end, "facilitated": shed}
    bath = jn.Motor(speed=1 - q, step=1.0, backstep=q, size=rules["size"], **rates).at(
        1.0, volume=rules["pool"] / 0.602214076 if size > 1 else None
    )
    counts, wiring = jn.lattice.init(net, bath, key=0).sites[:count], wiring_of(net).paced()
    roots, tips = wiring.free_ends()
    rules |= {"density": attach / (attach + detach), "omega": (attach + detach) * counts.mean() / 2}
    rules |= {"source": wiring.source, "target": wiring.target, "counts": counts, "entry": entry * roots}
    rules["exit"] = end * tips + (0 if wiring.detach is None else wiring.detach)
    rules["links"] = list(zip(*wiring.links[:3], strict=True)) if wiring.links else ()
    return net, bath, rules | {"runs": [np.flatnonzero(net.filament == k) for k in range(len(MESHES[mesh]))]}


CASES = [
    ("crossing", 2, None),
    ("ring", 3, None),
    ("short crossing", 1, "general"),
    ("short crossing", 1, "sequential"),
]


@pytest.mark.parametrize(
    ("mesh", "size", "kernel", "seed"), [(*case, k) for case in CASES for k in range(2 * case[1] - 1)]
)
def test_traced_filaments_with_every_feature_at_rest(mesh, size, kernel, seed):
    net, bath, rules = drawn(mesh, seed, size)
    run, truth = (
        jn.simulate(net, bath, time=2e5, key=seed, kernel=kernel),
        master_equation.on_network(**rules),
    )
    truth["segment_density"] = np.pad(truth["segment_density"], (0, len(rules["links"])))
    for name, value in truth.items():
        assert np.all(np.abs(getattr(run, name) - value) <= 4.5 * getattr(run, f"{name}_error")), name
    assert run.site_density_error.max() < 0.004


def later(lattice, time, runs=20_000):
    keys = jax.random.split(jax.random.key(0), runs)
    return jax.jit(jax.vmap(lambda key: jn.lattice.advance(lattice, time, key).occupancy))(keys).mean(0)


@pytest.mark.slow
@pytest.mark.parametrize(("mesh", "size", "kernel"), CASES)
def test_traced_filaments_with_every_feature_in_time(mesh, size, kernel):
    net, bath, rules = drawn(mesh, 0, size)
    found = later(jn.lattice.init(net, bath, key=0, start=0.0, kernel=kernel), 2.0)
    np.testing.assert_allclose(
        found, master_equation.on_network(**rules, time=2.0)["site_density"], atol=0.011
    )


PAUSED, PAUSE, RESUME, ATTACH, DETACH, END = 2, 0.5, 0.2, 0.15, 0.1, 3.0


def pausing(time):
    """The densities of five sites on which motors pause, by their own master equation."""
    states = list(itertools.product(range(3), repeat=5))
    generator = np.zeros((len(states),) * 2)
    for old, state in enumerate(states):
        for k, own in enumerate(state):
            moves = [
                [((1,), ATTACH)],
                [((0,), DETACH + END * (k == 4)), ((2,), PAUSE)],
                [((0,), DETACH), ((1,), RESUME)],
            ][own]
            for new, rate in moves + [((0, 1), 1.0)] * (state[k : k + 2] == (1, 0)):
                generator[[states.index(state[:k] + new + state[k + len(new) :]), old], old] += rate, -rate
    return expm(time * generator)[:, 0] @ (np.array(states) > 0)


def test_a_paused_state_takes_only_rows(monkeypatch):
    def with_pauses(process):
        table = transitions_of(process)
        rows = {
            "pause": Transition((WALKING,), (PAUSED,), OnSites(PAUSE, PAUSE)),
            "resume": Transition((PAUSED,), (WALKING,), OnSites(RESUME, RESUME)),
            "detach while paused": Transition((PAUSED,), (EMPTY,), table.rows["detach"].rate),
        }
        return table._replace(rows=table.rows | rows)

    for module in (job, pure, jn.lattice):
        monkeypatch.setattr(module, "transitions_of", with_pauses)
    net = jn.Network.from_filaments([[(0, 0), (5, 0)]])
    bath = jn.Motor(speed=1.0, step=1.0, attachment=ATTACH, detachment=DETACH, end=END).at(1.0)
    run, exact = jn.simulate(net, bath, time=3e5, key=0, kernel="general"), pausing(500.0)
    assert np.abs(z_scores(run, {"site_density": exact[1:-1], "junction_density": exact[[0, -1]]})).max() < 4
    assert run.site_density_error.max() < 0.003
    with pytest.raises(ValueError, match="no transition 'detach while paused'"):
        jn.simulate(net, bath, time=1, key=0, kernel="parallel")
    found = later(jn.lattice.init(net, bath, key=0, start=0.0, kernel="general"), 4.0)
    np.testing.assert_allclose(found, pausing(4.0)[1:-1], atol=0.012)


@pytest.mark.optimised
def test_dilute_motors_on_many_sites_are_lone_walkers_whatever_crosses_them():
    """The default would take minutes if it tried each site."""
    lines = [[(0, y), (8, y)] for y in range(100)] + [[(x, -1), (x, 100)] for x in (1, 2.5, 2.55)]
    net = jn.Network.from_filaments(lines)
    run = jn.simulate(net, KIF5B.replace(size=None).at(3.0), time=3e4, key=0)
    exact = lone.on_segment(1000, 0, 1.0, 3 * KIF5B.attachment / 107.25, KIF5B.detachment / 107.25)
    found = run.by_filament(net).isel(filament=slice(100)).mean()
    assert (found.motors, found.plus_end_current) == pytest.approx(
        (exact.sum(), 107.25 * exact[-1]), rel=0.015
    )


def test_a_large_uneven_lattice_is_the_same_on_both_kernels():
    """Beyond 65,000 slots, the sequential one reads its thresholds in another way."""
    net = RING.decorated(speed=[1.0, 0.5], attachment=[1.0, 3.0])
    bath = jn.Motor(speed=1.0, step=1.0, facilitated=0.1, attachment=0.1, detachment=0.05).at(1.0, unit=4e4)
    one, other = (
        jn.simulate(net, bath, time=100, warmup=40, key=0, kernel=k) for k in ("sequential", "general")
    )
    np.testing.assert_allclose(one.segment_density, other.segment_density, rtol=0.006)
    np.testing.assert_allclose(one.segment_current, other.segment_current, rtol=0.01)


def test_crowded_dimers_pass_crossings_as_any_other_place():
    bath = jn.Motor(
        speed=1.0, step=1.0, size=2, facilitated=0.02, attachment=0.05, detachment=0.01, end=0.1
    ).at(1.0)
    across = [[(x, -2), (x, 2)] for x in range(4, 60, 4)]
    nets = [jn.Network.from_filaments([[(0, 0), (60, 0)], *others]) for others in ([], across)]
    whole, crossed = (
        jn.simulate(net, bath, time=1e5, key=0).by_filament(net).isel(filament=0) for net in nets
    )
    assert float(whole.motors) > 20
    assert float(crossed.motors) == pytest.approx(float(whole.motors), rel=0.005)
    assert float(crossed.plus_end_current) == pytest.approx(float(whole.plus_end_current), rel=0.04)


def test_a_flood_fills_every_site_and_loses_no_landing():
    net = jn.Network.from_edges([0], [1], [5000.0])
    bath = jn.Motor(speed=1.0, step=1.0, attachment=1.0, detachment=0.0).at(1.0)
    with pytest.warns(RuntimeWarning, match="not settled"):
        run = jn.simulate(net, bath, time=30, warmup=0, start=0.0, key=0, interval=1.0)
    bound = run.tracks.groupby("time (s)").size()
    assert (bound[1.0] / 5000, bound[29.0]) == (pytest.approx(1 - np.exp(-1), abs=0.025), 5000)
    assert run.density == pytest.approx(1 - 1 / 30, abs=0.002)
    assert run.site_density.max() <= 1


@pytest.mark.parametrize("density", [0.0, 0.003, 0.6])
def test_a_closed_network_holds_its_particles(density):
    run = jn.simulate(RING, jn.TASEP(density), sites=499, time=3e3, key=0, kernel="general")
    count = 1000 * density
    assert run.site_density.sum() + run.junction_density.sum() == pytest.approx(count, abs=1e-6)
    assert (run.density, run.current) == (
        pytest.approx(density),
        pytest.approx(count * (1000 - count) / 999e3, rel=0.05),
    )


@pytest.mark.parametrize(("density", "kernel"), [(0.01, "general"), (0.5, "sequential")])
def test_the_default_kernel_depends_on_the_density(density, kernel):
    default, named = (
        jn.simulate(RING, jn.TASEP(density), sites=200, time=500, key=0, kernel=k) for k in (None, kernel)
    )
    assert default.current == named.current


def test_a_start_is_honoured_where_only_some_sites_are_drawn():
    net = jn.Network.from_edges([0, 2], [1, 3], [4000.0, 4000.0])
    run = jn.simulate(net, KIF5B.at(1.0), time=1e-3, warmup=0, key=0, start=[0.002, 0.02])
    np.testing.assert_allclose(run.segment_density, [0.002, 0.02], rtol=0.1)


def test_ctrl_c_and_a_checkpoint_keep_the_tracks(tmp_path, monkeypatch):
    how = {"time": 400, "key": 1, "interval": 0.3, "labelled": 0.5, "replicas": 2, "path": [0, 1]}
    whole, advance = jn.simulate(LINE, KIF5B.at(300.0), **how), followed.Followed.advance

    def interrupted(stream, number, call):
        if call.block == 21 and stream.identity[-1] == 0:
            signal.raise_signal(signal.SIGINT)
        return advance(stream, number, call)

    with monkeypatch.context() as patch:
        patch.setattr(followed.Followed, "advance", interrupted)
        with pytest.warns(RuntimeWarning, match="Interrupted"):
            part = jn.simulate(LINE, KIF5B.at(300.0), checkpoint=tmp_path / "run.npz", **how)
    assert part.time - 0.3 <= part.tracks["time (s)"].max() < part.time == 125
    resumed = jn.simulate(LINE, KIF5B.at(300.0), checkpoint=tmp_path / "run.npz", **how)
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_a_released_checkpoint_of_dimers_in_a_pool_goes_on(tmp_path, name):
    """Commit 8bc4c6e wrote them, and was stopped within a batch of the second."""
    file = shutil.copy(DATA / f"crowd_simulation_{name}_format_1.npz", tmp_path)
    net, bath = jn.Network.from_filaments(np.multiply(CROSS, 0.1)), KIF5B.at(5e3, volume=0.01)
    with pytest.warns(RuntimeWarning, match="earlier jaxnet"):
        run = jn.simulate(net, bath, time=2e3, key=3, checkpoint=file)
    assert run.density == pytest.approx(0.016644892372775912, rel=1e-9 if name == "finished" else 0.03)
    assert run.site_density.sum() == pytest.approx(run.segment_density @ run.sites, rel=1e-9)


def test_a_dilute_checkpoint_of_the_sequential_kernel_stays_on_it(tmp_path):
    """That was the default, and so its files name it."""
    how = {"sites": 200, "time": 500, "key": 0, "checkpoint": tmp_path / "run.npz"}
    begun, resumed = (jn.simulate(RING, jn.TASEP(0.01), kernel=k, **how) for k in ("sequential", None))
    jax.tree.map(np.testing.assert_array_equal, resumed, begun)


@given(st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1))
def test_a_word_scales_to_any_count(bits, count):
    assert draws.below(np.array([bits], np.uint32), np.array([count], np.uint32)) == bits * count >> 32


@pytest.mark.slow
def test_float32_keeps_time_over_many_pieces():
    """Lone motors on a long ring make a Poisson number of steps."""
    with jax.enable_x64(False):
        first = jn.lattice.init(jn.graphs.ring(1), jn.TASEP(1e-6), sites=10**6, key=0, kernel="general")
        last = jn.lattice.advance(first, 3e7, 1)
    moved = (np.argmax(last.occupancy) - np.argmax(first.occupancy) - 3e7 + 5e5) % (10**6 + 1) - 5e5
    assert abs(moved) < 4 * np.sqrt(3e7)
