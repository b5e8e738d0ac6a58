"""Large motors that let go when blocked, on N sites: the law of the equivalent segment of one-site motors.

That has N/ℓ sites, since its fluctuations depend on the number of motors. Each end's branch has its own Ω,
with which it delivers what the long law does. Between the two branches, the source is taken as linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import by_precision, epsilon
from jaxnet._compiled import expm1, in_blocks, log1p, stored
from jaxnet._laws import crowded, finite_langmuir
from jaxnet._laws.branches import Flow, divide, flux, lesser, positive, within_one
from jaxnet._laws.crowded import Around, Footprint, Source
from jaxnet._laws.fitted import Weights, centred, perceptron, share
from jaxnet._laws.setting import Setting


def _speed(setting: Setting) -> Array:
    return jnp.maximum(setting.speed, epsilon()) * jnp.ones_like(setting.size)


class Equivalent(NamedTuple):
    """`speed` is the net rate of stepping. The equivalent `setting` still needs its exchange."""

    around: Around
    setting: Setting
    speed: Array

    @classmethod
    def of(cls, setting: Setting) -> "Equivalent":
        size, speed = setting.size, _speed(setting)
        around = Around.of(Source.of(size, setting.level[:1], setting.exchange / speed, setting.shed / speed))
        small = Setting(
            Footprint(size).equivalent(setting.rate),
            -lesser(-setting.sites / size, -1.0),
            setting.contact,
            setting.q,
            jnp.concatenate([around.level, 1 - around.level]),
        )
        return cls(around, small, speed)

    def reaching(self, span: Array | float) -> tuple[crowded.Reached, Setting]:
        """The branches over these shares of the segment, and a setting in which small motors end alike."""
        found = stored(crowded.carried(self.around, self.setting.rate, span))
        return found, self.setting._replace(exchange=self.speed * found.along / span)


def flow(setting: Setting, weights: Weights) -> Flow:
    """Its mean density is right unless a wall stands well inside. `completed` mends that."""
    equivalent, footprint = Equivalent.of(setting), Footprint(setting.size[0])
    found, small = equivalent.reaching(1.0)
    # Where the branches coincide, this gap turns each chord into a tangent.
    least, (low, high), gain = by_precision(1e-6, 1e-3), found.equivalent, found.gain
    scale, limiting = 1 / (high - low + least), share(*positive(lesser(small.rate, 0.5))[::-1])
    exchange = (gain[0] + gain[1] + least * found.along.mean(0)) * scale
    drive = limiting * (gain[0] + exchange * low) + (1 - limiting) * (exchange * high - gain[1])
    speed = equivalent.speed[0]
    ends = finite_langmuir.flow(small, weights, stored((speed * exchange, speed * drive)))
    slope = (found.density[1] - found.density[0] + least / footprint.size) * scale
    density = limiting * (found.density[0] + slope * (ends.density - low))
    density += (1 - limiting) * (found.density[1] + slope * (ends.density - high))
    return ends.faster(footprint.capacity)._replace(
        density=within_one(footprint.size * density) / footprint.size
    )


class HighBranch(NamedTuple):
    """The high branch of a segment. Its rates are a site's, and it has `motors` when it is full.

    A motor lands only where ℓ holes have met, and leaves ℓ holes that often take another before they part. So
    holes come to equilibrium more slowly than mean field says, by a factor that grows with the time that they
    spend together. For ℓ = 2 that is as in Glauber's chain. Fitted factors adjust it, and vanish with it.
    """

    current: Array  # by mean field, as its share of the segment's mean
    along: Array
    motors: Array
    size: Array
    attach: Array
    shedding: Array  # its share of all detachment
    free: Array  # the chance that a motor can step, at rest
    resting: Array  # the current at rest
    out: Array

    def slowed(self, weights: Weights) -> tuple[Array, Array]:
        """The factors on the rate at which holes come to equilibrium, and on the current."""
        inputs = [
            centred(self.attach, 1),
            centred(self.attach, 0.03),
            6 / self.size - 2,
            2 * self.shedding - 1,
        ]
        inputs += [centred(self.free, 0.1), centred(self.free, 0.01), centred(self.motors, 100)]
        inputs += [centred(self.along, 2), centred(self.along, 50), centred(self.out, 0.05)]
        slower, more = perceptron(weights["jam"], [*inputs, centred(self.out, positive(self.resting))])
        time = self.motors / (1 + self.motors * self.free**2)  # until the segment ends, or other holes come
        together = log1p(time) + (jnp.sqrt(1 + time) - 1) * 2 ** (4 - 2 * self.size)
        rate = 1 / (
            1 + lesser(self.size - 1, 1.0) * self.attach * (1 - self.free) * together * jnp.exp(slower)
        )
        return rate, jnp.exp((1 - rate) * more)

    def ratio(self, rate: Array, beyond: Array | float = 0.0, own: Array | float = 1.0) -> Array:
        """To mean field's current, on its `own` share of the jam, with so much of it `beyond`."""

        def mean(rate: Array | float) -> Array:
            lasting = _lasting(rate * self.along * own) * jnp.exp(-rate * self.along * beyond)
            return positive(self.resting * (1 - lasting) + rate * jnp.abs(self.out) * lasting)

        return mean(rate) / mean(1.0)

    def corrected(self, weights: Weights) -> Array:
        rate, factor = self.slowed(weights)
        return self.current * self.ratio(rate) * factor

    def joined(self, weights: Weights, filament: Array, sites: Array) -> Array:
        """Likewise. Holes pass cuts and crossings, so the segments of a `filament` have one jam."""

        def total(values: Array) -> Array:
            return jnp.zeros_like(values).at[filament].add(values)[filament]

        order, number = jnp.argsort(filament), jnp.arange(len(filament))
        last = jnp.zeros_like(number).at[filament].max(number)[filament]
        so_far = jnp.zeros_like(self.motors).at[order].set(jnp.cumsum(self.motors[order]))
        jam = stored(self._replace(along=total(self.along), motors=total(self.motors), out=self.out[last]))
        rate, factor = stored(jam.slowed(weights))
        shares = (within_one(divide(v, jam.motors)) for v in (so_far[last] - so_far, self.motors))
        local, whole = stored((self.current * jam.ratio(rate, *shares), self.current * jam.ratio(rate)))
        return local * factor * divide(total(sites * whole), total(sites * local), 1.0)


