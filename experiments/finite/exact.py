"""PASEP on N sites, from its matrix-product solution. It costs N², and rounding ruins it at some rates.

With d = (1 − q)D − 1 and e = (1 − q)E − 1, the algebra is de − q·ed = 1 − q. Vectors are expanded in eⁿ|V⟩,
on which e shifts and d has three diagonals. Extended precision holds the powers of slow rates.
"""

import numpy as np


def _solved(alpha, beta, gamma, delta, q, sites):
    power = q ** np.arange(sites + 1, dtype=np.longdouble)[:, None]
    lower, same, upper = 1 - power, power * (1 - q - beta + delta) / beta, power * delta / beta

    def with_particle(v):
        return (1 + same) * v + np.roll(lower * v, -1, 0) + np.roll(upper * v, 1, 0)

    left = [0 * same[0], 1 + 0 * same[0]]  # ⟨W|eⁿ|V⟩ follows from the two before it
    for n in range(sites):
        ahead = (1 - q - alpha + gamma) * left[-1] + gamma * (lower[n] * left[-2] + same[n] * left[-1])
        left.append(ahead / (alpha - gamma * upper[n]))
    left, right, filled = np.array(left[1:]), [(lower == 0) * np.ones_like(same)], []
    for _ in range(sites):
        right.append(with_particle(right[-1]) + right[-1] + np.roll(right[-1], 1, 0))
    shorter, total = ((left * v).sum(0) for v in right[-2:])
    for rest in right[-2::-1]:
        filled.append((left * with_particle(rest)).sum(0) / total)
        left = (2 + same) * left + lower * np.roll(left, 1, 0) + (1 + upper) * np.roll(left, -1, 0)
    return np.array([(1 - q) * shorter / total, *filled], float)


def pasep(alpha, beta, gamma, delta, q: float, sites: int):
    """The current, the profile as (case, site), and whether the holes give the same to 1e-6."""
    with np.errstate(all="ignore"):
        found, holes = (
            _solved(*ends, q, sites) for ends in ((alpha, beta, gamma, delta), (beta, alpha, delta, gamma))
        )
        return found[0], found[1:].T, np.abs(found[1:] + holes[:0:-1] - 1).max(0) < 1e-6
