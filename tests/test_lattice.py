"""The simulation against the master equation and other exact results."""

import jax
import numpy as np
import pytest

import jaxnet as jn
from tests import master_equation

# Parallel segments, a self-loop, unequal lengths and uneven routing, on eleven sites.
SOURCE, TARGET = [0, 0, 1, 1, 2], [1, 1, 1, 2, 0]
COUNTS, ROUTING = [1, 2, 2, 1, 2], [3.0, 1.0, 1.0, 2.0, 1.0]
TINY = jn.Network.from_edges(SOURCE, TARGET, length=COUNTS, routing=ROUTING)
MODELS = {"tasep": (jn.TASEP, {}), "pasep": (jn.PASEP, {"q": 0.4}), "lk": (jn.TASEPLK, {"omega": 0.3})}


def exact(density, q=0.0, omega=0.0):
    # `sites=2` rounds to COUNTS, whose mean is 1.6, while the exchange per site is 2Ω/2.
    return master_equation.on_network(SOURCE, TARGET, COUNTS, density, q, omega * 0.8, ROUTING)


def z_scores(run, truth, index=()):
    return np.concatenate(
        [
            np.ravel((getattr(run, name)[index] - value) / getattr(run, f"{name}_error")[index])
            for name, value in truth.items()
        ]
    )


@pytest.mark.parametrize("densities", [0.45, [0.7, 0.2, 0.45]], ids=["single", "packed"])
@pytest.mark.parametrize("kernel", ["sequential", "parallel", "general"])
@pytest.mark.parametrize("name", MODELS)
def test_matches_the_master_equation(name, kernel, densities):
    kind, rest = MODELS[name]
    run = jn.simulate(TINY, kind(densities, **rest), sites=2, time=4e4, key=1, kernel=kernel)
    assert list(run.sites) == COUNTS
    for index, density in np.ndenumerate(densities):
        assert np.abs(z_scores(run, exact(density, **rest), index)).max() < 4.5
    assert np.max(run.current_error) < 7e-3
    assert np.all(run.settled)


@pytest.mark.parametrize("kernel", ["sequential", "parallel", "general"])
def test_open_tree_matches_the_master_equation(kernel):
    source, target, entry, exit = [0, 1, 1], [1, 2, 3], [2.5, 0, 0, 0], [0, 0.1, 0.15, 0.7]
    tree = jn.Network.from_edges(source, target).opened({0: 2.5}, dict(enumerate(exit)))
    run = jn.simulate(tree, jn.PASEP(q=0.2), sites=2, time=2e4, key=2, kernel=kernel, replicas=4)
    truth = master_equation.on_network(source, target, [2] * 3, q=0.2, entry=np.array(entry), exit=exit)
    assert np.abs(z_scores(run, truth)).max() < 4.5
    assert run.current_error < 7e-3


def test_ring_has_the_exact_finite_size_current():
    run = jn.simulate(jn.graphs.ring(3), jn.TASEP(0.3), sites=9, time=2e5, key=jax.random.key(3))
    assert run.density == pytest.approx(9 / 30)
    assert run.current == pytest.approx(9 * 21 / (30 * 29), abs=4 * run.current_error)
    assert abs(run.current - 0.21) > 10 * run.current_error


def test_symmetric_hopping_fills_an_irregular_graph_evenly():
    run = jn.simulate(jn.Network.from_edges(SOURCE, TARGET), jn.PASEP(5 / 13, 1.0), sites=2, time=1e5, key=4)
    level = master_equation.on_network(SOURCE, TARGET, [2] * 5, 5 / 13, q=1.0)["segment_density"]
    assert np.ptp(level) < 1e-12
    assert np.abs((run.segment_density - level) / run.segment_density_error).max() < 4
    assert run.segment_density_error.max() < 0.005


@pytest.mark.parametrize("replicas", [1, pytest.param(24, marks=pytest.mark.slow)])
def test_error_bars_are_calibrated(replicas):
    truth = exact(0.45)
    scores = [
        z_scores(jn.simulate(TINY, jn.TASEP(0.45), sites=2, time=3e3, key=key, replicas=replicas), truth)
        for key in range(30)
    ]
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_replicas_are_independent():
    line = jn.Network.from_edges([0], [1]).opened(0.2, 0.2)
    one, nine = (
        np.mean(
            [
                jn.simulate(line, jn.TASEP(), sites=6, time=4e3, key=k, replicas=n).density_error
                for k in range(keys)
            ]
        )
        for n, keys in ((1, 12), (9, 4))
    )
    assert one / nine == pytest.approx(3, rel=0.25)


def test_arrays_of_other_parameters_run_side_by_side():
    both = jn.simulate(TINY, jn.PASEP([0.45, 0.45], [0.4, 0.8]), sites=2, time=3e4, key=5)
    for index, q in enumerate([0.4, 0.8]):
        assert np.abs(z_scores(both, exact(0.45, q), index)).max() < 4.5


def test_autocorrelation_time_of_a_slowly_exchanging_ring():
    # The number of particles relaxes at exactly the exchange rate 2Ω/sites.
    run = jn.simulate(jn.graphs.ring(1), jn.TASEPLK(0.5, 0.25), sites=50, time=2e5, key=6, replicas=2)
    assert 50 < run.autocorrelation_time < 220
