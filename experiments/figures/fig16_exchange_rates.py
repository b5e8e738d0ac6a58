"""Effective rates of TASEP-LK at density ¾."""

from experiments.figures.common import exchange_rate_diagrams


def draw():
    return exchange_rate_diagrams(0.75, (0.01, 0.1, 1.0))
