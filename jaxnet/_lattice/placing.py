"""Where the obstacles and motors of mixed traffic are at first."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced
from jaxnet._lattice import start
from jaxnet._lattice.board import Board
from jaxnet._lattice.start import Placed
from jaxnet._process.mixed import Mixed, Roadblock
from jaxnet._process.start import Chances
from jaxnet._process.transitions import Transitions
from jaxnet._types import Numeric, Values

_LEAST_ROOM = 1e-9  # the share of the sites that footprints leave, so that a full lattice divides by no 0


def obstacles(
    board: Board, mixed: Mixed, table: Transitions, choose: Callable[[int, int], Values | int]
) -> Placed:
    """All arrangements of their number are equally likely, on all lanes and runs laid end to end.

    `choose(n, count)` gives so many distinct numbers below n, in random order.
    """
    own = {k: one for k, one in enumerate(mixed.members.values()) if isinstance(one, Roadblock)}
    kind = np.repeat(np.array(list(own), int), [round(float(one.number)) for one in own.values()])
    if not len(kind):
        return Placed.alike(kind, kind > 0)
    behind, ahead = np.array([one.reach for one in table.kinds])[kind].T
    order = np.argsort(board.start)
    seam = (board.period > 0) * np.clip(
        board.run_start + np.max(behind + ahead) - board.start, 0, board.length
    )
    ends, lasts = np.cumsum((board.length - seam)[order]), (board.start + board.length)[order]
    if (free := int(board.lanes * ends[-1] - np.sum(behind + ahead))) < len(kind):
        raise ValueError("More obstacles than fit: lower their `density` or `size`, or raise `lanes`.")
    chosen = choose(free, len(kind))
    rising = (xp := jnp if is_traced(chosen) else np).argsort(xp.asarray(chosen))
    fixed = np.isin(kind, [k for k, one in own.items() if one.leaves is None])
    chosen, kind, behind, ahead, fixed = (xp.asarray(v)[rising] for v in (chosen, kind, behind, ahead, fixed))
    lane, along = xp.divmod(chosen + xp.cumsum(behind + ahead) - ahead, ends[-1])
    place = along + xp.asarray(lasts - ends)[xp.searchsorted(ends, along, "right")]
    return Placed(place, kind, lane, np.ones(len(kind), bool), fixed)


def _beside(board: Board, table: Transitions, motors: Placed, blocks: Placed) -> Values:
    """Whether each motor would overlap one of those obstacles."""
    xp = jnp if is_traced((motors, blocks)) else np
    reaches, spans = xp.asarray([one.reach for one in table.kinds]), []
    for own in (motors, blocks):
        line = own.lane * board.width + own.place
        spans.append((line - reaches[own.kind, 0], line + reaches[own.kind, 1]))
    (first, last), (begins, ends) = spans
    stretch = board.stretch_of(motors.place)
    seam = (board.period[stretch] > 0) & (
        motors.place + board.footprint > (board.run_start + board.period)[stretch]
    )
    return (xp.searchsorted(begins, last, "right") > xp.searchsorted(ends, first, "left")) | seam & bool(
        len(begins)
    )


def placed(
    board: Board,
    mixed: Mixed,
    table: Transitions,
    chances: dict[str, Chances],
    samples: Sequence[tuple[np.ndarray, Values]],
    blocks: Placed,
    count: Numeric | None = None,
) -> Placed:
    """`samples` are each lane's sites and their noise. A lane that conserves its particles has a `count`."""
    xp = jnp if is_traced((chances, samples, blocks, count, [one.pool for one in table.kinds])) else np
    numbers = np.array([list(mixed.members).index(name) for name in chances])
    sizes, parts = np.array([one.size for one in table.kinds])[numbers, None], []
    for lane, (index, noise) in enumerate(samples):
        density = xp.stack([own.at(index) for own in chances.values()])
        density = density / xp.maximum((sizes * density).sum(0, keepdims=True), 1)
        limits = xp.cumsum(density, 0) / xp.maximum(
            1 - ((sizes - 1) * density).sum(0, keepdims=True), _LEAST_ROOM
        )
        kind, full = xp.asarray(numbers)[(noise[None] >= limits[:-1]).sum(0)], start.filled(noise, limits[-1])
        full = full if count is None else xp.where(count < 0, full, start.filled(noise, limits[-1], count))
        parts.append((board.sites_of(board.layout.rows_of(index)), 0 * index + lane, kind, full, noise))
    columns = list(zip(*parts, strict=True))
    (place, lanes), (kind, full, noise) = map(np.concatenate, columns[:2]), map(xp.concatenate, columns[2:])
    motors = Placed(place, kind, lanes, full, np.zeros(len(place), bool))
    behind, ahead = xp.asarray([one.reach for one in table.kinds])[kind].T
    full = start.apart(board, place, lanes, full & ~_beside(board, table, motors, blocks), behind, ahead)
    group = xp.asarray([one.group for one in table.kinds])[kind]
    for number, pool in {one.group: one.pool for one in table.kinds}.items():
        full = full & (group != number) | start.within_pool(full & (group == number), noise, pool)
    return Placed._make(xp.concatenate(pair) for pair in zip(motors._replace(full=full), blocks, strict=True))
