"""Relative errors in dilute traffic: against walkers that never meet, and then against simulation."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.baselines import lone
from experiments.benchmarks.timing import row
from experiments.finite import jams
from jaxnet._laws import finite
from jaxnet._laws.setting import Setting

CASES, DILUTE = 1000, 1e-4
KINDS = {"TASEP": [0, 1], "PASEP": [0, 1, 2, 3, 4], "TASEP-LK": [0, 1, 5, 6], "both": [0, 1, 2, 3, 4, 5, 6]}
STEP = 1e-4  # of each rate, in the differences of the reference


def drawn(kind, count, rng):
    """Rows for α, β, γ, δ, q, the Langmuir density, Ω and the sites."""

    def spread(low, high, zeros=0.0):
        return np.exp(rng.uniform(np.log(low), np.log(high), count)) * (rng.random(count) >= zeros)

    exchanges = 6 in KINDS[kind]
    ends = spread(1e-9, 1e-4, 0.3 * exchanges), spread(1e-3, 100, 0.1 * exchanges)
    q = np.where(rng.random(count) < 0.9, rng.random(count), 1 - spread(1e-5, 0.1, 0.3))
    rates = np.array(
        [*ends, spread(1e-3, 3, 0.5), spread(1e-9, 1e-4, 0.6), q, spread(1e-9, 1e-2), spread(1e-5, 30)]
    )
    return np.r_[rates * np.isin(np.arange(7), KINDS[kind])[:, None], [np.rint(spread(3, 1000))]]


def reference(alpha, beta, gamma, delta, q, density, omega, sites):
    """A flow's rows, and the profile."""
    exchange = 2 * omega / sites
    found = lone.on_segment(
        int(sites), alpha, beta, exchange * density, exchange * (1 - density), q, gamma, delta
    )
    into, out = alpha - gamma * found[0], beta * found[-1] - delta
    return np.array(
        [into, out, ((found[:-1] - q * found[1:]).sum() + (into + out) / 2) / sites, found.mean()]
    ), found


def flow(kind, rates):
    back = {"q": rates[4]} if 4 in KINDS[kind] else {}
    exchange = {"density": rates[5], "omega": rates[6]} if 6 in KINDS[kind] else {}
    return jnp.array(finite.flow(Setting.of(rates[7], *rates[: 2 + 2 * len(back)], **back, **exchange)))


def dilute_cases(kind, count, seed=0):
    rates = drawn(kind, count, np.random.default_rng(seed))
    return rates[:, [reference(*case)[1].max() < DILUTE for case in rates.T]]


def errors(kind, rates):
    """Of the values (row, case), and of the slopes (rate, row, case).

    A net current is judged beside a hundredth of what passes both ways. A slope is in the logarithm of a
    rate, or of 1 − q + 1/N. It is judged beside a hundredth of the value, since some slopes are 0.
    """

    def exact(rates):
        return np.transpose([reference(*case)[0] for case in rates.T])

    sizes = np.where(rates > 0, rates, 1e-9)
    sizes[4] = 1 - rates[4] + 1 / rates[7]
    changes = np.eye(8)[KINDS[kind], :, None] * sizes[None]
    along = jax.vmap(
        lambda x, change: jax.jvp(lambda v: flow(kind, v), (x,), (change,)), (None, 0), (None, 0)
    )
    found, slopes = map(np.asarray, jax.jit(along)(rates, changes))
    true = exact(rates)
    size = np.abs(true) + np.array([rates[0], rates[3], rates[0] + rates[3], 0 * rates[0]]) / 100 + 1e-18
    true_slopes = np.array([exact(rates + STEP * v) - exact(rates - STEP * v) for v in changes]) / (2 * STEP)
    moved = (
        np.abs(true_slopes)
        + (size + changes[:, [0, 3]].sum(1, keepdims=True) * [[1], [1], [1], [0]] / 100) / 100
    )
    return np.abs(found - true) / size, np.abs(slopes - true_slopes) / (moved + 1e-16)


def between():
    """TASEP-LK as motors have it, by the density of the fullest site."""
    rng, count = np.random.default_rng(1), 600

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    sites, level, omega = np.rint(spread(3, 600)), spread(1e-4, 0.2), spread(3e-3, 3)
    ends, exchange = (spread(1e-5, 0.05) * (rng.random(count) < 0.5), spread(2e-3, 1)), 2 * omega / sites
    true = jams.simulated(
        np.array([*ends, exchange * level, exchange * (1 - level), 0 * sites, sites, 1 + 0 * sites]),
        3_000_000,
    )
    found = jax.jit(lambda: jnp.array(finite.flow(Setting.of(sites, *ends, density=level, omega=omega))))()
    fullest, error = np.maximum(true[1] / ends[1], true[3]), np.abs(np.asarray(found)[1:] / true[1:] - 1)
    row("Fullest site", "Cases", "Leaving current", "Mean current", "Density")
    for low, high in (0, 1e-3), (1e-3, 1e-2), (1e-2, 0.1), (0.1, 1):
        own = error[:, (low <= fullest) & (fullest < high)]
        row(f"{low:g} to {high:g}", own.shape[1], *(f"{np.median(v):.1%}, {v.max():.1%}" for v in own))


if __name__ == "__main__":
    row("Law", "Precision", "Cases", "Values: median, worst", "Slopes")
    for kind in KINDS:
        rates = dilute_cases(kind, CASES)
        for bits in 64, 32:
            with jax.enable_x64(bits == 64):
                found = errors(kind, rates)
            row(kind, bits, rates.shape[1], *(f"{np.median(v):.0e}, {v.max():.0e}" for v in found))
    between()
