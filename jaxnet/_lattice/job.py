"""What a simulation is to do: its lattice and rates, its kernel, and its schedule."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxnet import _resources
from jaxnet._compiled import standard
from jaxnet._lattice import placing, start
from jaxnet._lattice.board import Board
from jaxnet._lattice.cells import LARGEST, busiest
from jaxnet._lattice.layout import Layout, fastest, footprint
from jaxnet._lattice.start import Placed
from jaxnet._network import Network, Wiring
from jaxnet._process import cautions
from jaxnet._process.mixed import Mixed
from jaxnet._process.process import Member, Process
from jaxnet._process.start import Chances
from jaxnet._process.transitions import Transitions, transitions_of
from jaxnet._types import Numeric, Values

MAX_SITES = 20_000_000
KERNELS = "sequential", "parallel", "general"
BLOCKS = 64
BATCH = 4  # blocks in a batch: each site keeps only the sum and the squares of its batches
MAX_LOOKS = 255  # in one call, so that a byte holds each count
FRAMES = 1000  # of a kymograph
_FEW_REPLICAS = 4  # in a checkpoint that is not marked `independent`, more than these share a stream
_TRIES_PER_CALL = 3e7  # about a second, so that Ctrl-C is answered soon
_FEWEST_MOTORS = 0.01  # for which a call is planned, in case their number was guessed too low
_WORD, _CURVE = 64, 256  # densities that the sequential kernel moves at once, and the parallel one
# The general kernel's try costs as much as so many of the sequential one's; and it makes so many in vain.
_DEARER, _IDLE_MOTORS = 7, 8
# For each unit of the busiest junction's rate, a GPU's launches cost so many tries, and so many sites one.
_LAUNCHES, _AT_ONCE = 3000, 5000
_CORES = 8  # that a GPU's host is taken to have, so that the choice of kernel does not depend on them
_OBSTACLES = 2**31  # in a seed, where others have the number of a model
_SAME_TIME = 1e-12  # the relative difference of two times that only rounding has made


def _fits_a_bit(process: Process) -> bool:
    return footprint(process.law) == 1 and process.pool is None


def check_kernel(asked: str | None, mixed: bool = False) -> None:
    if asked not in (None, *KERNELS):
        raise ValueError(f'`kernel` must be "sequential", "parallel" or "general", got {asked!r}.')
    if mixed and asked == "parallel":
        raise ValueError('Mixtures, pauses, directions, lanes and profiles need kernel="general".')


def kernel_for(asked: str | None, wiring: Wiring, member: Member, listed: bool = False) -> tuple[str, Wiring]:
    """The sequential kernel leaves large motors, pools, and motors that are `listed` to the general one.

    The parallel one has no runs of sites that go on through junctions.
    """
    process = Process(wiring, member.law, member.sites, member.pool)
    check_kernel(asked)
    causes = {
        "A pool ties all sites together, so it": process.pool is not None,
        f"A motor of more than {LARGEST} sites": footprint(process.law) > LARGEST,
        "Following single motors": listed,
    }
    for cause in (cause for cause, holds in causes.items() if holds and asked == "parallel"):
        raise ValueError(f'{cause} needs kernel="sequential" or "general".')
    kernel = asked or "sequential"
    if asked is None and not _resources.for_cpu():
        kernel = "general" if any(causes.values()) or wiring.passing is not None else "parallel"
    kernel = "general" if kernel == "sequential" and (listed or not _fits_a_bit(process)) else kernel
    wiring = wiring._replace(passing=None) if kernel == "parallel" else wiring
    cautions.of_shared_sites(wiring, member)
    return kernel, wiring


def check_size(
    net: Network, sites: np.ndarray, models: int, replicas: int, packed: bool, kernel: str, kinds: int = 1
) -> None:
    rows, places = sites.sum() + net.n_segments + net.n_junctions, net.n_segments + net.n_junctions
    runs, listed = models * replicas, kernel == "general"
    count = math.ceil(models / _WORD) * replicas if packed and not listed else runs
    tables, results = count / replicas if kernel == "parallel" else count, models * (kinds + (kinds > 1))
    needed = rows * (150 + (24 * net.lanes + 16 * kinds) * tables + 72 * results + 5 * runs)
    needed += places * results * BLOCKS * 80 + (3e5 if listed else 1e4) * count
    rows, remedy = rows * net.lanes, "Use fewer sites, densities or replicas."
    _resources.require_memory(needed, f"Simulating {runs:,} × {rows:,.0f} sites", remedy)
    if rows > MAX_SITES:
        raise ValueError(
            f"The lattice would have {rows:,.0f} sites ({needed / 1e9:.1f} GB), and the limit is "
            f"{MAX_SITES:,}. Use fewer sites."
        )


def _expected(layout: Layout, table: Transitions) -> float:
    """Roughly how many motors are bound at rest. Unless exits keep up, only detachment makes room."""
    sites, drift = layout.n_sites, abs(np.mean(table.drift(0)))
    landing = np.sum(table.on_sites("attach").inside * layout.sites) + np.sum(
        table.on_sites("enter").junctions
    )
    exits = np.atleast_1d(table.on_sites("exit").junctions)
    drains = landing < np.minimum(exits, drift / 4).sum()
    leaving = np.mean(table.leaving(0)) + drains * drift * np.count_nonzero(exits) / sites
    bound = landing / (leaving + landing * (table.size or 1) / sites) if landing else 0.0
    return float(min(bound, np.inf if table.pool is None else table.pool))


class Share(NamedTuple):
    """What a checkpoint keeps together. `kind` numbers the models among those with another q or Ω."""

    models: slice
    replicas: range
    kind: int


class Blend(NamedTuple):
    """One model of mixed traffic, with each motor's `chances` at first."""

    mixed: Mixed
    table: Transitions
    chances: dict[str, Chances]


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything that decides a simulation's result. Each model has a process, and a row of `chances`.

    A frame is taken after every `interval`, in which a share of the motors is `labelled`. For mixed traffic
    each model has one of the `blends`, and its process only sets the unit of time.
    """

    layout: Layout
    processes: tuple[Process, ...]
    start: np.ndarray | None  # the means of segments and junctions, by which a checkpoint knows `chances`
    chances: Chances | None
    replicas: int
    kernel: str
    packed: bool
    seed: tuple[int, ...]
    path: np.ndarray
    interval: float | None = None
    labelled: float = 1.0
    independent: bool = True
    blends: tuple[Blend, ...] = ()

    @property
    def is_simple(self) -> bool:
        return self.processes[0].is_simple

    @property
    def is_listed(self) -> bool:
        """Whether the general kernel runs it. A released checkpoint names the sequential one."""
        return self.kernel == "general" or (
            self.kernel == "sequential" and not _fits_a_bit(self.processes[0])
        )

    @functools.cached_property
    def rates(self) -> dict[str, np.ndarray]:
        """Each model's density, q, and exchange on a site; and whether it conserves particles."""
        laws = [
            [0.0 if rate is None else rate for rate in (one.law.density, one.law.q, one.law.omega)]
            for one in self.processes
        ]
        density, q, omega = np.array(laws, float).T
        exchange, conserved = (
            2 * omega / self.processes[0].sites,
            (omega == 0) & (not self.layout.wiring.is_open),
        )
        return {"density": density, "q": q, "exchange": exchange, "conserved": conserved}

    @functools.cached_property
    def board(self) -> Board:
        return Board.of(self.layout, self.tables[0])

    @functools.cached_property
    def tables(self) -> list[Transitions]:
        return [one.table for one in self.blends] or [transitions_of(one) for one in self.processes]

    @functools.cached_property
    def motors(self) -> np.ndarray:
        """Roughly the most that each model has bound, but for fixed obstacles."""
        if self.chances is None:
            return np.array([sum(self.of_each_kind(one).values()) for one in self.blends])
        return np.maximum([_expected(self.layout, table) for table in self.tables], self.chances.total())

    def of_each_kind(self, blend: Blend) -> dict[str, Numeric]:
        found = {name: one.number for name, one in blend.mixed.obstacles.items() if one.leaves is not None}
        for name, walker in blend.mixed.walkers.items():
            alone = max(_expected(self.layout, transitions_of(walker.process)), blend.chances[name].total())
            found[name] = blend.table.lanes * alone
        return found

    @property
    def may_share(self) -> bool:
        return self.packed and self.replicas > _FEW_REPLICAS and not self.is_listed

    @property
    def shares(self) -> bool:
        """Whether replicas share the words of one stream, which they are only to finish such a checkpoint."""
        return self.may_share and not self.independent

    @property
    def tries_per_look(self) -> int:
        """Per slot. Looking at many lattices costs more, so it is done less often."""
        return 24 if self.shares or (self.packed and len(self.processes) > 1) else 8

    def kernels(self) -> list[str]:
        """Those that can take the place of the default one, from the quickest. A cost is that of a unit of
        time, in tries of the sequential kernel."""
        alike = np.unique(np.c_[self.rates["q"], self.rates["exchange"]], axis=0, return_counts=True)[1]
        sites, streams = self.layout.n_sites, np.ceil(alike / (_WORD if self.packed else 1)).sum()
        costs = {"sequential": streams * sites} if _fits_a_bit(self.processes[0]) else {}
        costs["general"] = _DEARER * np.sum(self.motors + _IDLE_MOTORS)
        if self.kernel == "parallel":
            batches = len(alike) if self.packed else len(self.processes)
            in_turn = self.replicas / min(self.replicas * batches, _CORES)
            a_round = batches * _LAUNCHES + len(self.processes) * self.replicas * sites / _AT_ONCE
            costs["parallel"] = a_round * busiest(self.layout, self.tables[0]) / in_turn
        return sorted(costs, key=costs.__getitem__)

    def divided(self) -> Iterator[Share]:
        """It does not depend on the machine, so neither does the result."""
        width = 1 if self.is_listed or not self.packed else _WORD if self.kernel == "sequential" else _CURVE
        copies, start = min(self.replicas, width // 2) if self.shares else 1, 0
        laws = zip(self.rates["q"], self.rates["exchange"], strict=True)
        for kind, (_, alike) in enumerate(itertools.groupby(laws)):
            stop = start + len(list(alike))
            for model in range(start, stop, width // copies):
                models = slice(model, min(model + width // copies, stop))
                for replica in range(0, self.replicas, copies):
                    yield Share(models, range(replica, min(replica + copies, self.replicas)), kind)
            start = stop

    def shared_table(self, models: slice, copies: int = 1) -> Transitions:
        """For models that share their tries: with a row of rates for each copy of each density."""
        process, densities = self.processes[models.start], np.repeat(self.rates["density"][models], copies)
        return transitions_of(
            process._replace(law=process.law._replace(density=densities[:, None]).without_zeros())
        )

    @property
    def padded_path(self) -> np.ndarray:
        return np.resize(self.path, standard(len(self.path), 0) if len(self.path) else 0).astype(np.int32)

    def placed(self, model: int, kind: int, replica: int) -> Placed:
        """For the general kernel. Obstacles are where the key alone puts them."""
        if not self.blends:
            rows = self.occupied(model, kind, replica)
            return Placed.alike(self.board.sites_of(rows), rows >= 0)
        (mixed, table, chances), sites = self.blends[model], self.layout.n_sites
        rng, count = np.random.default_rng([*self.seed, kind, replica, 0]), self._count(model)
        most = max(
            self.board.footprint * sum(one.values.max() for one in chances.values()), (count or 0) / sites
        )
        samples = [start.sample(rng, sites, most) for _ in range(table.lanes)]
        choose = functools.partial(np.random.default_rng([*self.seed, _OBSTACLES]).choice, replace=False)
        blocks = placing.obstacles(self.board, mixed, table, choose)
        return placing.placed(self.board, mixed, table, chances, samples, blocks, count)

    def _count(self, model: int) -> int | None:
        """The particles on each lane, if they are conserved."""
        is_alone = not self.blends or len(self.blends[model].mixed.members) == 1
        is_conserved = is_alone and self.rates["conserved"][model]
        return (
            int(start.particles(self.rates["density"][model], self.layout.n_sites)) if is_conserved else None
        )

    def occupied(self, model: int, kind: int, replica: int) -> np.ndarray:
        """The rows that are filled at first. Where motors are listed, it costs only as they are many."""
        rng = np.random.default_rng([*self.seed, kind, replica, 0])
        assert self.chances is not None
        sites, size, count = self.layout.n_sites, footprint(self.processes[0].law), self._count(model)
        chances = self.chances.member(model)
        if self.is_listed:
            most = max(size * chances.values.max(), (count or 0) / sites)
            index, noise = start.sample(rng, sites, most)
        else:
            index, noise = np.arange(sites), rng.random(sites)
        rows, chance = self.layout.rows_of(index), start.chances_at(self.layout, chances, index, size)
        full, order = start.filled(noise, chance, count), noise / (chance + (chance == 0))
        full = full if self.is_simple else start.spaced(self.board, self.processes[model], rows, full, order)
        return rows[full]

    def identity(self, stranded: np.ndarray) -> dict[str, object]:
        """What a checkpoint's fingerprint hashes. This is format 1: a new field joins it only when set."""
        names = ["start", "replicas", "kernel", "packed", "seed", "path"]
        names += ["independent"] * (self.may_share and self.independent)
        names += ["interval", "labelled"] * (self.interval is not None)
        found = {name: getattr(self, name) for name in names} | self.rates
        found["layout"] = self.layout.wiring.identity(stranded), self.layout.sites
        found |= (
            {
                "blends": [
                    (one.table, [*one.mixed.obstacles.values()], [*one.chances.values()])
                    for one in self.blends
                ]
            }
            if self.blends
            else {}
        )
        return found | ({} if self.is_simple else {"crowds": [(one.law, one.pool) for one in self.processes]})


class Call(NamedTuple):
    """So many `looks`, `interval` apart, after those `taken` in a `block`. The warm-up is block −1."""

    block: int
    taken: int
    looks: int
    interval: float
    closes: bool

    @property
    def ends_batch(self) -> bool:
        return self.closes and self.block >= 0 and self.block % BATCH == BATCH - 1


class Schedule(NamedTuple):
    """Time as looks, `interval` apart: first a warm-up, then blocks, in calls of at most `most`.

    The general kernel needs no looks, but counts in them too.
    """

    interval: float
    warmup: int
    block: int
    most: int

    @classmethod
    def of(cls, job: Job, time: float, warmup: float) -> "Schedule":
        tries, rates = job.tries_per_look, job.rates
        wanted = tries / np.max(1 + rates["q"] + 2 * rates["exchange"]) / fastest(job.layout.wiring)
        block = math.ceil(time / BLOCKS / wanted)
        if job.kernel == "general":
            most = max(_TRIES_PER_CALL / (tries * max(job.motors.max(), _FEWEST_MOTORS)), 1)
        else:
            most = np.clip(_TRIES_PER_CALL / (tries * job.layout.junction_rows[-1]), 1, MAX_LOOKS)
        return cls(time / BLOCKS / block, math.ceil(warmup / wanted), block, int(most))

    def calls(self, first: int, warmup: float) -> Iterator[tuple[int, Call]]:
        """From number `first` on."""
        before, each = (math.ceil(looks / self.most) for looks in (self.warmup, self.block))
        for number in range(first, before + BLOCKS * each):
            block, part = (-1, number) if number < before else divmod(number - before, each)
            size, interval = (self.warmup, warmup / self.warmup) if block < 0 else (self.block, self.interval)
            looks = min(self.most, size - (taken := part * self.most))
            yield number, Call(block, taken, looks, interval, taken + looks == size)


def frames_in(time: float, interval: float) -> int:
    """One is taken at 0, and then after every `interval`."""
    return math.ceil(time / interval * (1 - _SAME_TIME))


class Measured(NamedTuple):
    """Sums over a call's looks, with a column for each model.

    The motors in each segment and on each junction; their net hops in each segment, out of it, along each
    link, and into each junction; the motors on all rows, or those of one model on some `rows`; and those in
    each segment when a batch ends.
    """

    full: np.ndarray
    junction_full: Values
    hops: np.ndarray  # within a segment, and out of it
    last_hops: np.ndarray
    link_hops: np.ndarray
    junction_hops: np.ndarray
    rows: np.ndarray | None
    on_rows: Values
    latest: Numeric
    frames: Values  # of the kymograph, from number `first_frame`
    first_frame: int
    events: Numeric = 0  # of mixed traffic: the `Events`
