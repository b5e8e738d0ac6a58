"""Accumulates a simulation's counts in memory that does not grow with time, and reports on them."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet._lattice import statistics
from jaxnet._lattice.job import BATCH, BLOCKS, FRAMES, Job, Measured, Schedule, frames_in
from jaxnet._network import Network
from jaxnet._network.paths import spans
from jaxnet._process.process import Units
from jaxnet._results import Events, Result, site_profiles, table_of
from jaxnet._summaries import numbers

if TYPE_CHECKING:
    import xarray as xr

    Values = np.ndarray
else:
    Values = np.ndarray | np.generic

_CACHED = 2**15  # numbers that fit a processor's cache
_SPARSE = 0.2  # the share of the entries below which it is quicker to pick them than to go through all
_STRETCHES = 12  # independent ones in a settled run: with fewer, their length is too uncertain
_DRIFT = 5  # errors between a run's beginning and its end, which chance alone does not reach


class Run(Result):
    """Time averages of a simulation, as NumPy arrays. Any axis of the parameters comes first.

    Each has its standard error, in a field that ends in `_error`. Averages are taken in 64 blocks. The errors
    allow for correlation between those, and are widened for their own uncertainty, so that ±1.96 of them is a
    95% interval. Those of single sites come from 16 batches, and from their segment's slow changes. A link
    has its current, no sites and the density 0.

    Attributes:
        junction_density: Motors per site, of shape (junctions,).
        junction_current: The net flow that arrives at each junction, per `time_unit`.
        segment_density: The mean along each segment, of shape (segments,).
        segment_current: Likewise the net flow toward the plus end, summed over any lanes.
        current_out: That out of each segment.
        density: The mean over the network.
        current: Likewise.
        site_density: On the sites of all segments, in order. `profile` picks out one segment's.
        autocorrelation_time: That of the segment densities, in the `time_unit`.
        settled: Whether the run spans 12 such independent stretches, and neither current nor density drifts.
            If not, do not trust its errors. Closed networks settle slowly: the current is right long before
            the walls are.
        sites: The number on each segment.
        time: How long was measured.
        interrupted: Whether Ctrl-C ended it.
        kymograph: Which sites along the `path` are filled, of shape (frames, sites).
        frame_interval: The time between frames.
        tracks: With an `interval`, a DataFrame with a row for each labelled motor in each frame, and no error
            of localisation; else None. Frames are at 0, `interval` and so on, from the end of the warm-up.
            Its columns are `track`, which a motor keeps when it changes filament or kind; `time (s)`;
            `filament`, `position (µm)` from the minus end, and `filament length (µm)`; `x (µm)`, `y (µm)` and
            `z (µm)` if the network has positions; and `concentration (nM)`, which with a pool is the mean of
            what is left. Where they apply there are also `film` for the replica, the `labelled` share,
            `kind`, `lane` and `paused`. A model, or a motor without a `step`, has times in 1/p and lengths in
            the network's unit, under bare names.
        unit: For a motor, the network's unit of length in µm.
        site_length: Likewise a site's.
        time_unit: "s" for a motor, and else "1/p".
        free_concentration: What a pool has left in solution, in nM; or None.
        doubt: In the theory of mixed traffic, an estimate of the relative error in a kind's current, or the
            largest of those; else None.
        lanes: Those of the network.
    """

    junction_density: Float[Values, "*batch junctions"]
    junction_density_error: Float[Values, "*batch junctions"]
    junction_current: Float[Values, "*batch junctions"]
    junction_current_error: Float[Values, "*batch junctions"]
    segment_density: Float[Values, "*batch segments"]
    segment_density_error: Float[Values, "*batch segments"]
    segment_current: Float[Values, "*batch segments"]
    segment_current_error: Float[Values, "*batch segments"]
    density: Float[Values, "*batch"]
    density_error: Float[Values, "*batch"]
    current: Float[Values, "*batch"]
    current_error: Float[Values, "*batch"]
    site_density: Float[Values, "*batch sites"]
    site_density_error: Float[Values, "*batch sites"]
    autocorrelation_time: Float[Values, "*batch"]
    settled: Bool[Values, "*batch"]
    sites: Int[np.ndarray, " segments"]
    time: float
    interrupted: bool
    kymograph: Bool[np.ndarray, "frames path"]
    frame_interval: float
    current_out: Float[Values, "*batch segments"] = eqx.field(default=None)
    tracks: Any = eqx.field(default=None, repr=False, kw_only=True)
    unit: float | None = eqx.field(default=None, kw_only=True)
    site_length: float | None = eqx.field(default=None, kw_only=True)
    _patched: tuple[np.ndarray, np.ndarray] | None = eqx.field(
        default=None, repr=False, kw_only=True
    )  # on all sites, and along the path
    _events: np.ndarray | None = eqx.field(
        default=None, repr=False, kw_only=True
    )  # (…, field of `Events`), if it is mixed

    def profile(self, segment: int) -> tuple[np.ndarray, np.ndarray]:
        """The density at each site of one segment, and its error.

        Args:
            segment: Its index.

        >>> run = jn.simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=4, time=2e4, key=0)
        >>> density, error = run.profile(0)
        >>> density.round(1).tolist()
        [0.5, 0.5, 0.5, 0.5]
        """
        segment = range(len(self.sites))[segment]
        start = self.sites[:segment].sum()
        part = slice(start, start + self.sites[segment])
        return self.site_density[..., part], self.site_density_error[..., part]

    def profiles(self, cells: int = 50) -> Float[np.ndarray, "*batch segments cells"]:
        """The density along each segment, from its minus end, of shape (segments, cells).

        Args:
            cells: The number of equal parts.

        >>> run = jn.simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=4, time=2e4, key=0)
        >>> run.profiles(1).round(1).tolist()
        [[0.5], [0.5]]
        """
        return site_profiles(self.site_density, self.sites, cells)

    def on_sites(self, counts: np.ndarray) -> np.ndarray | None:
        return self.site_density if np.array_equal(counts, self.sites[: len(counts)]) else None

    def events(self) -> Events | None:
        return None if self._events is None else Events(*self._events.T)

    def site_counts(self) -> np.ndarray:
        return self.sites

    def summary_rows(self) -> dict[str, str]:
        return {
            "lattice": f"{self.sites.sum() + self.junction_density.shape[-1]} sites"
            + f" on each of {self.lanes} lanes" * (self.lanes > 1),
            "time": f"{self.time:g}" + " s" * (self.time_unit == "s") + ", interrupted" * self.interrupted,
            "density": numbers(self.density, self.density_error),
            "current": self.per_time(self.current, self.current_error),
            **self.pool_row(),
            **self.kind_rows(),
            "settled": "yes" if np.all(self.settled) else "NO: the errors are too small",
        }

    def kind_rows(self) -> dict[str, str]:
        """:meta private:"""
        return {
            f"· {name}": f"density {numbers(own.density)}, current {own.per_time(own.current)}"
            for name, own in self.several_kinds().items()
        }

    def to_xarray(self, net: Network | None = None) -> "xr.Dataset":
        """A labelled table. For a mixture it also has `kind_density` and so on, along `kind`.

        Args:
            net: The network, to give junctions their names, and segments their ends and lengths.

        >>> run = jn.simulate(jn.graphs.ring(2), jn.TASEP(0.5), sites=4, time=2e4, key=0)
        >>> run.to_xarray().segment_density_error.dims
        ('segment',)
        """
        errors = [field.name for field in dataclasses.fields(self) if field.name.endswith("_error")]
        names = ["sites", "settled", *(k for name in errors for k in (name.removesuffix("_error"), name))]
        return table_of(self, [*names, "autocorrelation_time"], net).assign_attrs(time=self.time)


def patched(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Where some factor is not 1: on the sites of the segments, and along the kymograph."""
    return run._patched or (np.zeros(run.sites.sum(), bool), np.zeros(run.kymograph.shape[1], bool))


