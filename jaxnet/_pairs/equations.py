"""The pair equations.

Each motor counts as one site, and so does each site that none covers. Two neighbours have a joint law, and
three have P(a, b, c) = P(a, b)·P(b, c)/P(b). The unknowns are each state's density in each cell, and on each
bond the `contact` of two states: how much likelier they are side by side than by chance.

A bond's law must have its two cells' densities as its margins, however wide those are. So what reaches a site
from behind is taken from that site's balance, and not from the bond behind. On single sites both are the
same.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxnet._checks import epsilon
from jaxnet._compiled import log, stored
from jaxnet._laws.branches import divide, inverse
from jaxnet._network.wiring import TRUSTED
from jaxnet._pairs.states import Queues
from jaxnet._pairs.system import Ends, System
from jaxnet._types import Values, not_none


class Unknowns(NamedTuple):
    density: Float[Array, "states cells"]
    contact: Float[Array, "states states bonds"]  # (state at the minus end, state at the plus end, bond)
    free: Any  # for each state, the share of its pool that is in solution


class Problem(NamedTuple):
    """A step in time: each unknown changes at `haste` times its distance from `before`. At rest that is 0."""

    system: System
    before: Unknowns
    haste: Array


class Local(NamedTuple):
    """What a bond's terms depend on, besides its own unknowns. `density` and `contact` are those of
    `before`."""

    rates: Ends
    queues: Queues
    grows: Array | None
    density: Array
    contact: Array
    haste: Array
    free: Array
    is_fixed: Array
    fixed: Array

    @classmethod
    def of(cls, problem: Problem, free: Array) -> "Local":
        system, before, haste = problem
        states = (v[None, :, None] for v in (free, system.is_fixed, system.fixed))
        return cls(
            system.ends,
            system.queues,
            system.grows,
            at_ends(before.density, system),
            before.contact,
            haste,
            *states,
        )


def at_ends(values: Array, system: System) -> Array:
    """From (…, cell) to (end, …, bond)."""
    return jnp.moveaxis(jnp.asarray(values).at[..., system.cells].get(**TRUSTED), -2, 0)


def on_cells(values: Array, system: System) -> Array:
    """The sums of (end, …, bond) on each cell."""
    zero = jnp.zeros((*values.shape[1:-1], len(system.width)), values.dtype)
    return zero.at[..., system.cells].add(jnp.moveaxis(values, 0, -2), **TRUSTED)


def across(values: Array) -> Array:
    """Those of the bond's other end."""
    return values[::-1]


def summed(values: Array, axis: int) -> Array:
    """Over a few states. XLA fuses this with its neighbours, and a reduction it does not."""
    return sum(jnp.unstack(values, axis=axis)[1:], jnp.take(values, 0, axis))


class Law(NamedTuple):
    """Of each bond, as its ends see it: (end, own state, bond), where `contact` has the other's state too.

    `chance` is that of a state and `empty` that of a hole, among motors and holes. A motor is `blocked`
    across the bond, and a hole has another beside it with the chance `wide`.
    """

    density: Array
    holes: Array
    spots: Array  # motors and holes, for each site
    chance: Array
    empty: Array
    contact: Array
    blocked: Array
    wide: Array

    @classmethod
    def of(cls, density: Array, contact: Array, size: Array) -> "Law":
        holes = 1 - summed(size * density, 1)[:, None]
        scale = inverse(spots := holes + summed(density, 1)[:, None])
        holes, spots, chance, empty = stored((holes, spots, density * scale, holes * scale))
        contact = stored(jnp.stack(stored([contact, contact.swapaxes(0, 1)])))
        blocked = stored(summed(contact * across(chance)[:, None], 2))
        wide = 1 - summed(across(chance * (1 - blocked)), 1)[:, None] * inverse(empty)
        return cls(density, holes, spots, chance, empty, contact, blocked, stored(wide))


class EndMoves(NamedTuple):
    """At each end: the chance that a state would fit; and its rates of going `out` across the bond, of
    letting go because of it, of dodging, and of `queuing`."""

    room: Array
    out: Array
    shed: Array
    dodge: Array
    queuing: Array

    @classmethod
    def of(cls, law: Law, rates: Ends, queues: Queues) -> "EndMoves":
        room = law.holes * jnp.exp((rates.size - 1) * log(jnp.maximum(law.wide, epsilon() ** 2)))
        room = stored(jnp.where(rates.is_end > 0, room * across(law.spots), room))
        # Before a gap a large motor waits on the last site, more often than a mean over its footprint says.
        waiting = jnp.where(across(rates.is_end) > 0, 1, across(law.spots) * inverse(law.spots))
        queuing = summed(_queuing(rates, queues) * law.contact * across(law.chance)[:, None], 2)
        out, queuing = stored((rates.hop * (1 - law.blocked) * waiting, queuing))
        return cls(room, out, rates.shed * law.blocked, rates.dodge * law.blocked * room, queuing)


