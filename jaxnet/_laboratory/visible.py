"""What a film shows of single motors among others: their speed, their losses, and the landings that last."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _filament
from jaxnet._compiled import compiled
from jaxnet._laws.branches import lesser
from jaxnet._laws.crowded import Footprint
from jaxnet._models.motor import Motor, hop_rate, steady
from jaxnet._process.transitions import Transitions, rates_once_bound
from jaxnet._types import Numeric, Values

SURVIVAL, SPEED, LANDINGS = "share still there", "speed (µm/s)", "landings (per µm and s)"
CELLS = 32  # along a filament, for the crowding
_MOMENTS = 8  # within a frame, at which motors land


@compiled("the tracks", varying=3)
def _seen(
    rates: tuple[Array, ...],
    own: PyTree,
    density: Array,
    lengths: Array,
    edges: Array,
) -> tuple[Array, Array, Array]:
    """The speed and the chance of a loss in each cell; and the visible landings per second between `edges`.

    `own` are the motor's speed and step; its `rates_once_bound`; bleaching; the interval; the shortest track.
    """
    (speed, step, bound, bleaching, interval, shortest), law = own, _filament.law_of(rates)
    footprint = Footprint(jnp.ones_like(lengths) if law.size is None else law.size)
    blocked = Footprint(footprint.size[:, None]).blocked(density)
    pace, leaving = Transitions.of(bound).drift(blocked), Transitions.of(bound).leaving(blocked) + bleaching
    room = (1 - blocked) ** (footprint.size[:, None] - 1) * (1 - footprint.size[:, None] * density)
    landing = (2 * law.omega * law.density * speed / step / CELLS)[:, None] * room
    loading = footprint.flux(lesser(rates[0], footprint.critical)) * speed / step

    def counted(delay: Array) -> Array:
        """Motors are first seen this long after they land, and so further on."""

        def one(
            landing: Array, loading: Array, pace: Array, leaving: Array, length: Array, edges: Array
        ) -> Array:
            lasts, borders = jnp.exp(-leaving * (delay + shortest)), jnp.linspace(0, length, CELLS + 1)
            before = jnp.cumsum(jnp.r_[loading * lasts[0], landing * lasts])
            landed = edges - delay * jnp.interp(edges, (borders[1:] + borders[:-1]) / 2, pace)
            return jnp.diff(jnp.where(landed > 0, jnp.interp(landed, borders, before), 0), prepend=0)

        return jax.vmap(one)(landing, loading, pace, leaving, lengths, edges).sum(0)

    landings = jax.vmap(counted)((jnp.arange(_MOMENTS) + 0.5) / _MOMENTS * interval).mean(0)
    return pace.ravel(), -jnp.expm1(-leaving * interval).ravel(), landings


def predicted(
    motor: Motor,
    concentration: Array | float,
    lengths: Values | None,
    edges: Values,
    bleaching: Numeric,
    seen: Array | float,
    interval: Numeric,
    shortest: Numeric,
    volume: float | None = None,
    lanes: int = 1,
) -> dict[str, Array]:
    """By `_seen`, for filaments of these `lengths`, or one without ends. `seen` is as for `Waits`."""
    motor = steady(motor).replace(direction=None)
    motor = motor.replace(end=hop_rate(motor.replace(backstep=None))) if motor.end is None else motor
    length = np.ones(1) if lengths is None else lengths
    rates = tuple(jnp.broadcast_arrays(*_filament.rates_on(motor, concentration, length, volume, lanes)))
    if lengths is None:
        density, edges = (_filament.law_of(rates).resting()[0] * jnp.ones(CELLS))[None], length[:, None]
    else:
        density = _filament.long_profile(rates, cells=CELLS)
    own = motor.speed, motor.step, rates_once_bound(motor), bleaching, interval, (shortest - 1) * interval
    speed, loss, landings = _seen(
        rates, jax.tree.map(lambda v: jnp.asarray(v, float), own), density, length, edges
    )
    return {SPEED: speed, SURVIVAL: loss, LANDINGS: seen * landings}
