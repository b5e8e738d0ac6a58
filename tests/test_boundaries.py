import jax
import numpy as np
import pytest

import jaxnet as jn
from tests.support import IRREGULAR

EDGES = ("all_ld_below", "any_ld_below", "any_hd_above", "all_hd_above")
TESTS = ((np.all, "LD"), (np.any, "LD"), (np.any, "HD"), (np.all, "HD"))
FOUR = jn.graphs.random_regular(24, 4)


def with_slopes(net, kind, name, value):
    return jax.jvp(lambda x: jn.regime_boundaries(net, kind, **{name: x}), (value,), (1.0,))


def same_size(net):
    """An irregular graph of the same size."""
    target = np.array(net.target)
    target[::3] = np.random.default_rng(1).integers(0, 12, len(target[::3]))
    return jn.Network.from_edges(net.source, target)


@pytest.mark.optimised
def test_pasep_on_a_regular_graph():
    edges, slopes = with_slopes(FOUR, jn.PASEP, "q", 0.1)
    assert edges.all_ld_below == pytest.approx(0.2160962915, abs=1e-9)
    assert edges.any_hd_above == pytest.approx(1 - 0.2160962915, abs=1e-9)
    assert slopes.all_ld_below == pytest.approx(
        float(jax.grad(jn.theory.regular_boundary, 1)(4.0, 0.1)), abs=1e-7
    )
    assert slopes.all_ld_below == pytest.approx(0.172606, abs=1e-6)


def test_exchange_leaves_a_regular_graph_s_boundaries_alone():
    edges, slopes = with_slopes(FOUR, jn.TASEPLK, "omega", 0.15)
    np.testing.assert_allclose([getattr(edges, edge) for edge in EDGES], [0.2, 0.2, 0.8, 0.8], atol=1e-9)
    np.testing.assert_allclose([getattr(slopes, edge) for edge in EDGES], 0, atol=1e-7)


@pytest.mark.parametrize(("kind", "name", "value"), [(jn.PASEP, "q", 0.2), (jn.TASEPLK, "omega", 0.1)])
def test_phases_change_at_each_boundary_of_an_irregular_graph(kind, name, value):
    net = same_size(FOUR)
    edges, slopes = with_slopes(net, kind, name, value)
    above, below = (with_slopes(net, kind, name, value + step)[0] for step in (1e-4, -1e-4))
    for edge, (quantifier, phase) in zip(EDGES, TESTS, strict=True):
        sides = [jn.solve(net, kind(getattr(edges, edge) + d, value)).phase == phase for d in (-1e-5, 1e-5)]
        expected = [phase == "LD", phase == "HD"]
        assert [quantifier(side) for side in sides] == expected
        assert [side[getattr(edges, edge[:7] + "segment")] for side in sides] == expected
        difference = (getattr(above, edge) - getattr(below, edge)) / 2e-4
        assert getattr(slopes, edge) == pytest.approx(float(difference), abs=1e-4)


def test_a_boundary_that_does_not_exist_is_nan():
    # A segment into a dead end is never LD, so the network never is.
    source = np.where(FOUR.source == 23, 0, FOUR.source)
    edges, _ = with_slopes(jn.Network.from_edges(source, FOUR.target), jn.TASEPLK, "omega", 0.1)
    assert np.isnan(edges.all_ld_below)
    assert edges.all_ld_segment == -1
    assert edges.converged
    assert 0 < edges.any_ld_below < 1


@pytest.mark.slow
def test_end_of_the_mixed_regime_under_jit_vmap_and_grad():
    densities = np.array([0.3, 0.75, 0.7501, 0.7499])
    end, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda d: jn.omega_boundary(IRREGULAR, d).omega)))(
        densities
    )
    assert np.all(end <= jn.theory.omega_c(densities))
    assert slope[1] == pytest.approx(float(end[2] - end[3]) / 2e-4, abs=1e-4)
    for density, omega in zip(densities[:2], end, strict=False):
        regimes = [jn.solve(IRREGULAR, jn.TASEPLK(density, omega + d)).regime for d in (-1e-5, 1e-5)]
        assert regimes == ["LD/HD", "LD-HD"]


def test_bad_input():
    with pytest.raises(TypeError, match="class"):
        jn.regime_boundaries(FOUR, jn.TASEP(0.3))
    with pytest.raises(ValueError, match="no parameter `omega`"):
        jn.regime_boundaries(FOUR, jn.PASEP, omega=0.1)
