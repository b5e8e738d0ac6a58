"""Traced filaments as programs list them, a row for each point: SOAX and Cytosim."""

import re
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxnet import _units
from jaxnet._files.cells import is_number
from jaxnet._network import Labels
from jaxnet._network.meetings import Listed

SOAX = r"^(intensity-scaling|snake-point-spacing)\b"
CYTOSIM = r"^% *(report +fiber|fiber +f\d|(identity|id)\b.*pos_?X)"
_GROUPING, _SPACING = 4.0, 1.0  # pixels: SOAX's defaults, for a file that lacks its settings

Lines = dict[Hashable, Any]
"""Each filament's points, by its name in the file."""


class TracedFile(NamedTuple):
    """`polarity` is what the format says of the order of points. `poles` are points that the file marks.

    `junctions` are those that it lists, by frame, and `origin` says which columns were taken. A frame's
    `labels` are those of all its points, in order.
    """

    frames: dict[Hashable, Lines]
    polarity: Literal["minus end first", "unstated", "none"]
    unit: str | None = None
    poles: Sequence[Sequence[float]] | np.ndarray = ()
    junctions: Mapping[Hashable, Listed] = MappingProxyType({})
    origin: str = ""
    labels: Mapping[Hashable, Labels] = MappingProxyType({})


def _point(cells: list[str], count: int, path: str, line: int) -> list[float]:
    try:
        if len(cells) >= count:
            return [float(cell) for cell in cells[:count]]
    except ValueError:
        pass
    raise ValueError(f"{path}, line {line}: a point needs {count} coordinates. Use the program's own output.")


def _setting(text: str, name: str, default: float) -> float:
    found = re.search(rf"^{name}\s+(\d+\.?\d*)", text, re.MULTILINE | re.IGNORECASE)
    return float(found[1]) if found else default


def soax(text: str, path: str) -> TracedFile:
    """Rows of snake, point, x, y, z, and then junctions in brackets.

    #1 begins an open snake, and #0 a closed one. `$frame` ends a frame.
    """
    frames: dict[Hashable, Lines] = {}
    junctions: dict[Hashable, list[list[float]]] = {}
    snakes: Lines = {}
    rings: set[str] = set()
    closed = False

    def finished() -> Lines:
        return {name: points + points[: name in rings] for name, points in snakes.items()}

    for number, line in enumerate(text.splitlines(), 1):
        first, *cells = line.split() or [""]
        if first.lower() == "tracks":
            break
        if first.startswith("$"):
            frames[len(frames)], snakes, rings = finished(), {}, set()
        elif first.startswith("#"):
            closed = first == "#0"
        elif first.startswith("["):
            place = re.sub(r"[][,]", " ", line).split()
            junctions.setdefault(len(frames), []).append(
                [*_point(place, max(len(place), 2), path, number), 0][:3]
            )
        elif first.isdecimal():
            snakes.setdefault(first, []).append(_point(cells[1:], 3, path, number))
            rings |= {first} if closed else set()
        elif sum(map(is_number, cells)) > 2:
            raise ValueError(f"{path}, line {number}: a point begins with its snake's number. Correct it.")
    frames |= {len(frames): finished()} if snakes or not frames else {}
    near = (
        _setting(text, "grouping-distance-threshold", _GROUPING),
        _setting(text, "snake-point-spacing", _SPACING),
    )
    listed = {frame: Listed(np.array(points), *near) for frame, points in junctions.items()}
    return TracedFile(frames, "none", _units.PIXEL, junctions=listed)


def cytosim(text: str, path: str) -> TracedFile:
    """`report fiber:point`: rows of a fibre's identity and a point, from the minus end on, in µm."""
    frames: dict[Hashable, Lines] = {}
    frame, axes = 0, 0
    for number, line in enumerate(text.splitlines(), 1):
        first, *cells = line.split() or ["%"]
        if found := re.match(r"\s*% *frame +(\d+)", line):
            frame = int(found[1])
        elif (found := re.match(r"\s*% *report +(\S+)", line)) and not found[1].startswith("fiber:point"):
            raise ValueError(f"{path} is Cytosim's `report {found[1]}`. Make it with `report fiber:point`.")
        elif first.startswith("%"):
            axes = len(re.findall(r"\bpos_?[xyz]\b", line, re.IGNORECASE)) or axes
        elif axes < 2:
            raise ValueError(
                f"{path}, line {number}: no header above it names posX and posY. Keep that line."
            )
        else:
            frames.setdefault(frame, {}).setdefault(first, []).append(_point(cells, axes, path, number))
    return TracedFile(frames or {0: {}}, "minus end first", "µm")
