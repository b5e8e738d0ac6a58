"""What `expect` does on the host: plans the blocks, runs them, and gives averages, errors and slopes."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTreeDef

from jaxnet import _resources
from jaxnet._checks import warn
from jaxnet._compiled import padded
from jaxnet._expected.blocks import AT_ONCE, Runner
from jaxnet._expected.readings import Readings
from jaxnet._expected.scores import Logarithms, Scores, Series
from jaxnet._lattice import followed, layout, planning, statistics
from jaxnet._lattice.job import BLOCKS, Schedule
from jaxnet._lattice.rules import Meaning
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture
from jaxnet._models.motor import Bath
from jaxnet._network import Network, patches_of
from jaxnet._network.patches import Patch, Pieces
from jaxnet._process.process import Batch
from jaxnet._process.traffic import Traffic
from jaxnet._process.transitions import Transitions, end_to_end
from jaxnet._results import Events, Initial
from jaxnet._types import Numbers, Values

ENGINE = "`expect`"
_MEMORIES = 5  # autocorrelation times or lifetimes in the past of an average, which leave 1% of its slope out
_LONGEST_PAST = 1 / 16  # of the run
_PER_LIFETIME = 2  # blocks, of the kind that lives longest. More would hardly lower the noise of a slope
_FEWEST_TRIES, _PER_OPTION, _MOST_TRIES = 2048, 4, 2e6  # in a block: to outweigh its cost, and to heed Ctrl-C
_MOST_VALUES = 5e7  # that are kept of all blocks of a run
_BYTES = 32  # for each of those, with its copies
_NUDGE = 1e-6  # of a parameter, to find how the rates depend on it. Nearly all do so linearly
_LAYING_OUT = ("step", "size", "unit", "length", "positions")


class Averages(NamedTuple):
    """`values` and `errors` are (batch, result, entry), where a first result has the totals of several kinds.

    `slopes` have a further axis of parameters. `sites` are those of each segment, and the true mean number.
    """

    values: Numbers
    errors: Numbers
    sites: Numbers
    slopes: Numbers


def _pieces(net: Network, sites: np.ndarray, cells: int) -> Pieces:
    """One for each value of each profile, so that all have a slope; and for each cell."""
    counts = [*(np.asarray(patch.counts) for patch in patches_of(net)), np.minimum(sites, cells)]
    return Pieces.of(sites, [Patch(np.arange(own.sum()), own, "", None) for own in counts])


def _table(traffic: Traffic, net: Network, pieces: Pieces) -> Transitions:
    return traffic.mixed.table(
        traffic.wiring, traffic.sites.astype(np.int64), net.lanes, patches_of(net), pieces
    )


def _logarithms(traffic: Traffic, table: Transitions, meaning: Meaning) -> Logarithms:
    count = len(table.pieces.first) if table.pieces else None
    rows = [end_to_end(row.rate, traffic.wiring, np, count) for row in table.rows.values()]
    rates = np.concatenate(rows)[np.cumsum([0, *map(len, rows)])[meaning.row] + meaning.place]
    pools = [1.0 if kind.pool is None else kind.pool for kind in table.kinds]
    return Logarithms(
        np.log(rates), np.log(np.array(pools)), np.log(np.array([traffic.first.members.units.in_steps(1.0)]))
    )


def _series(
    runner: Runner, readings: Readings, scores: Scores | None, count: int, time: float, warmup: float
) -> Series:
    early = AT_ONCE * math.ceil(min(count / time * warmup / AT_ONCE, 1 + count // BLOCKS))
    for _ in runner.blocks(early, warmup / max(early, 1), 0):
        pass
    terms, scored, tried = [], [], np.zeros(len(runner.stream.accounts.meaning.row))
    for blocks in runner.blocks(count, time / count, 1):
        terms.append(readings.local @ np.r_[blocks.stays, blocks.taken])
        scored.append(scores.of(blocks, time / count) if scores else terms[-1][:0])
        terms[-1], scored[-1] = terms[-1].astype(np.float32), scored[-1].astype(np.float32)
        tried += blocks.tried.sum(1)
    return Series(np.hstack(terms), np.hstack(scored), tried, time / count)


def _count(runner: Runner, time: float, terms: int) -> int:
    """Of the blocks. It does not depend on what is varied, so neither do the averages."""
    job, rules, options = runner.stream.job, runner.stream.rules, len(runner.stream.accounts.meaning.row)
    tries = time * float(job.motors[0] * rules.motor_rate + rules.place_rate)
    rates = (
        np.mean(row.rate.inside) for row in job.tables[0].rows.values() if row.leaves and not row.direction
    )
    wanted = _PER_LIFETIME * time * (min(filter(None, rates), default=0) + 1 / job.layout.sites.max())
    most = min(tries / max(_FEWEST_TRIES, _PER_OPTION * options), _MOST_VALUES / terms)
    return BLOCKS * math.ceil(max(min(max(wanted, tries / _MOST_TRIES), most), 1) / BLOCKS)


def _past(entries: np.ndarray, names: np.ndarray, time: float) -> int:
    """The blocks that averages remember, from their values in each."""
    bound, leaving, densities = (entries[names == name] for name in ("bound", "leaving", "segment_density"))
    series = bound.sum(0, keepdims=True), *bound[:, None], *np.split(densities, len(bound))
    slowest = max(float(statistics.blocks_per_sample(own.T)) for own in series)
    lifetimes = bound.mean(1) / np.where(leaving.any(1), leaving.mean(1), np.inf)
    past, count = max(math.ceil(_MEMORIES * max((slowest - 1) / 2, *lifetimes)), 1), entries.shape[1]
    if past > _LONGEST_PAST * count:
        warn(
            "The run is too short beside the traffic's memory, so its slopes may be too small. Raise "
            f"`time` to {past * time / count / _LONGEST_PAST:.3g} or more.",
            RuntimeWarning,
        )
    return min(past, int(_LONGEST_PAST * count))


def _with_totals(values: np.ndarray, kinds: int) -> np.ndarray:
    values = values.reshape(kinds, len(values) // kinds, *values.shape[1:])
    return values if kinds == 1 else np.concatenate([values.sum(0, keepdims=True), values])


@dataclasses.dataclass(frozen=True)
class Task:
    """The `leaves` of this `structure` make the network, the model and the start. None stands for a traced
    one."""

    structure: PyTreeDef
    leaves: Sequence[Values | None]
    names: Sequence[str]
    sites: int | None
    time: float
    warmup: float
    replicas: int
    cells: int
    batches: int

    def _given(self, traced: Sequence[np.ndarray]) -> tuple[Network, Model | Bath | Mixture, Initial]:
        rest = iter(traced)
        leaves = (np.asarray(next(rest) if leaf is None else leaf) for leaf in self.leaves)
        return jax.tree.unflatten(
            self.structure, [v.astype(float) if v.dtype.kind == "f" else v for v in leaves]
        )

    def _at(self, traced: Sequence[np.ndarray], runner: Runner) -> Logarithms:
        net, model, _ = self._given(traced)
        with warnings.catch_warnings(action="ignore"):  # the plan has said it all
            traffic = layout.mixed(net, model, self.sites, ENGINE)
            table = _table(traffic, net, runner.stream.job.board.pieces)
        return _logarithms(traffic, table, runner.stream.accounts.meaning)

    def _slopes(
        self, traced: Sequence[np.ndarray], varied: Sequence[bool], runner: Runner
    ) -> Iterator[Logarithms]:
        """In each entry of the leaves that are `varied`."""
        unvaried, idle = self._at(traced, runner), dict[str, None]()
        for k in itertools.compress(itertools.count(), varied):
            values, has_slope = np.asarray(traced[k], float), False
            for index in np.ndindex(values.shape):
                (less := values.copy())[index] *= 1 - _NUDGE
                acts = values[index] and self.names[k] not in _LAYING_OUT
                other = self._at([*traced[:k], less, *traced[k + 1 :]], runner) if acts else unvaried
                powers = [(new - old) / math.log1p(-_NUDGE) for new, old in zip(other, unvaried, strict=True)]
                has_slope |= any(np.any(np.abs(v) > _NUDGE) for v in powers)
                yield Logarithms(*(v * (np.abs(v) > _NUDGE) / (values[index] or 1) for v in powers))
            idle |= {} if has_slope else {f"`{self.names[k]}`": None}
        if idle:
            warn(
                f"The slopes in {', '.join(idle)} are given as 0, whatever they truly are. `expect` cannot "
                "vary a rate that is 0, what lays out the lattice, or a number of motors or obstacles that "
                "never changes."
            )

    def _runners(
        self, seed: np.ndarray, net: Network, model: Bath | Mixture | Model, start: Initial
    ) -> tuple[list[Runner], Batch]:
        asked = planning.Asked(
            self.sites, start, None, "general", self.replicas, False, tuple(seed.tolist()), None, None
        )
        job, _, batch = planning.of_mixed(net, model, asked, ENGINE)
        with warnings.catch_warnings(action="ignore"):  # the plan has said it all
            traffic = layout.mixed(net, model, self.sites, ENGINE)
            table = _table(traffic, net, _pieces(net, job.layout.sites, self.cells))
        job = dataclasses.replace(job, blends=(job.blends[0]._replace(table=table),))
        return list(map(Runner, followed.streams(job, Schedule(1.0, 0, 1, 1)))), batch

    def run(self, seed: np.ndarray, traced: Sequence[np.ndarray], varied: Sequence[bool]) -> Averages:
        net, model, start = self._given(traced)
        runners, batch = self._runners(seed, net, model, start)
        first, units, readings = runners[0], batch.members.units, Readings.of(runners[0], net, self.cells)
        time, warmup = (float(units.in_steps(span)) for span in (self.time, self.warmup))
        count = _count(first, time, len(readings.home))
        scores = (
            Scores(first, self._at(traced, first), self._slopes(traced, varied, first))
            if any(varied)
            else None
        )
        kept = count * (len(readings.home) + (len(scores.part) if scores else 0))
        _resources.require_memory(
            _BYTES * kept * min(self.replicas, _resources.cores()), "This run", "Vary fewer parameters."
        )

        def one(runner: Runner) -> tuple[np.ndarray, np.ndarray]:
            series = _series(runner, readings, scores, count, time, warmup)
            entries = readings.summing @ series.terms
            if not scores:
                return entries, np.zeros((len(entries), self.batches, 0))
            return entries, scores.slopes(
                readings, series, _past(entries, readings.names, self.time), self.batches
            )

        # From a block to the unit of time. On a coarse lattice a particle stands for several motors.
        per_step = np.where(
            np.isin(readings.names, Events._fields), units.in_steps(1.0), units.current or 1.0
        )
        scale = np.where(
            readings.of_moves, per_step * count / time, np.where(readings.names == "held", batch.weight(), 1)
        )
        entries, slopes = (
            _with_totals((scale * np.mean(own, 0).T).T, first.stream.shape.kinds)
            for own in zip(*_resources.in_threads(one, runners), strict=True)
        )
        values = np.stack([own.mean(-1) for own in np.array_split(entries, self.batches, -1)])
        errors = statistics.standard_error(np.stack([own.mean(-1) for own in np.split(entries, BLOCKS, -1)]))
        sites = np.r_[
            padded(first.stream.job.layout.sites, net.n_segments, 0), units.sites or np.nan, batch.weight()
        ]
        return Averages(
            values,
            np.broadcast_to(errors * self.batches**0.5, values.shape),
            sites,
            np.moveaxis(slopes, 2, 0),
        )
