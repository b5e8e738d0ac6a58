"""From the spots in a file to tracks along filaments, with an account of all that is assumed or left out."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxnet import _units
from jaxnet._checks import whole_number
from jaxnet._files import films
from jaxnet._files.tracks import Spots
from jaxnet._laboratory import walking
from jaxnet._laboratory.frames import film_of, frames_of
from jaxnet._laboratory.pausing import TrackSteps
from jaxnet._laboratory.placing import NEAR, forward, on_a_line, on_filaments
from jaxnet._laboratory.runs import Runs, without
from jaxnet._laboratory.settings import microns_of
from jaxnet._laboratory.survival import Tracks
from jaxnet._network import patches_of, wiring_of
from jaxnet._network.paths import spans
from jaxnet._types import Options

_TOGETHER = 0.9, 10  # a share of the tracks, and a number, that cannot all have landed in the first frame
_TURNING = 0.1, 3  # likewise, from which those that turn round are no accident
_BUSY = 5  # tracks on a mean filament, from which under 1% of the filaments have none


def _tracks(spots: Spots) -> np.ndarray:
    track = spots.names("track") if spots.has("track") else np.arange(spots.table.size)
    if len(np.unique(named := track[track >= 0])) == len(named):
        raise ValueError(
            f"{spots.table.path} has spots but no tracks: no two belong together. Link them in a tracker, or "
            "name the column of tracks with --column track=NAME."
        )
    return track


def _places(spots: Spots, settings: Options) -> np.ndarray:
    """Without a coordinate that never changes, unless a `net` needs it."""
    pixel, net = settings["pixel"], settings["net"]
    if pixel and not spots.in_pixels() and getattr(net, "unit", None) != _units.PIXEL:
        spots.table.remarks.append("Nothing is in pixels, so `pixel` (--pixel) is not used.")
    axes = {k: spots.amounts(k, "length", pixel) for k in "xyz" if k == "x" or spots.has(k)}
    return np.stack(
        [v for k, v in axes.items() if k == "x" or len(np.unique(v)) > 1 or (k == "y" and net)], 1
    )


def _spots(spots: Spots, settings: Options) -> tuple[Runs, np.ndarray, np.ndarray, float]:
    """In order; each row's place and film; and the frames' interval. A track ends where it splits.

    Rows are one track if they have the same film, filament and name.
    """
    track = _tracks(spots)
    filament = spots.names("filament") if spots.has("filament") and settings["net"] is None else 0 * track
    spots.check_units(("time", "time", settings["interval"]), ("x", "length", settings["pixel"]))
    time, places = spots.amounts("time", "time", settings["interval"]), _places(spots, settings)
    said = spots.names("film") if spots.has("film") else 0 * track
    said *= np.mean(said < 0) < 0.5  # a column that is mostly empty names nothing
    lone, blank = (track < 0) | (filament < 0) | (said < 0), np.isnan(time) | np.isnan(places).any(1)
    spots.left_out(lone, "those spots belong to no track")
    spots.left_out(blank & ~lone, "no time or position is given")
    rows, film = np.flatnonzero(~lone & ~blank), 0 * track
    if len(np.unique(time[rows])) < 2:
        raise ValueError(f"{spots.table.path} has no spots at two times. Check the columns.")
    own = films.joined(filament[rows], track[rows])
    named = np.unique(said[rows], return_inverse=True)[1]
    usable = named.any() and films.keeps_tracks(named, own)
    film[rows] = named if usable else films.unnamed(spots.table, rows, own, time[rows])
    order = np.lexsort((time[rows], own := films.joined(film[rows], own)))
    rows, own = rows[order], own[order]
    if not np.any((np.diff(own) == 0) & (np.diff(time[rows]) > 0)):
        raise ValueError(f"{spots.table.path} has no track with spots at two times. Check the columns.")
    frame, interval = frames_of(spots, time[rows], own, film[rows], settings["interval"])
    runs = Runs(own, frame, places[rows, 0], films.joined(film[rows], filament[rows]), own >= 0, rows)
    goes_on, frames, _ = runs.steps()
    whole = runs.always(~goes_on | (frames > 0))
    if splits := len(np.unique(own[~whole])):
        spots.table.remarks.append(
            f"{splits} tracks have two spots in one frame, and are followed only until then. If those are on "
            "different filaments or in different films, add a column `filament` or `film`."
        )
    # One spot of the split stays, so that the track is not taken to end there.
    kept = whole | np.r_[True, whole[:-1] | ~goes_on[:-1]]
    return runs._replace(followed=whole).picked(kept), places, film, interval


def _concentration(spots: Spots, settings: Options) -> float | None:
    if not spots.has("concentration"):
        return settings["concentration"]
    values = spots.amounts("concentration", "concentration")
    if len(found := np.unique(values[~np.isnan(values)])) != 1 or not found[0] > 0:
        raise ValueError(f"{spots.table.path} needs one concentration above zero: make a table for each.")
    if settings["concentration"] is not None and not np.isclose(settings["concentration"], found[0]):
        spots.table.remarks.append("It has its own concentration, so `concentration` is not used.")
    return float(found[0])


def _placed(
    spots: Spots, runs: Runs, places: np.ndarray, film: np.ndarray, settings: Options, notes: list[str]
) -> tuple[Runs, np.ndarray | None]:
    """With x along the filaments, whose lengths count once for each film."""
    path, net, remarks = spots.table.path, settings["net"], spots.table.remarks
    if places.shape[1] == 1:
        if net is not None:
            raise ValueError(
                f"{path} has one coordinate, and `net` (--net) needs x and y. Give `length` instead."
            )
        return on_a_line(spots, runs, settings)
    for name in (name for name in ("length", "plus_end", "origin") if settings[name] is not None):
        raise ValueError(f"{path} has tracks in a plane, so `{name}` says nothing. Give their `net` (--net).")
    if net is None:
        notes.append("Each track is taken as straight, and a bend lowers its speed.")
        return walking.along_lines(runs, places[runs.row]), None
    runs, lengths = on_filaments(runs, places[runs.row], net, microns_of(net, settings["pixel"]))
    runs = without(runs, runs.filament < 0, f"begin over {NEAR} µm from any filament", remarks)
    if patches_of(net) or wiring_of(net).is_open:
        remarks.append("Tracks use only the lines of `net`, and none of its rates.")
    notes.append("A track is followed until it leaves its filament. Losses at crossings count as detachment.")
    filament = np.where(runs.filament < 0, runs.filament[runs.first], runs.filament)
    return runs._replace(filament=filament + len(lengths) * film[runs.row]), np.tile(lengths, film.max() + 1)


def _on_first_filaments(spots: Spots, runs: Runs, film: np.ndarray) -> Runs:
    """Where a track's name goes on along another filament, it has neither ended nor landed."""
    name = films.joined(film[runs.row], spots.names("track")[runs.row])
    order = np.lexsort((runs.frame, name))
    crosses = (
        (np.diff(name[order]) == 0) & (np.diff(runs.frame[order]) == 1) & (np.diff(runs.track[order]) != 0)
    )
    in_order = Runs(name[order], *runs.picked(order)[1:])
    stays, leaves = np.empty((2, len(order)), bool)
    stays[order], leaves[order] = in_order.always(np.r_[True, ~crosses]), np.r_[crosses, False]
    # As at a split, one more spot shows that the motor was still there.
    spot, later = spans(stays * (1 + leaves))
    runs = runs.picked(spot)
    return runs._replace(frame=runs.frame + later, followed=runs.followed & (later == 0))


