"""Runs of the sequential kernel, on the host: the lattices that share their tries."""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxnet import _resources
from jaxnet._compiled import CPU_OPTIONS, ONE_CORE, jit
from jaxnet._lattice import layout, sampling, sequential
from jaxnet._lattice.job import MAX_LOOKS, Call, Job, Measured, Schedule, Share
from jaxnet._lattice.layout import Moves
from jaxnet._lattice.looks import Looked, Looks
from jaxnet._lattice.sampling import CallForm
from jaxnet._types import Numeric, Values

# Optimised even where a user has turned that off to compile faster: the loop would be unusable.
# No kernel is split between cores, which would only pass its tables from cache to cache.
KERNEL_OPTIONS = {
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
    **ONE_CORE,
    **CPU_OPTIONS,
}
_sample = jit(static_argnames="plan", compiler_options=KERNEL_OPTIONS)(sampling.sample)


@dataclasses.dataclass
class Stream:
    """Lattices that meet the same sequence of tries: some replicas of each model in `models`."""

    looks: Looks
    models: slice
    identity: tuple[int, ...]
    plan: CallForm
    moves: Moves
    rate: Numeric
    path: Array
    state: np.ndarray
    slots: int  # of the lattice. Its `moves`, `state` and `path` may be padded

    def advance(self, number: int, call: Call) -> list[Measured] | None:
        """The outcome depends on the call and the state alone."""
        rng = np.random.default_rng([*self.identity, 1, number])
        mean = call.interval * self.rate * self.slots / sequential.useful_share(self.slots)
        tries, bits = (
            rng.poisson(mean, MAX_LOOKS).astype(np.int32),
            rng.integers(2**32, size=2, dtype=np.uint32),
        )
        with jax.enable_x64(self.plan.packed):
            state, counts = _sample(
                bits, self.state, self.moves, tries, np.int32(call.looks), self.path, self.plan
            )
        self.state = np.asarray(state)
        if call.block < 0:
            return None
        full, ahead = self._per_model(counts.full), self._per_model(counts.ahead)
        latest = self._per_model(counts.latest) if call.ends_batch else None
        return [self.looks.measured(Looked(full, ahead, None, latest, np.asarray(counts.frames)), call)]

    def saved(self) -> Iterator[dict[str, np.ndarray]]:
        yield {"state": np.delete(self.state, slice(self.slots, len(self.moves.left)), 0)}

    def restore(self, saved: Iterator[dict[str, np.ndarray]], looks: int) -> None:
        """The rows after those of the sites are constant, and their number may have changed."""
        rows = self.looks.job.layout.junction_rows[-1] + 1
        self.state[:rows] = next(saved)["state"][:rows]

    def _per_model(self, counts: Values) -> np.ndarray:
        """Counts (slot, model), summed over this stream's replicas."""
        width, copies = self.models.stop - self.models.start, self.looks.copies
        lattices = sampling.as_bytes(np.asarray(counts)[: self.slots], self.plan)[:, : width * copies]
        return lattices if copies == 1 else lattices.reshape(-1, width, copies).sum(2, np.uint32)


def _stream(job: Job, schedule: Schedule, share: Share, device: jax.Device) -> Stream:
    (models, replicas, kind), where, copies = share, job.layout, len(share.replicas)
    densities, table = np.repeat(job.rates["density"][models], copies), job.shared_table(models, copies)
    moves, rate = (
        layout.moves(where, table, len(densities)) if job.is_simple else layout.uneven_moves(where, table)
    )
    slots = len(moves.left)
    if size := sequential.padded_size(slots):
        moves = moves.padded(size)
    piece = sequential.piece_for(len(moves.left) * job.tries_per_look)
    plan = CallForm(piece, copies > 1, len(densities), layout.has_reservoirs(table))
    lattices = np.zeros((len(densities), len(moves.left) + 1), bool)
    for lattice, (model, replica) in enumerate(itertools.product(range(models.start, models.stop), replicas)):
        lattices[lattice, job.occupied(model, kind, replica)] = True
    state = sampling.pack(np.r_[lattices.T, layout.reservoir_bits(densities)], plan)
    moves, path = jax.device_put((moves, job.padded_path), device)
    identity, rate = (*job.seed, kind, replicas.start), rate * (2 if plan.thinned else 1)
    looks = Looks.of(job, table, copies, schedule.block)
    return Stream(looks, models, identity, plan, moves, rate, path, state, slots)


def streams(job: Job, schedule: Schedule) -> list[Stream]:
    devices = itertools.cycle(_resources.hosts())
    return [_stream(job, schedule, share, next(devices)) for share in job.divided()]
