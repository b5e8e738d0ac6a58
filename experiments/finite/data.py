"""Synthetic data, to fit and to judge the finite laws: simulations of single segments at random rates."""

import ctypes
import functools
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.finite import exact

LANES, BITS, BLOCKS = 64, 32, 8
RENEWALS = 40  # so that the warm-up, a quarter of the time, forgets the start to e⁻¹⁰
KINDS = ("TASEP-LK", "PASEP", "both")


class Rates(NamedTuple):
    alpha: np.ndarray
    beta: np.ndarray
    gamma: np.ndarray
    delta: np.ndarray
    q: np.ndarray
    density: np.ndarray
    omega: np.ndarray
    sites: np.ndarray


class Batch(NamedTuple):
    """`flow` and its `noise` have rows for the current in, the current out, their mean and the density."""

    rates: Rates
    flow: np.ndarray
    noise: np.ndarray
    profile: np.ndarray  # (lane, site)
    time: float | np.ndarray


def built(name: str):
    """The function `run` of a C file in this folder."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name(name), f"{folder}/kernel.so"
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library], check=True)
        return ctypes.CDLL(library).run


@functools.cache
def _kernel():
    run = built("segments.c")
    array, whole, real = np.ctypeslib.ndpointer(flags="C"), ctypes.c_int, ctypes.c_double
    run.argtypes = [array, whole, real, array, array, whole, real, ctypes.c_uint64, array]
    return run


def simulated(rates: Rates, time: float, rng: np.random.Generator) -> Batch:
    """The first quarter of `time` is run once more, as a warm-up."""
    sites, exchange = int(rates.sites[0]), 2 * rates.omega / rates.sites
    table = np.array(
        [
            rates.alpha,
            rates.gamma,
            rates.delta,
            rates.beta,
            exchange * rates.density,
            exchange * (1 - rates.density),
        ]
    )
    tries, interval = table.reshape(3, 2, LANES).sum(1).max(1), np.clip(sites / 4, 6, 64)
    table /= np.repeat(tries + (tries == 0), 2)[:, None]
    state, looks = rng.integers(2**64, size=sites, dtype=np.uint64), int(time / BLOCKS / interval)
    blocks = []
    for _ in range(BLOCKS + BLOCKS // 4):
        counters = np.zeros((sites + 4, BITS), np.uint64)
        _kernel()(state, sites, rates.q[0], table, tries, looks, interval, rng.integers(2**63), counters)
        digits = np.unpackbits(counters.view(np.uint8), 1, bitorder="little").reshape(-1, BITS, LANES)
        blocks.append(np.einsum("rbl,b->lr", digits, 2.0 ** np.arange(BITS)) / looks)
    profile, ends = np.split(np.array(blocks[-BLOCKS:]), [sites], -1)
    into, out = (ends[..., 0] - ends[..., 1]) / interval, (ends[..., 3] - ends[..., 2]) / interval
    bulge = 2 * rates.omega * (profile * ((np.arange(sites) + 0.5) / sites - 0.5)).mean(-1)
    flow = np.array([into, out, (into + out) / 2 + bulge, profile.mean(-1)])
    return Batch(rates, flow.mean(1), flow.std(1, ddof=1) / BLOCKS**0.5, profile.mean(0), time)


def solved(rates: Rates, time: float, rng: np.random.Generator) -> Batch:
    """PASEP, exactly where that is possible: a wall may take too long to cross a simulated segment."""
    current, profile, known = exact.pasep(*rates[:4], rates.q[0], int(rates.sites[0]))
    found = Batch(rates, np.array([current] * 3 + [profile.mean(1)]), np.zeros((4, LANES)), profile, np.inf)
    if known.all():
        return found
    run = simulated(rates, time, rng)
    flow, noise = np.where(known, found.flow, run.flow), ~known * run.noise
    return Batch(
        rates, flow, noise, np.where(known[:, None], profile, run.profile), np.where(known, np.inf, time)
    )


def settled(batch: Batch) -> np.ndarray:
    """Whether each lane's ends or its exchange renewed its particles many times over."""
    alpha, beta, gamma, delta, q, _, omega, sites = batch.rates
    renewal = 2 * omega + np.where(sites * (1 - q) < 2, alpha + beta + gamma + delta, 0)
    renewal += sum(rate * (1 - q) / (1 - q + back) for rate, back in ((alpha, gamma), (beta, delta)))
    return renewal * batch.time > RENEWALS * sites


def _spread(rng, low, high, size=LANES):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _one_of(rng, shares, choices):
    return np.choose(rng.choice(len(shares), LANES, p=shares), np.broadcast_arrays(*choices))


