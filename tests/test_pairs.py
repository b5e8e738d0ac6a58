"""The theory of mixed traffic, against linear solves, closed forms, differences and the simulation.

Most cases have two opposed kinds with pauses on one filament, and so share their compiled code.
"""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt

import jaxnet as jn
from experiments import unmet
from jaxnet._cli import main
from jaxnet._pairs import cells
from jaxnet._process.cautions import PoorTheory
from tests.test_mixed import CASES, built, line

# Without its optimisations, XLA would take thirty times as long over each solve.
pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::jaxnet._process.cautions.PoorTheory"),
]
KINESIN, DYNEIN = jn.Motor.preset("kif5b").replace(pause=0.4, resume=2.0), jn.Motor.preset("ddb")
FILAMENT = jn.Network.from_filaments([[(0, 0), (4, 0)]])
CROSSED = jn.Network.from_filaments([[(0, 0), (1.6, 0)], [(0.8, -0.2), (0.8, 0.2)]])


def both(kinesin=100.0, dynein=30.0, **more):
    return jn.Mixture({"kinesin": KINESIN.at(kinesin, **more), "dynein": DYNEIN.at(dynein)})


def currents(result):
    return jnp.stack([own.current for own in result.kinds.values()], -1)


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_motors_that_never_meet(seed):
    case = unmet.random_case(seed)
    case = case._replace(segments=tuple(min(n, 30 if case.crossing else 90) for n in case.segments))
    case = case._replace(profiles={} if case.crossing else case.profiles)
    net, mixture = case.built()
    np.testing.assert_allclose(unmet.seen(jn.solve(net, mixture), net), unmet.exact(case), rtol=0.005)


def test_their_profiles_on_wide_cells():
    case = unmet.random_case(0)._replace(segments=(1502,), profiles={})
    state = jn.solve(*case.built())
    for name, ((sites,), _) in case.solved().items():
        exact = sites[1:-1].reshape(50, -1).mean(1)
        np.testing.assert_allclose(state.kinds[name].profiles(50)[0], exact, rtol=0.005)


def test_they_fill_a_filament_in_time():
    case, times = unmet.random_case(2)._replace(segments=(200,), profiles={}), [0.0, 30.0, 300.0, 1500.0]
    net, mixture = case.built()
    film = jn.evolve(net, mixture, times, start=0.0)
    assert film.density[0] == 0
    for k in 1, 2, 3:
        np.testing.assert_allclose(unmet.seen(film.at(k), net), unmet.exact(case, times[k]), rtol=0.01)


def test_a_film_ends_at_the_steady_state_and_stays_there():
    state = jn.solve(FILAMENT, both())
    for start, time in (0.0, 600.0), (state, 0.05), (state.kinds, 600.0):
        film = jn.evolve(FILAMENT, both(), [time], start=start)
        np.testing.assert_allclose(currents(film)[0], currents(state), rtol=1e-4)
    assert jn.solve(FILAMENT, both(), start=film).steps <= 3 < state.steps
    np.testing.assert_allclose(film.profiles()[0], state.profiles(20), rtol=1e-4)


@pytest.mark.parametrize("size", [1, 3])
def test_two_kinds_that_are_alike_have_the_current_of_one(size):
    motor = jn.Motor(speed=1, step=1, attachment=1e-4, detachment=1e-4, size=size)
    state = jn.solve(line(400, ring=True), jn.Mixture({"a": motor.at(1.0), "b": motor.at(3.0)}))
    holes = 1 - size * state.density
    free = holes / (holes + state.density)
    assert 4 * holes * free ** (size - 1) == pytest.approx(state.density)
    np.testing.assert_allclose(currents(state), state.density * free * np.array([0.25, 0.75]), rtol=1e-5)


def test_a_lone_motor_runs_to_the_first_of_the_fixed_obstacles():
    motor, dots = jn.Motor(speed=1, step=1, attachment=1e-9, detachment=0.004, facilitated=0.02), 0.03
    state = jn.solve(line(400, ring=True), jn.Mixture({"a": motor.at(1.0), "dots": jn.Obstacle(dots)}))
    assert state.current == pytest.approx(1e-9 * (1 - dots) ** 2 / (0.004 + dots), rel=1e-3)
    assert state.kinds["dots"].density == pytest.approx(dots)


