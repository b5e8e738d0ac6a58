"""The rules of the traffic, as data: the states of a site, and the named transitions between them.

A transition changes one site, or the two sites of a bond, listed from the minus end. It moves, changes,
brings or removes one motor. Two conditions hold without being listed. A motor comes onto a site only if it
then overlaps no other. And it comes from solution in proportion to what is left of the pool.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import is_traced
from jaxnet._models.motor import Motor
from jaxnet._network.patches import Pieces
from jaxnet._network.wiring import NO_LINKS, Wiring
from jaxnet._process.process import Process
from jaxnet._types import Numeric, Values

EMPTY, WALKING, PAUSED = range(3)
BLOCKING = -1  # in place of a state: there is no room on this site, whatever is in the way
_ROUNDING = 2e-7  # of float32

RULES = {
    "step": ((WALKING, EMPTY), (EMPTY, WALKING)),
    "backstep": ((EMPTY, WALKING), (WALKING, EMPTY)),
    "attach": ((EMPTY,), (WALKING,)),
    "detach": ((WALKING,), (EMPTY,)),
    "shed": ((WALKING, BLOCKING), (EMPTY, BLOCKING)),
    "enter": ((EMPTY,), (WALKING,)),
    "exit": ((WALKING,), (EMPTY,)),
    "pause": ((WALKING,), (PAUSED,)),
    "resume": ((PAUSED,), (WALKING,)),
    "detach while paused": ((PAUSED,), (EMPTY,)),
    "sidestep left": ((WALKING,), (WALKING,)),
    "sidestep right": ((WALKING,), (WALKING,)),
    "dodge left": ((WALKING, BLOCKING), (WALKING, BLOCKING)),
    "dodge right": ((WALKING, BLOCKING), (WALKING, BLOCKING)),
}
"""The states before and after, for a motor that walks toward the plus end."""
SIDES = {"left": -1, "right": 1}


class OnSites(NamedTuple):
    """Rates on each segment's sites, and on each junction. One number serves for all."""

    inside: Numeric = 0.0
    junctions: Numeric = 0.0


class OnBonds(NamedTuple):
    """Likewise: on the bonds within each segment, onto it, off it, and on each link."""

    inside: Numeric = 0.0
    entrances: Numeric = 0.0
    exits: Numeric = 0.0
    links: Numeric = 0.0


def end_to_end(rates: OnSites | OnBonds, wiring: Wiring, xp: ModuleType, pieces: int | None = None) -> Values:
    """Those inside are of the segments, or of so many `pieces`."""
    count, links = len(wiring.source), len((wiring.links or NO_LINKS).rate)
    others = (count, count, links) if isinstance(rates, OnBonds) else (wiring.n_junctions,)
    parts = zip(rates, (pieces or count, *others), strict=True)
    return xp.concatenate([xp.broadcast_to(xp.asarray(rate, float).ravel(), n) for rate, n in parts])


class Transition(NamedTuple):
    """The motor also goes so many lanes `aside`."""

    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: OnSites | OnBonds
    aside: int = 0

    @property
    def lands(self) -> bool:
        return max(self.before) == EMPTY

    @property
    def leaves(self) -> bool:
        return max(self.after) == EMPTY

    @property
    def needs_blocking(self) -> bool:
        return BLOCKING in self.before

    @property
    def direction(self) -> int:
        """To the neighbour that the motor enters or finds blocked: +1 toward the plus end, or 0 for none."""
        return 0 if len(self.before) == 1 else 1 if self.before[0] > EMPTY else -1

    @property
    def move(self) -> int:
        """The sites that the motor goes toward the plus end."""
        return 0 if self.leaves or self.needs_blocking else self.direction


class Kind(NamedTuple):
    """What lands in the first of its `states`. It covers `size` sites, of which so many lie `behind` its own,
    toward the minus end. The kinds of one `group` share a `pool` of so many motors, or have None.
    What never comes or goes has a `fixed` density."""

    states: tuple[int, ...]
    size: Numeric
    behind: Numeric = 0
    direction: int = 1
    pool: Values | None = None
    group: int = 0
    fixed: Numeric | None = None

    @property
    def reach(self) -> tuple[Any, Any]:
        return self.behind, self.size - 1 - self.behind


