"""Networks of about one size share their programs, and a process holds only so many."""

import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnet as jn
from experiments.benchmarks import lengths
from jaxnet import _storage
from jaxnet._compiled import held
from jaxnet._lattice import layout, sequential
from jaxnet._resources import at_once
from tests.support import CROSS, RING, compilations


@pytest.mark.slow
@pytest.mark.parametrize("name", lengths.JOBS)
def test_another_length_compiles_nothing(name):
    def call(length, places):
        across = [[(x, -1), (x, 1)] for x in places]
        net = jn.Network.from_filaments([[(0, 0), (length, 0)], *across]).crossed(0.3)
        return lengths.JOBS[name](net, length)

    call(7.0, [1.0])
    with compilations() as seen:
        call(7.3, [2.0, 3.0]), call(7.7, [4.0])
    assert not seen


def test_nor_does_the_isotherm_of_large_motors_on_another_network():
    def first_frame(crossings):
        lines = [[(0, 0), (9, 0)], *([(x, -1), (x, 1)] for x in range(1, crossings + 1))]
        net, motor = jn.Network.from_filaments(lines), lengths.KIP3.replace(size=2)
        return np.asarray(jn.evolve(net, motor.at(1.0), [0.0]).segment_density)[0, 0]

    first_frame(1)
    with compilations() as seen:
        density = first_frame(2)
    assert not seen
    landing = lengths.KIP3.attachment * (1 - 2 * density) ** 2 / (1 - density)  # onto two free sites
    assert landing == pytest.approx(lengths.KIP3.detachment * density)


def test_compiling_at_once_leaves_python_as_it_was():
    usual = sys.getswitchinterval()
    assert at_once(lambda: at_once(int, float), str) == [[0, 0.0], ""]
    with pytest.raises(ZeroDivisionError):
        at_once(lambda: 1 / 0)
    assert sys.getswitchinterval() == usual


@pytest.mark.slow
def test_padding_changes_no_move_of_a_lattice(monkeypatch):
    net, motor = (
        jn.Network.from_filaments(CROSS).crossed(0.3, 0.1),
        lengths.KIP3.replace(backstep=0.2),
    )
    how = {"sites": 11, "time": 2e4, "key": 0, "path": net.names[:2], "kernel": "sequential"}
    padded = jn.simulate(net, motor.at(3.0), **how)
    monkeypatch.setattr(sequential, "padded_size", lambda slots: None)
    jax.tree.map(np.testing.assert_array_equal, padded, jn.simulate(net, motor.at(3.0), **how))


@given(st.integers(3, 2**15))
def test_a_word_picks_the_slot_that_division_would(count):
    each = 2**32 // count
    borders = np.linspace(0, count, 300).astype(np.int64) * each
    words = np.clip(borders[:, None] + np.array([[-1, 0, 1, each // 2]]), 0, 2**32 - 1).ravel()
    moves = layout.Moves(np.zeros(2**15), *[None] * 9, count=np.uint32(count))
    found = sequential._slot(jax.numpy.asarray(words, np.uint32), moves)
    np.testing.assert_array_equal(found, np.where(words // each < count, words // each, 2**15))


@pytest.mark.slow
def test_a_padded_film_is_the_one_that_has_derivatives():
    net, bath = jn.Network.from_filaments(CROSS).crossed(0.3, 0.1), lengths.KIP3.at(1.0)

    def film(times):
        return jn.evolve(net, bath, times, start=0.0, max_steps=400)

    times = np.array([0.0, 10.0, 55.5])
    for other in jax.jit(film)(times), jax.jit(lambda: film(times))():
        for shared, traced in zip(*map(jax.tree.leaves, (film(times), other)), strict=True):
            np.testing.assert_allclose(shared, traced, rtol=1e-9, atol=1e-14)


@pytest.mark.slow
@pytest.mark.skipif(not held.maps(), reason="only Linux limits memory maps")
def test_programs_past_the_budget_are_let_go_and_come_back(monkeypatch):
    state = jn.solve(RING, jn.TASEP(0.3))
    monkeypatch.setattr(held, "BUDGET", 0)
    monkeypatch.setattr(held, "_ROOM", 300)
    maps = []
    for cells in range(30, 54):
        jn.evolve(RING, jn.TASEP(0.3), [1.0], cells=cells)
        maps.append(held.maps())
    assert min(np.diff(maps)) < 0
    assert max(maps[12:]) < max(maps[:12]) + 200
    assert jn.solve(RING, jn.TASEP(0.3)).current == state.current


def test_a_simulation_outlives_its_checkpoint(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    how = {"sites": 4, "time": 2e4, "key": 0}
    monkeypatch.setattr(_storage, "save_arrays", full)
    with pytest.warns(RuntimeWarning, match="not saved.*No space"):
        run = jn.simulate(RING, jn.TASEP(0.5), checkpoint=tmp_path / "a.npz", **how)
    assert run.current == jn.simulate(RING, jn.TASEP(0.5), **how).current
