"""Slopes by likelihood ratios: that of a steady average is its covariance with recent scores.

The score of a move, in the logarithm of its rate, is its tries less those that its motors' stays should have
brought. Tries that fail count too, so no time of being blocked is needed.
"""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxnet._expected.blocks import Blocks, Runner
from jaxnet._expected.readings import Readings
from jaxnet._lattice.layout import Layout

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SOURCES = 512  # junctions whose distances to all others are held at once


class Logarithms(NamedTuple):
    """Of each option's rate, of each kind's pool, and of the steps in a unit of time; or their slopes."""

    rates: np.ndarray
    pools: np.ndarray
    clock: np.ndarray


class Scores:
    """For the parameters in which the `Logarithms` have these `slopes`; and then for all rates alike.

    Each is summed on every part of the network apart, so that it can be set against the averages near there.
    """

    def __init__(self, runner: Runner, logarithms: Logarithms, slopes: Iterable[Logarithms]) -> None:
        from scipy import sparse

        self.stream, meaning = runner.stream, runner.stream.accounts.meaning
        weights, pools, clock = zip(*((sparse.csr_array(v.rates[None]), *v[1:]) for v in slopes), strict=True)
        self.pools, self.clock = np.array(pools), np.ravel(clock)
        self.weights = sparse.vstack([*weights, sparse.csr_array(np.ones((1, len(meaning.row))))], "coo")
        part, (parameter, option) = self.stream.job.board.part, self.weights.coords
        pairs, term = np.unique(
            parameter.astype(np.int64) * len(part) + part[meaning.stretch[option]], return_inverse=True
        )
        self.parameter, self.part = np.divmod(pairs, len(part))
        self.summing = sparse.csr_array((self.weights.data, (term, option)), (len(pairs), len(meaning.row)))
        # A move that is listed both by motor and by place has its rate only once.
        moves = np.c_[meaning.row, meaning.place, meaning.stretch]
        _, move, listings = np.unique(moves, axis=0, return_inverse=True, return_counts=True)
        self.rates = np.exp(logarithms.rates) / listings[move]

    def of(self, blocks: Blocks, span: float) -> np.ndarray:
        """Those of the pools come last."""
        shape, board, meaning = self.stream.shape, self.stream.job.board, self.stream.accounts.meaning
        bound = blocks.stays.reshape(shape.states, len(board.start), -1)[shape.kinds :]
        empty = np.tile(board.lanes * board.length[:, None] - bound.sum(0), (shape.kinds, 1, 1))
        if self.stream.rules.pool is not None:
            groups, pools = np.array(shape.groups), np.asarray(self.stream.rules.pool)
            held = (groups[:, None] == groups[list(shape.owners[shape.kinds :])]) @ bound.sum(1)
            empty *= (1 - held / pools[:, None])[:, None]
        expected = span * self.rates[:, None] * np.r_[empty, bound][meaning.before, meaning.stretch]
        return np.r_[self.summing @ (blocks.tried - expected), blocks.pools]

    def slopes(self, readings: Readings, series: "Series", past: int, batches: int) -> np.ndarray:
        """(entry, batch, parameter), of averages that remember so many blocks of the `past`.

        If all rates rise alike, only time passes faster. So where a parameter changes most moves alike, that
        part needs no score.
        """
        mean, (own, pools) = series.terms.mean(1, float), np.split(series.scores, [len(self.part)])
        reach = (past + 1) * series.span * float(self.stream.rules.motor_rate)
        close = None if len(pools) else near(self.stream.job.layout, reach)  # a pool ties all parts together
        against = functools.partial(
            _covariances, series.terms - mean[:, None].astype(np.float32), readings.home, close, past, batches
        )
        picks = (self.parameter == k for k in range(self.weights.shape[0]))
        *found, alike = (readings.summing @ against(own[pick], self.part[pick]) for pick in picks)
        faster = (readings.summing @ mean * readings.of_moves)[:, None]
        common = (self.weights @ series.tried)[:-1] / max(series.tried.sum(), 1)
        common *= np.abs(common) > abs(self.weights).max(axis=1).toarray().ravel()[:-1] / 2
        total = np.stack(found, -1) + common * (faster - alike)[..., None] + self.clock * faster[..., None]
        for score, slopes in zip(pools, self.pools.T, strict=False):
            total += slopes * (readings.summing @ against(score[None], self.part[:1]))[..., None]
        return total


class Series(NamedTuple):
    """A run's `terms` of the `Readings` and its `scores`, with a column for each block of this `span`; and
    how often each option was `tried` in all."""

    terms: np.ndarray
    scores: np.ndarray
    tried: np.ndarray
    span: float


def near(layout: Layout, reach: float) -> "csr_array":
    """For each two parts, which are the segments and then the junctions: whether so many sites join them."""
    from scipy import sparse

    wiring, links, size = layout.wiring, layout.links, layout.wiring.n_junctions
    ends = np.r_[wiring.source, links.source], np.r_[wiring.target, links.target]
    shortest = np.argsort(lengths := np.r_[layout.sites, np.ones(len(links.rate))])
    single = shortest[np.unique((ends[0].astype(np.int64) * size + ends[1])[shortest], return_index=True)[1]]
    graph = sparse.csr_array((lengths[single], (ends[0][single], ends[1][single])), (size, size))
    distances = (
        sparse.csgraph.dijkstra(graph, False, np.arange(first, min(first + _SOURCES, size)), limit=reach)
        for first in range(0, size, _SOURCES)
    )
    joined, own = (
        sparse.vstack([sparse.csr_array(np.isfinite(v)) for v in distances]),
        sparse.eye_array(size, dtype=bool).tocsr(),
    )
    touching = sparse.vstack([own[wiring.source] + own[wiring.target], own])
    return sparse.csr_array(touching @ joined @ touching.T).astype(np.float32)


def _covariances(
    terms: np.ndarray,
    home: np.ndarray,
    close: "csr_array | None",
    past: int,
    batches: int,
    scores: np.ndarray,
    part: np.ndarray,
) -> np.ndarray:
    """(term, batch): of `terms` with the `scores` of their own block and the `past` ones, on parts that are
    `close`, or on all. Both have a column for each block, and the terms have had their means taken off."""
    recent = np.cumsum(scores - scores.mean(1, keepdims=True), 1, float)
    recent[:, past + 1 :] -= recent[:, : -past - 1].copy()
    found, recent = np.zeros((len(terms), batches)), recent.astype(np.float32)
    rows: slice | np.ndarray
    if close is None:
        rows, felt = slice(None), np.broadcast_to(recent.sum(0), terms.shape)
    else:
        rows = np.flatnonzero(np.diff((close := close[:, part]).indptr)[home])
        felt = (close @ recent)[home[rows]]
    blocks = terms.shape[1]
    for batch, own in enumerate(np.array_split(np.arange(blocks), batches)):
        span = slice(own[0], own[-1] + 1)
        found[rows, batch] = np.einsum("tb,tb->t", terms[rows, span], felt[:, span]) / len(own)
    return found * blocks / (blocks - past - 1)  # which makes up for the means that were taken off