def test_reversing_all_motors_mirrors_the_result():
    turned = {
        "kinesin": KINESIN.replace(direction=-1).at(100.0),
        "dynein": DYNEIN.replace(direction=1).at(30.0),
    }
    state, mirror = jn.solve(FILAMENT, both()), jn.solve(FILAMENT, jn.Mixture(turned))
    np.testing.assert_allclose(currents(mirror), -currents(state), rtol=1e-7)
    np.testing.assert_allclose(mirror.profiles(9)[:, ::-1], state.profiles(9), rtol=1e-7)


def test_an_idle_crossing_changes_nothing():
    whole = jn.Network.from_filaments([[(0, 0), (1.6, 0)]])
    found = [jn.solve(net, both(300.0)).by_filament(net).isel(filament=0) for net in (whole, CROSSED)]
    np.testing.assert_allclose(*([own.motors, own.plus_end_current] for own in found), rtol=0.01)


def test_bound_and_free_motors_make_up_a_pool():
    net = FILAMENT.replace(lanes=13)
    state = jn.solve(net, both(volume=0.5))
    own = state.kinds["kinesin"]
    assert own.by_filament(net).motors.item() == pytest.approx(
        (100 - own.free_concentration) * 0.602214076 / 2
    )
    assert (state.kinds["dynein"].free_concentration, own.free_concentration < 70) == (None, True)


def test_a_film_starts_within_its_pool_and_from_a_state_on_other_cells():
    net, state = FILAMENT.replace(lanes=13), jn.solve(FILAMENT, both())
    own = jn.evolve(net, both(volume=0.05), [0.0, 1.0]).kinds["kinesin"]
    bound = own.by_filament(net).motors.values[:, 0]
    np.testing.assert_allclose(bound + own.free_concentration * 0.0602214076 / 2, 6.02214076 / 2)
    patched = FILAMENT.decorated(speed=[[1, 1]])
    np.testing.assert_allclose(
        jn.evolve(patched, both(), [0.0], start=state).profiles(4)[0], state.profiles(4), rtol=0.02
    )


def test_opposed_motors_are_near_their_simulation():
    """Without queues the pairs are off by a third here."""
    plain = {"kinesin": KINESIN.replace(pause=1e-6), "dynein": DYNEIN.replace(pause=1e-6)}
    net, mixture = FILAMENT.replace(lanes=13), jn.Mixture({k: v.at(200.0) for k, v in plain.items()})
    state, run = jn.solve(net, mixture), jn.simulate(net, mixture, time=3000, key=0)
    np.testing.assert_allclose(currents(state), currents(run), rtol=0.1)
    theory, simulated = (jn.observables.motility(mixture, net, own) for own in (state, run))
    for name in plain:
        np.testing.assert_allclose(theory[name][:3], simulated[name][:3], rtol=0.1)


@pytest.mark.parametrize("name", ["two kinds", "pauses"])
def test_a_crowd_on_a_few_sites_is_near_its_master_equation(name):
    net, mixture, equation = built(*CASES[name][:2], **CASES[name][2])
    exact, state = equation([]), jn.solve(net, mixture)
    for kind, densities in exact.densities(exact.chances()).items():
        assert state.kinds[kind].density == pytest.approx(densities.mean(), rel=0.1)


def everything(x):
    """Each new rate, on two filaments that cross."""
    x = dict(zip(RATES, x, strict=True))
    own = {
        name: x[name] for name in ("pause", "resume", "sidestep", "dodge", "size", "facilitated", "backstep")
    }
    kinds = {"a": KINESIN.replace(**own, step=x["step"]).at(x["amount"], volume=x["volume"])}
    kinds |= {"b": DYNEIN.replace(pause=None, resume=None, step=x["step"]).at(0.0)}
    kinds |= {"dots": jn.Obstacle(x["dots"], x["dot size"]), "tau": jn.Obstacle(3.0, lifetime=x["lifetime"])}
    net = (
        CROSSED.replace(lanes=3)
        .crossed(x["switch"], 0.1)
        .decorated(speed=[[1, x["factor"]], 1, 1, 1], kind="a")
    )
    state = jn.solve(net, jn.Mixture(kinds, {("a", "b"): x["switching"], ("b", "a"): 1.0}))
    return state.kinds["a"].current + 10 * state.kinds["b"].profiles(3)[0, 1]


