"""What `expect` does on the host: plans the blocks, runs them, and gives averages, errors and slopes."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnet import _resources
from jaxnet._checks import warn
from jaxnet._expected.blocks import AT_ONCE, Runner
from jaxnet._expected.readings import Readings, shapes_of
from jaxnet._expected.scores import Scores, covariances, near
from jaxnet._lattice import followed, layout, planning, statistics
from jaxnet._lattice.job import BLOCKS, Schedule
from jaxnet._lattice.rules import Meaning
from jaxnet._network import Network, patches_of
from jaxnet._network.patches import Patch, Pieces
from jaxnet._process.traffic import Traffic
from jaxnet._process.transitions import Transitions, end_to_end

ENGINE = "`expect`"
_MEMORIES = 5  # autocorrelation times or lifetimes in the past of an average, which leave 1% of its slope out
_LONGEST_PAST = 1 / 16  # of the run
_PER_LIFETIME = 2  # blocks. More would lower the noise of a slope by under 5%
_FEWEST_TRIES, _PER_OPTION, _MOST_TRIES = 2048, 4, 2e6  # in a block: to outweigh its cost, and to heed Ctrl-C
_MOST_VALUES = 5e7  # that are kept of all blocks of a run
_NUDGE = 1e-6  # of a parameter, to find how the rates depend on it. Nearly all do so linearly
_LAYING_OUT = ("step", "size", "unit", "length", "positions")


class Averages(NamedTuple):
    """`values` and `errors` are (batch, result, entry), where a first result has the totals of several kinds.

    `slopes` have a further axis of parameters. `sites` are those of each segment, and the true mean number.
    """

    values: Any
    errors: Any
    sites: Any
    slopes: Any


def _pieces(net: Network, sites: np.ndarray, cells: int) -> Pieces:
    """One for each value of each profile, so that all have a slope; and for each cell."""
    counts = [*(np.asarray(patch.counts) for patch in patches_of(net)), np.minimum(sites, cells)]
    with warnings.catch_warnings(action="ignore"):  # of a profile that is too fine, the plan has warned
        return Pieces.of(sites, [Patch(np.arange(own.sum()), own, "", None) for own in counts])


def _table(traffic: Traffic, net: Network, pieces: Pieces) -> Transitions:
    return traffic.mixed.table(
        traffic.wiring, traffic.sites.astype(np.int64), net.lanes, patches_of(net), pieces
    )


def _logarithms(traffic: Traffic, table: Transitions, meaning: Meaning) -> np.ndarray:
    """Of each option's rate, of each kind's pool, and of the steps in a unit of time."""
    count = len(table.pieces.first) if table.pieces else None
    rows = [end_to_end(row.rate, traffic.wiring, np, count) for row in table.rows.values()]
    rates = np.concatenate(rows)[np.cumsum([0, *map(len, rows)])[meaning.row] + meaning.place]
    pools = [1.0 if kind.pool is None else kind.pool for kind in table.kinds]
    return np.log(np.r_[rates, pools, traffic.first.members.units.in_steps(1.0)])


@dataclasses.dataclass(frozen=True)
class Task:
    """The `leaves` of this `structure` make the network, the model and the start. None stands for a traced one."""

    structure: Any
    leaves: Sequence[Any]
    names: Sequence[str]
    sites: Any
    time: float
    warmup: float
    replicas: int
    cells: int
    batches: int

    def _given(self, traced: Sequence[np.ndarray]) -> Any:
        rest = iter(traced)
        leaves = (np.asarray(next(rest) if leaf is None else leaf) for leaf in self.leaves)
        return jax.tree.unflatten(
            self.structure, [v.astype(float) if v.dtype.kind == "f" else v for v in leaves]
        )

    def _changes(
        self, traced: Sequence[np.ndarray], varied: Sequence[bool], runner: Runner
    ) -> Iterator[np.ndarray]:
        """The slopes of the `_logarithms`, in each entry of the leaves that are `varied`."""

        def logarithms(traced: Sequence[np.ndarray]) -> np.ndarray:
            net, model, _ = self._given(traced)
            with warnings.catch_warnings(action="ignore"):  # the plan has said it all
                traffic = layout.mixed(net, model, self.sites, ENGINE)
                table = _table(traffic, net, runner.stream.job.board.pieces)
            return _logarithms(traffic, table, runner.stream.accounts.meaning)

        plain, idle = logarithms(traced), dict[str, None]()
        for k in np.flatnonzero(varied):
            values, has_slope = np.asarray(traced[k], float), False
            for index in np.ndindex(values.shape):
                if self.names[k] in _LAYING_OUT or not values[index]:
                    yield 0 * plain
                    continue
                (less := values.copy())[index] *= 1 - _NUDGE
                change = (logarithms([*traced[:k], less, *traced[k + 1 :]]) - plain) / math.log1p(-_NUDGE)
                change[np.abs(change) < _NUDGE] = 0
                has_slope |= change.any()
                yield change / values[index]
            idle |= {} if has_slope else {f"`{self.names[k]}`": None}
        if idle:
            warn(
                f"The slopes in {', '.join(idle)} are given as 0, whatever they truly are. `expect` cannot vary a "
                "rate that is 0, what lays out the lattice, or a number of motors or obstacles that never changes."
            )

    def _count(self, runner: Runner, time: float, terms: int) -> int:
        """Of the blocks. It does not depend on what is varied, so neither do the averages."""
        (job, rules), options = (
            (runner.stream.job, runner.stream.rules),
            len(runner.stream.accounts.meaning.row),
        )
        tries = time * float(job.motors[0] * rules.motor_rate + rules.place_rate)
        leaving = sum(np.max(row.rate.inside) for row in job.tables[0].rows.values() if row.leaves)
        wanted = _PER_LIFETIME * time * (leaving + 1 / job.layout.sites.min())
        most = min(tries / max(_FEWEST_TRIES, _PER_OPTION * options), _MOST_VALUES / terms)
        return BLOCKS * math.ceil(max(min(max(wanted, tries / _MOST_TRIES), most), 1) / BLOCKS)

    def _past(self, fields: dict[str, np.ndarray], span: float) -> int:
        """In blocks, from `fields` (block, kind, …)."""
        bound, leaving = fields["bound"].mean(0), fields["leaving"].mean(0)
        series = fields["bound"].sum(1), *fields["bound"].T, *fields["segment_density"].swapaxes(0, 1)
        slowest = max(float(statistics.blocks_per_sample(v.reshape(len(v), -1))) for v in series)
        past = math.ceil(
            _MEMORIES * max((slowest - 1) / 2, *(bound / np.where(leaving > 0, leaving, np.inf)), 1e-9)
        )
        if past > (most := int(_LONGEST_PAST * len(fields["bound"]))):
            warn(
                f"The run is too short for its slopes, which may be too small: the traffic remembers about "
                f"{past * span / _MEMORIES:.3g} of its time. Raise `time` to {past * span / _LONGEST_PAST:.3g}.",
                RuntimeWarning,
            )
        return min(past, most)

    def run(self, seed: np.ndarray, traced: Sequence[np.ndarray], varied: Sequence[bool]) -> Averages:
        net, model, start = self._given(traced)
        asked = planning.Asked(
            self.sites, start, None, "general", self.replicas, False, tuple(seed.tolist()), None, None
        )
        (job, _, batch), traffic = (
            planning.of_mixed(net, model, asked, ENGINE),
            layout.mixed(net, model, self.sites, ENGINE),
        )
        table = _table(traffic, net, _pieces(net, job.layout.sites, self.cells))
        job, units = (
            dataclasses.replace(job, blends=(job.blends[0]._replace(table=table),)),
            batch.members.units,
        )
        runners = list(map(Runner, followed.streams(job, Schedule(1.0, 0, 1, 1))))
        readings, time = Readings.of(runners[0], net, self.cells), float(units.in_steps(self.time))
        count, shapes = self._count(runners[0], time, len(readings.home)), shapes_of(net, self.cells)
        slopes = (
            _Slopes.of(runners[0], traffic, list(self._changes(traced, varied, runners[0])))
            if any(varied)
            else None
        )
        kept = len(readings.home) + (slopes.scores.terms[0].shape[0] if slopes else 0)
        _resources.require_memory(
            12 * count * kept * _resources.cores(), "This run", "Use fewer `cells` or parameters."
        )
        names = np.tile(
            np.repeat([*shapes], [math.prod(shape) for shape in shapes.values()]), len(table.kinds)
        )
        per_step = np.where(np.char.find(names, "current") < 0, units.in_steps(1.0), units.current or 1.0)
        scale = np.where(
            readings.count, per_step * count / time, np.where(names == "held", batch.weight(), 1)
        )[:, None]

        def one(runner: Runner) -> tuple[np.ndarray, np.ndarray]:
            warmup = float(units.in_steps(self.warmup))
            early = AT_ONCE * math.ceil(min(count / time * warmup / AT_ONCE, 1 + count // BLOCKS))
            for _ in runner.blocks(early, warmup / max(early, 1), 0):
                pass
            terms, scores, tried = [], [], 0
            for blocks in runner.blocks(count, time / count, 1):
                terms.append((readings.local @ np.r_[blocks.stays, blocks.taken]).astype(np.float32))
                scores += [slopes.scores.of(blocks, time / count).astype(np.float32)] if slopes else []
                tried += blocks.tried.sum(1)
            series = readings.summing @ (terms := np.hstack(terms))
            if not slopes:
                return scale * series, np.zeros((len(series), self.batches, 0))
            fields = {k: series[names == k].T.reshape(count, len(table.kinds), *v) for k, v in shapes.items()}
            past, held = self._past(fields, self.time / count), fields["held"].mean(0)
            found = slopes.found(
                readings, terms, np.hstack(scores), tried, held, past, time / count, self.batches
            )
            return scale * series, scale[..., None] * found

        series, found = (np.mean(own, 0) for own in zip(*_resources.in_threads(one, runners), strict=True))
        series, found = (_with_totals(v, len(table.kinds)) for v in (series, found))
        values = np.stack([own.mean(-1) for own in np.array_split(series, self.batches, -1)])
        errors = statistics.standard_error(
            np.moveaxis(series.reshape(*series.shape[:2], BLOCKS, -1).mean(-1), -1, 0)
        )
        sites = np.r_[
            np.pad(job.layout.sites, (0, net.n_segments - len(job.layout.sites))), units.sites, batch.weight()
        ]
        return Averages(
            values, np.broadcast_to(errors * self.batches**0.5, values.shape), sites, np.moveaxis(found, 2, 0)
        )


def _with_totals(values: np.ndarray, kinds: int) -> np.ndarray:
    values = values.reshape(kinds, len(values) // kinds, *values.shape[1:])
    return values if kinds == 1 else np.concatenate([values.sum(0, keepdims=True), values])


class _Slopes(NamedTuple):
    """The `scores` are for each parameter, then for the landings of each kind, and last for all moves alike.

    `pools` (parameter, kind) and `clock` are the slopes of the logarithms of the pools and of the unit of time.
    """

    scores: Scores
    pools: np.ndarray
    clock: np.ndarray

    @classmethod
    def of(cls, runner: Runner, traffic: Traffic, changes: Sequence[np.ndarray]) -> "_Slopes":
        from scipy import sparse

        table, meaning = runner.stream.job.tables[0], runner.stream.accounts.meaning
        count, kinds = len(meaning.row), np.arange(len(table.kinds))
        lands = (meaning.before == kinds[:, None]) & (runner.stream.rules.pool is not None)
        weights = [*(change[None, :count] for change in changes), 1.0 * lands, np.ones((1, count))]
        scores = Scores(
            runner,
            np.exp(_logarithms(traffic, table, meaning)[:count]),
            sparse.vstack(list(map(sparse.csr_array, weights))),
        )
        rest = np.array([change[count:] for change in changes])
        return cls(scores, rest[:, :-1], rest[:, -1])

    def found(
        self,
        readings: Readings,
        terms: np.ndarray,
        scores: np.ndarray,
        tried: np.ndarray,
        held: np.ndarray,
        past: int,
        span: float,
        batches: int,
    ) -> np.ndarray:
        """(entry, batch, parameter).

        If all rates rise alike, only time passes faster. So that part of a parameter's change needs no score.
        A larger pool acts as faster landing does, by the mean share of it that is `held`.
        """
        stream, (_, parameter, part), count = self.scores.runner.stream, self.scores.terms, len(self.clock)
        reach = (past + 1) * span * float(stream.rules.motor_rate)
        close, mean = (
            None if stream.rules.pool is not None else near(stream.job.layout, reach),
            terms.mean(1, float),
        )
        terms -= mean[:, None]
        each = [
            readings.summing @ covariances(terms, readings.home, scores[own], part[own], close, past, batches)
            for own in (parameter == k for k in range(self.scores.weights.shape[0]))
        ]
        found, landings, alike = np.split(np.stack(each, -1), [count, -1], -1)
        faster = (readings.summing @ mean * readings.count)[:, None, None]
        common = (self.scores.weights @ tried)[:count] / max(tried.sum(), 1)
        found += common * (faster - alike) + self.clock * faster
        if stream.rules.pool is not None:
            found += landings @ (self.pools * held / (np.asarray(stream.rules.pool) - held)).T
        return found  # type: ignore[no-any-return]
