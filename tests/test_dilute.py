"""Dilute traffic beside walkers that never meet, in relative terms; and the other extremes of the range."""

import jax
import numpy as np
import pytest

import jaxnet as jn
from experiments.baselines import lone
from experiments.finite import data
from experiments.finite import jams as in_c
from experiments.validation import dilute, jams
from experiments.validation.finite_segments import predicted
from tests import master_equation
from tests.support import differences

KIP3 = jn.Motor.preset("kip3").replace(step=0.008, end=2.0)
FILAMENT, SEGMENT = jn.Network.from_filaments([[(0, 0), (4, 0)]]), jn.Network.from_edges([0], [1], [4.0])
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "x64"),
    [
        pytest.param(kind, x64, marks=[SLOW] * ((kind, x64) not in (("TASEP-LK", False), ("PASEP", True))))
        for kind in dilute.KINDS
        for x64 in (True, False)
    ],
)
def test_values_and_slopes_are_those_of_lone_walkers(kind, x64):
    rates = dilute.dilute_cases(kind, 200, seed=1)
    rates = rates if x64 else rates[:, rates[7] * (1 - rates[4]) > 0.1]
    with jax.enable_x64(x64):
        values, slopes = dilute.errors(kind, rates)
    assert rates.shape[1] > 100
    assert values.max() < 0.004
    assert slopes.max() < 0.01


@SLOW
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("kind", data.KINDS)
def test_profiles_are_those_of_lone_walkers_and_so_are_those_of_holes(kind, holes):
    rates = dilute.drawn(kind, 400, np.random.default_rng(2))
    rates[7] = 9
    rates = rates[:, [dilute.reference(*case)[1].max() < 1e-5 for case in rates.T]][:, : data.LANES]
    r, exact = data.Rates(*rates), np.array([dilute.reference(*case)[1] for case in rates.T])
    if holes:
        r = r._replace(alpha=r.beta, beta=r.alpha, gamma=r.delta, delta=r.gamma, density=1 - r.density)
    found = predicted(kind, r).profile()
    np.testing.assert_allclose(1 - found[:, ::-1] if holes else found, exact, rtol=0.01, atol=1e-14)


@SLOW
def test_slopes_at_an_empty_segment():
    slope = jax.grad(lambda alpha: jn.segment.pasep(alpha, 0.05, 0.0, 0.0, 0.3, sites=100).density)(0.0)
    assert slope == pytest.approx(lone.on_segment(100, 1, 0.05, q=0.3).mean(), rel=1e-6)


@pytest.mark.parametrize("size", [None, pytest.param(2.0, marks=SLOW)])
def test_a_filament_at_one_picomolar(size):
    kip2 = jn.Motor.preset("kip2").replace(size=size, end=1.0)
    p = kip2.speed / kip2.step
    exact = lone.on_segment(250, 0, kip2.end / p, 1e-3 * kip2.attachment / p, kip2.detachment / p)
    np.testing.assert_allclose(jn.observables.occupancy(kip2, 1e-3, 2.0), exact, rtol=1e-3)


LINES = [[(0, 0), (0.2, 0)], [(0, 3), (1.6, 3)], [(0.08, 2.2), (0.08, 3.8)]]


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=SLOW)])
def test_crossing_filaments_with_their_true_sites(x64):
    """The reference adds a site for each junction, so its segments are two steps shorter."""
    with jax.enable_x64(x64):
        net = jn.Network.from_filaments(LINES).crossed(switch=0.3)
        found = jn.solve(net, KIP3.at(0.001), sites=True).segment_density[:5]
    exact = lone.on_filaments(_Shorter(net), KIP3, 0.001)
    np.testing.assert_allclose(found, exact, rtol=2e-3)


class _Shorter:
    def __init__(self, net):
        self.net, self.length = net, np.asarray(net.length) - 2 * KIP3.step

    def __getattr__(self, name):
        return getattr(self.net, name)


