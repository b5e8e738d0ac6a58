"""From the spots in a file to tracks along filaments, with an account of all that is assumed or left out."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxnet import _imaging, _units
from jaxnet._checks import whole_number
from jaxnet._files.tracks import Spots
from jaxnet._laboratory.settings import Settings, microns_of, place
from jaxnet._laboratory.survival import Film, Runs, Tracks
from jaxnet._network import Network, Paths, wiring_of
from jaxnet._network.paths import spans

_OFF_FRAME = 0.25  # of the interval: a time further from any frame belongs to none
_NEAR = 0.25  # µm from its filament, beyond which a spot has left it: about a microscope's resolution
_SAMPLED = 0.05  # µm between the points of a filament, among which a spot's nearest is sought
_MOST_SAMPLES = 5_000_000
_BACKWARD = 4.0  # standard deviations of its steps, by which a track must run backward to be left out
_MAD = 1.4826  # the standard deviation of a Gaussian, over its median absolute deviation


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


def _without(runs: Runs, spots: np.ndarray, why: str, remarks: list[str]) -> Runs:
    if spots.all():
        raise ValueError(f"All tracks {why}. Check the settings, and the unit of the positions.")
    if count := len(np.unique(runs.track[spots])):
        remarks.append(f"Left out {count} tracks that {why}.")
    return runs.picked(~spots)


def _on_filaments(runs: Runs, places: np.ndarray, net: Network, unit: float) -> tuple[Runs, np.ndarray]:
    """Each track goes to the filament on which it stays longest from its start. Also their lengths."""
    from scipy.spatial import KDTree

    points, starts = _imaging.geometry(net)
    paths, owner = (
        Paths(unit * points, starts),
        np.unique(net.filament[: len(starts) - 1], return_inverse=True)[1],
    )
    _, first, last = paths.arcs()
    order, length = np.argsort(owner, kind="stable"), last - first
    lengths, before = np.bincount(owner, length), np.empty(len(owner))
    before[order] = np.cumsum(length[order]) - length[order] - (np.cumsum(lengths) - lengths)[owner[order]]
    if (counts := np.ceil(length / _SAMPLED).astype(int)).sum() > _MOST_SAMPLES:
        raise ValueError(f"The filaments are {length.sum():,.0f} µm long in all: too long. Check `pixel`.")
    segment, k = spans(counts)
    size = min(points.shape[1], places.shape[1])
    begin, end = (paths.along(segment, (k + half) / counts[segment])[:, :size] for half in (0, 1))
    middle, places = (begin + end) / 2, places[:, :size]
    # A further coordinate keeps filaments far apart, so that one tree finds the nearest point of any of them.
    apart = 10 * np.ptp(np.r_[middle, places], axis=0).sum() + 1
    nearest = owner[segment[KDTree(middle).query(places)[1]]]
    track, filament = np.divmod(np.unique(runs.track * len(lengths) + nearest), len(lengths))
    offset = np.searchsorted(runs.track, track)
    pair, rank = spans(np.searchsorted(runs.track, track, "right") - offset)
    spot = offset[pair] + rank
    tree = KDTree(np.c_[middle, apart * owner[segment]])
    distance, at = tree.query(np.c_[places[spot], apart * filament[pair]])
    chord = (end - begin)[at]
    share = np.sum((places[spot] - middle[at]) * chord, 1) / np.maximum(
        np.sum(chord**2, 1), _SAMPLED**2 / 100
    )
    x = before[segment[at]] + (k[at] + 0.5 + share) * (length / counts)[segment[at]]
    tried = Runs(pair, runs.frame[spot], x, filament[pair], runs.followed[spot])
    stays = tried.always(distance < _NEAR)
    best = np.lexsort((np.bincount(pair, stays * distance), -np.bincount(pair, stays), track))
    chosen = np.isin(pair, best[np.diff(track[best], prepend=-1) > 0])
    return tried._replace(
        track=track[pair],
        followed=tried.followed & stays,
        filament=np.where(stays[tried.first], tried.filament, -1),
    ).picked(chosen), lengths


def _along_chords(runs: Runs, places: np.ndarray) -> Runs:
    chord = places[np.searchsorted(runs.track, runs.track, "right") - 1] - places[runs.first]
    size = np.linalg.norm(chord, axis=1)
    return runs._replace(x=np.sum((places - places[runs.first]) * chord, 1) / np.where(size > 0, size, 1))


def _on_a_line(spots: Spots, runs: Runs, rows: np.ndarray, settings: Settings) -> tuple[Runs, Any]:
    """Positions count from the filament's left end, which is at `origin`."""
    x, lengths = runs.x - place(settings["origin"], 1)[0], None
    if spots.has("length"):
        lengths, own = (
            np.zeros(runs.filament.max() + 1),
            spots.amounts("length", "length", settings["pixel"])[rows],
        )
        lengths[runs.filament] = own
        if not np.all((own > 0) & (lengths[runs.filament] == own)):
            raise ValueError(
                f"{spots.table.path} needs one length for each filament: add a column `filament`."
            )
        if settings["length"] is not None and not np.allclose(own, settings["length"]):
            spots.table.remarks.append(
                "It has its own column of lengths, so `length` (--length) is not used."
            )
    elif settings["length"] is not None:
        lengths = np.full(runs.filament.max() + 1, settings["length"])
    if lengths is not None and np.any((x < -2 * _NEAR) | (x > lengths[runs.filament] + 2 * _NEAR)):
        raise ValueError(
            f"{spots.table.path} has positions from {runs.x.min():.4g} to {runs.x.max():.4g} µm, beyond the "
            "filament. Correct its `length`, or give the place of its left end as `origin` (--origin)."
        )
    return runs._replace(x=x), lengths


