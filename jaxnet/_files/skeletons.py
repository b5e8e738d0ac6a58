"""Branch tables of skeletonised images, from skan and from Fiji's AnalyzeSkeleton.

Which end of a branch comes first depends on the order of pixels, so neither has directions.
"""

from typing import Any

import numpy as np

from jaxnet._files.cells import key
from jaxnet._files.edges import Edges, records
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import SAMPLE, Table


def _is_skan(cells: list[str]) -> bool:
    names = set(map(key, cells))
    return {"nodeidsrc", "nodeiddst"} <= names and bool(
        {"branchdistance", "skeletonid", "branchtype"} & names
    )


def _is_fiji(cells: list[str]) -> bool:
    return {"v1x", "v1y", "v2x", "v2y"} <= set(map(key, cells))


def _skan(table: Table) -> Edges:
    ends = table.require("node_id_src"), table.require("node_id_dst")
    nodes: dict[str, dict[str, Any]] = {}
    for prefix in ("image_coord", "coord"):  # the latter, in the image's own unit, prevails
        for end, column in zip(("src", "dst"), ends, strict=True):
            axes = [k for axis in range(3) if (k := table.find(f"{prefix}_{end}_{axis}")) is not None]
            if len(axes) > 1:  # as in the image's array, x is the last axis
                places = zip(
                    table.cells(column),
                    *(table.numbers(table.take(k, "positions")).tolist() for k in axes[-2:]),
                    strict=True,
                )
                nodes |= {name: {"id": name, "x": x, "y": y} for name, y, x in places}
    listed = sorted(nodes.values(), key=lambda node: (len(node["id"]), node["id"]))
    length = None if table.find("branch_distance") is None else "branch_distance"
    undirected = np.zeros(table.size, bool)
    return Edges(table, records(table.path, ["id"], listed) if nodes else None, undirected, ends, length)


def _fiji(table: Table) -> Edges:
    """Its junctions have no ids: ends with equal coordinates, in one skeleton, are one."""
    numbers: dict[tuple[float, ...], int] = {}
    skeleton = table.find("Skeleton ID")
    groups, ends = (
        [0.0] * table.size
        if skeleton is None
        else np.nan_to_num(table.numbers(table.take(skeleton, "skeletons"))).tolist(),
        [],
    )
    for end in ("V1", "V2"):
        columns = [k for axis in "xyz" if (k := table.find(f"{end} {axis}")) is not None]
        places = np.stack([table.numbers(table.take(k, "positions")) for k in columns], 1)
        for row, axis in np.argwhere(~np.isfinite(places))[:1]:
            raise ValueError(f"{table.place(row, columns[axis])} has no number: give it, or remove the row.")
        ends.append(list(zip(groups, *places.T.tolist(), strict=True)))
    pairs = [[str(numbers.setdefault(end, len(numbers))) for end in pair] for pair in zip(*ends, strict=True)]
    rows = [row + pair for row, pair in zip(table.rows, pairs, strict=True)]
    named = Table(
        table.path, [*table.header, "first end", "second end"], rows, table.lines, table.decimal, table.above
    )
    named.taken = dict(table.taken)
    nodes = records(table.path, ["id"], [{"id": k, "x": end[1], "y": end[2]} for end, k in numbers.items()])
    length = None if table.find("Branch length") is None else "Branch length"
    return Edges(named, nodes, np.zeros(table.size, bool), (table.width, table.width + 1), length)


def skeleton(sheet: Sheet) -> Edges | None:
    """The branches, if the sheet holds such a table."""
    for is_header, read in ((_is_skan, _skan), (_is_fiji, _fiji)):
        if any(is_header(cells) for _, cells in sheet.top[:SAMPLE]):
            return read(sheet.table(is_header))
    return None
