"""What is special to the parallel kernel: segments cut into words, batches, its limits, and checkpoints."""

import itertools
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxnet as jn
from jaxnet import _resources
from jaxnet._lattice import batches, cells, draws, tries
from tests import master_equation
from tests.support import interrupt
from tests.test_lattice import z_scores

RUNS = 5000
DATA = Path(__file__).parent / "data"
RING = jn.graphs.ring(2), jn.TASEP([0.3, 0.5, 0.8])
ON_THE_RING = {"sites": 4, "time": 4e3, "key": 0, "kernel": "parallel"}


@pytest.mark.parametrize(("size", "longest", "counts"), [(1, 2, [6, 2]), (3, 6, [12, 1])])
def test_cut_segments_with_every_feature_match_the_master_equation(size, longest, counts, monkeypatch):
    """A step is 1 µm and takes 1 s. Like a real one, each piece holds two footprints."""
    monkeypatch.setattr(cells, "_LONGEST", longest)
    factors = {"speed": [1.5, 0.4], "attachment": [1, 3], "detachment": [2, 0.5]}
    net = jn.Network.from_edges([0, 1], [1, 2], np.add(counts, 1.5)).decorated(**factors)
    rates = {"attachment": 0.15, "detachment": 0.1, "entry": 0.7, "end": 0.3, "backstep": 0.3}
    bath = jn.Motor(speed=0.7, step=1.0, size=size, facilitated=0.6, **rates).at(1.0)
    rules = factors | {"size": size, "shed": 0.6, "q": 0.3, "density": 0.6, "omega": 0.125 * np.mean(counts)}
    rules |= {"entry": np.array([0.7, 0, 0]), "exit": [0, 0, 0.3]}
    empty = jn.lattice.init(net, bath, key=0, start=0.0, kernel="parallel")
    later = jax.jit(jax.vmap(lambda key, time: jn.lattice.advance(empty, time, key).occupancy, (0, None)))
    for time, exactly in (2.0, 2.0), (20.0, None):
        found = later(jax.random.split(jax.random.key(0), RUNS), time)
        exact = master_equation.on_network([0, 1], [1, 2], counts, time=exactly, **rules)["site_density"]
        assert np.abs((found.mean(0) - exact) / np.sqrt(exact * (1 - exact) / RUNS)).max() < 4
        neighbours = np.corrcoef(found[:-1].sum(1), found[1:].sum(1))[0, 1]
        assert abs(neighbours) < 4 / np.sqrt(RUNS)  # replicas are independent


def test_full_words_carry_the_exact_current_of_a_ring():
    run = jn.simulate(jn.graphs.ring(1), jn.PASEP(0.4, 0.25), sites=64, time=4e4, key=0, kernel="parallel")
    assert run.density == pytest.approx(26 / 65)
    assert run.current == pytest.approx(0.75 * 26 * 39 / (65 * 64), abs=4 * run.current_error)
    assert run.current_error < 7e-4  # and a long ring carries 3e-3 less


def test_a_motor_too_large_for_a_word_is_refused():
    bath = jn.Motor(speed=1.0, step=1.0, size=9, attachment=0.02, detachment=0.01).at(1.0, unit=100.0)
    with pytest.raises(ValueError, match='more than 8 sites needs kernel="sequential"'):
        jn.simulate(jn.graphs.ring(2), bath, time=1, key=0, kernel="parallel")


def test_a_checkpoint_of_the_released_kernel_resumes(tmp_path):
    """Commit a0db0da wrote it, and was stopped at time 6,250."""
    file = shutil.copy(DATA / "parallel_simulation_format_1.npz", tmp_path)
    settings = {"sites": 4, "time": 1e4, "key": 0, "kernel": "parallel"}
    ring = jn.graphs.ring(2), jn.TASEP([0.3, 0.5])
    resumed, fresh = (jn.simulate(*ring, checkpoint=path, **settings) for path in (file, None))
    assert resumed.time == fresh.time
    assert np.all(resumed.current != fresh.current)  # the saved part was kept
    assert np.all(np.abs(resumed.current - np.array([21, 25]) / 90) < 4 * resumed.current_error)


