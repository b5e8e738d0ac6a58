"""Fits by the exact process, as the theory plus a correction that is simulated near the best fit.

Each round simulates the signals and their slopes where the last one ended, and fits again. So the theory
gives the shape of χ² far from its least, and the lattice decides where that is.
"""

import dataclasses
import functools
import itertools
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jaxnet import _resources
from jaxnet._fitting import parameters
from jaxnet._fitting.least_squares import LeastSquares
from jaxnet._laboratory.experiments import is_rate
from jaxnet._laboratory.joint import Joint, Term
from jaxnet._laboratory.observation import Observation
from jaxnet._lattice.draws import as_key
from jaxnet._types import Key, Values

REPEATS = 8  # independent runs in a round, whose scatter gives its noise
TRIES = 1.5e6, 1.2e7  # in a run of a rough round, and of a final one. That is some 10⁴ lifetimes in all
_ROUNDS = 6, 3  # at most, of each kind
_ARRIVED = 3.0  # errors. So near, a round's correction holds at its own result
_REACH = 1.0  # of a rate's logarithm, over which a correction keeps its slope, and a round may move it
_KNOWN = 2.5  # times that. An interval that goes further has no end of which the lattice knows
_REAL = (
    2.0  # errors, from which a slope differs from the theory's. Noise must not make a rate seem determined
)


class _Correction(NamedTuple):
    """By label: what the lattice adds to the signal at the `centre`, and to its slopes in the logarithms."""

    centre: np.ndarray
    is_rate: np.ndarray
    values: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]

    def at(self, given: np.ndarray, label: str) -> tuple[np.ndarray, np.ndarray]:
        given, centre = (np.where(self.is_rate, v, 1) for v in (given, self.centre))
        away = np.tanh(np.log(given / centre) / _REACH)
        return self.values[label] + self.slopes[label] @ (_REACH * away), self.slopes[label] * (
            1 - away**2
        ) / given


def _with_noise(seen: Observation, signals: Values) -> Observation:
    """`signals` has a row for each run. Without error bars, the residuals show this noise too."""
    if seen.errors is None:
        return seen
    whitener, misses = seen.whitened(np.eye(len(seen.values))), seen.design @ (signals - signals.mean(0)).T
    noise = misses @ misses.T / (REPEATS * (REPEATS - 1))
    # So few runs show only some of the directions in which their mean may be off.
    return seen.correlated(np.linalg.inv(whitener.T @ whitener) + noise + np.diag(np.diag(noise)))


def _correct(
    term: Term, measured: dict[str, Observation], values: np.ndarray, runs: list[list[dict[str, np.ndarray]]]
) -> None:
    term.correction = None  # so that `fitted` gives the theory alone
    theory, centre = term.fitted(values), values[[term.places[name] for name in term.names]]
    rates, more, steeper = np.array(list(map(is_rate, term.names))), {}, {}
    factor = theory.optics.get("scale", 1.0) * theory.optics.get("brightness", 1.0)
    for label in measured:
        slopes, signals = (np.array([run[k][label] for run in runs], float) for k in (0, 1))
        change = (slopes - theory.slopes[label]) * centre * rates
        # Each parameter's are shrunk as one, in the manner of James and Stein.
        noise, size = np.sum(change.var(0, ddof=1), 0) / REPEATS, np.sum(change.mean(0) ** 2, 0)
        steeper[label] = change.mean(0) * np.maximum(1 - _REAL * noise / np.where(size > 0, size, 1), 0)
        more[label], term.observed = (
            signals.mean(0) - theory.signals[label],
            term.observed | {label: _with_noise(measured[label], factor * signals)},
        )
    term.correction = _Correction(centre, rates, more, steeper).at


def _round(
    joint: Joint, measured: list[dict[str, Observation]], x: np.ndarray, key: Array, tries: float, bar: tqdm
) -> None:
    values = joint.chart.values(x)

    def run(term: Term, key: Array) -> list[dict[str, np.ndarray]]:
        found = term.simulated(values, key, tries)
        bar.update(tries)
        return found

    for term, seen, own in zip(joint.terms, measured, jax.random.split(key, len(measured)), strict=True):
        _correct(
            term,
            seen,
            values,
            list(_resources.in_threads(functools.partial(run, term), jax.random.split(own, REPEATS))),
        )


def _within(squares: LeastSquares, centre: np.ndarray, reach: np.ndarray) -> LeastSquares:
    low, high = squares.chart.box
    box = np.maximum(low, centre - reach), np.minimum(high, centre + reach)
    return dataclasses.replace(squares, chart=squares.chart._replace(box=box))


def corrected(
    joint: Joint, squares: LeastSquares, points: np.ndarray, key: Key | None, progress: bool | None
) -> tuple[LeastSquares, np.ndarray, bool]:
    """The problem and its start, for those of the theory; and whether the rounds have come to rest."""
    labels, measured = parameters.labels(joint.shapes), [term.observed for term in joint.terms]
    reach = np.where(list(map(is_rate, labels)), _REACH, np.inf)
    # The theory has too few queues, and would make up for them with pauses without end.
    first = _within(squares, squares.start, np.where(np.isin(labels, ("pause", "resume")), reach, np.inf))
    best, keys = first.descents(np.clip(points, *first.chart.box), rough=True)[0].best, itertools.count()
    work, quiet = REPEATS * len(measured) * np.array(TRIES), None if progress is None else not progress
    bar = tqdm(total=work.sum(), desc="Simulating", unit=" tries", unit_scale=True, delay=2, disable=quiet)
    with bar, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run is too short|The slopes in")  # the theory has such slopes
        for tries, cost, rounds in zip(TRIES, work, _ROUNDS, strict=True):
            for turn in range(rounds):
                bar.total += cost * (turn > 0)
                _round(joint, measured, best.x, jax.random.fold_in(as_key(key), next(keys)), tries, bar)
                here = (squares := joint.squares(squares.max_steps)).measure(best.x)
                best = _within(squares, here.x, reach).descents(here.x[None], rough=True)[0].best
                if arrived := here.chi2 - best.chi2 < _ARRIVED**2 * squares.unit(best.chi2):
                    break
    return _within(squares, here.x, _KNOWN * reach), best.x[None], bool(arrived)
