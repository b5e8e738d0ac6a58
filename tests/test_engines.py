"""Every feature through every engine. Each cell agrees with the master equation, or is a refusal.

Lattices are tiny and crowded, where that equation can be solved whole. Theories get long segments, twice:
in dilute traffic, where it is a random walk, and in a crowd, beside the simulation. All cases of a kind have
the same arrays, so that they share compiled code.
"""

import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from jaxtyping import jaxtyped

import jaxnet as jn
from jaxnet._cli import main
from tests import master_equation
from tests.support import CROSS, RING

PLAIN = {"q": 0.0, "omega": 1e-3, "length": [1, 1, 1], "routing": [1, 1, 1], "exit": [0, 0, 0.9, 0.9]}
FEATURES = {
    "backsteps": {"q": 0.4},
    "exchange": {"omega": 0.4},
    "routing": {"routing": [1, 3, 1]},
    "lengths": {"length": [0.5, 2, 0.5], "omega": 0.2},
    "ends": {"exit": [0, 0.5, 0.6, 1.5]},
    "links": {},
    "own speed": {},
    "own law": {},
    "motor": {"q": 0.2, "omega": 0.2},
}
NEUTRAL = {
    "size": 1,
    "shed": 1e-9,
    "pool": 1e9,
    "speed": [1.0] * 3,
    "attachment": [1.0] * 3,
    "detachment": [1.0] * 3,
}
REAL = {  # `shed` is in all sites of a segment together, and `pool` in what the entry alone would put on one
    "size": {"size": 2},
    "facilitated": {"shed": 1.0},
    "decorations": {"speed": [1.0, 0.6, 1.5], "attachment": [0, 4, 1], "detachment": [0.2, 1, 4]},
    "pool": {"pool": 3.0},
}
FEATURES |= {name: FEATURES["motor"] | NEUTRAL | rules for name, rules in REAL.items()}
MOTORS = {"motor", *REAL}
STEPS_PER_SECOND = 50.0
THEORY_SITES, CROWDED = 200, 0.2


class Slow(jn.TASEPLK):
    speed = property(lambda self: 0.5)


class Halved(jn.TASEPLK):
    def low(self, alpha, length):
        current, density = super().low(alpha, length)
        return current / 2, density

    def high(self, beta, length):
        current, density = super().high(beta, length)
        return current / 2, density


def case(feature, sites, entry):
    """The network, the model, its steps per unit of time, and the rules in units of a step."""
    rules = PLAIN | FEATURES[feature] | {"entry": np.array([entry, 0, 0, 0]), "density": entry / 2}
    length, p = (
        np.array(rules.pop("length"), float),
        STEPS_PER_SECOND if feature in MOTORS else 0.5 if feature == "own speed" else 1,
    )
    rules |= {"source": [0, 1, 1], "target": [1, 2, 3], "counts": (sites * length).astype(int)}
    net = jn.Network.from_edges([0, 1, 1], [1, 2, 3], length, rules["routing"])
    model = {"own speed": Slow, "own law": Halved}.get(feature, jn.TASEPLK)(
        entry / 2, rules["omega"], q=rules["q"]
    )
    if (
        feature in MOTORS
    ):  # with its true sites, of which each segment gives a free end and a third of the fork
        net = jn.Network.from_edges([0, 1, 1], [1, 2, 3], length + 4 / 3 / sites, rules["routing"])
        turnover = 2 * rules["omega"] / sites * p
        landing = {
            "attachment": turnover * entry / 4,
            "detachment": turnover * (1 - entry / 2),
            "entry": entry * p / 2,
        }
        motor = jn.Motor(speed=0.8 * p / sites, step=1 / sites, backstep=0.2, end=0.9 * p, **landing)
        if feature == "motor":
            return net, motor.at(2.0), p, rules
        rules |= {"shed": rules["shed"] / sites, "pool": max(rules["pool"] * entry * sites, 1)}
        motor = motor.replace(size=rules["size"], facilitated=p * rules["shed"])
        net = net.decorated(**{name: rules[name] for name in ("speed", "attachment", "detachment")})
        return net, motor.at(2.0, volume=rules["pool"] / 2 / 0.602214076), p, rules
    if feature == "links":
        net = jn.Network.from_filaments([[(-1, 0), (1, 0)], [(0, -1), (0, 1)]]).crossed(0.3, 0.2, 0.5)
        rules |= {"source": [0, 2, 4, 6], "target": [1, 3, 5, 7], "counts": [sites] * 4, "routing": None}
        rules |= {"entry": entry * np.eye(8)[0], "exit": [0, 0.4, 0, 0.9] * 2}
        rules["links"] = [(1, 2, 1.0), (5, 6, 1.0), (1, 6, 0.6), (5, 2, 0.6)]
        return net.opened({0: entry}, 0.9), model, p, rules
    return net.opened({0: p * entry}, dict(enumerate(p * np.array(rules["exit"])))), model, p, rules


