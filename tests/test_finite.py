"""Networks of finite segments, against exact results and simulation."""

import jax
import numpy as np
import pytest

import jaxnet as jn
from experiments import stress_set
from tests.support import IRREGULAR, RING, differences


@pytest.mark.parametrize("model", [jn.PASEP(0.3, 0.4), jn.TASEPLK(0.3, 0.1), jn.TASEPLK(0.3, 0.1, 0.4)])
def test_a_ring_is_exact(model):
    state = jn.solve(RING, model, sites=20)
    assert state.current == pytest.approx(model.speed * 0.21, abs=1e-8)
    np.testing.assert_allclose(state.profiles(10), 0.3, atol=1e-7)


@pytest.mark.parametrize(
    ("ends", "model"), [((1.0, 0.3), jn.TASEPLK(0.1, 0.1)), ((0.05, 1.0), jn.TASEPLK(0.9, 1.0))]
)
@pytest.mark.slow
def test_a_branch_near_one_half_follows_the_simulation(ends, model):
    net = jn.Network.from_edges([0], [1]).opened(*ends)
    state, run = jn.solve(net, model, sites=100), jn.simulate(net, model, sites=100, time=4e5, key=0)
    paired = jn.solve(net, model, sites=100, correlations=True)
    np.testing.assert_allclose(
        state.segment_density, run.segment_density, atol=0.02
    )  # the tips are mean field
    np.testing.assert_allclose(paired.segment_density, run.segment_density, atol=0.007)
    np.testing.assert_allclose(paired.profiles(10), run.site_density.reshape(1, 10, -1).mean(2), atol=0.02)
    for found in (state, paired):
        np.testing.assert_allclose(found.profiles(10).mean(1), found.segment_density, atol=1e-12)


def test_network_tends_to_the_infinite_result():
    model = jn.PASEP(0.4, 0.2)
    limit = jn.solve(IRREGULAR, model)
    states = [jn.solve(IRREGULAR, model, sites=n) for n in (100, 3000, 10**5)]
    errors = [np.abs(state.segment_density - limit.segment_density).mean() for state in states]
    assert errors[0] > 5 * errors[1] > 25 * errors[2]
    assert errors[2] < 1e-3
    assert states[0].density == pytest.approx(0.4, abs=1e-10)


def test_symmetric_hopping_fills_all_segments_alike():
    state = jn.solve(IRREGULAR, jn.PASEP(0.4, 1.0), sites=20)
    assert np.ptp(state.segment_density) < 1e-8
    assert abs(state.current) < 1e-10


def test_near_symmetry_the_distribution_splits_as_segments_grow():
    short, long = (jn.solve(IRREGULAR, jn.PASEP(0.4, 0.99), sites=n).segment_density for n in (20, 10**5))
    assert np.std(short) < 0.03
    assert np.std(long) > 0.15


def test_finite_segments_are_closer_to_simulation():
    model = jn.PASEP(0.4, 0.0)
    run = jn.simulate(IRREGULAR, model, sites=20, time=6e4, key=0)
    finite, infinite = (
        np.linalg.norm(jn.solve(IRREGULAR, model, sites=n).segment_density - run.segment_density)
        for n in (20, None)
    )
    assert finite < infinite / 2


@pytest.mark.parametrize(
    ("family", "seed", "index"), [("ER c=1.7", 0, 7), ("ER c=1.7", 2, 6), ("lattice", 1, 1)]
)
def test_converges_where_walls_stop_at_junctions_or_currents_vanish(family, seed, index):
    case = [c for c in stress_set.cases("TASEP") if (c.family, c.seed) == (family, seed)][index]
    state, net = stress_set.solve(case, 400), case.net
    assert state.steps < 300
    junction = state.junction_density[: net.n_junctions]
    laws = jn.segment.tasep(
        (junction / np.bincount(net.source))[net.source], 1 - junction[net.target], sites=400
    )
    np.testing.assert_allclose(
        np.bincount(net.source, laws.current), np.bincount(net.target, laws.current), atol=1e-11
    )
    particles = 400 * laws.density.sum() + junction.sum()
    assert particles / (400 * net.n_segments + net.n_junctions) == pytest.approx(case.model.density, abs=1e-9)


@pytest.mark.optimised
def test_gradient_matches_differences():
    def value(x):
        state = jn.solve(IRREGULAR, jn.PASEP(x[0], x[1]), sites=x[2])
        return state.current + (state.segment_density**2).mean()

    x = np.array([0.4, 0.2, 20.0])
    np.testing.assert_allclose(jax.grad(value)(x), differences(value, x, 1e-5), atol=1e-6)


@pytest.mark.slow
def test_a_profile_s_slope_matches_differences():
    def value(x):
        return (jn.solve(IRREGULAR, jn.TASEPLK(0.4, x[0]), sites=20).profiles(10) ** 2).mean()

    x = np.array([0.1])
    slope = jax.jvp(value, (x,), (np.ones(1),))[1]
    np.testing.assert_allclose(slope, differences(value, x, 1e-5)[0], rtol=1e-4)
