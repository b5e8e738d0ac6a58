"""What a reader did with a table. Whatever it did not take, it names in a warning."""

from collections.abc import Iterable, Sequence

from jaxnet._checks import warn
from jaxnet._files.cells import is_comment, is_missing, is_number
from jaxnet._files.table import Table

_LISTED = 40  # columns or lines in a message, beyond which the rest are counted
_FEW = 3  # columns with one role that a summary names singly


def listed(names: Sequence[object]) -> str:
    return ", ".join(map(str, names[:_LISTED])) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def rows_left_out(table: Table, rows: Iterable[int], why: str) -> None:
    if lines := [table.lines[row] for row in rows]:
        table.remarks.append(f"Left out line{'s' * (len(lines) > 1)} {listed(lines)}: {why}.")


def _holds_data(table: Table, column: int, labels: bool) -> bool:
    cells = {row[column] for row in table.sample if not is_missing(row[column])}
    cells = cells or {cell for cell in table.cells(column) if not is_missing(cell)}
    return any(map(is_number, cells)) or (labels and len(set(table.cells(column)) - {""}) > 1)


def summary(table: Table) -> str:
    """Which columns were taken, as what, and in which units."""
    roles: dict[tuple[str, str | None], list[str]] = {}
    for column, use in table.taken.items():
        roles.setdefault(use, []).append(table.title(column))
    parts = []
    for (role, unit), titles in roles.items():
        few = len(titles) <= _FEW
        columns = ", ".join(titles) if few else f"{len(titles)} columns, {titles[0]} to {titles[-1]}"
        parts.append(f"{role} from {columns}" + f" in {unit}" * bool(unit))
    return "; ".join(parts)


def close(table: Table, remedy: str, labels: bool = False) -> list[str]:
    """Warn of all that was not taken, and return that. With `labels`, text that varies counts too."""
    stray = [line for line, cells in table.above if not is_comment(cells) and _is_data(cells)]
    remarks = [f"Left out line{'s' * (len(stray) > 1)} {listed(stray)}, above the table."] * bool(stray)
    unused = [k for k in range(table.width) if k not in table.taken and _holds_data(table, k, labels)]
    remarks += table.remarks
    if unused:
        remarks.append(f"Not used: {listed([table.title(k) for k in unused])}. {remedy}".strip())
    for remark in remarks:
        warn(f"{table.path}: {remark}")
    return remarks


def _is_data(cells: list[str]) -> bool:
    """A title may hold a number, and a setting is a name and a number. Other rows with numbers are data."""
    return is_number(cells[0]) or sum(map(is_number, cells)) > 1
