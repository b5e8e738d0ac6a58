"""Tables of traced filaments, with a row for each point."""

import re
from collections.abc import Hashable

import numpy as np

from jaxnet import _units
from jaxnet._files import labels, ledger, stated
from jaxnet._files.cells import is_number, key, whole
from jaxnet._files.columns import named
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table
from jaxnet._files.traces import Lines, TracedFile
from jaxnet._network import Labels, Paths
from jaxnet._network.labels import Along
from jaxnet._network.paths import Curves


def _spellings(*names: str) -> tuple[str, ...]:
    return tuple(name + end for name in names for end in ("", " id", "s", " index", " number", " no"))


_FILAMENTS = ("filament", "fiber", "fibre", "microtubule", "mt", "snake", "track", "trace", "segment", "line")
_IDS = (*_spellings(*_FILAMENTS, "contour", "path", "roi"), "id", "ids", "identity", "label")
_OWNERS = _spellings("object", "cell", "group", "skeleton", "bundle")  # each may number its filaments anew
_FRAMES = ("frame", "time", "t", "time point", *_spellings("frame", "image")[1:])
_COUNTERS = ("point", "point id", "point index", "vertex index", "order")
_BEFORE, _AFTER = ("", "pos", "position", "coord"), ("", "coord", "coordinate", "pos", "position")  # an axis
_APART = "If a column tells filaments apart, call it `object`; if pictures, `frame`."
_LEAP = 2.0  # times a filament's longest other step, which tracing does not make
_LINES, _RINGS = ("line", "path"), ("polygon",)  # among napari's shapes


def axes_of(header: list[str]) -> dict[str, tuple[int, str | None]]:
    """The column of each coordinate that a header names, and its unit."""
    numbered = [k for k, cell in enumerate(header) if re.fullmatch(r"axis\d", key(cell))]
    if len(numbered) > 1:  # napari's, in which x comes last
        return {axis: (k, _units.PIXEL) for axis, k in zip("xyz", numbered[::-1], strict=False)}
    found = [
        (axis, (column, unit or None))
        for axis in "xyz"
        for column, unit in named(header, [a + axis + b for a in _BEFORE for b in _AFTER], str.isalnum)
    ]
    return dict(found) if len(dict(found)) == len(found) and {"x", "y"} <= dict(found).keys() else {}


def _names(table: Table, column: int) -> tuple[np.ndarray, list[Hashable]]:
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


