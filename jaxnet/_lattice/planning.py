"""From what `simulate` is given to its job."""

import contextlib
import dataclasses
import operator
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnet._checks import check_range, require
from jaxnet._lattice.job import KERNELS, Blend, Job, check_kernel, check_size, kernel_for
from jaxnet._lattice.layout import Layout, beside_junctions, described, mixed
from jaxnet._lattice.tally import Run
from jaxnet._models.base import Model
from jaxnet._models.mixture import Mixture
from jaxnet._models.motor import Bath
from jaxnet._network import Network, Wiring, segments_along
from jaxnet._process.process import Batch, Process
from jaxnet._process.start import Start
from jaxnet._process.traffic import Traffic, is_mixed, members
from jaxnet._results import Initial
from jaxnet._types import not_none

_ENGINE = "`simulate`"


class Asked(NamedTuple):
    sites: int | None
    start: Initial
    path: Sequence[Hashable] | None
    kernel: str | None
    replicas: int
    packed: bool
    seed: tuple[int, ...]
    interval: float | None
    labelled: float | None


class Plan(NamedTuple):
    """The `job`; the forms in which a checkpoint may have it; and the `batch` that has its units."""

    job: Job
    earlier: Iterator[Job]
    batch: Batch


def _path(net: Network, layout: Layout, names: Sequence[Hashable] | None) -> np.ndarray:
    """Rows along the junctions `names`, by the first segment between each two."""
    if names is None:
        return np.zeros(0, int)
    segments = segments_along(net, names)
    rows = [layout.junction_rows[net.source[segments[:1]]]]
    for segment in segments:
        if segment < len(layout.sites):  # and not a link
            rows.append(np.arange(layout.first[segment], layout.last[segment]))
        rows.append(layout.junction_rows[net.target[[segment]]])
    return np.concatenate(rows)


def _each(batch: Batch, wiring: Wiring, count: int) -> tuple[Process, ...]:
    """Each member's process. `wiring` has the members' rates at its ends already."""
    given = batch.members.law, batch.members.sites, batch.members.pool
    listed = jax.tree.map(lambda leaf: np.full(count, leaf, float), given)
    return tuple(Process(wiring, *jax.tree.map(operator.itemgetter(k), listed)) for k in range(count))


def _check_filming(batch: Batch, interval: float | None, labelled: float | None) -> None:
    if interval is None:
        if labelled is not None:
            raise ValueError("`labelled` is for tracks: give the `interval` between their frames too.")
        return
    for name, value, most in ("interval", interval, np.inf), ("labelled", labelled, 1):
        if value is not None and check_range(name, value, 0, most, positive=True).ndim:
            raise ValueError(f"`{name}` must be one number.")
    if batch.shape:
        raise ValueError("Tracks are of one motor at one concentration: call `simulate` once for each.")
    if not np.isclose(batch.weight(), 1):
        raise ValueError(
            "On a lattice of other `sites`, a particle is not one motor. For tracks, leave it out."
        )


def _resting(processes: tuple[Process, ...]) -> Start:
    segments, junctions, _ = zip(*map(Start.resting, processes), strict=True)
    return Start(np.stack(segments), np.stack(junctions), None)


def _check_batch(batch: Batch, asked: Asked, one_clock: bool) -> None:
    if len(batch.shape) > 1 or batch.shape == (0,) or not one_clock:
        raise ValueError(
            "Parameters must be numbers or 1-D arrays with entries, and p one number; got shape "
            f"{batch.shape}."
        )
    _check_filming(batch, asked.interval, asked.labelled)


def _job(net: Network, layout: Layout, batch: Batch, asked: Asked, **rest: Any) -> Job:
    return Job(
        layout=layout,
        replicas=asked.replicas,
        seed=asked.seed,
        path=_path(net, layout, asked.path),
        interval=asked.interval and float(batch.members.units.in_steps(np.float64(asked.interval))),
        labelled=float(asked.labelled or 1),
        **rest,
    )


