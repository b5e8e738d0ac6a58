"""Runs of the parallel kernel. All replicas on a device advance, and are looked at, in one call."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnet import _resources
from jaxnet._compiled import jit
from jaxnet._lattice import layout, parallel
from jaxnet._lattice.cells import Cells, cells
from jaxnet._lattice.job import MAX_LOOKS, Call, Job, Measured, Schedule, Share
from jaxnet._lattice.layout import Moves, footprint
from jaxnet._lattice.looks import Looked, Looks, mobile
from jaxnet._lattice.sampling import unpack
from jaxnet._lattice.streams import KERNEL_OPTIONS
from jaxnet._types import Values

_MOST_SITES = 2**28  # of all lattices in a batch, which then takes about 2 GB. More would be no faster
_packed, _unpacked = jit()(parallel.packed), jit(static_argnums=2)(parallel.unpacked)


class Tables(NamedTuple):
    cells: Cells
    moves: Moves
    path: Values
    replicas: Values  # their numbers


def sample(
    seed: Array, held: Array, tables: Tables, span: Array, count: Array, size: int
) -> tuple[Array, Looked]:
    """Advance by a `span` and look, `count` times. A replica's tries depend on its number alone."""
    (tries, moves, path, replicas), key = tables, jax.random.wrap_key_data(seed, impl="threefry2x32")
    slots = len(moves.left)

    def advance(k: Array, carry: tuple[Array, Looked]) -> tuple[Array, Looked]:
        keys, counts = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, k), replicas), carry[1]
        held = parallel.advance(keys, carry[0], tries, size, span)
        rows = parallel.unpacked(held, tries, slots + layout.SPARE_ROWS)
        seen = jax.tree.map(lambda v: v.sum(2, np.uint32), (rows[:slots], *mobile(rows, moves, size)))
        full, ahead, back = jax.tree.map(jnp.add, counts[:3], seen)
        return held, Looked(full, ahead, back, seen[0], counts.frames.at[k].set(rows[path, 0, 0]))

    zero, frames = jnp.zeros((slots, held.shape[1]), np.uint32), jnp.zeros((MAX_LOOKS, len(path)), np.uint8)
    empty = Looked(zero, zero, zero if size > 1 else None, zero, frames)
    return lax.fori_loop(np.int32(0), count, advance, (held, empty))


_sample = jit(static_argnames="size", compiler_options=KERNEL_OPTIONS)(sample)


@dataclasses.dataclass
class Batches:
    """All replicas of some models. Each batch has its `tables`, and its words in `held`."""

    looks: Looks
    shares: list[Share]
    tables: list[Tables]
    held: list[Array] = dataclasses.field(default_factory=list)

    @property
    def models(self) -> slice:
        return self.shares[0].models

    def advance(self, number: int, call: Call) -> list[Measured] | None:
        """The outcome depends on the call and the state alone."""
        rng = np.random.default_rng([*self.looks.job.seed, self.shares[0].kind, 0, 1, number])
        bits, times = (
            rng.integers(2**32, size=2, dtype=np.uint32),
            (np.float32(call.interval), np.int32(call.looks)),
        )

        def one(k: int) -> Looked:
            with jax.enable_x64(False):
                self.held[k], counts = _sample(
                    bits, self.held[k], self.tables[k], *times, size=footprint(self.looks.table)
                )
            return jax.device_get(counts)

        first, *rest = _resources.in_threads(one, range(len(self.held)), _at_once())
        total = jax.tree.map(lambda *parts: sum(parts), first, *rest)._replace(frames=first.frames)
        return [self.looks.measured(total, call)] if call.block >= 0 else None

    def fill(self, rows: np.ndarray) -> None:
        """`rows` are (row, model, replica)."""
        self.held = [_packed(rows[..., np.asarray(own.replicas)], own.cells) for own in self.tables]

    def saved(self) -> Iterator[dict[str, np.ndarray]]:
        batches = zip(self.held, self.tables, strict=True)
        rows = np.concatenate([_unpacked(held, own.cells, len(own.cells.owner)) for held, own in batches], 2)
        return ({"rows": rows[..., share.replicas]} for share in self.shares)

    def restore(self, saved: Iterator[dict[str, np.ndarray]], looks: int) -> None:
        """A released checkpoint has a bit for each replica of each model."""
        count, models = len(self.tables[0].cells.owner), self.models.stop - self.models.start
        parts = [
            own["rows"] if "rows" in own else unpack(own["state"][:count], models * len(share.replicas))
            for share, own in zip(self.shares, saved, strict=False)
        ]
        self.fill(np.concatenate([part.reshape(count, models, -1) for part in parts], 2))


def _at_once() -> int:
    """Batches: one for each device, or for each core of a CPU."""
    return max(len(_resources.devices()), _resources.cores() * _resources.for_cpu())


def _batches(job: Job, schedule: Schedule, shares: list[Share], devices: Iterator[jax.Device]) -> Batches:
    (models, _, kind), where, table = shares[0], job.layout, job.shared_table(shares[0].models)
    rows = np.zeros((job.replicas, models.stop - models.start, where.junction_rows[-1] + 1), np.uint8)

    def fill(replica: int) -> None:
        for model, own in enumerate(rows[replica], models.start):
            own[job.occupied(model, kind, replica)] = 1

    list(_resources.in_threads(fill, range(job.replicas)))
    shared, count = (
        (cells(where, table), layout.bonds(where, table, 1), job.padded_path),
        math.ceil(rows.size / _MOST_SITES),
    )
    numbers = np.array_split(
        np.arange(job.replicas, dtype=np.uint32), min(max(count, _at_once()), job.replicas)
    )
    tables = [jax.device_put(Tables(*shared, own), next(devices)) for own in numbers]
    found = Batches(Looks.of(job, table, job.replicas, schedule.block), shares, tables)
    found.fill(rows.T)
    return found


def streams(job: Job, schedule: Schedule) -> list[Batches]:
    devices, groups = (
        itertools.cycle(_resources.devices()),
        itertools.groupby(job.divided(), lambda share: share.models),
    )
    return [_batches(job, schedule, list(shares), devices) for _, shares in groups]
