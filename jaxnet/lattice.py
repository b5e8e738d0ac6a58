"""The exclusion process itself, as pure functions of a key and a state.

They work under `jit`, `lax.scan` and `vmap`, over keys and over a model's parameters. `simulate` runs the
same kernels, and adds averages, error bars and checkpoints.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Float, Int

from jaxnet import _storage
from jaxnet._checks import Scalar, in_range, is_traced, nan_where, outside, passes
from jaxnet._compiled import jit
from jaxnet._lattice import cells, crowd, layout, parallel, sequential
from jaxnet._lattice.layout import Layout, Moves
from jaxnet._lattice.simulate import as_key, check_size, chosen_kernel
from jaxnet._models.base import Model
from jaxnet._models.motor import Bath
from jaxnet._network import Network
from jaxnet._process.process import Process, Units
from jaxnet._process.start import Start
from jaxnet._results import Occupied, site_profiles

__all__ = ["Lattice", "advance", "init"]

_POISSON_MEAN = 256  # JAX draws Poisson numbers in float32, which is exact enough only for small means
_LEAST_TRIES, _TRIES_PER_SLOT = 2**14, 8  # in one round of the sequential kernel, to outweigh its set-up
_SPAN = 32  # steps of time in one call of the parallel kernel, whose clocks are float32
_MAX_ROUNDS = 2**30
_SURE = 1e-6  # a chance this near 0 or 1 counts as that far, so that any number of particles can be placed


@dataclasses.dataclass(frozen=True)
class _Geometry:
    """What never changes. Equal networks compare equal, and so share compiled code."""

    identity: str
    kernel: str
    size: int
    layout: Layout = dataclasses.field(compare=False, repr=False)


class Lattice(Occupied):
    """Which sites are filled, at `time`. Under `vmap` and `scan`, all it gives has their leading axes.

    If a traced parameter or duration was out of range, `time` and the densities are NaN.
    """

    time: Float[Array, "*batch"]
    _rows: Array = eqx.field(repr=False)
    _rates: tuple[Any, Any, Any] = eqx.field(repr=False)  # q, exchange per site, Langmuir density
    _units: Units = eqx.field(repr=False)
    _geometry: _Geometry = eqx.field(static=True, repr=False)
    _crowd: Any = eqx.field(
        default=None, repr=False
    )  # the law, sites and pool of a process that is not plain

    @property
    def free_concentration(self) -> Float[Array, "*batch"] | None:
        """What is left in solution, in nM, if the motors were given a `volume`."""
        if self._crowd is None or (pool := self._crowd[2]) is None:
            return None
        bound = self._known(self._rows[..., : self._geometry.layout.junction_rows[-1] + 1]).sum(-1)
        return pool.concentration * (1 - bound / (pool.loads * self._crowd[1]))  # type: ignore[no-any-return]

    @property
    def sites(self) -> Int[np.ndarray, " segments"]:
        """The number of sites on each segment. A link has none."""
        where = self._geometry.layout
        return np.pad(where.sites, (0, len(where.link_slots)))

    @property
    def occupancy(self) -> Bool[Array, "*batch sites"]:
        """Whether each site is filled: those of all segments in order, each from its minus end."""
        if not is_traced(self.time) and np.isnan(self.time).any():
            raise ValueError("A parameter or duration of this lattice was out of range: correct it.")
        return self._rows[..., self._geometry.layout.segment_rows] > 0

    def _known(self, values: Array) -> Array:
        return 0 * self.time[..., None] + values.astype(float)  # NaN with the time, in derivatives too

    @property
    def junction_density(self) -> Float[Array, "*batch junctions"]:
        """1 where a junction is filled, and else 0."""
        return self._known(self._rows[..., self._geometry.layout.junction_rows])

    @property
    def segment_density(self) -> Float[Array, "*batch segments"]:
        """The filled fraction of each segment."""
        sites, filled = self.sites, (self._rows[..., self._geometry.layout.segment_rows] > 0).astype(np.int32)
        counts = jnp.zeros((*filled.shape[:-1], len(sites)), np.int32)
        counts = counts.at[..., np.repeat(np.arange(len(sites)), sites)].add(filled, indices_are_sorted=True)
        return self._known(counts / jnp.broadcast_to(np.maximum(sites, 1), counts.shape))

    def profiles(self, cells: int = 50) -> Float[Array, "*batch segments cells"]:
        """The filled fraction of `cells` equal parts of each segment."""
        return jnp.asarray(site_profiles(self.occupancy, self.sites, cells))

    def on_sites(self, counts: np.ndarray) -> Any:
        return self.occupancy.astype(float) if np.array_equal(counts, self.sites[: len(counts)]) else None


@jax.jit
def _filled(key: Array, chance: Array, conserved: Array, density: Array) -> Array:
    """Where particles are conserved, the right number of them go to the sites with the best odds."""
    noise, near = jax.random.uniform(key, chance.shape), jnp.clip(chance, _SURE, 1 - _SURE)
    rank = jnp.argsort(jnp.argsort(noise / (1 - noise) * (1 - near) / near))
    return jnp.where(conserved, rank < jnp.floor(density * len(chance) + 0.5), noise < chance)


def init(
    net: Network,
    model: Model | Bath,
    *,
    sites: int | bool | None = None,
    key: Any,
    start: Any = None,
    kernel: str | None = None,
) -> Lattice:
    """A random lattice at time 0. `sites` and `start` are as for `evolve`.

    A closed network without exchange holds round(density × all sites) particles in any case. The model's
    parameters and `start` may be traced, but not the network, nor a motor's step, size or rates at its ends.
    `kernel` is "sequential" (the default on a CPU) or "parallel".

    >>> import jaxnet as jn
    >>> state = init(jn.graphs.ring(2), jn.TASEP(0.3), sites=9, key=jax.random.key(0))
    >>> state = advance(state, 10.0, jax.random.key(1))
    >>> int(state.occupancy.sum() + state.junction_density.sum()), float(state.time)
    (6, 10.0)
    """
    _refuse_slopes((model, start))
    batch, wiring, counts = layout.described(net, model, sites, "`lattice.init`")
    if batch.shape:
        raise ValueError("A lattice has one set of parameters. For several, use `jax.vmap`.")
    check_size(net, counts, models=1, replicas=1, packed=False)
    where, kernel = Layout.of(wiring, counts.astype(np.int64)), chosen_kernel(kernel, batch)
    (density, q, omega, *_), sites, units, *_ = batch.members
    density, omega = (0.0 if v is None else v for v in (density, omega))
    process = Process(wiring, batch.members.law, sites, batch.members.pool)
    first, valid = Start.resting(process) if start is None else Start.of(start, net), batch.valid
    for fault in first.excesses(batch):
        valid &= passes(*fault, throw=False)
    chance, size = first.sites(where.sites), crowd.size_of(process)
    conserved = (jnp.asarray(omega) == 0) & (not wiring.is_open)
    word = np.uint8 if kernel == "sequential" else np.uint32
    rows = jnp.zeros(layout.count_slots(where) + 3, word).at[-1].set(1)  # the last is the full reservoir
    filled = _filled(
        as_key(key), chance if size == 1 else crowd.chances(where, size, chance), conserved, density
    )
    if not process.is_plain:
        noise = jax.random.uniform(jax.random.fold_in(as_key(key), 1), chance.shape)
        filled = crowd.spaced(where, process, filled, noise)
    rates = [jnp.asarray(v, float) if is_traced(v) or v else None for v in (q, 2 * omega / sites)]
    return Lattice(
        nan_where(jnp.zeros((), float), ~valid | outside(chance, 0, 1).any(), (model, start)),
        rows.at[np.r_[where.segment_rows, where.junction_rows]].set(filled.astype(word)),
        (rates[0], rates[1], jnp.asarray(density, float)),
        units,
        _Geometry(_storage.fingerprint(wiring, where.sites), kernel, size, where),
        None if process.is_plain else jax.tree.map(lambda v: jnp.asarray(v, float), process[1:]),
    )


@jax.custom_jvp
def _without_slope(given: Any) -> Any:
    return given


@functools.partial(_without_slope.defjvp, symbolic_zeros=True)
def _refuse_slope(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "A lattice changes by jumps, so a gradient through it would be 0 whatever the true slope is. "
        "For that you must use `solve` or `evolve`, or take differences of `simulate`. To hold the lattice "
        "fixed, apply `jax.lax.stop_gradient` to what it is given."
    )


def _refuse_slopes(given: Any) -> None:
    if traced := [leaf for leaf in jax.tree.leaves(given) if is_traced(leaf)]:
        _without_slope(traced)


def _rounds(total: Array, most: float) -> tuple[Array, Array]:
    """`total` in equal parts of at most `most`: their number and size."""
    count = jnp.ceil(total / most)
    return count.astype(np.int32), (total / jnp.maximum(count, 1)).astype(np.float32)


def _in_turn(key: Array, rows: Array, table: Moves, span: Array, reservoirs: bool) -> Array:
    slots = len(table.left)
    most = max(_LEAST_TRIES, _TRIES_PER_SLOT * slots)
    count, mean = _rounds(span * (slots / sequential.useful_share(slots)), most)
    parts, piece = -(-most // _POISSON_MEAN), sequential.piece_for(most)

    def one_round(k: Array, rows: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, k), (2, 2), np.uint32)
        counting, moving = (jax.random.wrap_key_data(pair, impl="threefry2x32") for pair in bits)
        tries = jax.random.poisson(counting, mean / parts, (parts,), np.int32).sum()
        return sequential.advance(moving, rows, table, tries, piece, False, reservoirs)

    return jax.lax.fori_loop(np.int32(0), count, one_round, rows)  # type: ignore[no-any-return]


def _at_once(key: Array, rows: Array, table: cells.Cells, size: int, duration: Array) -> Array:
    count, part = _rounds(duration, _SPAN)

    def one_span(k: Array, rows: Array) -> Array:
        return parallel.advance(jax.random.fold_in(key, k), rows, table, size, part)

    return jax.lax.fori_loop(np.int32(0), count, one_span, rows)  # type: ignore[no-any-return]


@jit()
def _advance(state: Lattice, duration: Array, key: Array) -> Lattice:
    where, size, in_turn = (
        state._geometry.layout,
        state._geometry.size,
        state._geometry.kernel == "sequential",
    )

    def moved(key: Array, rows: Array, rates: tuple[Any, Any, Any], duration: Array) -> Array:
        given = (*rates[:2], rates[2][None]) if state._crowd is None else None
        process = cells.plain(where, *given) if given else Process(where.wiring, *rates)
        if not in_turn:
            table = jax.tree.map(jnp.asarray, cells.cells(where, process, size))
            return _at_once(key, rows[:, None], table, size, duration)[:, 0]
        moves, rate = layout.moves(where, *given) if given else crowd.moves(where, process, size)
        reservoirs, span = (
            where.wiring.is_open or moves.attach is not None,
            jnp.where(duration > 0, duration * rate, 0),
        )
        return _in_turn(key, rows[:, None], jax.tree.map(jnp.asarray, moves), span, reservoirs)[:, 0]

    steps = state._units.in_steps(duration)
    time = jnp.where(outside(steps, 0, _MAX_ROUNDS), jnp.nan, state.time + duration)
    # In lockstep, a batch of sequential runs would copy its lattices at every move.
    run = sequential_vmap(moved) if in_turn else moved
    rows = run(
        key,
        state._rows,
        *jax.lax.stop_gradient((state._crowd or state._rates, jnp.where(jnp.isnan(time), 0, steps))),
    )
    return dataclasses.replace(state, time=nan_where(time, jnp.isnan(time), (state, duration)), _rows=rows)


def advance(state: Lattice, duration: Scalar, key: Any) -> Lattice:
    """The lattice a `duration` later: seconds for a motor, else 1/p. It is exact, whatever the length.

    Use a new key for every call. Lattices that share their keys share their moves, and are not independent.
    """
    if not isinstance(state, Lattice) or state.time.ndim or np.ndim(duration):
        raise ValueError(
            "`advance` takes one lattice from `init`, and one duration. For several, use `jax.vmap`."
        )
    _refuse_slopes((state, duration))
    return _advance(state, in_range("duration", duration, 0, _MAX_ROUNDS, defer=True), as_key(key))  # type: ignore[no-any-return]
