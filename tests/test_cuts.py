"""A motor's filament has length over step sites, however it is cut; and its pool is never overdrawn."""

import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnet as jn
from experiments.baselines import lone
from jaxnet._lattice import layout
from tests.support import CROSS, RING

DATA = Path(__file__).parent / "data"
MOTOR = jn.Motor(speed=0.8, step=0.008, attachment=1e-4, detachment=0.01, end=100.0)
KIP3 = jn.Motor.preset("kip3").replace(step=0.008, end=2.0)
LENGTH, SITES = 10.0, 1250


def chain(cuts):
    count = len(cuts) + 1
    return jn.Network.from_edges(
        np.arange(count), np.arange(count) + 1, np.diff(np.r_[0, np.sort(cuts), LENGTH])
    )


def crossed(places):
    return jn.Network.from_filaments([[(0, 0), (LENGTH, 0)], *([(x, -0.1), (x, 0.1)] for x in places)])


PLACES = np.random.default_rng(0).uniform(0, LENGTH, 120)
NETWORKS = {"whole": chain([]), "cut": chain(PLACES), "crossed": crossed(PLACES[:40])}
ENGINES = {
    "long": lambda net, bath: jn.solve(net, bath),
    "finite": lambda net, bath: jn.solve(net, bath, sites=True),
    "correlations": lambda net, bath: jn.solve(net, bath, sites=True, correlations=True),
    "evolve": lambda net, bath: jn.evolve(net, bath, [30.0], start=0.0),
    "simulate": lambda net, bath: jn.simulate(net, bath, time=4e3, warmup=30, key=0, replicas=2),
}


def motors(name, engine, bath):
    found = ENGINES[engine](NETWORKS[name], bath).by_filament(NETWORKS[name]).motors.values.ravel()
    return found[0] if name == "crossed" else found.sum()


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("engine", ["long", "finite", "evolve"])
def test_cuts_and_idle_crossings_leave_the_motors_of_lone_walkers(engine, name):
    exact = lone.on_segment(SITES, 0, 1.0, 1e-6, 1e-4).sum()
    assert motors(name, engine, MOTOR.at(1.0)) == pytest.approx(exact, rel=0.004)


@pytest.mark.parametrize(
    "engine",
    [pytest.param(k, marks=[pytest.mark.slow] * (k in ("correlations", "simulate"))) for k in ENGINES],
)
def test_cuts_and_idle_crossings_leave_the_motors_of_a_crowd(engine):
    whole, *others = (motors(name, engine, MOTOR.at(150.0)) for name in NETWORKS)
    assert whole > 0.09 * SITES
    np.testing.assert_allclose(others, whole, rtol=0.01)


@given(st.integers(0, 10**6), st.integers(0, 300))
def test_a_lattice_has_the_true_sites(seed, count):
    net = chain(np.random.default_rng(seed).uniform(0, LENGTH, count))
    counts = layout.described(net, MOTOR.at(1.0), True, "`simulate`")[2]
    assert (counts.sum() + net.n_junctions, counts.min() >= 1) == (SITES, True)


def test_each_crossed_filament_has_its_own_and_a_number_keeps_its_meaning():
    net = NETWORKS["crossed"]
    sites = jn.lattice.init(net, MOTOR.at(1.0), key=0).sites
    own = net.filament >= 0
    assert np.bincount(net.filament[own], sites[own] + 2).tolist() == [SITES] + [25] * 40
    assert jn.lattice.init(RING, jn.TASEP(0.5), sites=7, key=0).sites.tolist() == [7, 7]
    assert jn.lattice.init(RING, KIP3.at(1.0), sites=7, key=0).sites.tolist() == [7, 7]


def test_known_input_inside_a_jit_gives_the_same():
    net, bath = jn.Network.from_filaments(CROSS), KIP3.at(1.0, volume=500.0)

    def counts():
        return jn.lattice.init(net, bath, key=0, start=0.01).segment_density

    np.testing.assert_array_equal(jax.jit(counts)(), counts())


