"""PASEP evens out as it becomes symmetric, on segments of 100 sites."""

import jaxnet as jn
from experiments.figures.common import pictures


def draw():
    return pictures({f"q/p = {q}": jn.PASEP(0.4, q) for q in (0.0, 0.9, 1.0)}, sites=100)
