"""From the spots in a file to tracks along filaments, with an account of all that is assumed or left out."""

from pathlib import Path

import numpy as np

from jaxnet import _units
from jaxnet._checks import whole_number
from jaxnet._files.tracks import Spots
from jaxnet._laboratory.placing import NEAR, along_chords, forward, on_a_line, on_filaments, without
from jaxnet._laboratory.runs import Film, Runs
from jaxnet._laboratory.settings import Settings, microns_of
from jaxnet._laboratory.survival import Tracks
from jaxnet._network import wiring_of

_OFF_FRAME = 0.25  # of the interval: a time further from any frame belongs to none


def _frames(
    spots: Spots, time: np.ndarray, track: np.ndarray, settings: Settings
) -> tuple[np.ndarray, float]:
    """Times may be rounded, so the interval comes from all the steps, and frames from step to step."""
    moments, interval = np.unique(time), settings["interval"]
    if interval is None:
        gaps = np.diff(time)[(np.diff(track) == 0) & (np.diff(time) > 0)]
        if not len(gaps):
            raise ValueError(f"{spots.table.path} has no track with spots at two times. Check the columns.")
        single = gaps[gaps < 1.5 * np.quantile(gaps, 0.1)]
        interval = single.mean()
    jumps = np.diff(moments) / interval
    if np.any((np.abs(jumps - np.rint(jumps)) > _OFF_FRAME) & (jumps < 1 / _OFF_FRAME)):
        raise ValueError(
            f"{spots.table.path}: its times are not those of frames {interval:.4g} s apart. Give the true "
            "`interval` (--interval), and make a table for each film."
        )
    frames = np.rint(moments[0] / interval) + np.r_[0, np.cumsum(np.rint(jumps))]
    return frames.astype(int)[np.searchsorted(moments, time)], float(interval)


def _film(spots: Spots, runs: Runs, interval: float, settings: Settings, notes: list[str]) -> Film:
    path, latest, duration, shortest = (
        spots.table.path,
        int(runs.frame.max()),
        settings["duration"],
        settings["shortest"],
    )
    if duration is None and (stated := spots.counts("duration")) is not None and not np.isnan(stated[0]):
        duration = (stated[0] + (runs.frame.min() if latest >= stated[0] else 0)) * interval
    if duration is None:
        notes.append(
            f"Without `duration`, the film is taken to end with the last spot, at {latest * interval:.4g} s."
        )
    elif runs.frame.min() < 0 or latest > duration / interval + 1:
        raise ValueError(
            f"{path} has times from {runs.frame.min() * interval:.6g} to {latest * interval:.6g} s, and the "
            f"film lasts from 0 to its `duration` (--duration), {duration:.6g} s. Correct one of them."
        )
    if shortest is None and spots.has("shortest"):
        frames = spots.counts("shortest")
        frames = (
            np.ceil(spots.amounts("shortest", "time") / interval - _OFF_FRAME / 10) + 1
            if frames is None
            else frames
        )
        shortest = int(np.nanmax(np.r_[1, frames]))
    if shortest is None:
        shortest = int((runs.frame - runs.frame[runs.first])[~runs.steps()[0]].min()) + 1
        notes.append(
            f"Without `shortest`, every track of {shortest} frames or more is taken to have been found."
        )
    last = latest if duration is None else max(latest, int(duration / interval + _OFF_FRAME) - 1)
    return Film(interval, last, whole_number("shortest", shortest, 1))


