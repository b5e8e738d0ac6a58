"""The theory of large motors, facilitated detachment, decorations and a pool, beside independent results."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxnet as jn
from experiments import crowds
from jaxnet import observables
from tests.support import CROSS, RING, differences

LINE = jn.Network.from_edges([0], [1])
WALKER = jn.Motor(speed=1.0, step=0.005, attachment=0.0, detachment=0.0, size=2.0, facilitated=0.0)
HOP = 200.0


def on_line(entry, end, **rates):
    """Rates are in units of a step."""
    motor = WALKER.replace(entry=HOP * entry, end=HOP * end, **rates)
    return jn.solve(LINE, motor.at(1.0))


@pytest.mark.parametrize("size", [2.0, 3.0, 10.0])
def test_the_three_phases_of_large_particles(size):
    """Lakatos and Chou 2003, at the rates that the two junctions offer."""

    def carried(rate):
        return HOP * rate * (1 - rate) / (1 + (size - 1) * rate)

    low, high, most = (on_line(*ends, size=size) for ends in ((0.05, 1), (1, 0.05), (20, 20)))
    alpha, beta = low.junction_density[0], 1 - high.junction_density[1]
    np.testing.assert_allclose(
        [[state.current, state.density] for state in (low, high, most)],
        [
            [carried(alpha), alpha / (1 + (size - 1) * alpha)],
            [carried(beta), (1 - beta) / size],
            [HOP / (1 + size**0.5) ** 2, 1 / (size + size**0.5)],
        ],
        rtol=1e-6,
        atol=5e-5,  # at the largest flux, the root of the least exchange that theory keeps
    )
    np.testing.assert_allclose([low.current, high.current], [10 * (1 - alpha), 10 * (1 - beta)], rtol=1e-6)


@given(st.floats(-6, 6))
def test_the_dimer_s_isotherm(exponent):
    ratio = 10.0**exponent
    density = 2 * ratio / (1 + 4 * ratio + np.sqrt(1 + 4 * ratio))
    found = observables.motility(WALKER.replace(attachment=ratio, detachment=1.0, facilitated=None), 1.0)
    assert found.speed == pytest.approx((1 - 2 * density) / (1 - density), rel=1e-9)


@given(st.floats(1, 5), st.floats(-2, 0.5), st.floats(-1, 0.5), st.floats(0, 5))
def test_a_branch_follows_its_flux_and_source(size, landing, leaving, shed):
    attach, detach = 0.2 * 10**landing, 10**leaving

    def slope(_, y):
        free = (1 - size * y[0]) / (1 - (size - 1) * y[0])
        source = attach * (1 - size * y[0]) * free ** (size - 1) - (detach + shed * (1 - free)) * y[0]
        return source / (free - y[0] / (1 - (size - 1) * y[0]) ** 2), y[0]

    # Short enough to stay below the largest flux.
    length = 0.03 / (attach * size + 0.3)
    rates = {"attachment": attach, "detachment": detach, "facilitated": shed}
    state = on_line(0.01, 20, size=size, **{name: length * rate for name, rate in rates.items()})
    alpha = float(state.junction_density[0])
    path = solve_ivp(slope, (0, length), [alpha / (1 + (size - 1) * alpha), 0], rtol=1e-11, atol=1e-14)
    assert state.density == pytest.approx(path.y[1, -1] / length, rel=1e-6)


def test_a_pool_on_a_ring_obeys_mass_action():
    motor = jn.Motor(speed=1.0, step=0.005, attachment=0.3, detachment=1.0)
    free = brentq(lambda c: c + 400 * 0.3 * c / (1 + 0.3 * c) / (0.602214076 * 50) - 8, 0, 8, xtol=1e-13)
    state = jn.solve(RING, motor.at(8.0, volume=50.0))
    assert (state.free_concentration, state.density) == pytest.approx((free, 0.3 * free / (1 + 0.3 * free)))
    assert "free" in repr(state)


@pytest.fixture(scope="module")
def mesh():
    """Crossing filaments with all the features, and its simulation."""
    case = crowds.case(9)
    assert min(case.bath.volume, case.bath.motor.size - 1, case.bath.motor.facilitated) > 0
    return case, jn.simulate(*case, time=300, warmup=200, key=0)


THEORIES = {
    "long": jn.solve,
    "finite": lambda *case: jn.solve(*case, sites=True),
    "evolve": lambda *case: jn.evolve(*case, [200.0], start=0.0).at(0),
}


@pytest.mark.parametrize("name", THEORIES)
@pytest.mark.slow
def test_theory_is_near_simulation(mesh, name):
    (case, run), state = mesh, THEORIES[name](*mesh[0])
    error = np.sqrt(np.mean((case.covered(state) - case.covered(run)) ** 2))
    assert error < (0.02 if name == "finite" else 0.03) < case.covered(run).std() / 4


@pytest.mark.slow
def test_it_is_further_where_large_motors_pass_the_crossings(mesh):
    case = mesh[0]
    run = jn.simulate(*case, time=300, warmup=200, key=0)
    state = jn.solve(*case)
    assert np.sqrt(np.mean((case.covered(state) - case.covered(run)) ** 2)) < 0.03


@pytest.mark.parametrize("sites", [None, True])
@pytest.mark.slow
def test_derivatives_in_every_new_parameter(mesh, sites):
    net, bath = mesh[0]

    def outcome(x):
        motor = bath.motor.replace(size=x[0] * bath.motor.size, facilitated=x[1] * bath.motor.facilitated)
        factors = (jnp.where(net.filament == k, x[3 + k], 1) for k in range(3))
        state = jn.solve(
            net.decorated(*factors), motor.at(1.0, unit=bath.unit, volume=x[2] * bath.volume), sites=sites
        )
        return jnp.stack([state.density, state.current, state.free_concentration])

    found = jax.jacrev(outcome)(jnp.ones(6))
    np.testing.assert_allclose(found, differences(outcome, np.ones(6), 1e-5), rtol=1e-4)


@pytest.mark.slow
def test_a_sweep_over_the_volume_equals_its_solves(mesh):
    net, bath = mesh[0]
    volumes = bath.volume * np.array([0.5, 1])
    found = jn.sweep(net, bath, volume=volumes).free_concentration[1]
    assert float(found) == pytest.approx(float(jn.solve(net, bath).free_concentration), rel=1e-8)


def test_decorations_are_saved_with_a_network(tmp_path):
    net = jn.Network.from_filaments(CROSS).crossed(0.2)
    net = net.decorated(speed=np.where(net.filament == 1, 0.25, 1.0), detachment=2.0)
    nx.write_graphml(net.to_networkx(), tmp_path / "a.graphml")
    again = jn.Network.from_networkx(nx.read_graphml(tmp_path / "a.graphml"))
    bath = WALKER.replace(attachment=0.1, detachment=1.0).at(1.0)
    np.testing.assert_allclose(*(np.sort(jn.solve(n, bath).segment_density) for n in (again, net)), rtol=1e-9)


DIMER = WALKER.replace(attachment=0.1, detachment=1.0)
MISTAKES = {
    "whole": lambda: jn.simulate(RING, DIMER.replace(size=1.5).at(1.0), time=1, key=0),
    "`speed` must": lambda: RING.decorated(speed=[1, -0.1]),
    "one value per segment": lambda: RING.decorated(attachment=[1, 2, 3]),
    "shorter than one motor": lambda: jn.solve(LINE, DIMER.at(1.0, unit=0.005)),
    "less than one motor": lambda: jn.solve(RING, DIMER.at(1.0, volume=1.0)),
    "`size` must": lambda: DIMER.replace(size=0.5),
    "`facilitated` must": lambda: DIMER.replace(facilitated=-1),
    "correlations": lambda: jn.solve(RING, DIMER.at(1.0), correlations=True),
    "no `size`": lambda: DIMER.model(1.0, 1.0),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises(ValueError, match=words):
        MISTAKES[words]()


def test_the_kinesin_1_preset_gives_back_its_measurements():
    """Tan et al. 2023: 26.87 landings per µm, s and µM on 13 protofilaments, for 2.49 s at 858 nm/s."""
    motor = jn.Motor.preset("kif5b")
    assert observables.motility(motor, 1e-3) == pytest.approx((0.858, 0.858 * 2.49, 2.49), rel=1e-6)
    bound = jn.solve(RING, motor.at(1.0)).density / motor.step * 13
    assert bound == pytest.approx(26.87e-3 * 2.49, rel=1e-3)


def test_a_fit_recovers_the_size_the_shedding_and_a_decoration(tmp_path):
    rng, kinds = np.random.default_rng(0), {None: dict.fromkeys(crowds.TAU, 1.0), "tau": crowds.TAU}
    tables = [
        crowds.motility_table(crowds.motility(v, 60), 0.02, rng, decoration=k) for k, v in kinds.items()
    ]
    truth = {"facilitated": crowds.KINESIN.facilitated} | {f"tau.{k}": v for k, v in crowds.TAU.items()}
    free = ["speed", "attachment", "detachment", "size", *truth]
    jn.fit_motor(tables, jn.Motor(step=crowds.STEP), free, starts=2).save(tmp_path / "fit.json")
    fit = jn.read_fit(tmp_path / "fit.json")
    assert all(fit.intervals[name][0] < value < fit.intervals[name][1] for name, value in truth.items())
    assert (fit.motor.size, fit.decorations["tau"].keys()) == (2, crowds.TAU.keys())
    assert all(words in fit.summary() for words in ("prefer size 2", "keep apart"))


@pytest.mark.slow
def test_the_observables_of_one_filament_are_near_simulation():
    """Jammed dimers stand on every other site from the tip, so profiles are compared over several sites."""
    motor = DIMER.replace(attachment=0.2, facilitated=0.3, end=6.0)
    run = jn.simulate(LINE, motor.at(1.0, volume=400.0), sites=200, time=2000, key=0)
    filled = observables.occupancy(motor, 1.0, 1.0, volume=400.0)
    assert np.sqrt(np.mean((filled - run.profile(0)[0]).reshape(-1, 10).mean(1) ** 2)) < 0.02
    jam = observables.jam_length(motor, 1.0, 1.0, volume=400.0)
    assert jam == pytest.approx(
        np.mean(run.profile(0)[0].reshape(-1, 2).mean(1) > 1 / (2 + 2**0.5)), abs=0.04
    )
