"""How each kernel moves a `Lattice`, with nothing left to the host but what would crawl on a device."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from jaxnet import _resources
from jaxnet._compiled import jit
from jaxnet._lattice import cells, general, layout, parallel, sequential
from jaxnet._lattice.board import Board
from jaxnet._lattice.general import Motors
from jaxnet._lattice.layout import Layout
from jaxnet._lattice.rules import rules_of, shape_of
from jaxnet._process.process import Process
from jaxnet._process.transitions import OnBonds, OnSites, Transitions, transitions_of
from jaxnet._types import Values

_POISSON_MEAN = 256  # JAX draws Poisson numbers in float32, which is exact enough only for small means
_LEAST_TRIES, _TRIES_PER_SLOT = 2**14, 8  # in one round of the sequential kernel, to outweigh its set-up
_SPAN = 32  # steps of time in one call of the parallel kernel, whose clocks are float32


@dataclasses.dataclass(frozen=True)
class Geometry:
    """What never changes. Equal networks compare equal, and so share compiled code."""

    identity: str
    kernel: str
    size: int
    is_simple: bool
    layout: Layout = dataclasses.field(compare=False, repr=False)
    blank: Transitions = dataclasses.field(compare=False, repr=False)  # the table, without its rates
    names: tuple[str, ...] = ()  # of the kinds, if the traffic is mixed

    @functools.cached_property
    def board(self) -> Board:
        return Board.of(self.layout, self.blank)

    def table(self, rates: PyTree) -> Transitions:
        if not self.names:
            return transitions_of(Process(self.layout.wiring, *rates))._replace(size=self.size)
        rows = {name: row._replace(rate=rates.rows[name]) for name, row in self.blank.rows.items()}
        kinds = (kind._replace(pool=pool) for kind, pool in zip(self.blank.kinds, rates.pools, strict=True))
        return self.blank._replace(rows=rows, kinds=tuple(kinds))

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Where the kernel keeps them: (lane, row)."""
        if self.kernel != "general":
            return rows[None]
        return self.board.spot(self.board.sites_of(rows)[None], np.arange(self.board.lanes)[:, None])


class MixedRates(NamedTuple):
    """The rates of each row; and for each kind, the motors and the concentration of its pool, or None."""

    rows: dict[str, OnBonds | OnSites]
    pools: tuple[Values | None, ...]
    concentrations: tuple[Array | None, ...]


def without_rates(table: Transitions) -> Transitions:
    rows = {name: row._replace(rate=None) for name, row in table.rows.items()}  # type: ignore[arg-type]
    return table._replace(
        rows=rows, pool=None, kinds=tuple(kind._replace(pool=None, fixed=None) for kind in table.kinds)
    )


def _rounds(total: Array, most: float) -> tuple[Array, Array]:
    """`total` in equal parts of at most `most`: their number and size."""
    count = jnp.ceil(total / most)
    return count.astype(np.int32), (total / jnp.maximum(count, 1)).astype(np.float32)


def _in_turn(key: Array, rows: Array, table: Transitions, geometry: Geometry, duration: Array) -> Array:
    where = geometry.layout
    moves, rate = jax.tree.map(
        jnp.asarray,
        layout.moves(where, table, 1) if geometry.is_simple else layout.uneven_moves(where, table),
    )
    slots, span = len(moves.left), jnp.where(duration > 0, duration * rate, 0)
    most = max(_LEAST_TRIES, _TRIES_PER_SLOT * slots)
    count, mean = _rounds(span * (slots / sequential.useful_share(slots)), most)
    parts, piece = -(-most // _POISSON_MEAN), sequential.piece_for(most)

    def one_round(k: Array, rows: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, k), (2, 2), np.uint32)
        counting, moving = (jax.random.wrap_key_data(pair, impl="threefry2x32") for pair in bits)
        tries = jax.random.poisson(counting, mean / parts, (parts,), np.int32).sum()
        return sequential.advance(moving, rows, moves, tries, piece, False, layout.has_reservoirs(table))

    return jax.lax.fori_loop(np.int32(0), count, one_round, rows[:, None])[:, 0]


def _at_once(key: Array, rows: Array, table: Transitions, geometry: Geometry, duration: Array) -> Array:
    (count, part), tries = (
        _rounds(duration, _SPAN),
        jax.tree.map(jnp.asarray, cells.cells(geometry.layout, table)),
    )

    def one_span(k: Array, held: Array) -> Array:
        return parallel.advance(jax.random.fold_in(key, k)[None], held, tries, geometry.size, part)

    held = jax.lax.fori_loop(np.int32(0), count, one_span, parallel.packed(rows[:, None, None], tries))
    return parallel.unpacked(held, tries, len(rows))[:, 0, 0]


def _by_motor(key: Array, motors: Motors, table: Transitions, geometry: Geometry, duration: Array) -> Motors:
    rules, shape = rules_of(table, geometry.board, motors.bound, least=1)[0], shape_of(table, geometry.board)
    return general.advance(key, motors, rules, shape, 0 * duration, duration)[0]


_KERNELS: dict[str, Any] = {"sequential": _in_turn, "parallel": _at_once, "general": _by_motor}


def _moved(
    geometry: Geometry,
    key: Array,
    held: PyTree,
    rates: PyTree,
    duration: Array,
) -> PyTree:
    return _KERNELS[geometry.kernel](key, held, geometry.table(rates), geometry, duration)


@jit(static_argnums=0)
def _each(geometry: Geometry, *given: PyTree) -> PyTree:
    return sequential_vmap(functools.partial(_moved, geometry))(*given)


def _one_by_one(
    geometry: Geometry,
    key: Array,
    held: PyTree,
    *rest: PyTree,
) -> PyTree:
    """On the host, since an accelerator would need several launches for each try."""
    if _resources.for_cpu():
        return _each(geometry, key, held, *rest)
    kind = jax.random.key_impl(key)

    @_resources.with_settings
    def on_host(bits: Array, *given: PyTree) -> Motors:
        with jax.default_device(_resources.hosts()[0]):
            return _each(geometry, jax.random.wrap_key_data(bits, impl=kind), *given)

    return jax.pure_callback(on_host, held, jax.random.key_data(key), held, *rest, vmap_method="sequential")


def moved(geometry: Geometry, *given: PyTree) -> PyTree:
    """For a key, what is held, the rates and a duration. Only parallel lattices are batched in lockstep, in
    which the others would be copied at every move."""
    return (_moved if geometry.kernel == "parallel" else _one_by_one)(geometry, *given)
