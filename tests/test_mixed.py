"""Mixed traffic on the lattice against its master equation, at rest and in time."""

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxnet as jn
from tests.mixed_equation import Filament

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet._process.cautions.PoorTheory")
RUNS, MOMENT = 6000, 2.5
A = {"speed": 1.0, "attachment": 0.2, "detachment": 0.15, "end": 0.4}
B = {"speed": 0.6, "attachment": 0.1, "detachment": 0.25, "end": 0.9, "entry": 0.3}
PAUSES, BACK = {"pause": 0.5, "resume": 0.3}, {"direction": -1}
DOTS = {"density": 0.2}


def line(sites, ring=False):
    side = sites / 4
    corners = [(0, 0), (side, 0), (side, side), (0, side), (0, 0)]
    return jn.Network.from_filaments([corners if ring else [(0, 0), (sites, 0)]])


def in_order(result, ring):
    """The densities of all sites from the minus end."""
    inside = (
        result.site_density
        if hasattr(result, "site_density")
        else result.profiles(int(result.sites[0]))[..., 0, :]
    )
    ends = np.asarray(result.junction_density)
    return np.concatenate([ends[..., :1], inside, ends[..., 1 : 2 - ring]], -1)


def built(sites, kinds, switching=None, lanes=1, ring=False, profiles=None):
    """A network, a mixture, and their equation once it is told where the fixed obstacles are."""
    net, members, rules, factors = line(sites, ring).replace(lanes=lanes), {}, {}, {}
    for (rate, kind), values in (profiles or {}).items():
        net, inner = net.decorated(**{rate: [values]}, kind=kind), sites - 2 + ring
        own = [values[k * len(values) // inner] for k in range(inner)]
        factors[rate, kind] = [(own[0] + own[-1]) / 2, *own] if ring else [own[0], *own, own[-1]]
    for name, kind in kinds.items():
        rates, rules[name] = dict(kind), dict(kind)
        if "speed" in kind:
            bath = {"concentration": rates.pop("concentration", 1.0), "volume": rates.pop("volume", None)}
            members[name] = jn.Motor(step=1.0, **rates).at(**bath)
            continue
        members[name], share, size = jn.Obstacle(**kind), kind["density"] / lanes, kind.get("size", 1)
        if "lifetime" in kind:  # by the isotherm of hard rods
            odds = share * (1 - (size - 1) * share) ** (size - 1) / (1 - size * share) ** size
            rules[name] |= {"detachment": 1 / kind["lifetime"], "attachment": odds / kind["lifetime"]}

    def equation(fixed):
        return Filament(sites, rules, switching, lanes, ring, factors, fixed)

    return net, jn.Mixture(members, switching), equation


def obstacles_of(state, kinds, ring):
    """Of a lattice. There is at most one, so its lane does not matter."""
    return [
        (name, False, 0, int(site))
        for name, kind in kinds.items()
        if "speed" not in kind
        for site in np.flatnonzero(in_order(state.kinds[name], ring))
    ]


def check_at_rest(sites, kinds, ring=False, **rest):
    net, mixture, equation = built(sites, kinds, ring=ring, **rest)
    run = jn.simulate(net, mixture, time=4e5, key=0)
    fixed = {name: kind for name, kind in kinds.items() if "lifetime" not in kind}
    exact = equation(obstacles_of(run, fixed, ring))
    chances = exact.chances()
    densities, steps = exact.densities(chances), exact.steps(chances)
    for own, right in (
        (run, sum(densities.values())),
        *zip(run.kinds.values(), densities.values(), strict=True),
    ):
        error = np.r_[own.junction_density_error[:1], own.site_density_error, own.junction_density_error[1:]]
        assert np.all(np.abs(in_order(own, ring) - right) <= 4.5 * error + 1e-9)
        assert error.max() < 0.006
    for name, own in run.kinds.items():
        assert own.events().steps == pytest.approx(steps[name], abs=0.015)
    return run, exact, chances


def check_in_time(sites, kinds, ring=False, **rest):
    net, mixture, equation = built(sites, kinds, ring=ring, **rest)
    empty = jn.lattice.init(net, mixture, key=0, start=0.0)
    exact = equation(obstacles_of(empty, kinds, ring))
    later = jax.vmap(lambda key: jn.lattice.advance(empty, MOMENT, key))(
        jax.random.split(jax.random.key(0), RUNS)
    )
    for name, right in exact.densities(exact.chances(MOMENT)).items():
        error = np.sqrt(np.abs(right * (1 - right)) / RUNS)
        assert np.all(np.abs(in_order(later.kinds[name], ring).mean(0) - right) <= 4.5 * error + 1e-3)


SLOPE = [0.3, 2.0, 1.0]
CASES = {
    "two kinds": (5, {"a": A, "b": B}, {}),
    "opposed": (
        5,
        {"a": A | {"facilitated": 0.5}, "b": B | BACK | {"backstep": 0.3, "facilitated": 0.2}},
        {},
    ),
    "pauses": (6, {"a": A | PAUSES | {"facilitated": 0.6}}, {}),
    "reversal": (
        5,
        {"a": A, "b": B | BACK | {"concentration": 0.0}},
        {"switching": {("a", "b"): 0.4, ("b", "a"): 0.2}},
    ),
    "sizes": (
        7,
        {"a": A | {"size": 2}, "b": B | BACK, "c": A | {"size": 3}},
        {"switching": {("b", "c"): 0.5}},
    ),
    "sizes on a ring": (7, {"a": A | BACK | {"size": 2}, "b": B}, {"ring": True}),
    "pools": (
        5,
        {"a": A | {"volume": 3.4}, "b": B | {"volume": 5.0}, "c": A | {"concentration": 0.0}},
        {"switching": {("a", "c"): 0.7}},
    ),
    "side steps": (3, {"a": A | {"sidestep": 0.8}, "dots": {"density": 1 / 3}}, {"lanes": 3}),
    "dodging": (4, {"a": A | {"dodge": 3.0, "size": 2}, "dots": {"density": 1 / 4}}, {"lanes": 3}),
    "passing obstacles": (5, {"a": A, "dots": DOTS | {"size": 2, "lifetime": 3.0}}, {}),
    "profiles": (
        6,
        {"a": A | PAUSES, "b": B | BACK},
        {
            "profiles": {
                ("speed", None): SLOPE,
                ("attachment", "a"): [2, 0, 1, 0.5],
                ("detachment", "b"): [3, 1],
            }
        },
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_feature_at_rest(name):
    check_at_rest(*CASES[name][:2], **CASES[name][2])


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k != "reversal")) for k in CASES]
)
def test_each_feature_in_time(name):
    check_in_time(*CASES[name][:2], **CASES[name][2])