def _queuing(rates: Ends, queues: Queues) -> Array:
    """The rate at which each state does so, with each other one before it. It has another way at a branch."""
    return jnp.where(
        queues.stops & ~queues.is_queued[None, :, None, None], (rates.is_only_way * rates.hop)[:, :, None], 0
    )


def _sides(blocked: Array | float, rates: Ends) -> Values:
    """(end, plus side or minus side of its site, state, bond): what this bond says of being blocked there."""
    return np.eye(2)[:, :, None, None] * (rates.is_only_way * blocked)[:, None]


class Others(NamedTuple):
    """For each motor on a site: the rates at which its other bonds bring one, take it, and make it queue; and
    their `_sides`."""

    brought: Array
    taken: Array
    queuing: Array
    sides: Array | None

    @classmethod
    def of(cls, law: Law, system: System) -> "Others":
        moves = EndMoves.of(law, system.ends, system.queues)
        brought = system.queues.walking(across(moves.out * law.density) + moves.dodge * law.density)
        own = [brought * inverse(law.density), moves.out + moves.shed + moves.dodge, moves.queuing]
        if system.grows is not None:
            own += jnp.unstack(_sides(law.blocked, system.ends), axis=1)
        every = stored(jnp.stack(stored(own), 1))
        every = stored(at_ends(on_cells(every, system), system) - every)
        return cls(*jnp.unstack(every[:, :3], axis=1), None if system.grows is None else every[:, 3:])  # type: ignore[call-arg]


def _turning(blocked: Array | float, others: Others, local: Local) -> Array:
    """The rates of a motor that is so `blocked` across this bond. It cannot grow toward a neighbour."""
    if local.grows is None:
        return local.rates.turning
    fits = 1 - local.grows[None] * stored(not_none(others.sides) + _sides(blocked, local.rates))[:, :, None]
    return local.rates.turning * fits[:, 0] * fits[:, 1]


def _lead(losses: Array, drift: Array, width: Array) -> Array:
    """The sites by which a cell's last one leads its mean: (width − 1)·(1/x − 1/(eˣ − 1)), for a current that
    falls by eˣ along it. So a lone motor's profile is right in few cells. eˣ has its series, to x⁴."""
    t = divide(fading := losses * (width + 1), fading + drift, 1.0)
    s = 1 - t
    above = s * (12 * s * s + t * (4 * s + t))
    return (width - 1) * above * inverse(24 * s**3 + t * (12 * s * s + t * (4 * s + t)))


class Terms(NamedTuple):
    """A bond's part in the `gain` of its two cells, and the `change` in its contacts. Its `current` is toward
    the plus end, and at each end that leads the mean of a cell which it leaves by the `lead`."""

    gain: Array
    change: Array
    current: Array
    lead: Array


class Flows(NamedTuple):
    """On the site at each end, for each site and not for each motor.

    A state gains `own` apart from landing, steps and the bonds, and less its rise in time.
    """

    turned: Array
    landed: Array
    own: Array
    out: Array
    queuing: Array

    @classmethod
    def of(cls, law: Law, moves: EndMoves, others: Others, local: Local) -> "Flows":
        rates, density = local.rates, law.density
        turning = stored(_turning(law.blocked, others, local) * density[:, None])
        turned = stored(summed(turning, 2) - summed(turning, 1))
        own = turned - rates.leaving * density - local.haste * (density - local.density)
        landed = rates.landing * local.free * moves.room
        return cls(turned, *stored((landed, own, moves.out * density, moves.queuing * density)))


def _gains(law: Law, moves: EndMoves, flows: Flows, local: Local, hurry: Array) -> tuple[Array, Array, Array]:
    """The `gain`, `current` and `lead` of `Terms`. A motor that moves is walking afterwards."""
    rates, density, walking = local.rates, law.density, local.queues.walking
    source, shed = flows.landed + flows.own, moves.shed * density
    drift = jnp.maximum(rates.hop - across(rates.hop), 0) * jnp.maximum(1 - law.blocked, 0) * density
    losses = walking((rates.leaving + local.haste) * density + shed) + jnp.maximum(-walking(flows.turned), 0)
    dilute = law.empty * across(law.empty)  # in a jam it is the cell ahead that sets the current
    lead = stored(dilute * _lead(*stored((losses / density, walking(drift) / density)), rates.width))
    leaving = stored(walking(flows.out) + lead * walking(source - shed))
    moved = flows.out + (moves.dodge + rates.share * rates.aside * moves.room) * density
    relabelled = walking(moved) - moved + local.queues.queued(flows.queuing) - flows.queuing
    gain = across(leaving) - leaving + rates.width * (rates.share * (source - hurry) - shed + relabelled)
    gain = jnp.where(local.is_fixed, rates.share * (local.fixed - density), gain)
    return gain, leaving[0] - leaving[1], lead + (1 - dilute) * (rates.width - 1) / 2