def _forward(runs: Runs, lengths: Any, settings: Settings, remarks: list[str]) -> Runs:
    """Each filament is turned so that most of its tracks run forward. The rest are another motor's."""
    goes_on, frames, moved = runs.steps()
    used = goes_on & runs.followed & np.roll(runs.followed, -1)
    back = np.bincount(runs.filament, moved * used, 1 if lengths is None else len(lengths)) < 0
    if (plus_end := settings["plus_end"]) and (np.sum(moved * used) < 0) != (plus_end == "left"):
        raise ValueError(f"The tracks run away from the {plus_end}: check `plus_end` (--plus-end).")
    if turned := int(np.sum(back != (plus_end == "left"))) * bool(plus_end or settings["net"]):
        remarks.append(
            f"On {turned} filaments the tracks run toward the minus end, so those are turned round."
        )
    end = 0 if lengths is None else lengths[runs.filament]
    runs = runs._replace(x=np.where(back[runs.filament], end - runs.x, runs.x))
    moved = runs.steps()[2] * used
    each = (moved / np.maximum(frames, 1))[used]
    spread = _MAD * np.median(np.abs(each - np.median(each))) if used.any() else 0
    net, time = np.bincount(runs.track, moved), np.bincount(runs.track, frames * used)
    return _without(runs, (net < -_BACKWARD * spread * np.sqrt(time))[runs.track], "run backward", remarks)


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
        runs, lengths = _on_a_line(spots, runs, rows, settings)
    else:
        for name in (name for name in ("length", "plus_end", "origin") if settings[name] is not None):
            raise ValueError(
                f"{path} has tracks in a plane, so `{name}` says nothing. Give their `net` (--net)."
            )
        if net is None:
            runs = _along_chords(runs, places)
            notes.append("Each track is taken as straight, and a bend lowers its speed.")
        else:
            runs, lengths = _on_filaments(runs, places, net, microns_of(net, settings["pixel"]))
            runs = _without(runs, runs.filament < 0, f"begin over {_NEAR} µm from any filament", remarks)
            if wiring_of(net).decoration or wiring_of(net).is_open:
                remarks.append("Tracks use only the lines of `net`, and none of its rates.")
            notes.append(
                "A track is followed until it leaves its filament. Losses at crossings count as detachment."
            )
    age = runs.frame - runs.frame[runs.first]
    short = (age + 1 < film.shortest) & ~runs.steps()[0] & (runs.followed | (net is not None))
    runs = _without(runs, np.isin(runs.track, runs.track[short]), f"span under {film.shortest} frames", notes)
    runs = _forward(runs, lengths, settings, remarks)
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
