"""Programs of a size that suits an accelerator, each as a function and its arguments.

`tools/accelerators.py` compiles them, and `benchmarks.device` times them.
"""

import functools

import jax
import numpy as np

import jaxnet as jn

BATCH = 256
DENSITIES = np.linspace(0.05, 0.95, BATCH)
GRAPH = jn.graphs.erdos_renyi(1000, 4, 0)
SMALL = jn.graphs.random_regular(80, 4)


def current(density, **options):
    return jn.solve(GRAPH, jn.TASEPLK(density, 0.05), throw=False, **options).current


def solve():
    return jax.vmap(current), DENSITIES


def gradient():
    return jax.vmap(jax.grad(current)), DENSITIES


def finite():
    return jax.vmap(functools.partial(current, sites=100)), DENSITIES


def sweep():
    """One call of a sweep's loop, which has a strand for each Ω."""
    from jaxnet._sweeps import strands
    from jaxnet._sweeps.sweep import MAX_STEPS, _grid

    axes = {"omega": np.geomspace(0.01, 1, BATCH), "density": DENSITIES[::8]}
    grid = _grid([GRAPH], jn.TASEPLK, axes, {"sites": None, "correlations": False, "detail": False})
    run = functools.partial(strands._solve_strands, shared=True, detail=False, correlations=False)
    return run, *grid.inputs(grid.strands()), np.int32(MAX_STEPS)


def evolve():
    def last(density):
        return jn.evolve(SMALL, jn.TASEPLK(density, 0.05), [500.0], sites=100, start=0.0, throw=False).density

    return jax.vmap(last), DENSITIES


def lattice():
    def run(seed):
        first, second = jax.random.split(jax.random.key(seed))
        state = jn.lattice.init(SMALL, jn.TASEPLK(0.5, 0.3), sites=100, key=first, kernel="parallel")
        return jn.lattice.advance(state, 32.0, second).segment_density

    return jax.vmap(run), np.arange(BATCH, dtype=np.uint32)


def curve():
    """One lattice for 32 densities, which share their tries, as in `simulate`."""
    from jaxnet._lattice import cells, parallel
    from jaxnet._models.rates import Rates
    from jaxnet._process.process import Process
    from jaxnet._process.transitions import transitions_of

    state = jn.lattice.init(SMALL, jn.TASEPLK(0.5, 0.3), sites=100, key=0, kernel="parallel")
    layout, densities = state._geometry.layout, DENSITIES[::8]
    table = cells.cells(
        layout, transitions_of(Process(layout.wiring, Rates(densities[:, None], None, 0.3), 100))
    )

    def run(seed, rows, table):
        return parallel.advance(jax.random.key(seed), rows, table, 1, np.float32(32))

    return run, np.uint32(0), np.zeros((len(state._held), len(densities)), np.uint32), table


PROGRAMS = {make.__name__: make for make in (solve, gradient, finite, sweep, evolve, lattice, curve)}


def chosen(names):
    """Name, function and arguments of those named, or else of all."""
    for name in names or PROGRAMS:
        function, *arguments = PROGRAMS[name]()
        yield name, function, arguments
