"""Where a motor's fit starts, and how it reaches the least χ²: by rough fits, new weights, and each size."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxnet._fitting import parameters
from jaxnet._fitting.least_squares import PROFILED, LeastSquares
from jaxnet._fitting.minimise import Descent
from jaxnet._fitting.result import POOR, Fit
from jaxnet._fitting.uncertainty import p_value
from jaxnet._laboratory.experiments import is_rate
from jaxnet._laboratory.joint import OWN, Joint

_RIVAL = 20.0  # a minimum this much higher in χ² may still be allowed, once the traces are combined anew
STARTS = 8
FEW_STARTS = 3  # for an image, which is slow; and for a fit that lacks a mechanism and so has fewer minima
_SAME = 0.2  # rough descents that end within this in χ² have found one minimum
SIZES = (1, 2, 3, 4)  # sites: up to twice what a kinesin covers
_SCOUTS, _ROUGH_STEPS = 4, 25  # the first descents and their steps: they only find the profile's shape


def scattered(squares: LeastSquares, count: int) -> np.ndarray:
    """Only the rates are scattered, since the data give good guesses for the optics."""
    return squares.scattered(count, np.array([is_rate(v) for v in parameters.labels(squares.shapes)]))


def _distinct(descents: Sequence[Descent]) -> Iterator[np.ndarray]:
    """Where they ended, unless the data cannot tell that from the end of a better one."""
    for k, (x, chi2, *_) in enumerate(ends := [descent.best for descent in descents]):
        level = (other for other in ends[:k] if chi2 < other.chi2 + _SAME)
        if not any((x - other.x) @ other.curvature @ (x - other.x) < _SAME for other in level):
            yield x


def _prepared(joint: Joint, starts: int, max_steps: int) -> tuple[LeastSquares, np.ndarray]:
    """The problem and its starts. The model helps to weigh traces and pixels, so a rough fit is first."""
    squares = joint.squares(max_steps)
    points = scattered(squares, starts)
    if joint.has_picture or any(getattr(term.experiment, "several", None) for term in joint.terms):
        scouts = points if joint.has_picture else points[:_SCOUTS]
        first = list(_distinct(joint.squares(_ROUGH_STEPS).descents(scouts, rough=True)))
        again, steps = [*first, *points[len(scouts) :]], 2 * _ROUGH_STEPS if joint.has_picture else max_steps
        minima = [d.best for d in joint.refined(first[0]).squares(steps).descents(again, rough=True)]
        squares = joint.refined(minima[0].x).squares(max_steps)
        points = np.array([point.x for point in minima if point.chi2 <= minima[0].chi2 + _RIVAL])
        points = points[np.diff([point.chi2 for point in minima[: len(points)]], prepend=-np.inf) > _SAME]
    return squares, points


def _by_size(joint: Joint, squares: LeastSquares, points: np.ndarray) -> tuple[dict[int, float], np.ndarray]:
    """Sets the best whole size. Returns the rise in χ² at each, and the best point."""
    found = {}
    for size in SIZES:
        joint.tried["size"] = size
        found[size] = squares.descents(points, rough=True)[0].best
    joint.tried["size"] = best = min(found, key=lambda size: found[size].chi2)
    least = found[best].chi2
    return {size: (point.chi2 - least) / squares.unit(least) for size, point in found.items()}, found[best].x


def nearly(joint: Joint, starts: int, max_steps: int) -> tuple[LeastSquares, np.ndarray, dict[int, float]]:
    """The problem, the points to descend from, and the rise in χ² at each size."""
    (squares, points), rises = _prepared(joint, starts, max_steps), dict[int, float]()
    if joint.tried:
        best = _by_size(joint, squares, points)[1]
        squares = joint.refined(best).squares(max_steps)
        rises, best = _by_size(joint, squares, np.r_[best[None], scattered(squares, min(starts, FEW_STARTS))])
        points = np.r_[best[None], points]
    return squares, points, rises


def solved(joint: Joint, squares: LeastSquares, points: np.ndarray) -> Fit:
    labels = parameters.labels(joint.shapes)
    shared = np.array([label.partition("[")[0] not in OWN for label in labels])
    profiled = shared | (len(labels) <= PROFILED) & (np.array(labels) != "brightness")
    if (
        joint.has_picture
    ):  # each profile takes seconds, and the curvature serves for the optics, or a poor fit
        profiled = np.array([is_rate(label) or label.startswith("scale") for label in labels])
        profiled &= p_value(squares.measure(points[0]).chi2, squares.dof, squares.noise_dof) >= POOR
    return squares.result(points, profiled)
