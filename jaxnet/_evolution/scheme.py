"""One time step of ∂ρ/∂t + ∂J/∂x = exchange, on cells along the segments and at the junctions.

Between cells the current is Godunov's, min(demand, supply). A junction is one site. Its currents are written
as rates times its new density of particles or holes (Patankar's device), which conserves particles exactly
and keeps it within 0 and 1 however many segments meet there. No cell is shorter than a motor, so a step of
1/p is stable whatever the lengths are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import by_precision
from jaxnet._compiled import log, stored
from jaxnet._laws.branches import divide, flux, lesser, positive
from jaxnet._laws.crowded import Footprint
from jaxnet._process.process import Process


class Frame(NamedTuple):
    cells: Array  # (cell, segment)
    junction: Array


def resampled(values: Array, have: Array | int, want: Array | int, rows: int) -> Array:
    """From `have` equal cells of each segment to `want`, in an array (`rows`, segment)."""
    have, want = (jnp.broadcast_to(count, values.shape[1:])[None] for count in (have, want))
    border = jnp.minimum(jnp.arange(rows + 1)[:, None], want) * have
    whole, part = border // want, border % want / want
    so_far, beyond = jnp.pad(jnp.cumsum(values, 0), ((1, 0), (0, 0))), jnp.pad(values, ((0, 1), (0, 0)))
    content = jnp.take_along_axis(so_far, whole, 0) + part * jnp.take_along_axis(beyond, whole, 0)
    return jnp.diff(content, axis=0) * want / have


class _Flux(NamedTuple):
    """Of motors that cover `size` sites, or one if that is None."""

    size: Any

    def passing(self, rate: Array | None, behind: Array | None, ahead: Array | None) -> Array:
        """The least of an end's offer at this `rate`, the demand `behind` and the supply `ahead`."""
        if self.size is None:
            given = [v for v in (rate, behind, None if ahead is None else 1 - ahead) if v is not None]
            return flux(lesser(lesser(*given), 0.5))
        footprint = Footprint(self.size)
        peak = footprint.critical
        given = [] if rate is None else [lesser(rate, peak)]
        given += [] if behind is None else [lesser(footprint.blocked(behind), peak)]
        given += [] if ahead is None else [-lesser(-footprint.blocked(ahead), -peak)]
        return lesser(*map(footprint.flux, given))

    def room(self, density: Array) -> Array:
        return (1 if self.size is None else 1 / self.size) - density  # type: ignore[no-any-return]