def _lasting(along: Array) -> Array:
    """The mean of what is left of an end's current, as exchange renews the motors along a branch."""
    return divide(-expm1(-along), along, 1.0)


def parts(setting: Setting, ends: Flow) -> tuple[Flow, HighBranch]:
    """The means of the long profile that gains as many motors, and so has its wall in the same place.

    The current of its high branch is apart, and in units of the net rate of stepping.
    """
    (around, small, speed), size, sites = Equivalent.of(setting), setting.size[0], setting.sites[0]
    source, true = jax.tree.map(lambda v: v[0], around.source), jnp.stack(ends[:2]) / speed
    whole, footprint = crowded.carried(around, small.rate), source.footprint
    gap = whole.density[1] - whole.density[0]
    high = jnp.clip((ends.density - whole.density[0]) / positive(gap), 0, 1)
    found = crowded.meeting(around, small.rate, high * whole.gain[1] - (1 - high) * whole.gain[0])
    density = found.density.sum(0) + ends.density - (whole.density[0] + high * gap)

    start, resting = footprint.capacity[None] * flux(lesser(small.rate, 0.5)), footprint.flux(around.z[0])
    currents = footprint.capacity[None] * found.current + found.span * (
        start + _lasting(found.along) * (true - start)
    )
    # A layer that exchange makes thin has its first bond in full, where the integral has only half of it.
    layer = (true[1] - resting) * share(found.along[1], 2.0) / (2 * sites)
    rates = size, source.attach / sites, share(source.shed, source.detach), around.free[0], resting, true[1]
    jam = HighBranch(*jnp.broadcast_arrays(currents[1], found.along[1], found.span[1] * sites / size, *rates))
    return ends._replace(current=currents[0] + layer, density=within_one(size * density) / size), jam


def completed(setting: Setting, ends: Flow, weights: Weights, filament: Array | None) -> Flow:
    found, jam = stored(in_blocks(parts, setting, ends))
    high = jam.corrected(weights) if filament is None else jam.joined(weights, filament, setting.sites[0])
    return found._replace(current=_speed(setting)[0] * (found.current + high))
