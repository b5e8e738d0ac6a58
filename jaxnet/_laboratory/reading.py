"""`read_measurements`: from a file, a DataFrame or arrays to an experiment."""

import dataclasses
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxnet import _units
from jaxnet._checks import in_range, warn
from jaxnet._files import ledger
from jaxnet._files.measurements import Column, Measurements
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
    value = _units.quantity(given if isinstance(given, str) else str(given), kind, name)
    if not 0 < value < np.inf:
        raise ValueError(f"`{name}` (--{name}) must be above zero, got {given!r}.")
    return value


def _averaged(levels: np.ndarray, group: np.ndarray, values: np.ndarray) -> Observation:
    """Means over tracks. Their scatter is in proportion to the mean, and pooled over the levels."""
    count = np.bincount(group, minlength=len(levels))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.bincount(group, values, len(levels)) / count
        dof = int(len(values) - np.count_nonzero(count))
        relative = np.sqrt(np.nansum((values / mean[group] - 1) ** 2) / dof)
        errors = relative * np.abs(mean) / np.sqrt(count)
    if not np.all(errors[count > 0] > 0):
        raise ValueError(
            "The tracks at one concentration do not scatter, or average zero: add a column of errors."
        )
    return picking(levels, mean, errors, dof)


def _complete(table: Measurements, keys: dict[str, np.ndarray], measured: np.ndarray) -> np.ndarray:
    """Which rows have all their keys, and something `measured`. The others are accounted for."""
    kept = np.ones(len(measured), bool)
    for name, values in keys.items():
        ledger.rows_left_out(table.table, np.flatnonzero(kept & np.isnan(values)), f"no {name} is given")
        kept &= ~np.isnan(values)
    ledger.rows_left_out(table.table, np.flatnonzero(kept & ~measured), "no measurement is given")
    if not (kept & measured).any():
        raise ValueError(f"{table.table.path} has no row with a measurement and its {' and '.join(keys)}.")
    return kept & measured


def _measured(size: int, columns: Iterable[tuple[np.ndarray, Column]]) -> np.ndarray:
    return np.isin(np.arange(size), np.concatenate([rows[~np.isnan(c.values)] for rows, c in columns]))


def _rows(x: np.ndarray, column: Column, rows: np.ndarray) -> Observation:
    return picking(x, column.values[rows], None if column.errors is None else column.errors[rows])


def _motility(table: Measurements, name: str, settings: Settings) -> Experiment:
    x = table.column("concentration", with_errors=False).values
    wanted = [quantity for quantity in Motility.labels if table.has(quantity)] or ["speed"]
    columns = {Motility.labels[quantity]: table.replicates(quantity) for quantity in wanted}
    kept = _complete(table, {"concentration": x}, _measured(len(x), columns.values()))
    levels, observed, notes = np.unique(x[kept]), {}, dict[str, None]()
    for label, (rows, column) in columns.items():
        seen = kept[rows] & ~np.isnan(column.values)
        group = np.searchsorted(levels, x[rows[seen]])
        if column.errors is None and len(group) >= len(set(group)) + _FEWEST_REPEATS:
            observed[label] = _averaged(levels, group, column.values[seen])
            notes[f"Averaged {len(group)} tracks at {len(set(group))} concentrations."] = None
        elif seen.any():
            observed[label] = _rows(levels[group], column, seen).at(group, len(levels))
    if settings["volume"] is not None and settings["length"] is None:
        raise ValueError("With a `volume`, motility needs the `length` (--length) of the filament in it.")
    length = settings["length"]
    return Motility(name=name, observed=observed, concentrations=levels, length=length, notes=tuple(notes))


def _overruled(table: Measurements, settings: Settings, name: str, values: np.ndarray) -> None:
    """What a table says of itself prevails over a setting, which may be meant for other tables."""
    if settings[name] is not None and not np.allclose(values[~np.isnan(values)], settings[name], atol=0):
        table.table.remarks.append(f"It has its own column of {name}s, so `{name}` (--{name}) is not used.")


def _jam(table: Measurements, name: str, settings: Settings) -> Experiment:
    keys = {
        k: table.column(k, with_errors=False).values
        for k in ["length", *["concentration"] * table.has("concentration")]
    }
    rows, jam = table.replicates("jam")
    kept = _complete(table, keys, _measured(table.table.size, [(rows, jam)]))[rows]
    lengths, *amounts = (values[rows[kept]] for values in keys.values())
    if amounts:
        _overruled(table, settings, "concentration", amounts[0])
    return Jam(
        name=name,
        observed={Jam.label: _rows(lengths, jam, kept)},
        lengths=lengths,
        concentration=None if amounts else settings["concentration"],
        concentrations=amounts[0] if amounts else None,
    )