@SLOW
@pytest.mark.parametrize("size", [None, 2.0])
@pytest.mark.parametrize("concentration", [1e-4, 1e-1])
def test_long_segments_in_float32(concentration, size):
    lines = [[(0, 0), (4, 0)], [(1.2, -1.2), (1.2, 2)], [(2.8, 2), (2.8, -0.8)]]
    with jax.enable_x64(False):
        net, motor = jn.Network.from_filaments(lines).crossed(switch=0.3), jn.Motor.preset("kif5b")
        state = jn.solve(net, motor.replace(size=size).at(concentration))
    exact = lone.on_filaments(net, motor, concentration)
    np.testing.assert_allclose(
        state.segment_density[: len(exact)], exact, rtol=0.03
    )  # which has finite sites
    np.testing.assert_allclose(
        state.segment_current[: len(exact)], exact * motor.speed / motor.step, rtol=0.03
    )


@SLOW
@pytest.mark.parametrize("concentration", [1e-5, 1e-4, 1e-3, 1e-2])
def test_a_few_motors_that_shed_each_other_in_float32(concentration):
    """Far from the ends of a ring, they rest at the root of attachment = ρ(detachment + facilitated·ρ)."""
    motor = jn.Motor(speed=1.0, step=0.01, attachment=0.1, detachment=1.0, facilitated=2000.0)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="facilitated"):
        found = jn.solve(jn.graphs.ring(2), motor.at([concentration, 1.0], unit=3.0)).density[0]
    root = np.roots([2000, 1 + 0.1 * concentration, -0.1 * concentration]).max()
    assert found == pytest.approx(root, rel=1e-3)


def test_ends_far_faster_than_a_step():
    rng = np.random.default_rng(0)
    alpha, beta, omega = np.exp(rng.uniform([1, -3, -3], [7, 7, 1], (data.LANES, 3))).T
    alpha[:3], beta[:3], omega[:3], level = (
        [10, 30, 100],
        0.3,
        1.0,
        np.r_[[0.1] * 3, rng.random(data.LANES - 3)],
    )
    cases = zip(alpha, beta, level, omega, strict=True)
    exact = [master_equation.on_segment(10, a, b, density=rho, omega=o)[0].mean() for a, b, rho, o in cases]
    error = np.abs(jn.segment.tasep_lk(alpha, beta, level, omega, sites=10).density - np.array(exact))
    assert error[:3].max() < 0.01
    assert np.sqrt(np.mean(error**2)) < 0.015


@SLOW
@pytest.mark.parametrize(
    ("net", "changes", "concentration", "time"),
    [
        (FILAMENT, {"facilitated": 0.01}, 1e3, 4e3),
        (FILAMENT, {"size": 2}, 1e3, 8e3),
        (FILAMENT, {}, 3e3, 1e4),
        (SEGMENT, {"size": 2}, 1e3, 8e3),
    ],
)
def test_the_current_in_a_jam(net, changes, concentration, time):
    bath = KIP3.replace(**changes).at(concentration)
    run, state = jn.simulate(net, bath, time=time, key=0, replicas=2), jn.solve(net, bath, sites=True)
    assert state.current == pytest.approx(run.current, rel=0.05)
    assert state.junction_density[1] == pytest.approx(run.junction_density[1], rel=0.06)


@SLOW
@pytest.mark.parametrize("changes", jams.MOTORS, ids=str)
def test_the_currents_of_a_traced_filament_up_to_ten_micromolar(changes):
    assert np.abs(jams.errors_of(changes, events=4_000_000)).max() < 0.05


@SLOW
@pytest.mark.parametrize(("end", "landing", "size"), [(1, 0.3, 6), (1, 1.2, 2), (2, 0.2, 3), (10, 0.1, 3)])
def test_a_fast_tip_lets_go_of_the_large_motors_that_land_there(end, landing, size):
    rates = np.array([0, end, landing, 1e-3, 0, 300, size])
    true = in_c.simulated(rates[:, None], rows=(4, 1))[:, 0]
    np.testing.assert_allclose(in_c.traced(*rates), true, rtol=0.05)


@SLOW
@pytest.mark.parametrize("size", [2, 3])
def test_idle_crossings_leave_a_jam_as_it_is(size):
    for concentration in (10.0, *jams.CONCENTRATIONS):
        whole, *crossed = (jams.crossed_by(k, KIP3.replace(size=size).at(concentration)) for k in (0, 2, 10))
        assert (np.abs(crossed / whole - 1) < [0.05, 0.01]).all()


