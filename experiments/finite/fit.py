"""Makes the data and the weights of the finite laws: `python -m experiments.finite.fit [STAGE ...]`.

It needs a C compiler, and about 30 minutes on two cores. The simulations are kept in `out/finite`. Each stage
is a robust least-squares fit by Levenberg and Marquardt's method, and uses the weights of those before it.
"""

import itertools
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.flatten_util import ravel_pytree

from experiments.finite import data, jams
from jaxnet._laws import finite, finite_crowded, finite_profiles, fitted
from jaxnet._laws.setting import Setting
from jaxnet._laws.tips import Tips
from jaxnet._process.cautions import FEWEST_IN_A_JAM

SEED, FOLDER = 0, Path("out/finite")
BATCHES = {"TASEP-LK": 640, "PASEP": 460, "both": 400}
WALLS, WALL_EFFORT = {"TASEP-LK": 80, "both": 40}, 6.0  # further batches, and longer: walls are noisy
MOTORS = 0.3  # the share of batches whose rates are a motor's
LONGEST = 520
SHAPES = {  # the smallest that meet the stated errors, since a solve's time grows with them
    "backsteps": (19, 14, 12, 4),
    "near": (8, 6, 1),
    "far": (16, 16, 12, 6),
    "joint": (20, 16, 12, 7),
    "mean": (21, 12, 12, 4),
    "profile": (27, 16, 16, 4),
    "jam": (11, 12, 8, 2),
    "tip": (6, 8, 2),
}
AIMS = np.array([6e-4, 6e-4, 6e-4, 2.5e-3])[:, None]  # errors that count as 1, in the rows of a flow
PROFILE_AIM, JAM_AIM = 5e-3, 0.01  # the second is relative
LOOSER = {"TASEP-LK": 1, "PASEP": 1, "both": 2}
OUTLIER = 30.0  # errors beyond this many count linearly
DECAY = 0.3  # the weight of the squared weights, which keeps the law smooth between the data
FALLING = 3e-5  # a current that falls by this, as a rate rises by a tenth, counts as 1
PROBES = 6  # sites of each profile
ROWS = 1024  # in one call


def mixed(kind, sites, rng):
    return (data.as_motors if rng.random() < MOTORS else data.drawn)(kind, sites, rng, wide=True)


def simulations(kind):
    """Rates, flows and their noise, as (row, case); and profiles, as (case, site)."""
    parts = [kept(kind, kind, BATCHES[kind], SEED, mixed, 1.0)]
    if kind in WALLS:
        parts.append(kept(f"{kind}, walls", kind, WALLS[kind], SEED + 4, data.with_walls, WALL_EFFORT))
    return [
        np.concatenate(arrays, axis)
        for arrays, axis in zip(zip(*parts, strict=True), (1, 1, 1, 0), strict=True)
    ]


def kept(name, kind, count, seed, draw, effort):
    file = FOLDER / f"{name}.npz"
    if not file.exists():
        rng = np.random.default_rng(seed + 1)
        short = rng.random(count) < 0.15
        sizes = np.where(
            short, rng.uniform(0.5, 10, count), np.exp(rng.uniform(np.log(7), np.log(LONGEST), count))
        )
        keep(data.batches(kind, np.rint(sizes).astype(int).clip(1), seed, draw, effort), file)
    with np.load(file) as found:
        return [found[name] for name in ("rates", "flow", "noise", "profile")]


def keep(batches, file):
    sound = np.concatenate([data.settled(batch) for batch in batches])
    arrays = {
        name: np.hstack([getattr(b, name) for b in batches])[:, sound] for name in ("rates", "flow", "noise")
    }
    profile = np.vstack([np.pad(b.profile, ((0, 0), (0, LONGEST - b.profile.shape[1]))) for b in batches])
    FOLDER.mkdir(parents=True, exist_ok=True)
    np.savez(file, **arrays, profile=profile[sound].astype(np.float16))


def setting(kind, rates):
    alpha, beta, gamma, delta, q, density, omega, sites = rates
    back = {} if kind == "TASEP-LK" else {"q": q}
    exchange = {} if kind == "PASEP" else {"density": density, "omega": omega}
    return Setting.of(sites, alpha, beta, *[gamma, delta][: 2 * len(back)], **back, **exchange)


def flow_errors(kind, rows, law):
    """Errors of these rows of a flow. Small currents and nearly empty or full segments count for more."""
    rates, flow, noise, _ = simulations(kind)
    size = np.r_[4 * abs(flow[:3]), 4 * flow[3:] * (1 - flow[3:])] + 0.02
    sigma = np.sqrt(1.5 * noise**2 + (LOOSER[kind] * AIMS) ** 2 * size)

    def errors(weights, rates, flow, sigma):
        return ((jnp.array(law(setting(kind, rates), weights)) - flow) / sigma)[np.array(rows)]

    return errors, (rates.T, flow.T, sigma.T)


