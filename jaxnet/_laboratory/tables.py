"""From a table of motility, jams or intensities to an experiment."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxnet._files import ledger
from jaxnet._files.measurements import Column, Measurements
from jaxnet._laboratory.experiments import Experiment, Jam, MotilityTable, Profile
from jaxnet._laboratory.kymograph import Kymograph
from jaxnet._laboratory.observation import Observation, picking
from jaxnet._laboratory.settings import amount, within
from jaxnet._laboratory.traces import Traces
from jaxnet._types import Options

_FEWEST_REPEATS = 3  # rows beyond one for each concentration, to tell how tracks scatter
_SPARSEST = 20  # a kymograph's grid of positions and times may have this many points for each row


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
    kept[summaries := table.summaries()] = False
    ledger.rows_left_out(table.table, summaries, "it sums up the others")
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


def _motility(table: Measurements, name: str, settings: Options) -> Experiment:
    names = ["concentration"] * (table.has("concentration") or not table.states("amount"))
    keys = {k: table.column(k, with_errors=False).values for k in names + ["amount"] * table.states("amount")}
    wanted = [quantity for quantity in MotilityTable.labels if table.has(quantity)] or ["speed"]
    columns = {MotilityTable.labels[quantity]: table.replicates(quantity) for quantity in wanted}
    kept, observed, notes = (
        _complete(table, keys, _measured(table.table.size, columns.values())),
        {},
        dict[str, None](),
    )
    if "concentration" not in keys:
        keys, notes = (
            {"concentration": np.zeros(len(kept))} | keys,
            {"Without a concentration, motors never meet.": None},
        )
    level = np.zeros(len(kept), int)
    conditions, level[kept] = np.unique(np.transpose([*keys.values()])[kept], axis=0, return_inverse=True)
    levels = conditions[:, -1]
    for label, (rows, column) in columns.items():
        seen = kept[rows] & ~np.isnan(column.values)
        group = level[rows[seen]]
        if column.errors is None and len(group) >= len(set(group)) + _FEWEST_REPEATS:
            observed[label] = _averaged(levels, group, column.values[seen])
            notes[f"Averaged {len(group)} tracks at {len(set(group))} concentrations."] = None
        elif seen.any():
            observed[label] = _rows(levels[group], column, seen).at(group, len(levels))
    if settings["volume"] is not None and settings["length"] is None:
        raise ValueError("With a `volume`, motility needs the `length` (--length) of the filament in it.")
    found = MotilityTable(
        name=name,
        observed=observed,
        concentrations=conditions[:, 0],
        length=settings["length"],
        notes=tuple(notes),
    )
    if "amount" not in keys:
        return found
    unit = next(unit for role, unit in table.table.taken.values() if role == "amount")
    return dataclasses.replace(found, amounts=levels, amount_unit="1/µm" if "/" in str(unit) else "nM")


def _overruled(table: Measurements, settings: Options, name: str, values: np.ndarray) -> None:
    """What a table says of itself prevails over a setting, which may be meant for other tables."""
    if settings[name] is not None and not np.allclose(values[~np.isnan(values)], settings[name], atol=0):
        table.table.remarks.append(f"It has its own column of {name}s, so `{name}` (--{name}) is not used.")


def _jam(table: Measurements, name: str, settings: Options) -> Experiment:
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


def _of_filaments(table: Measurements, settings: Options) -> Options:
    """Their concentration, length and blur. The first two may stand in a column, the same in every row."""
    found = {name: settings[name] for name in ("concentration", "length", "blur")}
    for name in (name for name in ("concentration", "length") if table.states(name)):
        if table.has_several(name):
            raise ValueError(f"{table.table.path} has intensities at several {name}s: make a table for each.")
        _overruled(table, settings, name, values := table.column(name, with_errors=False).values)
        found[name] = amount(np.nanmax(values), name)
    if found["length"] is None or settings["plus_end"] not in ("left", "right"):
        raise ValueError(
            "A profile needs its `length` (--length 2.8um), and `plus_end` (--plus-end) left or right."
        )
    return found


def _along(
    table: Measurements, settings: Options, keys: dict[str, np.ndarray], measured: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int, tuple[str, ...]]:
    """The rows in range, by an x that rises toward the minus end; that x; its sign in the table; a note."""
    x, sign = table.column("x", with_errors=False).values, 1 if settings["plus_end"] == "left" else -1
    kept = _complete(table, {"position": x} | keys, measured)
    rows, notes = np.flatnonzero(kept), list[str]()
    rows = rows[within(x[rows], settings["range"], notes, "rows")]
    rows = rows[np.argsort(sign * x[rows], kind="stable")]
    return rows, sign * x[rows], sign, tuple(notes)


def _profile(table: Measurements, name: str, settings: Options) -> Experiment:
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


def _kymograph(table: Measurements, name: str, settings: Options) -> Experiment:
    given, time = _of_filaments(table, settings), table.column("time", with_errors=False).values
    intensity = table.column("intensity")
    rows, x, sign, notes = _along(table, settings, {"time": time}, ~np.isnan(intensity.values))
    if time[rows].min() < 0 or not time[rows].max():
        raise ValueError(
            f"{name}: times count from when the motors are let in, so they must rise from 0 or later."
        )
    (places, place), (times, frame) = (np.unique(v, return_inverse=True) for v in (x, time[rows]))
    if len(places) * len(times) > _SPARSEST * len(rows) or not np.ptp(intensity.values[rows]):
        raise ValueError(
            f"{name}: a kymograph needs varying intensities, at the same positions at each time."
        )
    pixels, shape = frame * len(places) + place, (len(times), len(places))

    def averaged(values: np.ndarray, power: int) -> np.ndarray:
        """Over the rows of one pixel."""
        total, count = (
            np.bincount(pixels, v, np.prod(shape)).reshape(shape) for v in (values[rows] ** power, None)
        )
        return total ** (1 / power) / np.where(count, count, np.nan)

    errors = None if intensity.errors is None else averaged(intensity.errors, 2)
    given |= {"name": name, "notes": notes, "places": places, "sign": sign, "rows": pixels}
    return Kymograph.of(averaged(intensity.values, 1), errors, times, **given)


def kind_of(table: Measurements) -> str:
    moving = any(map(table.has, MotilityTable.labels)) or not table.has("x")
    of_motility = [(k, "motility") for k in ("concentration", *["amount"] * table.states("amount"))]
    for quantity, kind in (("jam", "jam"), *of_motility * moving, ("x", "profile")):
        if table.has(quantity):
            return "kymograph" if kind == "profile" and table.has_several("time") else kind
    raise ValueError(
        f"{table.table.path} has no column for a position (x), a concentration or a jam length; its columns "
        f"are {', '.join(table.table.header) or 'unnamed'}. Name one, as in --column x=NAME or --column x=1."
    )


READERS = {"profile": _profile, "kymograph": _kymograph, "motility": _motility, "jam": _jam}
