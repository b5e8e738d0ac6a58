"""Effective rates of TASEP-LK at density ½."""

from experiments.figures.common import exchange_rate_diagrams


def draw():
    return exchange_rate_diagrams(0.5, (0.01, 0.1, 0.5))