def swept(net, model, sites, p):
    axis = {"density": [model.density]} if isinstance(model, jn.Model) else {"concentration": [2.0]}
    return jn.sweep(net, model, detail=True, **axis).squeeze()


def averaged(net, model, sites, p):
    def one(key):
        state = jn.lattice.init(net, model, sites=sites, key=key)
        return jn.lattice.advance(state, 80 / p, jax.random.fold_in(key, 1)).segment_density

    return np.mean(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 3000)), 0)


THEORIES = {
    "solve": lambda net, model, sites, p: jn.solve(net, model),
    "sweep": swept,
    "finite": lambda net, model, sites, p: jn.solve(net, model, sites=sites),
    "correlations": lambda net, model, sites, p: jn.solve(net, model, correlations=True),
    "evolve": lambda net, model, sites, p: jn.evolve(net, model, [4e3 / p], sites=sites, cells=100).at(0),
}
LATTICES = {
    "simulate": lambda net, model, sites, p: jn.simulate(net, model, sites=sites, time=2e5 / p, key=0),
    "lattice": averaged,
}


def cells(pairs):
    """Real motors take long to compile in each engine."""
    return [pytest.param(*pair, marks=[pytest.mark.slow] * (pair[0] in REAL)) for pair in pairs]


def sites_for(feature, engine, sites):
    return sites if feature not in MOTORS else engine == "finite" or None


@functools.cache
def in_a_crowd(feature):
    net, model, p, _ = case(feature, THEORY_SITES, CROWDED)
    sites = sites_for(feature, "simulate", THEORY_SITES)
    return jn.simulate(net, model, sites=sites, time=1e5 / p, key=0)


@pytest.mark.parametrize(
    ("feature", "engine"),
    cells((name, engine) for name in FEATURES for engine in THEORIES if name != "own law"),
)
def test_each_feature_in_each_theory_in_a_crowd(feature, engine):
    net, model, p, rules = case(feature, THEORY_SITES, CROWDED)
    if (feature, engine) == ("size", "correlations"):
        with pytest.raises(ValueError, match="one site"):
            THEORIES[engine](net, model, None, p)
        return
    found, truth = (
        THEORIES[engine](net, model, sites_for(feature, engine, THEORY_SITES), p),
        in_a_crowd(feature),
    )
    np.testing.assert_allclose(found.segment_density, truth.segment_density, atol=0.012)
    np.testing.assert_allclose(found.segment_current, truth.segment_current, rtol=0.04, atol=1e-4 * p)
    alone = master_equation.on_network(**rules, dilute=True)["segment_current"]
    assert alone[0] > 1.15 * truth.segment_current[0] / p


# A lone motor has no size and is never blocked, and a pool holds at least one.
CELLS = [(name, engine) for name in FEATURES for engine in THEORIES | LATTICES]
CELLS = [cell for cell in CELLS if cell[1] in LATTICES or cell[0] not in ("size", "facilitated", "pool")]


