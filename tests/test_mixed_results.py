"""Mixed traffic against known results, and against itself where two descriptions are the same traffic."""

import jax
import numpy as np
import pytest

import jaxnet as jn
from jaxnet._lattice import job
from jaxnet._process.transitions import EMPTY, WALKING, OnBonds, OnSites, Transition, transitions_of
from tests.support import CROSS, compilations
from tests.test_mixed import CASES, PAUSES, A, built, check_at_rest, in_order, line

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet._process.cautions.PoorTheory")
MOTOR = jn.Motor(step=1.0, **A)
FIELDS = "site_density", "junction_density", "segment_current", "junction_current"


def assert_alike(one, other, factor=1, names=FIELDS):
    """`other` has so many times the currents of `one`."""
    for name in names:
        scale = factor if "current" in name else 1
        error = np.hypot(scale * getattr(one, f"{name}_error"), getattr(other, f"{name}_error"))
        assert np.all(np.abs(scale * getattr(one, name) - getattr(other, name)) <= 4.5 * error), name
        assert error.max() < 0.01 * scale


def crossing(lines, scale=3):
    return jn.Network.from_filaments([scale * np.array(one) for one in lines]).crossed(0.3, 0.1, 1.5)


def test_two_identical_kinds_at_half_the_concentration_are_one_kind():
    motor, net = MOTOR.replace(size=2, facilitated=0.3, backstep=0.2, entry=0.3), crossing(CROSS)
    net = net.decorated(speed=np.linspace(0.5, 2, 8), detachment=np.linspace(2, 0.5, 8))
    halves = jn.simulate(net, jn.Mixture({"a": motor.at(0.5), "b": motor.at(0.5)}), time=2e5, key=0)
    assert_alike(jn.simulate(net, motor.at(1.0), time=2e5, key=1), halves)
    assert_alike(*halves.kinds.values())
    for name in (*FIELDS, "density", "current", "current_out"):
        np.testing.assert_allclose(
            sum(getattr(own, name) for own in halves.kinds.values()), getattr(halves, name)
        )


@pytest.mark.parametrize(
    "model", [MOTOR.replace(size=2).at(1.0), jn.PASEP(0.4, 0.3)], ids=["motor", "conserved"]
)
def test_lanes_without_side_steps_are_single_lanes(model):
    net, sites = (
        (jn.Network.from_edges([0, 0, 1], [1, 1, 0]), 3)
        if isinstance(model, jn.Model)
        else (crossing(CROSS), None)
    )
    one, three = (jn.simulate(net.replace(lanes=k), model, sites=sites, time=2e5, key=k) for k in (1, 3))
    assert_alike(one, three, 3)
    assert three.by_filament(net).motors.sum().item() == pytest.approx(
        3 * one.by_filament(net).motors.sum().item(), rel=0.01
    )


def test_reversing_every_filament_and_every_motor_mirrors_the_result():
    """One filament ends on another, so that motors have other choices there in the two directions."""
    lines, profile = [*CROSS, [(3, 2), (3, 0)]], [0.3, 1.0, 2.0]

    def simulated(way):
        net = crossing([np.array(one)[::way] for one in lines]).replace(lanes=2)
        whole = np.flatnonzero(net.filament == 2)  # of four sites between its junctions
        speed = [[*profile, 1.0][::way] if k in whole else 1.0 for k in range(net.n_segments)]
        first = MOTOR.replace(direction=way, size=2, facilitated=0.3, entry=0.3, dodge=1.0, **PAUSES)
        kinds = {
            "a": first.at(0.3),
            "b": MOTOR.replace(direction=-way, backstep=0.3).at(0.2),
            "c": jn.Obstacle(0.1, 2, 5.0),
        }
        net = net.decorated(speed=speed, kind="a")
        run = jn.simulate(net, jn.Mixture(kinds, {("a", "b"): 0.1}), time=2e5, key=way + 1)
        order = np.lexsort((way * np.arange(net.n_segments), net.filament))[np.sum(net.filament < 0) :]
        return {
            name: np.concatenate(
                [
                    *(np.array(own.profile(k))[:, ::way] for k in order),
                    np.array([way * own.segment_current, own.segment_current_error])[:, order],
                ],
                1,
            )
            for name, own in run.kinds.items()
        }

    for (values, errors), (mirrored, more) in zip(*(simulated(way).values() for way in (1, -1)), strict=True):
        assert np.all(np.abs(values - mirrored) <= 4.5 * np.hypot(errors, more))
        assert errors.max() < 0.005 < np.ptp(values)


