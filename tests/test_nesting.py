"""Every differentiable function, under nestings of JAX's transformations, against finite differences.

Each takes long to compile, so this runs a few. `experiments.validation.nesting` runs them all.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import grad, jacfwd, jit, vmap

import jaxnet as jn
from jaxnet import observables, segment, theory

NET = jn.Network.from_edges([0, 0, 1, 1, 2, 2, 3, 3, 0, 2], [1, 2, 2, 3, 3, 0, 0, 1, 3, 1])
MIXED = jn.graphs.erdos_renyi(40, 2.5, seed=1)
FORK = jn.Network.from_edges([0, 1, 1], [1, 2, 3])
MOTOR = jn.Motor(speed=0.5, step=0.05, attachment=0.02, detachment=0.1, entry=1.0, end=0.8)

SOLVERS = {
    "solve": lambda x: jn.solve(NET, jn.TASEPLK(0.6, x)).current,
    "solve, no wall": lambda x: jn.solve(NET, jn.PASEP(x / 3, 0.2)).junction_density[1],
    "solve, arrays": lambda x: jn.solve(NET, jn.TASEPLK(np.array([0.3, 0.6]), x)).current.sum(),
    "solve, finite": lambda x: jn.solve(NET, jn.TASEP(x), sites=10).current,
    "solve, correlations": lambda x: jn.solve(NET, jn.PASEP(0.4, x), correlations=True).current,
    "boundary in q": lambda x: jn.regime_boundaries(NET, jn.PASEP, q=x).all_ld_below,
    "boundary in omega": lambda x: jn.regime_boundaries(NET, jn.TASEPLK, omega=x / 6).all_ld_below,
    "omega_boundary": lambda x: jn.omega_boundary(MIXED, x).omega,
    "segment_densities": lambda x: observables.segment_densities(MOTOR.replace(end=x), FORK, 1.0)[1],
}
FORMULAS = {
    "lambertw": lambda x: jn.lambertw(x) + jn.lambertw_log(-5 * x, -1),
    "long segments": lambda x: (
        segment.tasep_lk(x, 0.2, 0.6, x).current + segment.pasep(x, 0.9, 0.1, 0, x).density
    ),
    "finite segment": lambda x: segment.tasep(x, 0.4, sites=9).profile()[3],
    "intensity": lambda x: observables.intensity(MOTOR.replace(end=x), 0.9, 1.0, 1.0, blur=0.1),
    "evolve": lambda x: jn.evolve(NET, jn.TASEPLK(0.6, x), [9.5], sites=10, start=0.1, cells=4).density[0],
    "theory": lambda x: (
        theory.regular_current(0.6, 3, omega=x) + theory.omega_c(x) + theory.regular_boundary(3, x)
    ),
    "observables": lambda x: observables.jam_length(MOTOR, x, 4.0) + observables.motility(MOTOR, x).speed,
}
X, STEP = 0.3, 1e-3


def expected(function):
    below, at, above = (function(X + k * STEP) for k in (-1, 0, 1))
    return at, (above - below) / (2 * STEP), (above - 2 * at + below) / STEP**2


def assert_close(found, wanted):
    np.testing.assert_allclose(np.array(found, float), np.array(wanted), rtol=2e-3, atol=1e-6)


def with_slope(function):
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))


@pytest.mark.parametrize(
    "name",
    ["lambertw", *(pytest.param(k, marks=pytest.mark.slow) for k in ("solve, no wall", "boundary in q"))],
)
def test_second_derivatives_in_every_order(name):
    function = (SOLVERS | FORMULAS)[name]
    value, slope, curvature = expected(function)
    assert abs(curvature) > 1e-3
    for inner in (jax.value_and_grad(function), with_slope(function)):
        for outer in (jacfwd, jax.jacrev):
            assert_close(outer(inner)(X), [slope, curvature])
    points = np.array([X, X + STEP])
    assert_close(vmap(grad(function))(points)[0], slope)
    assert_close(grad(lambda x: vmap(function)(x)[0])(points), [slope, 0])
    assert_close(vmap(vmap(function))(points[None])[0, 0], value)


@pytest.mark.slow
def test_a_boundary_s_slope_and_curvature_inside_another_derivative():
    function = SOLVERS["boundary in q"]
    assert_close(jacfwd(with_slope(function))(X), expected(function)[1:])


@pytest.mark.parametrize("name", ["solve, no wall"])
def test_inside_jit_and_scan(name):
    function, points = (SOLVERS | FORMULAS)[name], np.array([X, X + STEP])
    _, slope, curvature = expected(function)

    def scanned(x):
        return jax.lax.map(function, x * np.ones(2))[0]

    found = jit(vmap(jacfwd(jax.value_and_grad(scanned))))(points)
    assert_close([part[0] for part in found], [slope, curvature])
