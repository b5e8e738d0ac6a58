"""The rows of an xlsx workbook's sheet, as text."""

import io
import zipfile
from typing import Any

from jaxnet._files import text
from jaxnet._files.cells import GROUPED, Row, key
from jaxnet._storage import PathLike


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float):  # spelled so that its point cannot pass for a thousands separator
        return repr(value) + "0" * bool(GROUPED.fullmatch(repr(value)))
    return "" if value is None else str(value).strip()


def _open(data: bytes, path: PathLike, values: bool) -> Any:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > text.MAX_BYTES:
            raise ValueError(f"{path} unpacks to over {text.MAX_BYTES / 1e6:g} MB: save the table alone.")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    except (zipfile.BadZipFile, KeyError, SyntaxError):
        raise ValueError(f"{path} is not an xlsx workbook. Save it as xlsx or CSV.") from None
    for page in book.worksheets:
        page.reset_dimensions()
    return book


def _check_formulas(formulas: Any, values: Any, path: PathLike) -> None:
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
    formulas, sheets = _open(data, path, values=False), {}

    def read(page: Any) -> list[Row]:
        cells = ([_cell_text(value) for value in row] for row in page.iter_rows(values_only=True))
        return [(line, row) for line, row in enumerate(cells, 1) if any(row)]

    for page in formulas.worksheets:
        if (sheet is None and page.sheet_state == "visible") or (sheet and key(sheet) == key(page.title)):
            sheets[page.title] = read(page)
    tables = [title for title, found in sheets.items() if sum(sum(map(bool, r)) > 1 for _, r in found) > 1]
    if len(tables) > 1 or not sheets:
        raise ValueError(f"{path} has the sheets {', '.join(formulas.sheetnames)}: choose one (--sheet).")
    title = (tables or list(sheets))[0]
    if not any(cell.startswith(("=", "<openpyxl")) for _, row in sheets[title] for cell in row):
        return sheets[title]
    values = _open(data, path, values=True)[title]
    _check_formulas(formulas[title], values, path)
    return read(values)