@pytest.mark.parametrize(("name", "replicas"), [("shared_replicas", 6), ("replicas", 3)])
def test_released_checkpoints_give_each_replica_back_its_own_particles(name, replicas, tmp_path):
    """Commits 392d89a and bd4f422 wrote them, and were stopped at time 2,500."""
    file = shutil.copy(DATA / f"parallel_{name}_format_1.npz", tmp_path)
    resumed, fresh = (
        jn.simulate(*RING, replicas=replicas, checkpoint=path, **ON_THE_RING) for path in (file, None)
    )
    assert np.all(resumed.current != fresh.current)
    np.testing.assert_allclose(resumed.density, [0.3, 0.5, 0.8], rtol=1e-12)
    assert np.all(np.abs(resumed.current - np.array([21, 25, 16]) / 90) < 4 * resumed.current_error)


def test_replicas_are_one_batch_and_the_same_in_any_number_of_batches(tmp_path, monkeypatch):
    calls, sample = [], batches._sample
    settings = ON_THE_RING | {"replicas": 6, "path": [0, 1]}
    monkeypatch.setattr(_resources, "cores", lambda: 1)
    monkeypatch.setattr(batches, "_sample", lambda *a, **k: calls.append(a[1].shape[2]) or sample(*a, **k))
    whole = jn.simulate(*RING, **settings)
    assert set(calls) == {6}

    interrupt(monkeypatch, batches.Batches, 42)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        jn.simulate(*RING, checkpoint=tmp_path / "run.npz", **settings)
    monkeypatch.setattr(batches, "_MOST_SITES", 6 * 3 * 12 // 2)
    resumed = jn.simulate(*RING, checkpoint=tmp_path / "run.npz", **settings)
    assert calls[-1] == 3
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)


def test_a_hub_compares_its_bonds_in_turns(monkeypatch):
    monkeypatch.setattr(cells, "_FAN", 2)
    source, target, counts = [0, 0, 0, 1, 2], [0, 1, 2, 0, 0], [2, 1, 1, 2, 2]
    net = jn.Network.from_edges(source, target, counts)
    run = jn.simulate(net, jn.PASEP(0.45, 0.3), sites=2, time=4e3, key=0, kernel="parallel", replicas=16)
    assert np.abs(z_scores(run, master_equation.on_network(source, target, counts, 0.45, 0.3))).max() < 4.5
    assert run.current_error < 2e-3


def test_equal_clocks_neither_lose_a_particle_nor_stop_the_lattice(monkeypatch):
    wait = tries.wait
    monkeypatch.setattr(tries, "wait", lambda *given: jax.numpy.ceil(wait(*given)))
    monkeypatch.setattr(cells, "_LONGEST", 2)
    net = jn.Network.from_filaments([[(0, 0), (2, 0), (1, 3), (0, 0)], [(0, 1), (3, 1), (1, -1), (0, 1)]])
    first = jn.lattice.init(net.crossed(0.5), jn.PASEP(0.5, 0.5), sites=5, key=0, kernel="parallel")
    last = jn.lattice.advance(first, 200.0, 1)
    before, after = (int(state.occupancy.sum() + state.junction_density.sum()) for state in (first, last))
    assert before == after
    assert np.any(first.occupancy != last.occupancy)


def test_random_words_are_independent_in_a_round_and_between_neighbours():
    """Any three of them, in their leading bits, which decide a try."""
    seeds = np.random.default_rng(0).integers(2**32, size=(2, 64, 1), dtype=np.uint32)
    salts = draws.mix(np.arange(1, 2049, dtype=np.uint32))
    found = np.array(list(itertools.islice(draws.words(seeds, salts), 18))) >> 28
    rows = [*found[..., ::2], *found[:2, :, 1::2]]
    chances = [
        stats.chisquare(np.bincount((a << 8 | b << 4 | c).ravel(), minlength=4096)).pvalue
        for a, b, c in itertools.combinations(rows, 3)
    ]
    assert min(chances) * len(chances) > 1e-3
    assert stats.kstest(chances, "uniform").pvalue > 1e-3


def test_an_entry_with_no_exit_beside_it_lets_motors_in_in_float32():
    with jax.enable_x64(False):
        line = jn.Network.from_edges([0], [1]).opened(0.2, 0.9)
        run = jn.simulate(line, jn.TASEP(), sites=20, time=5e3, key=0, kernel="parallel")
    assert run.current == pytest.approx(0.16, abs=0.012)