def _filaments(table: Table, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Each row's filament, which these columns identify together; and their names."""
    if not columns:
        return np.zeros(table.size, int), ["1"]
    coded = [_names(table, table.take(k, "filaments")) for k in columns]
    joint = np.ravel_multi_index([codes for codes, _ in coded], [len(names) for _, names in coded])
    _, rows, owner = np.unique(joint, return_index=True, return_inverse=True)
    return owner, ["/".join(str(names[codes[row]]) for codes, names in coded) for row in rows]


def _check_keys(table: Table, line: np.ndarray) -> None:
    """If a filament's rows come in runs, which another column tells apart, they may be several filaments."""
    begins = np.r_[True, np.diff(line) != 0]
    runs = np.flatnonzero(begins)
    if len(runs) == len(np.unique(line)) or np.diff(runs, append=len(line)).max() < 2:
        return
    for column in (k for k in range(table.width) if k not in table.taken):
        codes = table.coded(column)[0]
        steady = not np.any(np.diff(codes)[~begins[1:]])
        if steady and len(np.unique(np.c_[line, codes][runs], axis=0)) > len(np.unique(line)):
            raise ValueError(
                f"{table.path}: the same filament comes again where {table.title(column)} differs. Call that "
                "column `frame` if it tells pictures apart, or `object` if filaments; or remove it."
            )


def _returned(table: Table, line: np.ndarray) -> np.ndarray:
    """How often each row's name has come before in other runs of rows, if those are other filaments.

    They are not if a counter orders the points, or if the filaments take turns row by row.
    """
    begins = np.r_[True, np.diff(line) != 0]
    own = line[begins]
    if len(own) == len(np.unique(own)) or table.find(*_COUNTERS) is not None:
        return 0 * line
    if np.diff(np.flatnonzero(begins), append=len(line)).min() < 2:
        return 0 * line
    order, before = np.argsort(own, kind="stable"), np.empty_like(own)
    before[order] = np.arange(len(own)) - np.searchsorted(own[order], own[order])
    row = np.flatnonzero(begins)[np.argmax(before > 0)]
    table.remarks.append(
        f"A filament's id returns in line {table.lines[row]}, and is taken to begin another. If its points "
        "go on there, number them in a column `point`."
    )
    return before[np.cumsum(begins) - 1]


def _places(table: Table, columns: tuple[int, ...], unit: str | None) -> np.ndarray:
    places = np.stack([table.numbers(table.take(k, "points", unit)) for k in columns], 1)
    places = places[:, :2] if np.isnan(places[:, 2:]).all() else places
    for row, axis in np.argwhere(~np.isfinite(places))[:1]:
        raise ValueError(
            f"{table.place(row, columns[axis])} is missing or NaN: give it, or remove that point."
        )
    return places


def _ordered(table: Table, line: np.ndarray) -> list[np.ndarray]:
    """The rows of each line, by their counter if they have one. Lines keep the order of the file."""
    counter, first = table.find(*_COUNTERS), np.full(line.max() + 1, table.size)
    count = np.arange(table.size) if counter is None else table.numbers(table.take(counter, "their order"))
    np.minimum.at(first, line, np.arange(table.size))
    order = np.lexsort((count, first[line]))
    same = np.diff(line[order]) == 0
    for row in order[1:][same & ~(np.diff(count[order]) > 0)][:1]:
        raise ValueError(
            f"{table.place(row, counter or 0)} is missing, or its filament has that number twice. If another "
            "column tells such filaments apart, call it `object` or `frame`."
        )
    return np.split(order, np.flatnonzero(~same) + 1)


def _labels(table: Table, places: np.ndarray, lines: list[np.ndarray]) -> Labels:
    """A label that changes just where a filament leaps may rather tell two filaments apart."""
    found = labels.further(table)
    if not found.columns or not lines:
        return found
    rows, starts = Paths(np.concatenate(lines), np.cumsum([0, *map(len, lines)]))
    along = Along(Curves.of(Paths(places[rows], starts)), found.picked(rows))
    line = np.repeat(np.arange(len(lines)), np.diff(starts))
    for name, values in along.labels.columns.items():
        table.take(table.header.index(name), "mean labels" if along.is_measured(values) else "labels")
        steps, cuts = np.diff(along.curves.arc), along.steps(values)
        others = np.r_[np.where(np.diff(line) == 0, steps, 0), 0]
        others[cuts] = 0
        usual = np.maximum.reduceat(others, starts[:-1])[line[cuts]]
        for point in cuts[(steps[cuts] > _LEAP * usual) & (usual > 0)][:1]:
            place = table.lines[rows[point + 1]]
            table.remarks.append(
                f"The label {name!r} changes in line {place}, where a filament leaps. {_APART}"
            )
    return found


def points(sheet: Sheet) -> TracedFile:
    """Columns id, x, y and perhaps z, in that order if there is no header; and perhaps a frame.

    A table of x and y alone is one filament.
    """
    table = sheet.table(lambda cells: bool(axes_of(cells)))
    if table.header:
        axes = axes_of(table.header)
        columns, written = zip(*(axes[axis] for axis in "xyz" if axis in axes), strict=True)
        found = [*(table.find(name) for name in _OWNERS), table.find(*_IDS)]
        keys = list(dict.fromkeys(k for k in found if k is not None))
        keys = keys or [k for k in [table.find("index")] if k is not None]
    else:
        has_ids = table.width in (3, 4) and all(map(is_number, table.sample[0][1:]))
        columns, written, keys = tuple(range(table.width > 2, table.width)), (), [0] * has_ids
    if not keys and not (table.width == 2 and (table.header or all(map(is_number, table.sample[0])))):
        raise ValueError(f"{sheet.path} needs a header with the columns id, x, y and perhaps z: rename them.")
    factor, unit = stated.of_columns(written, table.above, sheet.path)
    places, (owner, names) = factor * _places(table, columns, unit), _filaments(table, keys)
    frame = table.find(*_FRAMES, *["slice"] * (places.shape[1] == 2))  # beside a z, a slice is a depth
    when, times = (0 * owner, [0]) if frame is None else _names(table, table.take(frame, "frames"))
    line, shape = np.unique(when * len(names) + owner, return_inverse=True)[1], table.find("shape type")
    kinds = None if shape is None else table.cells(table.take(shape, "shapes"))
    ordered = _ordered(table, line)
    _check_keys(table, line)
    if (again := _returned(table, line)).any():
        ordered = _ordered(table, np.unique(line * (again.max() + 1) + again, return_inverse=True)[1])
    frames: dict[Hashable, Lines] = {time: {} for time in times}
    others: list[int] = []
    used: dict[Hashable, list[np.ndarray]] = {}
    for rows in ordered:
        if (kind := key(kinds[rows[0]]) if kinds else "line") in (*_LINES, *_RINGS):
            time, rows = times[when[rows[0]]], np.r_[rows, rows[: kind in _RINGS]]
            name, turn = names[owner[rows[0]]], again[rows[0]]
            frames[time][f"{name} ({turn + 1})" if turn else name] = places[rows]
            used.setdefault(time, []).append(rows)
        else:
            others += rows.tolist()
    ledger.rows_left_out(table, others, "those shapes are not lines")
    further = _labels(table, places, [rows for lines in used.values() for rows in lines])
    ledger.close(table, _APART, labels=True)
    marks = {time: further.picked(np.concatenate(lines)) for time, lines in used.items()}
    return TracedFile(frames, "unstated", unit, origin=ledger.summary(table), labels=marks)
