"""A refused or failed computation raises, or is NaN in every value and derivative, under any nesting."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import grad, jacfwd, jit, vmap

import jaxnet as jn
from jaxnet import observables, segment, theory
from tests.support import CROSS, RING

MOTOR = jn.Motor(speed=0.5, step=0.05, attachment=0.02, detachment=0.1, end=0.8)
LINE = jn.Network.from_filaments([[(0, 0), (1, 0)]])
MESH = jn.Network.from_filaments(CROSS)
FILM = {"sites": 4, "cells": 2, "max_steps": 8}

# Each is called with −1. Where it can, it returns something that does not depend on that number.
REFUSALS = {
    "solve": lambda x: jn.solve(RING, jn.TASEP(x)).current,
    "evolve": lambda x: jn.evolve(RING, jn.TASEPLK(0.4, x), [1.0], **FILM).times[0],
    "regime_boundaries": lambda x: jn.regime_boundaries(RING, jn.TASEPLK, omega=x).all_ld_below,
    "omega_boundary": lambda x: jn.omega_boundary(RING, x).omega,
    "lambertw": jn.lambertw,
    "lambertw_log": lambda x: jn.lambertw_log(-x, -1),
    "Motor.model": lambda x: MOTOR.model(1.0, x).density,
    "Motor.processive_model": lambda x: MOTOR.replace(backstep=x).processive_model().q,
    "Network.crossed": lambda x: MESH.crossed(x).routing[4],
    "Network.decorated": lambda x: jn.solve(RING.decorated(speed=x), jn.TASEP(0.3)).density,
    "Network.replace": lambda x: theory.decoupled_current(RING.replace(length=x), 0.4, 0.1),
    "Network.opened": lambda x: jn.evolve(LINE.opened(x, 0.1), jn.TASEP(), [1.0], **FILM).density[0],
    "expect": lambda x: jn.expect(RING, jn.TASEPLK(0.4, x), sites=2, time=10, key=0).density,
    "lattice.init": lambda x: jn.lattice.init(RING, jn.TASEP(x), sites=2, key=0).segment_density[0],
    "lattice.advance": lambda x: (
        jn.lattice.advance(jn.lattice.init(RING, jn.TASEP(0.5), sites=2, key=0), x, 1).time
    ),
    "segment.tasep": lambda x: segment.tasep(x, 0.3).wall,
    "segment.pasep": lambda x: segment.pasep(0.1, 0.3, 0, x, 0.2).current,
    "segment.tasep_lk": lambda x: segment.tasep_lk(0.1, 0.3, 0.4, x).current_in,
    "Segment.profile": lambda x: segment.tasep(0.1, 0.3).profile(x),
    "FiniteSegment.profile": lambda x: segment.tasep(0.1, 0.3, sites=5).profile(x),
    "theory.regular_boundary": theory.regular_boundary,
    "theory.regular_junction_density": lambda x: theory.regular_junction_density(x, 3),
    "theory.regular_current": lambda x: theory.regular_current(0.3, 3, q=0.1, omega=-x),
    "theory.omega_c": theory.omega_c,
    "theory.decoupled_junction_density": lambda x: theory.decoupled_junction_density(0, 2, x),
    "theory.decoupled_current": lambda x: theory.decoupled_current(RING, 0.4, x),
    "theory.infinite_connectivity_current": lambda x: theory.infinite_connectivity_current(0.4, x),
    "theory.half_filling_current": theory.half_filling_current,
    "theory.density_distribution": lambda x: theory.density_distribution(jnp.stack([x, 0.5]))[1][0],
    "observables.occupancy": lambda x: observables.occupancy(MOTOR, x, 0.2)[0],
    "observables.intensity": lambda x: observables.intensity(MOTOR, 0.1, 1.0, 0.2, blur=x),
    "observables.motility": lambda x: observables.motility(MOTOR, x).dwell_time,
    "observables.jam_length": lambda x: observables.jam_length(MOTOR, 1.0, x),
    "observables.kymograph": lambda x: observables.kymograph(
        MOTOR, [0.1], [0.1], 1.0, 0.2, blur=x, cells=2, max_steps=8
    )[0, 0],
    "observables.jam_growth": lambda x: observables.jam_growth(
        MOTOR, x[None], 1.0, 0.2, cells=2, max_steps=8
    )[0],
    "observables.segment_densities": lambda x: observables.segment_densities(MOTOR, LINE, x)[0],
    "observables.image": lambda x: observables.image(MOTOR, LINE, 1.0, pixel=0.5, blur=x, finite=False)[0, 0],
}
# Each fails at 0.3, and has no way to raise under `jit`.
FAILURES = {
    "solve": lambda x: jn.solve(MESH.crossed(x), jn.TASEPLK(0.4, 0.05), max_steps=1, throw=False).alpha[0],
    "evolve": lambda x: jn.evolve(RING, jn.TASEPLK(0.4, x), 100 * x[None], **FILM, throw=False).density[0],
}
NESTINGS = {
    "jit": jit,
    "grad": grad,
    "jit(grad)": lambda f: jit(grad(f)),
    "jacfwd": jacfwd,
    "vmap": lambda f: lambda x: vmap(f)(x[None]),
}
ON_THE_HOST = {
    "fit",
    "fit_motor",
    "precision",
    "simulate",
    "sweep",
    "use_cache",
    "theory.phase_fractions",
    "observables.movie",
}  # or unchecked


def assert_loud(function, x):
    try:
        found = np.asarray(function(jnp.asarray(x)))
    except (ValueError, RuntimeError) as error:
        message = str(error)
    else:
        message = "must be NaN" * bool(np.isnan(found).all())
    assert any(word in message for word in ("must", "give one", "converge", "max_steps")), message or found


LONG = [
    name
    for name in REFUSALS
    if re.search("boundar(ies|y)$|occupancy|intensity|growth|densities|image|Finite|decorated", name)
]


@pytest.mark.parametrize("name", REFUSALS)
def test_a_bad_value_is_never_a_number(name):
    """The next test has the other nestings, which take long to compile."""
    for nesting in ["grad", "jacfwd"] if name in LONG else ["grad", "jit(grad)", "vmap"]:
        assert_loud(NESTINGS[nesting](REFUSALS[name]), -1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in REFUSALS if name not in LONG[1:]])
def test_nor_under_any_nesting(name):
    """A long program is compiled whole only once, where a check is likeliest to be lost. All have the same
    guard, so one stands for them here, and `validation.nesting` has the others."""
    for nesting in ["jit(grad)"] if name in LONG else ["jit", "jacfwd"]:
        assert_loud(NESTINGS[nesting](REFUSALS[name]), -1.0)


def test_the_table_has_every_public_function():
    spaces = {"": jn} | {
        f"{name}.": getattr(jn, name) for name in ("lattice", "observables", "segment", "theory")
    }
    public = {
        prefix + name
        for prefix, space in spaces.items()
        for name in space.__all__
        if inspect.isfunction(getattr(space, name)) and not name.startswith("read_")
    }
    assert public - ON_THE_HOST <= REFUSALS.keys()


@pytest.mark.parametrize("name", [pytest.param("solve", marks=pytest.mark.slow), "evolve"])
def test_a_failure_spoils_every_derivative(name):
    for nest in (NESTINGS["jit(grad)"], lambda f: jit(jacfwd(grad(f))) if name == "evolve" else grad(f)):
        assert np.isnan(nest(FAILURES[name])(jnp.asarray(0.3)))


def test_a_film_past_its_steps_raises_under_jit_and_grad():
    def density(omega, times):
        return jn.evolve(RING, jn.TASEPLK(0.4, omega), times, start=0.0, **FILM).density[0]

    slope = jit(grad(density))
    assert slope(0.1, np.array([6.0])) == pytest.approx(0.4 * 3 * np.exp(-0.3), rel=0.02)
    with pytest.raises((RuntimeError, ValueError), match="more steps than `max_steps`"):
        jax.block_until_ready(slope(0.1, np.array([1e3])))


def test_one_failure_leaves_the_other_members_and_their_slopes():
    def currents(density):
        return jn.solve(RING, jn.TASEP(density), throw=False).current

    slopes = vmap(grad(currents))(np.array([0.2, 1.5]))
    np.testing.assert_allclose(slopes, [0.6, np.nan])
