"""Where an engine begins: at one density, at those of the segments, or at any engine's result."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet._checks import Fault, check_range, is_traced, on_host, range_fault
from jaxnet._compiled import compiled
from jaxnet._network import Network, wiring_of
from jaxnet._process.process import Batch, Process
from jaxnet._results import MAX_CELLS, Occupied
from jaxnet._types import Values

_ROUNDING = 1e-5
_FINEST = 256  # cells, beyond which a profile says nothing more about the chance of a site
_isotherms = compiled("the isotherms", varying=1)(Process.resting)


class Chances(NamedTuple):
    """Those of being filled: in equal `cells` of each segment, or if that is 0 on each site; and then on each
    junction. The segments have so many `sites`."""

    values: Values
    sites: np.ndarray
    cells: int

    def member(self, index: int) -> "Chances":
        return self._replace(values=self.values[index])

    def at(self, index: np.ndarray) -> Values:
        """Of these rising numbers, which count the sites of all segments and then the junctions."""
        if not self.cells:
            return self.values[..., index]
        ends = np.cumsum(self.sites)
        inside, junction = np.split(index, [np.searchsorted(index, ends[-1])])
        segment = np.repeat(np.arange(len(ends)), np.diff(np.searchsorted(inside, ends), prepend=0))
        place = (
            (inside - (ends - self.sites)[segment] + 0.5) / self.sites[segment]
            if self.cells > 1
            else 0 * inside
        )
        cell = segment * self.cells + (place * self.cells).astype(int)
        return self.values[..., np.r_[cell, junction - ends[-1] + len(ends) * self.cells]]

    def total(self) -> Values:
        """The expected number of motors."""
        weight = np.repeat(self.sites / max(self.cells, 1), self.cells)
        return self.values @ np.pad(weight, (0, self.values.shape[-1] - len(weight)), constant_values=1)


class Start(NamedTuple):
    """The densities of the segments that are not links, and of the junctions. `result` may have profiles."""

    segments: Values
    junctions: Values
    result: Occupied | None

    @classmethod
    def of(cls, start: Any, net: Network, batched: tuple[int, ...] = ()) -> "Start":
        """`batched` is a leading shape that it may have."""
        result = start.final() if isinstance(start, Occupied) else None
        given = getattr(result or start, "segment_density", start)
        check_range("start", given, 0, 1, defer=True)
        segments = on_host(given)
        junctions = on_host(getattr(result or start, "junction_density", segments.mean()))
        xp = jnp if is_traced((segments, junctions)) else np
        try:
            segments = xp.broadcast_to(segments, (*batched, net.n_segments))
            junctions = xp.broadcast_to(junctions, (*batched, net.n_junctions))
        except ValueError:
            raise ValueError(
                f"`start` must be a density, one result on this network, or {net.n_segments} segment "
                f"densities; its shape is {np.shape(given)}."
            ) from None
        shaped = result if result and result.has_profiles() else None
        return cls(segments[..., : len(wiring_of(net).source)], junctions, shaped)

    @classmethod
    def resting(cls, process: Process) -> "Start":
        wiring, is_even = process.wiring, process.has_one_isotherm and process.pool is None
        given = process.resting() if is_even else _isotherms(process._replace(wiring=wiring.standard()))
        xp, sizes = jnp if is_traced(given) else np, (len(wiring.source), wiring.n_junctions)
        segments, junctions = map(on_host, given)
        if is_even:
            return cls(xp.broadcast_to(segments, sizes[0]), xp.broadcast_to(junctions, sizes[1]), None)
        return cls(segments[: sizes[0]], junctions[: sizes[1]], None)

    def faults(self) -> list[Fault]:
        return [range_fault("start", densities, 0, 1) for densities in self[:2]]

    def excesses(self, batch: Batch) -> Iterator[Fault]:
        """More motors than fit, or than there are. A result may pass the pool by one, through noise."""
        law, sites, pool = batch.members.law, batch.members.sites, batch.members.pool
        if law.size is not None and self.result is None:
            message = "`start` counts motors per site, so it is at most 1 over the motor's `size`: lower it."
            yield self.segments.max(-1) * law.size > 1 + _ROUNDING, message
        if pool is not None:
            counts = batch.each(lambda process, _: process.site_counts())
            held = jnp.multiply(*jnp.broadcast_arrays(counts, self.segments)).sum(-1) + self.junctions.sum(-1)
            message = "`start` holds more motors than the pool has. Lower it, or raise `volume`."
            yield held > (sites * pool.loads + 1) * (1 + _ROUNDING), message

    def cells(self, count: int) -> Values:
        """Densities (…, segment, cell)."""
        along = self.result.profiles(count) if self.result else self.segments[..., None]
        along = along[..., : self.segments.shape[-1], :]
        return (jnp if is_traced(along) else np).broadcast_to(along, (*self.segments.shape, count))

    def chances(self, counts: np.ndarray) -> "Chances":
        """On segments of so many sites."""
        own, cells = self.result.on_sites(counts) if self.result else None, 0
        if own is None:
            finest = max(min(_FINEST, MAX_CELLS // self.segments.size // 4), 1) if self.result else 1
            own = self.cells(cells := int(np.clip(counts.max(), 1, finest)))
            own = own.reshape(*own.shape[:-2], -1)
        xp = jnp if is_traced((own, self.junctions)) else np
        own = xp.broadcast_to(own, (*self.junctions.shape[:-1], own.shape[-1]))
        return Chances(xp.concatenate([own, self.junctions], -1), counts, cells)
