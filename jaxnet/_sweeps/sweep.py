"""`sweep`: lays a grid out in strands, and spreads them over devices."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from time import monotonic
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from tqdm.auto import tqdm

from jaxnet import _resources, _storage
from jaxnet._checks import float_type, is_traced, on_host, whole_number
from jaxnet._compiled import source
from jaxnet._meanfield.core import MAX_STEPS
from jaxnet._meanfield.solve import STEP_LIMIT, described
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture, with_amounts
from jaxnet._models.motor import Bath
from jaxnet._models.parameters import parameter_names
from jaxnet._network import Network, Wiring
from jaxnet._network.topology import Deferred
from jaxnet._network.wiring import FACTORS, MARKS
from jaxnet._process.describe import build
from jaxnet._process.process import Member
from jaxnet._process.traffic import is_mixed
from jaxnet._sweeps import checkpoint as checkpoints
from jaxnet._sweeps import mixed, strands
from jaxnet._sweeps.dataset import labelled
from jaxnet._types import Numbers, Numeric, Options, Values

if TYPE_CHECKING:
    import xarray as xr

MAX_POINTS = 10_000_000
_STRAND = 32  # points
_CHUNK = 4_000_000  # segments times points on one core at a time
_DEVICE_CHUNK = 2**26  # and on an accelerator, where its compiler plans about 1 GB for them
_PROBED = 32  # points at which a checkpoint records what a user's model does
_FEWEST = 16  # segments, up to which all networks share one program
_CPU_ABREAST = 2  # strands under one vmap; a CPU gains nothing from more
_ABREAST = 1024  # on an accelerator. All wait for the slowest strand, and a checkpoint for all


class _Grid(NamedTuple):
    """Points in C order of `shape`, whose first axis is the network. `members` has a value for each."""

    wirings: list[Wiring]
    padded: list[Wiring]  # to a size that other sweeps share
    members: Member
    stranded: list[Deferred]
    whole: Bath | Model  # the model, with its parameters as an open mesh
    axes: dict[str, np.ndarray]
    shape: tuple[int, ...]

    def strand_length(self) -> int:
        """It depends on the job alone, so each point has the same start on any devices."""
        return max(1, min(_STRAND, math.prod(self.shape[1:]), _CHUNK // len(self.wirings[0].source)))

    def strands(self) -> np.ndarray:
        """Points (strand, place), padded with −1. They snake along the last axis, within a network."""
        order: np.ndarray = np.arange(math.prod(self.shape)).reshape(
            self.shape[0], -1, self.shape[-1] if self.axes else 1
        )
        order[:, 1::2] = order[:, 1::2, ::-1]
        order, length = order.reshape(self.shape[0], -1), self.strand_length()
        return np.pad(order, ((0, 0), (0, -order.shape[1] % length)), constant_values=-1).reshape(-1, length)

    def inputs(self, points: np.ndarray) -> tuple[Wiring, Member, np.ndarray]:
        place = np.unravel_index(np.where(points < 0, points[:, :1].clip(0), points), self.shape)
        network, members = place[0], jax.tree.map(lambda v: v[place], self.members._replace(units=None))
        wiring = self.padded[0]
        if len(self.wirings) > 1:
            wiring = jax.tree.map(lambda *v: np.stack(v), *(self.padded[k] for k in network[:, 0]))
        return wiring, members, (points >= 0).sum(1, np.int32)


def _common_wirings(given: Sequence[Wiring]) -> tuple[list[Wiring], list[Wiring]]:
    """With one structure, padded to the least shape that holds them all; and to a standard one."""
    wirings = [jax.tree.map(np.asarray, wiring) for wiring in given]
    if len({wiring.is_open for wiring in wirings}) > 1:
        raise ValueError("An ensemble cannot mix open and closed networks: sweep them apart.")
    for name in ("length", "routing", "entry", "exit", "detach", "filament", *MARKS, *FACTORS):
        if any(getattr(wiring, name) is not None for wiring in wirings):
            wirings = [
                w if getattr(w, name) is not None else w._replace(**{name: _neutral(w, name)})
                for w in wirings
            ]
    sizes = np.max([w.standard_size(_FEWEST) for w in wirings], 0).tolist()
    shared = [jax.tree.map(np.asarray, wiring.padded(*sizes)) for wiring in wirings]
    junctions, segments = max(w.n_junctions for w in wirings) + 1, max(len(w.source) for w in wirings)
    links = max(len(w.links.rate) if w.links else 0 for w in wirings)
    return wirings if len(wirings) == 1 else [w.padded(junctions, segments, links) for w in wirings], shared


def _neutral(wiring: Wiring, name: str) -> np.ndarray:
    if name == "filament":
        return np.arange(len(wiring.source), dtype=np.int32)
    return (
        np.ones(len(wiring.source))
        if name in ("length", "routing", *FACTORS)
        else np.zeros(wiring.n_junctions, bool if name in MARKS else float)
    )


def _axes(
    nets: Sequence[Network], kind: Any, parameters: dict[str, Numbers], detail: bool
) -> tuple[Any, ...]:
    """The `whole`, `axes` and `shape` of a `_Grid`."""
    if is_traced((nets, parameters)):
        raise ValueError("`sweep` cannot run under jit, vmap or grad. Use `solve` there.")
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    static = {field.name for field in fields if field.metadata.get("static")}
    axes = {k: np.asarray(v, float) for k, v in parameters.items() if k not in static and np.ndim(v)}
    for name, axis in axes.items():
        if axis.ndim != 1 or not len(axis):
            raise ValueError(f"`{name}` must be a number or a flat list of numbers, got shape {axis.shape}.")
    shape = (len(nets), *map(len, axes.values()))
    points, size = (
        math.prod(shape),
        max(getattr(net, "n_segments", 0) + getattr(net, "n_junctions", 0) for net in nets),
    )
    if points > MAX_POINTS:
        raise ValueError(f"The sweep has {points:,} points and the limit is {MAX_POINTS:,}: split it.")
    needed = points * (250 + 100 * size * detail) + 40 * size * len(nets)
    _resources.require_memory(needed, "This sweep", "Use fewer points, or leave `detail` off.")
    made = with_amounts if isinstance(kind, Mixture) else build
    whole = made(kind, parameters | dict(zip(axes, np.ix_(*axes.values()), strict=True)))
    if any(np.ndim(v) for v in jax.tree.leaves(made(kind, parameters | {k: v[0] for k, v in axes.items()}))):
        raise ValueError(
            "The model has arrays of its own. Give each as a keyword of `sweep`, to name its axis."
        )
    return whole, axes, shape


def _grid(nets: Sequence[Network], mesh: tuple[Any, ...], sites: Numeric | None, correlations: bool) -> _Grid:
    whole, axes, shape = mesh
    batches = [described(net, whole, sites, correlations, True) for net in nets]
    if not jax.tree.leaves(batches[0].members.law):
        raise ValueError(
            f"{type(whole).__name__} has no parameter to sweep here: give `density`, or use `solve`."
        )

    def spread(*values: Values) -> np.ndarray:
        return np.stack([np.broadcast_to(np.asarray(v, float_type()), shape[1:]) for v in values])

    members = jax.tree.map(spread, *(batch.members for batch in batches))
    wirings = _common_wirings([batch.wiring for batch in batches])
    return _Grid(*wirings, members, [batch.stranded for batch in batches], whole, axes, shape)


def _identity(
    grid: _Grid,
    kind: object,
    parameters: dict[str, Numbers],
    sites: Numeric | None,
    limit: np.integer,
    detail: bool,
    paired: Options,
) -> str:
    """This is format 1, in which a model stands with the first value of each axis. A function's gives all."""
    networks = [
        w._replace(passing=None).identity(junction.value)
        for w, junction in zip(grid.wirings, grid.stranded, strict=True)
    ]
    first: Any = grid.members.identity()
    fixed = paired
    if isinstance(kind, type | Model):
        first = jax.tree.map(lambda v: np.ravel(v)[0], grid.whole)
        fixed = {k: repr(v) for k, v in parameters.items() if k not in parameter_names(grid.whole)} | paired
        sites = None if sites is None else on_host(sites)
    else:
        networks.append([(w.roots, w.tips) for w in grid.wirings])  # type: ignore[arg-type]
    name, inputs = type(grid.whole).__name__, (networks, first, grid.axes)
    return _storage.fingerprint(
        "sweep", name, float_type().name, list(grid.axes), inputs, fixed, sites, limit, detail
    )