class Transitions(NamedTuple):
    """A motor covers `size` sites, and the `pool` has so many motors, or is None.

    Mixed traffic has `kinds` in place of those two, and its rates `inside` are those of `pieces` of segments.
    """

    rows: dict[str, Transition]
    size: Numeric | None = None
    pool: Values | None = None
    kinds: tuple[Kind, ...] = ()
    lanes: int = 1
    pieces: Pieces | None = None

    @classmethod
    def of(
        cls, rates: dict[str, OnSites | OnBonds], size: Values | None = None, pool: Values | None = None
    ) -> "Transitions":
        rows = {
            name: Transition(*RULES[name], rate, SIDES.get(name.split()[-1], 0))
            for name, rate in rates.items()
        }
        return cls(rows, size, pool)

    def each_kind(self) -> tuple[Kind, ...]:
        if self.kinds:
            return self.kinds
        states = range(WALKING, 1 + max(max(*row.before, *row.after) for row in self.rows.values()))
        return (Kind(tuple(states), 1 if self.size is None else int(self.size), pool=self.pool),)

    @property
    def is_traced(self) -> bool:
        return is_traced([row.rate for row in self.rows.values()])

    def on_sites(self, name: str) -> OnSites:
        return OnSites(*self.rows[name].rate) if name in self.rows else OnSites()

    def on_bonds(self, name: str) -> OnBonds:
        return OnBonds(*self.rows[name].rate) if name in self.rows else OnBonds()

    def _inside(self, blocked: Numeric) -> Iterator[tuple[Transition, Numeric]]:
        """The rows, each with its mean rate within a segment for a motor that is blocked with this chance."""
        for row in self.rows.values():
            chance = blocked if row.needs_blocking else 1 - blocked if row.direction else 1
            yield row, chance * _over_cells(row.rate.inside, blocked)

    def leaving(self, blocked: Numeric) -> Any:
        """The rate at which such a motor lets go."""
        return sum(rate for row, rate in self._inside(blocked) if row.leaves)

    def drift(self, blocked: Numeric) -> Any:
        """Its net steps in a unit of time."""
        return sum(row.move * rate for row, rate in self._inside(blocked) if row.move)


def _over_cells(rate: Any, blocked: Numeric) -> Numeric:
    """With as many axes as the chance, which may have one for the cells of each segment."""
    return rate[(None,) * (np.ndim(blocked) - np.ndim(rate))] if np.ndim(rate) else rate


def whole(pool: Numeric) -> Values:
    """The motors that can be bound at once. A pool that only rounding keeps from a whole number has that."""
    return (jnp if is_traced(pool) else np).floor(pool * (1 + _ROUNDING))


def in_solution(pool: Array, bound: Numeric) -> Array:
    """The factor on landings, while so many motors are `bound`."""
    return jnp.where(bound < whole(pool), 1 - bound / pool, 0)


def _shedding(process: Process, xp: ModuleType) -> OnBonds:
    """A junction that several filaments may share has no site that is next, so it sheds no motor."""
    wiring, links, rate = process.wiring, process.links, process.law.shed / process.sites
    if wiring.passing is None:
        return OnBonds(inside=rate, exits=rate)
    passing = xp.asarray(wiring.passing)
    return OnBonds(rate, rate * passing[wiring.source], rate, rate * (passing[links.source] & links.straight))


def transitions_of(process: Process) -> Transitions:
    """The process must have a number of `sites`. Rates that are known stay on the host, in float64."""
    xp, wiring, law = jnp if is_traced(process) else np, process.wiring, process.law
    count, pace = len(wiring.source), 1.0 if wiring.speed is None else xp.asarray(wiring.speed, float)
    forward, backward = (xp.split(rates, [count, 2 * count]) for rates in process.bonds(xp))
    rates: dict[str, OnSites | OnBonds] = {"step": OnBonds(pace, *forward)}
    if law.q is not None:
        rates["backstep"] = OnBonds(law.q * pace, *backward)
    if law.omega is not None:
        rates["attach"], rates["detach"] = map(
            OnSites, process.site_rates(xp=xp), process.site_rates(True, xp)
        )
    if law.shed is not None:
        rates["shed"] = _shedding(process, xp)
    if wiring.is_open:
        rates["enter"], rates["exit"] = (
            OnSites(junctions=xp.asarray(v, float)) for v in wiring.reservoirs(xp)
        )
    return Transitions.of(rates, law.size, process.motors)


def rates_once_bound(motor: Motor) -> dict[str, OnSites | OnBonds]:
    """Far from any end, in seconds. It steps at its net `speed`, so their table's `drift` is in µm/s."""
    shed = 0.0 if motor.facilitated is None else motor.facilitated
    return {"step": OnBonds(motor.speed), "detach": OnSites(motor.detachment), "shed": OnBonds(shed)}
