"""Reads the body of a large, regular table with pandas, a column at a time."""

import functools
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxnet._files.cells import COMMENTS, decimal_marks
from jaxnet._files.delimited import BLANKS
from jaxnet._files.table import Table

if TYPE_CHECKING:
    import pandas as pd

_PIECE = 2**17  # bytes scanned at a time, which stay in the processor's cache


def _parse(body: bytes, separator: str, **options: object) -> "pd.DataFrame":
    import pandas as pd

    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # since then it always rounds correctly
        options["float_precision"] = "round_trip"
    return pd.read_csv(
        io.BytesIO(body),
        sep=r"\s+" if separator == BLANKS else separator,
        header=None,
        na_filter=False,
        skipinitialspace=separator != "\t",
        **options,
    )


def _has_padded_numbers(body: bytes, decimal: str) -> bool:
    """Whether any cell is like 007, which is a name of its own, and which pandas takes for 7."""
    for start in range(0, len(body), _PIECE):
        text = np.frombuffer(b"\n\n"[start:] + body[max(start - 2, 0) : start + _PIECE + 1], np.uint8)
        digit = text - np.uint8(ord("0")) < 10
        leading = (text[2:-1] == ord("0")) & digit[3:] & ~digit[1:-2] & (text[1:-2] != ord(decimal))
        before = np.flatnonzero(leading)
        if len(before) and not np.all(
            np.isin(text[before], list(b"eE")) & np.isin(text[before + 1], list(b"+-"))
        ):
            return True  # and it is no exponent, as in 1e-05
    return False


class LargeTable(Table):
    """`top` is the table's beginning, and `whole` reads it row by row, should an error need a line."""

    def __init__(self, top: Table, body: bytes, separator: str, whole: Callable[[], Table]) -> None:
        super().__init__(top.path, top.header, top.rows, top.lines, top.decimal, top.above)
        self._body, self._separator, self._whole = body, separator, functools.cache(whole)
        self._coded: dict[int, tuple[np.ndarray, list[str]]] = {}
        texts = {k: object for k in range(top.width) if not top.sample[0][k][-1:].isdigit()}
        marks = decimal_marks(cell for row in top.sample for cell in row)
        commas = top.decimal == "," or (not top.decimal and set(marks) == {","})
        self._mark = "," if commas and separator != "," else "."
        with warnings.catch_warnings(action="ignore"):  # a column of mixed types is read again as text
            self._frame = _parse(body, separator, dtype=texts, decimal=self._mark)
        self._texts = set(texts)

    @classmethod
    def of(cls, top: Table, body: bytes, separator: str, whole: Callable[[], Table]) -> "LargeTable | None":
        """None if the body has anything but rows like those at its top: comments, gaps, a second header."""
        try:
            table = cls(top, body, separator, whole)
        except ValueError:
            return None
        frame = table._frame
        if frame.shape[1] != top.width or (b'"' in body and len(frame) != body.rstrip().count(b"\n") + 1):
            return None
        first = table._distinct(0)
        if any(not cell or cell.startswith(COMMENTS) or [cell] == top.header[:1] for cell in first):
            return None
        return None if separator == BLANKS and b"#" in body else table

    @property
    def rows(self) -> list[list[str]]:
        return self._whole().rows

    @property
    def lines(self) -> list[int]:
        return self._whole().lines

    @property
    def size(self) -> int:
        return len(self._frame)

    @functools.cached_property
    def _padded(self) -> bool:
        return _has_padded_numbers(self._body, self._mark)

    def _kind(self, column: int) -> str:
        return self._frame[column].dtype.kind

    def _text(self, column: int) -> np.ndarray:
        import pandas as pd

        if column not in self._texts and pd.api.types.infer_dtype(self._frame[column]) != "string":
            return _parse(self._body, self._separator, dtype=object, usecols=[column])[column].to_numpy()
        return self._frame[column].to_numpy(object)

    def _distinct(self, column: int) -> list[str]:
        return [] if self._kind(column) in "if" else self.coded(column)[1] or []

    def cells(self, column: int) -> list[str]:
        return list(map(str.strip, self._text(column)))

    def coded(self, column: int) -> tuple[np.ndarray, list[str] | None]:
        import pandas as pd

        if self._kind(column) == "i" and not self._padded:
            return self._frame[column].to_numpy(), None
        if column not in self._coded:
            codes, distinct = pd.factorize(self._text(column))
            self._coded[column] = codes, list(map(str.strip, distinct))
        return self._coded[column]

    def is_ragged(self) -> bool:
        return any("" in self._distinct(k) for k in range(self.width)) and super().is_ragged()

    def numbers(self, column: int, shares: bool = False) -> np.ndarray:
        if self._kind(column) == "i" or (self._kind(column) == "f" and self.decimal in (None, self._mark)):
            self.check_points(column)
            return self._frame[column].to_numpy(float)
        return super().numbers(column, shares)
