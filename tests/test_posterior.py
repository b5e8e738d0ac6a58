"""A fit's likelihood and posterior, on a straight line, for which both are known."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxnet as jn

T = np.linspace(0, 1, 9)
DESIGN, SIGMA = np.c_[np.ones_like(T), T], 0.1
DATA = np.random.default_rng(0).normal(DESIGN @ [1.0, 2.0], SIGMA)
PRECISION = DESIGN.T @ DESIGN / SIGMA**2


def fitted(sigma=SIGMA):
    return jn.fit(
        lambda p: p["a"] + p["b"] * T, {"a": 1.0, "b": 1.0}, DATA, sigma, bounds={"a": (None, None)}
    )


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_the_likelihood_and_its_derivatives(fit):
    def logarithm(values):
        return fit.log_likelihood({"a": values[0], "b": values[1]})

    values = np.array([0.7, 2.5])
    misses = (DATA - DESIGN @ values) / SIGMA
    assert jax.jit(logarithm)(values) == pytest.approx(-misses @ misses / 2)
    np.testing.assert_allclose(jax.vmap(jax.grad(logarithm))(values[None])[0], misses @ DESIGN / SIGMA)
    np.testing.assert_allclose(jax.hessian(logarithm)(values), -PRECISION, rtol=1e-6)
    assert (fit.log_likelihood(), fit.log_likelihood({"b": -1.0})) == (pytest.approx(-fit.chi2 / 2), -np.inf)
    with pytest.raises(ValueError, match="`c` was not fitted"):
        fit.log_likelihood({"c": 1.0})


def test_an_unknown_error_bar_is_integrated_out():
    fit = fitted(None)
    ratio = np.sum((DATA - 0.7 - fit.params["b"] * T) ** 2) / fit.chi2
    assert fit.log_likelihood({"a": 0.7}) - fit.log_likelihood() == pytest.approx(-len(T) / 2 * np.log(ratio))


def test_fits_are_still_copied_pickled_and_stacked(fit):
    assert copy.deepcopy(fit).log_likelihood() == fit.log_likelihood()
    for other in pickle.loads(pickle.dumps(fit)), jax.tree.map(lambda a, b: a + b, fit, fitted()):
        with pytest.raises(ValueError, match="Fit the data again"):
            other.log_likelihood()


def test_the_posterior_is_the_gaussian_that_its_priors_make(fit):
    priors = {"a": (0.8 - 0.098, 0.8 + 0.098), "b": lambda b: jax.scipy.stats.norm.logpdf(b, 2.0, 0.1)}
    draws = fit.posterior(400, key=0, chains=2, priors=priors)
    tight = np.diag([0.05**-2, 0.1**-2])
    covariance = np.linalg.inv(PRECISION + tight)
    mean = covariance @ (DESIGN.T @ DATA / SIGMA**2 + tight @ [0.8, 2.0])
    for name, centre, error in zip("ab", mean, np.sqrt(np.diag(covariance)), strict=True):
        assert stats.kstest(draws[name].values[:, ::3].ravel(), stats.norm(centre, error).cdf).pvalue > 0.01
        assert (draws[name].dims, draws[name].r_hat < 1.02, draws[name].effective_size > 200) == (
            ("chain", "draw"),
            True,
            True,
        )
    assert draws.a.prior == "normal, 95% from 0.702 to 0.898"
    assert jn.plot.corner(draws).shape == (2, 2)


def test_chains_that_fail_and_bad_priors_are_named(fit):
    with pytest.warns(RuntimeWarning, match="The chains failed"):
        assert not fit.posterior(8, key=0, warmup=20).converged
    for priors, words in (
        ({"c": (1, 2)}, "was not fitted"),
        ({"b": (0, 2)}, "strictly between"),
        ({"b": lambda b: jnp.where(b > 5, 0.0, -jnp.inf)}, "rule out"),
    ):
        with pytest.raises(ValueError, match=words):
            fit.posterior(key=0, priors=priors)