def _of_filaments(table: Measurements, settings: Settings) -> Settings:
    """Their concentration, length and blur. The first two may stand in a column, the same in every row."""
    found = {name: settings[name] for name in ("concentration", "length", "blur")}
    for name in (name for name in ("concentration", "length") if table.states(name)):
        if table.has_several(name):
            raise ValueError(f"{table.table.path} has intensities at several {name}s: make a table for each.")
        _overruled(table, settings, name, values := table.column(name, with_errors=False).values)
        found[name] = _amount(np.nanmax(values), name, name)
    if found["length"] is None or settings["plus_end"] not in ("left", "right"):
        raise ValueError(
            "A profile needs its `length` (--length 2.8um), and `plus_end` (--plus-end) left or right."
        )
    return found


def _along(
    table: Measurements, settings: Settings, keys: dict[str, np.ndarray], measured: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int, tuple[str, ...]]:
    """The rows in range, by an x that rises toward the minus end; that x; its sign in the table; a note."""
    x, sign = table.column("x", with_errors=False).values, 1 if settings["plus_end"] == "left" else -1
    kept = _complete(table, {"position": x} | keys, measured)
    try:
        low, high = (None if end is None else float(end) for end in settings["range"] or (None, None))
    except (TypeError, ValueError):
        raise ValueError(
            f"`range` is two positions in µm, as in (0, 2.2); got {settings['range']!r}."
        ) from None
    rows = np.flatnonzero(
        kept & (x >= (-np.inf if low is None else low)) & (x <= (np.inf if high is None else high))
    )
    rows = rows[np.argsort(sign * x[rows], kind="stable")]
    if len(np.unique(x[rows])) < 2:
        raise ValueError(
            f"Only {len(rows)} positions are left to fit: fewer points than parameters. Check --range."
        )
    note = f"The range leaves out {kept.sum() - len(rows)} of {kept.sum()} rows."
    return rows, sign * x[rows], sign, (note,) * bool(len(rows) < kept.sum())


def _profile(table: Measurements, name: str, settings: Settings) -> Experiment:
    given, several = _of_filaments(table, settings), None
    every, errors = table.column("intensity") if table.has("intensity") else (table.traces(), None)
    every = every.reshape(len(every), -1)
    rows, x, sign, notes = _along(table, settings, {}, ~np.isnan(every).all(1))
    if every.shape[1] == 1:
        seen = _rows(x, Column(every[:, 0], errors), rows)
    else:
        long_enough = (~np.isnan(every[rows])).sum(0) > 1
        notes += (f"It leaves out {np.sum(~long_enough)} whole filaments.",) * (not long_enough.all())
        several = Traces(x, every[rows][:, long_enough], settings["align"] is not False)
        seen, x = several.rough(), several.grid
    if not len(seen.x) or not np.ptp(seen.values):
        raise ValueError("The intensity is missing or the same everywhere, so there is nothing to fit.")
    return Profile(
        name=name, notes=notes, observed={"intensity": seen}, places=x, sign=sign, several=several, **given
    )


def _kymograph(table: Measurements, name: str, settings: Settings) -> Experiment:
    given, time = _of_filaments(table, settings), table.column("time", with_errors=False).values
    intensity = table.column("intensity")
    rows, x, sign, notes = _along(table, settings, {"time": time}, ~np.isnan(intensity.values))
    if time[rows].min() < 0 or not time[rows].max():
        raise ValueError(
            f"{name}: times count from when the motors are let in, so they must rise from 0 or later."
        )
    (places, place), (times, frame) = (np.unique(v, return_inverse=True) for v in (x, time[rows]))
    seen = _rows(np.c_[x, time[rows]], intensity, rows)
    if len(places) * len(times) > _SPARSEST * len(rows) or not len(seen.x) or not np.ptp(seen.values):
        raise ValueError(
            f"{name}: a kymograph needs varying intensities, at the same positions at each time."
        )
    observed = {"intensity": seen.at(frame * len(places) + place, len(places) * len(times))}
    return Kymograph(
        name=name, notes=notes, observed=observed, places=places, times=times, sign=sign, **given
    )


