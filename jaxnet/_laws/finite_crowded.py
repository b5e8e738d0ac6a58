"""Large motors that let go when blocked, on N sites: the law of the equivalent plain segment.

That has N/ℓ sites, since its fluctuations depend on the number of motors. Each end's branch has its own Ω,
with which it delivers what the long law does. Between the two branches, the source is taken as linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnet._checks import by_precision, epsilon
from jaxnet._compiled import stored
from jaxnet._laws import crowded, finite_langmuir
from jaxnet._laws.branches import Flow, lesser, positive, within_one
from jaxnet._laws.crowded import Around, Footprint, Source
from jaxnet._laws.fitted import Weights, share
from jaxnet._laws.setting import Setting


class Equivalent(NamedTuple):
    """`speed` is the net rate of stepping. The plain `setting` still needs its exchange."""

    around: Around
    setting: Setting
    speed: Array

    @classmethod
    def of(cls, setting: Setting) -> "Equivalent":
        size, speed = setting.size, jnp.maximum(setting.speed, epsilon()) * jnp.ones_like(setting.size)
        around = Around.of(Source.of(size, setting.level[:1], setting.exchange / speed, setting.shed / speed))
        plain = Setting(
            Footprint(size).equivalent(setting.rate),
            -lesser(-setting.sites / size, -1.0),
            setting.contact,
            setting.q,
            jnp.concatenate([around.level, 1 - around.level]),
        )
        return cls(around, plain, speed)

    def reaching(self, span: Array | float) -> tuple[crowded.Reached, Setting]:
        """The branches over these shares of the segment, and the setting in which plain ones end alike."""
        found = stored(crowded.carried(self.around, self.setting.rate, span))
        return found, self.setting._replace(exchange=self.speed * found.along / span)


def flow(setting: Setting, weights: Weights) -> Flow:
    """Its mean density is right unless a wall stands well inside. `completed` mends that."""
    equivalent, footprint = Equivalent.of(setting), Footprint(setting.size[0])
    found, plain = equivalent.reaching(1.0)
    # Where the branches coincide, this gap turns each chord into a tangent.
    least, (low, high), gain = by_precision(1e-6, 1e-3), found.equivalent, found.gain
    scale, limiting = 1 / (high - low + least), share(*positive(lesser(plain.rate, 0.5))[::-1])
    exchange = (gain[0] + gain[1] + least * found.along.mean(0)) * scale
    drive = limiting * (gain[0] + exchange * low) + (1 - limiting) * (exchange * high - gain[1])
    speed = equivalent.speed[0]
    ends = finite_langmuir.flow(plain, weights, stored((speed * exchange, speed * drive)))
    slope = (found.density[1] - found.density[0] + least / footprint.size) * scale
    density = limiting * (found.density[0] + slope * (ends.density - low))
    density += (1 - limiting) * (found.density[1] + slope * (ends.density - high))
    return ends.faster(footprint.capacity)._replace(
        density=within_one(footprint.size * density) / footprint.size
    )


def completed(setting: Setting, ends: Flow) -> Flow:
    """With the means of the long profile that gains as many motors, and so has its wall in the same place."""
    (around, plain, speed), size = Equivalent.of(setting), setting.size[0]
    source = jax.tree.map(lambda v: v[0], around.source)
    whole, (into, out) = crowded.carried(around, plain.rate), (v / speed[0] for v in ends[:2])
    gap = whole.density[1] - whole.density[0]
    high = jnp.clip((ends.density - whole.density[0]) / positive(gap), 0, 1)
    found = crowded.meeting(around, plain.rate, high * whole.gain[1] - (1 - high) * whole.gain[0])
    current, density = crowded.means(found, source, (into, out))
    density += ends.density - (whole.density[0] + high * gap)
    return ends._replace(current=speed[0] * current, density=within_one(size * density) / size)
