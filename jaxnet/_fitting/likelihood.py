"""The likelihood behind a fit's χ², as a JAX function. It is computed by the very code that the fit used."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet._checks import epsilon
from jaxnet._compiled import product
from jaxnet._fitting.minimise import Point
from jaxnet._fitting.parameters import Chart, Shapes
from jaxnet._resources import from_host


class _Derivatives(NamedTuple):
    lower: PyTree
    higher: PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """As in `LeastSquares`. A residual has the variance `unit`, which is known with `noise_dof` degrees of
    freedom. That uncertainty is integrated out, so the posterior has the tails of Student's intervals."""

    residuals: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    chart: Chart
    start: np.ndarray
    shapes: Shapes
    best: Point
    unit: float
    noise_dof: float

    def __eq__(self, other: object) -> bool:
        """So that several fits have one structure as pytrees."""
        return other is None or isinstance(other, Likelihood)

    def __hash__(self) -> int:
        return hash(None)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A fit can be pickled, and this is then left behind."""
        return type(None), ()

    def __deepcopy__(self, _: object) -> "Likelihood":
        return self

    def _sloped(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        if not np.all((values >= self.chart.low) & (values <= self.chart.high) & np.isfinite(values)):
            return -np.inf, np.zeros(len(values))
        with np.errstate(all="ignore"):
            found = Point.of(values, *self.residuals(values))
        if not np.isfinite(found.chi2):
            return -np.inf, np.zeros(len(values))
        rise, pull = (found.chi2 - self.best.chi2) / self.unit, found.gradient / self.unit
        if self.noise_dof < np.inf:
            power = self.noise_dof + len(values)
            rise, pull = power * np.log1p(rise / self.noise_dof), pull * power / (self.noise_dof + rise)
        return -(self.best.chi2 / self.unit + rise) / 2, -pull

    def _derivatives(self, order: int, values: np.ndarray) -> _Derivatives:
        """Of this order and the next. The second are differences of the first."""
        value, slopes = self._sloped(values := values.astype(float))
        if not order:
            return _Derivatives(value, slopes)
        nudges = np.diag(epsilon() ** (1 / 3) * np.where(self.chart.linear, self.chart.scale, np.abs(values)))
        rows = [(self._sloped(values + h)[1] - self._sloped(values - h)[1]) / (2 * h.sum()) for h in nudges]
        return _Derivatives(slopes, (np.array(rows) + np.transpose(rows)) / 2)

    def logarithm(self, values: Array) -> Array:
        """For all parameters in a row."""

        def called(order: int, values: Array) -> _Derivatives:
            shapes = _Derivatives(values.shape * order, values.shape * (order + 1))
            return _Derivatives(
                *map(jnp.asarray, from_host(functools.partial(self._derivatives, order), shapes, values))
            )

        value, sloped, curved = (jax.custom_jvp(functools.partial(called, order)) for order in (0, 0, 1))

        @value.defjvp
        def first(primals: tuple[Array], changes: tuple[Array]) -> tuple[_Derivatives, _Derivatives]:
            found = sloped(*primals)
            return found, _Derivatives(product(found.higher, *changes), jnp.zeros_like(found.higher))

        @sloped.defjvp
        def second(primals: tuple[Array], changes: tuple[Array]) -> tuple[_Derivatives, _Derivatives]:
            return sloped(*primals), _Derivatives(*(product(v, *changes) for v in curved(*primals)))

        @curved.defjvp
        def third(*_: object) -> tuple[_Derivatives, _Derivatives]:
            raise ValueError("The likelihood has first and second derivatives only.")

        return value(values).lower
