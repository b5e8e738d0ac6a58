"""The theory of mixed traffic under JAX's transformations, on so few states that compiling is all the
work."""

import jax
import numpy as np
import pytest

import jaxnet as jn

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxnet._process.cautions.PoorTheory")]
BACKWARD, STEP = jn.Motor.preset("kif5b").replace(direction=-1), 1e-4
FILAMENT = jn.Network.from_filaments([[(0, 0), (1, 0)]])


def current(speed, engine=jn.solve):
    return engine(FILAMENT, BACKWARD.replace(speed=speed).at(3000.0)).current


def test_it_is_the_same_when_all_is_traced():
    net = jn.Network.from_filaments([[(0, 0), (0.4, 0)], [(0.2, -0.1), (0.2, 0.1)]]).crossed(0.2, 0.1)
    net = net.decorated(detachment=[[1, 3], 1, 1, 1], kind="a")
    mixture = jn.Mixture({"a": BACKWARD.at(3000.0), "b": BACKWARD.replace(speed=0.3).at(900.0)})
    traced, state = jax.jit(jn.solve)(net, mixture), jn.solve(net, mixture)
    np.testing.assert_allclose(traced.kinds["a"].profiles(4), state.kinds["a"].profiles(4), rtol=1e-7)
    np.testing.assert_allclose(traced.doubt, state.doubt)


def test_batches_and_curvature():
    speeds = 0.3 + STEP * np.arange(-1, 2)
    np.testing.assert_allclose(jax.vmap(current)(speeds), near := current(speeds), rtol=1e-9)
    np.testing.assert_allclose(jax.hessian(current)(0.3), np.diff(near, 2)[0] / STEP**2, rtol=1e-3)


def test_the_slope_of_a_film():
    def filmed(speed):
        return current(speed, lambda *given: jn.evolve(*given, [1.0, 2.0], start=0.0))[0]

    exact = (filmed(0.3 + STEP) - filmed(0.3 - STEP)) / (2 * STEP)
    np.testing.assert_allclose(jax.grad(filmed)(0.3), exact, rtol=1e-4)


def test_float32_agrees():
    for amount in 1e-3, 100.0, 3e3:
        kinds = {"a": BACKWARD.at(amount), "dots": jn.Obstacle(2.0)}
        with jax.enable_x64(False):
            found = jn.solve(FILAMENT, jn.Mixture(kinds)).current
        np.testing.assert_allclose(found, jn.solve(FILAMENT, jn.Mixture(kinds)).current, rtol=1e-3)


def test_a_decorated_model_has_a_theory_too():
    net = jn.graphs.ring(2).decorated(attachment=[[0, 2], [0, 2]])
    state = jn.solve(net, jn.TASEPLK(1e-6, 0.5), sites=20)
    assert (state.density, state.time_unit) == (pytest.approx(1e-6, rel=1e-3), "1/p")
