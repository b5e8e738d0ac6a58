"""Finite segments with correlations at crossings, where a lone junction is a site of its segment."""

import itertools

import jax
import numpy as np
import pytest

import jaxnet as jn
from experiments import meshes
from tests.support import differences

CROSS = jn.Network.from_filaments([[(0, 0), (2, 0)], [(1, -1), (1, 1)]])
BOTH = {"sites": 50, "correlations": True}


def mesh(number):
    return next(itertools.islice(meshes.cases(), number, None))


@pytest.mark.parametrize("pause", [2.0, 6.0])
def test_a_slow_link_carries_more_than_mean_field_says(pause):
    net, model = CROSS.crossed(0.0, 0.0, pause).opened(1.0, 1.0), jn.TASEP()
    simulated = jn.simulate(net, model, sites=50, time=2e5, key=0).current
    assert jn.solve(net, model, **BOTH).current == pytest.approx(simulated, abs=0.003)
    assert jn.solve(net, model).current < simulated - 0.005


def test_a_queue_forms_before_a_link_that_is_nearly_too_slow():
    net, model = CROSS.crossed(0.0, 0.0, 6.0).opened(0.13, 1.0), jn.TASEP()
    run = jn.simulate(net, model, sites=50, time=6e5, key=0)
    state = jn.solve(net, model, **BOTH)
    np.testing.assert_allclose(state.segment_density, run.segment_density, atol=0.02)
    np.testing.assert_allclose(state.profiles(50)[0], run.site_density[:50], atol=0.025)


@pytest.mark.parametrize("number", [36, 72, 141, 219, 249])
@pytest.mark.slow
def test_converges_where_a_first_step_empties_or_fills_a_junction(number):
    net, model, sites = mesh(number)
    state = jn.solve(net, model, sites=sites, correlations=True)
    assert 0 <= state.segment_density.min() <= state.segment_density.max() <= 1


@pytest.mark.slow
def test_exchange_balances_on_segments_shorter_than_a_site():
    net, model = jn.Network.from_filaments(meshes.lines(12, 0)).crossed(0.3, 0.0, 2.0), jn.TASEPLK(0.4, 1e-4)
    state, real = jn.solve(net, model, sites=3, correlations=True), net.filament >= 0
    length = (net.length / net.length[real].mean())[real]
    assert 3 * length.min() < 1
    gain = 2e-4 * length * (0.4 - state.segment_density[real])
    np.testing.assert_allclose((state.current_out - state.current_in)[real], gain, atol=1e-13)


@pytest.mark.slow
def test_gradients_match_differences():
    def value(x):
        net = CROSS.crossed(x[0], 0.1, x[1]).opened(0.2, 0.3)
        return (jn.solve(net, jn.TASEPLK(0.4, x[2], 0.2), **BOTH).segment_density ** 2).sum()

    x = np.array([0.3, 3.0, 0.1])
    np.testing.assert_allclose(jax.grad(value)(x), differences(value, x, 1e-5), rtol=1e-5)
