"""One time step of ∂ρ/∂t + ∂J/∂x = exchange, on cells along the segments and at the junctions.

Between cells the current is Godunov's, min(demand, supply), of the densities on their outermost sites. Those
follow from a limited slope, so the error is of second order in a cell's width. A junction is one site. Its
currents are written as rates times its new density of particles or holes (Patankar's device), which conserves
particles exactly and keeps it within 0 and 1 however many segments meet there. No cell is shorter than a
motor, so a step of 1/p is stable whatever the lengths are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import by_precision, epsilon, is_traced
from jaxnet._compiled import log, product, stored
from jaxnet._laws.branches import divide, flux, inverse, lesser, positive
from jaxnet._laws.crowded import Footprint
from jaxnet._process.process import Process
from jaxnet._process.transitions import transitions_of

_SMOOTH = 0.01  # of a density. Differences below this are not limited, so slopes exist on a flat profile
_STABLE = 2.0  # times a junction's room, which a link may fill in one step. Beyond, overshoots would grow
COURANT = 0.8  # of a cell, which a wave may cross in a swift step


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


def _limited(before: Array, after: Array, smooth: Array) -> Array:
    """Van Albada's mean of two differences, which is 0 at an extremum."""
    scale = jax.lax.stop_gradient(1 / (jnp.abs(before) + jnp.abs(after) + smooth))  # it cancels
    a, b, least = before * scale, after * scale, (smooth * scale) ** 2
    return (before + after) * jnp.maximum(a * b + least, 0) * inverse(a * a + b * b + 2 * least)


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

    def at(self, density: Array) -> Array:
        if self.size is None:
            return flux(density)
        return Footprint(self.size).flux(Footprint(self.size).blocked(density))

    def room(self, density: Array) -> Array:
        return (1 if self.size is None else 1 / self.size) - density


def _cells(process: Process, cells: int) -> tuple[Array, Array]:
    """Their number on each segment, and their width."""
    sites = jnp.maximum(process.site_counts(), 1)
    motors = sites if process.law.size is None else jnp.maximum(sites / process.law.size, 1)
    active = jnp.minimum(jax.lax.stop_gradient(motors), cells).astype(jnp.int32)
    return active, sites / active


