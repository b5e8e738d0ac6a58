"""The result of a solve."""

from typing import Any

import equinox as eqx
from jax import Array

from jaxnet._laws import phases


class State(eqx.Module):
    """A steady state. If `converged` is false, every density, current and rate in it is NaN.

    Segment values are means along the segment, in the network's segment order. `density` and
    `current` are means over the network, weighted by length. `alpha` and `beta` are each segment's
    effective rates, and `residual` is the largest imbalance of currents at a junction.
    """

    junction_density: Array
    segment_density: Array
    segment_current: Array
    current_in: Array
    current_out: Array
    alpha: Array
    beta: Array
    density: Array
    current: Array
    phase_code: Array
    regime_code: Array
    converged: Array
    residual: Array
    steps: Array

    @property
    def phase(self) -> Any:
        """Each segment's phase, as an array of names. `phase_code` indexes `jaxnet.PHASES`."""
        return phases.named(self.phase_code, phases.PHASES)

    @property
    def regime(self) -> Any:
        """The network's regime, as a name. `regime_code` indexes `jaxnet.REGIMES`."""
        return phases.named(self.regime_code, phases.REGIMES)
