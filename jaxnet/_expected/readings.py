"""Each average of a kind, as a linear map from a block's stays and moves."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxnet._expected.blocks import Runner
from jaxnet._network import Network
from jaxnet._results import Events

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def shapes_of(net: Network, cells: int) -> dict[str, tuple[int, ...]]:
    """Of the fields, in their order. `held` are the motors that are bound from a kind's own pool."""
    along = dict.fromkeys(("segment_density", "segment_current", "current_out"), (net.n_segments,))
    single = dict.fromkeys(("density", "current", "held", *Events._fields), ())
    return along | single | {"junction_density": (net.n_junctions,), "profiles": (net.n_segments, cells)}


def _sums(rows: np.ndarray, weights: np.ndarray | float, size: int) -> "csr_array":
    """Adds each entry to its row."""
    from scipy.sparse import csr_array

    kept = np.flatnonzero(weights := np.broadcast_to(weights, rows.shape))
    return csr_array((weights[kept].astype(float), (rows[kept], kept)), (size, len(rows)))


def _of_stays(runner: Runner, kind: int, segments: int, cells: int) -> dict[str, "csr_array"]:
    board, shape = runner.stream.job.board, runner.stream.shape
    where, count = board.layout, len(board.layout.sites)
    state, stretch = np.divmod(np.arange(runner.size), len(board.start))
    owner, part, is_bound = np.array(shape.owners)[state], board.part[stretch], state >= shape.kinds
    own, segment, first = is_bound & (owner == kind), np.minimum(part, count - 1), 0 * part
    inside, sites = own & (part < count), where.sites[segment]
    # As for a profile of factors, site i of N is in cell ⌊i·n/N⌋ of n. Cells beyond the sites repeat those.
    distinct = np.minimum(where.sites, cells)
    cell = segment * cells + (board.row[stretch] - where.first[segment]) * distinct[segment] // sites
    by_cell = _sums(cell, inside, count * cells)
    picked = (np.arange(count)[:, None] * cells + np.arange(cells)[None] * distinct[:, None] // cells).ravel()
    room = (by_cell @ (board.length[stretch] * (state == shape.landed(kind))))[picked]
    return {
        "segment_density": _sums(segment, inside / sites / board.lanes, segments),
        "junction_density": _sums(part - count, (own & ~inside) / board.lanes, where.wiring.n_junctions),
        "profiles": _sums(np.arange(len(room)), 1 / room / board.lanes, segments * cells) @ by_cell[picked],
        "density": _sums(first, own / where.n_sites / board.lanes, 1),
        "held": _sums(first, is_bound & (np.array(shape.groups)[owner] == shape.groups[kind]), 1),
        "bound": _sums(first, own, 1),
        "paused": _sums(first, own & (state != shape.landed(kind)), 1),
    }


def _of_moves(runner: Runner, kind: int) -> dict[str, "csr_array"]:
    """Motors leave a site in their own direction."""
    from scipy import sparse

    accounts, sites = runner.stream.accounts, runner.stream.job.layout.sites
    (hopping, _, ends), count = accounts.counting[kind], len(sites)
    inner, onto, out, along = (hopping[k * count : (k + 1) * count if k < 3 else None] for k in range(4))
    hops = inner + (out if accounts.table.each_kind()[kind].direction > 0 else onto)
    first = np.zeros(hopping.shape[1], int)
    return {
        "segment_current": sparse.vstack([sparse.diags_array(1 / sites) @ hops, along]),
        "current_out": sparse.vstack([out, along]),
        "current": _sums(first, hops.sum(0) / sites.sum(), 1),
        "steps": _sums(first, hopping.sum(0), 1),
        "leaving": _sums(first, np.isin(np.arange(len(first)), ends), 1),
    }


class Readings(NamedTuple):
    """`local` takes a block's stays and then its moves to terms, each of which has one part of the network as
    its `home`. `summing` takes those to the fields of all kinds, whose entries have `names`, and of which
    some are `of_moves`."""

    local: "csr_array"
    home: np.ndarray
    summing: "csr_array"
    names: np.ndarray
    of_moves: np.ndarray

    @classmethod
    def of(cls, runner: Runner, net: Network, cells: int) -> "Readings":
        from scipy import sparse

        stream, rows, names = runner.stream, [], []
        for kind in range(stream.shape.kinds):
            stays, moves = _of_stays(runner, kind, net.n_segments, cells), _of_moves(runner, kind)
            for name in shapes_of(net, cells):
                rows.append([stays.get(name), moves.get(name)])
                names += [name] * (stays | moves)[name].shape[0]
        whole, part = sparse.block_array(rows, format="coo"), stream.job.board.part
        homes = np.r_[np.tile(part, stream.shape.states), part[stream.accounts.meaning.stretch]]
        terms, term = np.unique(
            whole.row.astype(np.int64) * len(part) + homes[whole.col], return_inverse=True
        )
        (row, home), shape = np.divmod(terms, len(part)), (len(terms), whole.shape[1])
        local = sparse.csr_array((whole.data, (term, whole.col)), shape)
        return cls(local, home, _sums(row, 1.0, whole.shape[0]), np.array(names), np.isin(names, [*moves]))