@pytest.mark.parametrize(("feature", "engine"), cells(CELLS))
def test_each_feature_in_each_engine(feature, engine):
    sites, entry = (THEORY_SITES, 1e-4) if engine in THEORIES else (1 if feature == "links" else 2, 0.4)
    net, model, p, rules = case(feature, sites, entry)
    run = (THEORIES | LATTICES)[engine]
    if feature == "own law" and engine not in ("solve", "sweep"):
        with pytest.raises(ValueError, match="Halved's own `low` and `high`"):
            run(net, model, sites, p)
        return
    found = run(net, model, sites_for(feature, engine, sites), p)
    if feature == "own law":  # a lone motor that enters half as readily is on a junction twice as full
        rules["entry"] = 2 * rules["entry"]
        rules["omega"] *= 2
    truth = master_equation.on_network(**rules, dilute=engine in THEORIES)
    close = {"rtol": 0.02, "atol": entry / 100} if engine in THEORIES else {"atol": 0.025}
    density = np.asarray(getattr(found, "segment_density", found))[: len(rules["source"])]
    np.testing.assert_allclose(density, truth["segment_density"], **close)
    if engine != "lattice":
        current = np.asarray(found.segment_current) / p * (1 + (feature == "own law"))
        np.testing.assert_allclose(current, truth["segment_current"], **close | {"atol": entry / 60})


KIP3 = jn.Motor.preset("kip3").replace(end=1.0)
MESH = jn.Network.from_filaments([*CROSS, [(4, 2), (0, -1)]]).crossed(0.3, 0.1)


@pytest.fixture(scope="module")
def results():
    """Of Kip3 at 1 nM on crossing filaments, an hour after it is let in, or for good."""
    bath = KIP3.at(1.0)
    lattice = jn.lattice.advance(jn.lattice.init(MESH, bath, key=0, start=0.0), 3600.0, 1)
    return {
        "run": jn.simulate(MESH, bath, time=6e4, warmup=3600, key=0),
        "long": jn.solve(MESH, bath),
        "finite": jn.solve(MESH, bath, sites=True),
        "film": jn.evolve(MESH, bath, [3600.0], start=0.0),
        "lattice": lattice,
    }


@pytest.mark.parametrize("name", ["long", "finite", "film"])
def test_a_motor_on_crossing_filaments_agrees_with_simulation_by_filament(results, name):
    found, truth = results[name].by_filament(MESH).squeeze(), results["run"].by_filament(MESH)
    assert np.sqrt(((found.density - truth.density) ** 2).mean()) < 0.025
    np.testing.assert_allclose(found.motors, truth.density * np.array([4, 3, 5]) / 0.0084, rtol=0.06)
    np.testing.assert_allclose(found.plus_end_current, truth.plus_end_current, rtol=0.06)
    assert found.plus_end_current.units == "1/s"
    assert "motors/s" in repr(results[name])


@pytest.mark.parametrize("name", ["run", "finite", "film", "lattice"])
def test_any_result_starts_any_engine_with_its_profile(results, name):
    start, bath = results[name], KIP3.at(1.0)
    expected = np.reshape(start.final().profiles(40)[:9], (9, 2, -1)).mean(-1)
    assert np.abs(np.diff(expected)).max() > 0.15

    def filled(key):
        return jn.lattice.init(MESH, bath, key=key, start=start).profiles(2)

    found = (
        jn.evolve(MESH, bath, [0.0], start=start).profiles(2)[0],
        jax.vmap(filled)(jax.random.split(jax.random.key(0), 400)).mean(0),
    )
    for profiles in found:
        np.testing.assert_allclose(profiles[:9], expected, atol=0.03)
    with pytest.warns(RuntimeWarning, match="not settled"):
        run = jn.simulate(MESH, bath, time=0.1, warmup=0, key=0, start=start, replicas=16)
    assert np.sqrt(np.mean((run.profiles(2)[:9] - expected) ** 2)) < 0.03
    np.testing.assert_allclose(jn.solve(MESH, bath, start=start).current, results["long"].current, rtol=1e-9)


