"""`fit_motor`: one motor's rates from one or several tables, and what the data say of its mechanisms."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxnet._checks import is_traced, warn, whole_number
from jaxnet._fitting import parameters
from jaxnet._fitting.fit import checked
from jaxnet._fitting.least_squares import PROFILED, LeastSquares
from jaxnet._fitting.minimise import Descent
from jaxnet._fitting.result import POOR, Fit
from jaxnet._fitting.uncertainty import p_value
from jaxnet._laboratory.experiments import Experiment, Intensities, Motility, is_rate
from jaxnet._laboratory.joint import OWN, Joint
from jaxnet._laboratory.reading import read_measurements
from jaxnet._laboratory.result import MotorFit
from jaxnet._laboratory.survival import Tracks
from jaxnet._models.mixture import Mixture
from jaxnet._models.motor import (
    BEYOND_LAWS,
    Motor,
    hop_rate,
    known_rates,
    mixed_conditions,
    no_theory,
    refuse_beyond_laws,
)
from jaxnet._process.cautions import PoorTheory

_OPTICS = {"scale": "counts", "background": "counts", "plus_end": "µm", "blur": "µm", "brightness": ""}
_PER_CONCENTRATION = ("attachment", "entry")
_MECHANISMS = {"entry": "loading at the minus end", "attachment": "landing along the lattice"}
_RIVAL = 20.0  # a minimum this much higher in χ² may still be allowed, once the traces are combined anew
_STARTS = 8
_FEW_STARTS = 3  # for an image, which is slow; and for a fit that lacks a mechanism and so has fewer minima
_DIMER = 0.008  # µm, the step along a microtubule
_SAME = 0.2  # rough descents that end within this in χ² have found one minimum
SIZES = (1, 2, 3, 4)  # sites: up to twice what a kinesin covers
_NOTABLE = 0.02  # a smaller relative bias is lost in any experiment's errors
_SCOUTS, _ROUGH_STEPS = 4, 25  # the first descents and their steps: they only find the profile's shape


def default_rates(experiments: Sequence[Experiment], motor: Motor) -> list[str]:
    """With the factors on those of them that a decorated table can tell."""
    rates = [name for one in experiments for name in one.default_rates(motor)]
    factors = [name for one in experiments for rate, name in one.factors.items() if rate in one.rates]
    return list(dict.fromkeys([*rates, *factors]))


def _listed(names: str | Sequence[str]) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


def _started(experiments: Sequence[Experiment], motor: Motor, free: Sequence[str]) -> Motor:
    """The motor with a guess for each rate that is fitted. Motion goes first, since others need a speed."""
    guessed = {"size": float(motor.size or 1)}
    for experiment in sorted(experiments, key=lambda one: not isinstance(one, Motility | Tracks)):
        guessed = experiment.starts(motor) | guessed
        motor = motor.replace(**{k: v for k, v in guessed.items() if k in free and k in Motor.units})
    for name in free:
        if name not in guessed:
            raise ValueError(
                f"`free` (--free): {name!r} cannot be fitted here. Choose from {', '.join(guessed)}."
            )
    return motor


def _products(experiments: Sequence[Experiment], motor: Motor, free: Sequence[str]) -> list[str]:
    """The rates of which only the product with an unknown concentration can be found."""
    unknown = [
        e.name for e in experiments if e.concentration is None and getattr(e, "concentrations", None) is None
    ]
    if not unknown:
        return []
    if len(unknown) < len(experiments):
        raise ValueError(
            f"{unknown[0]} has no `concentration` (--concentration), and other tables have. Give it one, or "
            "they cannot share their rates."
        )
    for name in (name for name in _PER_CONCENTRATION if name not in free and getattr(motor, name)):
        raise ValueError(f"The motor's `{name}` is per nM, so holding it fixed needs --concentration.")
    return list(_PER_CONCENTRATION)


def _check_errors(experiments: Sequence[Experiment]) -> None:
    curves = [(one.name, label, seen) for one in experiments for label, seen in one.observed.items()]
    for name, label, _ in (curve for curve in curves if curve[2].errors is None and len(curves) > 1):
        raise ValueError(
            f"The {label} in {name} has no column of errors, which weigh it against the others: add one, or "
            "give at least three traces."
        )


def _starts(squares: LeastSquares, count: int) -> np.ndarray:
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
    points = _starts(squares, starts)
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


def _size_verdict(rises: dict[int, float], squares: LeastSquares, result: Fit) -> str:
    allowed = [
        str(size) for size in sorted(rises, key=rises.__getitem__) if rises[size] <= squares.critical**2
    ]
    listed = ", ".join(f"{rise:.1f} at {size}" for size, rise in rises.items())
    if result.p_value < POOR:
        verdict = "Since the fit is poor at every size, that decides nothing."
    elif allowed[1:]:
        verdict = (
            f"The data allow size {' or '.join(allowed)}, and the intervals hold only if it is {allowed[0]}."
        )
    else:
        verdict = (
            f"The data prefer size {allowed[0]}"
            + ", the largest tried" * (allowed[0] == str(SIZES[-1]))
            + "."
        )
    return f"By size, χ² rises by {listed}. {verdict}"


def _solved(joint: Joint, starts: int, max_steps: int) -> tuple[LeastSquares, Fit, dict[int, float]]:
    (squares, points), rises = _prepared(joint, starts, max_steps), dict[int, float]()
    if joint.tried:
        best = _by_size(joint, squares, points)[1]
        squares = joint.refined(best).squares(max_steps)
        rises, best = _by_size(joint, squares, np.r_[best[None], _starts(squares, min(starts, _FEW_STARTS))])
        points = np.r_[best[None], points]
    labels = parameters.labels(joint.shapes)
    shared = np.array([label.partition("[")[0] not in OWN for label in labels])
    profiled = shared | (len(labels) <= PROFILED) & (np.array(labels) != "brightness")
    if (
        joint.has_picture
    ):  # each profile takes seconds, and the curvature serves for the optics, or a poor fit
        profiled = np.array([is_rate(label) or label.startswith("scale") for label in labels])
        profiled &= p_value(squares.measure(points[0]).chi2, squares.dof, squares.noise_dof) >= POOR
    return squares, squares.result(points, profiled), rises


def _mechanisms(squares: LeastSquares, result: Fit, starts: int) -> Iterator[tuple[str, float, str]]:
    """For each way onto the filament: its rate, the rise in χ² without it, and what that means."""
    best = parameters.coordinates(squares.chart, parameters.joined(result.params, squares.shapes))
    points = np.r_[best[None], _starts(squares, min(starts, _FEW_STARTS))]
    for name in (name for name in _MECHANISMS if name in result.params):
        other = squares.without(result.labels.index(name), points, result.chi2)
        rise = max(other.best.chi2 - result.chi2, 0) / squares.unit(result.chi2)
        combined = [label for label in result.combinations if name in label.split() and "×" in label]
        if not other.converged:
            verdict = "that fit did not converge, so it decides nothing"
        elif result.p_value < POOR:
            verdict = "since the fit is poor even with it, that decides nothing"
        elif rise <= squares.critical**2:
            verdict = "the data do not need it"
        elif name in result.undetermined or name in result.at_bound:
            size = f"fix only {' and '.join(combined)}" if combined else "do not fix its size"
            verdict = f"the data need it, but {size}"
        else:
            verdict = "the data need it"
        yield name, rise, f"Without {_MECHANISMS[name]}, χ² rises by {rise:.1f}: {verdict}."


def _spacing(motor: Motor, free: Sequence[str]) -> str | None:
    """A caution from the exact pair correlation of two motors, whose gap is a random walk."""
    if "attachment" not in free or not (
        motor.facilitated and motor.step and motor.detachment and motor.speed
    ):
        return None
    excess = motor.facilitated / np.sqrt(2 * hop_rate(motor) * motor.detachment)
    note = "Motors that let go when blocked keep apart, which the theory neglects"
    return f"{note}: `attachment` may be up to {excess:.0%} higher." if excess > _NOTABLE else None


def _notes(joint: Joint) -> Iterator[str]:
    for term in joint.terms:
        notes = [*term.experiment.origin, *term.experiment.notes]
        notes += (note for seen in term.observed.values() for note in seen.notes)
        if len(joint.terms) == 1:
            yield from notes
        elif term.own or notes:
            own = f" ({', '.join(term.own)})" * bool(term.own)
            yield f"{term.experiment.name}{own}: {' '.join(notes)}".rstrip(": ")


def fit_motor(
    tables: Any,
    motor: Motor | None = None,
    free: str | Sequence[str] | None = None,
    *,
    separate: str | Sequence[str] = (),
    starts: int | None = None,
    max_steps: int = 1000,
    throw: bool = True,
) -> MotorFit:
    """Fit one motor to a table from `read_measurements`, or to a list of them together.

    `free` names the rates to fit, by default all that such tables can tell; the others are held at the
    `motor`'s. Each table of intensities has its own background and position. They share `scale` and `blur`,
    unless `separate` names those. The result is a `Fit` with a `motor`, `notes` and `save`.

    `free` may also name `facilitated`; a factor of a table's `decoration`, such as "tau.speed"; and `size`,
    of which 1 to 4 are tried. There are 8 `starts`, or 3 with an image.

    >>> speeds = {"c (nM)": [1, 2, 4, 8], "speed (um/s)": [0.4, 0.3, 0.2, 0.12], "SEM": [0.01] * 4}
    >>> round(fit_motor(speeds, Motor(detachment=0.2), free=["speed", "attachment"]).motor.attachment, 3)
    0.1
    """
    listed = tables if isinstance(tables, list | tuple) else [tables]
    experiments = [table if isinstance(table, Experiment) else read_measurements(table) for table in listed]
    given = Motor() if motor is None else motor
    if isinstance(given, Mixture):
        raise no_theory(["a `Mixture`"])
    if not experiments or not isinstance(given, Motor) or is_traced(given):
        raise ValueError(
            "`fit_motor` takes at least one table and then a `Motor`, outside jit, vmap and grad."
        )
    assumed, pictured = None, any(one.is_picture for one in experiments)
    if given.step is None and any(one.assumes_step for one in experiments):
        given, assumed = (
            given.replace(step=_DIMER),
            f"The motor has no `step`, so that is taken as {_DIMER} µm.",
        )
    starts = (_FEW_STARTS if pictured else _STARTS) if starts is None else starts
    starts, max_steps = whole_number("starts", starts, 1, 10_000), whole_number("max_steps", max_steps, 1)
    free, separate = default_rates(experiments, given) if free is None else _listed(free), _listed(separate)
    refuse_beyond_laws(given)
    if lacking := [f"`{name}`" for name in free if name in BEYOND_LAWS]:
        raise no_theory(lacking)
    for name in (name for name in separate if name not in _OPTICS):
        raise ValueError(f"`separate` takes scale and blur, got {name!r}. For other rates, fit tables apart.")
    if separate and sum(isinstance(one, Intensities) or one.is_picture for one in experiments) < 2:
        warn("`separate` changes nothing: it needs at least two tables of intensities.")
    _check_errors(experiments)
    products, started = _products(experiments, given, free), _started(experiments, given, free)
    joint = Joint(experiments, started, free, separate)
    with warnings.catch_warnings(action="ignore", category=PoorTheory):  # the curves below warn of the best
        squares, result, sizes = _solved(joint, starts, max_steps)
        tested = result.converged and any(isinstance(one, Intensities) for one in experiments)
        mechanisms = list(_mechanisms(squares, result, starts)) if tested else []

    notes, intervals, rises = list(_notes(joint)), dict(result.intervals), {}
    for name, rise, verdict in mechanisms:
        notes.append(verdict)
        rises[name] = rise
        if rise <= squares.critical**2:  # a distant minimum, which the profile did not reach
            intervals[name] = np.array([0, intervals[name][1]])
    if sizes:
        notes.append(_size_verdict(sizes, squares, result))
    for name in dict.fromkeys(one.decoration for one in experiments if one.decoration):
        if not any(label.startswith(f"{name}.") for label in free):
            warn(f"The decoration {name!r} changes nothing, since `free` names no factor, as '{name}.speed'.")
    if products:
        notes.append(
            "Without a concentration, attachment and entry are per second, and the motor lacks them."
        )
    found = started.replace(**{k: v for k, v in (result.params | joint.tried).items() if k in Motor.units})
    if not result.undetermined:
        notes += dict.fromkeys(remark for one in experiments for remark in one.remarks(found))
    notes += filter(None, [assumed, mixed_conditions(found), _spacing(found, free)])
    fixed = {name: float(value) for name, value in known_rates(found).items() if name not in result.params}
    units = Motor.units | _OPTICS | dict.fromkeys(products, "1/s")
    values = parameters.joined(result.params, joint.shapes)
    curves = tuple(curve for term in joint.terms for curve in term.experiment.curves(term.fitted(values)))
    whole = MotorFit.of(
        dataclasses.replace(result, intervals=intervals),
        curves,
        motor=found.replace(**dict.fromkeys(products)),
        fixed=fixed,
        without=rises,
        sizes=sizes,
        observable="+".join(dict.fromkeys(experiment.kind for experiment in experiments)),
        units={name: units.get(name, "") for name in (*result.params, *fixed)},
        notes=tuple(notes),
    )
    return checked(whole, max_steps, throw)
