"""Footprints, facilitated detachment, decorations and a pool on the lattice, beside the master equation."""

import jax
import numpy as np
import pytest

import jaxnet as jn
from tests import master_equation
from tests.support import RING

COUNTS, SITES = np.array([4, 3, 2]), 3
LENGTHS = COUNTS + 4 / 3  # each has a free end, and a third of the fork
FORK = jn.Network.from_edges([0, 1, 1], [1, 2, 3], LENGTHS, [1, 2, 1])
FACTORS = {"speed": [1.5, 0.2, 1], "attachment": [0, 3, 1], "detachment": [2, 1, 0.2]}
NEUTRAL = {"size": 2, "shed": 0.0, "pool": 1e6} | {name: [1.0] * 3 for name in FACTORS}
FEATURES = {
    "size": {},
    "facilitated": {"shed": 1.2},
    "decorations": FACTORS,
    "pool": {"pool": 2.5},
    "all": FACTORS | {"shed": 0.6, "pool": 4.0, "size": 3, "q": 0.3},
}


def case(feature):
    """A step is 1 µm and takes 1 s. Features are switched off by their values, so cases share their code."""
    rules = NEUTRAL | {"q": 0.0} | FEATURES[feature]
    rates = {"attachment": 0.15, "detachment": 0.1, "entry": 0.7, "end": 0.3, "backstep": rules["q"]}
    motor = jn.Motor(speed=1 - rules["q"], step=1.0, size=rules["size"], facilitated=rules["shed"], **rates)
    net = FORK.decorated(**{name: rules[name] for name in FACTORS})
    rules |= {"density": 0.6, "omega": 0.25 * SITES / 2, "routing": [1, 2, 1], "counts": COUNTS}
    rules |= {
        "source": [0, 1, 1],
        "target": [1, 2, 3],
        "entry": np.array([0.7, 0, 0, 0]),
        "exit": [0, 0, 0.3, 0.3],
    }
    return net, motor.at(1.0, volume=rules["pool"] / 0.602214076), rules


@pytest.mark.parametrize("feature", FEATURES)
def test_at_rest(feature):
    net, bath, rules = case(feature)
    run, truth = jn.simulate(net, bath, time=1e6, key=0), master_equation.on_network(**rules)
    for name, value in truth.items():
        np.testing.assert_allclose(getattr(run, name), value, atol=0.005, err_msg=name)
    bound = truth["site_density"].sum() + truth["junction_density"].sum()
    assert run.free_concentration == pytest.approx(1 - bound / rules["pool"], abs=0.004)


@jax.jit
def after_four_seconds(lattice):
    def density(key):
        return jn.lattice.advance(lattice, 4.0, key).segment_density

    return jax.vmap(density)(jax.random.split(jax.random.key(0), 40_000)).mean(0)


def test_in_time():
    net, bath, rules = case("all")
    found = after_four_seconds(jn.lattice.init(net, bath, key=0, start=0.0))
    truth = master_equation.on_network(**rules, time=4.0)
    np.testing.assert_allclose(found, truth["segment_density"], atol=0.005)


@pytest.mark.parametrize("time", [None, 4.0], ids=["at rest", "in time"])
def test_the_parallel_kernel(time):
    net, bath, rules = case("all")
    with pytest.raises(ValueError, match="pool"):
        jn.simulate(net, bath, time=1, key=0, kernel="parallel")
    bath, truth = bath.motor.at(1.0), master_equation.on_network(**rules | {"pool": np.inf}, time=time)
    if time is None:
        run = jn.simulate(net, bath, time=4e3, key=0, kernel="parallel", replicas=128)
        for name in ("segment_current", "junction_current"):
            np.testing.assert_allclose(getattr(run, name), truth[name], atol=0.004)
        found = run.segment_density
    else:
        found = after_four_seconds(jn.lattice.init(net, bath, key=0, start=0.0, kernel="parallel"))
    np.testing.assert_allclose(found, truth["segment_density"], atol=0.006)


@pytest.mark.optimised
def test_dimers_on_thousands_of_sites_carry_the_current_of_their_isotherm():
    """Their stationary state on a ring is uniform, with or without exchange."""
    motor = jn.Motor(speed=1.0, step=1.0, size=2, attachment=0.02, detachment=0.01)
    run = jn.simulate(RING, motor.at(1.0, unit=3000.0), time=2e3, key=0)
    assert (run.density, run.current) == pytest.approx((1 / 3, 1 / 6), abs=0.003)
