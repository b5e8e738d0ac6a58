"""Tables of single molecules, with a row for each spot: TrackMate's, Pylake's and others."""

import itertools
import re
from collections.abc import Mapping

import numpy as np

from jaxnet import _units
from jaxnet._files import headers, ledger, trackers
from jaxnet._files.cells import SUMMARIES, is_missing, is_number, whole
from jaxnet._files.columns import Found, named, unit_of
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table

_TRACKS = [
    f"{name}{end}"
    for name in ("track", "trajectory", "particle", "molecule", "event")
    for end in ("id", "", "index", "number", "no", "n")
] + ["tid"]
_FILMS = ("film", "movie", "video", "file", "fov", "cell", "replicate", "experiment", "dataset")
_NAMES = {
    "track": [*_TRACKS, "id"],
    "film": [f"{name}{end}" for name in _FILMS for end in ("", "id", "name", "number")],
    "time": ["positiont", "time", "t", "frame", "framenumber", "slice", "slicen"],
    "x": ["positionx", "x", "xposition", "position", "pos", "distance", "coordinate", "space"],
    "y": ["positiony", "y", "yposition"],
    "z": ["positionz", "z", "zposition"],
    "filament": [
        f"{name}{end}" for name in ("filament", "microtubule", "mt", "kymograph") for end in ("", "id")
    ],
    "length": ["filamentlength", "microtubulelength", "mtlength"],
    "concentration": ["concentration", "conc"],
    "labelled": ["labelled", "labeled"],
    "shortest": ["minimumobservableduration", "minimumlength"],
    "unit": ["unit", "units"],
    "duration": [trackers.DURATION.replace(" ", "")],
}
"""The headers of each quantity, the best first."""
_COUNTED = ("frame", "frames", "pixel", "pixels", "px")
OFF_FRAME = 0.25  # of the interval: a time further from any frame belongs to none
_IN_STEP = 0.99  # the correlation from which two columns hold one quantity
_SAME = 0.01  # the relative difference of two columns that only rounding has made
_ASK = {
    "time": "the time from frame to frame, `interval` (--interval 0.2s)",
    "length": "the size of a pixel, `pixel` (--pixel 133nm)",
}


def _is_unit(words: str) -> bool:
    return words in _COUNTED or any(_units.recognised(words, k) for k in ("length", "time", "concentration"))


def _unit(cell: str) -> str:
    """A header's: "count" for frames and pixels, and else as written."""
    unit, words = unit_of(cell, _is_unit), "".join(_units.words(cell))
    return "count" if unit in _COUNTED or words.startswith(("frame", "slice", "minimumlength")) else unit


def _called(header: list[str], names: list[str]) -> list[Found]:
    return [Found(column, _unit(header[column])) for column, _ in named(header, names, _is_unit)]


def _candidates(header: list[str], quantity: str) -> list[Found]:
    return _called(header, _NAMES[quantity])


def _is_place(header: list[str]) -> bool:
    """Whether y is a coordinate beside x. In a line scan it is the intensity."""
    units = [unit for _, unit in _candidates(header, "y")]
    counted = any(unit == "count" for _, unit in _candidates(header, "time"))
    return any(
        unit == "count" or _units.recognised(unit, "length") or (counted and not unit) for unit in units
    )


def _is_header(cells: list[str], columns: Mapping[str, str], sure: bool) -> bool:
    """Unless the user is `sure`, a bare id beside intensities marks no tracks, and nor do whole runs."""
    said = {headers.parse(cell).quantity for cell in cells if not is_number(cell)}
    if not sure and "concentration" in said and said & {"speed", "run_length", "dwell_time"}:
        return False
    if "track" in columns:
        known = _candidates(cells, "time") or _candidates(cells, "x") or {*cells} & {*columns.values()}
        return bool(known) and not any(map(is_number, cells))
    if not all(quantity in columns or _candidates(cells, quantity) for quantity in ("time", "x")):
        return False
    if _called(cells, _TRACKS) or _is_place(cells):
        return True  # though they may lack tracks, which is then said
    has_intensities = re.search("intens|signal|fluor|value", " ".join(cells), re.IGNORECASE)
    return bool(_called(cells, ["id"])) and (sure or not has_intensities)


def _continued(header: list[str], cells: list[str]) -> list[str] | None:
    """TrackMate repeats its header twice, and then gives the units."""
    if any(map(is_number, cells)):
        return None
    joined = list(header)
    for k, unit in enumerate(" ".join(_units.words(cell)) for cell in cells[: len(header)]):
        if (
            _is_unit(unit) and unit != _unit(header[k]) and not named([header[k]], [unit])
        ):  # one that differs makes the unit unknown
            joined[k] += f" ({unit})"
    return joined


