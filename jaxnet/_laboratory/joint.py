"""Several experiments as one problem of least squares, in which they share the motor."""

import collections
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jax import Array

from jaxnet._checks import float_type
from jaxnet._fitting import parameters
from jaxnet._fitting.fit import check_count, linearised, rounding
from jaxnet._fitting.least_squares import LeastSquares
from jaxnet._laboratory.experiments import Experiment, Fitted, is_rate
from jaxnet._laboratory.observation import Observation
from jaxnet._laboratory.traces import FEWEST
from jaxnet._models.motor import Motor
from jaxnet._types import Numeric

OWN = ("background", "plus_end", "brightness")  # each table has its own of these
_SIGNED = ("background", "plus_end")
_LINEAR = ("scale", "background", "brightness")  # these need no derivatives from JAX


class Term:
    """One experiment. `places` says where each of its fitted parameters stands among all.

    `tried` are rates that are not fitted, and yet may change without a new compilation. A `correction` gives
    what the exact process adds to a signal and its slopes, at these values of the parameters with its
    `names`.
    """

    def __init__(
        self,
        experiment: Experiment,
        motor: Motor,
        places: dict[str, int],
        start: np.ndarray,
        tried: dict[str, float],
    ) -> None:
        self.experiment, self.places, self.observed, self._tried = (
            experiment,
            places,
            experiment.observed,
            tried,
        )
        self.own: list[str] = []  # the labels of those that it shares with no other
        names, guesses = [name for name in places if name not in _LINEAR], experiment.guesses(motor)
        self._columns = [places[name] for name in names]

        def parts(values: Iterable[Numeric]) -> tuple[Motor, dict[str, Numeric]]:
            given = dict(zip([*names, *tried], values, strict=True))
            rates = {name: value for name, value in given.items() if name in Motor.units}
            return experiment.decorated(motor.replace(**rates), given), guesses | given

        def signals(values: Array) -> dict[str, Array]:
            return experiment.signals(*parts(values), guesses)

        self._parts, self.names = parts, names
        self.correction: Callable[[np.ndarray, str], tuple[np.ndarray, np.ndarray]] | None = None
        self._evaluate = linearised(signals, self._inputs(start).astype(float_type()))

    def _inputs(self, values: np.ndarray) -> np.ndarray:
        return np.array([*values[self._columns], *self._tried.values()])

    def _signals(self, values: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Their slopes, and the signals."""
        slopes, signals = self._evaluate(self._inputs(values))
        slopes = {label: np.asarray(v, float)[:, : len(self._columns)] for label, v in slopes.items()}
        signals = {label: np.asarray(v, float) for label, v in signals.items()}
        for label in self.observed:
            if self.correction:
                more, steeper = self.correction(values[self._columns], label)
                signals[label], slopes[label] = signals[label] + more, slopes[label] + steeper
        return [slopes, signals]

    def simulated(self, values: np.ndarray, key: Array, tries: float) -> list[dict[str, np.ndarray]]:
        """Likewise, by the exact process. There are no slopes in the optics."""
        inputs, rates = self._inputs(values), np.flatnonzero(list(map(is_rate, self.names)))

        def signals(own: Array) -> tuple[dict[str, Array], dict[str, Array]]:
            given = dict(enumerate(inputs.tolist())) | dict(zip(rates, own, strict=True))
            return (self.experiment.simulated(*self._parts(given.values()), key, tries),) * 2

        slopes, found = jax.device_get(jax.jacfwd(signals, has_aux=True)(inputs[rates]))
        return [{label: v @ np.eye(len(self.names))[rates] for label, v in slopes.items()}, found]

    def fitted(self, values: np.ndarray) -> Fitted:
        (slopes, signals), (motor, optics) = self._signals(values), self._parts(self._inputs(values).tolist())
        optics |= {name: float(values[k]) for name, k in self.places.items()}
        predictions = dict(zip(self.observed, (v[:, 0] for v in self.predictions(values)), strict=True))
        return Fitted(motor, optics, signals, slopes, self.observed, predictions)

    def predictions(self, values: np.ndarray) -> list[np.ndarray]:
        """For each curve, its prediction in the first column, and then the slopes in all parameters."""
        (slopes, signals), own = self._signals(values), {name: values[k] for name, k in self.places.items()}
        factor, found = own.get("scale", 1.0) * own.get("brightness", 1.0), []
        for label, seen in self.observed.items():
            columns = np.zeros((len(seen.values), 1 + len(values)))
            both = np.column_stack([signals[label], slopes[label]])
            columns[:, [0, *(k + 1 for k in self._columns)]] = factor * (seen.design @ both)
            for name in own.keys() & set(_LINEAR):
                columns[:, 1 + self.places[name]] = 1 if name == "background" else columns[:, 0] / own[name]
            columns[:, 0] += own.get("background", 0.0)
            found.append(columns)
        return found

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Weighted, with their slopes beside them. A last row ties these filaments' brightness to all."""
        rows = []
        for seen, columns in zip(self.observed.values(), self.predictions(values), strict=True):
            rows.append(seen.residuals(columns))
            if (k := self.places.get("brightness")) is not None:
                tie = np.zeros((1, 1 + len(values)))
                tie[0, 0], tie[0, 1 + k] = np.log(values[k]), 1 / values[k]
                rows.append(tie / (seen.brightness_error or 1.0))
        return np.concatenate(rows)


class Joint:
    """`free` names the rates to fit, and `separate` the optics that tables do not share.

    A free `size` is no parameter, since it is a whole number. It is set in `tried`.
    """

    def __init__(
        self, experiments: Sequence[Experiment], motor: Motor, free: Sequence[str], separate: Sequence[str]
    ) -> None:
        self.tried = {"size": float(motor.size or 1)} if "size" in free else {}
        self.has_picture = any(experiment.is_picture for experiment in experiments)
        free = [name for name in free if name not in self.tried]
        guesses = [self._guesses(experiment, motor, free) for experiment in experiments]
        lists = collections.defaultdict(list)
        for name, guess in (item for own in guesses for item in own.items()):
            lists[name].append(guess)
        apart = {name for name in (*OWN, *separate) if len(lists.get(name, ())) > 1}
        ordered = sorted(lists, key=lambda name: (not is_rate(name), name not in Motor.units))
        start = {name: np.array(lists[name]) if name in apart else np.median(lists[name]) for name in ordered}
        bounds = {name: (None, None) for name in _SIGNED if name in start}
        self.chart, self.start, self.shapes = parameters.chart(start, bounds)
        labels, values = parameters.labels(self.shapes), self.chart.values(self.start)
        self.terms: list[Term] = []
        for k, (experiment, own) in enumerate(zip(experiments, guesses, strict=True)):
            called = {n: f"{n}[{sum(n in g for g in guesses[:k])}]" if n in apart else n for n in own}
            self.terms.append(
                Term(experiment, motor, {n: labels.index(v) for n, v in called.items()}, values, self.tried)
            )
            self.terms[-1].own = [label for name, label in called.items() if name in apart]

    @staticmethod
    def _guesses(experiment: Experiment, motor: Motor, free: Sequence[str]) -> dict[str, float]:
        """For all that this experiment's prediction depends on, among what is fitted."""
        guesses = {name: getattr(motor, name) for name in free if name in Motor.units}
        guesses |= experiment.starts(motor)
        several = getattr(experiment, "several", None)
        guesses |= {"brightness": 1.0} if several and several.values.shape[1] >= FEWEST else {}
        optics = {name for name in guesses if not is_rate(name)} - set(experiment.held())
        return {name: float(guess) for name, guess in guesses.items() if name in free or name in optics}

    def refined(self, x: np.ndarray) -> "Joint":
        """Combines traces and weighs pixels anew, with the prediction at these coordinates."""
        for term in self.terms:
            term.observed = term.experiment.refined(term.fitted(self.chart.values(x)))
        return self

    def observations(self) -> list[Observation]:
        return [seen for term in self.terms for seen in term.observed.values()]

    def squares(self, max_steps: int) -> LeastSquares:
        """The problem with the observations as they now are."""
        seen = self.observations()
        sizes = np.array([len(one.values) for one in seen])
        points, known = (
            sizes.sum() + sum("brightness" in t.places for t in self.terms),
            seen[0].errors is not None,
        )
        check_count(points, len(self.start), known)
        # Each curve's errors were estimated apart, so their degrees of freedom combine by Welch's rule.
        doubt = np.sum((sizes / sizes.sum()) ** 2 / [one.dof for one in seen])
        noise_dof = None if not known else 1 / doubt if doubt else np.inf

        def residuals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = np.concatenate([term.residuals(values) for term in self.terms])
            return rows[:, 0], rows[:, 1:]

        noise = rounding(np.concatenate([one.whitened(one.values[:, None]) for one in seen]))
        return LeastSquares(
            residuals, self.chart, self.start, self.shapes, int(points), noise_dof, noise, max_steps
        )