def _closing_up(law: Law, moves: EndMoves, local: Local) -> Array:
    """When a motor leaves from within a queue, the one behind is at once in contact with the one ahead."""
    rates, queues, contact = local.rates, local.queues, law.contact[0]
    leaving = (
        rates.leaving
        + summed(rates.shed, 0)[None]
        + (rates.aside + summed(rates.dodge, 0)[None]) * moves.room
    )
    leaving, follows = (
        stored(jnp.minimum(*(leaving * law.chance))),
        queues.stops & queues.is_queued[None, :, None, None],
    )
    return jnp.where(
        follows[0] | follows[1].swapaxes(0, 1),
        summed((contact * leaving[None])[:, :, None] * contact[None], 1),
        0,
    )


def paired(values: Array) -> Array:
    """From (end, state, bond) to the products (state at the minus end, state at the plus end, bond)."""
    return values[0, :, None] * values[1, None]


def weight(density: Array, size: Array) -> Array:
    """`paired` and times a contact, this is the number of such neighbours for each site."""
    return density * jax.lax.rsqrt(1 - summed((size - 1) * density, 1))[:, None]


def _change(law: Law, moves: EndMoves, flows: Flows, others: Others, local: Local, hurry: Array) -> Array:
    """In the number of each pair, over what chance would make it. Each end adds its own part."""
    rates, queues, contact, each = local.rates, local.queues, law.contact, stored(inverse(law.density))
    aside, walks = rates.aside * moves.room, ~queues.is_queued[None, :, None]
    arriving = (flows.landed + queues.walking((aside + moves.dodge) * law.density)) * each + others.brought
    elsewhere = aside + others.taken + others.queuing
    across_bond = (
        (flows.out - queues.walking(across(flows.out))) * each + moves.shed + moves.dodge + moves.queuing
    )
    surplus = arriving + (flows.own - hurry) * each - elsewhere - across_bond
    surplus *= divide(jnp.asarray(walks, float), rates.hop + across(rates.hop))
    turning = _turning(1.0, others, local)
    departing = rates.leaving + summed(turning, 1) + elsewhere + across(rates.hop) * surplus
    arriving, departing, beside_hole = stored(
        (
            jnp.where(local.is_fixed, 0, jnp.maximum(arriving - rates.hop * surplus, 0)),
            jnp.maximum(departing, 0) + rates.shed + rates.dodge * moves.room,
            across(1 - law.blocked) * inverse(law.empty),
        )
    )
    queuing = _queuing(rates, queues)
    labelled = stored((queuing + others.queuing[:, :, None]) * law.density[:, :, None] * contact)
    turned = stored(summed(stored(turning * law.density[:, None])[:, :, :, None] * contact[:, None], 2))
    change = arriving[:, :, None] * beside_hole[:, None] - (departing[:, :, None] + queuing) * contact
    change = stored(change + each[:, :, None] * (turned + queues.queued(labelled)))
    return change[0] + change[1].swapaxes(0, 1) + _closing_up(law, moves, local)


def terms(law: Law, others: Others, local: Local, hurry: Array | float = 0.0) -> Terms:
    """With `hurry`, their slope is that of a further step of 1/`hurry` in time, and their value is
    unchanged."""
    moves, size, contact = EndMoves.of(law, local.rates, local.queues), local.rates.size, law.contact[0]
    flows, rise = (
        Flows.of(law, moves, others, local),
        hurry * (law.density - jax.lax.stop_gradient(law.density)),
    )
    gain, current, lead = _gains(law, moves, flows, local, rise)

    # The equations are nearly linear in the numbers of pairs, so Newton's method is given those.
    unit = jax.lax.stop_gradient(inverse(now := weight(law.density, size)))
    now, before = map(paired, stored((now * unit, weight(local.density, size) * unit)))
    change = now * (_change(law, moves, flows, others, local, rise) - (local.haste + hurry) * contact)
    change += local.haste * before * local.contact + hurry * jax.lax.stop_gradient(contact)
    held = local.is_fixed[0, :, None] & local.is_fixed | (local.rates.share[:1] == 0)
    return Terms(gain, jnp.where(held, 1 - contact, change), current, lead)


def law_of(x: Unknowns, system: System) -> Law:
    return Law.of(stored(at_ends(x.density, system)), x.contact, system.ends.size)


def residual(x: Unknowns, problem: Problem, hurry: Array | float = 0.0) -> Unknowns:
    system, law = problem.system, law_of(x, problem.system)
    found = terms(law, Others.of(law, system), Local.of(problem, x.free), hurry)
    bound = jnp.sum(system.pools * jnp.sum(system.width[None] * x.density, 1)[None], 1)
    return Unknowns(on_cells(stored(found.gain), system), found.change, 1 - bound - x.free)
