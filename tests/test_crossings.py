"""Links in the solver, the simulation and the image, against closed forms and the master equation."""

import itertools

import jax
import numpy as np
import pytest

import jaxnet as jn
from experiments import meshes
from tests import master_equation
from tests.support import CROSS, differences
from tests.test_lattice import z_scores

NET = jn.Network.from_filaments(CROSS)
MESH = jn.Network.from_filaments(meshes.lines(10, 0))


@pytest.mark.parametrize("sites", [None, 20])
def test_lone_motors_split_in_the_given_fractions(sites):
    state = jn.solve(NET.crossed(0.3, 0.1, pause=4).opened({0: 1e-6}, 1.0), jn.TASEP(), sites=sites)
    np.testing.assert_allclose(state.segment_current[:4] / 1e-6, [1, 0.6, 0, 0.3], atol=1e-4)
    assert state.junction_density[1] == pytest.approx(4e-6, rel=1e-4)


@pytest.mark.parametrize(("alpha", "beta"), [(0.1, 0.7), (0.6, 0.05), (0.1, 0.1)])
@pytest.mark.optimised
def test_without_switching_each_filament_is_as_if_alone(alpha, beta):
    state, real = jn.solve(MESH.opened(alpha, beta), jn.TASEPLK(0.3, 0.02)), MESH.filament >= 0
    total = np.bincount(MESH.filament[real], MESH.length[real])
    alone = jn.segment.tasep_lk(alpha, beta, 0.3, 0.02 * total / MESH.length[real].mean())
    held = np.bincount(MESH.filament[real], (MESH.length * state.segment_density)[real])
    np.testing.assert_allclose(held / total, alone.density, atol=1e-9)
    assert state.density == pytest.approx(float(alone.density @ total / total.sum()))
    assert set(state.phase[~real]) == {"link"}
    assert sum(jn.theory.phase_fractions(state).values()) == pytest.approx(1)
    centres, weight = jn.theory.density_distribution(state, 400)
    assert (centres * weight).mean() == pytest.approx(float(state.segment_density[real].mean()), abs=1e-3)


def test_a_pause_is_a_roadblock():
    # A slow bond of rate r between two junctions carries r/(1 + r)².
    state = jn.solve(NET.crossed(pause=4).opened(0.9, 0.9), jn.TASEP())
    np.testing.assert_allclose(state.segment_current[:4], 0.25 / 1.25**2)


@pytest.mark.parametrize("kernel", ["sequential", "parallel", "general"])
@pytest.mark.parametrize(
    ("model", "rates"),
    [(jn.PASEP(q=0.3), {"q": 0.3}), (jn.TASEPLK(0.6, 0.1), {"density": 0.6, "omega": 0.1})],
)
def test_the_lattice_matches_the_master_equation(kernel, model, rates):
    net = jn.Network.from_filaments([[(-1, 0), (1, 0)], [(0, -1), (0, 1)]]).crossed(0.3, 0.2, 0.5)
    run = jn.simulate(net.opened({0: 0.7, 4: 0.2}, 0.4), model, sites=1, time=2e4, key=3, kernel=kernel)
    links = [(1, 2, 1.0), (5, 6, 1.0), (1, 6, 0.6), (5, 2, 0.6)]
    ends = {"entry": np.array([0.7, 0, 0, 0, 0.2, 0, 0, 0]), "exit": [0, 0.4, 0, 0.4] * 2}
    truth = master_equation.on_network([0, 2, 4, 6], [1, 3, 5, 7], [1] * 4, links=links, **ends, **rates)
    np.testing.assert_allclose(run.segment_density, np.pad(truth.pop("segment_density"), (0, 4)), atol=0.03)
    assert np.abs(z_scores(run, truth)).max() < 4.5
    assert run.segment_current_error.max() < 0.02