def in_units(run: Run, units: Units, sites: float) -> Run:
    changed = {k: v * float(units.current) for k, v in vars(run).items() if "current" in k and units.current}
    for name in ("time", "frame_interval", "autocorrelation_time"):
        changed[name] = getattr(run, name) / float(units.in_steps(1))
    if run._events is not None:
        changed["_events"] = run._events * np.array(
            [1, 1, *[float(units.in_steps(1))] * 2]
        )  # as `Events` are
    return dataclasses.replace(run, **changed, _weight=units.sites / sites, time_unit=units.name)


class Tally:
    def __init__(self, job: Job, looks: int) -> None:
        """`looks` is the number in a block. Counts are held in the narrowest type, which is the fastest."""
        self.job, wiring, models = job, job.layout.wiring, len(job.processes)
        rows = int(job.layout.junction_rows[-1]) + 1, models
        segments, junctions = (len(wiring.source), models), (wiring.n_junctions, models)
        self._counts_last = job.is_listed or not job.is_simple  # as released checkpoints of the others do not
        self.arrays: dict[str, np.ndarray] = {
            "full": np.zeros((BLOCKS, *segments)),
            "hops": np.zeros((BLOCKS, *segments)),
            "junction_full": np.zeros((BLOCKS, *junctions)),
            "junction_hops": np.zeros((BLOCKS, *junctions)),
            "snapshots": np.zeros((BLOCKS // BATCH, *segments)),
            "batch": np.zeros(
                rows, float if job.is_listed else np.min_scalar_type(BATCH * looks * job.replicas)
            ),
            "sum": np.zeros(rows),
            "squares": np.zeros(rows),
            "frames": np.zeros((FRAMES if len(job.path) else 0, len(job.path)), bool),
            "link_hops": np.zeros((BLOCKS, len(job.layout.link_slots), models)),
            "last_hops": np.zeros((BLOCKS, len(wiring.source) * self._counts_last, models)),
            "events": np.zeros((BLOCKS, len(Events._fields) * bool(job.blends), models)),
        }
        self._touched: list[np.ndarray] = []  # the entries of this batch, where only some have motors

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.arrays |= {
            name: saved[name].astype(v.dtype, order="C") for name, v in self.arrays.items() if v.size
        }
        self._touched = [np.flatnonzero(self.arrays["batch"])] * self.job.is_listed

    def add(self, models: slice, measured: Measured, block: int, filmed: bool) -> None:
        for name in ("full", "hops", "junction_full", "junction_hops", "link_hops", "last_hops", "events"):
            if (total := self.arrays[name]).size:
                total[block, :, models] += getattr(measured, name)
        batch = self.arrays["batch"]
        if self.job.is_listed:
            self._touched.append(measured.rows * batch.shape[1] + models.start)
            np.add.at(batch.ravel(), self._touched[-1], measured.on_rows)
        else:
            np.add(batch[:, models], measured.on_rows, out=batch[:, models], casting="unsafe")
        self.arrays["snapshots"][block // BATCH, :, models] += measured.latest
        if filmed:
            room = self.arrays["frames"][measured.first_frame :][: len(measured.frames)]
            room[:] = measured.frames[: len(room)]

    def close_batch(self) -> None:
        batch, total, squares = (self.arrays[name].ravel() for name in ("batch", "sum", "squares"))
        is_sparse = self._touched and sum(map(len, self._touched)) < _SPARSE * len(batch)
        for part in (
            self._touched if is_sparse else [slice(k, k + _CACHED) for k in range(0, len(batch), _CACHED)]
        ):
            values = batch[part].astype(float)
            total[part] += values
            squares[part] += np.square(values, out=values)
            batch[part] = 0
        self._touched = []

    def _sites(self, batches: int, looks: int, slower: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site's density and error. Its slow changes are those of its segment, which is `slower`."""
        layout = self.job.layout
        rows = np.flatnonzero(self.arrays["sum"][: layout.last[-1]].any(1))
        segment = np.searchsorted(layout.last, rows)
        total, squares = (self.arrays[name][rows] / batches for name in ("sum", "squares"))
        density, error = np.zeros((2, layout.sites.sum(), len(slower)))
        density[rows - segment] = total / looks
        spread = np.sqrt(np.maximum(squares - total**2, 0) / (batches - 1))
        error[rows - segment] = np.ascontiguousarray(slower.T)[segment] * spread / looks
        return density.T, error.T

    def _leaving(self, fields: dict[str, np.ndarray]) -> np.ndarray:
        """Each segment's last current: counted if nothing else arrives there, or else by conservation."""
        job, (wiring, sites, _) = self.job, self.job.layout
        segment, place = spans(sites)
        lack = job.rates["density"][:, None] - fields["site_density"]
        gain = job.rates["exchange"][:, None] * lack * place / sites[segment]
        others = wiring.reservoirs(np)[0] + np.bincount(wiring.ends()[1], minlength=wiring.n_junctions) - 1
        conserved = fields["segment_current"] + np.add.reduceat(gain, np.cumsum(sites) - sites, 1)
        return np.where(others[wiring.target] > 0, conserved, fields["junction_current"][:, wiring.target])

    def report(self, blocks: int, schedule: Schedule, batched: bool) -> Run:
        """Averages over the first `blocks` blocks, in whole batches."""
        arrays, layout, samples, interval = self.arrays, self.job.layout, schedule.block, schedule.interval
        batches = blocks // BATCH
        blocks, looks, sites = batches * BATCH, samples * self.job.replicas, layout.sites
        full, hops, junction, arriving, along = (
            arrays[name][:blocks].transpose(0, 2, 1) / looks
            for name in ("full", "hops", "junction_full", "junction_hops", "link_hops")
        )
        series = {
            "junction_density": junction,
            "junction_current": arriving,
            "segment_density": full / sites,
            "segment_current": hops / sites,
            "density": (full.sum(-1) + junction.sum(-1)) / (sites.sum() + junction.shape[-1]),
            "current": hops.sum(-1) / sites.sum(),
        }
        fields: dict[str, Any] = {}
        for name, values in series.items():
            fields[name], fields[f"{name}_error"] = values.mean(0), statistics.standard_error(values)

        slower = statistics.beyond_batches(series["segment_density"], BATCH)
        fields["site_density"], fields["site_density_error"] = self._sites(batches, BATCH * looks, slower)

        time = blocks * samples * interval
        snapshots = arrays["snapshots"][:batches].transpose(0, 2, 1) / (sites * self.job.replicas)
        variance = snapshots.var(0, ddof=1).sum(-1)
        error = (fields["segment_density_error"] ** 2).sum(-1)
        fields["autocorrelation_time"] = time * error / (2 * np.where(variance > 0, variance, np.inf))
        steady = np.maximum(statistics.drift(series["current"]), statistics.drift(series["density"])) < _DRIFT
        stretches = blocks / statistics.blocks_per_sample(series["segment_density"])
        fields["settled"] = steady & (stretches >= _STRETCHES)
        counted = arrays["last_hops"][:blocks].mean(0).T / looks
        fields["current_out"] = counted if self._counts_last else self._leaving(fields)
        if pools := [(one.pool, one.sites) for one in self.job.processes if one.pool]:
            total, motors = np.array([(pool.concentration, pool.loads * n) for pool, n in pools]).T
            fields["free_concentration"] = total * (1 - (full.sum(-1) + junction.sum(-1)).mean(0) / motors)
        if self.job.blends:
            fields["_events"] = arrays["events"][:blocks].mean(0).T / looks
        links = dict.fromkeys(("segment_density", "segment_density_error"), 0 * along[0])
        links["segment_current"] = links["current_out"] = along.mean(0)
        links["segment_current_error"] = statistics.standard_error(along) if along.size else along[0]
        fields |= {name: np.c_[fields[name], values] for name, values in links.items()}
        return Run(
            **{name: values if batched else values[0] for name, values in fields.items()},
            sites=np.pad(sites, (0, along.shape[-1])),
            time=time,
            interrupted=blocks < BLOCKS,
            kymograph=arrays["frames"][: frames_in(time, self.job.interval or interval)],
            frame_interval=self.job.interval or interval,
        )

    @staticmethod
    def can_report(blocks: int) -> bool:
        return blocks >= 2 * BATCH
