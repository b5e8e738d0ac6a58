"""The three kinds of table that `jaxnet fit` reads, each turned into a prediction and its data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnet import Motor, observables
from jaxnet._cli.options import Options, number
from jaxnet._files import units
from jaxnet._files.measurements import Column, Measurements
from jaxnet._fitting import traces
from jaxnet._models.motor import hop_rate, site_count

_MOTILITY = {"speed": "speed (µm/s)", "run_length": "run length (µm)", "dwell_time": "dwell time (s)"}


_SOURCES = (("entry", "loading at the minus end"), ("attachment", "landing along the lattice"))


class Experiment(NamedTuple):
    """`predict` takes a motor and the other parameters. `guesses` are starts for the search: their
    names are what can be fitted, and `free` is what is by default."""

    x: np.ndarray
    x_label: str
    data: dict[str, Column]
    predict: Callable[[Motor, dict[str, Any]], dict[str, Any]]
    guesses: dict[str, float]
    free: list[str]
    notes: list[str]
    correlation: float = 0.0
    mechanisms: tuple[tuple[str, str], ...] = ()  # rates whose absence is worth a test, in words


def _against(
    table: Measurements, quantity: str, labels: dict[str, str]
) -> tuple[np.ndarray, dict[str, Column]]:
    """The rows that have this quantity, and the columns measured against it."""
    x = table.column(quantity, with_errors=False).values
    kept = ~np.isnan(x)
    columns = {label: table.column(name) for name, label in labels.items()}
    return x[kept], {
        k: Column(c.values[kept], None if c.errors is None else c.errors[kept]) for k, c in columns.items()
    }


def _typical(values: np.ndarray) -> float:
    sizes = np.abs(values[~np.isnan(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0


def motility(table: Measurements, motor: Motor, concentration: float, o: Options) -> Experiment:
    labels = {name: label for name, label in _MOTILITY.items() if table.has(name)} or {"speed": ""}
    x, data = _against(table, "concentration", labels)
    typical = {name: _typical(data[label].values) for name, label in labels.items()}
    speed = typical.get("speed", 0.5)
    detachment = 1 / typical.get("dwell_time", typical.get("run_length", 1.0) / speed)
    guesses = {"speed": speed, "attachment": detachment / _typical(x), "detachment": detachment}

    def predict(motor: Motor, _: dict[str, Any]) -> dict[str, Any]:
        found = observables.motility(motor, x)
        return {label: getattr(found, name) for name, label in labels.items()}

    return Experiment(x, "concentration (nM)", data, predict, guesses, list(guesses), [])


def jam(table: Measurements, motor: Motor, concentration: float, o: Options) -> Experiment:
    x, data = _against(table, "length", {"jam": (label := "jam length (µm)")})
    hop, passage = float(hop_rate(motor)), motor.speed / _typical(x)
    guesses = {"attachment": 0.1 * passage / concentration, "detachment": 0.3 * passage, "end": 0.02 * hop}
    notes = ["Errors of the filament lengths are not used."] * (table.column("length").errors is not None)
    return Experiment(
        x,
        "filament length (µm)",
        data,
        lambda motor, _: {label: observables.jam_length(motor, concentration, x)},
        guesses | {"entry": 0.01 * hop / concentration},
        list(guesses),
        notes,
    )


def _profile_data(table: Measurements, o: Options) -> tuple[traces.Profile, list[str]]:
    """The profile, along an x that rises from the plus end toward the minus end."""
    x = table.column("x", with_errors=False).values
    kept = ~np.isnan(x)
    if o["range"]:
        low, colon, high = o["range"].partition(":")
        if not colon:
            raise ValueError(f"--range takes FROM:TO in µm, as in 0:2.2; got {o['range']!r}.")
        kept &= (x >= number(low or "-inf", "--range")) & (x <= number(high or "inf", "--range"))
    x = x if o["plus_end"] == "left" else -x
    rows = np.flatnonzero(kept)[np.argsort(x[kept], kind="stable")]
    if len(rows) < 2:
        raise ValueError(
            f"Only {len(rows)} positions are left to fit: fewer points than parameters. Check --range."
        )
    if table.has("intensity"):
        values, errors = table.column("intensity")
        rows = rows[~np.isnan(values[rows])]
        return traces.Profile(x[rows], values[rows], None if errors is None else errors[rows], 0.0), []
    every = table.traces()[rows]
    shifted = o["align"] and every.shape[1] > 1
    profile = traces.averaged(x[rows], traces.aligned(x[rows], every) if shifted else every)
    note = f"Averaged {every.shape[1]} filaments{', aligned on their plus-end peaks' * shifted}."
    return profile, [
        note
        + f" Noise at neighbouring points has the correlation {profile.correlation:.2f}, which χ² allows for."
        * (profile.correlation > 0)
    ]


def profile(table: Measurements, motor: Motor, concentration: float, o: Options) -> Experiment:
    if not (o["length"] and o["plus_end"]):
        raise ValueError(
            "A profile needs the filament's --length, as in 2.8um, and --plus-end left or right."
        )
    length, hop = units.quantity(o["length"], "length", "--length"), float(hop_rate(motor))
    sites, sign = site_count(motor, length, None), 1 if o["plus_end"] == "left" else -1
    (x, mean, error, correlation), notes = _profile_data(table, o)
    if not len(x) or not np.ptp(mean):
        raise ValueError("The intensity is missing or the same everywhere, so there is nothing to fit.")
    spacing, peak = float(np.median(np.diff(x))) or length / 100, traces.first_peak(x, mean)
    guesses = {
        "entry": 0.03 * hop / concentration,
        "attachment": 0.05 * hop / sites / concentration,
        "end": 0.05 * hop,
        "scale": 2 * float(np.ptp(mean)),
        "background": float(mean.min()),
        "plus_end": sign * ((x[np.argmax(mean)] if peak is None else peak) - spacing),
    }
    extra = {"detachment": 0.3 * hop / sites, "blur": spacing}
    free = [*guesses, *["detachment"] * (motor.detachment is None), *["blur"] * (not o["blur"])]
    if o["blur"]:
        extra["blur"] = units.quantity(o["blur"], "length", "--blur")

    def predict(motor: Motor, p: dict[str, Any]) -> dict[str, Any]:
        place = length - (jnp.asarray(x) - sign * p["plus_end"])
        optics = {name: p[name] for name in ("blur", "scale", "background")}
        return {
            "intensity": observables.intensity(motor, place, concentration, length, sites=sites, **optics)
        }

    data = {"intensity": Column(mean, error)}
    return Experiment(
        sign * x, "position (µm)", data, predict, guesses | extra, free, notes, correlation, _SOURCES
    )


KINDS = {"profile": profile, "motility": motility, "jam": jam}
