"""The last site of a traced filament, where large motors crowd.

One that leaves it is often replaced by one that lands, which the segment's law allows for. So there the
segment ends at the tip's own rate, and the tip exchanges only in place of what has left it. That law knows no
exit faster than a step. Fitted terms make up the rest, and vanish where motors never meet.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnet._laws.branches import inverse, lesser
from jaxnet._laws.crowded import Footprint
from jaxnet._laws.fitted import FITTED, Weights, centred, perceptron, share


class Tips(NamedTuple):
    """Each junction's rates, and that of a step there. `size` is 1 at all but traced tips.

    `sites` are those of a mean segment.
    """

    attach: Array
    detach: Array
    leaving: Array
    pace: Array | float
    size: Array
    sites: Array

    def merging(self) -> Array:
        """0 where motors never meet, and toward 1 where they crowd."""
        return share((self.size - 1) * self.attach, self.detach + 1 / self.sites)

    def _fitted(self, weights: Weights) -> Array:
        """The weights were fitted to these very inputs."""
        rates = [(self.attach, 0.03), (self.attach, 1), (self.leaving, 0.2), (self.leaving, 2)]
        inputs = [centred(rate, half * self.pace) for rate, half in (*rates, (self.detach, 0.005))]
        return perceptron(weights["tip"], [*inputs, centred(self.size - 1, 2)])

    def excluded(self, weights: Weights = FITTED) -> tuple[Array, Array]:
        """The parts of `attach` and `detach` that do not act."""
        room = Footprint(self.size).density(lesser(self.leaving, 1.0)) * jnp.exp(self._fitted(weights)[0])
        return self.merging() * (1 - room) * self.attach, self.merging() * self.detach

    def uncounted(self, density: Array, weights: Weights = FITTED) -> Array:
        """Twice the steps that the law's summed current lacks. It has half of the exits, which are none."""
        leaving, faster = density * self.leaving, jnp.maximum(self.leaving / self.pace - 1, 0)
        escaping = leaving * self.pace * inverse(self.pace + self.attach)  # as holes, before a motor lands
        more = 2 * self.size * escaping * self._fitted(weights)[1]
        return self.merging() * (more - leaving * inverse(1 + density * faster))