def _of_one_kind(net: Network, model: Any, asked: Asked) -> Plan:
    batch, wiring, counts = described(net, model, asked.sites, _ENGINE)
    _check_batch(batch, asked, not np.ndim(batch.members.units.steps))
    chosen, wiring = kernel_for(asked.kernel, wiring, batch.members, asked.interval is not None)
    count, is_simple, start = (
        batch.shape[0] if batch.shape else 1,
        batch.members.on(wiring).is_simple,
        asked.start,
    )
    check_size(net, counts, count, asked.replicas, asked.packed, chosen)
    first = _resting(_each(batch, wiring, count)) if start is None else Start.of(start, net, (count,))
    for fault in () if start is None else first.excesses(batch):
        require(*fault)

    def job_on(wiring: Wiring, counts: np.ndarray, kernel: str) -> Job:
        layout = Layout.of(wiring, counts.astype(np.int64))
        own = {
            "processes": _each(batch, wiring, count),
            "start": None
            if start is None and is_simple
            else np.c_[first.segments, first.junctions].astype(float),
            "chances": jax.tree.map(np.asarray, first.chances(layout.sites)),
        }
        return _job(net, layout, batch, asked, kernel=kernel, packed=asked.packed and is_simple, **own)

    def earlier() -> Iterator[Job]:
        """Another machine or release may have chosen another kernel, and added the junctions' sites."""
        if asked.kernel == "general" or asked.interval:
            return
        for sizes in (counts, beside_junctions(wiring, float(batch.members.sites))):
            for name in KERNELS if asked.kernel is None else (asked.kernel,):
                yield job_on(wiring._replace(passing=None), sizes, name)

    job = job_on(wiring, counts, chosen)
    for name in job.kernels() if asked.kernel is None and chosen != "general" else ():
        with contextlib.suppress(ValueError):  # packed lattices may fit where lists do not
            check_size(net, counts, count, asked.replicas, asked.packed, name)
            job = dataclasses.replace(job, kernel=name)
            break
    return Plan(job, earlier(), batch)


def of_mixed(net: Network, model: Bath | Mixture | Model, asked: Asked, engine: str = _ENGINE) -> Plan:
    check_kernel(asked.kernel, mixed=True)
    models, shape = members(model)
    if not models:
        raise ValueError("A parameter is an empty array: give it at least one value.")
    first = mixed(net, models[0], asked.sites, engine)
    check_size(net, first.sites, len(models), asked.replicas, False, "general", len(first.mixed.members))
    each = [first, *(mixed(net, one, asked.sites, engine) for one in models[1:])]
    batch, layout = first.first._replace(shape=shape), Layout.of(first.wiring, first.sites.astype(np.int64))
    _check_batch(batch, asked, len({float(one.first.members.units.in_steps(1)) for one in each}) == 1)
    if len({(one.sites.tobytes(), *(kind.size for kind in one.mixed.members.values())) for one in each}) > 1:
        raise ValueError(
            "The lattice is laid out from `step` and `size`, which here differ: simulate each apart."
        )

    def blend(number: int, one: Traffic) -> Blend:
        starts = one.starts(net, asked.start, (len(each),))
        chances = {name: jax.tree.map(np.asarray, own.chances(layout.sites)) for name, own in starts.items()}
        chances = {name: own.member(number) if own.values.ndim > 1 else own for name, own in chances.items()}
        return Blend(one.mixed, one.table(net), chances)

    blends = tuple(map(blend, range(len(each)), each))
    if len({tuple(kind.states for kind in one.table.kinds) for one in blends}) > 1:
        raise ValueError("`pause` is 0 for only some of its values: simulate those apart.")
    own = {"processes": tuple(one.process for one in each), "start": None, "chances": None, "blends": blends}
    return Plan(_job(net, layout, batch, asked, kernel="general", packed=False, **own), iter(()), batch)


def planned(net: Network, model: Bath | Mixture | Model, asked: Asked) -> Plan:
    return (of_mixed if is_mixed(net, model) else _of_one_kind)(net, model, asked)


def with_pools(kinds: list[Run], job: Job) -> list[Run]:
    """The runs of a mixture's kinds, with what each that has a pool leaves in solution."""
    bound, first = (
        np.array([run.density for run in kinds]) * job.layout.n_sites * job.board.lanes,
        job.blends[0].mixed,
    )

    def left(name: str, run: Run) -> Run:
        if name not in first.walkers or first.walkers[name].process.pool is None:
            return run
        processes: list[Process] = [one.mixed.walkers[name].process for one in job.blends]
        pools, groups = (
            [[not_none(one.pool).concentration, one.motors] for one in processes],
            np.array(first.groups),
        )
        total, motors = np.array(pools).reshape(*bound.shape[1:], 2).T
        held = bound[groups == groups[list(first.members).index(name)]].sum(0)
        return dataclasses.replace(run, free_concentration=total * (1 - held / motors))

    return list(map(left, first.members, kinds))
