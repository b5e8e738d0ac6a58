"""Steady states against the independent checker and closed forms."""

import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnet as jn
from experiments import stress_set
from jaxnet._meanfield import core, long
from jaxnet._meanfield.solve import described
from tests.support import IRREGULAR, REGULAR, compilations

MODELS = st.builds(jn.PASEP, st.floats(0.01, 0.99), st.floats(0, 1)) | st.builds(
    jn.TASEPLK, st.floats(0.01, 0.99), st.floats(-4, 2).map(lambda power: 10**power)
)


@pytest.mark.parametrize("kind", [pytest.param("PASEP", marks=pytest.mark.slow), "TASEPLK"])
def test_sample_of_the_stress_set(kind):
    for case in itertools.islice(stress_set.cases(kind), 0, None, 5):
        if case.family != "ER c=30":
            assert stress_set.violation(case.net, case.model, stress_set.solve(case)) < 1e-9, str(case)


@pytest.mark.optimised
@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), max_size=12), MODELS)
def test_any_small_multigraph(extra, model):
    net = jn.Network.from_edges(*zip(*[(k, (k + 1) % 7) for k in range(7)], *extra, strict=True))
    case = SimpleNamespace(net=net, model=model)
    assert stress_set.violation(net, model, stress_set.solve(case)) < 1e-9


@pytest.mark.parametrize("kind", ["PASEP", pytest.param("TASEPLK", marks=pytest.mark.slow)])
def test_sample_of_the_varied_stress_set(kind):
    # These graphs have segments so long that a time step pushes a junction to 0 or 1.
    for case in stress_set.varied_cases(kind, seeds=[15 if kind == "PASEP" else 7]):
        assert stress_set.check(case, stress_set.solve(case)) < 1e-9, str(case)


@pytest.mark.parametrize("offset", [-1e-4, -1e-5, -1e-6, -1e-7, -1e-9, 0, 1e-9, 1e-7])
def test_next_to_the_onset_of_maximal_current(offset):
    # Two segments at ½, and two that each carry the current ⅛ at low density.
    net, onset = jn.Network.from_edges([0, 0, 1, 2], [1, 1, 2, 0]), (2 - np.sqrt(0.5)) / 4
    state = jn.solve(net, model := jn.PASEP(onset + offset, 0.0), max_steps=300)
    # Currents are flat at ½, so this near they cannot tell that the two segments are not yet in MC.
    assert stress_set.violation(net, model, state) < (3e-7 if offset == -1e-7 else 1e-9)
    assert state.density == pytest.approx(onset + offset, abs=2e-11)


def test_regular_graph_shares_its_walls_equally():
    for density, regime in [(0.1, "LD"), (0.4, "LD-HD"), (0.9, "HD")]:
        state = jn.solve(REGULAR, jn.TASEP(density))
        assert state.regime == regime
        np.testing.assert_allclose(state.segment_density, density, atol=1e-12)
        assert state.current == pytest.approx(min(density * (1 - density), 3 / 16))


@pytest.mark.parametrize("density", [0.0, 1.0])
def test_empty_and_full_networks(density):
    for model in (jn.PASEP(density, 0.3), jn.TASEPLK(density, 0.2)):
        state = jn.solve(IRREGULAR, model)
        np.testing.assert_allclose(np.r_[state.segment_density, state.junction_density], density, atol=1e-12)
        assert state.current == pytest.approx(0, abs=1e-12)
        assert state.regime == ("HD" if density else "LD")


def test_no_exchange_is_tasep_and_full_symmetry_is_the_limit():
    tasep = jn.solve(IRREGULAR, jn.PASEP(0.4, 0.0))
    for omega, tolerance in [(0.0, 1e-9), (1e-12, 1e-8), (1e-7, 1e-3)]:
        state = jn.solve(IRREGULAR, jn.TASEPLK(0.4, omega))
        np.testing.assert_allclose(state.segment_density, tasep.segment_density, atol=tolerance)
    symmetric, near = (jn.solve(IRREGULAR, jn.PASEP(0.4, q)) for q in (1.0, 1 - 1e-9))
    assert symmetric.current == 0
    np.testing.assert_allclose(symmetric.junction_density, near.junction_density, atol=1e-6)


def test_density_just_inside_and_outside_a_jump():
    state = jn.solve(IRREGULAR, jn.PASEP(0.4, 0.0))
    edge = (
        0.4
        - float((state.segment_density - state.alpha)[state.phase == "LD-HD"].sum()) / IRREGULAR.n_segments
    )
    assert edge < 0.4
    for offset in (0, 1e-9, -1e-9, -1e-7):
        model = jn.PASEP(edge + offset, 0.0)
        assert stress_set.violation(IRREGULAR, model, jn.solve(IRREGULAR, model)) < 1e-10


def test_sources_are_empty_and_sinks_full():
    net = jn.Network.from_edges([0, 1, 1], [1, 2, 3], junctions=range(5))
    state = jn.solve(net, jn.TASEPLK(0.3, 0.4))
    assert np.asarray(state.junction_density)[[0, 2, 3, 4]].tolist() == [0, 1, 1, 0]
    assert state.density == pytest.approx(0.3)
    with pytest.raises(ValueError, match="not strongly connected"):
        jn.solve(net, jn.TASEPLK(0.3, 0.0))


