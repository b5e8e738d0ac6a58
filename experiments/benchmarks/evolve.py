"""`evolve` on 1,000 segments of 200 sites over 20 crossing times, beside the lattices that are as exact."""

import warnings

import jax
import numpy as np

import jaxnet as jn
from experiments.benchmarks.timing import begin, by_turns, row, seconds

NET, MODEL, SITES = jn.graphs.erdos_renyi(345, 3, seed=0), jn.TASEPLK(0.6, 0.15), 200
TIMES, RUNS = SITES * np.arange(4.0, 21, 4), 8


def film(net=NET, model=MODEL):
    return jn.evolve(net, model, TIMES, sites=SITES, start=0.0).segment_density


def lattice(key):
    keys, frames = jax.random.split(jax.random.key(key), len(TIMES) + 1), []
    state = jn.lattice.init(NET, MODEL, sites=SITES, key=keys[0], start=0.0)
    for key in keys[1:]:
        frames.append((state := jn.lattice.advance(state, TIMES[0], key)).segment_density)
    return np.array(frames)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    begin("Segments", "First call, s", "Run, s", "Unequal / equal", "Gradient / run")
    unequal = NET.replace(length=10 ** np.random.default_rng(0).uniform(0, 3, NET.n_segments))
    gradient, first = jax.jit(jax.grad(lambda model: (film(model=model) ** 2).sum())), seconds(film)
    run, uneven, slope = by_turns(film, lambda: film(unequal), lambda: gradient(MODEL), turns=4)
    row(NET.n_segments, first, run, uneven / run, slope / run)

    seen = []
    one = min(seconds(lambda key=key: seen.append(lattice(key))) for key in range(RUNS))
    noise = np.var(seen, 0, ddof=1).mean()
    error = np.mean((film() - np.mean(seen, 0)) ** 2) - noise / RUNS
    print(
        f"\nIts error is {np.sqrt(error):.4f} rms, the noise of {noise / error:.0f} lattices "
        f"of {one:.1f} s each: {noise / error * one / run:.0f} times as long."
    )
