"""All that can happen on a network, in units of the forward rate p."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import epsilon, float_type, is_traced
from jaxnet._compiled import log, on_device
from jaxnet._laws.branches import Flow, positive
from jaxnet._laws.crowded import Footprint
from jaxnet._models.own import Law
from jaxnet._models.rates import Rates
from jaxnet._network import Wiring
from jaxnet._network.strands import between_junctions
from jaxnet._network.topology import Deferred
from jaxnet._network.wiring import NO_LINKS, Links, take
from jaxnet._types import Flags, Numeric, not_none

T = TypeVar("T")
_OPEN_FILLING = 0.25  # where entries and exits decide the density, any start serves; this one is dilute


def negligible_exchange() -> float:
    """Below this, rounding hides where exchange puts a wall, and particles count as conserved."""
    return epsilon() ** 0.5


class Units(eqx.Module):
    """From p to the unit of time that is `name`d. `sites` is the true number on a mean segment, if known.

    On a coarser lattice a particle stands for several motors, so `current` is more than `steps`.
    """

    steps: Any = None
    current: Any = None
    sites: Any = None
    name: str = eqx.field(static=True, default="1/p")

    __getattribute__ = object.__getattribute__  # Equinox's bound methods would add a tenth to a small solve

    def in_steps(self, time: Any) -> Any:
        return time if self.steps is None else time * self.steps

    def per_time(self, current: Array) -> Array:
        if self.current is None:
            return current
        if is_traced((current, self)):
            return current * self.current
        return on_device(np.asarray(current) * self.current)  # on the host, which compiles nothing


class Pool(NamedTuple):
    """All motors, bound or free: their number over the sites of a mean segment, and their concentration."""

    loads: Array
    concentration: Any


class Process(NamedTuple):
    """`law` has the rates on segments, and `wiring` those at junctions, each of which is one more site.

    A segment of mean length has `sites` sites, or infinitely many if that is None. With a `pool`, the rates
    of attaching and entering are those at which none of it is bound.
    """

    wiring: Wiring
    law: Law
    sites: Any = None
    pool: Pool | None = None

    @property
    def has_one_isotherm(self) -> bool:
        """Whether exchange draws all segments toward the law's `density`, in proportion to their distance."""
        return self.law.size is None and self.wiring.attachment is None and self.wiring.detachment is None

    @property
    def knows_density(self) -> bool:
        """Whether the mean density at rest is the law's."""
        return self.has_one_isotherm and not self.wiring.is_open

    @property
    def is_simple(self) -> bool:
        """Whether all sites are alike, with no more rules than the paper's."""
        return self.law.size is None and self.pool is None and not self.wiring.decoration

    @property
    def motors(self) -> Array | None:
        """Those of the pool, bound or free; or None."""
        return self.pool and self.pool.loads * self.sites

    def pace(self) -> Any:
        """Each segment's rate of stepping. Theory measures all else against it, so it is never quite 0."""
        if (speed := self.wiring.speed) is None:
            return 1.0
        return speed + jnp.where(speed == 0, negligible_exchange(), 0)

    def _factors(self) -> tuple[Numeric, Numeric]:
        attachment, detachment = (
            1.0 if v is None else v for v in (self.wiring.attachment, self.wiring.detachment)
        )
        return attachment, detachment

    def segments(self) -> Any:
        """The law with each segment's own rates, in units of its `pace`."""
        if not self.wiring.decoration and self.has_one_isotherm:
            return self.law
        law = self.law.scaled(*self._factors(), self.pace())
        if self.has_one_isotherm:
            return law
        # One segment without exchange would leave its wall with no place.
        more = jax.lax.stop_gradient(jnp.maximum(negligible_exchange() - law.omega, 0))
        return law._replace(density=law.density * law.omega / (law.omega + more), omega=law.omega + more)

    def without_junctions(self) -> "Process":
        """With segments that are shorter by their junctions' sites, and the same rates on each site."""
        wiring, law, xp = self.wiring, self.law, jnp if is_traced((self.wiring, self.sites)) else np
        counts = between_junctions(wiring, self.sites, xp).astype(float_type())
        sites = counts.mean() if wiring.real is None else counts.mean(where=xp.asarray(wiring.real))
        ratio, pool = sites / self.sites, self.pool
        return Process(
            wiring._replace(length=counts, strand=None),
            law._replace(omega=ratio * law.omega, shed=None if law.shed is None else ratio * law.shed),
            sites,
            pool and pool._replace(loads=pool.loads / ratio),
        )

    def diluted(self, free: Array) -> "Process":
        """With only this share of the pool in solution."""
        entry = None if self.wiring.entry is None else free * self.wiring.entry
        return self._replace(wiring=self.wiring._replace(entry=entry), law=self.law.scaled(free))

    def bound(self, segment_density: Numeric, junction_density: Numeric) -> Array:
        """The share of the pool that these densities hold."""
        held = self.wiring.n_counted() * jnp.sum(self.wiring.weight() * segment_density)
        if self.sites is not None:
            held += jnp.sum(self.wiring.connected() * junction_density) / self.sites
        return held / not_none(self.pool).loads

    def left_free(self, segment_density: Array, junction_density: Array | float) -> dict[str, Array]:
        """A result's field for what these densities leave of a pool, if there is one."""
        if self.pool is None:
            return {}
        return {
            "free_concentration": self.pool.concentration
            * (1 - self.bound(segment_density, junction_density))
        }

    @property
    def links(self) -> Links:
        return self.wiring.links or NO_LINKS

    def length(self) -> Array:
        """Each segment's relative length, or a single 1 where all are equal."""
        return jnp.ones(()) if self.wiring.length is None else self.wiring.relative_length()

    def site_counts(self) -> Array:
        """The sites on each segment, or 0 for infinitely many."""
        return (0 if self.sites is None else self.sites) * self.wiring.relative_length()

    def filling(self) -> Array:
        """The density that exchange or conservation asks for, or a stand-in where the ends decide it."""
        return jnp.asarray(_OPEN_FILLING if self.law.density is None else self.law.density, float)

    def conserving(self) -> Array:
        return jnp.asarray(self.law.exchange < negligible_exchange()) & self.has_one_isotherm

    def site_exchange(self) -> Array:
        """The rates at which a site fills from solution and empties into it, summed."""
        return self.law.exchange * self.law.speed / self.sites

    def site_rates(self, of_junctions: bool = False, xp: ModuleType = jnp) -> tuple[Array, Array]:
        """Those of attaching and detaching, on each segment or each junction."""
        rate, level, (attach, detach) = self.site_exchange(), self.law.density, self._factors()
        if of_junctions:
            attach, detach = (
                self.wiring.at_junctions(v, xp) for v in (self.wiring.attachment, self.wiring.detachment)
            )
        level = 0.0 if level is None else level
        return rate * level * attach, rate * (1 - level) * detach

    def resting(self) -> tuple[Numeric, Numeric]:
        """The densities of the segments and the junctions on their isotherms, thinned to fit any pool."""
        level = 0.0 if self.law.density is None else self.law.density
        if self.has_one_isotherm and self.pool is None:
            return level, level
        segments = self.segments().resting()[0] * jnp.ones(len(self.wiring.source))
        junctions = self.wiring.at_junctions(segments)
        share = 1 if self.pool is None else 1 / (1 + self.bound(segments, junctions))
        return share * segments, share * junctions

    def reservoirs(self) -> tuple[Array, Array]:
        """The rates at which each junction fills and empties other than through its bonds."""
        fill, empty = self.wiring.reservoirs()
        if self.sites is None:
            return fill, empty
        attach, detach = (jnp.where(self.wiring.connected(), rate, 0) for rate in self.site_rates(True))
        return fill + attach, empty + detach

    def footprint(self) -> Footprint:
        """On each junction. One that a filament does not go through has room for a whole motor."""
        return Footprint(1 + self.wiring.through * (cast(Array, self.law.size) - 1))

    def density_of(self, blocked: Array) -> Array:
        """That of junctions which block a motor with these chances."""
        return blocked if self.wiring.through is None else self.footprint().density(blocked)

    def blocked_by(self, density: Array) -> Array:
        return density if self.wiring.through is None else self.footprint().blocked(density)

    def crowded(self, fill: Array, empty: Array, blocked: Array) -> tuple[Array, Array]:
        """`reservoirs` for each hole and each motor, where a junction is a site like any other."""
        if self.wiring.through is None:
            return fill, empty
        others = jnp.where(
            self.wiring.free_ends()[0], 0, self.footprint().size - 1
        )  # at an end they overhang
        clear = jnp.exp(others * log(positive(jnp.maximum(1 - blocked, 0))))
        shed = 0 if self.sites is None else self.wiring.through * self.law.shed / self.sites
        return fill * clear, empty + shed * blocked

    def ends(self, junction: Array | float) -> tuple[Array, Array]:
        return take(junction, self.wiring.source), take(junction, self.wiring.target)

    def hops(self) -> tuple[Array, Array]:
        return self.wiring.hops(jnp.asarray(self.law.backstep, float))

    def blocking(self, downstream: Array, backward: Array) -> tuple[Array, Array]:
        """The density and rate of hopping that each segment finds at its plus end.

        A motor that leaves a traced tip frees ℓ sites, over which the next must step. So while the tip is
        empty, a motor stands at it only 1/ℓ as often as at a junction. So too at a cut or crossing.
        """
        if (own := self.wiring.passing) is None:
            return downstream, backward
        own = own if self.wiring.through is None else own | self.wiring.through
        size = 1 + take(own, self.wiring.target) * (cast(Array, self.law.size) - 1)
        factor = size / (1 + (size - 1) * downstream)
        return downstream * factor, backward / factor

    def bonds(self, xp: ModuleType = jnp) -> tuple[Array, Array]:
        """The forward and backward rates of all bonds at junctions: entrances, then exits, then links."""
        q, links = self.law.backstep, xp.asarray(self.links.rate, float)
        into, back = self.wiring.hops(xp.asarray(q, float), xp)
        pace = xp.ones_like(into) if self.wiring.speed is None else xp.asarray(self.wiring.speed, float)
        forward, backward = [pace * into, pace, links], [pace, pace * back, links]
        return xp.concatenate(forward), q * xp.concatenate(backward)

    def link_current(self, up: Array, down: Array) -> Array:
        """From the chances that its junctions block. The target's are two rows if they differ while the
        source is empty and full."""
        if_empty, if_full = down if down.ndim > up.ndim else (down, down)
        current = self.links.rate * (up * (1 - if_full) - self.law.backstep * if_empty * (1 - up))
        if self.wiring.through is None:
            return current
        # As at an entrance, a motor waits on the last site until a whole footprint is free.
        return current / (1 + (take(self.footprint().size, self.links.target) - 1) * if_full)

    def link_ends(self, junction: Array) -> tuple[Array, Array]:
        return take(junction, self.links.source), take(junction, self.links.target)

    def listed(self, flow: Flow, along: Array) -> dict[str, Array]:
        """The fields that results share, for the segments and then the links, which carry `along`."""
        names = {"segment_current": "current", "current_in": "current_in", "current_out": "current_out"}
        found = {name: self.wiring.with_links(getattr(flow, part), along) for name, part in names.items()}
        density = self.wiring.with_links(flow.density, 0.0)
        return found | {"segment_density": density, "current": jnp.sum(self.wiring.weight() * flow.current)}


