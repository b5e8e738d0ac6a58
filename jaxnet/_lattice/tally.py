"""Accumulates a simulation's counts in memory that does not grow with time, and reports on them."""

import dataclasses
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnet._lattice import statistics
from jaxnet._lattice.layout import junction_rates
from jaxnet._lattice.sampling import MAX_SAMPLES, Counts
from jaxnet._lattice.streams import Job, Stream
from jaxnet._network import Network, labels_of
from jaxnet._summaries import Summarised, dataset, numbers

if TYPE_CHECKING:
    import xarray as xr

BLOCKS = 64
_BATCH = 4  # blocks in a batch; each site keeps only the sum and the squares of its batches
_STRETCHES = 12  # independent ones in a settled run: with fewer, their length is too uncertain
_DRIFT = 5  # errors between a run's beginning and its end, which chance alone does not reach


class Run(Summarised):
    """Time averages of a simulation, each with its standard error, as NumPy arrays.

    `site_density` lists the sites of all segments in order; `profile` picks out one segment's.
    `junction_current` is the net flow arriving at each junction. `autocorrelation_time` is that of
    the segment densities. If `settled` is false, the run was too short to trust its errors. A link has
    its current, no sites and the density 0.
    """

    junction_density: np.ndarray
    junction_density_error: np.ndarray
    junction_current: np.ndarray
    junction_current_error: np.ndarray
    segment_density: np.ndarray
    segment_density_error: np.ndarray
    segment_current: np.ndarray
    segment_current_error: np.ndarray
    density: np.ndarray
    density_error: np.ndarray
    current: np.ndarray
    current_error: np.ndarray
    site_density: np.ndarray
    site_density_error: np.ndarray
    autocorrelation_time: np.ndarray
    settled: np.ndarray
    sites: np.ndarray
    time: float
    interrupted: bool
    kymograph: np.ndarray
    frame_interval: float

    def profile(self, segment: int) -> tuple[np.ndarray, np.ndarray]:
        """Density and its error at each site of one segment."""
        segment = range(len(self.sites))[segment]
        start = self.sites[:segment].sum()
        part = slice(start, start + self.sites[segment])
        return self.site_density[..., part], self.site_density_error[..., part]

    def summary_rows(self) -> dict[str, str]:
        return {
            "lattice": f"{self.sites.sum() + self.junction_density.shape[-1]} sites",
            "time": f"{self.time:g}" + ", interrupted" * self.interrupted,
            "density": numbers(self.density, self.density_error),
            "current": numbers(self.current, self.current_error),
            "settled": "yes" if np.all(self.settled) else "NO: the errors are too small",
        }

    def to_xarray(self, net: Network | None = None) -> "xr.Dataset":
        """A labelled table. With `net`, junctions have their names, and segments their ends and lengths."""
        fields = {"sites": (("segment",), self.sites), "settled": ((), self.settled)}
        for name in (field.name for field in dataclasses.fields(self) if field.name.endswith("_error")):
            dims = tuple(name.split("_")[:-2])
            fields |= {k: (dims, getattr(self, k)) for k in (name.removesuffix("_error"), name)}
        fields["autocorrelation_time"] = (), self.autocorrelation_time
        return dataset(fields, labels_of(net, self)).assign_attrs(time=self.time)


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
        }
        if wiring.links:
            self.arrays["link_hops"] = np.zeros((BLOCKS, len(wiring.links.rate), models))

    def _per_segment(self, counts: np.ndarray, skip: int) -> np.ndarray:
        """Sums over each segment's slots, without its last (`skip` = -1) or first (0)."""
        layout = self.job.layout
        total = (self._summing @ counts[: layout.last[-1] + 1]).astype(float)
        return total - counts[layout.last if skip else layout.first]

    def add(self, stream: Stream, counts: Counts, block: int, samples: int, closes: bool) -> None:
        """Count one call's looks. All sums are of whole numbers or in a fixed order per stream."""
        layout, wiring, models = self.job.layout, self.job.layout.wiring, stream.models
        full, mobile = stream.per_model(counts.full), stream.per_model(counts.mobile)
        junction, first, last = (
            full[rows].astype(float) for rows in (layout.junction_rows, layout.first, layout.last - 1)
        )
        # A backward hop is possible as often as a forward one, plus the rise in density across the bond.
        q = self.job.q[models.start]
        leaving, downstream = mobile[layout.last].astype(float), junction[wiring.target]
        out = leaving - junction_rates(wiring, q)[1][:, None] * (leaving + downstream - last)
        inner = self._per_segment(mobile, 0) - leaving
        arriving = np.zeros_like(junction)
        np.add.at(arriving, wiring.target, out)
        if wiring.is_open:
            arriving += np.asarray(wiring.reservoirs(np)[0], float)[:, None] * (
                samples * stream.copies - junction
            )
        parts = {
            "full": self._per_segment(full, -1),
            "hops": inner - q * (inner + last - first) + out,
            "junction_full": junction,
            "junction_hops": arriving,
        }
        if links := wiring.links:
            free = mobile[layout.link_slots].astype(float)
            net = free - q * (free + junction[links.target] - junction[links.source])
            parts["link_hops"] = np.asarray(links.rate, float)[:, None] * net
            np.add.at(arriving, links.target, parts["link_hops"])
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
        room[:] = np.asarray(counts.frames)[: len(room)]

    def close_block(self, block: int) -> None:
        if block % _BATCH == _BATCH - 1:
            step = max(1, 2**15 // len(self.job.density))  # rows that fit the cache
            for rows in (slice(row, row + step) for row in range(0, self._rows, step)):
                batch = self.arrays["batch"][rows].astype(float)
                self.arrays["sum"][rows] += batch
                self.arrays["squares"][rows] += np.square(batch, out=batch)
            self.arrays["batch"][:] = 0

    def report(self, blocks: int, samples: int, interval: float, batched: bool) -> Run:
        """Averages over the first `blocks` blocks, in whole batches, each of `samples` looks."""
        arrays, layout = self.arrays, self.job.layout
        batches = blocks // _BATCH
        blocks, looks, sites = batches * _BATCH, samples * self.job.replicas, layout.sites
        full, hops, junction, arriving = (
            arrays[name][:blocks].transpose(0, 2, 1) / looks
            for name in ("full", "hops", "junction_full", "junction_hops")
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
        if layout.wiring.links:
            along = arrays["link_hops"][:blocks].transpose(0, 2, 1) / looks
            mean, error = along.mean(0), statistics.standard_error(along)
            of_links = {
                "current": mean,
                "current_error": error,
                "density": 0 * mean,
                "density_error": 0 * mean,
            }
            fields |= {f"segment_{name}": np.c_[fields[f"segment_{name}"], v] for name, v in of_links.items()}
            sites = np.pad(sites, (0, along.shape[-1]))
        return Run(
            **{name: values if batched else values[0] for name, values in fields.items()},
            sites=sites,
            time=time,
            interrupted=blocks < BLOCKS,
            kymograph=arrays["frames"][: blocks * samples],
            frame_interval=interval,
        )

    @staticmethod
    def can_report(blocks: int) -> bool:
        return blocks >= 2 * _BATCH
