"""One finite segment: the master equation, and the identities that no fit may break, at seeded rates."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnet as jn
from experiments.finite import data
from experiments.finite.exact import pasep
from experiments.validation.finite_segments import predicted
from tests import master_equation
from tests.support import differences

SITES = 9
KINDS = pytest.mark.parametrize("kind", data.KINDS)
ANY = given(seed=st.integers(0, 10**6), sites=st.sampled_from([1, 2, 5, 30, 400, 10**4, 10**7]))


def drawn(kind, seed=0, sites=SITES, wide=True):
    return data.drawn(kind, sites, np.random.default_rng(seed), wide)


def exact(rates):
    """Profiles, and the currents in."""
    rows = [master_equation.on_segment(int(case[-1]), *case[:-1]) for case in np.transpose(rates)]
    return tuple(map(np.array, zip(*rows, strict=True)))


def flow(segment):
    return np.array([segment.current_in, segment.current_out, segment.current, segment.density])


def changed(rates, **values):
    return data.Rates(*np.broadcast_arrays(*rates._replace(**values)))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("sites", [1, 2, 3, 4, SITES])
def test_tasep_is_exact(sites):
    rates = drawn("TASEP-LK", 1, sites)
    rates = changed(rates, omega=0.0, beta=rates.beta + 1e-3)
    (profile, current), s = exact(rates), jn.segment.tasep(*rates[:2], sites=sites)
    np.testing.assert_allclose([s.current, s.density], [current, profile.mean(1)], atol=2e-8)
    if sites == SITES:
        np.testing.assert_allclose(s.profile(), profile, atol=1e-7)


def test_maximal_current_of_a_long_segment():
    found = jn.segment.tasep(np.ones(data.LANES), 1.0, sites=10**4).current[0]
    assert found == pytest.approx(10_002 / 40_002, rel=1e-9)


@pytest.mark.parametrize("q", [0.0, 1.0])
def test_pasep_is_exact_at_its_two_ends(q):
    alpha, beta, gamma, delta = np.random.default_rng(0).uniform(0.02, 1, (4, data.LANES))
    rates = changed(drawn("PASEP"), alpha=alpha, beta=beta, gamma=q * gamma, delta=q * delta, q=q)
    (profile, current), s = exact(rates), predicted("PASEP", rates)
    np.testing.assert_allclose([s.current, s.density], [current, profile.mean(1)], atol=1e-7)
    np.testing.assert_allclose(s.profile(), profile, atol=1e-6)


def test_the_matrix_product_that_pasep_is_fitted_to_follows_the_master_equation():
    rates = drawn("PASEP", wide=False)
    current, profile, known = pasep(*rates[:4], rates.q[0], SITES)
    assert known.mean() > 0.8
    for found, expected in zip(
        (profile, current), exact(data.Rates(*np.array(rates)[:, known])), strict=True
    ):
        np.testing.assert_allclose(found[known], expected, atol=1e-6)


@pytest.mark.parametrize("sites", [25, 150])
def test_pasep_between_slow_ends_follows_that_matrix_product(sites):
    rates = data.as_motors("PASEP", sites, np.random.default_rng(11))
    profile, s = pasep(*rates[:4], rates.q[0], sites)[1], predicted("PASEP", rates)
    np.testing.assert_allclose(s.density, profile.mean(1), atol=0.005)


@pytest.mark.slow
def test_two_derivatives_match_differences():
    def value(x):
        return jn.segment.tasep_lk(x[0], x[1], 0.6, x[2], sites=30).density

    for x in np.array([[0.2, 0.21, 0.01], [0.8, 0.7, 0.3], [0.01, 0.02, 0.002]]):
        np.testing.assert_allclose(jax.grad(value)(x), differences(value, x, 1e-7), rtol=1e-5, atol=1e-6)
        along = x * [1, -0.5, 2]
        above, below = (jax.grad(value)(x + h * along) for h in (1e-5, -1e-5))
        np.testing.assert_allclose(
            jax.jvp(jax.grad(value), (x,), (along,))[1], (above - below) / 2e-5, rtol=1e-3
        )


def test_the_slope_of_a_nearly_empty_segment():
    """A lone particle spends the time 1 on each site, and 1/β on the last."""
    slope = jax.grad(lambda alpha: jn.segment.tasep(alpha, 0.25, sites=30).density)(1e-12)
    assert slope == pytest.approx((29 + 4) / 30, rel=1e-3)


@pytest.mark.slow
def test_many_segments_at_once_are_each_what_they_are_among_few():
    rates = drawn("TASEP-LK", sites=30)
    many = data.Rates(*np.tile(rates, 33)[:, :2101])
    np.testing.assert_allclose(
        flow(predicted("TASEP-LK", many)),
        np.tile(flow(predicted("TASEP-LK", rates)), 33)[:, :2101],
        atol=1e-12,
    )


@KINDS
@pytest.mark.parametrize("draw", [data.drawn, data.as_motors])
def test_fitted_laws_follow_the_master_equation(kind, draw):
    rates = draw(kind, SITES, np.random.default_rng(5))
    rates = changed(rates, beta=rates.beta + 1e-3)
    (profile, current), s = exact(rates), predicted(kind, rates)
    looser = 3 if kind == "both" else 1  # its stated error is over all q, and a batch has one
    assert rms(s.density - profile.mean(1)) < 0.005 * looser
    assert np.abs(s.density - profile.mean(1)).max() < (0.08 if kind == "both" else 0.02)  # the stated worst
    assert rms(s.current_in - current) < 0.001 * looser
    assert rms(s.profile() - profile) < (0.015 if kind == "both" else 0.012)
    np.testing.assert_allclose(s.profile().mean(1), s.density, atol=1e-12)


@KINDS
@ANY
def test_particles_are_conserved_and_holes_are_their_mirror_image(kind, seed, sites):
    r = drawn(kind, seed, sites)
    mirrored = r._replace(alpha=r.beta, beta=r.alpha, gamma=r.delta, delta=r.gamma, density=1 - r.density)
    (into, out, mean, density), holes = flow(predicted(kind, r)), flow(predicted(kind, mirrored))
    assert np.all((density >= 0) & (density <= 1))
    np.testing.assert_allclose(out - into, 2 * r.omega * (r.density - density), atol=1e-12)
    np.testing.assert_allclose(holes, [out, into, mean, 1 - density], atol=1e-7)


@KINDS
@ANY
def test_balanced_ends_give_a_flat_profile(kind, seed, sites):
    r = drawn(kind, seed, sites)
    rho, contacts = r.density, (r.gamma, r.delta)
    alpha, beta = (v * (1 - r.q + h) for v, h in zip((rho, 1 - rho), contacts, strict=True))
    s = predicted(kind, r._replace(alpha=alpha, beta=beta, gamma=(1 - rho) * r.gamma, delta=rho * r.delta))
    np.testing.assert_allclose(flow(s)[:3], np.tile((1 - r.q) * rho * (1 - rho), (3, 1)), atol=1e-8)
    np.testing.assert_allclose(s.density, rho, atol=1e-7)


@pytest.mark.parametrize("kind", ["TASEP-LK", "both"])
@ANY
def test_a_shut_end_passes_nothing(kind, seed, sites):
    r = drawn(kind, seed, sites)
    np.testing.assert_allclose(predicted(kind, changed(r, alpha=0.0, gamma=0.0)).current_in, 0, atol=1e-9)
    np.testing.assert_allclose(predicted(kind, changed(r, beta=0.0, delta=0.0)).current_out, 0, atol=1e-9)


@ANY
def test_without_exchange_the_laws_are_the_conserving_ones(seed, sites):
    r = changed(drawn("both", seed, sites), omega=0.0)
    r = r._replace(alpha=r.alpha + 1e-3)
    np.testing.assert_allclose(flow(predicted("both", r)), flow(predicted("PASEP", r)), atol=1e-7)
    plain = jn.segment.tasep(r.alpha, r.beta, sites=sites)
    np.testing.assert_allclose(flow(predicted("TASEP-LK", r)), flow(plain), atol=1e-7)


def test_far_beyond_the_fitted_range_the_laws_are_the_long_ones():
    r = drawn("TASEP-LK", sites=10**9)
    np.testing.assert_allclose(
        flow(predicted("TASEP-LK", r)), flow(jn.segment.tasep_lk(*r[:2], *r[5:7])), atol=2e-4
    )
    r = drawn("PASEP", sites=10**9)
    np.testing.assert_allclose(flow(predicted("PASEP", r)), flow(jn.segment.pasep(*r[:5])), atol=2e-4)


@KINDS
@ANY
def test_currents_rise_with_the_rates_at_the_ends(kind, seed, sites):
    r = drawn(kind, seed, sites, wide=False)
    before, after = (flow(predicted(kind, r._replace(alpha=k * r.alpha)))[:2] for k in (1, 1.1))
    assert (after - before).min() > (-5e-3 if sites < 5 else -1e-3)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_slopes_are_finite_at_the_corners_of_the_range(x64):
    corners = np.array(np.meshgrid([0, 0.5, 1, 1e3], [0, 0.5, 1, 1e3], [0, 0.5, 1], [0, 1e-9, 1, 1e4]))

    def total(rates):
        s = jn.segment.tasep_lk(*rates, sites=30)
        return (s.density + s.current).sum()

    with jax.enable_x64(x64):
        assert np.isfinite(jax.grad(total)(corners.reshape(4, -1))).all()
