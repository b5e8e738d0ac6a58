"""Runs of the general kernel: one list of motors each, what its events add up to, and frames of them."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _resources
from jaxnet._compiled import jit
from jaxnet._lattice import general
from jaxnet._lattice.accounts import Accounts, Summed
from jaxnet._lattice.draws import mix, uniform
from jaxnet._lattice.general import CLOCKS, FIXED, SLOT_BITS, TAKEN, Motors, Slot, Sums
from jaxnet._lattice.job import BATCH, FRAMES, Call, Job, Measured, Schedule, frames_in
from jaxnet._lattice.rules import BY_MOTOR, Rules, Shape, rules_of, shape_of
from jaxnet._lattice.start import Placed
from jaxnet._lattice.streams import KERNEL_OPTIONS
from jaxnet._process.transitions import WALKING
from jaxnet._types import Numeric, Values

_TICK_BITS = 62 - SLOT_BITS  # for the time of a batch, which leaves the board a sign
_JAMMED = 0.3  # the share of the sites that is covered, from which it pays to skip the tries that fail
_FEWEST_PLACES = 2**13  # up to which lattices share a program. Larger ones have a power of 2


@jit(static_argnames="shape", donate_argnums=(1, 2), compiler_options=KERNEL_OPTIONS)
def _advance(
    seed: Array, motors: Motors, sums: PyTree, rules: Rules, clock: Array, shape: Shape
) -> tuple[Motors, PyTree]:
    """`clock` has the time now and at the end, and the ticks in a unit of it."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    motors, found = general.advance(
        key, motors, rules, shape, clock[0], clock[1], Sums(sums[0], sums[1], clock[2])
    )
    return motors, found and found[:2]


@jit(donate_argnums=(0, 1))
def _without_stays(board: Array, stays: Array | None) -> tuple[Values, Array | None]:
    return general.marks_of(board).astype(board.dtype), None if stays is None else stays & 0


class Sightings(NamedTuple):
    """Where motors were seen: each frame's number; each one's name, row in the layout, state and lane."""

    frame: np.ndarray
    name: np.ndarray
    row: np.ndarray
    state: np.ndarray
    lane: np.ndarray