def _labelled(spots: Spots, given: float | None) -> float:
    own = spots.share("labelled")
    if own and given and not np.isclose(own, given):
        spots.table.remarks.append("It has its own labelled share, so `labelled` is not used.")
    return own or given or 1.0


def _count_in(spots: Spots, name: str) -> int:
    """The different entries in the column of this name, if there is one."""
    column = spots.table.find(name)
    return 0 if column is None else len(set(spots.table.cells(column)) - {""})


def _have_landings(runs: Runs, remarks: list[str]) -> bool:
    starts = runs.frame[np.unique(runs.first)]
    together = np.sum(starts == starts.min()) >= max(_TOGETHER[0] * len(starts), _TOGETHER[1])
    if together:
        remarks.append(
            "All tracks begin together, as if each one's time counted from its own start. So landings cannot "
            "be counted, and `attachment` is not fitted."
        )
    return not together


def _second_kind(
    runs: Runs, lengths: np.ndarray | None, tracks_of: Callable[[Runs], Tracks], remarks: list[str]
) -> Tracks | None:
    """Of tracks that run backward, with x toward the minus end."""
    count, own = len(np.unique(runs.track)), list[str]()
    runs = runs._replace(x=(0 if lengths is None else lengths[runs.filament]) - runs.x)
    try:
        found = tracks_of(walking.walkers(runs, lengths, own))
    except ValueError as error:
        remarks.append(f"Left out {count} tracks that run backward. {error}")
        return None
    remarks.append(f"The {count} tracks that run backward are a second kind: see the fit's `backward`.")
    return dataclasses.replace(found, cautions=tuple(own))


