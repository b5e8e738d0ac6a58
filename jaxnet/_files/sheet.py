"""Finds the table in a file as people save it: below titles, among comments and empty rows."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator

from jaxnet._files import delimited, text, workbook
from jaxnet._files.cells import Row, filled, is_comment
from jaxnet._files.delimited import BLANKS
from jaxnet._files.large_table import LargeTable
from jaxnet._files.table import SAMPLE, Table
from jaxnet._storage import PathLike, suffix

LARGE = 300_000  # characters, from which pandas saves more time than importing it takes
_OPENING = 20_000  # characters in which a format shows itself
_TOP = 5 * SAMPLE  # lines, and rows, in which a table must begin

IsHeader = Callable[[list[str]], bool]
Continued = Callable[[list[str], list[str]], list[str] | None]


def is_workbook(path: PathLike) -> bool:
    return suffix(path) in (".xlsx", ".xlsm")


class Sheet:
    """The rows of a text file or of a workbook's sheet. `top` is the first of them, comments included."""

    def __init__(
        self,
        path: PathLike,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f'`decimal` must be "." or ",", got {decimal!r}.')
        if suffix(path) in (".xls", ".ods", ".numbers"):
            raise ValueError(
                f"{path} is in a spreadsheet format that jaxnet cannot read: save it as xlsx or CSV."
            )
        if sheet is not None and not is_workbook(path):
            raise ValueError(f"{path} is not a workbook, so it has no sheets: leave `sheet` out.")
        self.path, self.decimal, self.text, self.separator = str(path), decimal, "", ""
        self._book = workbook.rows(path, sheet) if is_workbook(path) else None
        if self._book is None:
            self.text = text.read_text(path, encoding)
            if hint := re.match(r'"?sep=(.)"?(?=\n)', self.text, re.IGNORECASE):
                self.text = self.text[hint.end() :]
            top = [line[0] for line in itertools.islice(self._lines(), _TOP)]
            self.separator = hint[1] if hint else delimited.separator_of(top)

    def shows(self, signature: str) -> bool:
        """Whether the text begins as a format with this mark does."""
        return bool(re.search(signature, self.text[:_OPENING], re.MULTILINE | re.IGNORECASE))

    def _lines(self) -> Iterator[re.Match[str]]:
        return re.finditer(r"[^\n]*\n|[^\n]+", self.text)

    def rows(self) -> Iterator[Row]:
        if self._book is not None:
            return iter(self._book)
        return delimited.split((line[0] for line in self._lines()), self.separator, self.path)

    @functools.cached_property
    def top(self) -> list[Row]:
        return list(itertools.islice(self.rows(), _TOP))

    def uncommented(self, cells: list[str]) -> list[str]:
        first = cells[0].lstrip("#%/ ")
        return [first, *cells[1:]] if first or self.separator != BLANKS else cells[1:]

    def header(self, is_header: IsHeader) -> tuple[list[str], int]:
        """The header, and the number of rows down to it."""
        rows = [cells for _, cells in self.top[:SAMPLE]]
        widths = Counter(filled(cells) for cells in rows if not is_comment(cells))
        width = max(widths, key=lambda w: (widths[w], w), default=0)
        for k, cells in enumerate(rows):
            if is_comment(cells):  # as NumPy writes a header: the last comment, as wide as the data
                cells = self.uncommented(cells)
                if filled(cells) != width or (k + 1 < len(rows) and is_comment(rows[k + 1])):
                    continue
            if is_header(cells):
                return cells[: filled(cells)], k + 1
        return [], 0

    def _body(self, header: list[str], start: int, rows: list[Row]) -> Table:
        def is_data(cells: list[str]) -> bool:
            if not is_comment(cells):
                return not header or cells[: len(header)] != header
            # Under a header, a row of full width is data even if a name in it begins with #.
            return self.separator != BLANKS and filled(cells) == len(header) and bool(cells[0][1:2].strip())

        rows = [row for row in rows if is_data(row[1])]
        if not header:
            rows = rows[next((k for k, (_, cells) in enumerate(rows) if filled(cells) > 1), 0) :]
        if not rows:
            raise ValueError(f"{self.path} is empty: it has no rows of data.")
        size = len(header) or max(filled(cells) for _, cells in rows)
        if size * len(rows) > text.MAX_BYTES:
            raise ValueError(
                f"{self.path} has {len(rows):,} rows of up to {size:,} cells: too many. Trim it."
            )
        for line, cells in rows:
            if filled(cells) > size:
                raise ValueError(
                    f"{self.path}, line {line}: {filled(cells)} cells under a header of {size}. Name every "
                    "column, and put quotation marks round cells that hold the separator, such as decimal "
                    "commas."
                )
        padded = [(cells + [""] * size)[:size] if len(cells) != size else cells for _, cells in rows]
        above = [row for k, row in enumerate(self.top) if row[0] < rows[0][0] and k != start - 1]
        return Table(self.path, header, padded, [line for line, _ in rows], self.decimal, above)

    def table(self, is_header: IsHeader = lambda _: False, continued: Continued = lambda *_: None) -> Table:
        """The table under the first row near the top that `is_header` accepts; rows above it are titles.

        Without a header, only rows too short to be data are skipped. `continued` gives the header with the
        next row joined to it, or None if that is data.
        """
        header, start = self.header(is_header)
        while header and start < len(self.top) and (longer := continued(header, self.top[start][1])):
            header, start = longer, start + 1

        def whole() -> Table:
            return self._body(header, start, list(itertools.islice(self.rows(), start, None)))

        if len(self.text) < LARGE or all(is_comment(cells) for _, cells in self.top[start:]):
            return whole()
        top = self._body(header, start, self.top[start:])
        first = next(itertools.islice(self._lines(), top.lines[0] - 1, None))
        return LargeTable.of(top, self.text[first.start() :].encode(), self.separator, whole) or whole()
