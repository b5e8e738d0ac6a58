"""Single segments of infinite length, as objects for users."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxnet._checks import epsilon, guarded, in_range
from jaxnet._compiled import compiled
from jaxnet._laws import langmuir, phases
from jaxnet._laws.branches import divide, end_currents, lesser, margins, reservoir
from jaxnet._types import Numbers

_ROUNDING = (
    1e-6  # a wall's density that is further outside its branches came from dividing by next to no exchange
)


class Segment(eqx.Module):
    """An infinitely long open segment. Its fields have the shape of its rates.

    Attributes:
        current_in: In units of p.
        current_out: Likewise.
        current: The mean along it.
        density: Likewise.
        wall: Where the low branch ends, as a fraction of the length: 1 in LD, 0 in HD, the start of the
            plateau in LD-MC-HD, and ½ where the rates leave a wall free to wander.
        phase_code: The index into `jaxnet.PHASES`.
    """

    current_in: Float[Array, "*batch"]
    current_out: Float[Array, "*batch"]
    current: Float[Array, "*batch"]
    density: Float[Array, "*batch"]
    wall: Float[Array, "*batch"]
    phase_code: Int[Array, "*batch"]
    _rates: tuple[Array, Array, Array, Array]

    @property
    def phase(self) -> np.ndarray | str | phases.TracedNames:
        """The phase's name, or an array of names."""
        return phases.named(self.phase_code, phases.PHASES)

    @guarded
    def profile(self, x: Numbers) -> Array:
        """The density along it.

        Args:
            x: Fractions of the length. Their axes follow those of the rates.

        >>> jn.segment.tasep(0.25, 0.25).profile([0.1, 0.9]).tolist()
        [0.25, 0.75]
        """
        return _profile(self._rates, self.wall, in_range("x", x, 0, 1))


@compiled("a profile", varying=3)
def _profile(rates: tuple[Array, ...], wall: Array, x: Array) -> Array:
    shape = wall.shape + x.shape
    alpha, beta, density, omega, wall = (
        jnp.broadcast_to(a.reshape(a.shape + (1,) * x.ndim), shape) for a in (*rates, wall)
    )
    x = jnp.broadcast_to(x, shape)
    low = langmuir.carry(alpha, density, omega * x).far
    high = 1 - langmuir.carry(beta, 1 - density, omega * (1 - x)).far
    return jnp.where((x < wall) | (wall == 1), low, high)


@compiled("a segment", varying=5)
def _fields(alpha: Array, beta: Array, density: Array, omega: Array, speed: Array) -> PyTree:
    alpha, beta, density, omega, speed = jnp.broadcast_arrays(alpha, beta, density, omega, speed)
    low, high = langmuir.branches(alpha, beta, density, omega)[0]
    exchange, drive = 2 * omega, 2 * omega * density
    rounding = 2 * epsilon() * (jnp.minimum(low.current, high.current) + exchange)
    is_low, is_high = (margin > rounding for margin in margins(low, high, exchange, drive))
    ends = end_currents(low, high, exchange, drive, is_low, is_high)
    middle = (low.density + high.density) / 2
    walled = divide(low.current - high.current + drive, exchange, middle)
    walled = jnp.where(
        (walled < low.density - _ROUNDING) | (walled > high.density + _ROUNDING), middle, walled
    )
    mean = jnp.where(is_low, low.density, jnp.where(is_high, high.density, walled))
    current = langmuir.mean_current(alpha, beta, density, omega, ends, is_low, is_high, mean)

    level = langmuir.wall_level(alpha, beta, density, omega)
    d = 2 * density - 1
    start = 2 * lesser(jnp.where(d < 0, beta, alpha), 0.5) - 1
    span = divide(langmuir.distance(start, level, jnp.where(d < 0, -d, d)), exchange, 0.5)
    wall = jnp.where(is_low, 1, jnp.where(is_high, 0, jnp.where(d < 0, 1 - span, span)))

    phase = phases.classify(is_low, is_high, alpha >= 0.5, beta >= 0.5)
    plateau = (phase == phases.LD_HD) & langmuir.has_plateau(alpha, beta, density, omega)
    return (
        speed * ends[0],
        speed * ends[1],
        speed * current,
        mean,
        jnp.where((wall < 0) | (wall > 1), jnp.clip(wall, 0, 1), wall),
        jnp.where(plateau, phases.LD_MC_HD, phase),
        (alpha, beta, density, omega),
    )


def conserving(alpha: Array, beta: Array, q: Array) -> Segment:
    """A segment without exchange between reservoirs of density `alpha` and 1 − `beta`."""
    return Segment(*_fields(alpha, beta, jnp.full_like(q, 0.5), jnp.zeros_like(q), 1 - q))


def exchanging(alpha: Array, beta: Array, density: Array, omega: Array) -> Segment:
    return Segment(*_fields(alpha, beta, density, omega, jnp.ones_like(omega)))


def exchanging_inside(alpha: Array, beta: Array, density: Array, omega: Array) -> Segment:
    """`exchanging`, as a part of another compiled function."""
    return Segment(*_fields.inline(alpha, beta, density, omega, jnp.ones_like(omega)))


def reservoirs(alpha: Array, beta: Array, gamma: Array, delta: Array, q: Array) -> tuple[Array, Array]:
    alpha, beta, gamma, delta, q = jnp.broadcast_arrays(alpha, beta, gamma, delta, q)
    return reservoir(alpha, gamma, q), reservoir(beta, delta, q)