RATES = {"pause": 0.4, "resume": 2.0, "sidestep": 1.0, "dodge": 5.0, "size": 2.0, "facilitated": 1.0}
RATES |= {"backstep": 0.05, "step": 0.0402, "amount": 900.0, "volume": 0.05, "dots": 2.0, "dot size": 2.0}
RATES |= {"lifetime": 3.0, "switch": 0.2, "factor": 0.4, "switching": 0.3}


def test_the_slope_in_each_new_rate():
    x = np.array([*RATES.values()])
    exact = [(everything(x + h) - everything(x - h)) / (2 * h.sum()) for h in 1e-5 * np.diag(x)]
    assert np.abs(exact * x).min() > 1e-6
    np.testing.assert_allclose(jax.grad(everything)(x), exact, rtol=1e-4)
    x[absent := [*RATES].index("dots")] = 0
    exact = (everything(x + 1e-4 * np.eye(len(x))[absent]) - everything(x)) / 1e-4
    np.testing.assert_allclose(jax.grad(everything)(x)[absent], exact, rtol=1e-3)


def test_a_kind_that_is_absent_leaves_no_trace():
    absent = jn.solve(FILAMENT, both(dynein=0.0)).kinds["dynein"]
    assert (absent.density, absent.current, absent.doubt) == (0, 0, 0)


@pytest.mark.parametrize("engine", [jn.solve, lambda *given: jn.evolve(*given, [0.0, 1.0])])
def test_a_mixture_of_one_plain_motor_has_its_numbers_on_each_lane(engine):
    bath = jn.Motor.preset("kip3").at(1.0)
    alone, named = engine(FILAMENT, bath), engine(FILAMENT.replace(lanes=13), jn.Mixture({"kip3": bath}))
    np.testing.assert_array_equal(named.kinds["kip3"].segment_density, alone.segment_density)
    np.testing.assert_allclose(named.current, 13 * alone.current)
    assert (named.doubt, named.lanes) == (None, 13)


def test_a_queue_behind_slow_motors_is_warned_of_and_sparse_traffic_is_not(recwarn):
    def solved(amount):
        kinesin = jn.Motor.preset("kif5b")
        return jn.solve(
            FILAMENT, jn.Mixture({"fast": kinesin.at(amount), "slow": kinesin.replace(speed=0.15).at(amount)})
        )

    assert solved(5.0).doubt < 0.03
    assert not recwarn
    with pytest.warns(PoorTheory, match=r"current of 'fast'.*slower.*`simulate`"):
        state = solved(300.0)
    assert state.doubt == state.kinds["fast"].doubt > 0.1 > state.kinds["slow"].doubt


def test_what_cannot_be_solved_is_an_error(monkeypatch):
    with pytest.raises(jn.ConvergenceError, match="did not converge in 2 steps"):
        jn.solve(FILAMENT, both(), max_steps=2)
    failed = jn.solve(FILAMENT, both(), max_steps=2, throw=False)
    assert (failed.regime, bool(np.isnan(currents(failed)).all())) == ("unsolved", True)
    with pytest.raises(ValueError, match="Nothing takes 'motor' off this closed network"):
        jn.solve(jn.graphs.ring(2).decorated(speed=[[1, 2], 1]), jn.TASEP(0.4), sites=20)
    with pytest.raises(ValueError, match="give `sites`"):
        jn.solve(jn.graphs.ring(2).decorated(speed=[[1, 2], 1]), jn.TASEPLK(0.4, 1.0))
    with pytest.raises(ValueError, match="takes 160 steps"):
        jn.evolve(FILAMENT, both(), [1.0], max_steps=10)
    monkeypatch.setenv("JAXNET_MEMORY", "100MB")
    with pytest.raises(ValueError, match=r"theory of 48 states.*GB of memory"):
        jn.solve(FILAMENT, jn.Mixture({f"k{k}": KINESIN.at(1.0) for k in range(16)}))


@given(st.integers(1, 10**5), st.integers(1, 64))
def test_cells_are_single_sites_at_both_ends_and_never_less(sites, count):
    count = max(min(count, sites), min(sites, 4))
    widths = np.diff(cells._before(np.arange(count + 1), count, sites, np))
    assert (widths.sum(), widths[0], widths[-1], min(widths.min(), 1)) == pytest.approx((sites, 1, 1, 1))


