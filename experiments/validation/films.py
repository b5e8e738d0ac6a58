"""`evolve` against ensembles of lattices, and a fit to one simulated kymograph."""

import jax
import numpy as np

import jaxnet as jn
from experiments import meshes
from experiments.benchmarks.timing import row

SITES = 200


def ensemble(net, model, start, interval, frames, runs, sites=SITES):
    """Lattices with the leading axes (run, time)."""

    def run(key):
        keys = jax.random.split(key, frames + 1)
        state = jn.lattice.init(net, model, sites=sites, key=keys[0], start=start)
        return jax.lax.scan(lambda s, k: (jn.lattice.advance(s, interval, k),) * 2, state, keys[1:])[1]

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), runs))


def against_lattices(runs=100):
    graph = jn.graphs.erdos_renyi(11, 2.5, seed=2)
    mesh = jn.Network.from_filaments(meshes.lines(4, 1)).crossed(0.3, 0.1).opened(0.1, 0.05)
    cases = {
        "TASEP-LK, filling": (graph, jn.TASEPLK(0.6, 0.15), 0.0),
        "TASEP, relaxing": (graph, jn.TASEP(0.4), None),
        "PASEP, relaxing": (graph, jn.PASEP(0.4, 0.5), None),
        "Both, mesh with crossings": (mesh, jn.TASEPLK(0.3, 0.1, 0.1), 0.0),
    }
    row("Case", "Segments", "Largest rms error", "Noise")
    for name, (net, model, start) in cases.items():
        seen, real = (
            np.asarray(ensemble(net, model, start, 300.0, 6, runs).segment_density),
            net.filament >= 0,
        )
        film = jn.evolve(net, model, 300.0 * np.arange(1, 7), sites=SITES, start=start)
        miss = np.sqrt(np.mean((film.segment_density - seen.mean(0))[:, real] ** 2, 1))
        row(name, real.sum(), float(miss.max()), float(np.sqrt(seen.var(0)[:, real].mean() / runs)))


if __name__ == "__main__":
    against_lattices()
