"""Synthetic data on jams of large motors: exact simulations of single segments, at random rates."""

import ctypes
import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxnet as jn
from experiments.finite import data
from jaxnet._laws.setting import Setting

CASES, EVENTS = 3000, 1_000_000  # which leave about 1% of noise in a current
FAST_ENDS = 0.02, 30  # in steps. Slower ones keep a tip full, whatever lands there


def drawn(count: int, rng: np.random.Generator, sizes=(2, 2, 2, 3, 3, 4, 6), ends=(1e-3, 1)) -> np.ndarray:
    """Rows for α, β, a site's attachment, detachment and shedding, the sites, and the size."""

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    detach = spread(1e-4, 2e-2)
    attach, shed = np.maximum(spread(1e-3, 10), detach), detach * spread(0.3, 5) * (rng.random(count) < 0.4)
    alpha = np.where(rng.random(count) < 0.5, attach / (attach + detach), 0)
    return np.array(
        [alpha, spread(*ends), attach, detach, shed, np.rint(spread(30, 2000)), rng.choice(sizes, count)]
    )


@functools.cache
def _kernel():
    run, array = data.built("jams.c"), np.ctypeslib.ndpointer(flags="C")
    run.argtypes = [array, ctypes.c_int, ctypes.c_int, ctypes.c_long, ctypes.c_uint64, array]
    return run


def simulated(rates: np.ndarray, events: int = EVENTS, rows=(0, 1, 2, 3)) -> np.ndarray:
    """Rows as in a `Flow`. Row 4 is the `current` of a traced filament, whose ends are junctions."""
    found, run = np.zeros((rates.shape[1], 5)), _kernel()

    def one(k):
        sites, size = map(int, rates[5:, k])
        run(rates[:5, k].copy(), sites, size, events * max(sites // 500, 1), k, found[k])

    with ThreadPoolExecutor() as pool:
        list(pool.map(one, range(len(found))))
    return found.T[list(rows)]


def setting(rates) -> Setting:
    alpha, beta, attach, detach, shed, sites, size = rates
    exchange = {"density": attach / (attach + detach), "omega": (attach + detach) * sites / 2}
    return Setting.of(sites, alpha, beta, **exchange, crowding=(size, shed * sites))


def traced(entry, end, attachment, detachment, facilitated, sites, size):
    """The theory's mean current, and that which leaves the tip. A step is 1 µm and takes 1 s."""
    rates = {"attachment": attachment, "detachment": detachment, "facilitated": facilitated, "size": size}
    bath = jn.Motor(speed=1.0, step=1.0, entry=entry, end=end, **rates).at(1.0)
    state = jn.solve(jn.Network.from_filaments([[(0, 0), (sites, 0)]]), bath, sites=True)
    return state.current, end * state.junction_density[1]