class Member(NamedTuple):
    """What may differ in a batch. `entry` and `exit` are a motor's. `scale` acts on the network's rates."""

    law: Any  # `Rates`, unless the engine honours a model's own
    sites: Any
    units: Any
    entry: Any = None
    exit: Any = None
    scale: Numeric | None = None
    pool: Pool | None = None

    def identity(self) -> tuple[object, ...]:
        """What a checkpoint's fingerprint hashes. A new field joins it only when set."""
        has_three_rates = isinstance(self.law, Rates) and self.law.size is None
        return self.law[:3] if has_three_rates else self.law, *self[1:-1], *(self.pool or ())

    def diluted(self, free: Array | float) -> "Member":
        """With only this share of the pool in solution."""
        return self._replace(law=self.law.scaled(free), entry=free * self.entry)

    def on(self, wiring: Wiring) -> Process:
        if wiring.roots is not None:
            entry, exit = (0 if rate is None else rate for rate in (self.entry, self.exit))
            entry = (wiring.entry + entry * wiring.roots).astype(wiring.entry.dtype)
            exit = (wiring.exit + exit * wiring.tips).astype(wiring.exit.dtype)
            wiring = wiring._replace(entry=entry, exit=exit, roots=None, tips=None)
        if self.scale is not None:
            own = {name: getattr(wiring, name) for name in ("entry", "exit", "detach")}
            links = wiring.links and wiring.links._replace(rate=self.scale * wiring.links.rate)
            wiring = wiring._replace(links=links, **jax.tree.map(lambda rates: self.scale * rates, own))
        process = Process(wiring, self.law, self.sites, self.pool)
        return process if wiring.strand is None else process.without_junctions()


class Batch(NamedTuple):
    """Processes on one network. Each leaf of `members` is one number, or has this `shape`.

    `valid` is false if a check that was left for run time fails.
    """

    wiring: Wiring
    members: Member
    shape: tuple[int, ...]
    valid: Flags
    stranded: Deferred

    def weight(self) -> Array:
        """The motors that a particle stands for, in each member."""
        true, sites = self.members.units.sites, self.members.sites
        weight = 1.0 if sites is None else true / sites
        return (jnp if is_traced(weight) else np).broadcast_to(weight, self.shape)

    def each(self, function: Callable[[Process, Units], T]) -> T:
        def one(member: Member) -> T:
            return function(member.on(self.wiring), member.units)

        axes = jax.tree.map(lambda leaf: 0 if np.ndim(leaf) else None, self.members) if self.shape else None
        for size in reversed(self.shape):
            one = jax.vmap(one, (axes,), axis_size=size)
        return one(self.members)