def test_open_filament_is_one_segment_and_a_fork_splits_its_current():
    filament = jn.Network.from_edges(["-"], ["+"])
    for alpha, beta in [(0.2, 0.6), (0.6, 0.2), (0.3, 0.3), (0.8, 0.9)]:
        state, single = jn.solve(filament.opened(alpha, beta), jn.TASEP()), jn.segment.tasep(alpha, beta)
        np.testing.assert_allclose(
            [state.current, state.density], [single.current, single.density], atol=1e-6
        )
        assert state.phase[0] == single.phase
    fork = jn.Network.from_edges([0, 1, 1], [1, 2, 3], routing=[1, 3, 1]).opened(0.1, 0.9)
    state = jn.solve(fork, jn.TASEP())
    assert state.segment_current[0] == pytest.approx(0.09)
    assert state.segment_current[1:].sum() == pytest.approx(0.09)
    assert state.segment_density[1] == pytest.approx(3 * float(state.segment_density[2]))


def test_float32_converges():
    with jax.enable_x64(False):
        for density, q in [(0.1, 0.0), (0.5, 0.5), (0.8, 0.99)]:
            state = jn.solve(IRREGULAR, jn.PASEP(density, q))
            assert state.current.dtype == np.float32
            assert stress_set.violation(IRREGULAR, jn.PASEP(density, q), state) < 2e-4


@pytest.mark.parametrize("density", [0.01, 0.5, 0.97])
def test_fast_exchange_costs_float32_no_digits(density):
    net, model = jn.graphs.erdos_renyi(20, 15, seed=0), jn.TASEPLK(density, 100.0)
    with jax.enable_x64(False):
        assert stress_set.violation(net, model, jn.solve(net, model)) < 5e-5


def test_an_accelerators_jacobian_is_the_same_matrix(monkeypatch):
    equations = core.equations_for(
        described(IRREGULAR, jn.TASEPLK(0.6, 0.05), None, False, True).each(lambda p, _: p), False
    )
    junction, x = np.random.default_rng(0).random((2, IRREGULAR.n_junctions))
    side = np.arange(IRREGULAR.n_segments) % 3 - 1.0

    def product():
        slopes = equations.spread(equations.with_slopes(junction)[1])
        matrix = equations.matrix(junction, slopes, 0.1, side, 0.2)
        return matrix.times(x), len(matrix.value)

    usual, entries = jax.jit(lambda: product())()
    monkeypatch.setattr(long, "for_cpu", lambda: False)
    found, more = jax.jit(lambda: product())()
    assert more == 2 * entries
    np.testing.assert_allclose(found, usual, atol=1e-14)


def test_new_values_never_recompile():
    with compilations() as seen:
        jax.jit(lambda x: x + 17)(1.0)
    assert seen
    jn.solve(IRREGULAR, jn.TASEPLK(0.3, 0.1))
    renamed = jn.Network.from_edges([f"j{v}" for v in IRREGULAR.source], [f"j{v}" for v in IRREGULAR.target])
    with compilations() as seen:
        jn.solve(IRREGULAR, jn.TASEPLK(1, np.float32(2)))
        jn.solve(renamed, jn.TASEPLK(np.array(0.6), 0.0))
    assert not seen


def test_failure_never_passes_as_a_result():
    with pytest.raises(jn.ConvergenceError, match="max_steps"):
        jn.solve(IRREGULAR, jn.PASEP(0.4, 0.1), max_steps=2)
    state = jn.solve(IRREGULAR, jn.PASEP(0.4, 0.1), max_steps=2, throw=False)
    assert not state.converged
    assert state.regime == "unsolved"
    assert np.isnan(state.segment_density).all()


def test_batches_and_checks_under_jit():
    def solved(density, throw=True):
        state = jn.solve(REGULAR, jn.TASEP(density), throw=throw)
        return state.current, state.regime

    current, regime = jax.jit(jax.vmap(lambda d: solved(d, False)))(np.array([0.1, 0.5, 1.5]))
    np.testing.assert_allclose(current, [0.09, 3 / 16, np.nan])
    assert np.asarray(regime).tolist() == ["LD", "LD-HD", "unsolved"]
    with pytest.raises(Exception, match="`density` must be a number from 0 to 1"):
        jax.block_until_ready(jax.jit(solved)(np.nan))


def test_batched_solve_lowers_for_accelerators():
    with jax.enable_x64(False):
        batched = jax.vmap(lambda d: jn.solve(IRREGULAR, jn.TASEPLK(d, 0.1), throw=False).current)
        text = jax.export.export(jax.jit(batched), platforms=["cuda", "tpu"])(np.zeros(8, "f")).mlir_module()
    assert "stablehlo.while" in text
    assert "f64" not in text
    assert "callback" not in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.TASEP(1.2), "`density` must be a number from 0 to 1, got 1.2"),
        (lambda: jn.PASEP(0.2, np.nan), "`q` must be"),
        (lambda: jn.PASEP(0.2), "`q` must be"),
        (lambda: jn.TASEPLK(0.2, -1), "`omega` must be"),
        (lambda: jn.solve(REGULAR, jn.TASEP()), "needs a density"),
        (lambda: jn.solve(REGULAR, jn.TASEP(0.1), sites=0), "`sites` must be"),
        (lambda: jn.solve(REGULAR, jn.TASEP(np.zeros(10**6))), "Use `sweep`"),
        (
            lambda: jn.solve(jn.Network.from_edges(["a", "b", "b"], ["b", "a", "c"]), jn.TASEP(0.1)),
            "junction 'c'",
        ),
        (
            lambda: jn.solve(jn.Network.from_edges([0, 0], [1, 2]).opened(0.1, {1: 0.2}), jn.TASEP()),
            "junction 2 can never",
        ),
        (
            lambda: jn.solve(jn.Network.from_edges([0], [1]).opened(0.1, 0.2), jn.TASEP(0.3)),
            "leave `density` out",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