def _reverse(runs: Runs, interval: float, remarks: list[str]) -> bool:
    """Whether many tracks turn round, at rates that can be told."""
    if (count := walking.turning(runs)) < _TURNING[1]:
        return False
    runs = runs.in_every_frame()
    are_many = count >= _TURNING[0] * len(np.unique(runs.track))
    if are_many and TrackSteps.of(runs, runs.paired(), runs.frame < 0, interval, turn=True).switch:
        return True
    remarks.append(f"{count} tracks turn round, too few or too unevenly to fit that. It lowers `speed`.")
    return False


def read(spots: Spots, settings: Options) -> Tracks:
    path, net, remarks, notes = spots.table.path, settings["net"], spots.table.remarks, list[str]()
    along = spots.choose_place(in_plane=net is not None) and net is None
    runs, places, films_of_rows, interval = _spots(spots, settings)
    if along:
        runs = _on_first_filaments(spots, runs, films_of_rows)
        notes.append("A track is followed until it leaves its filament.")
        if len(np.unique(runs.track)) < _BUSY * len(np.unique(runs.filament)):
            remarks.append(
                "Filaments have so few tracks that some may have none. Those are not in the table, which "
                "raises `attachment`. To count them, give the `net` (--net)."
            )
    film, chords = film_of(spots, runs, interval, settings, notes), places.shape[1] > 1 and net is None
    runs, lengths = _placed(spots, runs, places, films_of_rows, settings, notes)
    age = runs.frame - runs.frame[runs.first]
    short = (age + 1 < film.shortest) & ~runs.steps()[0] & (runs.followed | (net is not None))
    runs = without(runs, np.isin(runs.track, runs.track[short]), f"span under {film.shortest} frames", notes)
    every = runs if chords else forward(runs, lengths, settings, remarks)
    turn = not chords and _reverse(every, interval, remarks)
    back = walking.backward(every) & (not chords and not turn)
    runs = walking.walkers(every.picked(~back), lengths, remarks, turn)
    timed = np.ones(spots.table.size, bool)
    if chords:
        timed[runs.row] = walking.timed(runs, places[runs.row], path)
        if brief := len(np.unique(runs.track[~timed[runs.row]])):
            notes.append(f"{brief} tracks are too brief to show their direction, and count only for losses.")
    if lengths is None:
        lacking = "`net` (--net)" if chords else "`length` (--length)"
        if settings["volume"] is not None:
            raise ValueError(f"With a `volume`, tracks need {lacking}.")
        remarks.append(
            f"Without {lacking}, landings cannot be counted, and a motor that reaches a plus end counts as "
            "detaching: `detachment` is too high unless the filaments are much longer than the runs."
        )
    if settings["bleaching"] is None:
        notes.append("Without `bleaching`, `detachment` includes it.")
    lanes = net.lanes if settings["lanes"] is None and net and net.lanes > 1 else settings["lanes"]
    if lanes is None and lengths is not None:
        notes.append("Without `lanes`, all motors are taken to share one protofilament.")
    if lanes is None and lengths is not None and (count := _count_in(spots, "lane")) > 1:
        remarks.append(f"It names {count} lanes. Without `lanes`, `attachment` is that of all together.")
    if (count := _count_in(spots, "kind")) > 1:
        remarks.append(f"It names {count} kinds, which a fit takes for one motor. Make a table for each.")
    if count := films_of_rows.max():
        notes.append(f"It pools {count + 1} films, which are taken to last equally long.")
    more: dict[str, Any] = {
        "name": Path(path).name,
        "concentration": _concentration(spots, settings),
        "bleaching": settings["bleaching"] or 0.0,
        "labelled": _labelled(spots, settings["labelled"]),
        "lanes": whole_number("lanes", 1 if lanes is None else lanes, 1),
        "notes": (f"Frames are {interval:.4g} s apart.", *notes),
    }
    landings = lengths is not None and not turn and _have_landings(runs, remarks)
    tracks_of = functools.partial(
        Tracks.of, film=film, lengths=lengths, timed=timed, landings=landings, **more
    )
    others = _second_kind(every.picked(back), lengths, tracks_of, remarks) if back.any() else None
    return Tracks.of(runs, film, lengths, timed, landings, turn, backward=others, **more)
