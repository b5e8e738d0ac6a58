"""The table of transitions, as rates on cells and on the bonds between them."""

import functools
from collections import defaultdict
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxnet._checks import by_precision, float_type, is_traced
from jaxnet._network import Wiring
from jaxnet._network.patches import Pieces
from jaxnet._network.wiring import NO_LINKS, sums
from jaxnet._pairs.cells import Grid
from jaxnet._pairs.states import Queues, States
from jaxnet._process.transitions import OnBonds, OnSites, Transition, Transitions, end_to_end
from jaxnet._types import Values

T = TypeVar("T")
_MISLABELLED = (
    1e-6  # a walker's rate of being called queued by chance, so that no cell quite lacks that state
)
_OF_BONDS = ("hop", "shed", "dodge")


def trace() -> float:
    """Every state lands at this further rate, so that its neighbours are defined where it is absent.

    It is a millionth of that of 1 pM of kinesin, and in float32 its inverse square does not overflow.
    """
    return by_precision(1e-22, 1e-16)


class Ends(NamedTuple):
    """The rates of the two cells of each bond, as (end, state, bond). The minus end comes first.

    A cell's own terms are spread evenly over its bonds, so each end has a `share` of them. A motor that is
    blocked across the bond is `shed`, or will `dodge`. `turning` is (end, new state, old state, bond).
    """

    width: Array
    share: Array
    size: Array
    is_end: Array  # of a traced filament
    landing: Array
    leaving: Array
    aside: Array
    turning: Array
    is_only_way: Array
    hop: Array
    shed: Array
    dodge: Array


class System(NamedTuple):
    """`cells` is (end, bond). A state that `is_fixed` keeps its `fixed` density. One motor of the second
    state takes the share `pools` of the first one's pool.

    `grows` is (plus side or minus side, new state, old state): whether a motor that turns so needs more room
    there. It is None if none ever does.
    """

    ends: Ends
    queues: Queues
    grows: Any
    cells: Any
    width: Any
    size: Array  # (state, cell)
    is_fixed: Any
    fixed: Array
    pools: Array


def _field(name: str, row: Transition) -> tuple[str, tuple[int, ...]]:
    """Which rate of `Ends` a row adds to, and where."""
    old, new, end = max(row.before) - 1, max(row.after) - 1, int(row.direction < 0)
    if row.lands:
        return "landing", (new,)
    if row.leaves:
        return ("shed", (end, old)) if row.needs_blocking else ("leaving", (old,))
    if not row.direction and not row.aside:
        return "turning", (new, old)
    if old == new and bool(row.aside) == (row.needs_blocking or not row.direction):
        return ("dodge" if row.aside else "hop", (end, old)) if row.direction else ("aside", (old,))
    raise ValueError(
        f"The theory cannot read the transition {name!r}: a motor may change its state only on the spot."
    )


def _by_place(table: Transitions, states: States, wiring: Wiring, xp: ModuleType) -> dict[str, Any]:
    """The fields of `Ends` that follow from the table, each with a last axis of places."""
    found: dict[Any, Any] = defaultdict(float)
    laid = functools.partial(end_to_end, wiring=wiring, xp=xp, pieces=len(cast(Pieces, table.pieces).first))
    for name, row in table.rows.items():
        found[_field(name, row)] += laid(row.rate)
    on_site, on_bond, own = laid(OnSites()), laid(OnBonds()), states.origin.tolist()
    queued = states.queues.is_queued

    def gathered(field: str, *first: int, come: bool = False) -> Values:
        """Nothing comes to a site in a queued state, and nothing steps back in it."""
        rows = [found.get((field, (*first, k)), on_bond if field in _OF_BONDS else on_site) for k in own]
        back = [field == "hop" and (kind.direction < 0) != first[0] for kind in states.kinds]
        return xp.stack(rows) * ~(queued & (come | np.array(back)))[:, None]

    rates = {name: xp.stack([gathered(name, end) for end in (0, 1)]) for name in _OF_BONDS}
    rates |= {name: gathered(name) for name in ("leaving", "aside")}
    rates["landing"] = gathered("landing", come=True) + trace()
    rates["turning"] = xp.stack([gathered("turning", k) * ~v for k, v in zip(own, queued, strict=True)])
    rates["turning"] += _MISLABELLED * np.eye(len(own), k=int(queued.sum()) - len(own))[..., None]
    passing = 0.0 if wiring.passing is None else 1.0 * wiring.passing
    is_end = passing * xp.logical_or(*wiring.free_ends())
    sizes = xp.asarray([kind.size for kind in states.kinds], float)
    rates["size"] = 1 + (sizes[:, None] - 1) * laid(OnSites(1.0, passing - is_end))[None]
    (into, out), links = (
        (xp.asarray(degree) <= 1 for degree in wiring.onward_degrees()),
        wiring.links or NO_LINKS,
    )
    ways = (
        OnBonds(1.0, out[wiring.source], 1.0, links.straight * out[links.source]),
        OnBonds(1.0, 1.0, into[wiring.target], links.straight * into[links.target]),
    )
    rates["is_only_way"] = xp.stack([laid(way)[None] for way in ways])
    return rates | {"is_end": laid(OnSites(0.0, is_end))[None]}


