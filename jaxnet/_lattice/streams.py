"""Divides the lanes of a simulation among runs that can go to separate cores or devices."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnet._compiled import CPU_OPTIONS, ONE_CORE, jit, standard
from jaxnet._lattice import crowd, layout, sampling, sequential
from jaxnet._lattice.cells import Cells, cells, plain
from jaxnet._lattice.layout import Layout, Moves
from jaxnet._lattice.sampling import Counts, Plan
from jaxnet._process.process import Process

_FEW_REPLICAS = 4  # in a checkpoint that is not marked `independent`, more than these share a stream


# Optimised even where a user has turned that off to compile faster: the loop would be unusable.
# No kernel is split between cores, which would only pass its tables from cache to cache.
_sample = jit(
    static_argnames="plan",
    compiler_options={
        "xla_backend_optimization_level": 3,
        "xla_llvm_disable_expensive_passes": False,
        **ONE_CORE,
        **CPU_OPTIONS,
    },
)(sampling.sample)


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything that decides a simulation's result. Parameters have one entry per model."""

    layout: Layout
    density: np.ndarray
    q: np.ndarray
    exchange: np.ndarray
    conserved: np.ndarray
    start: np.ndarray | None  # the means of segments and junctions, by which a checkpoint knows `chances`
    chances: np.ndarray | None
    replicas: int
    kernel: str
    packed: bool
    seed: tuple[int, ...]
    path: np.ndarray
    independent: bool = True
    crowds: tuple[Process, ...] = ()  # each model's process, unless they are plain

    @property
    def may_share(self) -> bool:
        return self.packed and self.replicas > _FEW_REPLICAS

    @property
    def shares(self) -> bool:
        """Whether replicas are lanes of one stream, which they are only to finish such a checkpoint."""
        return self.may_share and not self.independent

    def identity(self, stranded: Any) -> dict[str, Any]:
        """What a checkpoint's fingerprint hashes. This is format 1: a new field joins it only when set."""
        names = ["density", "q", "exchange", "conserved", "start", "replicas", "kernel", "packed", "seed"]
        lattice = self.layout.wiring.identity(stranded), self.layout.sites
        names += ["independent"] * (self.may_share and self.independent)
        found = {name: getattr(self, name) for name in names} | {"layout": lattice, "path": self.path}
        return found | ({"crowds": [(one.law, one.pool) for one in self.crowds]} if self.crowds else {})


@dataclasses.dataclass
class Stream:
    """Lanes that meet the same sequence of tries: `copies` replicas of each model in `models`."""

    models: slice
    copies: int
    identity: tuple[int, ...]
    plan: Plan
    moves: Moves
    cells: Cells | None
    rate: float
    path: Array
    state: Any
    slots: int  # of the lattice. Its `moves` and its `path` may be padded

    def advance(self, call: int, samples: int, interval: float) -> Counts:
        """Take `samples` looks, `interval` apart. The outcome depends on `call` and the state alone."""
        rng = np.random.default_rng([*self.identity, 1, call])
        slots, size, span = self.slots, len(self.moves.left), interval * self.rate
        if self.plan.kernel == "sequential":
            mean = span * slots / sequential.useful_share(slots)
            spans = rng.poisson(mean, sampling.MAX_SAMPLES).astype(np.int32)
        else:
            spans = np.full(sampling.MAX_SAMPLES, interval, np.float32)
        with jax.enable_x64(self.plan.word.itemsize == 8):
            bits = rng.integers(2**32, size=2, dtype=np.uint32)
            state = np.insert(self.state, [slots] * (size - slots), 0, 0)
            state, counts = _sample(
                bits, state, self.moves, self.cells, spans, np.int32(samples), self.path, self.plan
            )
        self.state = np.delete(np.asarray(state), slice(slots, size), 0)
        full, mobile, latest, frames = map(np.asarray, counts)
        return Counts(full[:slots], mobile[:slots], latest[:slots], frames)

    def per_model(self, counts: Array) -> np.ndarray:
        """Counts (slot, model), summed over this stream's replicas."""
        width = self.models.stop - self.models.start
        lanes = sampling.as_bytes(counts, self.plan)[:, : width * self.copies]
        return lanes if self.copies == 1 else lanes.reshape(-1, width, self.copies).sum(2, np.uint32)