_OF_FILAMENTS = ("concentration", "length", "plus_end", "blur", "range")
KINDS: dict[str, tuple[Callable[[Measurements, str, Settings], Experiment], tuple[str, ...]]] = {
    "profile": (_profile, (*_OF_FILAMENTS, "align")),
    "kymograph": (_kymograph, _OF_FILAMENTS),
    "motility": (_motility, ()),
    "jam": (_jam, ("concentration",)),
}
"""How each kind of table is read, and the settings that it alone takes."""


def settings_of(kind: str, pooled: bool) -> tuple[str, ...]:
    return *KINDS[kind][1], "volume", "decoration", *["length"] * (pooled and kind == "motility")


def _pool_and_decoration(found: Experiment, settings: Settings) -> Experiment:
    volume, name = settings["volume"], settings["decoration"]
    if volume is not None:
        volume = float(in_range("volume", volume, positive=True))
        if found.concentration is None and getattr(found, "concentrations", None) is None:
            raise ValueError(f"{found.name}: a `volume` needs the `concentration` (--concentration) in it.")
    if name is not None and not re.fullmatch(r"[\w+-]+", name := str(name)):
        raise ValueError(f"`decoration` is a name of letters and digits, such as 'tau'; got {name!r}.")
    return dataclasses.replace(found, volume=volume, decoration=name)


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
    moving = any(map(table.has, Motility.labels)) or not table.has("x")
    for quantity, kind in (("jam", "jam"), *[("concentration", "motility")] * moving, ("x", "profile")):
        if table.has(quantity):
            return "kymograph" if kind == "profile" and table.has_several("time") else kind
    raise ValueError(
        f"{table.table.path} has no column for a position (x), a concentration or a jam length; its columns "
        f"are {', '.join(table.table.header) or 'unnamed'}. Name one, as in --column x=NAME or --column x=1."
    )


def experiment(table: Measurements, kind: str, given: Settings) -> Experiment:
    if kind not in KINDS:
        raise ValueError(f"`observable` must be one of {', '.join(KINDS)}; got {kind!r}.")
    read, taken = KINDS[kind][0], settings_of(kind, given.get("volume") is not None)
    for name in (name for name, value in given.items() if value is not None and name not in taken):
        raise ValueError(f"{table.table.path} is a table of {kind}, which takes no `{name}`: leave it out.")
    settings = dict.fromkeys(taken) | given
    for name, quantity in (("concentration", "concentration"), ("length", "length"), ("blur", "length")):
        settings[name] = _amount(settings.get(name), quantity, name)
    found = _pool_and_decoration(read(table, Path(table.table.path).name, settings), settings)
    remarks = ledger.close(table.table, "To use a column, name it with --column QUANTITY=NAME.", labels=True)
    return dataclasses.replace(found, origin=(f"Took {ledger.summary(table.table)}.", *remarks))


def check_overrides(tables: Sequence[Measurements]) -> None:
    """After reading: each quantity that was given a column or a unit has served some table."""
    for name in sorted(tables[0].overrides - {name for table in tables for name in table.asked}):
        warn(f"The column or unit that is given for `{name}` is not used: no table needs that quantity.")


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
    volume: float | None = None,
    decoration: str | None = None,
) -> Experiment:
    """One table of measurements, for `fit_motor`: a file, a DataFrame, or a mapping from headers to arrays.

    The headers tell the `observable` and the units, unless `columns` and `units` give them by quantity.
    Amounts are in µm and nM, or text such as "73nm". Intensities need the filaments' `length`, and whether
    their `plus_end` is "left" or "right". `blur` (σ) is fitted unless given, and `range` keeps part of x.
    Several traces are aligned on their plus ends unless `align` is false. A row or a column that is not used
    is named in a warning.

    `volume` is that of a finite pool, in µm³ for each filament. `decoration` names what the filaments carry,
    such as "tau": a fit then has factors on their rates, which tables of that name share.

    >>> read_measurements({"concentration (pM)": [20, 80, 400], "velocity (nm/s)": [600, 420, 150]})
    Measurements(motility from the table: speed (µm/s) at 3 points)
    Took concentration from 'concentration (pM)' in pM; speed from 'velocity (nm/s)' in nm/s.
    """
    table = opened(source, columns, units, encoding=encoding, decimal=decimal, sheet=sheet)
    given: Settings = {"concentration": concentration, "length": length, "plus_end": plus_end, "blur": blur}
    given |= {"range": range, "align": align, "volume": volume, "decoration": decoration}
    found = experiment(table, observable or kind_of(table), given)
    check_overrides([table])
    return found
