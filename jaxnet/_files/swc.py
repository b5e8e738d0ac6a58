"""Neurons in SWC: a row for each point, with its id, type, x, y, z, radius and parent."""

import math
import re
import statistics
from collections.abc import Callable
from typing import NamedTuple

from jaxnet._files import ledger, stated
from jaxnet._files.cells import is_comment, is_number, whole
from jaxnet._files.columns import named
from jaxnet._files.edges import Edges, records
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table
from jaxnet._network import Paths

_SOMA = 1  # the type of a point of the cell body
_COLUMNS = 7
_SCALED = r"# *scale\b(?!(\W+1(\.0*)?\b(?!\.))*\W*$)"  # a line "# SCALE x y z", unless all are 1


class _Point(NamedTuple):
    is_soma: bool
    place: tuple[float, ...]
    parent: int
    kind: float


def _table(sheet: Sheet) -> Table:
    table = sheet.table(lambda row: bool(named(row, ["x"])) and len(row) >= _COLUMNS)
    first = next((k for k, row in enumerate(table.sample) if all(map(is_number, row[:2]))), 0)
    return table.below(first, table.header) if first else table


def is_swc(sheet: Sheet) -> bool:
    """Whether the rows begin as SWC does: ids of their own, small types, and parents that are ids."""
    rows = [cells for _, cells in sheet.top if not is_comment(cells) and is_number(cells[0])]
    rows = [row for row in rows if len(row) >= _COLUMNS and all(map(is_number, row[:_COLUMNS]))]
    ids, kinds, parents = ([whole(row[k]) for row in rows] for k in (0, 1, 6))
    if len(rows) < 2 or None in (*ids, *kinds, *parents) or len(set(ids)) < len(ids):
        return False
    # The top of an unsorted file need not hold every parent.
    return -1 in parents and 2 * sum(map({*ids, -1}.__contains__, parents)) > len(rows)


def _points(table: Table, factor: float) -> dict[int, _Point]:
    path = table.path
    if table.width < _COLUMNS:
        raise ValueError(f"{path} needs the seven columns of SWC: id, type, x, y, z, radius, parent.")
    points: dict[int, _Point] = {}
    columns = [table.numbers(k).tolist() for k in (0, 1, 2, 3, 4, 6)]
    for row, (name, kind, *place, parent) in enumerate(zip(*columns, strict=True)):
        if not math.isfinite(name + parent + sum(place)) or name % 1 or parent % 1 or int(name) in points:
            raise ValueError(
                f"{path}, line {table.lines[row]}: a point needs all its numbers, and a whole id of its own."
            )
        points[int(name)] = _Point(kind == _SOMA, tuple(factor * v for v in place), int(parent), kind)
    for name, point in points.items():
        if point.parent > 0 and point.parent not in points:
            raise ValueError(
                f"{path}: point {name} has the parent {point.parent}, which is missing. Restore it, or "
                "make the parent -1."
            )
    if all(point.is_soma for point in points.values()):  # then the type says nothing
        return {name: point._replace(is_soma=False) for name, point in points.items()}
    return points


def _reached(start: int, neighbours: dict[int, list[int]], allowed: Callable[[int], bool]) -> list[int]:
    found, seen = [start], {start}
    for point in found:
        onward = [n for n in neighbours[point] if n not in seen and allowed(n)]
        seen.update(onward)
        found += onward
    return found


def _origins(points: dict[int, _Point], neighbours: dict[int, list[int]], path: str) -> list[list[int]]:
    """For each tree, the points that its segments run away from: its soma, or else its root.

    The soma is the connected run of soma points nearest the root. Others of that type are strays.
    """
    origins, seen = [], set()
    for root in (
        name for name, point in points.items() if point.parent not in points or point.parent == name
    ):
        tree = _reached(root, neighbours, lambda _: True)
        seen.update(tree)
        soma = next((name for name in tree if points[name].is_soma), None)
        origins.append([root] if soma is None else _reached(soma, neighbours, lambda n: points[n].is_soma))
    for name in (name for name in points if name not in seen):
        raise ValueError(f"{path}: the parents of point {name} lead in a circle. Give one the parent -1.")
    return sorted(origins, key=lambda origin: not points[origin[0]].is_soma)


def swc(sheet: Sheet) -> Edges:
    """Trees directed away from their somas. Unbranched runs become single segments with path lengths."""
    table = _table(sheet)
    factor, unit = stated.of_columns(map(stated.in_header, table.header[2:5]), table.above, sheet.path)
    points = _points(table, factor)
    neighbours: dict[int, list[int]] = {name: [] for name in points}
    for name, point in points.items():
        if point.parent in points and point.parent != name:
            neighbours[name].append(point.parent)
            neighbours[point.parent].append(name)
    row = {name: k for k, name in enumerate(points)}
    edges: list[dict[str, object]] = []
    lines: list[list[tuple[float, ...]]] = []
    lone: list[int] = []
    places: dict[str, tuple[float, ...]] = {}
    for origin in _origins(points, neighbours, sheet.path):
        label = str(origin[0]) if edges else "soma"
        seen, before = set(origin), len(edges)
        # Each neurite is measured from the very soma point that it leaves.
        leaving = [[point, n] for point in origin for n in neighbours[point] if n not in seen]
        stack = [(label, run) for run in sorted(leaving, key=lambda run: -row[run[1]])]
        seen.update(run[1] for run in leaving)
        junctions = {label: points[origin[0]].place}
        while stack:
            start, run = stack.pop()
            while len(onward := [n for n in neighbours[run[-1]] if n not in seen]) == 1:
                seen.update(onward)
                run += onward
            seen.update(onward)
            line = [points[point].place for point in run]
            if length := sum(map(math.dist, line, line[1:])):  # a fork on top of the last one joins it
                kind = statistics.mode(points[point].kind for point in run[1:])
                edges.append({"source": start, "target": str(run[-1]), "length": length, "type": kind})
                lines.append(line)
                start = str(run[-1])
                junctions[start] = line[-1]
            stack += [(start, [run[-1], n]) for n in reversed(onward)]
        places |= junctions if len(edges) > before else {}
        lone += [row[point] for point in origin] * (len(edges) == before)
    table.taken |= dict.fromkeys(range(_COLUMNS), ("points", unit))
    ledger.rows_left_out(table, lone, "no neurite leaves there")
    for number in (k for k, cells in table.above if re.match(_SCALED, " ".join(cells), re.IGNORECASE)):
        table.remarks.append(f"The scale in line {number} is not applied to the coordinates.")
    ledger.close(table, "")
    nodes = [{"id": label, "x": place[0], "y": place[1]} for label, place in places.items()]
    return Edges(
        records(sheet.path, ["source", "target"], edges),
        records(sheet.path, ["id"], nodes),
        length="length",
        labels=("type",),
        paths=Paths.of(lines) if lines else None,
        unit=unit or "µm",
        origin=f"the points of SWC, in {unit or 'µm, as it states no other unit'}",
    )
