"""How the motors on one filament stray from their mean, in the linear noise approximation.

The filament has equal cells and then its tip. A covariance is that of their numbers of motors, over the sites
of a cell. Fits use this with NumPy, and plans with JAX.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet._checks import is_traced
from jaxnet._compiled import repeat
from jaxnet._models.motor import Motor
from jaxnet._process.transitions import Transitions, rates_once_bound
from jaxnet._types import Numeric, Values

CELLS = 48
SETTLED = 1e4  # seconds, in which any fluctuation has reached its steady size


def _library(*values: object) -> ModuleType:
    return jnp if is_traced(values) else np


class Passage(NamedTuple):
    """What is `kept` of a change after some time, and the covariance that is `added` meanwhile."""

    kept: Values
    added: Values

    def of(self, covariance: Values) -> Values:
        return self.kept @ covariance @ self.kept.T + self.added


class Walk(NamedTuple):
    """The matrices of drift and noise. A change travels at the speed of a wave, and so ends up in a wall. It
    fades by exchange."""

    drift: Values
    noise: Values

    @classmethod
    def at(cls, density: Values, motor: Motor, concentration: Numeric, length: Numeric) -> "Walk":
        xp, width = _library(density, motor, concentration, length), length / (len(density) - 1)
        size, landing = 1.0 if motor.size is None else motor.size, motor.attachment * concentration
        cells, tip = xp.clip(density[:-1], 0, 1 / size), density[-1]
        room, gaps = 1 - size * cells, 1 - (size - 1) * cells
        wave = motor.speed / width * (room - cells / gaps) / gaps
        ahead, back = xp.append(xp.maximum(wave, 0), motor.end), xp.append(xp.maximum(-wave, 0), 0)
        variance = xp.append(cells * room * gaps, tip * (1 - tip) * motor.step / width)
        leaving = Transitions.of(rates_once_bound(motor)).leaving(cells / gaps)
        fading = xp.append(landing * size + 2 * leaving - motor.detachment, motor.detachment)
        drift = xp.diag(-ahead - back - fading) + xp.diag(ahead[:-1], -1) + xp.diag(back[1:], 1)
        bonds = xp.append(0, ahead * variance) + xp.append(back * variance, 0)
        first, last = np.eye(len(bonds))[[0, -2]]  # whose motors come from beyond the cells
        bonds += first * ahead[0] * variance[0] + last * back[-2] * variance[-2]
        noise = xp.diag(bonds[1:] + bonds[:-1] + xp.append(landing * room + leaving * cells, 0))
        return cls(drift, noise - xp.diag(bonds[1:-1], 1) - xp.diag(bonds[1:-1], -1))

    def over(self, time: Numeric) -> Passage:
        """By a short step, which is doubled."""
        xp, unit = _library(self, time), np.eye(len(self.drift))
        doublings = xp.floor(xp.log2(1 + 4 * time * xp.abs(xp.diag(self.drift)).max())) + 1
        step = time / 2**doublings
        half = unit + step / 2 * self.drift
        short = Passage(unit + step * self.drift @ half, step * half @ self.noise @ half.T)

        def doubled(state: tuple[Values, Passage]) -> tuple[Values, Passage]:
            left, last = state
            return left - 1, Passage(last.kept @ last.kept, last.of(last.added))

        return repeat(doubled, (doublings, short), lambda state: state[0] > 0)[1]


def light(x: Values, blur: Numeric, length: Numeric, cells: int = CELLS) -> Values:
    """(place, cell): the share of a blurred spot at each of `x` that falls on each cell."""
    from scipy import special

    xp, width = _library(x, blur, length), length / cells
    borders = xp.append(np.arange(cells + 1), cells + np.array([-0.5, 0.5])) * width
    ndtr = special.ndtr if xp is np else jax.scipy.special.ndtr
    return xp.delete(xp.diff(ndtr((borders[None] - x[:, None]) / xp.maximum(blur, width / 2))), cells, 1)
