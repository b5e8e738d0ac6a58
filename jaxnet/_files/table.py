"""Tables as people save them: any separator, decimal commas, titles, comments, empty rows, xlsx."""

import csv
import dataclasses
import io
import math
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxnet._files import text
from jaxnet._storage import PathLike

_SEPARATORS = ("\t", ";", ",", "|")
_COMMENTS = ("#", "%", "//")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,' ’]*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_SAMPLE = 200  # rows that decide the separator and the header

Row = tuple[int, list[str]]


def key(name: str) -> str:
    """A header without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-").strip().lstrip("'")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_plain(cell)) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


@dataclasses.dataclass
class Table:
    """Cells as text. `lines` gives each row's line in the file; `header` is empty if there is none."""

    path: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    decimal: str | None = None
    separator: str = ""

    @property
    def width(self) -> int:
        return len(self.header or self.rows[0])

    def find(self, *names: str) -> int | None:
        """The column with one of these names, the earlier name first."""
        for name in names:
            exact = [k for k, cell in enumerate(self.header) if cell == name]
            loose = [
                k
                for k, cell in enumerate(self.header)
                if key(name) in (key(cell), key(re.split(r"[(\[]", cell)[0]))
            ]
            if len(found := exact or loose) > 1:
                raise ValueError(f"{self.path} has {len(found)} columns called {name!r}: rename all but one.")
            if found:
                return found[0]
        return None

    def require(self, name: str) -> int:
        """The column with this name, or with this number counting from 1."""
        found = self.find(name)
        if found is None and name.isdecimal() and 1 <= int(name) <= self.width:
            return int(name) - 1
        if found is None:
            known = ", ".join(self.header) or f"unnamed, so give a number from 1 to {self.width}"
            raise ValueError(f"{self.path} has no column {name!r}. Its columns are {known}.")
        return found

    def place(self, row: int, column: int) -> str:
        name = repr(self.header[column]) if self.header else column + 1
        return f"{self.path}, line {self.lines[row]}, column {name}"

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, with NaN where a value is missing."""
        cells = [row[column] for row in self.rows]
        if self.decimal != "," and not any("," in cell or "_" in cell for cell in cells):
            self._check_points(cells, column)
            try:
                return np.array(cells, float)
            except ValueError:
                pass
        cells = [_plain(cell) for cell in cells]
        decimal = self.decimal or self._decimal_mark(cells, column)
        group = "." if decimal == "," else ","
        whole = re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}' ’]\d{{3}})+)(\{decimal}\d*)?([eE][+-]?\d+)?")
        values = np.full(len(cells), math.nan)
        for row, cell in enumerate(cells):
            if is_missing(cell):
                continue
            if not (_NUMBER.fullmatch(cell) and whole.fullmatch(cell)):
                raise ValueError(
                    f"{self.place(row, column)}: {cell!r} is not a number with the decimal mark "
                    f"{decimal!r}. Correct it; units belong in the header."
                )
            values[row] = float(re.sub(f"[{group}' ’]", "", cell).replace(",", "."))
        return values

    def _decimal_mark(self, cells: Sequence[str], column: int) -> str:
        """From this column's numbers, or else the whole table's. 1,234 alone could be either."""
        if not any("," in cell for cell in cells):
            return "."
        for pool in (cells, (_plain(cell) for row in self.rows[:_SAMPLE] for cell in row)):
            if marks := _evidence(pool):
                return marks.most_common(1)[0][0]
        row = next(k for k, cell in enumerate(cells) if "," in cell)
        if not is_number(cells[row]):
            return "."
        raise self._ambiguous(row, column)

    def _check_points(self, cells: Sequence[str], column: int) -> None:
        """1.234 is a thousand and more in a table whose other numbers have decimal commas."""
        dotted = [row for row, cell in enumerate(cells[:_SAMPLE]) if "." in cell]
        if self.decimal is None and dotted and all(_GROUPED.fullmatch(cells[row]) for row in dotted):
            marks = _evidence(_plain(cell) for row in self.rows[:_SAMPLE] for cell in row)
            if marks[","] and not marks["."]:
                raise self._ambiguous(dotted[0], column)

    def _ambiguous(self, row: int, column: int) -> ValueError:
        return ValueError(
            f"{self.place(row, column)}: {self.rows[row][column]!r} could have a decimal mark or a "
            "thousands separator. Say which mark is decimal (--decimal), or save without separators."
        )


def _evidence(cells: Iterable[str]) -> Counter[str]:
    """Decimal marks of the numbers that can be read in only one way."""
    marks: Counter[str] = Counter()
    for cell in cells:
        found = [c for c in cell if c in ".,"]
        if found and _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell):
            repeated = found.count(found[-1]) > 1
            marks[{".": ",", ",": "."}[found[-1]] if repeated else found[-1]] += 1
    return marks


def _split(lines: Sequence[str], separator: str, path: PathLike) -> list[Row]:
    if separator == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}. Check its quotation marks.") from None


def _separator(lines: Sequence[str], path: PathLike) -> str:
    """The first separator that cuts most lines into the same number of cells."""
    sample = [
        line for line in lines[: 5 * _SAMPLE] if line.strip() and not line.lstrip().startswith(_COMMENTS)
    ]
    sample = sample[:_SAMPLE]
    # In "a b 1,5" the commas are decimal marks: there are blanks, and no comma has one beside it.
    spaced = [line for line in sample if " " in line.strip()]
    tokens = [token for line in spaced for token in line.split() if "," in token]
    decimal = len(spaced) == len(sample) and all(is_number(token) for token in tokens)
    best, score = " ", 0.5
    for separator in _SEPARATORS:
        widths = Counter(len(cells) for _, cells in _split(sample, separator, path))
        share = sum(count for width, count in widths.items() if width > 1) / max(sum(widths.values()), 1)
        if share > score + 0.25 * (best != " ") - 1e-9 and not (separator == "," and decimal):
            best, score = separator, share
    return best


def _text_rows(path: PathLike, encoding: str | None) -> tuple[list[Row], str]:
    lines = io.StringIO(text.read_text(path, encoding)).readlines()
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE)):
        lines[0], separator = "\n", hint[1]
    else:
        separator = _separator(lines, path)
    return _split(lines, separator, path), separator


def _sheet_rows(path: PathLike, sheet: str | None) -> list[Row]:
    import openpyxl

    data = io.BytesIO(text.read_bytes(path))
    try:
        if sum(part.file_size for part in zipfile.ZipFile(data).infolist()) > text.MAX_BYTES:
            raise ValueError(f"{path} unpacks to over {text.MAX_BYTES / 1e6:g} MB: save the table alone.")
        book = openpyxl.load_workbook(data, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, SyntaxError):
        raise ValueError(f"{path} is not an xlsx workbook. Save it as xlsx or CSV.") from None
    sheets = {}
    for page in book.worksheets:
        if (sheet is None and page.sheet_state == "visible") or (sheet and key(sheet) == key(page.title)):
            page.reset_dimensions()
            cells = ([_cell_text(value) for value in row] for row in page.iter_rows(values_only=True))
            sheets[page.title] = [(line, row) for line, row in enumerate(cells, 1) if any(row)]
    tables = [rows for rows in sheets.values() if sum(sum(map(bool, row)) > 1 for _, row in rows) > 1]
    if len(tables) > 1 or not sheets:
        raise ValueError(f"{path} has the sheets {', '.join(book.sheetnames)}: choose one (--sheet).")
    return (tables or list(sheets.values()))[0]


def _cell_text(value: object) -> str:
    if isinstance(value, float):  # spelled so that its point cannot pass for a thousands separator
        return (
            str(int(value))
            if value.is_integer()
            else repr(value) + "0" * bool(_GROUPED.fullmatch(repr(value)))
        )
    return "" if value is None else str(value).strip()


def _filled(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def read_table(
    path: PathLike,
    is_header: Callable[[list[str]], bool],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read rows, and take as the header the first near the top that `is_header` accepts.

    Rows above it are titles. Without one, only rows too short to be data are skipped.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'`decimal` must be "." or ",", got {decimal!r}.')
    if text.suffix(path) in (".xls", ".ods", ".numbers"):
        raise ValueError(
            f"{path} is in a spreadsheet format that jaxnet cannot read: save it as xlsx or CSV."
        )
    is_book = text.suffix(path) in (".xlsx", ".xlsm")
    rows, separator = (_sheet_rows(path, sheet), "") if is_book else _text_rows(path, encoding)
    rows = [(line, cells) for line, cells in rows if any(cells)]

    def is_comment(cells: list[str]) -> bool:
        return cells[0].startswith(_COMMENTS) and not _SHEET_ERROR.fullmatch(cells[0])

    widths = Counter(_filled(cells) for _, cells in rows[:_SAMPLE] if not is_comment(cells))
    width = max(widths, key=lambda w: (widths[w], w), default=0)
    header: list[str] = []
    for k, (_, cells) in enumerate(rows[:_SAMPLE]):
        if commented := is_comment(cells):  # as NumPy writes a header
            bare = cells[0].lstrip("#%/ ")
            cells = [bare, *cells[1:]] if bare or separator != " " else cells[1:]
            if k + 1 < len(rows) and is_comment(rows[k + 1][1]):
                continue
        if (not commented or _filled(cells) == width) and is_header(cells):
            header, rows = cells[: _filled(cells)], rows[k + 1 :]
            break
    # In a table with a header, a row of full width is data even if a name in it begins with #.
    named = bool(header) and separator != " "
    rows = [
        r
        for r in rows
        if not is_comment(r[1]) or (named and _filled(r[1]) == len(header) and r[1][0][1:2].strip())
    ]
    rows = [(line, cells) for line, cells in rows if cells[: len(header)] != header or not header]
    if not header:
        rows = rows[next((k for k, (_, cells) in enumerate(rows) if _filled(cells) > 1), 0) :]
    if not rows:
        raise ValueError(f"{path} is empty: it has no rows of data.")
    size = len(header) or max(_filled(cells) for _, cells in rows)
    if size * len(rows) > text.MAX_BYTES:
        raise ValueError(f"{path} has {len(rows):,} rows of up to {size:,} cells: too many. Trim it.")
    for line, cells in rows:
        if _filled(cells) > size:
            raise ValueError(
                f"{path}, line {line}: {_filled(cells)} cells under a header of {size}. Name every column, "
                "and put quotation marks round cells that hold the separator, such as decimal commas."
            )
    padded = [(cells + [""] * size)[:size] if len(cells) != size else cells for _, cells in rows]
    return Table(str(path), header, padded, [line for line, _ in rows], decimal, separator)
