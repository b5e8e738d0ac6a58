"""The checker of `baselines.certify`, extended to lengths, routing weights and open networks. NumPy only."""

from typing import NamedTuple

import numpy as np

from experiments.baselines.certify import flux, lk_segment, reservoir


class Problem(NamedTuple):
    """Plain arrays. `density` is None for an open network without exchange."""

    source: np.ndarray
    target: np.ndarray
    length: np.ndarray
    routing: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    density: float | None
    q: float
    omega: float


def violation(p, junction, segment):
    """The largest violation of the equations by these densities."""
    n, q, length = len(junction), p.q, p.length / p.length.mean()
    c_out, c_in = (np.bincount(ends, minlength=n).clip(1) for ends in (p.source, p.target))
    rate = (1 + q) / (c_out + q * c_in)
    share = p.routing * c_out[p.source] / np.bincount(p.source, p.routing, n)[p.source]
    up, down = junction[p.source], junction[p.target]
    alpha = reservoir(up * rate[p.source] * share, q * (1 - up), q) if q else up * rate[p.source] * share
    beta = reservoir(1 - down, q * down * rate[p.target], q) if q else 1 - down
    if p.omega:
        into, out, mean = lk_segment(alpha, beta, p.density, p.omega * length)
        errors = [p.omega * length * (mean - segment)]
    else:
        left, right = np.minimum(alpha, 0.5), 1 - np.minimum(beta, 0.5)
        demand, supply = flux(left), flux(right)
        into = out = np.minimum(demand, supply)
        # A segment holds more than `left` only if its exit limits it, and the reverse.
        errors = [
            np.minimum(segment - left, np.maximum(supply - demand, 0)),
            np.minimum(right - segment, np.maximum(demand - supply, 0)),
        ]
    outside = p.entry * (1 - junction) - p.exit * junction
    errors.append(np.bincount(p.target, out, n) - np.bincount(p.source, into, n) + outside / ((1 - q) or 1))
    if not (p.entry.any() or p.exit.any()):
        errors.append((p.omega or 1) * (np.mean(length * segment) - p.density))
    return max(np.abs(error).max() for error in errors)
