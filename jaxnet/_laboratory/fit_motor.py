"""`fit_motor`: one motor's rates from one or several tables, and what the data say of its mechanisms."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnet._checks import is_traced, warn, whole_number
from jaxnet._fitting import parameters
from jaxnet._fitting.fit import checked
from jaxnet._fitting.least_squares import LeastSquares
from jaxnet._fitting.result import Fit
from jaxnet._laboratory import searching, simulated, verdicts
from jaxnet._laboratory.experiments import DOUBT, Experiment, Intensities, MotilityTable
from jaxnet._laboratory.joint import Joint
from jaxnet._laboratory.reading import Given, read_measurements
from jaxnet._laboratory.result import MotorFit
from jaxnet._laboratory.survival import REVERSALS, Tracks
from jaxnet._models.mixture import Mixture, Obstacle
from jaxnet._models.motor import DIMER, Bath, Motor, known_rates, mixed_conditions
from jaxnet._pairs.doubt import WARNED
from jaxnet._process.cautions import PoorTheory
from jaxnet._types import Key

if TYPE_CHECKING:
    pass

_OPTICS = {"scale": "counts", "background": "counts", "plus_end": "µm", "blur": "µm", "brightness": ""}
_PER_CONCENTRATION = ("attachment", "entry")
ENGINES = "theory", "lattice"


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
    for experiment in sorted(experiments, key=lambda one: not isinstance(one, MotilityTable | Tracks)):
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


def _reported(
    joint: Joint,
    squares: LeastSquares,
    result: Fit,
    started: Motor,
    starts: int,
    **more: Any,
) -> MotorFit:
    """With its motor, curves and notes. `more` has the `sizes`, `products`, and further notes."""
    experiments, products, sizes = [term.experiment for term in joint.terms], more["products"], more["sizes"]
    found = started.replace(**{k: v for k, v in (result.params | joint.tried).items() if k in Motor.units})
    fitted = [term.fitted(parameters.joined(result.params, joint.shapes)) for term in joint.terms]
    cautions = verdicts.once(joint, [(*one.origin[1:], *one.cautions) for one in experiments])
    cautions += filter(None, [mixed_conditions(found)])
    if not more["on_lattice"]:
        cautions += filter(None, [verdicts.of_spacing(found, [*result.params])])
        if (doubt := max(np.max(own.signals.get(DOUBT, 0)) for own in fitted)) > WARNED:
            cautions.append(
                f'At these rates the theory may be off by {doubt:.0%}. Fit with engine="lattice".'
            )
            warn(cautions[-1], PoorTheory)
    findings = verdicts.once(joint, [one.findings for one in experiments])
    if not result.undetermined:
        findings += dict.fromkeys(remark for one in experiments for remark in one.remarks(found))
    intervals, rises = dict(result.intervals), {}
    if result.converged and any(isinstance(one, Intensities) for one in experiments):
        for name, rises[name], verdict in verdicts.of_mechanisms(squares, result, starts):
            findings.append(verdict)
            if rises[name] <= squares.critical**2:  # a distant minimum, which the profile did not reach
                intervals[name] = np.array([0, intervals[name][1]])
    findings += [verdicts.of_sizes(sizes, squares, result)] if sizes else []
    assumed = [*verdicts.assumptions(joint), *more["assumed"]]
    if result.params.keys() & products:
        assumed.append(
            "Without a concentration, attachment and entry are per second, and the motor lacks them."
        )
    fixed = {name: float(value) for name, value in known_rates(found).items() if name not in result.params}
    units = Motor.units | _OPTICS | REVERSALS | dict.fromkeys(products, "1/s")
    return MotorFit.of(
        dataclasses.replace(result, intervals=intervals),
        tuple(curve for one, own in zip(experiments, fitted, strict=True) for curve in one.curves(own)),
        motor=found.replace(**dict.fromkeys(products)),
        fixed=fixed,
        without=rises,
        sizes=sizes,
        observable="+".join(dict.fromkeys(experiment.kind for experiment in experiments)),
        units={name: units.get(name, "") for name in (*result.params, *fixed)},
        notes=(*assumed, *cautions, *findings),
        cautions=tuple(cautions),
        assumptions=tuple(assumed),
    )


def _backward(experiments: Sequence[Experiment], step: float | None, max_steps: int) -> MotorFit | None:
    """Of any tracks that run the other way. Nothing is known of that motor."""
    if not (others := [one.backward for one in experiments if isinstance(one, Tracks) and one.backward]):
        return None
    with warnings.catch_warnings(action="ignore"):  # its summary says what is amiss
        return fit_motor(others, Motor(step=step, direction=-1), max_steps=max_steps, throw=False)


def _check_options(experiments: Sequence[Experiment], free: Sequence[str], separate: Sequence[str]) -> None:
    for name in (name for name in separate if name not in _OPTICS):
        raise ValueError(f"`separate` takes scale and blur, got {name!r}. For other rates, fit tables apart.")
    if separate and sum(isinstance(one, Intensities) or one.is_picture for one in experiments) < 2:
        warn("`separate` changes nothing: it needs at least two tables of intensities.")
    for name in dict.fromkeys(one.decoration for one in experiments if one.decoration):
        if not any(label.startswith(f"{name}.") for label in free):
            warn(f"The decoration {name!r} changes nothing, since `free` names no factor, as '{name}.speed'.")


def fit_motor(
    tables: Experiment | Given | Sequence[Experiment | Given],
    motor: Motor | None = None,
    free: str | Sequence[str] | None = None,
    *,
    separate: str | Sequence[str] = (),
    starts: int | None = None,
    max_steps: int = 1000,
    throw: bool = True,
    among: Mapping[str, Bath | Obstacle] | None = None,
    engine: str = "theory",
    key: Key | None = None,
    progress: bool | None = None,
) -> MotorFit:
    """Fit one motor's rates to one experiment, or to several together.

    Tables that are fitted together share the rates. Each table of intensities has its own `background[k]` and
    `plus_end[k]`. Without a concentration, `entry` and `attachment` are per second. Tracks are tested for
    pauses, and if they show any, `pause` and `resume` are fitted unasked.

    Args:
        tables: What `read_measurements` gives or takes, or a list of those.
        motor: A `Motor` with the rates that are held. If it lacks a `step` that is needed, it is given 8 nm,
            with a note.
        free: The names of the rates to fit, by default all that such tables can tell. It may also name
            `facilitated`, which needs dwell times or run lengths at several concentrations; `size`, of which
            1 to 4 are tried; and a factor of a table's `decoration`, such as "tau.speed".
        separate: "scale", "blur" or both, if the tables should not share them.
        starts: The number of descents: by default 8, or 3 with an image or mixed traffic.
        max_steps: The most steps of a descent.
        throw: As for `fit`.
        among: Other kinds and obstacles on the same filaments, by name, as for a `Mixture`. It is for tables
            of motility and profiles. A table's column `amount` is that of the first: per µm for obstacles,
            and in nM for motors.
        engine: "theory", or "lattice" to fit such tables by the exact process. That simulates the signals and
            their slopes at the theory's answer, corrects the theory by the difference, and fits again, until
            the fit stays within three errors. Each round has eight runs, whose scatter joins the error bars.
            Far from the best fit the theory still shapes χ², so an interval that reaches beyond a factor of
            12 is called undetermined.
        key: A JAX key or a whole number, for the lattice.
        progress: Whether that shows a bar. By default it does in a terminal or a notebook.

    Returns:
        A `MotorFit`.

    >>> speeds = {"c (nM)": [1, 2, 4, 8], "speed (um/s)": [0.4, 0.3, 0.2, 0.12], "SEM": [0.01] * 4}
    >>> fit = jn.fit_motor(speeds, jn.Motor(detachment=0.2), free=["speed", "attachment"])
    >>> round(fit.motor.attachment, 3)
    0.1
    """
    listed = tables if isinstance(tables, list | tuple) else [tables]
    experiments = [table if isinstance(table, Experiment) else read_measurements(table) for table in listed]
    given = Motor() if motor is None else motor
    if isinstance(given, Mixture):
        raise ValueError("`fit_motor` fits one `Motor`. Give the other kinds of a mixture as `among`.")
    if not experiments or not isinstance(given, Motor) or is_traced((given, among)):
        raise ValueError(
            "`fit_motor` takes at least one table and then a `Motor`, outside jit, vmap and grad."
        )
    if engine not in ENGINES or (key is None) != (engine == "theory"):
        raise ValueError(f'`engine` is "theory", or "lattice" with a `key`; got {engine!r} and key={key!r}.')
    experiments = [one.toward(given.direction) if isinstance(one, Tracks) else one for one in experiments]
    free, separate = default_rates(experiments, given) if free is None else _listed(free), _listed(separate)
    experiments = [
        one.beside(dict(among or {}), engine == "lattice").suited(given, free) for one in experiments
    ]
    assumed = []
    if given.step is None and any(one.assumes_step or one.is_mixed(given, free) for one in experiments):
        given, assumed = given.replace(step=DIMER), [f"The motor has no `step`, so that is {DIMER} µm."]
    usual = (
        searching.FEW_STARTS
        if any(one.is_picture or one.is_mixed(given, free) for one in experiments)
        else searching.STARTS
    )
    starts = whole_number("starts", usual if starts is None else starts, 1, 10_000)
    max_steps = whole_number("max_steps", max_steps, 1)
    _check_options(experiments, free, separate)
    _check_errors(experiments)
    products, started = _products(experiments, given, free), _started(experiments, given, free)
    joint = Joint(experiments, started, free, separate)
    with warnings.catch_warnings(action="ignore", category=PoorTheory):  # the report warns of the best
        squares, points, sizes = searching.nearly(joint, starts, max_steps)
        if engine == "lattice":
            squares, points, arrived = simulated.corrected(joint, squares, points, key, progress)
            assumed.append("The predictions are simulated, and the intervals allow for their noise.")
        result = searching.solved(joint, squares, points)
    if engine == "lattice" and not arrived:
        result = dataclasses.replace(result, converged=False)
    more = {"sizes": sizes, "products": products, "assumed": assumed, "on_lattice": engine == "lattice"}
    whole = _reported(joint, squares, result, started, starts, **more)
    whole = dataclasses.replace(whole, backward=_backward(experiments, given.step, max_steps))
    return checked(whole, max_steps, throw)
