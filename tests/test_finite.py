"""Segments of finite length, alone and in networks, against the master equation and simulation."""

import jax
import numpy as np
import pytest

import jaxnet as jn
from experiments import stress_set
from tests import master_equation
from tests.support import IRREGULAR, differences

ALPHA, BETA = np.array([(0.2, 0.7), (0.6, 0.15), (0.3, 0.3), (0.9, 1.4), (0.0, 0.4)]).T


def exact(sites, **rest):
    rows = [master_equation.on_segment(sites, a, b, **rest) for a, b in zip(ALPHA, BETA, strict=True)]
    return np.array([profile for profile, _ in rows]), np.array([current for _, current in rows])


@pytest.mark.parametrize("sites", [1, 2, 3, 4, 9])
def test_tasep_is_exact(sites):
    (profile, current), s = exact(sites), jn.segment.tasep(ALPHA, BETA, sites=sites)
    np.testing.assert_allclose([s.current, s.density], [current, profile.mean(1)], atol=2e-8)
    if sites == 9:
        np.testing.assert_allclose(s.profile(), profile, atol=1e-7)


def test_maximal_current_of_a_long_segment():
    assert jn.segment.tasep(np.ones(5), 1.0, sites=10**4).current[0] == pytest.approx(
        10_002 / 40_002, rel=1e-9
    )


@pytest.mark.parametrize(("q", "tolerance"), [(0.0, 1e-7), (0.1, 0.03), (1.0, 1e-7)])
def test_pasep_is_exact_at_its_two_ends(q, tolerance):
    back = {"gamma": 0.3 * q, "delta": 0.2 * q, "q": q}
    (profile, current), s = exact(9, **back), jn.segment.pasep(ALPHA, BETA, **back, sites=9)
    kept = slice(None) if q else np.array([0, 1, 2, 4])  # at q = 0 a reservoir's density cannot pass 1
    np.testing.assert_allclose(s.density[kept], profile.mean(1)[kept], atol=tolerance)
    np.testing.assert_allclose(s.current[kept], current[kept], atol=tolerance / 2)
    np.testing.assert_allclose(s.profile()[kept], profile[kept], atol=3 * tolerance)


def test_langmuir_kinetics_conserves_particles_and_follows_the_master_equation():
    (profile, current), s = (
        exact(9, density=0.6, omega=0.2),
        jn.segment.tasep_lk(ALPHA, BETA, 0.6, 0.2, sites=9),
    )
    np.testing.assert_allclose(s.current_out - s.current_in, 0.4 * (0.6 - s.density), atol=1e-12)
    assert np.sqrt(np.mean((s.profile() - profile) ** 2)) < 0.025
    # The fourth pair of rates is deep in MC, where this law lacks the excess over ¼.
    np.testing.assert_array_less(np.abs(s.current_in - current), [0.012, 0.012, 0.012, 0.06, 1e-12])
    long, limit = (jn.segment.tasep_lk(ALPHA, BETA, 0.6, 0.2, sites=n) for n in (10**7, None))
    np.testing.assert_allclose([long.density, long.current], [limit.density, limit.current], atol=1e-5)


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
