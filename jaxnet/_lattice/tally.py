"""Accumulates a simulation's counts in memory that does not grow with time, and reports on them."""

import dataclasses
import threading
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet._lattice import statistics
from jaxnet._lattice.crowd import entry_slots
from jaxnet._lattice.sampling import MAX_SAMPLES, Counts
from jaxnet._lattice.streams import Job, Stream
from jaxnet._network import Network
from jaxnet._network.paths import spans
from jaxnet._process.process import Units
from jaxnet._results import Result, site_profiles, table_of
from jaxnet._summaries import numbers

if TYPE_CHECKING:
    import xarray as xr

    Values = np.ndarray
else:
    Values = np.ndarray | np.generic

BLOCKS = 64
_BATCH = 4  # blocks in a batch; each site keeps only the sum and the squares of its batches
_STRETCHES = 12  # independent ones in a settled run: with fewer, their length is too uncertain
_DRIFT = 5  # errors between a run's beginning and its end, which chance alone does not reach


class Run(Result):
    """Time averages of a simulation, each with its standard error, as NumPy arrays.

    `site_density` lists the sites of all segments in order; `profile` picks out one segment's.
    `junction_current` is the net flow arriving at each junction. `autocorrelation_time` is that of
    the segment densities. If `settled` is false, the run was too short to trust its errors. A link has
    its current, no sites and the density 0.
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

    def profile(self, segment: int) -> tuple[np.ndarray, np.ndarray]:
        """Density and its error at each site of one segment."""
        segment = range(len(self.sites))[segment]
        start = self.sites[:segment].sum()
        part = slice(start, start + self.sites[segment])
        return self.site_density[..., part], self.site_density_error[..., part]

    def profiles(self, cells: int = 50) -> Float[np.ndarray, "*batch segments cells"]:
        """The density along each segment: means over `cells` equal parts, from its minus end."""
        return site_profiles(self.site_density, self.sites, cells)

    def on_sites(self, counts: np.ndarray) -> Any:
        return self.site_density if np.array_equal(counts, self.sites[: len(counts)]) else None

    def site_counts(self) -> Any:
        return self.sites

    def summary_rows(self) -> dict[str, str]:
        return {
            "lattice": f"{self.sites.sum() + self.junction_density.shape[-1]} sites",
            "time": f"{self.time:g}" + " s" * (self.time_unit == "s") + ", interrupted" * self.interrupted,
            "density": numbers(self.density, self.density_error),
            "current": self.per_time(self.current, self.current_error),
            **self.pool_row(),
            "settled": "yes" if np.all(self.settled) else "NO: the errors are too small",
        }

    def to_xarray(self, net: Network | None = None) -> "xr.Dataset":
        """A labelled table. With `net`, junctions have their names, and segments their ends and lengths."""
        errors = [field.name for field in dataclasses.fields(self) if field.name.endswith("_error")]
        names = ["sites", "settled", *(k for name in errors for k in (name.removesuffix("_error"), name))]
        return table_of(self, [*names, "autocorrelation_time"], net).assign_attrs(time=self.time)


def in_units(run: Run, units: Units, sites: float) -> Run:
    changed = {k: v * float(units.current) for k, v in vars(run).items() if "current" in k and units.current}
    for name in ("time", "frame_interval", "autocorrelation_time"):
        changed[name] = getattr(run, name) / float(units.in_steps(1))
    return dataclasses.replace(run, **changed, _weight=units.sites / sites, time_unit=units.name)


class Tally:
    def __init__(self, job: Job, looks: int, frames: int) -> None:
        """`looks` is the number in a block. Counts are held in the narrowest type, which is the fastest."""
        from scipy.sparse import csr_array

        self.job, self._lock = job, threading.Lock()
        wiring, models = job.layout.wiring, len(job.density)
        self._rows = int(job.layout.junction_rows[-1]) + 1
        slots = int(job.layout.last[-1]) + 1
        most = min(looks, MAX_SAMPLES) * job.replicas * (int(job.layout.sites.max()) + 1)
        self._summing = csr_array(
            (np.ones(slots, np.min_scalar_type(most)), np.arange(slots), np.r_[job.layout.first, slots])
        )
        segments, junctions = (len(wiring.source), models), (wiring.n_junctions, models)
        self.arrays: dict[str, np.ndarray] = {
            "full": np.zeros((BLOCKS, *segments)),
            "hops": np.zeros((BLOCKS, *segments)),
            "junction_full": np.zeros((BLOCKS, *junctions)),
            "junction_hops": np.zeros((BLOCKS, *junctions)),
            "snapshots": np.zeros((BLOCKS // _BATCH, *segments)),
            "batch": np.zeros((self._rows, models), np.min_scalar_type(_BATCH * looks * job.replicas)),
            "sum": np.zeros((self._rows, models)),
            "squares": np.zeros((self._rows, models)),
            "frames": np.zeros((frames if len(job.path) else 0, len(job.path)), bool),
            "link_hops": np.zeros((BLOCKS, len(job.layout.link_slots), models)),
            "last_hops": np.zeros((BLOCKS, len(wiring.source) * bool(job.crowds), models)),
        }

    def _per_segment(self, counts: np.ndarray, skip: int) -> np.ndarray:
        """Sums over each segment's slots, without its last (`skip` = -1) or first (0)."""
        layout = self.job.layout
        total = (self._summing @ counts[: layout.last[-1] + 1]).astype(float)
        return total - counts[layout.last if skip else layout.first]

    def _hops(self, full: np.ndarray, mobile: np.ndarray, q: float, looks: int) -> tuple[np.ndarray, ...]:
        """Net hops within each segment, out of it, along each link, and into each junction from outside."""
        layout, wiring = self.job.layout, self.job.layout.wiring
        junction, first, last = (
            full[rows].astype(float) for rows in (layout.junction_rows, layout.first, layout.last - 1)
        )
        leaving, free = mobile[layout.last].astype(float), mobile[layout.link_slots].astype(float)
        inner, links = self._per_segment(mobile, 0) - leaving, layout.links
        if self.job.crowds:
            entering, (fed, slots) = np.zeros_like(junction), entry_slots(layout)
            entering[fed] = mobile[slots]
            return inner, leaving, free, entering
        # A backward hop is possible as often as a forward one, plus the rise in density across the bond.
        back = layout.bonds(q)[1][len(last) : 2 * len(last), None]
        return (
            inner - q * (inner + last - first),
            leaving - back * (leaving + junction[wiring.target] - last),
            np.asarray(links.rate, float)[:, None]
            * (free - q * (free + junction[links.target] - junction[links.source])),
            np.asarray(wiring.reservoirs(np)[0], float)[:, None] * (looks - junction),
        )

    def add(self, stream: Stream, counts: Counts, block: int, samples: int, closes: bool) -> None:
        """Count one call's looks. All sums are of whole numbers or in a fixed order per stream."""
        layout, models = self.job.layout, stream.models
        full, mobile = stream.per_model(counts.full), stream.per_model(counts.mobile)
        inner, out, along, entering = self._hops(
            full, mobile, self.job.q[models.start], samples * stream.copies
        )
        arriving = np.zeros_like(entering)
        np.add.at(arriving, layout.wiring.target, out)
        arriving += entering
        np.add.at(arriving, layout.links.target, along)
        parts = {
            "full": self._per_segment(full, -1),
            "hops": inner + out,
            "junction_full": full[layout.junction_rows].astype(float),
            "junction_hops": arriving,
            "link_hops": along,
            "last_hops": out[: len(self.arrays["last_hops"][0])],
        }
        snapshot = closes and block % _BATCH == _BATCH - 1
        latest = self._per_segment(stream.per_model(counts.latest), -1) if snapshot else 0
        with self._lock:
            for name, part in parts.items():
                # Rounded to a binary grid, so that the order in which threads add makes no difference.
                self.arrays[name][block, :, models] += np.rint(part * 1024) / 1024
            batch = self.arrays["batch"][:, models]
            np.add(batch, full[: self._rows], out=batch, casting="unsafe")
            self.arrays["snapshots"][block // _BATCH, :, models] += latest

    def add_frames(self, counts: Counts, taken: int, samples: int) -> None:
        room = self.arrays["frames"][taken : taken + samples]
        room[:] = np.asarray(counts.frames)[: len(room), : room.shape[1]]

    def close_block(self, block: int) -> None:
        if block % _BATCH == _BATCH - 1:
            step = max(1, 2**15 // len(self.job.density))  # rows that fit the cache
            for rows in (slice(row, row + step) for row in range(0, self._rows, step)):
                batch = self.arrays["batch"][rows].astype(float)
                self.arrays["sum"][rows] += batch
                self.arrays["squares"][rows] += np.square(batch, out=batch)
            self.arrays["batch"][:] = 0

    def _leaving(self, fields: dict[str, Any]) -> np.ndarray:
        """Each segment's last current: counted if nothing else arrives there, or else by conservation."""
        job, (wiring, sites, _) = self.job, self.job.layout
        segment, place = spans(sites)
        lack = job.density[:, None] - fields["site_density"]
        gain = job.exchange[:, None] * lack * place / sites[segment]
        others = wiring.reservoirs(np)[0] + np.bincount(wiring.ends()[1], minlength=wiring.n_junctions) - 1
        conserved = fields["segment_current"] + np.add.reduceat(gain, np.cumsum(sites) - sites, 1)
        return np.where(others[wiring.target] > 0, conserved, fields["junction_current"][:, wiring.target])

    def report(self, blocks: int, samples: int, interval: float, batched: bool) -> Run:
        """Averages over the first `blocks` blocks, in whole batches, each of `samples` looks."""
        arrays, layout = self.arrays, self.job.layout
        batches = blocks // _BATCH
        blocks, looks, sites = batches * _BATCH, samples * self.job.replicas, layout.sites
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

        total, squares = (arrays[name][layout.segment_rows].T / batches for name in ("sum", "squares"))
        fields["site_density"] = total / (_BATCH * looks)
        spread = np.sqrt(np.maximum(squares - total**2, 0) / (batches - 1))
        # A site's slow changes are those of its segment.
        slower = np.repeat(statistics.beyond_batches(series["segment_density"], _BATCH), sites, -1)
        fields["site_density_error"] = slower * spread / (_BATCH * looks)

        time = blocks * samples * interval
        snapshots = arrays["snapshots"][:batches].transpose(0, 2, 1) / (sites * self.job.replicas)
        variance = snapshots.var(0, ddof=1).sum(-1)
        error = (fields["segment_density_error"] ** 2).sum(-1)
        fields["autocorrelation_time"] = time * error / (2 * np.where(variance > 0, variance, np.inf))
        steady = np.maximum(statistics.drift(series["current"]), statistics.drift(series["density"])) < _DRIFT
        stretches = blocks / statistics.blocks_per_sample(series["segment_density"])
        fields["settled"] = steady & (stretches >= _STRETCHES)
        counted = arrays["last_hops"][:blocks].mean(0).T / looks
        fields["current_out"] = counted if self.job.crowds else self._leaving(fields)
        if pools := [(one.pool, one.sites) for one in self.job.crowds if one.pool]:
            total, motors = np.array([(pool.concentration, pool.loads * n) for pool, n in pools]).T
            fields["free_concentration"] = total * (1 - (full.sum(-1) + junction.sum(-1)).mean(0) / motors)
        links = dict.fromkeys(("segment_density", "segment_density_error"), 0 * along[0])
        links["segment_current"] = links["current_out"] = along.mean(0)
        links["segment_current_error"] = statistics.standard_error(along) if along.size else along[0]
        fields |= {name: np.c_[fields[name], values] for name, values in links.items()}
        return Run(
            **{name: values if batched else values[0] for name, values in fields.items()},
            sites=np.pad(sites, (0, along.shape[-1])),
            time=time,
            interrupted=blocks < BLOCKS,
            kymograph=arrays["frames"][: blocks * samples],
            frame_interval=interval,
        )

    @staticmethod
    def can_report(blocks: int) -> bool:
        return blocks >= 2 * _BATCH
