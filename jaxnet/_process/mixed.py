"""The table of transitions for mixed traffic: each kind's own rows, decorated, and numbered into one."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxnet._checks import is_traced, warn
from jaxnet._network import Wiring
from jaxnet._network.patches import Patch, Pieces
from jaxnet._network.wiring import FACTORS, sums
from jaxnet._process.process import Process
from jaxnet._process.transitions import (
    EMPTY,
    PAUSED,
    SIDES,
    WALKING,
    Kind,
    OnBonds,
    OnSites,
    Transition,
    Transitions,
    transitions_of,
)
from jaxnet._types import Numeric, Values

_SCALED = {
    "speed": ("step", "backstep"),
    "attachment": ("attach",),
    "detachment": ("detach", "detach while paused"),
}
"""The rows on which each factor acts."""


class Walker(NamedTuple):
    """A kind of motor. Its `process` is on one bare lane as it finds that, and in units of its own steps.

    It takes `pace` of those in the table's unit of time, in which it has these `further` rates of a `Motor`.
    """

    process: Process
    pace: Numeric
    direction: int
    further: dict[str, Values]

    @property
    def size(self) -> Numeric:
        size = 1 if self.process.law.size is None else self.process.law.size
        return size if is_traced(size) or size % 1 else int(size)


class Roadblock(NamedTuple):
    """A kind of obstacle, and their `number`. Each `leaves` at this rate, or if that is None never."""

    number: Numeric
    size: Numeric
    leaves: Numeric | None


class Factors(NamedTuple):
    """On one rate: for each piece, and for each segment's first and last site, and each junction."""

    pieces: np.ndarray
    first: np.ndarray
    last: np.ndarray
    junctions: np.ndarray

    @classmethod
    def of(cls, patches: Sequence[Patch], wiring: Wiring, sites: Values, pieces: Pieces) -> "Factors":
        xp = jnp if is_traced((patches, wiring, pieces)) else np
        found, own = xp.ones(len(pieces.first)), np.arange(len(sites))
        for patch in patches:
            found = found * patch.at(*pieces, sites)
        first, last = (found[xp.searchsorted(pieces.segment, own + k) - k] for k in (0, 1))
        total = sums(wiring.source, first, wiring.n_junctions, xp) + sums(
            wiring.target, last, wiring.n_junctions, xp
        )
        return cls(found, first, last, total / xp.maximum(wiring.in_degree + wiring.out_degree, 1))

    def on(self, rate: OnSites | OnBonds) -> OnSites | OnBonds:
        """The links have their own already."""
        if isinstance(rate, OnSites):
            return OnSites(rate.inside * self.pieces, rate.junctions * self.junctions)
        return OnBonds(
            rate.inside * self.pieces, rate.entrances * self.first, rate.exits * self.last, rate.links
        )


def _times(rates: PyTree, factor: Numeric) -> PyTree:
    return jax.tree.map(lambda rate: rate * factor, rates)


def _own_rates(walker: Walker, speed: Factors) -> dict[str, OnSites | OnBonds]:
    """It dodges wherever a step fails, so toward each way out of a junction by that way's share."""
    process, further = walker.process, walker.further
    paced = process._replace(wiring=process.wiring.paced(speed.junctions))
    rates = {name: _times(row.rate, walker.pace) for name, row in transitions_of(paced).rows.items()}
    if "pause" in further:
        rates |= {name: OnSites(further[name], further[name]) for name in ("pause", "resume")}
        rates["detach while paused"] = rates["detach"]
    tries = {"sidestep": OnSites(1.0, 1.0), "dodge": transitions_of(process).on_bonds("step")}
    for name in tries.keys() & further.keys():
        rates |= {f"{name} {side}": _times(tries[name], further[name] / len(SIDES)) for side in SIDES}
    return dict(sorted(rates.items()))


def _mirrored(row: Transition) -> Transition:
    rate = row.rate
    turned = rate._replace(entrances=rate.exits, exits=rate.entrances) if isinstance(rate, OnBonds) else rate
    return Transition(row.before[::-1], row.after[::-1], turned, row.aside)


def _rows_of_motor(walker: Walker, factors: dict[str, Factors]) -> dict[str, Transition]:
    rows = Transitions.of(_own_rates(walker, factors["speed"])).rows
    rows = rows if walker.direction > 0 else {name: _mirrored(row) for name, row in rows.items()}
    for factor, names in _SCALED.items():
        rows |= {k: rows[k]._replace(rate=factors[factor].on(rows[k].rate)) for k in names if k in rows}
    return rows