def _chunks(
    grid: _Grid, todo: np.ndarray, limit: np.int32, detail: bool, correlations: bool
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Solve the strands `todo`, and yield points and results as they come."""
    mesh, shared = (
        Mesh(np.array(_resources.devices(everywhere=True)), (strands.AXIS,)),
        len(grid.wirings) == 1,
    )
    on_cpu = _resources.for_cpu()
    chunk, most = (_CHUNK, _CPU_ABREAST) if on_cpu else (_DEVICE_CHUNK, _ABREAST)
    abreast = max(1, chunk // (todo.shape[1] * len(grid.wirings[0].source)))
    abreast = min(abreast, most, math.ceil(len(grid.strands()) / mesh.size))
    width = abreast * mesh.size

    def place(tree: PyTree, split: bool) -> PyTree:
        sharding = NamedSharding(mesh, PartitionSpec(strands.AXIS) if split else PartitionSpec())
        return jax.tree.map(
            lambda v: jax.make_array_from_callback(np.shape(v), sharding, np.asarray(v).__getitem__), tree
        )

    def run(start: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        points = todo[start : start + width]
        points = np.pad(points, ((0, width - len(points)), (0, 0)), constant_values=-1)
        wiring, *split = grid.inputs(points)
        arguments = place(wiring, not shared), *place(split, True), place(limit, False)
        found = strands.solve_strands(
            *arguments, mesh=mesh, shared=shared, detail=detail, correlations=correlations
        )
        if mesh.is_multi_process:
            found = multihost_utils.process_allgather(found, tiled=True)
        rows, own = {name: np.asarray(v)[points >= 0] for name, v in found.items()}, grid.wirings[0]
        for name in rows.keys() & strands.DETAILS:
            rows[name] = rows[name][:, : own.n_junctions if "junction" in name else len(own.ends()[0])]
        return points[points >= 0], rows

    starts = range(0, len(todo), width)
    yield from map(run, starts[:1])  # compiles once, before threads could each do so
    # One CPU device runs a chunk on one core, so give it a chunk per core.
    yield from _resources.in_threads(run, starts[1:], None if on_cpu and mesh.size == 1 else 1)


def sweep(
    net: Network | Sequence[Network],
    model: Model | Bath | Mixture | Callable[..., Model | Bath | Mixture],
    *,
    sites: Numeric | None = None,
    correlations: bool = False,
    detail: bool = False,
    checkpoint: _storage.PathLike | None = None,
    progress: bool | None = None,
    max_steps: int = MAX_STEPS,
    **parameters: Numbers,
) -> "xr.Dataset":
    """Solve on a grid of parameters, and on one network or a list of them.

    All devices share the work, and the numbers agree on any of them to the solver's tolerance. After
    `jax.distributed.initialize`, make the same call in every process: each gets the whole result, and only
    the first touches the checkpoint. A point that fails is NaN with `converged` false, and is warned of.

    Args:
        net: A network, or a list of them, which becomes the dimension `network`.
        model: A model's class, a model that has the other parameters, a function such as `motor.at`, which is
            called with arrays, or a `Mixture`. Mixed traffic is solved point by point.
        sites: As for `solve`.
        correlations: As for `solve`.
        detail: Whether to keep the values of every junction and segment.
        checkpoint: A file that is written about once a second, from which the same call resumes. If a model
            of your own has changed since, the sweep warns, keeps the file under another name, and starts
            again. Points that an earlier release found by a less accurate theory are kept, with a warning.
        progress: Whether to show a bar. By default a long sweep in a terminal or a notebook does.
        max_steps: The most Newton steps for a point.
        **parameters: The model's, each a number or a flat list, which becomes a dimension. For a `Mixture`
            they are its kinds' names, with concentrations in nM or obstacles per µm.

    Returns:
        An `xarray.Dataset` with `current`, `mean_density`, `regime`, `phase_fraction`, `converged`,
        `residual` and `steps`. Mixed traffic adds `kind_current`, `kind_density` and `kind_doubt`.

    >>> table = jn.sweep(jn.graphs.random_regular(20, c=3), jn.TASEP, density=[0.1, 0.5, 0.9])
    >>> table.regime.values.tolist()
    ['LD', 'LD-HD', 'HD']
    """
    nets = list(net) if isinstance(net, Sequence | Iterator) else [net]
    if not nets:
        raise ValueError("The list of networks is empty: give at least one.")
    limit = np.int32(whole_number("max_steps", max_steps, 0, STEP_LIMIT))
    whole, axes, shape = mesh = _axes(nets, model, parameters, detail)
    paired = {"correlations": 1} if correlations else {}  # a new setting joins the fingerprint only when set
    points, law, revision = math.prod(shape), np.zeros(0), {}
    if any(is_mixed(one, whole) for one in nets):
        grid, settings = None, (float_type().name, [*axes], axes, sites, limit, detail, paired)
        job = mixed.identity(nets, whole, *settings) if checkpoint else ""
    else:
        grid = _grid(nets, mesh, sites, correlations)
        job = _identity(grid, model, parameters, sites, limit, detail, paired) if checkpoint else ""
    if grid and checkpoint and not source.is_as_imported(type(whole)):
        sample = np.linspace(0, points - 1, min(points, _PROBED)).astype(int)
        law = checkpoints.probed(jax.tree.map(lambda v: v.ravel()[sample], grid.members))
    file, table = checkpoints.resume(checkpoint, job, law, points)
    if grid:
        joined = correlations and bool(grid.wirings[0].links)
        traced = grid.wirings[0].passing is not None and bool(np.any(grid.members.law.size > 1))
        revision = checkpoints.revision(table, points, grid.members.sites is not None, joined, traced)
    solved = table.pop("solved", np.zeros(points, bool))
    resumed, options = (
        int(solved.sum()),
        {"sites": sites, "correlations": correlations, "max_steps": max_steps},
    )
    if grid:
        chunks = _chunks(grid, (plan := grid.strands())[~solved[plan[:, 0]]], limit, detail, correlations)
    else:
        chunks = mixed.points(nets, whole, shape, solved, detail, **options)

    def save() -> float:
        """Returns when to save next: soon, but without spending over a twentieth of the time on it."""
        began = monotonic()
        if file and table:
            with _storage.going_on("sweep"):
                checkpoints.save(file, job, law, {"solved": solved, **revision, **table})
        return monotonic() + max(1, 20 * (monotonic() - began))

    quiet = True if jax.process_index() else None if progress is None else not progress
    due = 0.0
    try:
        with tqdm(total=points, initial=resumed, unit="point", delay=2, disable=quiet) as bar:
            for index, found in chunks:
                table = table or {k: np.zeros((points, *v.shape[1:]), v.dtype) for k, v in found.items()}
                for field, values in found.items():
                    table[field][index] = values
                solved[index] = True
                bar.update(len(index))
                due = save() if monotonic() > due else due
    finally:
        save()
    if failed := int((~table["converged"]).sum()):
        message = f"{failed} of {points} points did not converge and are NaN: see `converged`."
        warnings.warn(message + " Raise `max_steps`, or turn on float64.", RuntimeWarning, 2)
    data = labelled(table, nets, whole, axes, grid.members.units.current if grid else None)
    data = data.isel(network=0, drop=True) if isinstance(net, Network) else data
    details = {
        "model": type(whole).__name__.replace("Bath", "Motor"),
        "format_version": _storage.FORMAT_VERSION,
        "resumed_points": resumed,
    }
    return data.assign_attrs(
        details | paired | ({} if isinstance(sites, bool | None) else {"sites": float(np.asarray(sites))})
    )