def test_a_sweep_has_each_kind_and_resumes(tmp_path):
    amounts, how = [0.0, 30.0], {"checkpoint": tmp_path / "sweep.npz", "detail": True}
    table = jn.sweep(FILAMENT, both(), dynein=amounts, kinesin=[50.0, 100.0], **how)
    state = jn.solve(FILAMENT, both(dynein=amounts))
    np.testing.assert_allclose(table.kind_current.sel(kinesin=100), currents(state))
    assert table.kind_segment_density.dims == ("dynein", "kinesin", "kind", "segment")
    assert table.kind_current.units == "1/s"
    assert jn.sweep(FILAMENT, both(), dynein=amounts, kinesin=[50.0, 100.0], **how).resumed_points == 4
    np.testing.assert_allclose(jn.sweep([FILAMENT], both, dynein=amounts).current[0], state.current)
    with pytest.raises(ValueError, match="no kind `myosin`"):
        jn.sweep(FILAMENT, both(), myosin=amounts)


def test_the_observables_see_each_motor():
    see, net = jn.observables, FILAMENT.replace(lanes=13)
    state, filled = jn.solve(net, both()), see.occupancy(both(), length=4.0)
    images = see.image(both(), net, pixel=0.1, blur=0.1, origin=None)
    lit, late = (
        see.intensity(both(), [2.0], length=4.0, blur=0.1),
        see.kymograph(both(), [2.0], [600.0], length=4.0, blur=0.1),
    )
    for name, own in state.kinds.items():
        motors = own.by_filament(net).motors.item()
        assert (13 * filled[name].sum(), images[name].sum()) == pytest.approx((motors, motors), rel=1e-3)
        np.testing.assert_allclose([lit[name][0], late[name][0, 0]], filled[name][250], rtol=0.005)
        assert see.segment_densities(both(), net)[name] == own.segment_density
    moved = see.motility(both(1e-4, 1e-4))["dynein"]
    paused = DYNEIN.pause / (DYNEIN.pause + DYNEIN.resume + DYNEIN.detachment)
    found = moved.speed, moved.dwell_time, moved.paused
    np.testing.assert_allclose(found, (0.36 * (1 - paused), 10, paused), rtol=1e-4)
    with pytest.raises(ValueError, match="its own concentrations"):
        see.occupancy(both(), 1.0, 4.0)


def test_pictures_show_each_kind():
    state, film = jn.solve(FILAMENT, both()), jn.evolve(FILAMENT, both(), [1.0, 2.0], start=0.0)
    lines = jn.plot.profile(state, net=FILAMENT).lines
    np.testing.assert_allclose(
        [v.get_ydata().mean() for v in lines], [v.segment_density[0] for v in state.kinds.values()]
    )
    assert [text.get_text() for text in jn.plot.network(FILAMENT, state).get_legend().texts] == [*state.kinds]
    ax = plt.subplots()[1]
    jn.plot.animation(FILAMENT, film, ax).to_jshtml()
    assert (ax.get_title(), len(ax.child_axes)) == ("time 2 s", 2)
    plt.close("all")


def test_the_commands_solve_evolve_and_render_a_mixture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.csv").write_text("id,x (um),y (um)\n0,0,0\n0,4,0\n")
    given = "line.csv --motor kif5b --concentration 100 --motor ddb --concentration 30 --set kif5b.pause=0.4"

    def run(command, more):
        words = [command, *given.split(), "--set", "kif5b.resume=2", *more.split()]
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    state = jn.solve(FILAMENT, both())
    kinds = json.loads(run("solve", "--json --plot a.png --segments s.csv --junctions j.csv"))["kinds"]
    np.testing.assert_allclose([own["current"] for own in kinds.values()], currents(state))
    assert "% paused, current in doubt by" in run("solve", "")
    run("evolve", "--time 600s --frames 2 -o film.csv")
    np.testing.assert_allclose(pd.read_csv("film.csv")["ddb_current"].iloc[-1], currents(state)[1], rtol=1e-4)
    assert "Each motor has a channel" in run("render", "-o a.tif")
