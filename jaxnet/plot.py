"""Pictures. Each function takes Matplotlib axes, or makes them, and returns them.

`COLOURS` maps each phase and regime to its colour, the same in every picture.
"""

from jaxnet._plots.corner import corner
from jaxnet._plots.curves import (
    comparison,
    current,
    distribution,
    kymograph,
    phase_fractions,
    profile,
)
from jaxnet._plots.diagrams import effective_rates, phase_diagram, regime_diagram, regime_map
from jaxnet._plots.films import animation, film, movie
from jaxnet._plots.fits import fitted, motor_fit
from jaxnet._plots.network import network
from jaxnet._plots.style import COLOURS

__all__ = [
    "COLOURS",
    "animation",
    "comparison",
    "corner",
    "current",
    "distribution",
    "effective_rates",
    "film",
    "fitted",
    "kymograph",
    "motor_fit",
    "movie",
    "network",
    "phase_diagram",
    "phase_fractions",
    "profile",
    "regime_diagram",
    "regime_map",
]
