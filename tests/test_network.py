import networkx as nx
import numpy as np
import pytest

import jaxnet as jn


def test_names_order_and_numbers_survive_networkx():
    net = jn.Network.from_edges(
        ["b", "a", "b", "b"],
        ["a", "b", "b", "a"],
        [1, 2, 3, 4],
        [4, 3, 2, 1],
        positions={"a": (0, 1), "b": (2, 3)},
    )
    back = jn.Network.from_networkx(net.opened({"a": 0.1}, {"b": 0.2}).to_networkx())
    assert back.names == ("b", "a")
    for name in ("source", "target", "length", "routing", "positions"):
        np.testing.assert_array_equal(getattr(back, name), getattr(net, name))
    assert back.to_networkx().nodes["b"]["exit"] == 0.2


def test_weights_and_lengths_of_other_graphs_are_not_taken_unasked():
    graph = nx.DiGraph([(0, 1, {"weight": 5, "length": 2}), (1, 0, {"weight": 1, "length": 3})])
    net = jn.Network.from_networkx(graph)
    assert net.routing.tolist() == net.length.tolist() == [1, 1]
    assert jn.Network.from_networkx(graph, length="length").length.tolist() == [2, 3]


def test_largest_component_keeps_names_and_lengths():
    part = jn.Network.from_edges([5, 7, 9, 9], [7, 9, 7, 11], length=[1, 2, 3, 4]).largest_component()
    assert part.names == (7, 9)
    assert part.length.tolist() == [2, 3]


@pytest.mark.parametrize(("n", "c"), [(2, 1), (7, 6), (50, 3), (200, 10)])
def test_random_regular(n, c):
    graph = jn.graphs.random_regular(n, c).to_networkx()
    assert {degree for _, degree in [*graph.in_degree, *graph.out_degree]} == {c}
    assert nx.DiGraph(graph).number_of_edges() == n * c
    assert not nx.number_of_selfloops(graph)


def test_generators_are_strongly_connected_and_have_their_statistics():
    sparse, hubs = jn.graphs.erdos_renyi(5000, 2), jn.graphs.scale_free(2000, 3)
    mesh, lattice = jn.graphs.filament_mesh(60), jn.graphs.square_lattice(12, "random")
    assert all(nx.is_strongly_connected(net.to_networkx()) for net in (sparse, hubs, mesh, lattice))
    assert sparse.n_junctions / 5000 == pytest.approx(0.7968**2, abs=0.03)
    assert np.bincount(hubs.source).max() > 60
    spans = np.linalg.norm(mesh.positions[mesh.source] - mesh.positions[mesh.target], axis=1)
    np.testing.assert_allclose(mesh.length, spans)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.Network.from_edges([], []), "empty"),
        (lambda: jn.Network.from_edges([0, 1], [1]), "2 entries"),
        (lambda: jn.Network.from_edges([0, np.nan], [1, 0]), "index 1"),
        (lambda: jn.Network.from_edges([0, 1], [1, 0], length=[1, 0]), "above 0, got 0 at index 1"),
        (lambda: jn.Network.from_edges([0, 1], [1, 0], routing=[1, 2, 3]), "one value per segment"),
        (lambda: jn.Network.from_edges(["soma"], ["tip"]).opened({"Soma": 1}), "no junction 'Soma'.*'soma'"),
        (lambda: jn.Network.from_networkx(nx.path_graph(3)), "orient"),
        (lambda: jn.graphs.erdos_renyi(10**8, 10), "limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