class Scheme(NamedTuple):
    """A segment uses its first `active` cells, each of `width` sites."""

    process: Process
    active: Array
    width: Array
    hops: tuple[Array, Array]
    reservoirs: tuple[Array, Array]

    @classmethod
    def of(cls, process: Process, cells: int) -> "Scheme":
        sites = jnp.maximum(process.site_counts(), 1)
        motors = sites if process.law.size is None else jnp.maximum(sites / process.law.size, 1)
        active = jnp.minimum(jax.lax.stop_gradient(motors), cells).astype(jnp.int32)
        return stored(cls(process, active, sites / active, process.hops(), process.reservoirs()))

    def used(self, cells: Array) -> Array:
        return jnp.arange(len(cells), dtype=jnp.int32)[:, None] < self.active[None]

    def mean(self, cells: Array) -> Array:
        return jnp.where(self.used(cells), cells, 0).sum(0) / self.active

    def density(self, frame: Frame) -> Array:
        """The filled share of all sites."""
        sites, connected = self.active * self.width, self.process.wiring.connected()
        particles = sites @ self.mean(frame.cells) + jnp.sum(connected * frame.junction)
        return particles / (sites.sum() + connected.sum())  # type: ignore[no-any-return]

    def _end_rates(self, frame: Frame) -> tuple[Array, Array]:
        """The rate at which a junction's particle enters each segment, and its hole is filled from each."""
        law, least = self.process.law, by_precision(1e-9, 1e-4)  # a rate is a current over a density
        up, down = self.process.ends(jnp.clip(frame.junction, least, 1 - least))
        first, moving, pace = frame.cells[0], _Flux(law.size), self.process.pace()
        last = jnp.take_along_axis(frame.cells, self.active[None] - 1, 0, mode="promise_in_bounds")[0]
        into = moving.passing(law.entry_rate(up, self.hops[0]), None, first)
        out = moving.passing(law.exit_rate(down, self.hops[1]), last, None)
        return (
            pace * lesser(law.speed * into / up, moving.room(first) * self.width),
            pace * lesser(law.speed * out / (1 - down), last * self.width),
        )

    def currents(self, frame: Frame, step: Array | float, free: Any) -> tuple[Array, Array]:
        """Those across the cells' borders during a step of this length, and the junctions after it."""
        process, cells, (fill, empty) = self.process, frame.cells, self.reservoirs
        wiring, junction, (off, onto) = process.wiring, frame.junction, stored(self._end_rates(frame))
        fill, leave = free * fill + wiring.collect(0 * off, onto), empty + wiring.collect(off, 0 * onto)
        along = process.link_current(*process.link_ends(junction))
        junction += step * process.links.collect(-along, along, len(junction))
        junction = stored((junction + step * fill) / (1 + step * (fill + leave)))
        up, down = process.ends(junction)
        into, out = stored((off * up, onto * (1 - down)))
        inner = jnp.array(process.law.speed * process.pace(), ndmin=2) * _Flux(process.law.size).passing(
            None, cells[:-1], cells[1:]
        )
        inner = jnp.where(self.used(cells)[1:], inner, out[None])
        return jnp.concatenate([into[None], inner, out[None]]), junction

    def _exchange(self, cells: Array) -> tuple[Array, Array]:
        """The rates at which each cell's `room` is filled from a full pool, and its motors leave."""
        law, (attach, detach) = self.process.law, (jnp.array(v, ndmin=2) for v in self.process.site_rates())
        if law.size is None:
            return attach, detach
        blocked = Footprint(law.size).blocked(cells)
        clear = jnp.exp((law.size - 1) * log(positive(jnp.maximum(1 - blocked, 0))))
        return attach * law.size * clear, detach + law.shed / self.process.sites * blocked

    def _free(self, frame: Frame, step: Array) -> Any:
        """The share of the pool that is in solution after this step, so that a small one is not overdrawn."""
        process, (cells, junction), (fill, empty) = self.process, frame, self.reservoirs
        if process.pool is None:
            return 1.0
        attach, detach = self._exchange(cells)
        taken = process.bound(self.mean(attach * _Flux(process.law.size).room(cells)), fill * (1 - junction))
        kept = process.bound(self.mean((1 - step * detach) * cells), (1 - step * empty) * junction)
        return jnp.maximum(1 - kept, 0) / (1 + step * taken)

    def stepped(self, frame: Frame, step: Array) -> Frame:
        process, free = self.process, self._free(frame, step)
        current, junction = self.currents(frame, step, free)
        cells = frame.cells - (step / self.width)[None] * jnp.diff(current, axis=0)
        if process.is_plain:
            exchanged = -jnp.expm1(-step * process.site_exchange())
            return Frame(cells + exchanged * (process.filling() - cells), junction)
        attach, detach = self._exchange(cells)
        gain, rate = (
            free * attach * _Flux(process.law.size).room(cells) - detach * cells,
            free * attach + detach,
        )
        return Frame(cells + gain * divide(-jnp.expm1(-step * rate), rate, step), junction)


def longest_step(process: Process) -> Array | float:
    """1/p, or less where a decoration is faster, or links could fill or empty a junction sooner."""
    fastest = 1.0 if process.wiring.speed is None else jnp.maximum(process.wiring.speed.max(), 1)
    if not (links := process.wiring.links):
        return 1 / fastest
    back, size = process.law.backstep * links.rate, process.wiring.n_junctions
    load = jnp.maximum(links.collect(links.rate, back, size), links.collect(back, links.rate, size))
    return 1 / jnp.maximum(load.max(), fastest)
