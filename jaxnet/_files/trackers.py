"""Tracks that are not saved as tables: TrackMate's two kinds of XML, and KymoButler's JSON."""

import json
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element

from jaxnet._files import text
from jaxnet._files.edges import Records
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table

XML, JSON = r"\A\s*<", r"\A\s*\{"
DURATION = "film duration"  # a column that only these tables have


def _table(path: str, header: list[str], rows: Sequence[Sequence[object]]) -> Table:
    if not rows:
        raise ValueError(f"{path} has no track. Save it again after linking the spots.")
    return Records(path, header, [list(map(str, row)) for row in rows], list(range(1, len(rows) + 1)), ".")


def _header(space: str | None, time: str | None) -> list[str]:
    return ["track", "frame", f"time ({time})", *(f"{axis} ({space})" for axis in "xyz")]


def _exported(root: Element, path: str) -> Table:
    """`t` counts frames, whatever the unit of time."""
    interval = float(root.attrib["frameInterval"])
    rows = [
        (k, spot.attrib["t"], interval * float(spot.attrib["t"]), *(spot.get(axis, "0") for axis in "xyz"))
        for k, particle in enumerate(root.iter("particle"))
        for spot in particle.iter("detection")
    ]
    return _table(path, _header(root.get("spaceUnits"), root.get("timeUnits")), rows)


def _session(root: Element, path: str) -> Table:
    """A track lists its edges, and only those in `FilteredTracks` count."""
    model, film = next(root.iter("Model")), root.find("Settings/BasicSettings")
    spots = {spot.get("ID"): spot.attrib for spot in model.iter("Spot")}
    tracks, chosen = list(model.iter("Track")), {one.get("TRACK_ID") for one in model.iter("TrackID")}
    kept = [one for one in tracks if one.get("TRACK_ID") in chosen or model.find("FilteredTracks") is None]
    frames = "" if film is None else int(film.attrib["tend"]) + 1  # frames count from the film's first
    rows = [
        (track.get("TRACK_ID"), spots[k]["FRAME"], *(spots[k][f"POSITION_{axis}"] for axis in "TXYZ"), frames)
        for track in kept
        for k in dict.fromkeys(edge.get(f"SPOT_{end}_ID") for edge in track for end in ("SOURCE", "TARGET"))
    ]
    header = _header(model.get("spatialunits"), model.get("timeunits"))
    table = _table(path, [*header, f"{DURATION} (frames)"], rows)
    if len(kept) < len(tracks):
        table.remarks.append(
            f"Only {len(kept)} of its {len(tracks)} tracks pass its filter, and the others are left out. A "
            "filter on anything but the shortest duration biases the rates."
        )
    return table


def _kymobutler(saved: Any, path: str) -> Table:
    """Groups of tracks, in pixels that count from 1. A track is its spots, or has them as `points`."""
    tracks = [one["points"] if isinstance(one, dict) else one for group in saved.values() for one in group]
    rows = [(k, spot["time"] - 1, spot["space"] - 0.5) for k, track in enumerate(tracks) for spot in track]
    return _table(path, ["track", "frame", "x (pixels)"], rows)


def tracked(sheet: Sheet) -> Table:
    root = text.xml_tree(sheet.text, sheet.path) if sheet.shows(XML) else None
    try:
        if root is None:
            return _kymobutler(json.loads(sheet.text), sheet.path)
        return {"Tracks": _exported, "TrackMate": _session}[root.tag](root, sheet.path)
    except (LookupError, TypeError, StopIteration, AttributeError, RecursionError, ValueError) as error:
        if str(error).startswith(sheet.path):
            raise
        what = "KymoButler's JSON" if root is None else "TrackMate's XML"
        raise ValueError(f"{sheet.path} is damaged, or not {what} of tracks. Export it again.") from None
