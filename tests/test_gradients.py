"""Derivatives of the steady state against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from tests.support import IRREGULAR, REGULAR, differences

LOG_LENGTH, LOG_ROUTING, PROBE = np.random.default_rng(0).normal(0, 0.4, (3, IRREGULAR.n_segments))


def observable(kind):
    """A scalar that involves every kind of output, of density, q or Ω, lengths and routing."""

    def value(x):
        net = IRREGULAR.replace(length=jnp.exp(x[2] * LOG_LENGTH), routing=jnp.exp(x[3] * LOG_ROUTING))
        state = jn.solve(net, kind(x[0], x[1]))
        return state.current + state.segment_density**2 @ PROBE + state.junction_density[3]

    return value


def test_reverse_mode_with_exchange():
    both = jax.jit(jax.value_and_grad(observable(jn.TASEPLK)))
    for x in ([0.6, 0.1, 1, 1], [0.3, 2.0, 1, 0.5], [0.5, 0.05, 0.5, 1]):
        expected = differences(lambda y: both(y)[0], x)
        np.testing.assert_allclose(both(np.array(x, float))[1], expected, rtol=1e-4, atol=1e-5)
    for x in ([0.5, 0.0, 0, 0], [0.0, 0.1, 1, 1], [1.0, 0.1, 1, 1], [0.5, 1.0, 0, 0]):
        assert np.isfinite(both(np.array(x, float))[1]).all()


@pytest.mark.slow
def test_forward_mode_and_hessian_with_free_walls():
    value = observable(jn.PASEP)

    def with_gradient(x):
        found, gradient = jax.value_and_grad(value)(x)
        return (jnp.r_[found, gradient],) * 2

    every = jax.jit(jax.jacfwd(with_gradient, has_aux=True))
    for x in ([0.6, 0.1, 1, 1], [0.02, 0.5, 1, 1]):
        slopes, values = every(np.array(x, float))
        np.testing.assert_allclose(
            slopes, differences(lambda y: every(y)[1], x, step=1e-5), rtol=1e-4, atol=1e-5
        )
        np.testing.assert_allclose(values[1:], slopes[0], atol=1e-9)
    for x in ([0.5, 0.0, 0, 0], [0.0, 1.0, 0, 0], [1.0, 0.5, 1, 1]):
        assert np.isfinite(every(np.array(x, float))[0]).all()


def test_walls_carry_the_derivative_on_a_regular_graph():
    change = jax.jvp(lambda density: jn.solve(REGULAR, jn.TASEP(density)), (0.4,), (1.0,))[1]
    np.testing.assert_allclose(change.segment_density, 1)
    np.testing.assert_allclose(change.junction_density, 0, atol=1e-12)
