"""A file's further columns as labels, and the commands that decorate by them."""

import json

import numpy as np
import pytest

import jaxnet as jn
from tests.test_cli import folder, run  # noqa: F401

POINTS = "id,x (um),y (um),tau,Kind,brightness\n" + "".join(
    f"{k},{x if k else 1},{0 if k else x - 2},{int(k and 3 <= x <= 4)},{'tyr' if k else 'acetyl'},{10 + x}\n"
    for k in (1, 0)
    for x in range(7)
)


@pytest.fixture
def traced(folder):  # noqa: F811
    (folder / "cell.csv").write_text(POINTS)
    return jn.read_filaments("cell.csv", polarity="listed")


def test_a_filament_is_cut_half_way_to_another_label(traced):
    labels, first = traced.labels, traced.filament == 0
    np.testing.assert_allclose(traced.length[first], [1, 1.5, 2, 1.5])
    assert labels["tau"][first].tolist() == [0, 0, 1, 0]
    assert set(labels["Kind"][traced.filament == 1]) == {"acetyl"}
    assert all(len(values) == traced.n_segments for values in labels.values())


def test_a_measured_column_is_averaged_and_cuts_nothing(traced):
    np.testing.assert_allclose(traced.labels["brightness"][traced.filament == 0][[0, 2]], [10.5, 13.5])


def test_labels_survive_networkx(traced):
    again = jn.Network.from_networkx(traced.to_networkx())
    assert {k: v.tolist() for k, v in again.labels.items()} == {
        k: v.tolist() for k, v in traced.labels.items()
    }


def test_an_edge_list_keeps_its_columns(folder):  # noqa: F811
    (folder / "a.csv").write_text("source,target,tau\na,b,1\nb,a,0\n")
    with pytest.warns(UserWarning, match="tau"):
        assert jn.read_network("a.csv").labels["tau"].tolist() == [1, 0]


def test_the_command_decorates_as_python_does(traced):
    line = "solve cell.csv --polarity listed --motor kip3 --concentration 1nM --json --decorate "
    found = json.loads(run(line + "tau:speed=0.3,detachment=4 --decorate kind=TYR:attachment=3"))
    tau, tyrosinated = traced.labels["tau"] == 1, traced.labels["Kind"] == "tyr"
    net = traced.decorated(np.where(tau, 0.3, 1), np.where(tyrosinated, 3, 1), np.where(tau, 4, 1))
    assert found["density"] == pytest.approx(float(jn.solve(net, jn.Motor.preset("kip3").at(1.0)).density))
    assert "Choose from tau, Kind" in run(line + "map7:speed=2", 1)
    assert "several values" in run(line + "kind:speed=2", 1)
    assert "must" in run(line + "tau:speed=-2", 1)
