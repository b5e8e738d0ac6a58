"""`read_measurements`: from a file, a DataFrame or arrays to an experiment."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxnet._files import units as known_units
from jaxnet._files.measurements import Measurements
from jaxnet._files.table import Table
from jaxnet._laboratory.experiments import Experiment, Jam, Kymograph, Motility, Profile
from jaxnet._laboratory.observation import Observation, picking
from jaxnet._laboratory.traces import Traces

_FEWEST_REPEATS = 3  # rows beyond one for each concentration, to tell how tracks scatter
_SPARSEST = 20  # a kymograph's grid of positions and times may have this many points for each row
Settings = dict[str, Any]


def _table_of(source: Any) -> Table:
    """Columns in memory, as the table that they would be in a file."""
    if hasattr(source, "reset_index") and source.index.name is not None:
        source = source.reset_index()
    named = hasattr(source, "items")
    header, columns = [], []
    for name, given in source.items() if named else [("", source)]:
        values = np.ma.filled(np.ma.asarray(given).astype(object), "")
        if values.ndim not in (1, 2) or not values.size:
            raise ValueError(
                "Measurements are a file, a DataFrame, an array, or a mapping from headers to columns; "
                f"got {type(given).__name__} of shape {values.shape}."
            )
        for column in values.reshape(len(values), -1).T:
            header.append(str(name))
            columns.append(
                ["" if cell is None or str(cell) == "<NA>" else str(cell).strip() for cell in column]
            )
    if len({len(column) for column in columns}) != 1:
        raise ValueError("The columns of a table must all have one length. Pad the shorter ones with NaN.")
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Table("the table", header * named, rows, list(range(1, len(rows) + 1)), ".")


def _amount(given: Any, kind: str, name: str) -> float | None:
    """A number in µm or nM, or text with its unit."""
    if given is None:
        return None
    value = known_units.quantity(given if isinstance(given, str) else str(given), kind, name)
    if not 0 < value < np.inf:
        raise ValueError(f"`{name}` (--{name}) must be above zero, got {given!r}.")
    return value


def _by_concentration(x: np.ndarray, values: np.ndarray) -> Observation:
    """Means over tracks. Their scatter is in proportion to the mean, and pooled over concentrations."""
    levels, group = np.unique(x, return_inverse=True)
    seen = ~np.isnan(values)
    count = np.bincount(group[seen], minlength=len(levels))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.bincount(group[seen], values[seen], len(levels)) / count
        dof = int(seen.sum() - np.count_nonzero(count))
        relative = np.sqrt(np.nansum((values / mean[group] - 1) ** 2) / dof)
        errors = relative * np.abs(mean) / np.sqrt(count)
    if not np.all(errors[count > 0] > 0):
        raise ValueError(
            "The tracks at one concentration do not scatter, or average zero: add a column of errors."
        )
    return picking(levels, mean, errors, dof)


def _motility(table: Measurements, name: str, settings: Settings) -> Experiment:
    x = table.column("concentration", with_errors=False).values
    wanted = [quantity for quantity in Motility.labels if table.has(quantity)] or ["speed"]
    columns, kept = {Motility.labels[k]: table.column(k) for k in wanted}, ~np.isnan(x)
    x, levels = x[kept], np.unique(x[kept])
    if len(x) >= len(levels) + _FEWEST_REPEATS and all(c.errors is None for c in columns.values()):
        observed = {label: _by_concentration(x, c.values[kept]) for label, c in columns.items()}
        note = f"Averaged {len(x)} tracks at {len(levels)} concentrations."
        return Motility(name=name, observed=observed, concentrations=levels, notes=(note,))
    return Motility(name=name, observed={k: _rows(x, c, kept) for k, c in columns.items()}, concentrations=x)


def _rows(x: np.ndarray, column: Any, rows: np.ndarray) -> Observation:
    return picking(x, column.values[rows], None if column.errors is None else column.errors[rows])


def _jam(table: Measurements, name: str, settings: Settings) -> Experiment:
    (x, errors), amounts = table.column("length"), None
    if table.has("concentration") and settings["concentration"] is None:
        amounts = table.column("concentration", with_errors=False).values
    kept = ~np.isnan(x if amounts is None else x + amounts)
    return Jam(
        name=name,
        observed={Jam.label: _rows(x[kept], table.column("jam"), kept)},
        lengths=x[kept],
        concentration=settings["concentration"],
        concentrations=None if amounts is None else amounts[kept],
        notes=("Errors of the filament lengths are not used.",) * (errors is not None),
    )


def _along(table: Measurements, settings: Settings) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows within range, by an x that rises toward the minus end; that x; and its sign in the table."""
    if settings["length"] is None or settings["plus_end"] not in ("left", "right"):
        raise ValueError(
            "A profile needs its `length` (--length 2.8um), and `plus_end` (--plus-end) left or right."
        )
    x, sign = table.column("x", with_errors=False).values, 1 if settings["plus_end"] == "left" else -1
    try:
        low, high = (None if end is None else float(end) for end in settings["range"] or (None, None))
    except (TypeError, ValueError):
        raise ValueError(
            f"`range` is two positions in µm, as in (0, 2.2); got {settings['range']!r}."
        ) from None
    rows = np.flatnonzero(
        (x >= (-np.inf if low is None else low)) & (x <= (np.inf if high is None else high))
    )
    rows = rows[np.argsort(sign * x[rows], kind="stable")]
    if len(np.unique(x[rows])) < 2:
        raise ValueError(
            f"Only {len(rows)} positions are left to fit: fewer points than parameters. Check --range."
        )
    return rows, sign * x[rows], sign