def _rows_of_obstacle(own: Roadblock, every: Sequence[Roadblock], sites: Numeric) -> dict[str, Transition]:
    """They land so fast that hard rods, without any motors, would have their number."""
    if own.leaves is None:
        return {}
    holes = 1 - sum(one.number * one.size for one in every) / sites
    gaps = holes + sum(one.number for one in every) / sites
    landing = own.leaves * own.number / sites / holes * (gaps / holes) ** (own.size - 1)
    return Transitions.of(
        {"attach": OnSites(landing, landing), "detach": OnSites(own.leaves, own.leaves)}
    ).rows


def _groups(names: list[str], switching: dict[tuple[str, str], Numeric]) -> list[int]:
    """For each kind, the first of those that it is joined to by switching."""
    found = list(range(len(names)))
    for pair in switching:
        low, high = sorted(found[names.index(name)] for name in pair)
        found = [low if group == high else group for group in found]
    return found


def _kinds(members: dict[str, Walker | Roadblock], groups: list[int], sites: Numeric) -> Iterator[Kind]:
    """An even size has its further site toward where the first motor walks, so that mirror images agree."""
    walkers = {k: one for k, one in enumerate(members.values()) if isinstance(one, Walker)}
    pools = {groups[k]: one.process.motors for k, one in walkers.items() if one.process.pool is not None}
    first, backward = WALKING, next(iter(walkers.values())).direction < 0
    for k, (one, group) in enumerate(zip(members.values(), groups, strict=True)):
        count = PAUSED if k in walkers and "pause" in walkers[k].further else WALKING
        states, behind = tuple(range(first, first := first + count)), (2 * (one.size + backward) - 1) // 4
        fixed = one.number / sites if isinstance(one, Roadblock) and one.leaves is None else None
        yield Kind(states, one.size, behind, getattr(one, "direction", 1), pools.get(group), group, fixed)


class Mixed(NamedTuple):
    """Its `members` by name; and the rates of `switching`, in the table's unit of time. All lanes together
    have so many `sites`."""

    members: dict[str, Walker | Roadblock]
    switching: dict[tuple[str, str], Numeric]
    sites: Numeric

    @property
    def walkers(self) -> dict[str, Walker]:
        return {name: one for name, one in self.members.items() if isinstance(one, Walker)}

    @property
    def obstacles(self) -> dict[str, Roadblock]:
        return {name: one for name, one in self.members.items() if isinstance(one, Roadblock)}

    @property
    def groups(self) -> list[int]:
        return _groups(list(self.members), self.switching)

    def table(
        self, wiring: Wiring, sites: Values, lanes: int, patches: Sequence[Patch], pieces: Pieces
    ) -> Transitions:
        """On segments of so many `sites`."""
        kinds = dict(zip(self.members, _kinds(self.members, self.groups, self.sites), strict=True))
        on_lattice = functools.partial(Factors.of, wiring=wiring, sites=sites, pieces=pieces)
        rows: dict[str, Transition] = {}
        for name, one in self.members.items():
            if isinstance(one, Walker):
                felt = [patch for patch in patches if patch.kind in (None, name)]
                own = _rows_of_motor(one, {k: on_lattice([v for v in felt if v.name == k]) for k in FACTORS})
                for idle in sorted({v.name for v in felt if _SCALED[v.name][0] not in own}):
                    warn(f"The model has no exchange, so the factors on {idle} change nothing.")
            else:
                own = _rows_of_obstacle(one, [*self.obstacles.values()], self.sites)
            rows |= {f"{name}: {k}": _numbered(row, kinds[name].states) for k, row in own.items()}
        for (old, new), rate in self.switching.items():
            states = kinds[old].states[:1], kinds[new].states[:1]
            rows[f"{old}: to {new!r}"] = Transition(*states, OnSites(rate, rate))
        return Transitions(rows, kinds=tuple(kinds.values()), lanes=lanes, pieces=pieces)


def _numbered(row: Transition, states: tuple[int, ...]) -> Transition:
    """With these for the states of a single kind."""
    before, after = (tuple(states[k - WALKING] if k > EMPTY else k for k in own) for own in row[:2])
    return row._replace(before=before, after=after)