def test_one_slow_bond():
    """Janowsky and Lebowitz's series, to its fourth term."""
    net, r = jn.Network.from_edges([0], [1]).opened(1.0, 1.0), 0.15
    run = jn.simulate(
        net.decorated(speed=[[1, 1, 1, 1, r, 1, 1, 1, 1]]), jn.TASEP(), sites=9, time=3e6, key=0
    )
    series = r - 3 * r**2 / 2 + 19 * r**3 / 16 - 21535 * r**4 / 27648
    assert run.current == pytest.approx(series, abs=4 * run.current_error + r**5)
    assert run.current_error < 3e-4


def test_four_sites_with_rates_of_their_own(monkeypatch):
    """TASEPy's series. A junction steps at its segment's speed, so the first rate goes into the table."""
    table, alpha = job.Mixed.table, 0.1

    def with_first(*given):
        found = table(*given)
        step = found.rows["motor: step"]
        return found._replace(
            rows=found.rows | {"motor: step": step._replace(rate=step.rate._replace(entrances=1.88))}
        )

    monkeypatch.setattr(job.Mixed, "table", with_first)
    net = jn.Network.from_edges([0], [1]).opened(alpha, 1.38).decorated(speed=[[1.52, 1.09]])
    run = jn.simulate(net, jn.TASEP(), sites=2, time=2e7, key=0)
    series = np.polyval([-0.8464620312, -0.1498920307, -0.5319148936, 1, 0], alpha)
    assert run.current == pytest.approx(series, abs=4 * run.current_error + 3 * alpha**5)
    assert run.current_error < 1e-4


@pytest.mark.parametrize(("rate", "current"), [(1.0, 0.1930815576), (0.1, 0.0345225273)])
def test_a_step_of_two_stages_takes_only_rows(rate, current, monkeypatch):
    ready = WALKING + 1
    rows = {
        "prepare": Transition((WALKING,), (ready,), OnSites(rate, rate)),
        "step": Transition((ready, EMPTY), (EMPTY, WALKING), OnBonds(1.0, 1.0, 1.0)),
    }
    monkeypatch.setattr(job, "transitions_of", lambda process: transitions_of(process)._replace(rows=rows))
    run = jn.simulate(jn.graphs.ring(1), jn.TASEP(0.5), sites=5, time=1e6, key=0, kernel="general")
    assert run.current == pytest.approx(current, abs=4 * run.current_error)
    assert run.current_error < 0.003 * current


def test_the_motility_of_lone_motors():
    dynein, ring = jn.Motor.preset("ddb"), jn.Network.from_filaments([[(0, 0), (9, 0), (9, 9), (0, 0)]])
    mixture = jn.Mixture({"dynein": dynein.at(0.2), "fast": jn.Motor.preset("kinesin-3").at(0.2)})
    for name, right in (
        ("dynein", (0.36 * 0.76, 3.6 * 0.76, 10, 0.24)),
        ("fast", (0.91, 0.91 / 0.16, 1 / 0.16, 0)),
    ):
        alone = jn.Mixture({name: mixture.kinds[name]})
        run = jn.simulate(net := ring.replace(lanes=13), alone, time=1e5, key=0)
        np.testing.assert_allclose(jn.observables.motility(alone, net, run)[name], right, rtol=0.035)


def test_the_motility_of_a_crowd_is_that_of_the_master_equation():
    sites, kinds, rest = CASES["profiles"]
    run, exact, chances = check_at_rest(sites, kinds, **rest)
    net, mixture, _ = built(sites, kinds, **rest)
    for name, found in jn.observables.motility(mixture, net, run).items():
        bound = exact.densities(chances)[name].sum()
        paused = sum(
            p * sum(one[:2] == (name, True) for one in c)
            for p, c in zip(chances, exact.configurations, strict=True)
        )
        lands = sum(
            chances[a] * rate
            for a, b, rate, one, _ in exact.entries
            if one[0] == name and len(exact.configurations[b]) > len(exact.configurations[a])
        )
        steps = abs(exact.steps(chances)[name])
        np.testing.assert_allclose(
            found, [steps / bound, steps / lands, bound / lands, paused / bound], rtol=0.02
        )