@pytest.mark.slow
def test_sample_of_the_stress_set_and_one_simulation():
    for net, model, _ in itertools.islice(meshes.cases(), 2, 60, 3):
        assert jn.solve(net, model, throw=False).converged
    # Dilute traffic. Where a jam ends near a crossing the theory misses this bound: see docs/accuracy.md.
    net, model, real = MESH.crossed(0.3, 0.1).opened(0.05, 0.6), jn.TASEPLK(0.1, 0.03), MESH.filament >= 0
    state = jn.solve(net, model, sites=30)
    run = jn.simulate(net, model, sites=30, time=2e4, key=0)
    assert np.sqrt(np.mean((state.segment_density - run.segment_density)[real] ** 2)) < 0.02
    longest = int(np.argmax(run.sites))
    simulated = run.profile(longest)[0]
    assert np.sqrt(np.mean((state.profiles(len(simulated))[longest] - simulated) ** 2)) < 0.05


def test_gradients_in_the_crossing_rates():
    def value(x):
        state = jn.solve(MESH.crossed(*x).opened(0.1, 0.05), jn.TASEPLK(0.3, 0.03))
        return state.current + (state.segment_current**2).sum() + (state.profiles(7) ** 2).mean()

    x = np.array([0.3, 0.1, 6.0])
    np.testing.assert_allclose(jax.grad(value)(x), differences(value, x), rtol=1e-4)


@pytest.mark.slow
def test_sweeps_and_boundaries_leave_links_out():
    net = MESH.crossed(0.4).largest_component()
    real, edges = net.filament >= 0, jn.regime_boundaries(net, jn.TASEP)
    below, above = (jn.solve(net, jn.TASEP(edges.all_ld_below + d)) for d in (-1e-5, 1e-5))
    assert (below.regime, above.phase[edges.all_ld_segment]) == ("LD", "LD-HD")
    table = jn.sweep([net, jn.graphs.ring(2)], jn.TASEP, density=[float(above.density)], detail=True).isel(
        density=0
    )
    np.testing.assert_allclose(table.segment_current[0], above.segment_current, atol=1e-10)
    assert table.phase_fraction[0].sel(phase="LD") == pytest.approx(np.mean(above.phase[real] == "LD"))


def test_a_routing_weight_may_be_zero():
    fork = jn.Network.from_edges([0, 1, 1], [1, 2, 3], routing=[1, 1, 0])
    np.testing.assert_allclose(jn.solve(fork.opened(0.1, 0.9), jn.TASEP()).segment_current, [0.09, 0.09, 0])
    with pytest.raises(ValueError, match="junction 2 can never leave"):
        jn.solve(fork.opened(0.1, {3: 0.9}), jn.TASEP())


def test_profiles_are_those_of_single_segments():
    filament = jn.Network.from_edges([0], [1])
    state, x = jn.solve(filament.opened(0.1, 0.2), jn.TASEPLK(0.6, 0.3)), (np.arange(5000) + 0.5) / 5000
    expected = jn.segment.tasep_lk(0.1, 0.2, 0.6, 0.3).profile(x).reshape(10, -1).mean(1)
    np.testing.assert_allclose(state.profiles(10)[0], expected, atol=1e-3)
    coexisting = jn.solve(filament.opened(0.2, 0.2), jn.TASEP(), sites=200).profiles(10)[0]
    np.testing.assert_allclose(coexisting, 0.2 + 0.6 * (np.arange(10) + 0.5) / 10, atol=0.01)


def test_the_image_of_an_even_filament_is_a_gaussian_ridge():
    motor = jn.Motor(speed=1.0, step=0.01, attachment=0.1, detachment=0.4, entry=20.0, end=80.0)
    net = jn.Network.from_filaments([[(1.0, 0.93), (4.0, 0.93)]])
    seen = jn.observables.image(
        motor, net, 1.0, pixel=0.1, blur=0.15, shape=(20, 50), scale=3, background=7, finite=False
    )
    assert (seen - 7).sum() == pytest.approx(3 * 0.2 * 300)
    share = np.diff(jax.scipy.stats.norm.cdf(0.1 * np.arange(21) - 0.05, 0.93, 0.15))
    np.testing.assert_allclose(seen[:, 25], 7 + 3 * 0.2 * 10 * share, atol=5e-3)