@pytest.mark.slow
def test_slopes_in_the_step_and_the_lengths():
    def motors(x):
        net = jn.Network.from_edges([0, 1], [1, 2], x[1:])
        return jn.solve(net, KIP3.replace(step=x[0]).at(1.0), sites=True).density

    x = np.array([0.008, 0.01, 1.0])
    steps = 1e-6 * np.diag(x)
    exact = [(motors(x + h) - motors(x - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(jax.grad(motors)(x), exact, rtol=1e-4)


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_a_checkpoint_with_added_sites_gives_the_numbers_of_its_release(tmp_path, name):
    """The files were written at commit 8bc4c6e, and the second was stopped part of the way."""
    file = shutil.copy(DATA / f"motor_simulation_{name}_format_1.npz", tmp_path)
    net = jn.Network.from_filaments(np.multiply(CROSS, 0.1))
    with pytest.warns(RuntimeWarning, match="each junction added a site"):
        run = jn.simulate(net, KIP3.at(5.0), time=2e3, key=3, checkpoint=file)
    assert (run.density, run.sites[:4].tolist()) == (
        pytest.approx(0.07694838056680162, abs=1e-9),
        [12, 38, 12, 25],
    )


FILAMENT = jn.Network.from_filaments([[(0, 0), (8, 0)]])


@pytest.mark.parametrize(("sites", "volume"), [(30, 20.0), (True, 2.0), (True, 4.5)])
def test_a_lattice_never_overdraws_its_pool(sites, volume):
    with pytest.warns(UserWarning, match="only whole ones"):
        run = jn.simulate(FILAMENT, KIP3.at(1.0, volume=volume), sites=sites, time=2e3, key=0)
    total = 0.602214076 * volume
    assert run.free_concentration >= total % 1 / total - 1e-9
    assert run.by_filament(FILAMENT).motors.item() == pytest.approx(total * (1 - run.free_concentration))


@pytest.mark.slow
@pytest.mark.parametrize("sites", [30, True])
def test_bound_and_free_motors_make_up_the_pool(sites):
    net = jn.Network.from_filaments([*CROSS, [(4, 2), (0, -1)]]).crossed(0.3, 0.1)
    film = jn.evolve(net, KIP3.at(2.0, volume=150.0), [120.0], start=0.0, sites=sites)
    total = film.by_filament(net).motors.sum().item() + film.free_concentration[0] * 0.602214076 * 150
    assert total == pytest.approx(2 * 0.602214076 * 150)


POOR = {
    "keep apart": (FILAMENT, KIP3.replace(facilitated=0.1).at(1.0)),
    "as short as a motor": (chain([5, 5.02]), KIP3.replace(size=2).at(0.001)),
    "too long": (jn.Network.from_filaments([[(0, 0), (0.012, 0)]]), KIP3.at(1.0)),
    "room for only a few": (jn.Network.from_filaments([[(0, 0), (0.3, 0)]]), KIP3.replace(size=2).at(100.0)),
    "leave a tip about as fast": (FILAMENT, KIP3.replace(size=2, end=20.0).at(1e4)),
    "add over 1%": (NETWORKS["cut"], KIP3.replace(size=2).at(100.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("words", POOR)
def test_a_poor_theory_is_warned_of(words):
    with pytest.warns(UserWarning, match=words):
        jn.solve(*POOR[words], sites=True)


def test_a_lattice_on_traced_filaments_is_not():
    with warnings.catch_warnings(action="error"):
        jn.lattice.init(NETWORKS["crossed"], KIP3.replace(size=2).at(100.0), key=0)


def test_so_is_a_coarse_lattice_to_which_junctions_add_much():
    with pytest.warns(UserWarning, match="20% too long"):
        jn.solve(FILAMENT, KIP3.at(1.0), sites=10)


@pytest.mark.slow
def test_so_is_the_current_of_long_jams_of_large_motors():
    with pytest.warns(UserWarning, match="along a jam is too high"):
        jn.solve(FILAMENT, KIP3.replace(size=2).at(1e3))


@pytest.mark.slow
def test_a_batch_of_steps_has_the_sites_of_each():
    steps, net = np.array([0.008, 0.08]), NETWORKS["cut"].replace(length=np.full(121, 0.4))
    alone = [jn.solve(net, KIP3.replace(step=step).at(1.0), sites=True) for step in steps]
    together = jn.solve(net, KIP3.replace(step=steps).at(1.0), sites=True).by_filament(net).motors
    np.testing.assert_allclose(together, [state.by_filament(net).motors for state in alone], rtol=1e-9)


@pytest.mark.slow
def test_a_sweep_has_the_true_sites():
    table = jn.sweep([NETWORKS["cut"], NETWORKS["whole"]], MOTOR.at, concentration=[1.0, 150.0], sites=True)
    for k, name in enumerate(("cut", "whole")):
        state = jn.solve(NETWORKS[name], MOTOR.at(150.0), sites=True)
        assert table.mean_density[k, 1] == pytest.approx(float(state.density), rel=1e-8)


@pytest.mark.slow
def test_a_sound_theory_is_not():
    with warnings.catch_warnings(action="error"):
        jn.solve(FILAMENT, KIP3.replace(facilitated=0.1, size=2).at(1e-4), sites=True)


@pytest.mark.parametrize("nesting", [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f))])
def test_a_gradient_through_the_lattice_is_an_error(nesting):
    state = jn.lattice.init(RING, jn.TASEPLK(0.4, 5.0), sites=20, key=0)
    for density in (
        lambda x: jn.lattice.init(RING, jn.TASEPLK(x, 5.0), sites=20, key=0).segment_density.mean(),
        lambda x: jn.lattice.advance(state, x, 1).segment_density.mean(),
    ):
        with pytest.raises(ValueError, match="changes by jumps"):
            nesting(density)(0.4)
    held = nesting(lambda x: x * jn.lattice.advance(state, jax.lax.stop_gradient(x), 1).time)
    assert held(0.4) == pytest.approx(0.4)
