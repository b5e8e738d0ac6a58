"""What χ² near its minimum says about the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxnet._checks import epsilon

_ROUNDS = 16
_FIRST = 0.5  # the longest first move of a logarithm: a longer one leaves a curved valley
_LEAST_FIRST = 0.1  # of the distance that the curvature gives, so that two more rounds make up for it


def student(dof: float) -> float:
    """Half a 95% interval, in errors that were estimated with these degrees of freedom."""
    from scipy import special

    return float(special.stdtrit(dof, 0.975) if dof < np.inf else special.ndtri(0.975))


def p_value(chi2: float, dof: int, noise_dof: float | None) -> float:
    """The chance of so large a χ². With estimated errors it follows Fisher's F."""
    from scipy import special

    if noise_dof is None or not dof:
        return np.nan
    return float(
        special.chdtrc(dof, chi2) if noise_dof == np.inf else special.fdtrc(dof, noise_dof, chi2 / dof)
    )


def covariance(curvature: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the curvature over `free` coordinates, and which lie along a flat direction."""
    size = np.sqrt(np.diag(curvature))
    scale = np.where(free & (size > 0), 1 / np.where(size > 0, size, 1), 0)
    strength, direction = np.linalg.eigh(curvature * np.outer(scale, scale))
    stiff = strength > 100 * len(size) * epsilon()
    inverse = (direction[:, stiff] / strength[stiff]) @ direction[:, stiff].T
    return inverse * np.outer(scale, scale), free & ((direction[:, ~stiff] ** 2).sum(1) > 1e-6)


class Profiles(NamedTuple):
    """Ends (coordinate, side) of the intervals, which are `open` where they reach the box, and the
    lowest point met on the way."""

    ends: np.ndarray
    open: np.ndarray
    lowest: np.ndarray
    lowest_chi2: float


def profiles(
    refit: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    best: np.ndarray,
    chi2: float,
    rise: float,
    spread: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    linear: np.ndarray,
    which: np.ndarray,
    floor: float,
) -> Profiles:
    """Move each coordinate of `which` both ways, refitting the others, until χ² has risen by `rise`.

    `refit(starts, held)` minimises from each row. `spread` is the covariance at that rise, which gives
    the first guess. The root of the rise is nearly linear in the distance, so the secant rule is quick.
    A χ² below the `floor` ends the search, and then only the lowest point counts.
    """
    count = len(which)
    index, sign = np.repeat(which, 2), np.tile([-1.0, 1.0], count)
    held, rows = np.eye(len(best), dtype=bool)[index], np.arange(2 * count)
    room = np.abs(np.where(sign < 0, box[0][index], box[1][index]) - best[index])
    sigma = np.sqrt(np.diag(spread))[index]
    slope = spread[index] * (sign / np.where(sigma > 0, sigma**2, np.inf))[:, None]
    longest = np.abs(slope * sigma[:, None])[:, ~linear].max(1, initial=0)
    distance = np.maximum(sigma * _FIRST / np.maximum(longest, _FIRST), _LEAST_FIRST * np.minimum(sigma, 1))
    distance = np.minimum(np.where(sigma > 0, distance, 1), room)
    inside = np.tile(best, (2 * count, 1))
    near, near_level, far, far_level = (
        np.zeros(len(rows)),
        np.zeros(len(rows)),
        room,
        np.full(len(rows), np.nan),
    )
    finished, lowest, least = room == 0, best, chi2
    for _ in range(_ROUNDS):
        active = np.flatnonzero(~finished)
        if not len(active):
            break
        starts = np.clip(inside + np.clip(slope * (distance - near)[:, None], -3, 3), *box)
        starts[rows, index] = best[index] + sign * distance
        found, value = inside.copy(), np.full(len(rows), np.inf)
        found[active], value[active] = refit(starts[active], held[active])
        if value.min() < least:
            lowest, least = found[value.argmin()], float(value.min())
        if least < floor:
            break
        level = np.sqrt(np.clip((value - chi2) / rise, 0, 100))
        within, beyond = ~finished & (level < 1), ~finished & (level >= 1)
        slope[within] = (found - inside)[within] / np.maximum(distance - near, 1e-300)[within, None]
        inside[within] = found[within]
        near, near_level = np.where(within, distance, near), np.where(within, level, near_level)
        far, far_level = np.where(beyond, distance, far), np.where(beyond, level, far_level)
        bracketed, close = ~np.isnan(far_level), np.abs(level - 1) < 0.01
        share = np.where(bracketed, (1 - near_level) / (far_level - near_level), 0)
        secant = near + (far - near) * np.where(close, share, np.clip(share, 0.15, 0.85))
        onward = np.minimum(near * np.clip(1 / np.maximum(near_level, 1e-9), 1, 3), room)
        distance = np.where(finished, distance, np.where(bracketed, secant, onward))
        finished |= close | (near >= room)
    unbounded = np.isnan(far_level) & (near_level < 0.99)
    ends = best[index] + sign * np.where(unbounded, room, distance)
    return Profiles(ends.reshape(-1, 2), unbounded.reshape(-1, 2), lowest, least)
