"""From weighted residuals to a `Fit`: the minimum, the intervals, and what the data leave open."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxnet._fitting import parameters, uncertainty
from jaxnet._fitting.likelihood import Likelihood
from jaxnet._fitting.minimise import FROM_AFAR, FROM_NEARBY, Descent, Point, side_by_side
from jaxnet._fitting.parameters import Chart, Shapes
from jaxnet._fitting.result import Fit

PROFILED = 12  # with more parameters than this, profiles are made only on request
_WIDE = np.log(100)  # an interval wider than a factor of 100 leaves a parameter undetermined
_SCATTER = np.log(10)  # further starts lie up to a factor of ten from the given one
_ROUNDS = 8  # times that a profile may come upon a lower minimum. In the first half, that ends it at once
_LOWER = 0.05  # the fall in χ² that counts as one
_NEGLIGIBLE, _NEGLIGIBLE_IN_PROFILE = 1e-6, 2e-3  # changes in χ²; an interval needs it to about 0.01
_NEGLIGIBLE_IF_ROUGH = 1e-2
_FAR = 2.0  # a coordinate this far from its start, or this uncertain, spans a factor of e²
_FLAT_CURVATURE, _FLAT_GRADIENT = 1e-4, 1e-2  # of χ², once a coordinate has run into its bound
_REMOTE = np.log(1e5)  # from the start, and from the interval's other end
_TIED = 0.5  # the correlation with an undetermined parameter, from which an open interval is due to that
_COMBINED = 5  # undetermined parameters among which pairs are tried, at a profile each
_NOTHING = -46.0  # added to a logarithm, this makes a rate 1e-20 of its start

Measure = Callable[[np.ndarray], Point]


class _Errors(NamedTuple):
    """What the curvature says. `unit` is the variance of a residual."""

    unit: float
    curvature: np.ndarray
    spread: np.ndarray
    error: np.ndarray
    flat: np.ndarray
    at_bound: np.ndarray


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """`residuals` takes the parameters' values, and gives weighted residuals and their Jacobian.

    `noise_dof` is the degrees of freedom behind the weights: infinite if they are known, and None if their
    common size is to be taken from the residuals. `rounding` is the χ² that arithmetic alone can make.
    """

    residuals: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    chart: Chart
    start: np.ndarray
    shapes: Shapes
    points: int
    noise_dof: float | None
    rounding: float
    max_steps: int

    @property
    def dof(self) -> int:
        return self.points - len(self.start)

    @property
    def critical(self) -> float:
        """Half a 95% interval, in errors."""
        return uncertainty.student(self.dof if self.noise_dof is None else self.noise_dof)

    def measure(self, x: np.ndarray) -> Point:
        with np.errstate(all="ignore"):
            residuals, jacobian = self.residuals(self.chart.values(x))
            return Point.of(x, residuals, jacobian * self.chart.slopes(x))

    def scattered(self, count: int, moved: np.ndarray | bool = True) -> np.ndarray:
        """The given start, and others up to ten times off, spread evenly along each `moved` coordinate."""
        even = np.tile(np.linspace(-_SCATTER, _SCATTER, count - 1)[:, None], len(self.start))
        offsets = np.random.default_rng(0).permuted(even, axis=0)
        return np.clip(np.r_[self.start[None], self.start + moved * offsets], *self.chart.box)

    def descents(
        self, starts: Iterable[np.ndarray], held: np.ndarray | None = None, rough: bool = False
    ) -> list[Descent]:
        """From these points, the best first. `rough` ones find χ² to about 0.1, and not the parameters."""
        held = np.zeros(len(self.start), bool) if held is None else held
        negligible = _NEGLIGIBLE_IF_ROUGH if rough else _NEGLIGIBLE
        settings = self.max_steps, self.rounding + negligible * (self.noise_dof is not None), FROM_AFAR
        found = side_by_side(self.measure, ((x, held) for x in starts), self.chart, *settings)
        return sorted(found, key=lambda d: d.best.chi2 * (1 + _NEGLIGIBLE * (not d.converged)))

    def without(self, index: int, starts: np.ndarray, least: float) -> Descent:
        """The best descent with this positive parameter held at nothing. None can go below the `least` χ²."""
        held, (low, high) = np.arange(len(self.start)) == index, self.chart.box
        nothing = self.start + _NOTHING
        wider = dataclasses.replace(self, chart=self.chart._replace(box=(np.where(held, nothing, low), high)))
        starts = np.where(held, nothing, starts)
        if wider.measure(starts[0]).chi2 < least + _NEGLIGIBLE_IF_ROUGH * self.unit(least):
            starts = starts[:1]
        return wider.descents(starts, held, rough=True)[0]

    def unit(self, chi2: float) -> float:
        return 1.0 if self.noise_dof is not None else max(chi2 / self.dof, self.rounding)

    def _errors(self, best: Point) -> _Errors:
        chart, unit = self.chart, self.unit(best.chi2)
        curvature, gradient = best.curvature / unit, best.gradient / unit
        # At a bound, χ² flattens in the coordinate: going the rest of the way would change nothing.
        bounded = np.isfinite(np.where(best.x < self.start, chart.low, chart.high))
        far = ~chart.linear & (np.abs(best.x - self.start) > _FAR) & bounded
        at_bound = far & (np.diag(curvature) < _FLAT_CURVATURE) & (np.abs(gradient) < _FLAT_GRADIENT)
        spread, flat = uncertainty.covariance(curvature, ~at_bound)
        error = np.where(flat | at_bound, np.inf, np.sqrt(np.diag(spread)))
        return _Errors(unit, curvature, spread, error, flat, at_bound)

    def _profiles(
        self,
        measure: Measure,
        chart: Chart,
        best: Point,
        spread: np.ndarray,
        which: np.ndarray,
        floor: float = -np.inf,
    ) -> uncertainty.Profiles:
        unit, rise = self.unit(best.chi2), self.critical**2

        def refit(points: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            settings = self.max_steps, _NEGLIGIBLE_IN_PROFILE * unit, FROM_NEARBY, best.chi2 + rise * unit
            found = [d.best for d in side_by_side(measure, zip(points, held, strict=True), chart, *settings)]
            return np.array([point.x for point in found]), np.array([point.chi2 for point in found])

        return uncertainty.profiles(
            refit, best.x, best.chi2, rise * unit, rise * spread, chart.box, chart.linear, which, floor
        )

    def _combinations(
        self, best: Point, curvature: np.ndarray, candidates: np.ndarray
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Products and ratios of two positive parameters that the data fix: value, low and high."""
        labels, size = parameters.labels(self.shapes), len(best.x)
        spread = np.linalg.inv(curvature + np.diag(np.diag(curvature) * 1e-12 + 1 / _NOTHING**4))
        for (a, b), sign in itertools.product(itertools.combinations(candidates[:_COMBINED], 2), (1, -1)):
            forth, back = np.eye(size), np.eye(size)  # coordinate a becomes the logarithm of the combination
            forth[a, b], back[a, b] = sign, -sign
            if not 0 < (turned := forth @ spread @ forth.T)[a, a] < _FAR**2:
                continue

            def measure(y: np.ndarray, back: np.ndarray = back) -> Point:
                found = self.measure(back @ y)
                return Point(y, found.chi2, found.gradient @ back, back.T @ found.curvature @ back)

            here, (low, high) = measure(forth @ best.x), (edge.copy() for edge in self.chart.box)
            low[a], high[a] = here.x[a] - _WIDE, here.x[a] + _WIDE
            found = self._profiles(measure, self.chart._replace(box=(low, high)), here, turned, np.array([a]))
            if not found.open[0, 1] and (sign > 0 or not found.open[0, 0]):  # a product may be nothing
                ends = np.where(found.open[0], -np.inf, found.ends[0])
                yield f"{labels[a]} {'×' if sign > 0 else '/'} {labels[b]}", np.exp([here.x[a], *ends])

    def result(self, starts: np.ndarray, profiled: np.ndarray) -> Fit:
        """With profile likelihoods for the coordinates marked `profiled`, and as yet no prediction."""
        chart, which = self.chart, np.flatnonzero(profiled)
        minima: list[Descent] = []
        for attempt in range(_ROUNDS):
            minima = self.descents(starts) + minima
            best, steps, converged = minima[0]
            if not np.isfinite(best.chi2):
                raise ValueError(
                    "The prediction or its gradient is not finite at any start. Start elsewhere."
                )
            unit, curvature, spread, error, flat, at_bound = self._errors(best)
            edges = np.c_[chart.box]
            ends = np.clip(
                best.x[:, None] + self.critical * error[:, None] * [-1, 1], edges[:, :1], edges[:, 1:]
            )
            reaches = ends == edges
            if not converged or not len(which):
                break
            lower = best.chi2 * (1 - _NEGLIGIBLE) - _LOWER * unit - self.rounding
            floor = lower if attempt < _ROUNDS / 2 else -np.inf
            found = self._profiles(self.measure, chart, best, spread, which, floor)
            ends[which], reaches[which], starts = found.ends, found.open, found.lowest[None]
            if found.lowest_chi2 >= lower:
                break
        else:
            converged = False
        # Another minimum that the data allow belongs in the interval, though no profile leads to it.
        for rival in (d.best for d in minima if d.best.chi2 < best.chi2 + self.critical**2 * unit):
            apart = (rival.x < ends[:, 0]) & ~reaches[:, 0] | (rival.x > ends[:, 1]) & ~reaches[:, 1]
            own = np.c_[rival.x, rival.x]
            if converged and apart[which].any():
                level = rival._replace(chi2=best.chi2)
                found = self._profiles(self.measure, chart, level, self._errors(rival).spread, which)
                own[which], reaches[which] = found.ends, reaches[which] | found.open
            ends = np.c_[np.minimum(ends, own)[:, 0], np.maximum(ends, own)[:, 1]]
        # An end this remote is where some other parameter met the edge of its box, and no true limit.
        remote = (ends - self.start[:, None]) * [-1, 1] > _REMOTE
        reaches |= remote & (~chart.linear & (np.ptp(ends, axis=1) > _REMOTE))[:, None]

        limits = np.where(
            reaches, np.c_[chart.low, chart.high], np.stack([chart.values(e) for e in ends.T], 1)
        )
        one_sided = ~chart.linear & np.isinf(chart.high - chart.low)
        wide = one_sided & (np.ptp(ends, axis=1) > _WIDE) & ~reaches.any(1)
        loose = reaches.any(1) & ~at_bound & (error > _FAR)
        undetermined = flat | wide | loose | reaches.all(1) | np.isinf(limits).any(1)
        # Where the curvature says nothing, the error is the step that raises χ² by about one.
        stderr = error * np.abs(chart.slopes(best.x))
        stderr = np.where(np.isinf(error), np.ptp(limits, axis=1) / self.critical, stderr)
        with np.errstate(invalid="ignore"):
            both = np.outer(error, error)
            correlation = np.where(np.isfinite(both), spread / both, np.nan)
        tied = np.any(np.abs(correlation[:, undetermined]) > _TIED, 1)
        undetermined |= tied & reaches.any(1) & ~at_bound
        candidates = np.flatnonzero(undetermined & profiled & one_sided & (chart.low == 0) & converged)
        labels = parameters.labels(self.shapes)
        return Fit(
            params=parameters.as_numbers(chart.values(best.x), self.shapes),
            stderr=parameters.as_numbers(stderr, self.shapes),
            intervals=parameters.named(limits, self.shapes),
            correlation=correlation,
            chi2=best.chi2,
            dof=self.dof,
            p_value=uncertainty.p_value(best.chi2, self.dof, self.noise_dof),
            converged=converged,
            steps=int(steps),
            prediction=None,
            residuals=None,
            labels=labels,
            undetermined=tuple(itertools.compress(labels, undetermined)),
            at_bound=tuple(itertools.compress(labels, at_bound & ~undetermined)),
            combinations=dict(self._combinations(best, curvature, candidates)) if len(candidates) > 1 else {},
            _likelihood=Likelihood(
                self.residuals,
                chart,
                self.start,
                self.shapes,
                best,
                unit,
                self.dof if self.noise_dof is None else self.noise_dof,
            ),
        )
