"""What is special to the parallel kernel: segments cut into words, its limits, and released checkpoints."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxnet as jn
from jaxnet._lattice import cells
from tests import master_equation

RUNS = 5000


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
    file = shutil.copy(Path(__file__).parent / "data" / "parallel_simulation_format_1.npz", tmp_path)
    settings = {"sites": 4, "time": 1e4, "key": 0, "kernel": "parallel"}
    ring = jn.graphs.ring(2), jn.TASEP([0.3, 0.5])
    resumed, fresh = (jn.simulate(*ring, checkpoint=path, **settings) for path in (file, None))
    assert resumed.time == fresh.time
    assert np.all(resumed.current != fresh.current)  # the saved part was kept
    assert np.all(np.abs(resumed.current - np.array([21, 25]) / 90) < 4 * resumed.current_error)


def test_an_entry_with_no_exit_beside_it_lets_motors_in_in_float32():
    with jax.enable_x64(False):
        line = jn.Network.from_edges([0], [1]).opened(0.2, 0.9)
        run = jn.simulate(line, jn.TASEP(), sites=20, time=5e3, key=0, kernel="parallel")
    assert run.current == pytest.approx(0.16, abs=0.012)