def test_pools_are_shared_by_the_kinds_that_switch():
    sites, kinds, rest = CASES["pools"]
    run, exact, chances = check_at_rest(sites, kinds, **rest)
    bound = {name: own.sum() for name, own in exact.densities(chances).items()}
    found = [own.free_concentration for own in (run, *run.kinds.values())]
    right = 1 - (bound["a"] + bound["c"]) / (3.4 * 0.602214076), 1 - bound["b"] / (5 * 0.602214076)
    assert found == [None, pytest.approx(right[0], abs=0.004), pytest.approx(right[1], abs=0.004), None]
    later = jn.lattice.advance(jn.lattice.init(*built(sites, kinds, **rest)[:2], key=0), 20.0, 1)
    held = sum(in_order(later.kinds[name], False).sum() for name in "ac")
    assert later.kinds["a"].free_concentration == pytest.approx(1 - held / (3.4 * 0.602214076))


@pytest.mark.parametrize("ring", [False, True])
def test_fixed_obstacles_have_their_number_lie_evenly_and_overlap_nothing(ring):
    net = line(40, ring).replace(lanes=3)
    mixture = jn.Mixture(
        {"a": MOTOR.replace(size=3).at(5.0), "big": jn.Obstacle(0.5, 3), "small": jn.Obstacle(0.4)}
    )
    states = jax.vmap(lambda key: jn.lattice.init(net, mixture, key=key))(
        jax.random.split(jax.random.key(0), 400)
    )
    counts = {name: in_order(own, ring) * 3 for name, own in states.kinds.items()}
    np.testing.assert_allclose(counts["big"].sum(1), 20)
    np.testing.assert_allclose(counts["small"].sum(1), 16)
    np.testing.assert_allclose(counts["small"].mean(0)[4:-4], 0.41, atol=0.13)
    large = sum(np.asarray(states.kinds[name].occupancy, int) for name in ("a", "big"))
    covered = large[..., :-2] + large[..., 1:-1] + large[..., 2:] + states.kinds["small"].occupancy[..., 1:-1]
    assert covered.max() == 1
    assert counts["a"].sum(1).mean() > 1


def test_the_key_places_obstacles_alike_in_all_replicas_and_arrays_give_a_curve():
    mixture = jn.Mixture({"a": MOTOR.at(1.0), "dots": jn.Obstacle([0.0, 0.1, 0.2])})
    run, other = (jn.simulate(line(40), mixture, time=2e3, key=key, replicas=2) for key in (0, 1))
    found = in_order(run.kinds["dots"], False)
    np.testing.assert_allclose(found, np.rint(found), atol=1e-9)
    np.testing.assert_allclose(found.sum(1), [0, 4, 8])
    assert np.abs(found - in_order(other.kinds["dots"], False)).max() > 0.9
    assert np.all(run.kinds["dots"].settled)
    assert np.all(np.diff(run.current) < 0)


def test_obstacles_that_come_and_go_have_their_density():
    kinds = {"a": MOTOR.at(0.0), "big": jn.Obstacle(0.3, 3, 4.0), "small": jn.Obstacle(0.5, 1, 1.0)}
    run = jn.simulate(line(400, ring=True).replace(lanes=2), jn.Mixture(kinds), time=2e3, key=0)
    assert [2 * run.kinds[name].density for name in kinds] == pytest.approx([0, 0.3, 0.5], rel=0.01)


def test_new_rates_never_compile_again():
    def run(x):
        kinds = {
            "a": MOTOR.replace(speed=x, pause=x, resume=2 * x, sidestep=x, dodge=3 * x).at(x, volume=50 * x),
            "b": MOTOR.replace(direction=-1, size=2, end=x).at(0.5),
            "dots": jn.Obstacle(0.1, lifetime=x),
        }
        net = crossing(CROSS).replace(lanes=3).decorated(speed=[[x, 1, 2 * x]] * 4)
        mixture = jn.Mixture(kinds, {})
        state = jn.lattice.advance(jn.lattice.init(net, mixture, key=0), 1.0, 0)
        return jn.simulate(net, mixture, time=2e3, key=0).current, state.segment_density

    first = run(0.7)
    with compilations() as seen:
        assert run(1.3)[0] != first[0]
    assert not seen