def _growing(table: Transitions, states: States, xp: ModuleType) -> Values | None:
    if len({kind.group for kind in table.kinds}) == len(table.kinds):
        return None
    behind, ahead = xp.asarray([kind.reach for kind in states.kinds], float).T
    found = xp.stack([reach[:, None] - reach[None] > 0.5 for reach in (ahead, behind)])[..., None]
    return found if is_traced(found) or found.any() else None


def system_of(table: Transitions, states: States, wiring: Wiring, grid: Grid, xp: ModuleType) -> System:
    """A junction has room for a whole motor, unless a traced filament goes through it."""
    rates, kinds, real = _by_place(table, states, wiring, xp), states.kinds, grid.bond_place[0] >= 0
    on_bonds = (*_OF_BONDS, "is_only_way")
    ends = {
        k: xp.moveaxis(v[..., grid.place[grid.bonds]], -2, 0) for k, v in rates.items() if k not in on_bonds
    }
    for name in on_bonds:
        ends[name] = xp.stack([rates[name][end][:, grid.bond_place[end]] * real[None] for end in (0, 1)])
    width, hop = xp.where(real[None], grid.width[grid.bonds], 1), ends["hop"]
    inside = (grid.segment[grid.bonds] >= 0).all(0) & (grid.bond_place[0] == grid.bond_place[1])
    # Steps there and back spread motors by a site, and must not spread them by a wide cell.
    ends["hop"] = hop - (hop.min(0) * (inside * (1 - 2 / width.sum(0)))[None])[None]
    # A queued motor stands in for one that steps back and returns, and is blocked only in between.
    away = xp.roll(hop.min(0) / xp.where(hop.max(0) > 0, hop.max(0), 1), -len(states.queues.walkers), 0)
    away = away * states.queues.is_queued[:, None]
    ends |= {name: ends[name] * (1 - away * inside[None])[None] for name in ("shed", "dodge")}
    share = real[None] / sums(grid.bonds.ravel(), None, len(grid.width), xp)[grid.bonds]
    taken = xp.asarray([0.0 if kind.pool is None else table.lanes / kind.pool for kind in kinds])
    found = System(
        Ends(width[:, None], share[:, None], **ends),
        states.queues,
        _growing(table, states, xp),
        grid.bonds,
        grid.width,
        rates["size"][:, grid.place],
        np.array([kind.fixed is not None for kind in kinds]),
        xp.asarray([0.0 if kind.fixed is None else kind.fixed + trace() for kind in kinds]),
        taken[:, None] * np.equal.outer(*[[kind.group for kind in kinds]] * 2),
    )
    return in_working_types(found)


def in_working_types(tree: T) -> T:
    types: dict[str, DTypeLike] = {"f": float_type(), "i": np.int32, "b": bool}
    return jax.tree.map(
        lambda v: (v := v if is_traced(v) else np.asarray(v)).astype(types[v.dtype.kind]), tree
    )
