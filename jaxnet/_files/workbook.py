"""The rows of an xlsx workbook's sheet, as text."""

import bisect
import io
import re
import zipfile
from typing import TYPE_CHECKING

from jaxnet._files import text
from jaxnet._files.cells import GROUPED, Row, key
from jaxnet._storage import PathLike

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_STRICT = b"purl.oclc.org/ooxml"  # in the names of its parts' kinds


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float):  # spelled so that its point cannot pass for a thousands separator
        return repr(value) + "0" * bool(GROUPED.fullmatch(repr(value)))
    return "" if value is None else str(value).strip()


def _shown(cell: "ReadOnlyCell") -> str:
    """A number that is formatted as a percentage keeps its sign, as it would in a CSV."""
    if isinstance(cell.value, int | float) and cell.number_format.endswith(("0%", "0 %")):
        return _cell_text(round(100.0 * cell.value, 12)) + "%"
    return _cell_text(cell.value)


def _transitional(archive: zipfile.ZipFile) -> io.BytesIO:
    """Strict Open XML, in which openpyxl finds no sheet, has the same cells under other namespaces."""
    with zipfile.ZipFile(whole := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = re.sub(_STRICT + rb"/(\w+)/", rb"schemas.openxmlformats.org/\1/2006/", archive.read(name))
            copy.writestr(name, part.replace(b' conformance="strict"', b""))
    return whole


def _open(data: bytes, path: PathLike, values: bool) -> "ExcelReader":
    """openpyxl's reader, whose `wb` is the workbook."""
    from openpyxl.reader.excel import ExcelReader

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > text.MAX_BYTES:
            raise ValueError(f"{path} unpacks to over {text.MAX_BYTES / 1e6:g} MB: save the table alone.")
        whole = _transitional(archive) if _STRICT in archive.read("_rels/.rels") else io.BytesIO(data)
        reader = ExcelReader(whole, read_only=True, data_only=values)
        reader.read()
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError):
        raise ValueError(f"{path} is not an xlsx workbook. Save it as xlsx or CSV.") from None
    for page in reader.wb.worksheets:
        page.reset_dimensions()
    return reader


def _unmerged(reader: "ExcelReader", title: str, rows: list[Row]) -> list[Row]:
    """A cell that is merged down several rows belongs to each of them. Only its first holds the value."""
    from openpyxl.utils import range_boundaries

    part = next(link.target for sheet, link in reader.parser.find_sheets() if sheet.name == title)
    lines = [line for line, _ in rows]
    for span in re.findall(rb'<(?:\w+:)?mergeCell +ref="([A-Z]+\d+:[A-Z]+\d+)"', reader.archive.read(part)):
        column, top, _, bottom = range_boundaries(span.decode())
        block = rows[bisect.bisect_left(lines, top) : bisect.bisect_right(lines, bottom)]
        if block and block[0][0] == top and len(block[0][1]) >= column:
            for _, cells in block[1:]:
                cells += [""] * (column - len(cells))
                cells[column - 1] = block[0][1][column - 1]
    return rows


def _check_formulas(formulas: "ReadOnlyWorksheet", values: "ReadOnlyWorksheet", path: PathLike) -> None:
    """Programs that write workbooks calculate nothing: they store no value for a formula, or 0 for all."""
    found = [
        (formula.coordinate, value)
        for rows in zip(formulas.iter_rows(), values.iter_rows(), strict=True)
        for formula, value in zip(*rows, strict=True)
        if formula.data_type == "f"
    ]
    # A formula that gave the empty text has no value either, but has that type.
    blank = [place for place, cell in found if cell.value is None and cell.data_type == "n"]
    if found and formulas.parent.calculation.fullCalcOnLoad and all(cell.value == 0 for _, cell in found):
        blank = [found[0][0]]
    if blank:
        raise ValueError(
            f"{path}, cell {blank[0]}: the formula has no stored value. Open the workbook in a spreadsheet "
            "program, recalculate and save it, or replace its formulas by numbers."
        )


def rows(path: PathLike, sheet: str | None) -> list[Row]:
    """The sheet of this name, or the only one that holds a table."""
    data = text.read_bytes(path)
    reader, sheets = _open(data, path, values=False), {}
    formulas = reader.wb

    def read(page: "ReadOnlyWorksheet") -> list[Row]:
        cells = (list(map(_shown, row)) for row in page.iter_rows())
        return [(line, row) for line, row in enumerate(cells, 1) if any(row)]

    for page in formulas.worksheets:
        if (sheet is None and page.sheet_state == "visible") or (sheet and key(sheet) == key(page.title)):
            sheets[page.title] = read(page)
    tables = [title for title, found in sheets.items() if sum(sum(map(bool, r)) > 1 for _, r in found) > 1]
    if len(tables) > 1 or not sheets:
        raise ValueError(f"{path} has the sheets {', '.join(formulas.sheetnames)}: choose one (--sheet).")
    title = (tables or list(sheets))[0]
    if not any(cell.startswith(("=", "<openpyxl")) for _, row in sheets[title] for cell in row):
        return _unmerged(reader, title, sheets[title])
    values = _open(data, path, values=True).wb[title]
    _check_formulas(formulas[title], values, path)
    return _unmerged(reader, title, read(values))
