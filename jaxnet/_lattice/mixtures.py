"""From a mixture, or anything else that only the general kernel has, to its table on a lattice."""

import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnet._checks import is_traced, known, passes, range_fault, require, warn, whole_number
from jaxnet._lattice.layout import described
from jaxnet._models.mixture import ALONE, Mixture, Obstacle
from jaxnet._models.motor import BEYOND_THEORY, MOST_SIZE, Bath, beyond_theory, hop_rate, present
from jaxnet._models.parameters import prepared
from jaxnet._network import Network, Wiring, bare_lane, lattice_features, patches_of, wiring_of
from jaxnet._network.sites import passing_junctions
from jaxnet._process.mixed import Mixed, Roadblock, Walker
from jaxnet._process.process import Batch, Process
from jaxnet._process.start import Start
from jaxnet._process.transitions import Transitions
from jaxnet._results import Occupied

_SAME = 1e-6  # the relative difference of two steps or units that only rounding has made


def is_mixed(net: Any, model: Any) -> bool:
    has_more = isinstance(model, Bath) and bool(beyond_theory(model.motor))
    return isinstance(net, Network) and (
        has_more or isinstance(model, Mixture) or bool(lattice_features(net))
    )


def members(model: Any) -> tuple[list[Any], tuple[int, ...]]:
    """One model for each value of its arrays; and their shape."""
    model, shape = prepared(model)
    return [jax.tree.map(lambda v, k=k: v[k] if v.ndim else v, model) for k in np.ndindex(shape)], shape


class Traffic(NamedTuple):
    """The `batch` of each motor, on one bare lane. The first sets the unit of time.

    `wiring` is in the network's own direction, and its segments have so many `sites`.
    """

    mixed: Mixed
    batches: dict[str, Batch]
    wiring: Wiring
    sites: np.ndarray
    valid: Any

    @property
    def first(self) -> Batch:
        return next(iter(self.batches.values()))

    @property
    def process(self) -> Process:
        """For what is asked of any job, such as the time between two looks."""
        return Process(self.wiring, self.first.members.law, self.first.members.sites)

    def table(self, net: Network) -> Transitions:
        return self.mixed.table(self.wiring, self.sites.astype(np.int64), net.lanes, patches_of(net))

    def starts(self, net: Network, start: Any, batched: tuple[int, ...] = ()) -> dict[str, Start]:
        """Of each motor: by default its own isotherm."""
        walkers = self.mixed.walkers
        if isinstance(start, Occupied) and len(self.mixed.members) > 1:
            start = {name: own for name, own in start.kinds.items() if name in walkers or name == ALONE}
        if not isinstance(start, Mapping):
            if len(walkers) > 1 and start is not None and (is_traced(start) or np.any(start)):
                raise ValueError(
                    "For several motors, `start` is 0, a result, or a dictionary by their names."
                )
            start = dict.fromkeys(walkers, start)
        if start.keys() != walkers.keys():
            raise ValueError(
                f"`start` must have each of {', '.join(walkers)}; it has {', '.join(map(str, start))}."
            )
        found = {name: Start.of(start[name], net, batched) for name in walkers if start[name] is not None}
        for name, own in found.items():
            pool = self.batches[name].members.pool
            each_lane = self.batches[name].members._replace(
                pool=pool and pool._replace(loads=pool.loads / net.lanes)
            )
            for fault in own.excesses(self.batches[name]._replace(members=each_lane)):
                passes(*fault, throw=False)
        return {name: found.get(name) or Start.resting(own.process) for name, own in walkers.items()}


def _is_zero(value: Any) -> bool:
    return (seen := known(value)) is not None and not seen.any()


def _further(name: str, bath: Bath, lanes: int) -> dict[str, Any]:
    """Its rates that the theory lacks, per second."""
    motor = bath.motor
    given = {k: getattr(motor, k) for k in ("pause", "sidestep", "dodge") if f"`{k}`" in beyond_theory(motor)}
    present(motor, "step")
    if "pause" in given and motor.resume is None:
        raise ValueError(
            f"{name!r} has a `pause` but no `resume`: give the rate at which it goes on, in 1/s."
        )
    for aside in sorted(given.keys() - {"pause"}) * (lanes == 1):
        raise ValueError(
            f"{name!r} has a `{aside}`, but the network has one lane. Use net.replace(lanes=13)."
        )
    return given | ({"resume": motor.resume} if "pause" in given else {})


def _plain(bath: Bath) -> Bath:
    """What never lands needs no `attachment`. A `resume` that is idle stays, to be warned of."""
    motor, absent = bath.motor, bath.motor.attachment is None and _is_zero(bath.concentration)
    dropped = dict.fromkeys(k for k in BEYOND_THEORY if k != "resume" or motor.pause is not None)
    return dataclasses.replace(bath, motor=motor.replace(**dropped, **{"attachment": 0.0} if absent else {}))