def tries_per_look(job: Job) -> int:
    """Per slot. Looking at many lanes costs more, so it is done less often."""
    return 24 if job.shares or (job.packed and len(job.density) > 1) else 8


def _occupation(job: Job, model: int, noise: np.ndarray) -> np.ndarray:
    """One random configuration of all sites, from uniform `noise`."""
    density = job.density[model]
    chance = np.full(len(noise), density) if job.chances is None else job.chances[model]
    if job.crowds and not job.conserved[model]:
        process = job.crowds[model]
        chance = crowd.chances(job.layout, crowd.size_of(process), chance)
        return np.asarray(crowd.spaced(job.layout, process, noise < chance, noise / (chance + (chance == 0))))
    if not job.conserved[model]:
        return noise < chance
    # Conditional on the exact number: fill the sites whose noise has the lowest odds against chance.
    chance = np.clip(chance, 1e-12, 1 - 1e-12)
    count = int(np.floor(density * len(noise) + 0.5))
    odds = noise / (1 - noise) * (1 - chance) / chance
    filled = np.zeros(len(noise), bool)
    filled[np.argpartition(odds, min(count, len(noise) - 1))[:count]] = True
    return filled


def _stream(job: Job, models: slice, replicas: range, kind: int, device: Any) -> Stream:
    copies, first = len(replicas), models.start
    densities = np.repeat(job.density[models], copies)
    if job.crowds:
        moves, rate = crowd.moves(job.layout, process := job.crowds[first], crowd.size_of(process))
    else:
        rates = job.q[first] or None, job.exchange[first] or None, densities
        (moves, rate), process = layout.moves(job.layout, *rates), plain(job.layout, *rates)
    slots = len(moves.left)
    if job.kernel == "sequential" and (size := sequential.padded_size(slots)):
        moves = moves.padded(size)
    piece = sequential.piece_for(len(moves.left) * tries_per_look(job))
    table = cells(job.layout, process, crowd.size_of(process)) if job.kernel == "parallel" else None
    reservoirs = job.layout.wiring.is_open or moves.attach is not None
    plan = Plan(job.kernel, piece, copies > 1, len(densities), reservoirs)
    rows = np.r_[job.layout.segment_rows, job.layout.junction_rows]
    lanes = np.zeros((len(densities), slots + 1), bool)
    for copy, replica in enumerate(replicas):
        noise = np.random.default_rng([*job.seed, kind, replica, 0]).random(len(rows))
        for model in range(models.start, models.stop):
            lanes[(model - first) * copies + copy, rows] = _occupation(job, model, noise)
    state = sampling.pack(np.r_[lanes.T, layout.reservoir_lanes(densities)], plan)
    path = np.resize(job.path, standard(len(job.path), 0) if len(job.path) else 0).astype(np.int32)
    moves, table, path = jax.device_put((moves, table, path), device)
    identity = (*job.seed, kind, replicas.start)
    return Stream(
        models, copies, identity, plan, moves, table, rate * (2 if plan.thinned else 1), path, state, slots
    )


def divide(job: Job) -> list[tuple[slice, range, int]]:
    """Each stream's models, replicas, and number among those with other q or Ω. It does not depend
    on the machine, so neither does the result."""
    width = 1 if not job.packed else 64 if job.kernel == "sequential" else 256
    copies = min(job.replicas, width // 2) if job.shares else 1
    shares, start = [], 0
    for kind, (_, alike) in enumerate(itertools.groupby(zip(job.q, job.exchange, strict=True))):
        stop = start + len(list(alike))
        for model in range(start, stop, width // copies):
            models = slice(model, min(model + width // copies, stop))
            shares += [
                (models, range(replica, min(replica + copies, job.replicas)), kind)
                for replica in range(0, job.replicas, copies)
            ]
        start = stop
    return shares


def streams(job: Job) -> list[Stream]:
    devices = itertools.cycle(jax.local_devices())
    return [_stream(job, *share, next(devices)) for share in divide(job)]
