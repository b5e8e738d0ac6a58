"""Programs that suit an accelerator. `benchmarks.device` checks and times them, and `tools/accelerators.py`
compiles them."""

import functools

import jax
import numpy as np

import jaxnet as jn

BATCH = 256
GRAPH = jn.graphs.erdos_renyi(1000, 4, 0)
SMALL = jn.graphs.random_regular(80, 4)


def densities(count):
    return np.linspace(0.05, 0.95, count + 2)[1:-1] + 0.001  # none at ½, where slopes jump


def current(net, density, **options):
    return jn.solve(net, jn.TASEPLK(density, 0.05), throw=False, **options).current


def filled(net, density):
    film = jn.evolve(net, jn.TASEPLK(density, 0.05), [500.0], sites=100, start=0.0, throw=False)
    return film.segment_density[-1]


def advanced(net, model, time, seed):
    first, second = jax.random.split(jax.random.key(seed))
    state = jn.lattice.init(net, model, sites=100, key=first, start=0.0, kernel="parallel")
    return jn.lattice.advance(state, time, second).segment_density.mean()


def opposed(net, density):
    """Kinesin's current among dynein. Each would cover up to a twentieth of the sites."""
    own = {"speed": 1.0, "step": 0.01, "attachment": 0.05, "detachment": 1.0, "size": 2}
    kinds = {"kinesin": jn.Motor(**own).at(density / 2), "dynein": jn.Motor(**own, direction=-1).at(0.25)}
    return jn.solve(net, jn.Mixture(kinds), throw=False).kinds["kinesin"].current


# Functions of a network and a density; and that network.
THEORY = {
    "solve": (current, GRAPH),
    "gradient": (jax.grad(current, 1), GRAPH),
    "finite": (functools.partial(current, sites=100), GRAPH),
    "evolve": (filled, SMALL),
    "mixed": (opposed, jn.graphs.erdos_renyi(10, 2, 0)),
}


def _theory(name):
    return jax.vmap(functools.partial(*THEORY[name])), densities(BATCH)


def _lattice():
    run = functools.partial(advanced, SMALL, jn.TASEPLK(0.5, 0.3), 32.0)
    return jax.vmap(run), np.arange(BATCH, dtype=np.uint32)


def _sweep():
    """One call of a sweep's loop."""
    from jaxnet._sweeps import strands
    from jaxnet._sweeps.sweep import MAX_STEPS, _axes, _grid

    axes = {"omega": np.geomspace(0.01, 1, BATCH), "density": densities(32)}
    grid = _grid([GRAPH], _axes([GRAPH], jn.TASEPLK, axes, detail=False), sites=None, correlations=False)
    run = functools.partial(strands._solve_strands, shared=True, detail=False, correlations=False)
    return run, *grid.inputs(grid.strands()), np.int32(MAX_STEPS)


def _looks(models, replicas):
    """One call of `simulate`'s loop."""
    from jaxnet._lattice import batches, cells, layout
    from jaxnet._models.rates import Rates
    from jaxnet._process.process import Process
    from jaxnet._process.transitions import transitions_of

    where = jn.lattice.init(SMALL, jn.TASEP(0.5), sites=100, key=0)._geometry.layout
    table = transitions_of(Process(where.wiring, Rates(densities(models)[:, None], None, 0.3), 100))
    numbers = np.arange(replicas, dtype=np.uint32)
    tables = batches.Tables(
        cells.cells(where, table), layout.bonds(where, table, 1), np.zeros(0, np.int32), numbers
    )
    held = np.zeros((len(tables.cells.start), models, replicas), np.uint32)
    return (
        functools.partial(batches.sample, size=1),
        np.zeros(2, np.uint32),
        held,
        tables,
        np.float32(8),
        np.int32(1),
    )


PROGRAMS = {name: functools.partial(_theory, name) for name in THEORY} | {
    "sweep": _sweep,
    "lattice": _lattice,
    "replicas": functools.partial(_looks, 1, BATCH),
    "curve": functools.partial(_looks, 32, 1),
}


def chosen(names):
    """Name, function and arguments of those named, or else of all."""
    for name in names or PROGRAMS:
        function, *arguments = PROGRAMS[name]()
        yield name, function, arguments
