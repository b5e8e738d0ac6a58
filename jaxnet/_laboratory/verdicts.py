"""What a motor's fit says in words."""

import collections
from collections.abc import Iterator, Sequence

import numpy as np

from jaxnet._fitting import parameters
from jaxnet._fitting.least_squares import LeastSquares
from jaxnet._fitting.result import POOR, Fit
from jaxnet._laboratory.joint import Joint
from jaxnet._laboratory.searching import FEW_STARTS, SIZES, scattered
from jaxnet._models.motor import Motor, hop_rate

_MECHANISMS = {"entry": "loading at the minus end", "attachment": "landing along the lattice"}
_NOTABLE = 0.02  # a smaller relative bias is lost in any experiment's errors


def of_sizes(rises: dict[int, float], squares: LeastSquares, result: Fit) -> str:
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


def of_mechanisms(squares: LeastSquares, result: Fit, starts: int) -> Iterator[tuple[str, float, str]]:
    """For each way onto the filament: its rate, the rise in χ² without it, and what that means."""
    best = parameters.coordinates(squares.chart, parameters.joined(result.params, squares.shapes))
    points = np.r_[best[None], scattered(squares, min(starts, FEW_STARTS))]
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


def of_spacing(motor: Motor, free: Sequence[str]) -> str | None:
    """A caution from the exact pair correlation of two motors, whose gap is a random walk."""
    if "attachment" not in free or not (
        motor.facilitated and motor.step and motor.detachment and motor.speed
    ):
        return None
    excess = motor.facilitated / np.sqrt(2 * hop_rate(motor) * motor.detachment)
    note = "Motors that let go when blocked keep apart, which the theory neglects"
    return f"{note}: `attachment` may be up to {excess:.0%} higher." if excess > _NOTABLE else None


def once(joint: Joint, each: Sequence[Sequence[str]]) -> list[str]:
    """From the notes on each table. One that not all have is given with the names of those that do."""
    tables = collections.defaultdict(list)
    for term, notes in zip(joint.terms, each, strict=True):
        for note in dict.fromkeys(notes):
            tables[note].append(term.experiment.name)
    return [
        note if len(names) == len(each) else f"{', '.join(names)}: {note}" for note, names in tables.items()
    ]


def assumptions(joint: Joint) -> list[str]:
    each = [
        [
            *[f"Its own parameters are {', '.join(term.own)}."] * bool(term.own),
            *term.experiment.origin[:1],
            *term.experiment.notes,
            *(note for seen in term.observed.values() for note in seen.notes),
        ]
        for term in joint.terms
    ]
    return once(joint, each)