def _check_together(net: Network, baths: dict[str, Bath], mixed: Mixed, batches: dict[str, Batch]) -> None:
    (first, lead), *others = baths.items()
    for name, bath in others:
        if not np.isclose(bath.motor.step, lead.motor.step, _SAME, 0):
            raise ValueError(
                f"All kinds share one lattice, and so one `step`: {first!r} has {lead.motor.step:g} µm, and "
                f"{name!r} {bath.motor.step:g}. Set one with motor.replace(step=...)."
            )
        if not np.isclose(batches[name].members.units.sites, batches[first].members.units.sites, _SAME, 0):
            raise ValueError(f"{first!r} and {name!r} differ in the network's `unit`: give both the same.")
    meet = len(mixed.members) > 1 or mixed.walkers[first].further
    if meet and not np.isclose(batches[first].weight(), 1):
        raise ValueError(
            "On a lattice of other `sites`, motors would meet obstacles, other kinds and paused ones at "
            "another rate. Leave `sites` out."
        )
    group = dict(zip(mixed.members, mixed.groups, strict=True))
    for name in (name for name, bath in baths.items() if bath.volume is not None):
        for other in (k for k in baths if k != name and group[k] == group[name]):
            if not _is_zero(baths[other].concentration):
                raise ValueError(
                    f"{name!r} has a pool, and is joined by `switching` to {other!r}, so both would return "
                    f"to it. Give {other!r} the concentration 0, or leave `volume` out."
                )
    if others and np.any(wiring_of(net).reservoirs(np)[0]):
        raise ValueError(
            "The network's own entries do not say which kind they load. Give each motor its `entry`."
        )


def _roadblock(name: str, obstacle: Obstacle, microns: float, steps: Any) -> Roadblock:
    if is_traced((obstacle.density, obstacle.size)):
        raise ValueError(
            f"A lattice is laid out from the density and size of {name!r}: make one for each value."
        )
    count, size = float(obstacle.density) * microns, whole_number("size", float(obstacle.size), 1, MOST_SIZE)
    if obstacle.lifetime is not None:
        return Roadblock(count, size, 1 / (obstacle.lifetime * steps))
    if count and not round(count):
        warn(f"The filaments are so short that they hold no obstacle of {name!r}.")
    return Roadblock(round(count), size, None)


def _faults(kinds: dict[str, Any], switching: dict[Any, Any]) -> Any:
    for kind in kinds.values():
        yield from kind.faults() if isinstance(kind, Bath | Obstacle) else ()
    yield from (range_fault("switching", rate) for rate in switching.values())


def traffic(net: Network, model: Any, sites: Any, engine: str) -> Traffic:
    """For one set of parameters."""
    if is_traced(net):
        raise ValueError(f"{engine} lays its lattice out from the network, which here is traced.")
    kinds, switching = (model.kinds, model.switching) if isinstance(model, Mixture) else ({ALONE: model}, {})
    motors = {name: kind for name, kind in kinds.items() if not isinstance(kind, Obstacle)}
    for name in sorted({patch.kind for patch in patches_of(net) if patch.kind} - motors.keys()):
        warn(f"The network has factors for {name!r}, which is no motor here, so they change nothing.")
    valid = functools.reduce(
        operator.and_, (passes(bad, message, False) for bad, message in _faults(kinds, switching)), np.True_
    )
    baths = {name: kind for name, kind in motors.items() if isinstance(kind, Bath)}
    further = {name: _further(name, bath, net.lanes) for name, bath in baths.items()}
    direction = {name: (baths[name].motor.direction if baths else 1) or 1 for name in motors}
    found = {
        name: described(
            bare_lane(net, direction[name]), _plain(kind) if baths else kind, sites, engine, not switching
        )
        for name, kind in motors.items()
    }
    batches, first = {name: own[0] for name, own in found.items()}, next(iter(motors))
    (_, sites, units, *_), counts = batches[first].members, found[first][2]
    passing, n_sites = passing_junctions(net), counts.sum() + net.n_junctions
    steps = hop_rate(baths[first].motor) * sites / units.sites if baths else 1.0

    def member(name: str, kind: Any) -> Walker | Roadblock:
        if isinstance(kind, Obstacle):
            return _roadblock(name, kind, float(n_sites * baths[first].motor.step), steps)
        own, wiring = batches[name].members, found[name][1]._replace(passing=passing)
        pace = hop_rate(kind.motor) / hop_rate(baths[first].motor) if name != first else 1.0
        rates = {k: rate / steps for k, rate in further.get(name, {}).items()}
        return Walker(Process(wiring, own.law, own.sites, own.pool), pace, direction[name], rates)

    mixed = Mixed({k: member(k, v) for k, v in kinds.items()}, {k: v / steps for k, v in switching.items()})
    if baths:
        _check_together(net, baths, mixed, batches)
    covered = sum(one.number * one.size for one in mixed.members.values() if isinstance(one, Roadblock))
    require(
        covered >= net.lanes * n_sites,
        f"More obstacles than fit: they would cover {covered:,.0f} of {net.lanes * n_sites:,.0f} sites. "
        "Lower their `density` or `size`, or raise `lanes`.",
    )
    wiring = jax.tree.map(np.asarray, wiring_of(bare_lane(net, 1)))._replace(passing=passing)
    return Traffic(
        mixed,
        batches,
        wiring,
        counts,
        functools.reduce(operator.and_, (v.valid for v in batches.values()), valid),
    )
