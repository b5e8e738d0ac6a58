"""TASEP-LK evens out as exchange grows."""

import jaxnet as jn
from experiments.figures.common import pictures


def draw():
    return pictures({f"Ω = {omega}": jn.TASEPLK(0.4, omega) for omega in (0.01, 0.5, 20.0)})
