"""Fits of synthetic data, against linear regression and known rates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet import observables

T = np.linspace(0, 4, 12)
FREE = {"a": (None, None), "b": (None, None)}


def line(p):
    return p["a"] + p["b"] * T


def decay(p):
    return p["a"] * jnp.exp(-p["b"] * T)


def test_a_line_has_the_errors_of_linear_regression():
    data = 1 - 2 * T + np.random.default_rng(0).normal(0, 0.3, 12)
    data[3] = np.nan
    kept = ~np.isnan(data)
    for sigma, scaling in [(0.3, "unscaled"), (None, True)]:
        (b, a), covariance = np.polyfit(T[kept], data[kept], 1, w=np.full(11, 1 / 0.3), cov=scaling)
        result = jn.fit(line, {"a": 5.0, "b": 5.0}, data, sigma, bounds=FREE)
        np.testing.assert_allclose([result.params["a"], result.params["b"]], [a, b], rtol=1e-6)
        np.testing.assert_allclose(
            [result.stderr["b"], result.stderr["a"]], np.sqrt(np.diag(covariance)), rtol=1e-6
        )
        assert result.correlation[0, 1] == pytest.approx(
            covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
        )
        half = (1.96 if sigma else 2.262) * result.stderr["b"]
        np.testing.assert_allclose(result.intervals["b"], [b - half, b + half], atol=0.02 * half)
        assert (result.dof, result.undetermined, result.at_bound) == (9, (), ())


def test_intervals_cover_the_truth():
    rng, truth = np.random.default_rng(1), decay({"a": 2.0, "b": 0.7})
    fits = [jn.fit(decay, {"a": 20.0, "b": 0.07}, truth + rng.normal(0, 0.2, 12), 0.2) for _ in range(200)]
    assert 0.90 <= np.mean([f.intervals["b"][0] < 0.7 < f.intervals["b"][1] for f in fits]) <= 0.99


def test_names_what_the_data_leave_open():
    result = jn.fit(
        lambda p: p["a"] * p["b"] * T + p["c"], {"a": 1.0, "b": 3.0, "c": 1.0, "unused": 1.0}, 2 * T + 1, 0.1
    )
    assert result.undetermined == ("a", "b", "unused")
    assert result.params["c"] == pytest.approx(1)
    assert "undetermined" in str(result)


def test_an_interval_includes_a_second_minimum_that_fits_as_well():
    result = jn.fit(lambda p: jnp.log(p["a"]) ** 2 * jnp.ones(3), {"a": 2.0}, np.ones(3), 0.01)
    edge = np.sqrt(1 + 1.96 * 0.01 / np.sqrt(3))  # each minimum has its own width
    np.testing.assert_allclose(np.log(result.intervals["a"]), [-edge, edge], atol=2e-4)


def test_names_a_parameter_at_its_bound():
    result = jn.fit(line, {"a": 1.0, "b": 1.0}, 2 * T - 0.05, 0.1)
    assert (result.at_bound, result.undetermined) == (("a",), ())
    assert result.intervals["a"][0] == 0 < result.intervals["a"][1] < 0.2


def test_admits_a_poor_fit_and_a_failed_one():
    with pytest.warns(RuntimeWarning, match="Poor fit"):
        assert "POOR FIT" in jn.fit(line, {"a": 1.0, "b": 1.0}, T**2, 0.1, bounds=FREE).summary()
    with pytest.raises(jn.ConvergenceError):
        jn.fit(decay, {"a": 20.0, "b": 0.07}, decay({"a": 2.0, "b": 0.7}), 0.2, max_steps=2)


@pytest.mark.parametrize(
    ("start", "data", "sigma", "message"),
    [
        ({"a": 1.0, "b": 1.0}, T, np.where(T > 3.9, 0, 1.0), "`sigma` is 0 at point 11"),
        ({"a": 1.0, "b": 1.0}, np.where(T > 0, np.nan, 1), 1.0, "fewer points than parameters"),
        ({"a": 1.0, "b": 1.0}, T[:5], 1.0, "shaped like the prediction"),
        ({"a": -1.0, "b": 1.0}, T, 1.0, "positive by default"),
    ],
)
def test_bad_input(start, data, sigma, message):
    with pytest.raises(ValueError, match=message):
        jn.fit(line, start, data, sigma)


def test_kip3_densities_and_their_derivative():
    kip3 = jn.Motor.preset("Kip3")
    model = kip3.model(np.array([1.0, 2.0, 5.0]), 2.0)
    np.testing.assert_allclose(model.density, [0.4125, 0.5841, 0.7783], atol=5e-5)
    np.testing.assert_allclose(2 * model.omega * (1 - model.density), 7.5e-4 * 2 / 0.0084)
    assert jax.grad(lambda c: kip3.model(c, 2.0).density)(1.0) == pytest.approx(0.4125 * 0.5875)


def test_a_rate_without_a_source_is_asked_for():
    kinesin = jn.Motor.preset("kinesin-1")
    assert set(kinesin.sources) == {"speed", "step", "detachment", "backstep"}
    assert kinesin.processive_model(0.3).q == 0.06
    with pytest.raises(ValueError, match=r"`attachment`.*replace"):
        kinesin.model(1.0, 1.0)


def test_observables_in_simple_limits():
    motor = jn.Motor(speed=0.5, step=0.01, attachment=0.1, detachment=0.1, entry=5.0, end=5.0)
    np.testing.assert_allclose(observables.motility(motor, 3.0), [0.125, 1.25, 10])
    # At K = 1 and α = β the wall stands in the middle.
    assert observables.jam_length(motor, 1.0, 2.0) == pytest.approx(1.0)
    flat = motor.replace(entry=25.0, end=25.0)
    seen = observables.intensity(flat, [-1, 0, 1, 3], 1.0, 2.0, blur=0.05, scale=8, background=1)
    np.testing.assert_allclose(seen, [1, 3, 5, 1], atol=1e-6)


def test_a_prediction_is_traced_anew_when_a_variable_that_it_reads_has_changed():
    def predict(p):
        return jax.jit(lambda rate: jnp.exp(-rate * times))(p["rate"] * factor)

    for scale, factor in [(1, 1.0), (10, 1.0), (10, 2.0)]:
        times = scale * np.linspace(0, 0.4, 3000)
        result = jn.fit(predict, {"rate": 1.0}, np.exp(-0.5 * times), 0.1, profile=False)
        assert result.params["rate"] == pytest.approx(0.5 / factor, rel=1e-4)


@pytest.mark.parametrize("size", [1.0, 1e-14, 1e12])
def test_an_exact_fit_without_error_bars_converges_in_any_unit(size):
    result = jn.fit(lambda p: size * jnp.exp(-p["r"] * T), {"r": 3.0}, size * np.exp(-0.5 * T))
    assert result.params["r"] == pytest.approx(0.5, rel=1e-8)


def test_a_check_inside_a_prediction_still_speaks():
    with pytest.raises(ValueError, match="`density` must be"):
        jn.fit(lambda p: jn.theory.omega_c(p["d"]), {"d": 3.0}, 0.2, 0.1)


@pytest.mark.parametrize("rates", [{"end": 1.0}, {"end": 10.0, "entry": 0.01}])
def test_one_filament_is_the_same_as_a_network_and_as_a_profile(rates):
    motor, filament = jn.Motor.preset("kip2").replace(**rates), jn.Network.from_edges([0], [1], length=[3.0])
    found = observables.segment_densities(motor, filament, 50.0, finite=True)[0]
    # As a network, the jammed last site is a junction and not a part of the segment.
    assert found == pytest.approx(float(observables.occupancy(motor, 50.0, 3.0).mean()), abs=2 / 375)


def test_a_motor_s_ends_yield_to_the_network_s_own():
    motor = jn.Motor(speed=1.0, step=0.1, attachment=0.0, detachment=0.0, entry=1.0, end=9.0)
    filament = jn.Network.from_edges([0], [1])
    np.testing.assert_allclose(observables.segment_densities(motor, filament, [1.0, 2.0]), [[0.1], [0.2]])
    assert observables.segment_densities(motor, filament.opened(exit=0.05), 1.0) == pytest.approx(0.95)
