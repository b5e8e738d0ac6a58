"""`expect`, as a function that JAX can transform, and its result."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from jaxnet import _resources
from jaxnet._checks import check_range, is_traced, on_host, whole_number
from jaxnet._compiled import product
from jaxnet._expected.readings import shapes_of
from jaxnet._expected.task import Averages, Task
from jaxnet._lattice.draws import seed_of
from jaxnet._lattice.job import BLOCKS
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture, Obstacle, kinds_of
from jaxnet._models.motor import Bath
from jaxnet._models.parameters import prepared
from jaxnet._network import Network
from jaxnet._results import MAX_CELLS, Events, Initial, Result, table_of, with_kinds
from jaxnet._summaries import numbers
from jaxnet._types import Key, Options, Values

if TYPE_CHECKING:
    import xarray as xr

_WITH_ERRORS = "junction_density", "segment_density", "segment_current", "density", "current"


class Expectation(Result):
    """The time averages of `expect`, which have slopes; and their standard errors, which have none."""

    junction_density: Float[Array, "*batch junctions"]
    junction_density_error: Float[Array, "*batch junctions"]
    segment_density: Float[Array, "*batch segments"]
    segment_density_error: Float[Array, "*batch segments"]
    segment_current: Float[Array, "*batch segments"]
    segment_current_error: Float[Array, "*batch segments"]
    density: Float[Array, "*batch"]
    density_error: Float[Array, "*batch"]
    current: Float[Array, "*batch"]
    current_error: Float[Array, "*batch"]
    current_out: Float[Array, "*batch segments"]
    _profiles: Array = eqx.field(repr=False)
    _events: Events = eqx.field(repr=False)
    _sites: Array = eqx.field(repr=False)

    def profiles(self, cells: int | None = None) -> Float[Array, "*batch segments cells"]:
        """The density along each segment, in the `cells` that `expect` was given."""
        if cells not in (None, self._profiles.shape[-1]):
            raise ValueError(
                f"This result has {self._profiles.shape[-1]} cells. Give `expect` cells={cells}."
            )
        return self._profiles

    def has_profiles(self) -> bool:
        return False

    def events(self) -> Events:
        return self._events

    def site_counts(self) -> Array:
        return self._sites

    def summary_rows(self) -> dict[str, str]:
        rows = {"density": numbers(self.density, self.density_error)}
        return rows | {"current": self.per_time(self.current, self.current_error)} | self.pool_row()

    def to_xarray(self, net: Network | None = None) -> "xr.Dataset":
        """A labelled table. With `net`, junctions have their names, and segments their ends and lengths."""
        return table_of(self, [name + end for name in _WITH_ERRORS for end in ("", "_error")], net)


def _run(
    task: Task, shape: tuple[int, ...], varied: tuple[bool, ...], seed: Values, traced: Sequence[Array]
) -> PyTree:
    """`shape` is that of the values, and then the number of segments."""

    def run(seed: np.ndarray, traced: Sequence[np.ndarray]) -> Averages:
        with jax.enable_x64(True), jax.default_device(_resources.hosts()[0]):
            return task.run(seed, traced, varied)

    *values, segments = shape
    parameters = sum(jnp.size(leaf) for leaf, wanted in zip(traced, varied, strict=True) if wanted)
    _resources.require_memory(
        32 * math.prod(values) * parameters, "These slopes", "Use fewer `cells` or `batches`."
    )
    shapes = Averages(tuple(values), tuple(values), (segments + 2,), (*values, parameters))
    return _resources.from_host(run, shapes, seed, traced)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _averages(task: Task, shape: tuple[int, ...], seed: Values, traced: Sequence[Array]) -> PyTree:
    return _run(task, shape, (False,) * len(traced), seed, traced)[:-1]


_with_slopes = jax.custom_jvp(_run, nondiff_argnums=(0, 1, 2))


@_with_slopes.defjvp
def _refuse_curvature(*_: object) -> NoReturn:
    raise ValueError(
        "`expect` has first derivatives only. For second ones use `solve`, or take differences of its slopes."
    )


@functools.partial(_averages.defjvp, symbolic_zeros=True)
def _change(
    task: Task,
    shape: tuple[int, ...],
    primals: PyTree,
    tangents: PyTree,
) -> PyTree:
    varied = tuple(not isinstance(change, SymbolicZero) for change in tangents[1])
    values, errors, sites, slopes = _with_slopes(task, shape, varied, *primals)
    changes = [jnp.ravel(change) for change, wanted in zip(tangents[1], varied, strict=True) if wanted]
    change = product(slopes, jnp.concatenate(changes)) if changes else 0 * values
    return (values, errors, sites), (change, jnp.zeros_like(errors), jnp.zeros_like(sites))


def _fields(flat: Values, shapes: dict[str, tuple[int, ...]]) -> dict[str, Values]:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = (jnp if is_traced(flat) else np).split(
        flat if is_traced(flat) else np.asarray(flat), ends[:-1], -1
    )
    return {
        name: part.reshape(part.shape[:-1] + shapes[name]) for name, part in zip(shapes, parts, strict=True)
    }


def expect(
    net: Network,
    model: Model | Bath | Mixture,
    *,
    sites: int | bool | None = None,
    time: float,
    warmup: float | None = None,
    key: Key,
    replicas: int = 1,
    start: Initial = None,
    cells: int = 1,
    batches: int | None = None,
) -> Expectation:
    """`simulate` as a pure function, whose steady averages have first derivatives, forward and in reverse.

    One run gives the slopes in every rate, concentration and decoration, by likelihood ratios. It warns if
    the run is too short beside the traffic's memory. It works under `jit`, `vmap`, `grad` and `jacfwd`, and
    runs on the host. A second derivative is an error.

    It cannot vary a rate that is 0, what lays out the lattice (`step`, `size` and lengths), or a number of
    motors or fixed obstacles that never changes. Such a slope is 0, with a warning. The slopes in a pool of a
    few motors, nearly all of them bound, are approximate.

    Args:
        net: The network.
        model: As for `solve`.
        sites: As for `simulate`.
        time: How long to measure: in seconds for a motor, else in 1/p.
        warmup: How long to run before that. By default a fifth of `time`.
        key: A JAX key or a whole number.
        replicas: The number of independent runs that are averaged.
        start: As for `evolve`.
        cells: The equal parts of each segment in the result's `profiles`.
        batches: With this, the result has a leading axis for so many parts of the time. A slope's error is
            the spread of theirs over the root of their number.

    Returns:
        A result with the densities and currents of a `Run`.

    >>> def density(level):
    ...     return jn.expect(jn.graphs.ring(1), jn.TASEPLK(level, 2.0), sites=9, time=2e6, key=0).density
    >>> round(float(jax.grad(density)(0.3)))
    1
    """
    if is_traced((time, warmup, sites)):
        raise ValueError("`time`, `warmup` and `sites` cannot be traced: give `expect` plain numbers.")
    if not isinstance(net, Network):
        raise TypeError(f"`expect` takes a network and then a model, got {type(net).__name__} first.")
    check_range("time", time, 0, 1e15, positive=True)
    check_range("warmup", warmup := time / 5 if warmup is None else warmup, 0, 1e15)
    model, batch = prepared(model)
    if batch:
        raise ValueError("`expect` takes one set of parameters. For several, use `jax.vmap`.")
    paths, structure = jax.tree.flatten_with_path(
        (net, model, jax.lax.stop_gradient(start) if is_traced(start) else start)
    )
    traced = [
        (path, on_host(leaf) if leaf.dtype.kind == "f" else leaf) for path, leaf in paths if is_traced(leaf)
    ]
    task = Task(
        structure,
        [None if is_traced(leaf) else leaf for _, leaf in paths],
        [next((v.name for v in path[::-1] if hasattr(v, "name")), "start").lstrip("_") for path, _ in traced],
        sites,
        float(time),
        float(warmup),
        whole_number("replicas", replicas, 1),
        whole_number("cells", cells, 1, max(MAX_CELLS // net.n_segments, 1)),
        1 if batches is None else whole_number("batches", batches, 2, BLOCKS // 2),
    )
    kinds, shapes = kinds_of(model), shapes_of(net, task.cells)
    shape = task.batches, len(kinds) + (len(kinds) > 1), sum(map(math.prod, shapes.values())), net.n_segments
    *flat, counts = _averages(task, shape, _seed(key), [leaf for _, leaf in traced])
    values, errors = (_fields(v[0] if batches is None else v, shapes) for v in flat)
    lead, results = (task.batches,) * (batches is not None), []
    for number, kind in enumerate([None] * (len(kinds) > 1) + [*kinds.values()]):
        own, noise = (
            {k: v[:, number] if lead else v[number] for k, v in each.items()} for each in (values, errors)
        )
        fields: Options = {name: own[name] for name in (*_WITH_ERRORS, "current_out")}
        fields |= {f"{name}_error": noise[name] for name in _WITH_ERRORS}
        fields |= {"_profiles": own["profiles"], "_events": Events(*(own[name] for name in Events._fields))}
        alike = {"_sites": counts[:-2], "_true_sites": counts[-2], "_weight": counts[-1]}
        fields |= {name: jnp.broadcast_to(v, lead + v.shape) for name, v in alike.items()}
        if isinstance(kind, Bath) and kind.volume is not None:
            fields["free_concentration"] = kind.concentration * (1 - own["held"] / kind.pool)
        results.append(Expectation(**jax.tree.map(jnp.asarray, fields), time_unit=_time_unit(model)))
    fixed = tuple(name for name, one in kinds.items() if isinstance(one, Obstacle) and one.lifetime is None)
    return with_kinds(results, tuple(kinds), fixed, net.lanes)


def _seed(key: Any) -> Values:
    if not is_traced(key):
        with jax.ensure_compile_time_eval():
            return np.array(seed_of(key), np.uint32)
    is_number = not key.ndim and not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(jax.random.key(key) if is_number else key)


def _time_unit(model: Model | Bath | Mixture) -> str:
    return "s" if isinstance(model, Mixture) or (isinstance(model, Bath) and model.in_seconds) else "1/p"