def _profile(table: Measurements, name: str, settings: Settings) -> Experiment:
    (rows, x, sign), several = _along(table, settings), None
    if table.has("intensity"):
        seen = _rows(x, table.column("intensity"), rows)
    elif (every := table.traces()[rows]).shape[1] == 1:
        seen = picking(x, every[:, 0], None)
    else:
        several = Traces(x, every[:, (~np.isnan(every)).sum(0) > 1], settings["align"] is not False)
        seen, x = several.rough(), several.grid
    if not len(seen.x) or not np.ptp(seen.values):
        raise ValueError("The intensity is missing or the same everywhere, so there is nothing to fit.")
    given = {k: settings[k] for k in ("concentration", "length", "blur")}
    return Profile(name=name, observed={"intensity": seen}, places=x, sign=sign, several=several, **given)


def _kymograph(table: Measurements, name: str, settings: Settings) -> Experiment:
    (rows, x, sign), time = _along(table, settings), table.column("time", with_errors=False).values
    x, rows = x[~np.isnan(time[rows])], rows[~np.isnan(time[rows])]
    if not len(rows) or time[rows].min() < 0 or not time[rows].max():
        raise ValueError(
            f"{name}: times count from when the motors are let in, so they must rise from 0 or later."
        )
    (places, place), (times, frame) = (np.unique(v, return_inverse=True) for v in (x, time[rows]))
    seen = _rows(np.c_[x, time[rows]], table.column("intensity"), rows)
    if len(places) * len(times) > _SPARSEST * len(rows) or not len(seen.x) or not np.ptp(seen.values):
        raise ValueError(
            f"{name}: a kymograph needs varying intensities, at the same positions at each time."
        )
    pixels = picking(np.zeros(len(places) * len(times)), np.zeros(len(places) * len(times)), None).design
    seen = dataclasses.replace(seen, design=seen.design @ pixels[frame * len(places) + place])
    given = {k: settings[k] for k in ("concentration", "length", "blur")}
    return Kymograph(name=name, observed={"intensity": seen}, places=places, times=times, sign=sign, **given)


_OF_FILAMENTS = ("concentration", "length", "plus_end", "blur", "range")
KINDS: dict[str, tuple[Callable[[Measurements, str, Settings], Experiment], tuple[str, ...]]] = {
    "profile": (_profile, (*_OF_FILAMENTS, "align")),
    "kymograph": (_kymograph, _OF_FILAMENTS),
    "motility": (_motility, ()),
    "jam": (_jam, ("concentration",)),
}
"""How each kind of table is read, and the settings that it takes."""


def opened(source: Any, columns: Any = None, units: Any = None, **options: str | None) -> Measurements:
    columns, units = (
        {str(k).lower(): str(v) for k, v in (names or {}).items()} for names in (columns, units)
    )
    if isinstance(source, str | os.PathLike):
        return Measurements(source, columns, units, **options)
    for name in (name for name, value in options.items() if value is not None):
        raise ValueError(f"`{name}` is for a file, and these measurements are in memory: leave it out.")
    return Measurements(_table_of(source), columns, units)


def kind_of(table: Measurements) -> str:
    for quantity, kind in (("jam", "jam"), ("concentration", "motility"), ("x", "profile")):
        if table.has(quantity):
            return "kymograph" if kind == "profile" and table.has_several("time") else kind
    raise ValueError(
        f"{table.table.path} has no column for a position (x), a concentration or a jam length; its columns "
        f"are {', '.join(table.table.header) or 'unnamed'}. Name one, as in --column x=NAME or --column x=1."
    )


def experiment(table: Measurements, kind: str, given: Settings) -> Experiment:
    if kind not in KINDS:
        raise ValueError(f"`observable` must be one of {', '.join(KINDS)}; got {kind!r}.")
    read, taken = KINDS[kind]
    for name in (name for name, value in given.items() if value is not None and name not in taken):
        raise ValueError(f"{table.table.path} is a table of {kind}, which takes no `{name}`: leave it out.")
    settings = dict.fromkeys(taken) | given
    for name, quantity in (("concentration", "concentration"), ("length", "length"), ("blur", "length")):
        settings[name] = _amount(settings.get(name), quantity, name)
    return read(table, Path(table.table.path).name, settings)


def read_measurements(
    source: Any,
    *,
    observable: str | None = None,
    concentration: float | str | None = None,
    length: float | str | None = None,
    plus_end: str | None = None,
    blur: float | str | None = None,
    range: tuple[float | None, float | None] | None = None,
    align: bool | None = None,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Experiment:
    """One table of measurements, for `fit_motor`: a file, a DataFrame, or a mapping from headers to arrays.

    The headers tell the `observable` and the units, unless `columns` and `units` give them by quantity.
    Amounts are in µm and nM, or text such as "73nm". Intensities need the filaments' `length`, and whether
    their `plus_end` is "left" or "right". `blur` (σ) is fitted unless given, and `range` keeps part of x.
    Several traces are aligned on their plus ends unless `align` is false.

    >>> read_measurements({"concentration (pM)": [20, 80, 400], "velocity (nm/s)": [600, 420, 150]})
    Measurements(motility from the table: speed (µm/s) at 3 points)
    """
    table = opened(source, columns, units, encoding=encoding, decimal=decimal, sheet=sheet)
    given: Settings = {"concentration": concentration, "length": length, "plus_end": plus_end, "blur": blur}
    return experiment(table, observable or kind_of(table), given | {"range": range, "align": align})
