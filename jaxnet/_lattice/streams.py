"""Runs of the bit-packed kernels: the lanes that share their tries, and what looks at them have seen."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnet._compiled import CPU_OPTIONS, ONE_CORE, jit, standard
from jaxnet._lattice import layout, sampling, sequential
from jaxnet._lattice.cells import Cells, cells
from jaxnet._lattice.job import Call, Job, Measured, Schedule
from jaxnet._lattice.layout import Moves, footprint
from jaxnet._lattice.sampling import Counts, Plan
from jaxnet._process.transitions import Transitions, transitions_of

# Optimised even where a user has turned that off to compile faster: the loop would be unusable.
# No kernel is split between cores, which would only pass its tables from cache to cache.
KERNEL_OPTIONS = {
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
    **ONE_CORE,
    **CPU_OPTIONS,
}
_GRID = 1024  # parts of a look, to which hops are rounded, so that their sums have no rounding
_sample = jit(static_argnames="plan", compiler_options=KERNEL_OPTIONS)(sampling.sample)


@dataclasses.dataclass
class Stream:
    """Lanes that meet the same sequence of tries: `copies` replicas of each model in `models`."""

    job: Job
    schedule: Schedule
    models: slice
    copies: int
    identity: tuple[int, ...]
    plan: Plan
    table: Transitions
    moves: Moves
    cells: Cells | None
    rate: float
    path: Array
    state: Any
    slots: int  # of the lattice. Its `moves`, `state` and `path` may be padded
    summing: Any  # a sparse matrix, from slots to segments

    def advance(self, number: int, call: Call) -> Measured | None:
        """The outcome depends on the call and the state alone."""
        rng = np.random.default_rng([*self.identity, 1, number])
        slots, span = self.slots, call.interval * self.rate
        if self.plan.kernel == "sequential":
            mean = span * slots / sequential.useful_share(slots)
            spans = rng.poisson(mean, sampling.MAX_SAMPLES).astype(np.int32)
        else:
            spans = np.full(sampling.MAX_SAMPLES, call.interval, np.float32)
        with jax.enable_x64(self.plan.word.itemsize == 8):
            bits = rng.integers(2**32, size=2, dtype=np.uint32)
            state, counts = _sample(
                bits, self.state, self.moves, self.cells, spans, np.int32(call.looks), self.path, self.plan
            )
        self.state = np.asarray(state)
        return self._measured(counts, call) if call.block >= 0 else None

    def saved(self) -> dict[str, np.ndarray]:
        return {"state": np.delete(self.state, slice(self.slots, len(self.moves.left)), 0)}

    def restore(self, saved: dict[str, np.ndarray], looks: int) -> None:
        """The rows after those of the sites are constant, and their number may have changed."""
        rows = self.job.layout.junction_rows[-1] + 1
        self.state[:rows] = saved["state"][:rows]

    def _per_model(self, counts: Array) -> np.ndarray:
        """Counts (slot, model), summed over this stream's replicas."""
        width = self.models.stop - self.models.start
        lanes = sampling.as_bytes(np.asarray(counts)[: self.slots], self.plan)[:, : width * self.copies]
        return lanes if self.copies == 1 else lanes.reshape(-1, width, self.copies).sum(2, np.uint32)

    def _per_segment(self, counts: np.ndarray, without: np.ndarray) -> np.ndarray:
        return (self.summing @ counts[: self.summing.shape[1]]).astype(float) - counts[without]  # type: ignore[no-any-return]

    def _at_bonds(self, counts: np.ndarray) -> list[np.ndarray]:
        """Within each segment, out of it, and along each link."""
        where = self.job.layout
        out, along = counts[where.last].astype(float), counts[where.link_slots].astype(float)
        return [self._per_segment(counts, where.first) - out, out, along]

    def _measured(self, counts: Counts, call: Call) -> Measured:
        where, full = self.job.layout, self._per_model(counts.full)
        junction, first, last = (
            full[k].astype(float) for k in (where.junction_rows, where.first, where.last - 1)
        )
        ahead, links = self._at_bonds(self._per_model(counts.ahead)), where.links
        if counts.back is None:
            # A backward hop is possible as often as a forward one, plus the rise in density across the bond.
            rises = (
                last - first,
                junction[where.wiring.target] - last,
                junction[links.target] - junction[links.source],
            )
            back = [count + rise for count, rise in zip(ahead, rises, strict=True)]
        else:
            back = self._at_bonds(self._per_model(counts.back))
        forward, backward = (
            [np.reshape(rate, (-1, 1)) for rate in (rates.inside, rates.exits, rates.links)]
            for rates in map(self.table.on_bonds, ("step", "backstep"))
        )
        inner, out, along = (f * a - b * c for f, a, b, c in zip(forward, ahead, backward, back, strict=True))
        entry = np.reshape(self.table.on_sites("enter").junctions, (-1, 1))
        arriving = where.arriving(out, along, entry * (call.looks * self.copies - junction))
        hops, out, along, arriving = (np.rint(v * _GRID) / _GRID for v in (inner + out, out, along, arriving))
        return Measured(
            full=self._per_segment(full, where.last),
            junction_full=junction,
            hops=hops,
            last_hops=out,
            link_hops=along,
            junction_hops=arriving,
            rows=None,
            on_rows=full[: where.junction_rows[-1] + 1],
            latest=self._per_segment(self._per_model(counts.latest), where.last) if call.ends_batch else 0,
            frames=np.asarray(counts.frames)[: call.looks, : len(self.job.path)],
            first_frame=call.block * self.schedule.block + call.taken,
        )