class Spots:
    """`columns` and `units` override the headers, by quantity. `asked` lists those that were read."""

    def __init__(self, table: Table, columns: Mapping[str, str], units: Mapping[str, str]) -> None:
        for name in (name for name in (*columns, *units) if name not in _NAMES):
            raise ValueError(f"Tracks have no quantity {name!r}. Choose from {', '.join(list(_NAMES)[:-2])}.")
        self.table, self._columns, self._units = table, columns, units
        self.overrides, self.asked, self._aside = {*columns, *units}, set[str](), set[int]()

    @classmethod
    def of(
        cls, source: Sheet | Table, columns: Mapping[str, str], units: Mapping[str, str], sure: bool
    ) -> "Spots | None":
        """None if the source holds something else."""

        def is_header(cells: list[str]) -> bool:
            return _is_header(cells, columns, sure)

        if isinstance(source, Table):
            return cls(source, columns, units) if sure or is_header(source.header) else None
        if source.shows(trackers.XML) or source.shows(trackers.JSON):
            return cls(trackers.tracked(source), columns, units)
        if sure or "track" in columns or source.header(is_header)[0]:
            return cls(source.table(is_header, _continued), columns, units)
        return None

    def _found(self, quantity: str) -> list[Found]:
        table = self.table
        self.asked.add(quantity)
        if quantity in self._columns:
            column = table.require(self._columns[quantity])
            return [Found(column, _unit("".join(table.header[column:][:1])))]
        return [one for one in _candidates(table.header, quantity) if one.column not in self._aside]

    def choose_place(self, in_plane: bool) -> bool:
        """Whether the table has each place twice: as x and y, and along a filament of known length.

        One of them is then set aside.
        """
        header = self.table.header
        found = {
            k: [one.column for one in _candidates(header, k)] for k in ("x", "y", "z", "filament", "length")
        }
        along = [k for k in found["x"] if _called([header[k]], ["position"])]
        if not (0 < len(along) < len(found["x"]) and all(found[k] for k in ("y", "filament", "length"))):
            return False
        if {*self._columns} & {*found}:
            return False
        plane = {*found["x"], *found["y"], *found["z"]} - {*along}
        self._aside = {*along, *found["filament"], *found["length"]} if in_plane else plane
        for column in sorted(self._aside):
            self.table.take(column, "the place again")
        return True

    def share(self, quantity: str) -> float | None:
        """That of all rows, if a column has one."""
        for column, _ in self._found(quantity)[:1]:
            values = np.unique(self.table.numbers(column, shares=True))
            if len(values := values[~np.isnan(values)]) == 1 and 0 < values[0] <= 1:
                self.table.take(column, f"the {quantity} share")
                return float(values[0])
        return None

    def has(self, quantity: str) -> bool:
        return bool(self._found(quantity))

    def _needed(self, quantity: str) -> list[Found]:
        if not (found := self._found(quantity)):
            raise ValueError(
                f"{self.table.path} has no column for the {quantity}; its columns are "
                f"{', '.join(self.table.header) or 'unnamed'}. Name it with --column {quantity}=NAME."
            )
        header = self.table.header
        for a, b in itertools.combinations((k for k, _ in found), 2):
            if header[a] == header[b] and self.table.cells(a) != self.table.cells(b):
                raise ValueError(f"{self.table.path} has several columns for the {quantity}: keep one.")
        return found

    def _alike(self, quantity: str) -> list[Found]:
        """The best column, and those with the same in another unit, as a step's `distance` has not."""
        best, *others = self._needed(quantity)

        def follows(other: Found) -> bool:
            pair = np.stack([self.table.numbers(one.column) for one in (best, other)])
            pair = pair[:, np.isfinite(pair).all(0)]
            return not (pair.size and np.ptp(pair, axis=1).all()) or abs(np.corrcoef(pair)[0, 1]) > _IN_STEP

        found = [best, *filter(follows, others)] if quantity in ("x", "y", "z") else [best, *others]
        return [one._replace(unit=one.unit or self._unit_beside(quantity)) for one in found]

    def _unit_beside(self, quantity: str) -> str:
        """For a coordinate whose header has none: that in a column, as Imaris writes; or that of x."""
        if quantity not in ("x", "y", "z"):
            return ""
        for column, _ in _candidates(self.table.header, "unit"):
            said = {" ".join(_units.words(cell)) for cell in self.table.coded(column)[1] or ()} - {""}
            if len(said) > 1 and any(map(_units.length_name, said)):
                raise ValueError(
                    f"{self.table.path} has several units in {self.table.title(column)}: use one."
                )
            for unit in filter(_units.length_name, said):
                self.table.take(column, "the unit of length")
                return "count" if unit in _COUNTED else unit
        return "" if quantity == "x" else self._needed("x")[0].unit

    def names(self, quantity: str) -> np.ndarray:
        """A number for each distinct name, and −1 where there is none: a word or a sign among numbers."""
        codes, cells = self.table.coded(self.table.take(self._needed(quantity)[0].column, f"{quantity}s"))
        if cells is None:
            return np.where(codes < 0, -1, codes)
        index: dict[object, int] = {}
        same = (cell if whole(cell) is None else whole(cell) for cell in cells)
        own = [index.setdefault(name, len(index)) for name in same]
        numbered = np.array([any(map(str.isdigit, cell)) for cell in cells])
        none = [is_missing(cell) or cell.lower() in SUMMARIES or (whole(cell) or 0) < 0 for cell in cells]
        return np.where(none | (~numbered & (numbered.mean() > 0.5) & (quantity == "track")), -1, own)[codes]

    def _bare_time(self, column: int, interval: float) -> tuple[int, str, float] | None:
        """Times without a unit count frames, unless their steps are the `interval` itself in some unit."""
        values = self.table.numbers(column)
        gaps = np.diff(np.unique(values[np.isfinite(values)]))
        for unit in ("s", "ms", "min") if len(gaps) else ():
            size = _units.scale(unit, "time", "")
            if np.median(gaps) != 1 and abs(np.median(gaps) * size / interval - 1) < OFF_FRAME:
                return column, f"{unit}, as their steps show", size
        counts = not np.any(gaps % 1) and np.gcd.reduce(gaps.astype(int)) <= 1
        return (column, f"steps of {interval:g} s", interval) if counts else None

    def _scale(self, quantity: str, kind: str, count: float | None) -> tuple[int, str, float] | None:
        """The column to take, and its unit in words and as a number."""
        found = self._alike(quantity)
        unitless = [one for one in found if not one.unit]
        if given := self._units.get(quantity) or self._units.get("x" if quantity in "yz" else ""):
            return (unitless or found)[0].column, given, _units.quantity(given, kind, f"--unit {quantity}")
        counted = [one for one in found if one.unit == "count"]
        if count and unitless and not counted and quantity == "time":
            return self._bare_time(unitless[0].column, count)
        if count and (counted := counted or unitless):
            return counted[0].column, f"steps of {count:g} {'s' if kind == 'time' else 'µm'}", count
        return next(((k, *known) for k, unit in found if (known := _units.recognised(unit, kind))), None)

    def check_units(self, *wanted: tuple[str, str, float | None]) -> None:
        """Asks at once for all that is lacking, among these arguments of `amounts`."""
        if lacking := [one for one in wanted if not self._scale(*one)]:
            titles = " or ".join(
                self.table.title(self._found(quantity)[0].column) for quantity, *_ in lacking
            )
            asked = " and ".join(_ASK[kind] for _, kind, count in lacking if kind in _ASK and not count)
            flags = " ".join(f"--unit {quantity}=UNIT" for quantity, *_ in lacking)
            remedy = f"Give {asked or 'it in the header'}; or use {flags}"
            raise ValueError(f"{self.table.path} has no unit for {titles}. {remedy}.")

    def amounts(self, quantity: str, kind: str, count: float | None = None) -> np.ndarray:
        """In µm, s or nM. `count` is the size of a pixel or a frame, and prevails if the table has those."""
        self.check_units((quantity, kind, count))
        table, (column, unit, size) = self.table, self._scale(quantity, kind, count) or (0, "", 0.0)
        values = size * table.numbers(table.take(column, quantity, unit))
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise ValueError(f"{table.place(row, column)} is infinite. Leave the cell empty instead.")
        for other, written in (one for one in self._alike(quantity) if one.column != column):
            if (known := _units.recognised(written, kind)) or written == "count":
                table.take(other, f"{quantity} again")
            if known and not np.isclose(np.nanstd(known[1] * table.numbers(other)), np.nanstd(values), _SAME):
                table.remarks.append(
                    f"Its {table.title(other)} differs from {table.title(column)} in {unit}, which is used."
                )
        return values

    def in_pixels(self) -> bool:
        return any(one.unit in ("count", "") for one in self._alike("x")) and "x" not in self._units

    def counts(self, quantity: str) -> np.ndarray | None:
        """In frames, if the table has it so."""
        found = [one.column for one in self._found(quantity) if one.unit == "count"]
        return self.table.numbers(self.table.take(found[0], f"{quantity}", "frames")) if found else None

    def left_out(self, rows: np.ndarray, why: str) -> None:
        if rows.any():
            ledger.rows_left_out(self.table, np.flatnonzero(rows), why)
