"""Correlations at junctions, and backward steps together with exchange."""

import itertools
from typing import Any

import jax
import numpy as np
import pytest
from scipy.linalg import null_space

import jaxnet as jn
from experiments import stress_set
from tests.support import IRREGULAR, REGULAR, differences

JOINT = jn.TASEPLK(0.6, 0.1, 0.3)


def exit_pair(rho, current, others_in, others_out):
    """The four states of a segment's last site and its junction, solved as a Markov chain. Gives β."""
    m = rho
    for _ in range(3000):
        fill, empty, feed = others_in / (1 - rho), others_out / rho, current / (1 - m)
        rates = np.zeros((4, 4))  # from a state 2·site + junction, to another
        rates[[0, 1], [2, 3]] = feed
        rates[[0, 2], [1, 3]], rates[[1, 3], [0, 2]] = fill, empty
        rates[2, 1] = 1
        p = null_space(rates.T - np.diag(rates.sum(1)))[:, 0]
        p, last = p / p.sum(), m
        if abs((m := p[2] + p[3]) - last) < 1e-11:
            break
    return p[2] / m


def test_an_exit_has_the_rate_of_the_four_state_chain():
    state = jn.solve(IRREGULAR, jn.TASEPLK(0.4, 0.1), correlations=True)
    through = np.bincount(IRREGULAR.target, state.current_out)
    for k in range(0, IRREGULAR.n_segments, 9):
        v, current = IRREGULAR.target[k], float(state.current_out[k])
        beta = exit_pair(float(state.junction_density[v]), current, through[v] - current, through[v])
        assert state.beta[k] == pytest.approx(beta, abs=2e-4)
    assert np.abs(state.beta - 1 + state.junction_density[IRREGULAR.target]).max() > 0.01


def test_a_ring_is_uncorrelated():
    ring = jn.solve(jn.graphs.ring(3), jn.TASEPLK(0.3, 0.1), correlations=True)
    np.testing.assert_allclose([ring.current, *ring.junction_density], [0.21, 0.3, 0.3, 0.3])


@pytest.mark.slow
def test_a_regular_graph_s_current_is_twice_as_close():
    model, net = jn.PASEP(0.4, 0.0), jn.graphs.random_regular(8, 3)
    plain, paired = (jn.solve(net, model, sites=20, correlations=k).current for k in (False, True))
    run = jn.simulate(net, model, sites=20, time=1e5, key=0)
    assert abs(paired - run.current) < abs(plain - run.current) / 2


@pytest.mark.slow
def test_gradients_on_short_segments_match_differences():
    def value(x):
        return jn.solve(IRREGULAR, jn.TASEPLK(*x), sites=20, correlations=True).current

    x = np.array([0.4, 0.1])  # the current has a kink within 1e-5 of this density
    np.testing.assert_allclose(jax.grad(value)(x), differences(value, x, step=1e-6), rtol=1e-4)


def test_sample_of_the_stress_set():
    cases = (case for case in stress_set.cases("TASEPLK") if case.net.n_segments <= 512)
    for case in itertools.islice((case for case in cases if case.net.n_junctions < 256), 0, None, 9):
        assert stress_set.solve(case, correlations=True).converged, str(case)


@pytest.mark.slow
def test_trees_settle_although_their_bottlenecks_nearly_tie():
    trees = [case for case in stress_set.varied_cases("TASEP", [3, 4, 22, 26]) if "tree" in case.label]
    assert len(trees) == 40
    for case in trees:
        assert stress_set.solve(case, correlations=True).converged, str(case)


@pytest.mark.slow
def test_second_derivatives_match_differences():
    slope = jax.grad(lambda x: jn.solve(IRREGULAR, jn.TASEPLK(*x), correlations=True).current)
    x, along = np.array([0.4, 0.1]), np.array([0.6, 0.8])
    expected = (slope(x + 1e-5 * along) - slope(x - 1e-5 * along)) / 2e-5
    np.testing.assert_allclose(jax.jvp(slope, (x,), (along,))[1], expected, rtol=1e-3)


def test_gradients_match_differences():
    def value(x):
        state = jn.solve(IRREGULAR, jn.TASEPLK(*x), correlations=True)
        return state.current + (state.junction_density**2).mean()

    x = np.array([0.4, 0.1])
    expected = differences(value, x, step=1e-5)
    np.testing.assert_allclose(jax.grad(value)(x), expected, rtol=1e-4)
    assert jax.jvp(value, (x,), (np.array([0.0, 1.0]),))[1] == pytest.approx(expected[1], rel=1e-4)