def _end(rng, q, wide):
    """The rates toward the plus end and away: at random, as a motor has them, or as a junction gives them."""
    even, slow, junction = rng.random(LANES), _spread(rng, 1e-3, 1), rng.random(LANES)
    forward = _one_of(rng, [0.63, 0.25, 0.04, 0.08], [even, slow, 0, 1 + 2 * even**2 if wide else even])
    hop = _one_of(rng, [0.4, 0.6], [1, _spread(rng, 0.1, 1)])
    kind = rng.choice(5, LANES, p=[0.2, 0.15, 0.15, 0.25, 0.25]) if q else np.zeros(LANES, int)
    return (
        np.choose(kind, [forward, forward, forward, junction * hop, junction]),
        np.choose(
            kind, [0, q * rng.random(LANES), rng.random(LANES), q * (1 - junction), q * (1 - junction) * hop]
        ),
    )


def drawn(kind: str, sites: int, rng: np.random.Generator, wide: bool = False) -> Rates:
    """`wide` goes beyond the range for which errors are stated, so that a fit holds at its edges."""
    q = rng.uniform(0, 0.9)
    if wide:
        q = rng.choice(
            [q, _spread(rng, 0.01, 0.3, None), 1 - _spread(rng, 0.01, 0.3, None)], p=[0.65, 0.1, 0.25]
        )
    q *= kind != "TASEP-LK"
    (alpha, gamma), (beta, delta) = (_end(rng, q, wide) for _ in range(2))
    if wide:  # a slow link scales both rates of its end
        first, last = (_one_of(rng, [0.8, 0.2], [1, _spread(rng, 0.01, 0.5)]) for _ in range(2))
        alpha, gamma, beta, delta = first * alpha, first * gamma, last * beta, last * delta
    beta = np.where((alpha + gamma == 0) & (beta + delta == 0) & (kind == "PASEP"), 0.5, beta)
    rare = _spread(rng, 1e-3, 0.3)
    density = _one_of(rng, [0.8, 0.1, 0.1], [rng.random(LANES), rare, 1 - rare])
    omega = _spread(rng, 1e-3, 10)
    if wide:  # the lane with the most exchange sets the cost, so few batches have much
        omega = [_spread(rng, 1e-3, 1), _spread(rng, 0.03, 5), _spread(rng, 0.5, 50)][
            rng.choice(3, p=[0.4, 0.45, 0.15])
        ]
    omega = np.minimum(omega, 2 * sites) * (kind != "PASEP")
    return Rates(*np.broadcast_arrays(alpha, beta, gamma, delta, q, density, omega, float(sites)))


def as_motors(kind: str, sites: int, rng: np.random.Generator, wide: bool = False) -> Rates:
    """Little or no entry, a slow exit, and no way back through either end."""
    alpha = _spread(rng, 1e-3, 0.3 if wide else 0.1) * (rng.random(LANES) < (1 if kind == "PASEP" else 0.5))
    beta, density, none = _spread(rng, 2e-3, 0.4 if wide else 0.2), _spread(rng, 5e-3, 0.9), np.zeros(LANES)
    rates = drawn(kind, sites, rng, wide)
    if wide and kind == "PASEP":  # half are near the coexistence line, where the density is most sensitive
        alpha = _one_of(rng, [0.5, 0.5], [alpha, beta * np.exp(rng.normal(0, 3 / sites**0.7, LANES))])
    elif wide and rng.random() < 0.7:
        rates = rates._replace(omega=_spread(rng, 7e-4, 0.5))
    return rates._replace(alpha=alpha, beta=beta, gamma=none, delta=none, density=density)


def with_walls(kind: str, sites: int, rng: np.random.Generator) -> Rates:
    """Weak exchange beside the coexistence line, where the density is most sensitive."""
    rates, omega = as_motors(kind, sites, rng, wide=True), _spread(rng, 7e-4, 0.05)
    gap = 2 * omega * (rng.uniform(-0.3, 1.3, LANES) - rates.density) + rates.beta * rng.normal(
        0, 2 / sites, LANES
    )
    return rates._replace(alpha=np.abs(rates.beta + gap), omega=omega)


def batches(kind: str, sizes, seed: int, draw, effort: float = 1.0) -> list[Batch]:
    """One batch for each of `sizes`. A wall crosses a segment in a time of the order of N²."""

    def one(number, sites):
        rng = np.random.default_rng([seed, KINDS.index(kind), number])
        how = solved if kind == "PASEP" else simulated
        return how(draw(kind, sites, rng), effort * (1e7 / (sites + 10) + 3 * sites**2), rng)

    _kernel()
    with ThreadPoolExecutor() as pool:
        return list(pool.map(one, range(len(sizes)), sizes))
