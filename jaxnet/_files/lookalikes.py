"""Tells a list of edges from the other tables that could pass for one."""

import itertools
import re
import warnings
from collections.abc import Collection

import numpy as np

from jaxnet._files import amira, points, traces
from jaxnet._files.cells import filled, is_comment, is_number, normalised, whole
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import SAMPLE, Table

_EXPORT = "Save a row per segment, under the header source,target."
_IF_EDGES = "If its first two columns are the ends of segments, say so with --source 1 --target 2."
_TRACED = {traces.CYTOSIM: "Cytosim's output", amira.SIGNATURE: "an Amira file", traces.SOAX: "SOAX's output"}
_OTHER_FORMATS = {
    r"\A%%MatrixMarket": f"a Matrix Market file. {_EXPORT}",
    r"^\*(vertices|arcs|edges)\b": f"a Pajek file. {_EXPORT}",
    r"\A\s*(strict +)?(di)?graph\b[^\n\[]*\{": f"a DOT file. {_EXPORT}",
    r"\A\s*(\{|\[\s*[\[{])": f"JSON. {_EXPORT}",
    r"^ITEM: (TIMESTEP|ATOMS)": f"a LAMMPS dump. {_EXPORT}",
}
_RIVALS = 5  # leading columns among which another pair of ends is looked for
_ALIKE = 0.5  # the share of names that two columns of ends have in common, at the least


class TracedFilamentsError(ValueError):
    def __init__(self, path: str, what: str = "a table of points") -> None:
        super().__init__(f"{path} is {what}, and no list of segments. Read it with `read_filaments`.")


def refuse_other_formats(sheet: Sheet) -> None:
    for pattern, what in _TRACED.items():
        if sheet.shows(pattern):
            raise TracedFilamentsError(sheet.path, what)
    for pattern, what in _OTHER_FORMATS.items():
        if sheet.shows(pattern):
            raise ValueError(f"{sheet.path} is {what}")


def _is_square(rows: list[list[str]], size: int) -> bool:
    """Whether these rows, the first of `size`, are numbers as in a matrix of links."""
    if size < 3 or any(len(row) != size or not all(map(is_number, row)) for row in rows):
        return False
    zero = np.array([[not re.search("[1-9]", re.split("[eE]", cell)[0]) for cell in row] for row in rows])
    symmetric = all(rows[i][j] == rows[j][i] for i, j in itertools.combinations(range(len(rows)), 2))
    binary = all(whole(cell) in (0, 1) for row in rows for cell in row)
    return bool(zero.diagonal().all() or zero.mean() >= 0.5 or binary or (symmetric and size > 3))


def refuse_matrix(table: Table) -> None:
    """With or without names along its top and its side."""
    rows = [table.header] * bool(table.header) + table.sample
    size, names = table.size + bool(table.header), [row[0] for row in rows[1:]]
    labelled = len(names) > 1 and size == table.width and names in (rows[0][1:][: len(names)], rows[0][:-1])
    topped = _is_square(rows[1:], size - 1) and len({shape(cell) for cell in rows[0]}) == 1
    sided = not any(is_number(row[0]) for row in rows) and _is_square([row[1:] for row in rows], size)
    labelled = labelled and len(set(names)) == len(names) and all(map(all, rows[1:]))
    if labelled or topped or sided or _is_square(rows, size):
        raise ValueError(
            f"{table.path} looks like an adjacency matrix, which jaxnet does not read. {_EXPORT}"
        )


def shape(name: str) -> str:
    """How a name is built: j12 and j7 have one shape, and minus_end another."""
    for pattern, mark in ((r"\d+", "9"), (r"[a-z]{2,}", "aa"), (r"[A-Z]{2,}", "AA")):
        name = re.sub(pattern, mark, name)
    return re.sub(r"[A-Z]", "A", re.sub(r"[^\W\dA-Z_]", "a", name))


def _names(table: Table, column: int) -> set[str]:
    codes, distinct = table.coded(column)
    return set(map(str, np.unique(codes).tolist()) if distinct is None else distinct)


def _recurs(table: Table, name: str, ends: tuple[int, int]) -> bool:
    """Whether a name in the first row is at the end of any later one."""
    for codes, distinct in map(table.coded, ends):
        wanted = [whole(name)] if distinct is None else [k for k, cell in enumerate(distinct) if cell == name]
        if None not in wanted and np.isin(codes[1:], wanted).any():  # type: ignore[arg-type]
            return True
    return False