def _completed(saved: np.ndarray, *missing: int) -> np.ndarray:
    """With the last rows that a released checkpoint lacks, which had one kind on one lane."""
    return np.r_[saved, np.repeat(np.array(missing, saved.dtype)[:, None], saved.shape[1], 1)]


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
    accounts: Accounts
    device: jax.Device
    motors: Any = None
    stays: Array | None = None
    fixed: Any = None  # the spots and kinds of the obstacles that are in no slot
    counts: np.ndarray | None = None  # of those in each state on each segment and junction
    spots: list[np.ndarray] = dataclasses.field(default_factory=list)

    @property
    def ticks(self) -> float:
        return 2.0 ** (_TICK_BITS - (BATCH * self.schedule.block).bit_length())

    def _bound(self) -> Slot:
        return Slot(*np.asarray(self.motors.listed)[: np.asarray(self.motors.bound)].T.copy())

    def _occupants(self, bound: Slot) -> tuple[np.ndarray, np.ndarray]:
        """Their spots and kinds, with the fixed obstacles."""
        kinds = np.array(self.shape.owners)[self.shape.state(bound.key)]
        return np.r_[bound.site, self.fixed[0]], np.r_[kinds, self.fixed[1]]

    def _place(self, bound: Slot, named: int, stayed: tuple[np.ndarray, Numeric, np.ndarray]) -> None:
        """The list has a slot for every spot, so it is never full. `stayed` are places, ticks and kinds."""
        where, shape, count, (spots, kinds) = (
            self.job.board,
            self.shape,
            len(bound.site),
            self._occupants(bound),
        )
        width = where.width if where.lanes > 1 else max(where.width, _FEWEST_PLACES)
        board, stays = np.zeros(where.lanes * width, np.int32), np.zeros(width * where.kinds, np.int64)
        listed = np.zeros((len(board), len(bound)), np.int32)
        board[spots] = general.mark(np.r_[:count, np.full(len(spots) - count, FIXED)], kinds)
        listed[:count] = np.stack(bound, 1)
        np.add.at(stays, stayed[0] + stayed[2] * width, stayed[1])
        self.counts, states = np.zeros((shape.states, where.part[-1] + 1)), shape.landed(kinds)
        states[:count] = shape.state(bound.key)
        np.add.at(self.counts, (states, where.part[where.stretch_of(spots % width)]), 1)
        held = (
            None if self.rules.pool is None else general.held_of(kinds, np.arange(len(kinds)) < count, shape)
        )
        is_packed = where.kinds == where.lanes == 1
        board = board + (stays << SLOT_BITS) if is_packed else board
        with jax.enable_x64(True):
            motors = Motors(board, listed, np.int32(count), np.int32(named), held)
            self.motors, self.stays = jax.device_put((motors, None if is_packed else stays), self.device)

    def fill(self, placed: Placed, looks: int = 0) -> None:
        """With motors that land walking, so many `looks` into a batch."""
        where, (place, kind, lane, _, fixed) = self.job.board, (np.asarray(v)[placed.full] for v in placed)
        spots, keys = (
            where.spot(place, lane),
            self.shape.key(where.stretch_of(place), self.shape.landed(kind), BY_MOTOR),
        )
        self.fixed, count = (spots[fixed], kind[fixed]), int(np.sum(~fixed))
        self._place(
            Slot(spots[~fixed], keys[~fixed], np.arange(count)),
            count,
            (place, -int(looks * self.ticks), kind),
        )

    def _stays(self, until: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each kind: the rows on which it has been in this batch, and the ticks if all leave then."""
        where, (spots, kinds) = self.job.board, self._occupants(self._bound())
        stays = np.asarray(self.motors.board if self.stays is None else self.stays).reshape(where.kinds, -1)
        for kind, own in enumerate(stays[:, : where.void]):
            place, now = np.flatnonzero(own != 0), spots[kinds == kind] % where.width
            ticks = np.r_[own[place] >> SLOT_BITS * (self.stays is None), np.full(len(now), until)]
            yield where.rows_of(np.r_[place, now]), ticks

    def saved(self) -> Iterator[dict[str, np.ndarray]]:
        """A key is kept as its state, which does not depend on how the options are laid out."""
        spot, key, name = self._bound()
        lane, place = np.divmod(spot, self.job.board.width)
        yield {
            "motors": np.stack([self.job.board.rows_of(place), self.shape.state(key), name, lane]),
            "named": np.array(self.motors.named),
            "stays": np.hstack(
                [(rows, ticks, 0 * rows + k) for k, (rows, ticks) in enumerate(self._stays(0))]
            ),
            "spots": np.stack(self.seen()),
        }

    def restore(self, shares: Iterator[dict[str, np.ndarray]], looks: int) -> None:
        """So many `looks` have been measured. The oldest checkpoints have only the filled rows."""
        board, saved = self.job.board, next(shares)
        if "motors" not in saved:
            places = board.sites_of(np.flatnonzero(saved["state"][: self.job.layout.junction_rows[-1] + 1]))
            return self.fill(Placed.alike(places, places >= 0), looks % (BATCH * self.schedule.block))
        (rows, state, name, lane, *_), (stayed, ticks, kinds, *_) = (
            _completed(saved[k], 0) for k in ("motors", "stays")
        )
        self.spots, places = (
            [_completed(saved["spots"], WALKING, 0)[: len(Sightings._fields)]],
            board.sites_of(rows),
        )
        bound = Slot(
            board.spot(places, lane), self.shape.key(board.stretch_of(places), state, BY_MOTOR), name
        )
        return self._place(bound, int(saved["named"]), (board.sites_of(stayed), ticks, kinds))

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
        frames = range(first, last if self.job.interval else min(last, FRAMES * bool(self._path.size)))
        frames = frames if call.block >= 0 else range(0)
        return frames, np.maximum(np.array(frames) * interval - before * schedule.interval, 0)

    @functools.cached_property
    def _path(self) -> np.ndarray:
        """Its spots (lane, site). Only the first stream records it."""
        where, is_first = self.job.board, self.identity[-2:] == (0, 0)
        places = where.sites_of(self.job.path if is_first else self.job.path[:0])
        return where.spot(places[None], np.arange(where.lanes)[:, None])

    @functools.cached_property
    def _salt(self) -> np.ndarray:
        return np.random.default_rng([*self.identity, 2]).integers(2**32, size=1, dtype=np.uint32)

    def _labelled(self, frame: int) -> np.ndarray:
        """The frame, and their names, spots and states. Obstacles have no tracks."""
        spot, key, name = self._bound()
        found = np.stack([np.full_like(spot, frame), name, spot, self.shape.state(key)])
        if blends := self.job.blends:
            is_motor = np.isin(list(blends[0].mixed.members), list(blends[0].mixed.walkers))
            found = found[:, is_motor[np.array(self.shape.owners)[found[-1]]]]
        if self.job.labelled == 1:
            return found
        return found[:, uniform(mix(mix(found[1].astype(np.uint32)) ^ self._salt)) < self.job.labelled]

    def advance(self, number: int, call: Call) -> list[Measured] | None:
        """The outcome depends on the call and the state alone."""
        rng, (frames, times) = np.random.default_rng([*self.identity, 1, number]), self._frames(call)
        begin, spots, along = call.block % BATCH * self.schedule.block + call.taken, [], []
        spans = itertools.pairwise(begin * call.interval + np.r_[0, times, call.looks * call.interval])
        seeds = rng.integers(2**32, size=(len(frames) + 1, 2), dtype=np.uint32)
        with jax.enable_x64(True):
            options = jax.device_put(np.zeros((len(self.rules.options), 2), np.int64), self.device)
            for seed, span, frame in zip(seeds, spans, [*frames, None], strict=True):
                clock = np.array([*span, self.ticks / call.interval * (call.block >= 0)])
                self.motors, (options, self.stays) = _advance(
                    seed, self.motors, (options, self.stays), self.rules, clock, self.shape
                )
                if frame is not None and self.job.interval:
                    spots.append(self._labelled(frame))
                if frame is not None and frame < FRAMES and self._path.size:
                    marks = general.marks_of(np.asarray(self.motors.board)[self._path])
                    along.append([general.holds(marks, kind).any(0) for kind in range(self.shape.kinds)])
            taken, clocks = np.asarray(options)[self.accounts.meaning.option][:, [TAKEN, CLOCKS]].T.astype(
                float
            )
            self.counts += self.accounts.gained(taken)
            if spots:
                frame, name, spot, state = np.hstack(spots)
                lane, place = np.divmod(spot, self.job.board.width)
                self.spots.append(
                    np.stack([frame, name, self.job.board.rows_of(place), state, lane], dtype=np.int32)
                )
            if call.block < 0:
                return None
            begin, end = (int(looks * self.ticks) for looks in (begin, begin + call.looks))
            stays = (
                self.counts * (end - begin)
                + self.accounts.gained(taken) * begin
                - self.accounts.gained(clocks)
            )
            on_rows = (
                [(rows, ticks / self.ticks) for rows, ticks in self._stays(end)] if call.ends_batch else None
            )
            if call.ends_batch:
                board, self.stays = _without_stays(self.motors.board, self.stays)
                self.motors = self.motors._replace(board=board)
        seen = np.reshape(along, (len(along), self.shape.kinds, self._path.shape[1]))
        sums = Summed(taken / call.interval, stays / self.ticks, self.counts * call.ends_batch, on_rows)
        return self.accounts.measured(sums, seen, frames.start)


def streams(job: Job, schedule: Schedule) -> list[Followed]:
    """They run on the host, since an accelerator would need several launches for each try."""
    device, found = _resources.hosts()[0], []
    for models, shares in itertools.groupby(job.divided(), lambda share: share.models):
        table = job.tables[models.start]
        rules, meaning = rules_of(table, job.board, int(job.motors[models.start]))
        covered = job.motors[models.start] * job.board.footprint / job.layout.n_sites / table.lanes
        shape = shape_of(table, job.board)._replace(jammed=bool(covered > _JAMMED))
        accounts = Accounts(job.board, table, shape, meaning)
        with jax.enable_x64(True):
            rules = jax.device_put(rules, device)
        for _, replicas, kind in shares:
            identity = (*job.seed, models.start, replicas.start)
            found.append(
                Followed(
                    job,
                    schedule,
                    models,
                    identity,
                    shape,
                    rules,
                    accounts,
                    device,
                )
            )
            found[-1].fill(job.placed(models.start, kind, replicas.start))
    return found
