"""Named, bounded parameters as one vector of free coordinates."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxnet._checks import epsilon
from jaxnet._types import Numbers, Numeric

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class Chart(NamedTuple):
    """A coordinate is the logarithm of the distance from a single bound, the logit between two, or
    the value in units of `scale` where there is none. `box` keeps it finite."""

    low: np.ndarray
    high: np.ndarray
    scale: Numeric
    box: PyTree

    @property
    def linear(self) -> np.ndarray:
        return np.isinf(self.low) & np.isinf(self.high)

    def values(self, x: PyTree) -> PyTree:
        has_low, has_high, xp = np.isfinite(self.low), np.isfinite(self.high), x.__array_namespace__()
        low, high = np.where(has_low, self.low, 0), np.where(has_high, self.high, 0)
        grown = xp.exp(xp.where(self.linear, 0, x))
        one_sided = xp.where(has_low, low + grown, high - 1 / grown)
        between = xp.clip(low + (high - low) / (1 + 1 / grown), low, high)
        return xp.where(self.linear, x * self.scale, xp.where(has_low & has_high, between, one_sided))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        grown = np.exp(np.where(has_low | has_high, x, 0))
        between = np.where(has_low & has_high, self.high - self.low, 0) * grown / (1 + grown) ** 2
        return np.where(
            has_low, np.where(has_high, between, grown), np.where(has_high, 1 / grown, self.scale)
        )


def chart(
    start: Mapping[str, Numbers], bounds: Mapping[str, tuple[float | None, float | None]]
) -> tuple[Chart, np.ndarray, Shapes]:
    """The chart, the start's coordinates, and each parameter's shape."""
    if not isinstance(start, Mapping) or not start:
        raise ValueError('Give starting values by name, as in {"omega": 0.1}.')
    for name in bounds:
        if name not in start:
            raise ValueError(
                f"`bounds` names {name!r}, which is not among the parameters: {', '.join(start)}."
            )
    columns, shapes = [], []
    for name, given in start.items():
        try:
            lower, upper = bounds.get(name, (0, None))
            value = np.asarray(given, float)
            limits = (-math.inf if lower is None else lower, math.inf if upper is None else upper)
            low, high = (np.broadcast_to(np.asarray(limit, float), value.shape) for limit in limits)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name!r} needs a number or an array to start from, and bounds (low, high)."
            ) from None
        if not np.all((low < value) & (value < high)):
            raise ValueError(
                f"The start of {name!r} must lie strictly between {low.min():g} and {high.max():g}. "
                f"Parameters are positive by default; bounds={{{name!r}: (None, None)}} frees one."
            )
        columns.append([value.ravel(), low.ravel(), high.ravel()])
        shapes.append((name, value.shape))
    value, low, high = np.concatenate(columns, axis=1)
    linear, scale = np.isinf(low) & np.isinf(high), np.where(value == 0, 1, np.abs(value))
    x = coordinates(Chart(low, high, scale, (-np.inf, np.inf)), value)
    span = np.where(linear, 1e12, -0.55 * math.log(epsilon()))
    return Chart(low, high, scale, (np.minimum(x, 0) - span, np.maximum(x, 0) + span)), x, tuple(shapes)


def coordinates(chart: Chart, value: np.ndarray) -> np.ndarray:
    gaps = value - chart.low, chart.high - value
    above, below = (np.log(np.where(np.isfinite(gap), gap, 1)) for gap in gaps)
    return np.where(chart.linear, value / chart.scale, above - below)


def named(vector: PyTree, shapes: Shapes) -> PyTree:
    """Cut a vector's first axis into the parameters."""
    parts, place = {}, 0
    for name, shape in shapes:
        parts[name] = vector[place : place + math.prod(shape)].reshape(shape + vector.shape[1:])
        place += math.prod(shape)
    return parts


def as_numbers(vector: np.ndarray, shapes: Shapes) -> dict[str, Numeric]:
    """Like `named`, with floats for the scalars."""
    return {name: part if part.ndim else float(part) for name, part in named(vector, shapes).items()}


def joined(parts: Mapping[str, Numeric], shapes: Shapes) -> np.ndarray:
    return np.concatenate([np.ravel(parts[name]) for name, _ in shapes])


def labels(shapes: Shapes) -> tuple[str, ...]:
    """One per coordinate: "omega", "routing[3]"."""
    return tuple(
        name + (str(list(index)) if shape else "") for name, shape in shapes for index in np.ndindex(shape)
    )