def has_text_over_numbers(table: Table) -> bool:
    first, body = table.sample[0], table.sample[1:][(len(table.sample) - 1) // 2 :]
    numeric = [k for k in range(table.width) if body and all(is_number(row[k]) for row in body)]
    return any(not is_number(first[k]) for k in numeric)


def refuse_points(sheet: Sheet, table: Table) -> None:
    """A header of x and y beside an id, commented or not."""
    for _, cells in sheet.top[:SAMPLE]:
        cells = sheet.uncommented(cells) if is_comment(cells) else cells
        if 2 < filled(cells) <= table.width and points.axes_of(cells) and not any(map(is_number, cells)):
            raise TracedFilamentsError(table.path)


def refuse_unknown_header(table: Table, ends: tuple[int, int]) -> None:
    """A first row that is joined to nothing, and built unlike the others, is a header or a title."""
    first, rest = table.sample[0], table.sample[1:]
    names = [first[k] for k in ends]
    odd = bool(rest) and (filled(first) != filled(rest[-1]) or has_text_over_numbers(table))
    if not rest or (not odd and all(map(is_number, names))) or any(_recurs(table, n, ends) for n in names):
        return
    others, place = [row[k] for row in rest for k in ends], f"{table.path}, line {table.lines[0]}"
    if odd or not {shape(name) for name in names} & {shape(name) for name in others}:
        example = f", as in --source {first[0]!r} --target {first[1]!r}" * (table.width == 2)
        raise ValueError(
            f"{place}: {' '.join(first).strip()!r} is neither a segment nor a header that names the two "
            f"ends. If it is the header, name those columns with --source and --target{example}. If it is a "
            "title, delete it. If it is a segment, put a header that begins source,target above it."
        )
    if all(shape(name).endswith(("aa", "AA")) for name in names) and len(set(others)) < len(others):
        warnings.warn(
            f"{place}: {names[0]!r} → {names[1]!r} is joined to nothing, and was read as a segment. If it "
            "is the header, name those columns with --source and --target.",
            stacklevel=4,
        )


def refuse_ragged(table: Table) -> None:
    if table.is_ragged():
        sizes = [sum(map(bool, row)) for row in table.rows]
        row = next(k for k, size in enumerate(sizes) if size != sizes[0])
        raise ValueError(
            f"{table.path}, line {table.lines[row]}: {sizes[row]} cells where the first row has {sizes[0]}, "
            "as in an adjacency list or below a title. Give each segment one row of the same columns."
        )


def _is_adjacency_list(table: Table, attributes: Collection[int]) -> bool:
    """A junction and then its neighbours, the same number of them in every row."""
    rows = table.sample
    if all(row[0].endswith(":") for row in rows) or any(row[1].startswith("{") for row in rows):
        return True
    if table.width < 3 or attributes or any(len(set(row)) < len(row) for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows) or len(first := _names(table, 0)) < table.size:
        return False
    later = [_names(table, k) for k in range(1, table.width)]
    return all(names <= first for names in later) and len(later[-1]) >= _ALIKE * len(later[0])


def _rival_ends(table: Table, titled: bool, attributes: Collection[int]) -> tuple[int, int] | None:
    """Two columns that are more like the ends than the first two are."""
    rows = table.sample
    counted = len(rows) > 3 and [whole(row[0]) for row in rows] in (
        [*range(k, k + len(rows))] for k in (0, 1)
    )
    columns = [
        k
        for k in range(min(table.width, _RIVALS))
        if k not in attributes and all(whole(row[k]) is not None or not is_number(row[k]) for row in rows)
    ]
    if len(columns) < 3 or not (titled or counted or not is_number(rows[0][columns[2]])):
        return None
    names = {k: _names(table, k) for k in {0, 1, *columns}}

    def alike(pair: tuple[int, int]) -> float:
        a, b = pair
        loops = sum(row[a] == row[b] for row in rows) / len(rows)
        return len(names[a] & names[b]) / len(names[a] | names[b]) * (1 - loops) ** 2

    best = max(itertools.combinations(columns, 2), key=alike)
    return best if alike(best) > alike((0, 1)) and alike(best) >= _ALIKE else None


def refuse_other_tables(sheet: Sheet, table: Table, attributes: Collection[int]) -> None:
    """For a table with no header, whose ends nobody named. The caller asked for the columns `attributes`."""
    for row, column in itertools.product(range(min(table.size, SAMPLE)), (0, 1)):
        cell = table.sample[row][column]
        if is_number(cell) and whole(normalised(cell)) is None and re.fullmatch(r"[^.,]*[.,][^.,]*", cell):
            raise ValueError(
                f"{table.place(row, column)}: {cell!r} looks like a coordinate or a measurement, not a "
                f"junction. Read points with `read_filaments` (--polarity). {_IF_EDGES}"
            )
    if _is_adjacency_list(table, attributes):
        raise ValueError(f"{table.path} looks like an adjacency list. {_EXPORT} {_IF_EDGES}")
    above = list(itertools.takewhile(is_comment, (cells for _, cells in sheet.top)))
    comment = sheet.uncommented(above[-1]) if above else []
    titled = filled(comment) == table.width
    if rival := _rival_ends(table, titled, attributes):
        a, b = (comment[k] if titled else k + 1 for k in rival)
        raise ValueError(
            f"{table.path} has no header that names the two ends, and they could be the columns {a} and {b}. "
            f"If so, give --source {a} --target {b}. {_IF_EDGES}"
        )
