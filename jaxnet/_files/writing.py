"""Writes tables and JSON, atomically, with users' text kept as text."""

import csv
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxnet._files.text import suffix
from jaxnet._storage import PathLike, atomic


def _cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and value.lstrip(" ")[:1] in ("=", "+", "-", "@", "\t", "\r", "\n"):
        return "'" + value
    return value


def write_table(path: PathLike, columns: Mapping[str, Any]) -> None:
    """CSV, or TSV if the name ends in .tsv."""
    values = (v if isinstance(v, list) else np.asarray(v).tolist() for v in columns.values())
    with atomic(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter="\t" if suffix(path) == ".tsv" else ",")
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*values, strict=True))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    """Strict JSON: arrays become lists, and a number that is not finite becomes null."""
    return json.dumps(_plain(value), indent=2)


def write_json(path: PathLike, value: Any) -> None:
    with atomic(path) as temporary:
        temporary.write_text(to_json(value) + "\n", encoding="utf-8")
