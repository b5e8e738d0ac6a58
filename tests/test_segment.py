"""Long segments against the independent checker, quadrature and the paper's phase diagram."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnet as jn
from experiments.baselines import certify
from jaxnet._laws import langmuir
from tests.support import differences

unit = st.floats(0, 1, allow_subnormal=False).map(lambda x: round(x, 9)) | st.just(0.5)
exchange = st.floats(-4, 2).map(lambda power: 10**power)


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ((0.2, 0.6, 0.75, 0.1), (0.16, 0.24840542, 0.30797292)),
        ((0.3, 0.05, 0.25, 0.3), (0.21, 0.0475, 0.52083333)),
        ((0.6, 0.7, 0.75, 0.1), (0.22358597, 0.25, 0.61792985)),
        ((0.1, 0.2, 0.5, 1), (0.09, 0.16, 0.465)),
    ],
)
def test_reference_values(rates, expected):
    s = jn.segment.tasep_lk(*rates)
    np.testing.assert_allclose([s.current_in, s.current_out, s.density], expected, atol=1e-8)


@given(unit, unit, unit, exchange)
def test_agrees_with_the_checker_and_with_its_own_profile(alpha, beta, density, omega):
    s = jn.segment.tasep_lk(alpha, beta, density, omega)
    expected = certify.lk_segment(alpha, beta, density, omega)
    np.testing.assert_allclose([s.current_in, s.current_out, s.density], expected, atol=1e-10)
    profile = np.asarray(s.profile((np.arange(20_000) + 0.5) / 20_000))
    assert s.density == pytest.approx(profile.mean(), abs=5e-5)
    assert s.current == pytest.approx(certify.flux(profile).mean(), abs=1e-7)


@given(unit, unit, unit, exchange)
def test_particles_and_holes_mirror_each_other(alpha, beta, density, omega):
    s, holes = (
        jn.segment.tasep_lk(alpha, beta, density, omega),
        jn.segment.tasep_lk(beta, alpha, 1 - density, omega),
    )
    np.testing.assert_allclose(
        [s.current, s.current_in, s.density], [holes.current, holes.current_out, 1 - holes.density], atol=1e-9
    )


@pytest.mark.parametrize(
    ("rates", "phase"),
    [
        ((0.1, 0.4, 0.75, 0.05), "LD"),
        ((0.7, 0.2, 0.75, 0.1), "HD"),
        ((0.7, 0.7, 0.75, 0.1), "MC"),
        ((0.7, 0.7, 0.25, 0.1), "MC"),
        ((0.7, 0.7, 0.5, 0.1), "MC"),
        ((0.1, 0.1, 0.75, 0.1), "LD-HD"),
        ((0.1, 0.7, 0.75, 1.0), "LD-MC"),
        ((0.7, 0.1, 0.25, 1.0), "MC-HD"),
        ((0.3, 0.7, 0.5, 0.3), "LD-MC"),
        ((0.7, 0.3, 0.5, 0.3), "MC-HD"),
        ((0.3, 0.3, 0.5, 0.39), "LD-HD"),
        ((0.3, 0.3, 0.5, 0.41), "LD-MC-HD"),
    ],
)
def test_phases(rates, phase):
    assert jn.segment.tasep_lk(*rates).phase == phase


def test_wall_at_half_filling():
    assert jn.segment.tasep_lk(0.1, 0.2, 0.5, 0.4).wall == pytest.approx((0.2 - 0.1 + 0.4) / 0.8)


def test_tasep_on_a_grid():
    s = jn.segment.tasep(np.array([[0.2], [0.9]]), np.array([0.1, 0.2, 0.6]))
    assert s.phase.tolist() == [["HD", "LD-HD", "LD"], ["HD", "HD", "MC"]]
    np.testing.assert_allclose(s.density, [[0.9, 0.5, 0.2], [0.9, 0.8, 0.5]])
    np.testing.assert_allclose(s.current, [[0.09, 0.16, 0.16], [0.09, 0.16, 0.25]])
    assert s.profile([0.1, 0.9])[0, 1].tolist() == pytest.approx([0.2, 0.8])


def test_pasep_follows_sandow_s_kappa():
    alpha, gamma, q = 0.2, 0.1, 0.3
    b = 1 - q - alpha + gamma
    density = 1 / (1 + (b + np.sqrt(b * b + 4 * alpha * gamma)) / (2 * alpha))
    s = jn.segment.pasep(alpha, 0.9, gamma, 0.05, q)
    np.testing.assert_allclose([s.density, s.current], [density, (1 - q) * certify.flux(density)])
    assert jn.segment.pasep(0.1, 0.9, 0.4, 0.1, 1.0).density == pytest.approx(0.2)


def test_small_exchange_keeps_its_digits():
    # To first order the LD profile rises by 2Ω(ρ_ℓ − α)x/(1 − 2α).
    assert (jn.segment.tasep_lk(0.2, 0.6, 0.75, 1e-11).density - 0.2) / 1e-11 == pytest.approx(
        0.55 / 0.6, rel=1e-4
    )


def test_derivatives_match_differences_and_are_finite_on_the_lines():
    def value(x):
        s = jn.segment.tasep_lk(*x)
        return s.current + 2 * s.density + 3 * s.current_out + s.wall

    gradient = jax.jit(jax.grad(value))
    for x in ([0.2, 0.6, 0.75, 0.1], [0.2, 0.15, 0.3, 0.2], [0.6, 0.7, 0.75, 0.1], [0.1, 0.15, 0.5, 0.3]):
        np.testing.assert_allclose(gradient(jnp.array(x)), differences(value, x), atol=1e-5)
    for x in ([0.5, 0.5, 0.5, 0.0], [0.5, 0.2, 0.7, 0.0], [0.0, 0.5, 0.5, 1.0], [0.3, 0.3, 1.0, 100.0]):
        assert np.isfinite(gradient(jnp.array(x))).all()


def test_bad_rates_are_refused_under_jit_too():
    with pytest.raises(ValueError, match="`beta` must be"):
        jn.segment.tasep(0.1, -0.2)
    with pytest.raises(Exception, match="`alpha` must be"):
        jax.block_until_ready(jax.jit(lambda a: jn.segment.tasep(a, 0.2).current)(np.nan))


def test_the_solver_s_slope_of_a_branch_is_the_derivative_of_its_mean_density():
    grid = np.meshgrid([0.0, 0.1, 0.45], [0.2, 0.5, 0.9], [0, 1e-60, 1e-9, 1e-3, 0.03, 2])
    rate, density, omega = (axis.ravel() for axis in grid)
    above, below = (langmuir.carry(rate + step, density, omega).excess for step in (1e-7, -1e-7))
    np.testing.assert_allclose(langmuir.carry(rate, density, omega).slope, (above - below) / 2e-7, atol=1e-6)