class Scheme(NamedTuple):
    """A segment uses its first `active` cells, each of `width` sites. `swift` steps may outlast 1/p."""

    process: Process
    active: Array
    width: Array
    hops: tuple[Array, Array]
    reservoirs: tuple[Array, Array]
    swift: bool

    @classmethod
    def of(cls, process: Process, cells: int, swift: bool) -> "Scheme":
        active, width = _cells(process, cells)
        return cls(*stored((process, active, width, process.hops(), process.reservoirs())), swift)

    def used(self, cells: Array) -> Array:
        return jnp.arange(len(cells), dtype=jnp.int32)[:, None] < self.active[None]

    def mean(self, cells: Array) -> Array:
        return jnp.where(self.used(cells), cells, 0).sum(0) / self.active

    def _speed(self) -> Array:
        return jnp.array(self.process.law.speed * self.process.pace(), ndmin=2)

    def mean_current(self, cells: Array, borders: Array) -> Array:
        """In a jam the current of a border may fade within a few sites, and a cell's density tells more."""
        own = self._speed() * _Flux(self.process.law.size).at(cells)
        own += jnp.abs(jnp.diff(borders, axis=0)) / self.width[None]
        return self.mean(lesser(own, (borders[1:] + borders[:-1]) / 2))

    def density(self, frame: Frame) -> Array:
        """The filled share of all sites."""
        wiring = self.process.wiring
        sites, connected = wiring.counted() * self.active * self.width, wiring.connected()
        particles = product(sites, self.mean(frame.cells)) + jnp.sum(connected * frame.junction)
        return particles / (sites.sum() + connected.sum())

    def loads(self, cells: Array) -> Array:
        """As `Process.bound` takes them, which does not know that a segment has at least one site."""
        return self.mean(cells) * self.active * self.width / self.process.site_counts()

    def _faces(self, cells: Array, step: Array | float, free: Array | float) -> tuple[Array, Array]:
        """The densities on each cell's first and last site. An end cell has its neighbour's slope."""
        law, moving, slope = self.process.law, _Flux(self.process.law.size), jnp.zeros_like(cells)
        if len(cells) > 2:
            rise, inner = jnp.diff(cells, axis=0), cells[1:-1]
            smooth = _SMOOTH * jnp.abs(inner * moving.room(inner)) + epsilon() ** 2
            found = stored(jnp.where(self.used(cells)[2:], _limited(rise[:-1], rise[1:], smooth), 0))
            own, before = jnp.concatenate([found[:1], found, slope[:1]]), jnp.concatenate([slope[:2], found])
            slope = jnp.where(jnp.arange(len(cells))[:, None] < self.active[None] - 1, own, before)
        most = jnp.maximum(jnp.minimum(cells, moving.room(cells)), 0)
        reach = jnp.maximum(1 - (1 if law.size is None else law.size) / self.width, 0)[None]
        half = jnp.clip(reach * slope / 2, -most, most)
        if not self.swift:
            return stored((cells - half, cells + half))
        # Hancock's predictor takes them to the middle of the step.
        moved = (moving.at(cells + half) - moving.at(cells - half)) / self.width[None]
        moved *= jnp.array(law.speed * self.process.pace(), ndmin=2)
        time = jnp.maximum(step - 1, 0) / 2
        middle, full = self._exchanged(cells, time, free) - time * moved, moving.room(0 * cells)
        return stored((jnp.clip(middle - half, 0, full), jnp.clip(middle + half, 0, full)))

    def _end_rates(self, frame: Frame, faces: tuple[Array, Array]) -> tuple[Array, Array]:
        """The rate at which a junction's particle enters each segment, and its hole is filled from each."""
        law, least = self.process.law, by_precision(1e-9, 1e-4)  # a rate is a current over a density
        blocked = jnp.clip(self.process.blocked_by(frame.junction), least, 1 - least)
        (up, down), held = self.process.ends(blocked), self.process.density_of(blocked)
        motors, room = self.process.ends(held)[0], self.process.ends(self.full() - held)[1]
        moving, pace = _Flux(law.size), self.process.pace()
        last, face = (
            jnp.take_along_axis(v, self.active[None] - 1, 0, mode="promise_in_bounds")[0]
            for v in (frame.cells, faces[1])
        )
        into = moving.passing(law.entry_rate(up, self.hops[0]), None, faces[0][0])
        out = moving.passing(law.exit_rate(*self.process.blocking(down, self.hops[1])), face, None)
        most = [self.width / full for full in self.process.ends(self.full() + 0 * held)]
        return (
            pace * lesser(law.speed * into / motors, moving.room(frame.cells[0]) * most[0]),
            pace * lesser(law.speed * out / room, last * most[1]),
        )

    def full(self) -> Array | float:
        """The density of a junction that has no room."""
        return 1 if self.process.wiring.through is None else 1 / self.process.footprint().size

    def _reservoirs(self, junction: Array) -> tuple[Array, Array]:
        """The rates at which each junction's room fills from a full pool, and its motors leave."""
        fill, empty = self.process.crowded(*self.reservoirs, self.process.blocked_by(junction))
        return fill / self.full(), empty

    def currents(self, frame: Frame, step: Array | float, free: Array | float) -> tuple[Array, Array]:
        """Those across the cells' borders during a step of this length, and the junctions after it."""
        process, cells, (fill, empty) = self.process, frame.cells, self._reservoirs(frame.junction)
        wiring, junction, faces = process.wiring, frame.junction, self._faces(cells, step, free)
        off, onto = stored(self._end_rates(frame, faces))
        fill, leave = free * fill + wiring.collect(0 * off, onto), empty + wiring.collect(off, 0 * onto)
        along = process.link_current(*process.link_ends(process.blocked_by(junction)))
        junction += step * process.links.collect(-along, along, len(junction))
        junction = stored((junction + step * fill * self.full()) / (1 + step * (fill + leave)))
        up, room = process.ends(junction)[0], process.ends(self.full() - junction)[1]
        into, out = stored((off * up, onto * room))
        inner = self._speed() * _Flux(process.law.size).passing(None, faces[1][:-1], faces[0][1:])
        inner = jnp.where(self.used(cells)[1:], inner, out[None])
        return jnp.concatenate([into[None], inner, out[None]]), junction

    def _exchange(self, cells: Array) -> tuple[Array, Array]:
        """The rates at which each cell's `room` is filled from a full pool, and its motors leave."""
        law, (attach, detach) = self.process.law, (jnp.array(v, ndmin=2) for v in self.process.site_rates())
        if law.size is None:
            return attach, detach
        blocked = Footprint(law.size).blocked(cells)
        clear = jnp.exp((law.size - 1) * log(positive(jnp.maximum(1 - blocked, 0))))
        return attach * law.size * clear, transitions_of(self.process).leaving(blocked)

    def _free(self, frame: Frame, step: Array) -> Array | float:
        """The share of the pool that is in solution after this step, so that a small one is not overdrawn."""
        process, (cells, junction), (fill, empty) = self.process, frame, self._reservoirs(frame.junction)
        if process.pool is None:
            return 1.0
        attach, detach = self._exchange(cells)
        taken = process.bound(
            self.loads(attach * _Flux(process.law.size).room(cells)), fill * (self.full() - junction)
        )
        kept = process.bound(self.loads((1 - step * detach) * cells), (1 - step * empty) * junction)
        return jnp.maximum(1 - kept, 0) / (1 + step * taken)

    def _exchanged(self, cells: Array, step: Array, free: Array | float) -> Array:
        process = self.process
        if process.is_simple:
            return cells - jnp.expm1(-step * process.site_exchange()) * (process.filling() - cells)
        attach, detach = self._exchange(cells)
        gain = free * attach * _Flux(process.law.size).room(cells) - detach * cells
        return cells + gain * divide(-jnp.expm1(-step * (rate := free * attach + detach)), rate, step)

    def stepped(self, frame: Frame, step: Array) -> Frame:
        current, junction = self.currents(frame, step, free := self._free(frame, step))
        cells = frame.cells - (step / self.width)[None] * jnp.diff(current, axis=0)
        return Frame(self._exchanged(cells, step, free), junction)


def longest_step(process: Process, cells: int, swift: bool) -> Array | float:
    """1/p, or less where a decoration is faster, or links could fill or empty a junction sooner.

    A `swift` step, for filaments that do not cross, is limited only by the width of the cells.
    """
    xp = jnp if is_traced(process) else np
    fastest = 1.0 if process.wiring.speed is None else xp.maximum(process.wiring.speed.max(), 1)
    if links := process.wiring.links:
        back, size = process.law.backstep * links.rate, process.wiring.n_junctions
        load = xp.maximum(links.collect(links.rate, back, size), links.collect(back, links.rate, size))
        if process.wiring.through is not None:  # a hole passes ℓ sites in one step
            load = load * xp.maximum(process.footprint().size / _STABLE, 1)
        return 1 / xp.maximum(load.max(), fastest)
    if not swift:
        return 1 / fastest
    width = _cells(process, cells)[1].min(where=process.wiring.counted(), initial=jnp.inf)
    width /= 1 if process.law.size is None else process.law.size
    return jnp.maximum(COURANT * width, 1) / fastest
