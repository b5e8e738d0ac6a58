"""From a mixture, or anything else that the segment laws lack, to its table of transitions."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnet._checks import Fault, is_traced, known, passes, range_fault, warn, whole_number
from jaxnet._models.base import Model
from jaxnet._models.mixture import ALONE, Mixture, Obstacle, kinds_of
from jaxnet._models.motor import BEYOND_LAWS, MOST_SIZE, Bath, beyond_laws, hop_rate, present
from jaxnet._models.parameters import prepared
from jaxnet._network import Network, Wiring, bare_lane, mixed_features, patches_of, wiring_of
from jaxnet._network.patches import Pieces
from jaxnet._network.sites import passing_junctions
from jaxnet._process.describe import LATTICES
from jaxnet._process.mixed import Mixed, Roadblock, Walker
from jaxnet._process.process import Batch, Process
from jaxnet._process.start import Start
from jaxnet._process.transitions import Transitions
from jaxnet._results import Occupied
from jaxnet._types import Flags, Numeric, Values

_SAME = 1e-6  # the relative difference of two steps or units that only rounding has made


def is_mixed(net: Network, model: object) -> bool:
    has_more = isinstance(model, Bath) and bool(beyond_laws(model.motor))
    return isinstance(net, Network) and (has_more or isinstance(model, Mixture) or bool(mixed_features(net)))


def members(model: Bath | Mixture | Model) -> tuple[list[Bath | Mixture | Model], tuple[int, ...]]:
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
    sites: Any
    valid: Any

    @property
    def first(self) -> Batch:
        return next(iter(self.batches.values()))

    @property
    def process(self) -> Process:
        """For what is asked of any job, such as the time between two looks."""
        return Process(self.wiring, self.first.members.law, self.first.members.sites)

    def table(self, net: Network) -> Transitions:
        """For a lattice."""
        sites, patches = self.sites.astype(np.int64), patches_of(net)
        return self.mixed.table(self.wiring, sites, net.lanes, patches, Pieces.of(sites, patches))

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


def _further(name: str, bath: Bath) -> dict[str, Values]:
    """Its rates that the segment laws lack, per second."""
    motor = bath.motor
    given = {k: getattr(motor, k) for k in ("pause", "sidestep", "dodge") if f"`{k}`" in beyond_laws(motor)}
    present(motor, "step")
    if "pause" in given and motor.resume is None:
        raise ValueError(
            f"{name!r} has a `pause` but no `resume`: give the rate at which it goes on, in 1/s."
        )
    return given | ({"resume": motor.resume} if "pause" in given else {})


def _for_the_laws(bath: Any) -> Bath:
    """What never lands needs no `attachment`. A `resume` that is idle stays, to be warned of."""
    motor, seen = bath.motor, known(bath.concentration)
    absent = {"attachment": 0.0} if motor.attachment is None and (seen is None or not seen.any()) else {}
    dropped = dict.fromkeys(k for k in BEYOND_LAWS if k != "resume" or motor.pause is not None)
    return dataclasses.replace(bath, motor=motor.replace(**dropped, **absent))


def _differ(first: Any, second: Any) -> Flags:
    return abs(first - second) > _SAME * second


def _shown(value: Values) -> str:
    return "its own" if (seen := known(value)) is None else f"{seen:g} µm"


def _faults_together(net: Network, baths: dict[str, Bath], found: Traffic) -> Iterator[Fault]:
    ((first, lead), *others), mixed, batches = baths.items(), found.mixed, found.batches
    for name, bath in others:
        yield (
            _differ(bath.motor.step, lead.motor.step),
            f"All kinds share one lattice, and so one `step`: {first!r} has {_shown(lead.motor.step)}, and "
            f"{name!r} {_shown(bath.motor.step)}. Set one with motor.replace(step=...).",
        )
        yield (
            _differ(batches[name].members.units.sites, batches[first].members.units.sites),
            f"{first!r} and {name!r} differ in the network's `unit`: give both the same.",
        )
    if len(mixed.members) > 1 or mixed.walkers[first].further:
        yield (
            _differ(batches[first].weight(), 1),
            "On a lattice of other `sites`, motors would meet obstacles, other kinds and paused ones at "
            "another rate. Leave `sites` out.",
        )
    group = dict(zip(mixed.members, mixed.groups, strict=True))
    for name in (name for name, bath in baths.items() if bath.volume is not None):
        for other in (k for k in baths if k != name and group[k] == group[name]):
            yield (
                baths[other].concentration != 0,
                f"{name!r} has a pool, and is joined by `switching` to {other!r}, so both would return "
                f"to it. Give {other!r} the concentration 0, or leave `volume` out.",
            )
    if others and (entry := wiring_of(net).entry) is not None:
        yield (
            entry != 0,
            "The network's own entries do not say which kind they load. Give each motor its `entry`.",
        )
    covered = sum(one.number * one.size for one in mixed.obstacles.values())
    yield (
        covered >= mixed.sites,
        "More obstacles than fit: they would cover all sites. Lower their `density` or `size`, or raise "
        "`lanes`.",
    )


def _roadblock(
    name: str, obstacle: Obstacle, microns: Numeric, steps: Numeric, on_lattice: bool
) -> Roadblock:
    count, size = obstacle.density * microns, obstacle.size
    leaves = None if obstacle.lifetime is None else 1 / (obstacle.lifetime * steps)
    if not on_lattice:
        return Roadblock(count, size, leaves)
    if is_traced((count, size)):
        raise ValueError(
            f"A lattice is laid out from the density and size of {name!r}: make one for each value."
        )
    count, size = float(count), whole_number("size", float(size), 1, MOST_SIZE)
    if leaves is None and count and not round(count):
        warn(f"The filaments are so short that they hold no obstacle of {name!r}.")
    return Roadblock(round(count) if leaves is None else count, size, leaves)


def _faults(
    kinds: Mapping[str, Bath | Model | Obstacle], switching: dict[tuple[str, str], Numeric], lanes: int
) -> Iterator[Fault]:
    for kind in kinds.values():
        yield from kind.faults() if isinstance(kind, Bath | Obstacle) else ()
    yield from (range_fault("switching", rate) for rate in switching.values())
    for name, bath in ((name, kind) for name, kind in kinds.items() if isinstance(kind, Bath)):
        if bath.motor.attachment is None and known(bath.concentration) is None:
            yield bath.concentration != 0, f"{name!r} has a concentration, and so needs an `attachment`."
        for aside in ("dodge", "sidestep") * (lanes == 1):
            if (rate := getattr(bath.motor, aside)) is not None:
                message = (
                    f"{name!r} has a `{aside}`, but the network has one lane. Use net.replace(lanes=13)."
                )
                yield rate != 0, message


def traffic(
    net: Network,
    model: Bath | Mixture | Model,
    sites: Numeric | None,
    engine: str,
    described: Callable[..., tuple[Batch, Wiring, Values]],
    throw: bool,
) -> Traffic:
    """For one set of parameters. `described` gives a lone motor's batch, its wiring, and its segments'
    sites."""
    kinds, switching = kinds_of(model), model.switching if isinstance(model, Mixture) else {}
    motors = {name: kind for name, kind in kinds.items() if not isinstance(kind, Obstacle)}
    for name in sorted({patch.kind for patch in patches_of(net) if patch.kind} - motors.keys()):
        warn(f"The network has factors for {name!r}, which is no motor here, so they change nothing.")
    valid = [passes(*fault, throw) for fault in _faults(kinds, switching, net.lanes)]
    baths = {name: kind for name, kind in motors.items() if isinstance(kind, Bath)}
    further = {name: _further(name, bath) for name, bath in baths.items()}
    direction = {name: (baths[name].motor.direction if baths else 1) or 1 for name in motors}
    found = {
        name: described(
            bare_lane(net, direction[name]),
            _for_the_laws(kind) if baths else kind,
            sites,
            engine,
            not switching,
        )
        for name, kind in motors.items()
    }
    batches, first = {name: own[0] for name, own in found.items()}, next(iter(motors))
    (_, sites, units, *_), counts = batches[first].members, found[first][2]
    passing, n_sites = passing_junctions(net), counts.sum() + net.n_junctions
    steps = hop_rate(baths[first].motor) * sites / units.sites if baths else 1.0

    def member(name: str, kind: Any) -> Walker | Roadblock:
        if isinstance(kind, Obstacle):
            return _roadblock(name, kind, n_sites * baths[first].motor.step, steps, engine in LATTICES)
        own, wiring = batches[name].members, found[name][1]._replace(passing=passing)
        pace = hop_rate(kind.motor) / hop_rate(baths[first].motor) if name != first else 1.0
        rates = {k: rate / steps for k, rate in further.get(name, {}).items()}
        return Walker(Process(wiring, own.law, own.sites, own.pool), pace, direction[name], rates)

    rates = {pair: rate / steps for pair, rate in switching.items()}
    mixed = Mixed({name: member(name, kind) for name, kind in kinds.items()}, rates, net.lanes * n_sites)
    wiring = jax.tree.map(lambda v: v if is_traced(v) else np.asarray(v), wiring_of(bare_lane(net, 1)))
    whole = Traffic(mixed, batches, wiring._replace(passing=passing), counts, None)
    valid += [passes(*fault, throw) for fault in (_faults_together(net, baths, whole) if baths else ())]
    valid += [batch.valid for batch in batches.values()]
    return whole._replace(valid=functools.reduce(operator.and_, valid))