@st.composite
def combinations(draw):
    """With few enough states for the equation."""
    lanes, rate = draw(st.sampled_from([1, 2])), st.floats(0.1, 1.2)
    ring = lanes == 1 and draw(st.booleans())
    features = [BACK, {"size": 2}, {"facilitated": draw(rate)}, {"backstep": 0.3}]
    features += [{"sidestep": draw(rate)}, {"dodge": 3 * draw(rate)}] * (lanes > 1)
    kinds = {}
    for name, own in ("a", A), ("b", B):
        kinds[name] = own | {"speed": draw(rate)}
        for feature in features + [PAUSES] * (name == "a"):
            kinds[name] |= feature if draw(st.booleans()) else {}
    sites, further = 5 if lanes == 1 else 3, draw(st.sampled_from(["switching", "pool", "both"]))
    kinds["a"] |= {"volume": 4.0} if further != "switching" else {}
    kinds["b"] |= {"concentration": 0.0} if further == "both" else {}
    kinds |= draw(
        st.sampled_from([{}, {"dots": {"density": 1 / sites}}, {"dots": {"density": 1 / sites, "size": 2}}])
    )
    profiles = {
        (
            draw(st.sampled_from(["attachment", "detachment", "speed"][: 3 - ring])),
            draw(st.sampled_from([None, "b"])),
        ): SLOPE
    }
    switching = {("a", "b"): draw(rate), ("b", "a"): draw(rate)} if further != "pool" else None
    return sites, kinds, {"lanes": lanes, "ring": ring, "profiles": profiles, "switching": switching}


@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate])
@given(combinations())
def test_random_combinations(case):
    check_at_rest(*case[:2], **case[2])
    check_in_time(*case[:2], **case[2])
