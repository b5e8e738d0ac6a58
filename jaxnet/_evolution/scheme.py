"""One time step of ∂ρ/∂t + ∂J/∂x = exchange, on cells along the segments and at the junctions.

Between cells the current is Godunov's, min(demand, supply). A junction is one site. Its currents are written
as rates times its new density of particles or holes (Patankar's device), which conserves particles exactly
and keeps it within 0 and 1 however many segments meet there. No cell is shorter than a site, so a step of 1/p
is stable whatever the lengths are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import by_precision
from jaxnet._compiled import stored
from jaxnet._laws.branches import flux, lesser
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


def _demand(density: Array) -> Array:
    return flux(lesser(density, 0.5))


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
        active = jnp.minimum(jax.lax.stop_gradient(sites), cells).astype(jnp.int32)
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
        room = 1 - frame.cells[0]
        last = jnp.take_along_axis(frame.cells, self.active[None] - 1, 0, mode="promise_in_bounds")[0]
        into = _demand(lesser(law.entry_rate(up, self.hops[0]), room))
        out = _demand(lesser(law.exit_rate(down, self.hops[1]), last))
        return (
            lesser(law.speed * into / up, room * self.width),
            lesser(law.speed * out / (1 - down), last * self.width),
        )

    def currents(self, frame: Frame, step: Array | float) -> tuple[Array, Array]:
        """Those across the cells' borders during a step of this length, and the junctions after it."""
        process, cells, (fill, empty) = self.process, frame.cells, self.reservoirs
        wiring, junction, (off, onto) = process.wiring, frame.junction, stored(self._end_rates(frame))
        fill, leave = fill + wiring.collect(0 * off, onto), empty + wiring.collect(off, 0 * onto)
        along = process.link_current(*process.link_ends(junction))
        junction += step * process.links.collect(-along, along, len(junction))
        junction = stored((junction + step * fill) / (1 + step * (fill + leave)))
        up, down = process.ends(junction)
        into, out = stored((off * up, onto * (1 - down)))
        inner = process.law.speed * _demand(lesser(cells[:-1], 1 - cells[1:]))
        inner = jnp.where(self.used(cells)[1:], inner, out[None])
        return jnp.concatenate([into[None], inner, out[None]]), junction

    def stepped(self, frame: Frame, step: Array) -> Frame:
        process, (current, junction) = self.process, self.currents(frame, step)
        cells = frame.cells - (step / self.width)[None] * jnp.diff(current, axis=0)
        exchanged = -jnp.expm1(-step * process.site_exchange())
        return Frame(cells + exchanged * (process.filling() - cells), junction)


def longest_step(process: Process) -> Array | float:
    """1/p, or less where links could fill or empty a junction sooner."""
    if not (links := process.wiring.links):
        return 1.0
    back, size = process.law.backstep * links.rate, process.wiring.n_junctions
    load = jnp.maximum(links.collect(links.rate, back, size), links.collect(back, links.rate, size))
    return 1 / jnp.maximum(load.max(), 1)
