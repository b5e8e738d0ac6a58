"""Runs of the general kernel: one list of motors each, what its events add up to, and frames of them."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxnet import _resources
from jaxnet._compiled import jit
from jaxnet._lattice import general
from jaxnet._lattice.draws import mix, uniform
from jaxnet._lattice.general import CLOCKS, OCCUPANT, SLOT_BITS, TAKEN, Motors, Slot, Sums
from jaxnet._lattice.job import BATCH, FRAMES, Call, Job, Measured, Schedule, frames_in
from jaxnet._lattice.rules import BY_MOTOR, Meaning, Rules, Shape, rules_of, shape_of
from jaxnet._lattice.streams import KERNEL_OPTIONS
from jaxnet._process.transitions import WALKING

_TICK_BITS = 62 - SLOT_BITS  # for the time of a batch, which leaves the board a sign
_JAMMED = 0.3  # the share of the sites that is covered, from which it pays to skip the tries that fail
_FEWEST_PLACES = 2**13  # up to which lattices share a program. Larger ones have a power of 2


@jit(static_argnames="shape", donate_argnums=(1, 2), compiler_options=KERNEL_OPTIONS)
def _advance(seed: Array, motors: Motors, options: Array, rules: Rules, clock: Array, shape: Shape) -> Any:
    """`clock` has the time now and at the end, and the ticks in a unit of it."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    motors, sums = general.advance(key, motors, rules, shape, clock[0], clock[1], Sums(options, clock[2]))
    return motors, sums and sums.options


@jit(donate_argnums=0)
def _without_stays(board: Array) -> Array:
    return board & OCCUPANT


class Sightings(NamedTuple):
    """Where motors were seen: the number of each frame, each one's name, and its row in the layout."""

    frame: np.ndarray
    name: np.ndarray
    row: np.ndarray