def _stream(job: Job, schedule: Schedule, models: slice, replicas: range, kind: int, device: Any) -> Stream:
    from scipy.sparse import csr_array

    where, copies, process = job.layout, len(replicas), job.processes[models.start]
    densities = np.repeat(job.rates["density"][models], copies)
    table = transitions_of(
        process._replace(law=process.law._replace(density=densities[:, None]).without_zeros())
    )
    if job.kernel == "sequential":
        moves, rate = (
            layout.moves(where, table, len(densities)) if job.is_plain else layout.uneven_moves(where, table)
        )
        tries = None
    else:
        moves, rate, tries = layout.bonds(where, table, len(densities)), 0.0, cells(where, table)
    slots = len(moves.left)
    if job.kernel == "sequential" and (size := sequential.padded_size(slots)):
        moves = moves.padded(size)
    piece, reservoirs = (
        sequential.piece_for(len(moves.left) * job.tries_per_look),
        layout.has_reservoirs(table),
    )
    plan = Plan(job.kernel, piece, copies > 1, len(densities), reservoirs, footprint(table))
    lanes = np.zeros((len(densities), len(moves.left) + 1), bool)
    for lane, (model, replica) in enumerate(itertools.product(range(models.start, models.stop), replicas)):
        lanes[lane, job.occupied(model, np.random.default_rng([*job.seed, kind, replica, 0]))] = True
    state = sampling.pack(np.r_[lanes.T, layout.reservoir_lanes(densities)], plan)
    path = np.resize(job.path, standard(len(job.path), 0) if len(job.path) else 0).astype(np.int32)
    moves, tries, path = jax.device_put((moves, tries, path), device)
    # Counts are held in the narrowest type, which is the fastest.
    most, inside = (
        min(schedule.block, sampling.MAX_SAMPLES) * copies * (int(where.sites.max()) + 1),
        where.last[-1] + 1,
    )
    summing = csr_array(
        (np.ones(inside, np.min_scalar_type(most)), np.arange(inside), np.r_[where.first, inside])
    )
    identity, rate = (*job.seed, kind, replicas.start), rate * (2 if plan.thinned else 1)
    return Stream(
        job, schedule, models, copies, identity, plan, table, moves, tries, rate, path, state, slots, summing
    )


def divide(job: Job) -> list[tuple[slice, range, int]]:
    """Each stream's models, replicas, and number among those with other q or Ω. It does not depend
    on the machine, so neither does the result."""
    width = 1 if job.is_listed or not job.packed else 64 if job.kernel == "sequential" else 256
    copies = min(job.replicas, width // 2) if job.shares else 1
    shares, start = [], 0
    for kind, (_, alike) in enumerate(
        itertools.groupby(zip(job.rates["q"], job.rates["exchange"], strict=True))
    ):
        stop = start + len(list(alike))
        for model in range(start, stop, width // copies):
            models = slice(model, min(model + width // copies, stop))
            shares += [
                (models, range(replica, min(replica + copies, job.replicas)), kind)
                for replica in range(0, job.replicas, copies)
            ]
        start = stop
    return shares


def streams(job: Job, schedule: Schedule) -> list[Stream]:
    devices = itertools.cycle(jax.local_devices())
    return [_stream(job, schedule, *share, next(devices)) for share in divide(job)]
