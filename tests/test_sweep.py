import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import jaxnet as jn
from tests.support import compilations
from tests.sweep_worker import GRID, NET


@pytest.fixture(scope="module")
def table():
    return jn.sweep(NET, jn.PASEP, **GRID)


def worker(*arguments, devices=1):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "GLOO_SOCKET_IFNAME": "lo"}
    return subprocess.Popen(
        [sys.executable, "-m", "tests.sweep_worker", *map(str, arguments)], env=environment
    )


def assert_same(path, table):
    found = np.load(path)
    # Other numbers of devices compile other code, whose rounding may end a solve one step sooner. Each
    # then has its density to the solver's 1e-11, and a current changes by no more than the density.
    np.testing.assert_allclose(found["current"], table.current, rtol=0, atol=2e-11)
    np.testing.assert_array_equal(found["regime"], table.regime)
    return int(found["resumed"])


def test_points_are_those_of_solve(table):
    assert table.current.dims == ("density", "q")
    assert table.converged.all()
    for i, j in [(0, 0), (5, 14), (8, 3), (15, 7)]:
        state, point = jn.solve(NET, jn.PASEP(GRID["density"][i], GRID["q"][j])), table.isel(density=i, q=j)
        assert point.current == pytest.approx(float(state.current), abs=1e-10)
        assert point.regime == state.regime
        assert point.phase_fraction.sel(phase="LD") == pytest.approx(np.mean(state.phase == "LD"))


def test_failed_points_are_flagged():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        table = jn.sweep(NET, jn.PASEP, max_steps=20, **GRID)
    assert 0 < table.converged.sum() < table.converged.size
    np.testing.assert_array_equal(np.isnan(table.current), ~table.converged)
    np.testing.assert_array_equal(table.regime == "unsolved", ~table.converged)


def test_an_ensemble_compiles_once():
    nets = [jn.graphs.ring(3), jn.graphs.random_regular(5, 2), jn.graphs.random_regular(6, 4)]
    with compilations() as seen:
        table = jn.sweep(nets, jn.TASEP, density=[0.1, 0.5], detail=True)
    assert len(seen) == 1
    np.testing.assert_allclose(table.current, [[0.09, 1 / 4], [0.09, 2 / 9], [0.09, 4 / 25]])
    assert table.segment_density.count("segment")[:, 0].values.tolist() == [3, 10, 24]


def test_killed_sweep_resumes_on_several_devices_and_refuses_another_job(table, tmp_path):
    output, checkpoint = tmp_path / "out.npz", tmp_path / "progress.npz"
    assert worker(output, checkpoint, "die").wait(200) == 9
    assert worker(output, checkpoint, devices=3).wait(200) == 0
    assert 0 < assert_same(output, table) < table.current.size
    with pytest.raises(ValueError, match="different job"):
        jn.sweep(NET, jn.PASEP, checkpoint=checkpoint, density=GRID["density"], q=GRID["q"] / 2)


def two_processes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    workers = [worker(tmp_path / f"{rank}.npz", tmp_path / "progress.npz", port, rank) for rank in (0, 1)]
    try:
        return [process.wait(200) for process in workers]
    finally:
        for process in workers:
            process.kill()


def test_a_bad_checkpoint_fails_every_process(tmp_path, capfd):
    (tmp_path / "progress.npz").write_text("not an archive")
    assert two_processes(tmp_path) == [1, 1]
    assert capfd.readouterr().err.count("progress.npz is not a jaxnet checkpoint") >= 2


@pytest.mark.slow
def test_two_processes_on_loopback(table, tmp_path):
    assert two_processes(tmp_path) == [0, 0]
    for rank in (0, 1):
        assert assert_same(tmp_path / f"{rank}.npz", table) == 0


def test_bad_input(tmp_path):
    (tmp_path / "notes.txt").write_text("keep me")
    with pytest.raises(ValueError, match="not a jaxnet checkpoint"):
        jn.sweep(NET, jn.PASEP, checkpoint=tmp_path / "notes.txt", **GRID)
    assert (tmp_path / "notes.txt").read_text() == "keep me"
    with pytest.raises(ValueError, match="limit"):
        jn.sweep(NET, jn.PASEP, density=np.linspace(0, 1, 10**4), q=np.linspace(0, 1, 10**4))


def test_a_checkpoint_knows_a_user_s_model_by_what_it_does(tmp_path):
    def swept(factor):
        class Mine(jn.TASEP):
            speed = property(lambda self: factor)

        return jn.sweep(jn.graphs.ring(2), Mine, density=[0.1, 0.2], checkpoint=tmp_path / "sweep.npz")

    assert [swept(0.5).attrs["resumed_points"] for _ in range(2)] == [0, 2]
    with pytest.warns(RuntimeWarning, match="kept in old-1-sweep.npz"):
        np.testing.assert_allclose(swept(0.25).current, [0.0225, 0.04])
    released = {name: v for name, v in np.load(tmp_path / "sweep.npz").items() if name != "law"}
    np.savez(tmp_path / "sweep.npz", **released)
    with pytest.warns(RuntimeWarning, match="by its name alone"):
        assert swept(0.25).attrs["resumed_points"] == 2