def test_boundaries_have_them_too():
    edge = jn.regime_boundaries(REGULAR, jn.TASEPLK, omega=0.1, correlations=True).all_ld_below
    regimes = [jn.solve(REGULAR, jn.TASEPLK(edge + d, 0.1), correlations=True).regime for d in (-1e-5, 1e-5)]
    assert regimes == ["LD", "LD-HD"]
    assert edge > 0.255


def test_a_model_without_rules_of_hopping_is_refused():
    class Own(jn.Model):
        low, high = jn.TASEP.low, jn.TASEP.high

    with pytest.raises(ValueError, match="Leave `correlations` out"):
        jn.solve(REGULAR, Own(0.4), correlations=True)


@pytest.mark.slow
def test_the_joint_model_has_the_others_as_limits():
    for joint, alone in [((0.6, 0.1, 0.0), jn.TASEPLK(0.6, 0.1)), ((0.6, 0.0, 0.3), jn.PASEP(0.6, 0.3))]:
        states = [jn.solve(IRREGULAR, model) for model in (jn.TASEPLK(*joint), alone)]
        np.testing.assert_allclose(*(state.segment_current for state in states), atol=1e-9)
        ends = (
            np.array([0.2, 0.7]),
            np.array([0.8, 0.3]),
            (np.full(2, 0.5),) * 2,
            np.ones(2),
            np.full(2, 20.0),
        )
        flows = [jax.jit(type(model).finite)(model, *ends) for model in (jn.TASEPLK(*joint), alone)]
        np.testing.assert_allclose(*flows, atol=1e-9)


def test_the_joint_model_agrees_with_simulation():
    net = jn.Network.from_edges([0, 1, 1], [1, 2, 3]).opened(0.1, {2: 0.03, 3: 0.6})
    state, run = jn.solve(net, JOINT), jn.simulate(net, JOINT, sites=200, time=4e5, key=0)
    np.testing.assert_allclose(state.segment_density, run.segment_density, atol=0.03)
    np.testing.assert_allclose(state.segment_current, run.segment_current, atol=0.004)


def test_a_motor_gives_the_joint_model_with_the_same_profile():
    motor = jn.Motor.preset("kinesin-1").replace(attachment=0.1)
    joint, net = motor.model(2.0, 1.0, backsteps=True), motor.model(2.0, 1.0)
    assert (joint.q, net.q) == (0.06, 0)
    assert joint.omega / (1 - joint.q) == pytest.approx(float(net.omega))


def test_subclasses_keep_their_own_fields():
    class Extra(jn.TASEPLK):
        extra: Any = None

    class OwnQ(jn.TASEPLK):
        q: Any = None

    assert (Extra(0.5, 0.1, 7.0).extra, Extra(0.5, 0.1, 7.0, q=0.2).backstep) == (7.0, 0.2)
    assert (OwnQ(0.5, 0.1, 7.0).q, OwnQ(0.5, 0.1, 7.0).speed) == (7.0, 1.0)
    assert jax.tree.leaves(jn.TASEPLK(0.5, 0.1)) == [0.5, 0.1]
    assert str(jax.grad(lambda model: model.omega)(jn.TASEPLK(0.5, 0.1)).q) == "not given"


@pytest.mark.slow
def test_one_gradient_gives_a_boundary_s_slope_in_both_rates():
    def edge(x):
        return jn.regime_boundaries(IRREGULAR, jn.TASEPLK, omega=x[0], q=x[1]).all_ld_below

    x = np.array([0.1, 0.3])
    np.testing.assert_allclose(jax.grad(edge)(x), differences(edge, x, step=1e-3), rtol=1e-3)


@pytest.mark.slow
def test_a_sweep_has_the_correlations_of_single_solves():
    table = jn.sweep(IRREGULAR, jn.TASEPLK, density=[0.3, 0.6], omega=0.1, correlations=True)
    states = jn.solve(IRREGULAR, jn.TASEPLK([0.3, 0.6], 0.1), correlations=True)
    np.testing.assert_allclose(table.current, states.current, atol=1e-9)
