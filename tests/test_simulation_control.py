"""Starting, stopping and resuming a simulation."""

import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxnet as jn
from jaxnet._lattice import draws, layout, sequential, streams
from jaxnet._models.rates import Rates
from jaxnet._network import wiring_of
from jaxnet._process.process import Process
from jaxnet._process.transitions import transitions_of
from tests.test_lattice import TINY

SETTINGS = {"sites": 2, "time": 3e3, "key": 7, "replicas": 2}


def test_ctrl_c_keeps_the_measurement_and_a_checkpoint_finishes_it(tmp_path, monkeypatch):
    whole, advance = jn.simulate(TINY, jn.TASEP(0.45), **SETTINGS), streams.Stream.advance

    def interrupted(stream, call, *rest):
        if call == 42 and stream.identity[-1] == 0:
            signal.raise_signal(signal.SIGINT)
        return advance(stream, call, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(streams.Stream, "advance", interrupted)
        with pytest.warns(RuntimeWarning, match="Interrupted"):
            part = jn.simulate(TINY, jn.TASEP(0.45), checkpoint=tmp_path / "run.npz", **SETTINGS)
    assert part.interrupted
    assert 0 < part.time < whole.time
    assert part.current == pytest.approx(whole.current, abs=4 * part.current_error)
    resumed = jn.simulate(TINY, jn.TASEP(0.45), checkpoint=tmp_path / "run.npz", **SETTINGS)
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    with pytest.raises(ValueError, match="different job"):
        jn.simulate(TINY, jn.TASEP(0.5), checkpoint=tmp_path / "run.npz", **SETTINGS)


def test_a_checkpoint_of_format_1_resumes(tmp_path, monkeypatch):
    """The file was written by version 0.1.0, which was stopped in call 42."""
    file = shutil.copy(Path(__file__).parent / "data" / "simulation_format_1.npz", tmp_path)
    calls, advance = [], streams.Stream.advance
    monkeypatch.setattr(
        streams.Stream, "advance", lambda s, *rest: calls.append(rest[0]) or advance(s, *rest)
    )
    run = jn.simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=4, time=2e4, key=0, checkpoint=file)
    assert calls[0] == 43
    assert run.current == pytest.approx(25 / 90, abs=4 * run.current_error)
    np.testing.assert_allclose(run.site_density, 0.5, atol=0.04)


def test_large_lattices_read_their_table_of_moves_as_small_ones_do(monkeypatch):
    table = transitions_of(Process(wiring_of(TINY), Rates(0.5, 0.3, 0.1), 20))
    moves, _ = layout.moves(layout.Layout.of(wiring_of(TINY), np.array([1, 40, 9, 2, 30])), table, 1)
    monkeypatch.setattr(sequential, "_SMALL", 0)
    found = jax.jit(lambda m: sequential._reader(m)(np.arange(len(m.left), dtype=np.uint32)))(moves)
    jax.tree.map(np.testing.assert_array_equal, found, moves)


def test_start_is_honoured_and_an_unsettled_run_says_so():
    with pytest.warns(RuntimeWarning, match="not settled"):
        run = jn.simulate(
            jn.graphs.ring(2),
            jn.TASEP(0.5),
            sites=2000,
            time=200,
            warmup=0,
            key=0,
            start=[0.9, 0.1],
            path=[0, 1],
        )
    np.testing.assert_allclose(run.segment_density, [0.9, 0.1], atol=0.03)
    assert run.density == pytest.approx(0.5)
    assert run.kymograph.shape[1] == 2002
    assert run.kymograph.mean() == pytest.approx(run.profile(0)[0].mean(), abs=2e-3)


def test_random_words_do_not_repeat_when_the_counter_wraps():
    stream = draws.Draws.seeded(jax.random.key(0), 2**16)
    first, wrapped = (stream.at(jax.numpy.int32(k)).word(0) for k in (1, 2**16 + 1))
    assert np.mean(first == wrapped) < 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sites": 10**12}, r"would need about [\d,.]+ GB"),
        ({"time": -1}, "`time` must be"),
        ({"kernel": "fast"}, "`kernel` must be"),
        ({"path": [0, 2]}, "No segment runs from junction 0 to 2"),
        ({"start": [0.1, 0.2]}, "5 segment densities"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        jn.simulate(TINY, jn.TASEP(0.4), **(SETTINGS | settings))
