"""Traced filaments as programs list them, a row for each point: SOAX, Cytosim, and plain tables."""

import re
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxnet._files import units
from jaxnet._files.cells import is_number, whole
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table

SOAX = r"^(intensity-scaling|snake-point-spacing)\b"
CYTOSIM = r"^% *(report +fiber|fiber +f\d|identity\b.*posX)"
_FILAMENTS = (
    "filament",
    "fiber",
    "fibre",
    "microtubule",
    "mt",
    "snake",
    "track",
    "trace",
    "segment",
    "line",
    "contour",
)
_IDS = (
    *(name + end for name in _FILAMENTS for end in ("", " id", "s")),
    "id",
    "ids",
    "identity",
    "label",
    "object",
)
_AXIS = re.compile(
    r"(?:pos|position|coord)? ?([xyz])(?: ?(?:coord|coordinate|pos|position))?(?: (?:in )?(\w+))?"
)

Lines = dict[Any, Any]
"""Each filament's points, by its name in the file."""


class Traces(NamedTuple):
    """`polarity` is what the format says of the order of points. `poles` are points that the file marks."""

    frames: dict[Any, Lines]
    polarity: Literal["minus end first", "unstated", "none"]
    unit: str | None = None
    poles: Any = ()


def _point(cells: list[str], count: int, path: str, line: int) -> list[float]:
    try:
        if len(cells) >= count:
            return [float(cell) for cell in cells[:count]]
    except ValueError:
        pass
    raise ValueError(f"{path}, line {line}: a point needs {count} coordinates. Use the program's own output.")


def soax(text: str, path: str) -> Traces:
    """Rows of snake, point, x, y, z. #1 begins an open snake, #0 a closed one; `$frame` ends a frame."""
    frames: dict[Any, Lines] = {}
    snakes: Lines = {}
    rings: set[str] = set()
    closed = False

    def finished() -> Lines:
        return {name: points + points[: name in rings] for name, points in snakes.items()}

    for number, line in enumerate(text.splitlines(), 1):
        first, *cells = line.split() or [""]
        if first == "Tracks":
            break
        if first.startswith("$"):
            frames[len(frames)], snakes, rings = finished(), {}, set()
        elif first.startswith("#"):
            closed = first == "#0"
        elif first.isdecimal():
            snakes.setdefault(first, []).append(_point(cells[1:], 3, path, number))
            rings |= {first} if closed else set()
    return Traces(frames | ({len(frames): finished()} if snakes or not frames else {}), "none", "pixel")


def cytosim(text: str, path: str) -> Traces:
    """`report fiber:point`: rows of a fibre's identity and a point, from the minus end on, in µm."""
    frames: dict[Any, Lines] = {}
    frame, axes = 0, 0
    for number, line in enumerate(text.splitlines(), 1):
        first, *cells = line.split() or ["%"]
        if found := re.match(r"\s*% *frame +(\d+)", line):
            frame = int(found[1])
        elif (found := re.match(r"\s*% *report +(\S+)", line)) and not found[1].startswith("fiber:point"):
            raise ValueError(f"{path} is Cytosim's `report {found[1]}`. Make it with `report fiber:point`.")
        elif first.startswith("%"):
            axes = len(re.findall(r"\bpos[XYZ]\b", line)) or axes
        elif axes < 2:
            raise ValueError(
                f"{path}, line {number}: no header above it names posX and posY. Keep that line."
            )
        else:
            frames.setdefault(frame, {}).setdefault(first, []).append(_point(cells, axes, path, number))
    return Traces(frames or {0: {}}, "minus end first", "µm")


def axes_of(header: list[str]) -> dict[str, tuple[int, str | None]]:
    """The column of each coordinate that a header names, and its unit."""
    matches = [_AXIS.fullmatch(" ".join(units.words(cell))) for cell in header]
    found = [(m[1], (k, m[2])) for k, m in enumerate(matches) if m]
    return dict(found) if len(dict(found)) == len(found) and {"x", "y"} <= dict(found).keys() else {}


def _names(table: Table, column: int) -> tuple[np.ndarray, list[Any]]:
    """Each row's index into the column's distinct names, in the order of the file."""
    codes, cells = table.coded(column)
    if cells is None:
        numbers, codes = np.unique(codes, return_inverse=True)
        cells = list(map(str, numbers.tolist()))
    if "" in cells:
        raise ValueError(
            f"{table.place(int(np.argmax(codes == cells.index(''))), column)} is empty: fill it in."
        )
    names = [cell if whole(cell) is None else whole(cell) for cell in cells]
    index = {name: k for k, name in enumerate(dict.fromkeys(names))}
    return np.array([index[name] for name in names])[codes], list(index)


def points(sheet: Sheet) -> Traces:
    """Columns id, x, y and perhaps z, in that order if there is no header; and perhaps a frame."""
    table = sheet.table(lambda cells: bool(axes_of(cells)))
    if table.header:
        named = axes_of(table.header)
        columns, written = zip(*(named[axis] for axis in "xyz" if axis in named), strict=True)
        filament = table.find(*_IDS)
    else:
        plain = table.width in (3, 4) and all(map(is_number, table.sample[0][1:]))
        columns, written, filament = tuple(range(1, table.width)), (None,), 0 if plain else None
    if filament is None:
        raise ValueError(f"{sheet.path} needs a header with the columns id, x, y and perhaps z: rename them.")
    if len(found := {unit and units.length_name(unit) for unit in written} - {None}) > 1:
        raise ValueError(
            f"{sheet.path} has coordinates in {' and '.join(sorted(map(str, found)))}: use one unit."
        )
    places = np.stack([table.numbers(k) for k in columns], 1)
    places = places[:, :2] if np.isnan(places[:, 2:]).all() else places
    for row, axis in np.argwhere(~np.isfinite(places))[:1]:
        raise ValueError(
            f"{table.place(row, columns[axis])} is missing or NaN: give it, or remove that point."
        )
    (owner, names), frame = _names(table, filament), table.find("frame", "time", "t", "time point")
    when, times = (0 * owner, [0]) if frame is None else _names(table, frame)
    counter = table.find("point", "point id", "point index", "order")
    first = np.full(len(names), table.size)
    np.minimum.at(first, owner, np.arange(table.size))
    order = np.lexsort((0 * owner if counter is None else table.numbers(counter), first[owner], when))
    frames: dict[Any, Lines] = {}
    for rows in np.split(order, np.flatnonzero(np.diff(owner[order]) | np.diff(when[order])) + 1):
        frames.setdefault(times[when[rows[0]]], {})[names[owner[rows[0]]]] = places[rows]
    return Traces(frames, "unstated", next(iter(found), None))