def test_results_have_the_shapes_that_their_annotations_give(results):
    batch = jn.solve(RING, jn.TASEP([0.2, 0.3, 0.7]))
    for result in (batch, results["film"], results["run"]):
        with jaxtyped("context"):
            for name, kind in type(result).__annotations__.items():
                assert not hasattr(kind, "dims") or isinstance(getattr(result, name), kind), name
            assert not isinstance(
                result.junction_density[..., 1:], type(result).__annotations__["junction_density"]
            )


def test_derivatives_in_a_motor_s_rates_and_concentration():
    def current(bath):
        return jn.solve(MESH, bath).current

    slope = jax.grad(current)(KIP3.at(1.0))
    for found, moved in (
        (slope.concentration, lambda h: KIP3.at(1.0 + h)),
        (slope.motor.end, lambda h: KIP3.replace(exit=1.0 + h).at(1.0)),
        (slope.motor.speed, lambda h: KIP3.replace(speed=KIP3.speed + h).at(1.0)),
    ):
        assert found == pytest.approx(float(current(moved(1e-7)) - current(moved(-1e-7))) / 2e-7, rel=1e-4)
    many = current(KIP3.replace(entry=0.1).at([0.5, 1.0]))
    assert many[1] == pytest.approx(float(current(KIP3.replace(entry=0.1).at("1000pM"))))


def test_the_commands_equal_python(results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(
        "id,x (nm),y (nm)\n1,0,0\n1,4e3,0\n2,1e3,-1e3\n2,1e3,2e3\n3,4e3,2e3\n3,0,-1e3\n"
    )

    def run(words):
        shared = " a.csv --polarity listed --switch .3 --detach .1 --motor kip3 --concentration 1nM --json"
        result = CliRunner().invoke(main, (words + shared + " --set end=1").split(), catch_exceptions=False)
        return json.loads(result.stdout)

    p = KIP3.speed / KIP3.step
    found = run("solve --sites true --filaments f.csv")
    assert (found["current_per_s"], p * found["current"]) == pytest.approx(
        [float(results["finite"].current)] * 2
    )
    np.testing.assert_allclose(pd.read_csv("f.csv").motors, results["finite"].by_filament(MESH).motors)
    for time in ("60min", 3600 * p):
        film = run(f"evolve --frames 1 --time {time}")
        assert film["time_s"][1] == pytest.approx(3600)
        assert film["current_per_s"][1] == pytest.approx(float(results["film"].current[0]))
    assert run("simulate --time 1000min --warmup 1h")["current"] == pytest.approx(
        results["run"].current, rel=1e-9
    )
    stepping = jn.solve(MESH, KIP3.replace(backstep=0.5).at(1.0)).density
    assert run("solve --set backstep=0.5")["density"] == pytest.approx(float(stepping))
    assert run("solve --set backstep=0.5 --backsteps") == run("solve --set backstep=0.5") != run("solve")


def test_a_coarse_lattice_keeps_the_motor_s_times_and_numbers(results):
    coarse = jn.evolve(MESH, KIP3.at(1.0), [30.0, 3600.0], start=0.0, sites=50)
    fine = jn.evolve(MESH, KIP3.at(1.0), [30.0, 3600.0], start=0.0)
    np.testing.assert_allclose(coarse.by_filament(MESH).motors, fine.by_filament(MESH).motors, rtol=0.08)


def test_a_patched_class_is_computed_anew(monkeypatch):
    assert jn.solve(RING, jn.TASEP(0.2)).current == pytest.approx(0.16)
    monkeypatch.setattr(jn.TASEP, "speed", 0.5, raising=False)
    assert jn.solve(RING, jn.TASEP(0.2), sites=100).current == pytest.approx(0.08, rel=0.01)
