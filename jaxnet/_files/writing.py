"""Writes tables and JSON, atomically, with users' text kept as text."""

import csv
import itertools
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxnet._storage import FORMAT_VERSION, PathLike, atomic, suffix, writable

if TYPE_CHECKING:
    import xarray as xr

TABLES = (".csv", ".tsv", ".xlsx")
_SHEET_ROWS = 2**20  # the most that spreadsheet programs open


def _cell(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and value.lstrip(" ")[:1] in ("=", "+", "-", "@", "\t", "\r", "\n"):
        return "'" + value
    return value


def check_table(path: PathLike, rows: int = 0) -> None:
    if suffix(writable(path, TABLES)) == ".xlsx" and rows >= _SHEET_ROWS:
        raise ValueError(f"A workbook cannot hold {rows:,} rows: end the name {path} in .csv or .csv.gz.")


def _write_workbook(path: Path, rows: Iterable[Iterable[object]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    page = book.create_sheet()

    def cell(value: object) -> object:
        if isinstance(value, float | bool) or (isinstance(value, int) and abs(value) < 10**15):
            return value if math.isfinite(value) else None
        text = WriteOnlyCell(page, ILLEGAL_CHARACTERS_RE.sub(lambda found: ascii(found[0])[1:-1], str(value)))
        text.data_type = "s"  # never a formula; and a longer number than this would lose digits
        return text

    for row in rows:
        page.append([cell(value) for value in row])
    book.save(path)


def write_table(path: PathLike, columns: Mapping[str, Iterable[object]]) -> None:
    """CSV, or TSV or a workbook if the name ends in .tsv or .xlsx."""
    values = [v if isinstance(v, list) else np.asarray(v).tolist() for v in columns.values()]
    check_table(path, len(values[0]))
    rows: Iterable[Iterable[object]] = itertools.chain([columns], zip(*values, strict=True))
    with atomic(path) as temporary:
        if suffix(path) == ".xlsx":
            _write_workbook(temporary, rows)
            return
        with temporary.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, delimiter="\t" if suffix(path) == ".tsv" else ",")
            writer.writerows(map(_cell, row) for row in rows)


def _for_json(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(name): _for_json(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        return _for_json(value.tolist())
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: object) -> str:
    """Strict JSON: arrays become lists, and a number that is not finite becomes null."""
    return json.dumps(_for_json(value), indent=2)


def write_json(path: PathLike, value: object) -> None:
    with atomic(path) as temporary:
        temporary.write_text(to_json(value) + "\n", encoding="utf-8")


def write_netcdf(path: PathLike, data: "xr.Dataset") -> None:
    """NetCDF 3 has no integers beyond 32 bits, so junctions whose ids need more are written as text."""
    labels = {name: data[name] for name in ("junction", "source", "target") if name in data.coords}
    fit = all(v.dtype.kind == "i" and (v == v.astype(np.int32)).all() for v in labels.values())
    wide = {} if fit else {name: (v.dims, v.values.astype(str)) for name, v in labels.items()}
    with atomic(path) as temporary:
        data.assign_coords(wide).assign_attrs(format_version=FORMAT_VERSION).to_netcdf(
            temporary, engine="scipy"
        )