@SLOW
def test_a_tip_that_its_segment_hardly_heeds_converges():
    motor = jn.Motor(speed=1, step=1, entry=1, end=1.3e-3, attachment=0.033, detachment=1.2e-4, size=6)
    assert jn.solve(jn.Network.from_filaments([[(0, 0), (411, 0)]]), motor.at(1.0), sites=True).steps < 30


@SLOW
@pytest.mark.parametrize("size", [2, 5])
def test_large_motors_enter_a_traced_filament_and_a_slow_crossing_as_they_do_a_segment(size):
    motor, exact = (
        jn.Motor(speed=1, step=1, attachment=0, detachment=1e-9, end=1, size=size),
        lambda r: r * (1 - r) / (1 + (size - 1) * r),
    )
    net = jn.Network.from_filaments([[(0, 0), (900, 0)], [(400, -100), (400, 100)]])
    for entry, pause in (0.1, 1), (0.2, 500):
        state = jn.solve(net.crossed(pause=pause), motor.replace(entry=entry).at(1.0), sites=True)
        assert state.current_out[1] == pytest.approx(exact(min(entry, 1 / pause)), rel=0.02)


@SLOW
@pytest.mark.filterwarnings("ignore:Large motors land")
def test_idle_crossings_leave_a_jam_in_time():
    bath = KIP3.replace(size=3).at(100.0)
    np.testing.assert_allclose(*(jams.crossed_by(k, bath, jams.flooded) for k in (0, 10)), rtol=0.01)


@SLOW
def test_the_current_of_a_film_fades_within_the_last_cell_of_a_jam():
    bath = KIP3.replace(size=1).at(1e4)
    np.testing.assert_allclose(jams.crossed_by(0, bath, jams.flooded), jams.crossed_by(0, bath), rtol=0.1)


@SLOW
@pytest.mark.parametrize("theory", ["long", "finite", "evolve"])
def test_a_traced_tip_lets_out_the_exact_current_of_large_motors(theory):
    """β(1 − β)/(1 + (ℓ − 1)β), by Lakatos and Chou (2003). A graph's junction lets out a fifth more."""
    motor = jn.Motor(speed=1.0, step=0.01, attachment=1e-7, detachment=1e-7, entry=90.0, end=12.0, size=3.0)
    state = {
        "long": lambda bath: jn.solve(FILAMENT, bath),
        "finite": lambda bath: jn.solve(FILAMENT, bath, sites=True),
        "evolve": lambda bath: jn.evolve(FILAMENT, bath, [200.0], start=0.0).at(0),
    }[theory](motor.at(1.0))
    assert state.current == pytest.approx(12 * 0.88 / 1.24, rel=0.005)


@SLOW
@pytest.mark.parametrize("backstep", [0.0, 0.4])
@pytest.mark.parametrize("sites", [6, 300])
def test_large_motors_that_never_meet_and_their_slopes_at_a_traced_tip(sites, backstep):
    """A step is 1 µm and takes 1 s."""
    net, rates = jn.Network.from_filaments([[(0, 0), (sites, 0)]]), np.array([1e-9, 0.01, 0.05])

    def theory(rates):
        given = dict(zip(("attachment", "detachment", "end"), rates, strict=True))
        motor = jn.Motor(speed=1 - backstep, step=1.0, backstep=backstep, size=3.0, **given)
        state = jn.solve(net, motor.at(1.0), sites=True)
        return jax.numpy.stack([state.density, state.junction_density[1]])

    def exact(rates):
        found = lone.on_segment(sites, 0, rates[2], *rates[:2], q=backstep)
        return np.array([found.mean(), found[-1]])

    np.testing.assert_allclose(theory(rates), exact(rates), rtol=1e-3)
    slopes = differences(lambda factors: exact(rates * factors), np.ones(3))
    np.testing.assert_allclose(jax.jacfwd(theory)(rates) * rates[None], slopes, rtol=0.01)
