"""`expect`: its averages and slopes against the master equation, closed forms and differences."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxnet as jn
from tests.test_mixed import BACK, PAUSES, A, B, built

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet._process.cautions.PoorTheory")
BATCHES = 16
# Sites, kinds, and the other options of `built`.
TINY = {
    "pauses and a profile": (
        5,
        {"a": A | PAUSES | {"facilitated": 0.6}},
        {"profiles": {("speed", None): [0.5, 2.0, 2.0]}},
    ),
    "opposed, with switching": (
        4,
        {"a": A, "b": B | BACK | {"backstep": 0.3}},
        {"switching": {("a", "b"): 0.2}},
    ),
    "large, dodging on lanes": (3, {"a": A | {"size": 2, "dodge": 0.8, "sidestep": 0.2}}, {"lanes": 2}),
    "passing obstacles": (4, {"a": A, "dots": {"density": 0.2, "lifetime": 3.0}}, {}),
    "a pool": (5, {"a": A | {"concentration": 2.0, "volume": 8.0}}, {}),
}


def varying(case):
    """Its positive numbers in a row, and the function from those to its network, mixture and equation."""
    sites, kinds, rest = case
    paths, structure = jax.tree.flatten_with_path((kinds, rest))
    own = [
        k
        for k, (path, _) in enumerate(paths)
        if not {"size", "direction", "lanes"} & {getattr(v, "key", 0) for v in path}
    ]

    def made(values):
        leaves = dict(enumerate(leaf for _, leaf in paths)) | dict(zip(own, values, strict=True))
        kinds, rest = jax.tree.unflatten(structure, leaves.values())
        return built(sites, kinds, **rest)

    return np.array([paths[k][1] for k in own]), made


def exact(case):
    """Each kind's mean density and net steps; and their slopes in the logarithms."""
    values, made = varying(case)

    def averages(values):
        equation = made(values)[2](())
        chances = equation.chances()
        return np.array(
            [[v.mean() for v in equation.densities(chances).values()], [*equation.steps(chances).values()]]
        ).ravel()

    nudges = 1e-3 * np.eye(len(values))
    return averages(values), np.transpose(
        [averages(values * (1 + h)) - averages(values * (1 - h)) for h in nudges]
    ) / 2e-3


def simulated(case, time, key):
    """Likewise, with a first axis of batches."""
    values, made = varying(case)

    def averages(values):
        kinds = jn.expect(*made(values)[:2], time=time, warmup=100, key=key, batches=BATCHES).kinds.values()
        return (jnp.stack([*(own.density for own in kinds), *(own.events().steps for own in kinds)], 1),) * 2

    slopes, found = jax.jacfwd(averages, has_aux=True)(values)
    return np.asarray(found), np.asarray(slopes) * values[None, None]


def in_errors(found, right):
    return (found.mean(0) - right) / (found.std(0, ddof=1) / len(found) ** 0.5 + 1e-9)


@pytest.mark.parametrize(
    "name", [*TINY][:1] + [pytest.param(name, marks=pytest.mark.slow) for name in [*TINY][1:]]
)
def test_slopes_match_the_master_equation(name):
    for found, right in zip(simulated(TINY[name], 1.5e6, 0), exact(TINY[name]), strict=True):
        assert np.abs(in_errors(found, right)).max() < 4.5
        assert np.abs(found.mean(0) - right).max() < 0.15 * np.abs(right).max()


RING = jn.graphs.ring(1)


def on_ring(level, key=0, **options):
    """All sites are independent, so the density is the `level`, and the current level·(1 − level)."""
    return jn.expect(RING, jn.TASEPLK(level, 1.0), sites=99, time=4e4, key=key, **options)


def test_it_is_pure_under_every_transformation():
    value, slope = jax.value_and_grad(lambda level: on_ring(level).current)(0.3)
    assert value == on_ring(0.3).current == pytest.approx(0.21, abs=4 * float(on_ring(0.3).current_error))
    assert slope == pytest.approx(jax.jacfwd(lambda level: on_ring(level).current)(0.3), rel=1e-12)
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda *given: on_ring(*given).current)))(
        jnp.array([0.3, 0.3]), jnp.arange(2)
    )
    assert (both[0][0], both[1][0]) == pytest.approx((value, slope), rel=1e-12)
    assert both[0][1] != value
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(lambda level: on_ring(level).current)(0.3)


def test_optax_finds_the_concentration_that_gives_a_density():
    motor = jn.Motor(speed=1.0, step=1.0, attachment=0.1, detachment=0.1)
    net, optimiser, log = jn.graphs.ring(1), optax.sgd(6.0), jnp.log(0.2)

    def loss(log, key):
        return (jn.expect(net, motor.at(jnp.exp(log), unit=50.0), time=2e4, key=key).density - 0.5) ** 2

    memory = optimiser.init(log)
    for key in range(12):
        change, memory = optimiser.update(jax.grad(loss)(log, key), memory)
        log = optax.apply_updates(log, change)
    assert np.exp(log) == pytest.approx(1.0, rel=0.05)


def test_a_factor_moves_its_own_filament_and_no_other():
    net = jn.Network.from_filaments([[(0, y), (40, y)] for y in range(3)])
    bath = jn.Motor(speed=1.0, step=1.0, attachment=1e-3, detachment=0.1, end=1.0).at(1.0)

    def densities(factors):
        return jn.expect(net.decorated(attachment=factors), bath, time=4e5, key=0, cells=4).profiles()

    slopes, found = jax.jacrev(densities)(jnp.ones(3)), densities(jnp.ones(3))
    np.testing.assert_allclose(found, jn.solve(net, bath, sites=True).profiles(4), rtol=0.1)
    np.testing.assert_allclose(
        slopes.mean(1), np.diag(found.mean(1)), rtol=0.2
    )  # dilute, and so in proportion


def test_what_has_no_slope_or_too_short_a_run_is_warned_of():
    net, motor = jn.Network.from_filaments([[(0, 0), (2, 0)]]), jn.Motor.preset("kif5b")
    mixture = jn.Mixture({"kinesin": motor.at(100.0), "dots": jn.Obstacle(density=2.0)})
    with (
        pytest.warns(UserWarning, match="`step`.*`density` are given as 0"),
        pytest.warns(RuntimeWarning, match="Raise `time`"),
    ):
        slopes = jax.grad(lambda model: jn.expect(net, model, time=5, key=0).current)(mixture)
    assert slopes.kinds["dots"].density == slopes.kinds["kinesin"].motor.step == 0
    with pytest.raises(ValueError, match="vmap"):
        jn.expect(net, motor.at([1.0, 2.0]), time=5, key=0)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It pins the process to one core")
def test_callbacks_do_not_wait_for_each_other_on_one_core():
    code = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, jax.numpy as jnp, numpy as np, jaxnet as jn
t = np.linspace(0, 1, 5000)
fit = jn.fit(lambda p: jnp.exp(-p["rate"] * t), {"rate": 1.0}, np.exp(-t), 0.1, profile=False)
def both(x):
    run = jn.expect(jn.graphs.ring(1), jn.TASEPLK(x / 2, 1.0), time=1e3, key=0)
    return fit.log_likelihood({"rate": x}) + run.density
assert np.isfinite(jax.jit(lambda x: both(x) + both(x / 2) + jnp.sin(x * t).sum())(1.0))
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
