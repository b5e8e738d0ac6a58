"""From what users give to the pair equations, and from their solution back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _resources
from jaxnet._checks import float_type, is_traced, known, require
from jaxnet._compiled import on_device, padded
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture, kinds_of
from jaxnet._models.motor import Bath
from jaxnet._network import Network, Wiring, patches_of
from jaxnet._network.patches import Pieces
from jaxnet._network.strands import between_junctions
from jaxnet._pairs.cells import Grid, grid_of, pieces_of, whole_sites
from jaxnet._pairs.doubt import warn_of
from jaxnet._pairs.equations import Problem, Unknowns
from jaxnet._pairs.readout import Readout
from jaxnet._pairs.results import CellProfiles, Kept, kept_by
from jaxnet._pairs.states import States
from jaxnet._pairs.system import System, in_working_types, system_of, trace
from jaxnet._process.describe import PAIRS, describe
from jaxnet._process.process import Batch, Units, negligible_exchange
from jaxnet._process.traffic import Traffic, members, traffic
from jaxnet._process.transitions import Transitions
from jaxnet._results import Initial, Result, with_kinds
from jaxnet._types import Numeric, Values

R = TypeVar("R", bound=Result)
_OF_SEGMENTS = (
    "segment_density",
    "segment_current",
    "current_in",
    "current_out",
    "alpha",
    "beta",
    "phase_code",
)
_COPIES = 4  # of each bond's block of slopes, while it is inverted or kept
_FULLEST = 0.999  # the share of the sites, or of a pool, that a start may take
_PROFILE = 64  # cells, in which a start is read from another engine's result


def _described(
    net: Network, model: Bath | Model, sites: Numeric, engine: str, alone: bool, throw: bool
) -> tuple[Batch, Wiring, Values]:
    batch = describe(net, model, sites, engine, (), throw, alone)
    wiring, member = batch.wiring, batch.members
    xp = jnp if is_traced((wiring, member.sites)) else np
    length = xp.ones(len(wiring.source)) if wiring.length is None else xp.asarray(wiring.length, float)
    if wiring.strand is None:
        counts = xp.maximum(member.sites * length / length.mean(), 1)
    else:
        counts = between_junctions(wiring, member.sites, xp)
    return batch, member.on(wiring._replace(strand=None)).wiring, counts


class Theory(NamedTuple):
    """For one set of parameters."""

    net: Network
    traffic: Traffic
    table: Transitions
    states: States
    grid: Grid
    system: System
    readout: Readout

    @classmethod
    def of(
        cls, net: Network, model: Model | Bath | Mixture, sites: Numeric, throw: bool, roomy: bool = False
    ) -> "Theory":
        found = traffic(net, model, sites, PAIRS, functools.partial(_described, throw=throw), throw)
        wiring, patches = found.wiring, patches_of(net)
        xp = jnp if is_traced((wiring, found.sites, [patch.counts for patch in patches])) else np
        whole = whole_sites(found.sites, xp)
        for patch in () if is_traced((whole, patches)) else patches:
            patch.changes(whole)  # which warns of one that is too fine
        grid = grid_of(wiring, found.sites, pieces := pieces_of(whole, patches, xp), xp, roomy)
        table = found.mixed.table(wiring, whole, net.lanes, patches, pieces)
        count = len((states := States.of(table)).kinds)
        _resources.require_memory(
            _COPIES * float_type().itemsize * (count * (count + 2)) ** 2 * len(grid.width),
            f"The theory of {count} states on {len(grid.width):,} cells",
            "Join some kinds, use coarser profiles, or `simulate`.",
        )
        xp = jnp if is_traced((table, grid, wiring)) else np
        system = system_of(table, states, wiring, grid, xp)
        return cls(net, found, table, states, grid, system, Readout.of(table, states, wiring, grid, xp))

    @property
    def units(self) -> Units:
        return self.traffic.first.members.units

    @property
    def links(self) -> int:
        return self.net.n_segments - len(self.traffic.sites)

    def limit(self, steps: Numeric) -> np.ndarray:
        """None are taken if a check that was left for run time fails."""
        valid = self.traffic.valid
        return (jnp if is_traced((valid, steps)) else np).where(valid, steps, 0).astype(np.int32)

    def require_steady_state(self) -> None:
        """What never leaves a closed network keeps the number that it had, which no rate tells."""
        walkers, groups = (
            self.traffic.mixed.walkers,
            dict(zip(self.traffic.mixed.members, self.traffic.mixed.groups, strict=True)),
        )
        for name in walkers:
            joined = [own.process for other, own in walkers.items() if groups[other] == groups[name]]
            if not any(own.wiring.is_open for own in joined):
                leaving = known(sum(own.law.exchange * (1 - own.law.density) for own in joined))
                require(
                    leaving is not None and leaving < negligible_exchange(),
                    f"Nothing takes {name!r} off this closed network, so its rates do not set its density. "
                    "Let it detach, or use `evolve` or `simulate`.",
                )

    def at_rest(self) -> Problem:
        states, cells = self.system.size.shape
        zero: Callable[..., PyTree] = functools.partial(np.zeros, dtype=float_type())
        return Problem(
            self.system,
            Unknowns(zero((states, cells)), zero((states, states, cells)), zero(states)),
            zero(()),
        )

    def _layout(self) -> Values:
        xp = jnp if is_traced(self.grid) else np
        return xp.concatenate([self.grid.begin, self.grid.segment, self.states.origin]).astype(float_type())

    def resumed(self, start: Any) -> Unknowns | None:
        """Those of a result of this theory, if it is known to have the same cells and states."""
        if (kept := kept_by(start)) is None or [*start.kinds] != [*self.traffic.mixed.members]:
            return None
        old, new = known(kept.layout), known(self._layout())
        alike = old is not None and new is not None and old.shape == new.shape and np.allclose(old, new)
        return kept.x if alike else None

    def started(self, start: Initial) -> Unknowns:
        """Unless they are `resumed`, each motor walks, independent of its neighbours."""
        if own := self.resumed(start):
            return own
        blank, mixed, grid = self.at_rest().before, self.traffic.mixed, self.grid
        starts = self.traffic.starts(self.net, start)
        xp = jnp if is_traced((starts, self.system, grid)) else np
        middle = grid.begin + grid.width / xp.asarray(self.traffic.sites)[grid.segment] / 2
        at_junction = xp.maximum(grid.place - len(cast(Pieces, self.table.pieces).first), 0)
        rows = []
        for name, kind in zip(mixed.members, self.table.kinds, strict=True):
            if name in starts:
                inside = xp.asarray(starts[name].cells(_PROFILE))[
                    grid.segment, xp.minimum(middle * _PROFILE, _PROFILE - 1).astype(int)
                ]
                first = xp.where(grid.segment < 0, xp.asarray(starts[name].junctions)[at_junction], inside)
            else:
                first = mixed.obstacles[name].number / mixed.sites + 0 * middle
            rows += [first, *[0 * first] * (len(kind.states) - 1)]
        density = xp.stack(rows)[self.states.origin] * ~self.states.queues.is_queued[:, None]
        density = density * (grid.width > 0)[None] + trace()
        density = density / xp.maximum((self.system.size * density).sum(0) / _FULLEST, 1)[None]
        bound = (self.system.pools * (density * grid.width[None]).sum(1)[None]).sum(1)
        kept = 1 / xp.maximum(bound / _FULLEST, 1)
        return in_working_types(Unknowns(density * kept[:, None], blank.contact + 1, 1 - bound * kept))

    def by_kind(self, fields: dict[str, Values], frames: int | None = None) -> list[dict[str, Any]]:
        """The fields of the totals, and then of any kinds. Those of a film have a first axis of `frames`."""
        net, grid, mixed, lead = self.net, self.grid, self.traffic.mixed, (frames,) * (frames is not None)
        xp = jnp if is_traced((fields, grid, self.units, self.traffic.sites)) else np
        fields, sites = jax.tree.map(xp.asarray, fields), padded(self.traffic.sites, net.n_segments, 0)
        per_time = net.lanes * (1.0 if self.units.current is None else self.units.current)
        alike = {"_sites": sites, "_true_sites": self.units.sites, "_weight": self.traffic.first.weight()}
        places = grid.segment, grid.begin, grid.width / sites[grid.segment].clip(1)
        alike, places = jax.tree.map(lambda v: xp.broadcast_to(v, (*lead, *np.shape(v))), (alike, places))
        warn_of(fields["doubts"], [*mixed.members])
        found = []
        for number, name in enumerate([None] * (len(mixed.members) > 1) + [*mixed.members]):
            own = {k: xp.take(v, number, len(lead)) for k, v in fields.items()}
            own |= {k: own[k][..., : net.n_segments] for k in _OF_SEGMENTS}
            own |= {k: v * per_time for k, v in own.items() if "current" in k}
            own["junction_density"] = own["junction_density"][..., : net.n_junctions]
            own["_events"] = own["_events"] * xp.broadcast_to(
                xp.asarray([net.lanes, net.lanes, per_time, per_time]), (*lead, 4)
            )
            own["_cells"] = CellProfiles(own.pop("cell_density"), own.pop("rise"), *places)
            own["doubt"], free = own.pop("doubts").sum(-1), own.pop("free")
            if name in mixed.walkers and (pool := mixed.walkers[name].process.pool):
                own["free_concentration"] = pool.concentration * free
            own = jax.tree.map(lambda v: v if is_traced(v) else on_device(v), in_working_types(own | alike))
            found.append(own | {"time_unit": self.units.name})
        return found

    def joined(self, results: list[R], x: Unknowns) -> R:
        mixed = self.traffic.mixed
        fixed = tuple(name for name, one in mixed.obstacles.items() if one.leaves is None)
        layout = self._layout()
        layout = (jnp if is_traced(layout) else np).broadcast_to(layout, (*x.free.shape[:-1], len(layout)))
        return _keeping(with_kinds(results, tuple(mixed.members), fixed, self.net.lanes), Kept(x, layout))


def _keeping(result: R, kept: Kept | None) -> R:
    return dataclasses.replace(result, _kept=kept)  # type: ignore[call-arg]


def for_each(
    net: Network, model: Model | Bath | Mixture, sites: Numeric, throw: bool, engine: Callable[[Theory], R]
) -> R:
    """One result, with the leading axes of any parameters that are arrays."""
    models, shape = members(model)
    if not shape:
        return engine(Theory.of(net, models[0], sites, throw))
    if not models:
        raise ValueError("A parameter is an empty array: give it at least one value.")
    lengths: list[PyTree] = [
        (kind.motor.step, kind.unit) for kind in kinds_of(model).values() if isinstance(kind, Bath)
    ]
    roomy = any(np.ndim(length) for pair in lengths for length in pair)
    each = [_keeping(engine(Theory.of(net, one, sites, throw, roomy)), None) for one in models]

    def stacked(*values: Values) -> Array:
        if is_traced(values):
            return jnp.stack(values).reshape(*shape, *values[0].shape)
        return on_device(np.reshape(values, (*shape, *values[0].shape)))

    return jax.tree.map(stacked, *each)