def _spots(spots: Spots, settings: Settings) -> tuple[Runs, np.ndarray, np.ndarray, float]:
    """In order, each with its place and its row; and the frames' interval. A track ends where it splits."""
    track, pixel = spots.names("track"), settings["pixel"]
    filament = spots.names("filament") if spots.has("filament") and settings["net"] is None else 0 * track
    spots.check_units(("time", "time", settings["interval"]), ("x", "length", pixel))
    if pixel and not spots.in_pixels() and getattr(settings["net"], "unit", None) != _units.PIXEL:
        spots.table.remarks.append("Nothing is in pixels, so `pixel` (--pixel) is not used.")
    time = spots.amounts("time", "time", settings["interval"])
    places = np.stack([spots.amounts(k, "length", pixel) for k in "xyz" if k == "x" or spots.has(k)], 1)
    places = places[
        :,
        [
            k
            for k, v in enumerate(places.T)
            if k == 0 or len(np.unique(v)) > 1 or (k == 1 and settings["net"])
        ],
    ]
    lone, blank = (track < 0) | (filament < 0), np.isnan(time) | np.isnan(places).any(1)
    spots.left_out(lone, "those spots belong to no track")
    spots.left_out(blank & ~lone, "no time or position is given")
    rows = np.flatnonzero(~lone & ~blank)
    rows = rows[np.lexsort((time[rows], track[rows], filament[rows]))]
    own = np.cumsum(np.r_[0, (np.diff(track[rows]) != 0) | (np.diff(filament[rows]) != 0)])[: len(rows)]
    frame, interval = _frames(spots, time[rows], own, settings)
    runs = Runs(own, frame, places[rows, 0], np.unique(filament[rows], return_inverse=True)[1], own >= 0)
    goes_on, frames, _ = runs.steps()
    whole = runs.always(~goes_on | (frames > 0))
    if splits := len(np.unique(own[~whole])):
        spots.table.remarks.append(
            f"{splits} tracks have two spots in one frame, and are followed only until then. If those are on "
            "different filaments, add a column `filament`."
        )
    # One spot of the split stays, so that the track is not taken to end there.
    kept = whole | np.r_[True, whole[:-1] | ~goes_on[:-1]]
    return runs._replace(followed=whole).picked(kept), places[rows[kept]], rows[kept], interval


def _concentration(spots: Spots, settings: Settings) -> float | None:
    if not spots.has("concentration"):
        return settings["concentration"]  # type: ignore[no-any-return]
    values = spots.amounts("concentration", "concentration")
    if len(found := np.unique(values[~np.isnan(values)])) != 1 or not found[0] > 0:
        raise ValueError(f"{spots.table.path} needs one concentration above zero: make a table for each.")
    if settings["concentration"] is not None and not np.isclose(settings["concentration"], found[0]):
        spots.table.remarks.append("It has its own concentration, so `concentration` is not used.")
    return float(found[0])


def read(spots: Spots, settings: Settings) -> Tracks:
    path, net, remarks, notes = spots.table.path, settings["net"], spots.table.remarks, list[str]()
    (runs, places, rows, interval), lengths = _spots(spots, settings), None
    film = _film(spots, runs, interval, settings, notes)
    if places.shape[1] == 1:
        if net is not None:
            raise ValueError(
                f"{path} has one coordinate, and `net` (--net) needs x and y. Give `length` instead."
            )
        runs, lengths = on_a_line(spots, runs, rows, settings)
    else:
        for name in (name for name in ("length", "plus_end", "origin") if settings[name] is not None):
            raise ValueError(
                f"{path} has tracks in a plane, so `{name}` says nothing. Give their `net` (--net)."
            )
        if net is None:
            runs = along_chords(runs, places)
            notes.append("Each track is taken as straight, and a bend lowers its speed.")
        else:
            runs, lengths = on_filaments(runs, places, net, microns_of(net, settings["pixel"]))
            runs = without(runs, runs.filament < 0, f"begin over {NEAR} µm from any filament", remarks)
            if wiring_of(net).decoration or wiring_of(net).is_open:
                remarks.append("Tracks use only the lines of `net`, and none of its rates.")
            notes.append(
                "A track is followed until it leaves its filament. Losses at crossings count as detachment."
            )
    age = runs.frame - runs.frame[runs.first]
    short = (age + 1 < film.shortest) & ~runs.steps()[0] & (runs.followed | (net is not None))
    runs = without(runs, np.isin(runs.track, runs.track[short]), f"span under {film.shortest} frames", notes)
    runs = forward(runs, lengths, settings, remarks)
    if lengths is None:
        lacking = "`length` (--length)" if places.shape[1] == 1 else "`net` (--net)"
        if settings["volume"] is not None:
            raise ValueError(f"With a `volume`, tracks need {lacking}.")
        remarks.append(
            f"Without {lacking}, landings cannot be counted, and a motor that reaches a plus end counts as "
            "detaching: `detachment` is too high unless the filaments are much longer than the runs."
        )
    if settings["bleaching"] is None:
        notes.append("Without `bleaching`, `detachment` includes it.")
    if (lanes := settings["lanes"]) is None and lengths is not None:
        notes.append("Without `lanes`, all motors are taken to share one protofilament.")
    return Tracks.of(
        runs,
        film,
        lengths,
        name=Path(path).name,
        concentration=_concentration(spots, settings),
        bleaching=settings["bleaching"] or 0.0,
        labelled=(settings["labelled"] or 1.0) * whole_number("lanes", 1 if lanes is None else lanes, 1),
        notes=(f"Frames are {interval:.4g} s apart.", *notes),
    )