def falling_currents(kind, count):
    """No simulation is needed to know that both currents rise with α and with β."""
    rng = np.random.default_rng(SEED + 2)
    sizes = np.exp(rng.uniform(0, np.log(10 * LONGEST), count // data.LANES))
    rates = np.hstack([mixed(kind, sites, rng) for sites in sizes])
    rates[:2] = np.where(rng.random(rates[:2].shape) < 0.5, rng.random(rates[:2].shape), rates[:2])

    def errors(weights, rates):
        low, high = (finite.at_ends(setting(kind, rates.at[0].mul(k)), weights) for k in (1, 1.1))
        return jnp.maximum(jnp.array(low[:2]) - jnp.array(high[:2]), 0) / FALLING  # and β's, by symmetry

    return errors, (rates.T,)


def profile_errors(kind, weights, count=12_000):
    rates, _, noise, profile = simulations(kind)
    rng = np.random.default_rng(SEED + 3)
    cases = rng.permutation(np.flatnonzero(rates[-1] > 1))[:count]
    even = rng.random((count, PROBES))
    place = np.where(np.arange(PROBES) % 3, even, np.sin(np.pi / 2 * even) ** 2)  # a third are near the ends
    sites = (place * rates[-1, cases, None]).astype(int)

    def sketched(case):
        given = setting(kind, case[0])
        nodes, mean = (
            jnp.minimum(jnp.arange(float(LONGEST)), given.sites - 1),
            finite.at_ends(given, weights).density,
        )
        whole = finite_profiles.sketch(jax.tree.map(lambda v: v[:, None], given), mean, nodes, weights)
        inputs = jnp.pad(whole.inputs, ((0, SHAPES["profile"][0] - len(whole.inputs)), (0, 0), (0, 0)))
        return jax.tree.map(lambda v: v[..., case[1]].T[..., None], whole._replace(inputs=inputs))

    found = jax.lax.map(sketched, (rates.T[cases], sites), batch_size=100)
    density, inputs, shapes = (np.reshape(v, (-1, *v.shape[2:])) for v in found)
    true = np.take_along_axis(profile[cases], sites, 1).astype(float)
    sigma = np.sqrt(3 * noise[3, cases, None] ** 2 + PROFILE_AIM**2 * (4 * true * (1 - true) + 0.05))
    return density, inputs.swapaxes(1, 2), shapes.swapaxes(1, 2), true.ravel(), sigma.ravel()


def profile_term(weights):
    def errors(weights, density, inputs, shapes, true, sigma):
        return (finite_profiles.Sketch(density, inputs, shapes).corrected(weights) - true) / sigma

    parts = [profile_errors(kind, weights) for kind in data.KINDS]
    return errors, tuple(map(np.concatenate, zip(*parts, strict=True)))


def minimised(weights, names, terms, steps):
    """Each term is a function that gives one case's errors, and its arguments with a row for each case."""
    x, unravel = ravel_pytree({name: weights[name] for name in names})
    x, damping = np.asarray(x), 100.0

    def compiled(errors):
        def one(x, case):
            return errors(weights | unravel(x), *case)

        slopes = jax.vmap(jax.jacrev(one), (None, 0))
        return jax.jit(jax.vmap(one, (None, 0))), jax.jit(lambda *given: slopes(*given).astype(np.float32))

    terms = [(*compiled(errors), cases) for errors, cases in terms]

    def survey(x):
        errors = [np.asarray(values(x, cases)) for values, _, cases in terms]
        return DECAY * x @ x + sum(
            2 * OUTLIER * (np.hypot(OUTLIER, e) - OUTLIER).sum() for e in errors
        ), errors

    cost, found = survey(x)
    for step in range(steps):
        curvature, gradient = DECAY * np.eye(len(x)), DECAY * x
        for (_, slopes, cases), errors in zip(terms, found, strict=True):
            trust, active = np.sqrt(OUTLIER / np.hypot(OUTLIER, errors)), np.flatnonzero(errors.any(1))
            for first in range(0, len(active), ROWS):
                rows = np.resize(active[first : first + ROWS], ROWS)
                factor = (trust[rows] * (np.arange(ROWS) < len(active) - first)[:, None]).astype(np.float32)
                matrix = np.asarray(slopes(x, [v[rows] for v in cases])) * factor[..., None]
                matrix = matrix.reshape(-1, len(x))
                curvature += matrix.T @ matrix
                gradient = gradient + (errors[rows] * factor).ravel().astype(np.float32) @ matrix
        while damping < 1e9:
            trial = x - scipy.linalg.solve(curvature + damping * np.eye(len(x)), gradient, assume_a="sym")
            if (after := survey(trial))[0] < cost:
                x, (cost, found), damping = trial, after, damping / 2
                break
            damping *= 3
        if step % 10 == 9:
            print(
                f"{', '.join(names)}: step {step + 1}, rms",
                *(f"{np.sqrt(np.mean(e**2)):.2f}" for e in found),
                flush=True,
            )
    return jax.tree.map(np.asarray, unravel(x))


def fresh(*names):
    """Random layers, of which the last is so small that the law starts uncorrected."""
    rng, found = np.random.default_rng(SEED), {}
    for name in names:
        layers = [rng.normal(0, n**-0.5, (m, n + 1)) for n, m in itertools.pairwise(SHAPES[name])]
        found[name] = [*layers[:-1], layers[-1] / 100]
    return found


def backsteps(weights):
    terms = [flow_errors("PASEP", (0, 3), finite.at_ends), falling_currents("PASEP", 10_000)]
    return minimised(weights | fresh("backsteps"), ["backsteps"], terms, 80)


def exchange(weights):
    names, plain = ["near", "far"], flow_errors("TASEP-LK", (0, 1, 3), finite.at_ends)
    weights = weights | minimised(
        weights | fresh(*names), names, [plain], 50
    )  # quicker without the second term
    return minimised(weights, names, [plain, falling_currents("TASEP-LK", 30_000)], 30)


def joint(weights):
    terms = [flow_errors("both", (0, 1, 3), finite.at_ends), falling_currents("both", 10_000)]
    return minimised(weights | fresh("joint"), ["joint"], terms, 40)


def mean(weights):
    terms = [flow_errors(kind, (2,), finite.flow) for kind in ("TASEP-LK", "both")]
    return minimised(weights | fresh("mean"), ["mean"], terms, 50)


def profile(weights):
    return minimised(weights | fresh("profile"), ["profile"], [profile_term(weights)], 40)


def jam(weights):
    if not (file := FOLDER / "jams.npy").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        rates = jams.drawn(jams.CASES, np.random.default_rng(SEED))
        np.save(file, np.r_[rates, jams.simulated(rates)])
    rates, flow = np.split(np.load(file), [-4])
    given = jams.setting(rates)
    rest, high = jax.jit(lambda given: finite_crowded.parts(given, finite.at_ends(given, weights)))(given)

    def errors(weights, high, rest, true):
        return ((rest + finite_crowded.HighBranch(*high).corrected(weights)) / true - 1)[None] / JAM_AIM

    term = errors, (np.array(high).T, np.array(rest.current), flow[2])
    return minimised(weights | fresh("jam"), ["jam"], [term], 100)


def tip(weights):
    """It corrects solves, which have the weights on disk. So it needs a process of its own."""
    if not (file := FOLDER / "tips.npy").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        rates = jams.drawn(jams.CASES // 2, np.random.default_rng(SEED + 5), ends=jams.FAST_ENDS)
        np.save(file, np.r_[rates, jams.simulated(rates, rows=(4, 1))])
    rates, true = np.split(np.load(file), [-2])
    rates, true = (v[:, rates[-2] >= FEWEST_IN_A_JAM * rates[-1]] for v in (rates, true))

    def errors(trial, rates, found, true):
        _, end, attach, detach, _, sites, size = rates
        tips, density = Tips(attach, detach, end, 1.0, size, sites - 2), found[1] / end
        (fill, empty), (other, _) = (rates[2:4] - jnp.array(tips.excluded(v)) for v in (weights, trial))
        moved = density + (other - fill) * (1 - density) / (other + empty + end)
        steps = (tips.uncounted(moved, trial) - tips.uncounted(density, weights)) / 2
        return (jnp.array([found[0] + steps / tips.sites, end * moved]) / true - 1) / JAM_AIM

    term = errors, (rates.T, np.array([jams.traced(*v) for v in rates.T]), true.T)
    return minimised(weights | fresh("tip"), ["tip"], [term], 100)


def main(names):
    stages = {stage.__name__: stage for stage in (backsteps, exchange, joint, mean, profile, jam, tip)}
    for name in names or stages:
        found = stages[name](fitted.load())
        text = json.loads(fitted.FILE.read_bytes()) | jax.tree.map(lambda v: v.round(6).tolist(), found)
        fitted.FILE.write_text(json.dumps(text, sort_keys=True).replace("], ", "],\n") + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
