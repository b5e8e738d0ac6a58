"""Slopes by likelihood ratios (Glynn 1990): that of a steady average is its covariance with recent scores.

The score of a move, in the logarithm of its rate, is its tries less those that its motors' stays should have
brought. Tries that fail count too, so no time of being blocked is needed.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from jaxnet._expected.blocks import Blocks, Runner
from jaxnet._lattice.layout import Layout

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SOURCES = 512  # junctions whose distances to all others are held at once


@dataclasses.dataclass(frozen=True)
class Scores:
    """For options with these `rates`. `weights` (parameter, option) are the slopes of their logarithms."""

    runner: Runner
    rates: np.ndarray
    weights: "csr_array"

    @functools.cached_property
    def terms(self) -> tuple["csr_array", np.ndarray, np.ndarray]:
        """What sums the options' scores for each parameter and part; and those two for each sum."""
        from scipy.sparse import csr_array

        part, own = self.runner.stream.job.board.part, self.weights.tocoo()
        home = part[self.runner.stream.accounts.meaning.stretch[own.col]]
        pairs, term = np.unique(own.row.astype(np.int64) * len(part) + home, return_inverse=True)
        return csr_array((own.data, (term, own.col)), (len(pairs), len(self.rates))), *np.divmod(
            pairs, len(part)
        )

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        """Of its rate, for a move that is listed both by motor and by place."""
        meaning = self.runner.stream.accounts.meaning
        moves = np.c_[meaning.row, meaning.place, meaning.stretch]
        _, move, counts = np.unique(moves, axis=0, return_inverse=True, return_counts=True)
        return self.rates / counts[move]  # type: ignore[no-any-return]

    def of(self, blocks: Blocks, span: float) -> np.ndarray:
        stream, (shape, meaning) = (
            self.runner.stream,
            (self.runner.stream.shape, self.runner.stream.accounts.meaning),
        )
        stays = blocks.stays.reshape(shape.states, len(stream.job.board.start), -1).copy()
        stays[: shape.kinds] = stream.job.board.lanes * stream.job.board.length[:, None] - stays[
            shape.kinds :
        ].sum(0)
        if stream.rules.pool is not None:
            groups = np.array(shape.groups)
            held = (groups[:, None] == groups[list(shape.owners[shape.kinds :])]) @ stays[shape.kinds :].sum(
                1
            )
            stays[: shape.kinds] *= (1 - held / np.asarray(stream.rules.pool)[:, None])[:, None]
        expected = span * self._shares[:, None] * stays[meaning.before, meaning.stretch]
        return self.terms[0] @ (blocks.tried - expected)  # type: ignore[no-any-return]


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


def covariances(
    terms: np.ndarray,
    home: np.ndarray,
    scores: np.ndarray,
    part: np.ndarray,
    close: "csr_array | None",
    past: int,
    batches: int,
) -> np.ndarray:
    """(term, batch): of `terms` with the `scores` of their own block and the `past` ones, on parts that are
    `close`, or on all. Both have a column for each block, and the terms have had their means taken off."""
    recent = np.cumsum(scores - scores.mean(1, keepdims=True), 1, float)
    recent[:, past + 1 :] -= recent[:, : -past - 1].copy()
    found, recent = np.zeros((len(terms), batches)), recent.astype(np.float32)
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