@dataclasses.dataclass
class Followed:
    """One replica of one model. Its clock counts from the beginning of a batch, in `ticks` to a look.

    These are a power of 2, so that sums of them have no rounding.
    """

    job: Job
    schedule: Schedule
    models: slice
    identity: tuple[int, ...]
    shape: Shape
    rules: Rules
    meaning: Meaning
    device: Any
    motors: Any = None
    counts: Any = None  # of those on each segment and junction
    spots: list[np.ndarray] = dataclasses.field(default_factory=list)

    @property
    def ticks(self) -> float:
        return 2.0 ** (_TICK_BITS - (BATCH * self.schedule.block).bit_length())

    def _bound(self) -> Slot:
        return Slot(*np.asarray(self.motors.listed)[: np.asarray(self.motors.bound)].T.copy())

    def _place(self, bound: Slot, named: int, stays: tuple[Any, Any] = ([], 0)) -> None:
        """The list has a slot for every place, so it is never full."""
        places, count = self.job.board.void + self.shape.footprint + 1, len(bound.site)
        size = max(1 << places.bit_length(), _FEWEST_PLACES)
        board, listed = np.zeros(size, np.int64), np.zeros((size, len(bound)), np.int32)
        board[bound.site], listed[:count] = np.arange(count) + 1, np.stack(bound, 1)
        parts = self.job.board.part_of(self.shape.stretch(bound.key))
        self.counts = (
            np.bincount(parts, minlength=len(self.job.layout.sites) + len(self.job.board.junctions)) * 1.0
        )
        board[stays[0]] += np.int64(stays[1]) << SLOT_BITS
        with jax.enable_x64(True):
            self.motors = jax.device_put(Motors(board, listed, np.int32(count), np.int32(named)), self.device)

    def fill(self, rows: np.ndarray, looks: int = 0) -> None:
        """With motors that land walking, so many `looks` into a batch."""
        sites = self.job.board.sites_of(rows)
        keys = self.shape.key(self.job.board.stretch_of(sites), WALKING, BY_MOTOR)
        self._place(Slot(sites, keys, np.arange(len(rows))), len(rows), (sites, -int(looks * self.ticks)))

    def _stays(self, until: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows on which motors have been in this batch, and for how many ticks if they all leave then."""
        board = np.asarray(self.motors.board)[: self.job.board.void]
        values = board[places := np.flatnonzero(board != 0)]
        return self.job.board.rows_of(places), (values >> SLOT_BITS) + until * (values & OCCUPANT > 0)

    def saved(self) -> Iterator[dict[str, np.ndarray]]:
        """A key is kept as its state, which does not depend on how the options are laid out."""
        bound = self._bound()
        motors = np.stack([self.job.board.rows_of(bound.site), self.shape.state(bound.key), bound.name])
        yield {
            "motors": motors,
            "named": np.array(self.motors.named),
            "stays": np.stack(self._stays(0)),
            "spots": np.stack(self.seen()),
        }

    def restore(self, shares: Iterator[dict[str, np.ndarray]], looks: int) -> None:
        """So many `looks` have been measured. A released checkpoint has only the filled rows."""
        board, saved = self.job.board, next(shares)
        if "motors" not in saved:
            filled = np.flatnonzero(saved["state"][: self.job.layout.junction_rows[-1] + 1])
            return self.fill(filled, looks % (BATCH * self.schedule.block))
        (rows, state, name), (stayed, ticks), self.spots = saved["motors"], saved["stays"], [saved["spots"]]
        sites = board.sites_of(rows)
        bound = Slot(sites, self.shape.key(board.stretch_of(sites), state, BY_MOTOR), name)
        return self._place(bound, int(saved["named"]), (board.sites_of(stayed), ticks))

    @property
    def n_spots(self) -> int:
        return sum(part.shape[1] for part in self.spots)

    def seen(self, frames: float = np.inf) -> Sightings:
        found = np.hstack([np.zeros((len(Sightings._fields), 0), np.int32), *self.spots])
        return Sightings(*found[:, Sightings(*found).frame < frames])

    def _frames(self, call: Call) -> tuple[range, np.ndarray]:
        """Those that are taken in this call, and their times after its beginning."""
        schedule, interval = self.schedule, self.job.interval or self.schedule.interval
        before = call.block * schedule.block + call.taken
        first, last = (
            frames_in(looks * schedule.interval, interval) for looks in (before, before + call.looks)
        )
        frames = range(first, last if self.job.interval else min(last, FRAMES * bool(len(self._path))))
        frames = frames if call.block >= 0 else range(0)
        return frames, np.maximum(np.array(frames) * interval - before * schedule.interval, 0)

    @functools.cached_property
    def _path(self) -> np.ndarray:
        """Only the first stream records it."""
        is_first = self.identity[-2:] == (0, 0)
        return self.job.board.sites_of(self.job.path if is_first else self.job.path[:0])

    @functools.cached_property
    def _salt(self) -> np.ndarray:
        return np.random.default_rng([*self.identity, 2]).integers(2**32, size=1, dtype=np.uint32)

    def _labelled(self, frame: int) -> np.ndarray:
        """Their `Sightings`, with places for rows."""
        site, _, name = self._bound()
        found = np.stack([np.full_like(site, frame), name, site])
        if self.job.labelled == 1:
            return found
        return found[:, uniform(mix(mix(name.astype(np.uint32)) ^ self._salt)) < self.job.labelled]

    def advance(self, number: int, call: Call) -> Measured | None:
        """The outcome depends on the call and the state alone."""
        rng, (frames, times) = np.random.default_rng([*self.identity, 1, number]), self._frames(call)
        begin, spots, along = call.block % BATCH * self.schedule.block + call.taken, [], []
        spans = itertools.pairwise(begin * call.interval + np.r_[0, times, call.looks * call.interval])
        seeds = rng.integers(2**32, size=(len(frames) + 1, 2), dtype=np.uint32)
        with jax.enable_x64(True):
            options = jax.device_put(np.zeros((len(self.rules.options), 2), np.int64), self.device)
            for seed, span, frame in zip(seeds, spans, [*frames, None], strict=True):
                clock = np.array([*span, self.ticks / call.interval * (call.block >= 0)])
                self.motors, options = _advance(seed, self.motors, options, self.rules, clock, self.shape)
                if frame is not None and self.job.interval:
                    spots.append(self._labelled(frame))
                if frame is not None and frame < FRAMES and len(self._path):
                    along.append(np.asarray(self.motors.board)[self._path] & OCCUPANT > 0)
            taken, clocks = np.asarray(options)[self.meaning.option][:, [TAKEN, CLOCKS]].T.astype(float)
            self.counts += self._gained(taken)
            if spots:
                *when_and_who, places = np.hstack(spots)
                self.spots.append(np.stack([*when_and_who, self.job.board.rows_of(places)], dtype=np.int32))
            if call.block < 0:
                return None
            found = self._measured(call, taken, clocks, begin)
        return Measured._make([*found, np.reshape(along, (len(along), len(self._path))), frames.start])

    def _gained(self, values: np.ndarray) -> np.ndarray:
        """For each part: the values of options that bring it a motor, less of those that take one."""
        ends = self.meaning.put_on, self.meaning.taken_from
        crosses = ends[0] != ends[1]
        into, out = (np.bincount(end[crosses] + 1, values[crosses], len(self.counts) + 1)[1:] for end in ends)
        return into - out

    def _hops(self, taken: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `Measured` has them."""
        where, (_, row, place, _, put_on) = self.job.layout, self.meaning
        rows, count = self.job.tables[self.models.start].rows, len(where.sites)
        move, enters = np.array([(one.move, name == "enter") for name, one in rows.items()], int).T[:, row]
        hops = np.bincount(place[move != 0], (move * taken)[move != 0], 3 * count + len(where.link_slots))
        inner, _, out, along = np.split(hops[:, None], np.arange(1, 4) * count)
        entering = np.bincount(put_on[enters > 0] - count, taken[enters > 0], where.wiring.n_junctions)
        return inner + out, out, along, where.arriving(out, along, entering.astype(float)[:, None])

    def _measured(self, call: Call, taken: np.ndarray, clocks: np.ndarray, begin: int) -> list[Any]:
        """All but the frames. The call began so many looks into its batch."""
        segments, (rows, on_rows) = len(self.job.layout.sites), np.zeros((2, 0), int)
        begin, end = (int(looks * self.ticks) for looks in (begin, begin + call.looks))
        stays = self.counts * (end - begin) + self._gained(taken) * begin - self._gained(clocks)
        if call.ends_batch:
            rows, on_rows = self._stays(end)
            self.motors = self.motors._replace(board=_without_stays(self.motors.board))
        return [
            *np.split(stays[:, None] / self.ticks, [segments]),
            *self._hops(taken / call.interval),
            rows,
            on_rows / self.ticks,
            self.counts[:segments, None] * call.ends_batch,
        ]


def streams(job: Job, schedule: Schedule) -> list[Followed]:
    """They run on the host, since an accelerator would need several launches for each try."""
    device, found = _resources.hosts()[0], []
    for models, shares in itertools.groupby(job.divided(), lambda share: share.models):
        table = job.tables[models.start]
        rules, meaning = rules_of(table, job.board, int(job.motors[models.start]))
        covered = job.motors[models.start] * job.board.footprint / job.layout.n_sites
        shape = shape_of(table, job.board)._replace(jammed=bool(covered > _JAMMED))
        with jax.enable_x64(True):
            rules = jax.device_put(rules, device)
        for _, replicas, kind in shares:
            identity = (*job.seed, models.start, replicas.start)
            found.append(Followed(job, schedule, models, identity, shape, rules, meaning, device))
            found[-1].fill(job.occupied(models.start, kind, replicas.start))
    return found
