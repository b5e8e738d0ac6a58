"""Files that version 0.1.0 wrote, at commit 392d89a, from synthetic input."""

import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import jaxnet as jn
from jaxnet._laboratory.result import load_motor
from jaxnet._lattice import streams

DATA = Path(__file__).parent / "data"
PLACES = {"a": (0, 0), "b": (1, 0), "c": (0, 1)}
CLOSED = jn.Network.from_edges(list("aabc"), list("bbca"), [1, 2, 3, 2], [3, 1, 1, 1], positions=PLACES)
OPEN = CLOSED.opened({"a": 0.2}, {"c": 0.3})


def test_a_sweep_of_an_ensemble_resumes(tmp_path):
    file, density = shutil.copy(DATA / "sweep_format_1.npz", tmp_path), np.linspace(0.02, 0.98, 40)
    table = jn.sweep([CLOSED, jn.graphs.ring(3)], jn.TASEP, density=density, detail=True, checkpoint=file)
    assert table.attrs["resumed_points"] == 40
    np.testing.assert_allclose(table.current[1], density * (1 - density), atol=1e-10)
    np.testing.assert_allclose(
        table.segment_density[0] @ xr.DataArray([1, 2, 3, 2], dims="segment") / 8, density
    )


def test_a_sweep_of_an_open_network_resumes(tmp_path):
    file = shutil.copy(DATA / "open_sweep_format_1.npz", tmp_path)
    for resumed in (64, 70):  # the warning outlasts a save
        with pytest.warns(RuntimeWarning, match="earlier, less accurate theory"):
            table = jn.sweep(OPEN, jn.PASEP, q=np.linspace(0, 0.5, 70), sites=20, checkpoint=file)
        assert table.attrs["resumed_points"] == resumed
    np.testing.assert_array_equal(
        table.current[:64], np.load(DATA / "open_sweep_format_1.npz")["current"][:64]
    )
    new = float(jn.solve(OPEN, jn.PASEP(q=0.5), sites=20).current)
    assert float(table.current[-1]) == pytest.approx(new, abs=1e-10)


@pytest.mark.slow
def test_a_sweep_of_dimers_on_a_traced_filament_resumes_with_that_warning(tmp_path):
    """Commit bd4f422 wrote it, whose theory gave the tip room for a whole motor."""
    file = shutil.copy(DATA / "dimer_sweep_format_1.npz", tmp_path)
    motor = jn.Motor(speed=1.0, step=0.01, attachment=0.1, detachment=0.1, end=10.0, size=2.0)
    line, settings = jn.Network.from_filaments([[(0, 0), (4, 0)]]), {"concentration": [1.0, 10.0]}
    with pytest.warns(RuntimeWarning, match="earlier, less accurate theory"):
        table = jn.sweep(line, motor.at, checkpoint=file, **settings)
    np.testing.assert_allclose(table.current, [9.99448195, 10.58639], rtol=1e-8)
    graph = jn.Network.from_edges([0], [1], [4.0])
    fresh = jn.sweep([line, graph], motor.at, **settings).current
    np.testing.assert_allclose(
        fresh, [jn.solve(line, motor.at([1.0, 10.0])).current, table.current], rtol=1e-8
    )


def test_a_new_sweep_of_finite_segments_resumes_without_that_warning(tmp_path, recwarn):
    for resumed in (0, 70):
        table = jn.sweep(OPEN, jn.PASEP, q=np.linspace(0, 0.5, 70), sites=20, checkpoint=tmp_path / "new.npz")
        assert table.attrs["resumed_points"] == resumed
    assert not [w for w in recwarn if "theory" in str(w.message)]


def test_a_simulation_resumes_to_the_numbers_of_that_version(tmp_path, monkeypatch):
    file, calls, advance = (
        shutil.copy(DATA / "open_simulation_format_1.npz", tmp_path),
        [],
        streams.Stream.advance,
    )
    monkeypatch.setattr(
        streams.Stream, "advance", lambda s, *rest: calls.append(rest[0]) or advance(s, *rest)
    )
    settings = {"sites": 3, "time": 3e3, "key": 7, "replicas": 6, "start": 0.3, "path": ["a", "b"]}
    run = jn.simulate(OPEN, jn.TASEPLK([0.3, 0.6], 0.2), checkpoint=file, **settings)
    assert calls[0] == 43
    np.testing.assert_allclose(run.current, [0.19777199, 0.21346933], atol=1e-8)


def test_a_fit_loads():
    motor, cautions = load_motor(str(DATA / "fit_format_1.json"))
    assert (motor.speed, motor.attachment, motor.detachment) == pytest.approx((0.4, 0.05, 0.1))
    assert not cautions


def test_a_graph_comes_back_whole():
    net = jn.Network.from_networkx(nx.read_graphml(DATA / "graph_format_1.graphml"))
    assert net.names == OPEN.names
    for name in ("source", "target", "length", "routing", "positions"):
        np.testing.assert_array_equal(getattr(net, name), getattr(OPEN, name))
    assert dict(net.to_networkx().nodes(data=True)) == dict(OPEN.to_networkx().nodes(data=True))
    assert net.to_networkx().nodes["c"]["exit"] == 0.3


def test_a_graph_with_links_comes_back_whole():
    """Format 2, saved by commit a0db0da."""
    back = jn.Network.from_networkx(nx.read_graphml(DATA / "graph_format_2.graphml"))
    new = jn.Network.from_filaments([[(0, 0), (2, 0)], [(1, -1), (1, 2)]]).crossed(0.3, 0.1, 2.0)
    for name in ("length", "routing", "filament"):
        np.testing.assert_allclose(np.sort(getattr(back, name)), np.sort(getattr(new, name)), rtol=1e-6)
    saved, fresh = (jn.solve(net, jn.TASEPLK(0.3, 0.1)) for net in (back, new))
    assert saved.current == pytest.approx(float(fresh.current), rel=1e-6)
