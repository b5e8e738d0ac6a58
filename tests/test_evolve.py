"""Time evolution against closed forms, the steady state and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from tests.support import CROSS, IRREGULAR, differences

RING = jn.graphs.ring(2)
MOTOR = jn.Motor(speed=0.1, step=0.02, attachment=0.004, detachment=0.02, end=0.2)


def test_a_shock_and_a_fan_near_their_closed_forms_as_cells_shrink():
    errors = []
    for cells in (20, 200):
        found = jn.evolve(
            RING, jn.TASEP(0.45), [1600.0], sites=4000, start=[0.2, 0.7], cells=cells
        ).profiles()
        x = (np.arange(2 * cells) + 0.5) / cells
        fans = np.clip((1 - x / 0.4) / 2, 0.2, 1), np.clip((1 - (x - 2) / 0.4) / 2, 0, 0.7)
        exact = np.where(x < 1 + 0.4 * (1 - 0.2 - 0.7), *fans)
        errors.append(np.abs(found.ravel() - exact).mean())
    assert errors[1] < min(errors[0] / 4, 0.003)


def test_a_uniform_ring_relaxes_at_twice_omega_and_films_can_be_chained():
    times, model = np.array([0, 30, 200.5]), jn.TASEPLK(0.6, 0.4)
    film = jn.evolve(RING, model, times, sites=200, start=0.1)
    np.testing.assert_allclose(film.density, 0.6 - 0.5 * np.exp(-0.8 * times / 200), atol=1e-4)
    later = jn.evolve(RING, model, [0, 0, 170.5], sites=200, start=film.at(1))
    np.testing.assert_allclose(later.profiles()[-1], film.profiles()[-1], atol=1e-12)
    assert film.to_xarray(RING).profile.dims == ("time", "segment", "position")


@pytest.mark.optimised
def test_particles_are_conserved_and_densities_bounded_on_very_unequal_segments():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        net = IRREGULAR.replace(
            **{k: 10 ** rng.uniform(0, 3, IRREGULAR.n_segments) for k in ("length", "routing")}
        )
        start = rng.integers(2, size=net.n_segments).astype(float)
        density = float(start @ net.length / net.length.sum())
        film = jn.evolve(net, jn.PASEP(density, 0.2 * seed), np.linspace(0, 300, 40), sites=40, start=start)
        np.testing.assert_allclose(film.density, density, atol=1e-13)
        sites = np.maximum(40 * net.length / net.length.mean(), 1)
        particles = film.segment_density @ sites + film.junction_density.sum(1)  # these are clipped to [0, 1]
        np.testing.assert_allclose(particles, particles[0], rtol=1e-13)


def test_it_tends_to_the_steady_state_with_links_and_open_ends():
    net, model = (
        jn.Network.from_filaments(CROSS).crossed(0.3, 0.1, 0.5).opened(0.2, 0.1),
        jn.TASEPLK(0.4, 0.1, 0.2),
    )
    last, state = jn.evolve(net, model, [3e4], sites=600, start=0.0, cells=60).at(-1), jn.solve(net, model)
    np.testing.assert_allclose(last.segment_density, state.segment_density, atol=0.01)
    np.testing.assert_allclose(last.segment_current, state.segment_current, atol=0.002)


def test_gradients_in_rates_and_times():
    def value(x):
        film = jn.evolve(
            IRREGULAR, jn.TASEPLK(x[0], x[1]), x[2:], sites=20, start=0.05, cells=5, max_steps=128
        )
        return jnp.sum(film.segment_density**2) + film.current.sum()

    x, compiled = np.array([0.6, 0.2, 10.3, 50.7]), jax.jit(jax.value_and_grad(value))
    np.testing.assert_allclose(compiled(x)[1], differences(lambda y: compiled(y)[0], x), rtol=1e-4)
    with pytest.raises(Exception, match="more steps than `max_steps`"):
        jax.block_until_ready(compiled(x * [1, 1, 1, 10]))


def test_a_jam_grows_to_its_steady_length():
    growth = jn.observables.jam_growth(MOTOR, [0, 60, 2000], 2.0, 2.0)
    assert 0 == growth[0] < growth[1] < growth[2]
    assert growth[2] == pytest.approx(float(jn.observables.jam_length(MOTOR, 2.0, 2.0)), abs=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"times": [-1.0]}, "`times` must be"),
        ({"times": [np.nan]}, "`times` must be"),
        ({"times": [2.0, 1.0]}, "sort them"),
        ({"times": [1e12]}, "the limit is"),
        ({"start": 0.0}, "must have the model's `density`"),
        ({"start": [0.4] * 3}, "2 segment densities"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        jn.evolve(RING, jn.TASEP(0.4), **({"times": [1.0]} | settings))
