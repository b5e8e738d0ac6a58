"""What every reader of networks hands on: tables of edges and of nodes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxnet._files import text
from jaxnet._files.table import Table
from jaxnet._network import Paths
from jaxnet._storage import PathLike


class Edges(NamedTuple):
    """`ends` are two columns of `table`, and the first column of `nodes` is the name.

    `directed` says of each edge whether the file declares it directed; it is None where the file is silent,
    and edges run as listed. `length` names the column of lengths that belongs to the format.
    """

    table: Table
    nodes: Table | None = None
    directed: np.ndarray | None = None
    ends: tuple[int, int] = (0, 1)
    length: str | None = None
    paths: Paths | None = None
    unit: str | None = None
    origin: str = ""  # what was taken, where `table` is not the file's own
    labels: tuple[str, ...] = ()  # columns that the format means as such


class Records(Table):
    def place(self, row: int, column: int) -> str:
        return f"{self.path}, entry {self.lines[row]}, attribute {self.header[column]!r}"


def records(path: PathLike, first: list[str], entries: Sequence[Mapping[str, object]]) -> Table:
    """A table with the columns `first`, and then every other name in `entries`."""
    header = list(dict.fromkeys([*first, *(name for entry in entries for name in entry)]))
    if len(header) * len(entries) > text.MAX_BYTES:
        raise ValueError(f"{path} has {len(header):,} different attributes: remove those not needed.")
    rows = [[_text(entry.get(name, "")) for name in header] for entry in entries]
    return Records(str(path), header, rows, list(range(1, len(rows) + 1)))


def _text(value: object) -> str:
    return f"{value:.17e}" if isinstance(value, float) else str(value)
