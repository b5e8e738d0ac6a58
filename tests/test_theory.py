"""Closed forms against the solver, which does not use them."""

import numpy as np
import pytest

import jaxnet as jn
from jaxnet import theory
from tests.support import IRREGULAR


@pytest.mark.parametrize("density", [0.1, 0.45, 0.9])
def test_regular_graph(density):
    net = jn.graphs.random_regular(6, 3)
    for model, rest in [(jn.PASEP(density, 0.3), {"q": 0.3}), (jn.TASEPLK(density, 0.3), {"omega": 0.3})]:
        state = jn.solve(net, model)
        assert state.current == pytest.approx(float(theory.regular_current(density, 3, **rest)))
        expected = theory.regular_junction_density(density, 3, rest.get("q", 0.0))
        np.testing.assert_allclose(state.junction_density, expected)


def test_half_filling_on_both_sides_of_its_threshold():
    omega = np.array([0.0, 0.3, 0.6, 0.61, 2.0])
    np.testing.assert_allclose(
        theory.half_filling_current(omega, 4), theory.regular_current(0.5, 4, omega=omega)
    )
    np.testing.assert_allclose(
        theory.half_filling_current(omega), theory.infinite_connectivity_current(0.5, omega)
    )


@pytest.mark.parametrize("density", [0.05, 0.3, 0.5, 0.7, 0.95])
def test_strong_exchange_decouples_the_junctions(density):
    state = jn.solve(IRREGULAR, jn.TASEPLK(density, 50.0))
    degrees = (np.bincount(ends) for ends in (IRREGULAR.target, IRREGULAR.source))
    np.testing.assert_allclose(
        state.junction_density, theory.decoupled_junction_density(*degrees, density), atol=1e-6
    )
    assert state.current == pytest.approx(float(theory.decoupled_current(IRREGULAR, density, 50.0)))


def test_ld_vanishes_at_omega_c():
    omega = theory.omega_c(0.75) + np.array([-1e-6, 1e-6])
    assert jn.segment.tasep_lk(0.0, 1.0, 0.75, omega).phase.tolist() == ["LD", "LD-MC"]


def test_statistics_of_a_state():
    state = jn.solve(IRREGULAR, jn.TASEPLK(0.6, 0.1))
    assert theory.phase_fractions(state)["HD"] == pytest.approx(np.mean(state.phase == "HD"))
    centres, weight = theory.density_distribution(state, bins=200)
    np.testing.assert_allclose([weight.mean(), (centres * weight).mean()], [1, 0.6])
