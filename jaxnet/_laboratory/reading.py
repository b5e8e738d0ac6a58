"""`read_measurements`: from a file, a DataFrame or arrays to an experiment."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

import numpy as np

from jaxnet._checks import warn
from jaxnet._files import ledger, text
from jaxnet._files.images import Image, check_size, is_image, read_image
from jaxnet._files.measurements import Measurements
from jaxnet._files.sheet import Sheet
from jaxnet._files.table import Table
from jaxnet._files.tracks import Spots
from jaxnet._laboratory import images, settings, tables, tracks
from jaxnet._laboratory.experiments import Experiment
from jaxnet._laboratory.settings import KINDS
from jaxnet._network import Network
from jaxnet._types import Numbers, Options

if TYPE_CHECKING:
    import pandas as pd

Given = Union[str, os.PathLike[str], "pd.DataFrame", Mapping[str, Numbers], np.ndarray]
Source = Measurements | Spots | Image


def _table_of(source: Any) -> Table:
    """Columns in memory, as the table that they would be in a file."""
    if hasattr(source, "reset_index") and any(source.index.names):
        source = source.reset_index(allow_duplicates=True)
    named = hasattr(source, "items")
    header, columns = [], []
    for name, given in source.items() if named else [("", source)]:
        values = np.ma.filled(np.ma.asarray(given).astype(object), "")
        if values.shape == (0,):
            raise ValueError("The table has no rows, so there is nothing to fit.")
        if values.ndim not in (1, 2) or not values.size:
            raise ValueError(
                "Measurements are a file, a DataFrame, an array, or a mapping from headers to columns; "
                f"got {type(given).__name__} of shape {values.shape}."
            )
        for column in values.reshape(len(values), -1).T:
            header.append(str(name))
            columns.append(
                ["" if cell is None or str(cell) == "<NA>" else str(cell).strip() for cell in column]
            )
    if len({len(column) for column in columns}) != 1:
        raise ValueError("The columns of a table must all have one length. Pad the shorter ones with NaN.")
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Table("the table", header * named, rows, list(range(1, len(rows) + 1)), ".")


def opened(
    source: Given,
    columns: Mapping[str, str | int] | None,
    units: Mapping[str, str] | None,
    observable: str | None,
    **options: str | None,
) -> Source:
    if observable is not None and observable not in KINDS:
        raise ValueError(f"`observable` must be one of {', '.join(KINDS)}; got {observable!r}.")
    columns, units = (
        {str(k).lower(): str(v) for k, v in (names or {}).items()} for names in (columns, units)
    )
    if isinstance(source, str | os.PathLike):
        if is_image(source):
            return read_image(source)
        table: Sheet | Table = Sheet(source, **options)
    else:
        for name in (name for name, value in options.items() if value is not None):
            raise ValueError(f"`{name}` is for a file, and these measurements are in memory: leave it out.")
        if observable in ("kymograph", "micrograph") and not (columns or hasattr(source, "items")):
            if np.ndim(source) != 2:
                raise ValueError(f"An image has rows and columns, and this has the shape {np.shape(source)}.")
            check_size("The image", np.shape(source), 8)
            return Image("the image", np.ma.filled(np.ma.asarray(source, float), np.nan))
        table = _table_of(source)
    spots = observable in (None, "tracks") and Spots.of(table, columns, units, observable == "tracks")
    return spots or Measurements(table, columns, units)


def kind_of(source: Source, has_net: bool) -> str:
    if isinstance(source, Image):
        return "micrograph" if has_net else "kymograph"
    return "tracks" if isinstance(source, Spots) else tables.kind_of(source)


def experiment(source: Source, kind: str, given: Options) -> Experiment:
    path, what = (source.path, "an image") if isinstance(source, Image) else (source.table.path, "a table")
    taken = settings.taken_by(kind, given.get("volume") is not None, isinstance(source, Image))
    for name in (name for name, value in given.items() if value is not None and name not in taken):
        raise ValueError(f"{path} is {what} of {kind}, which takes no `{name}`: leave it out.")
    own = settings.checked(dict.fromkeys(taken) | given)
    if isinstance(source, Image):
        found = images.read(source, kind, own)
    elif isinstance(source, Measurements) and kind not in tables.READERS:
        raise ValueError(f"{path} is a table, and a {kind} is an image: give a TIFF, a PNG or an array.")
    else:
        found = (
            tracks.read(source, own)
            if isinstance(source, Spots)
            else tables.READERS[kind](source, Path(path).name, own)
        )
        remarks = ledger.close(
            source.table, "To use a column, name it with --column QUANTITY=NAME.", labels=True
        )
        found = dataclasses.replace(found, origin=(f"Took {ledger.summary(source.table)}.", *remarks))
    if (
        own["volume"] is not None
        and found.concentration is None
        and getattr(found, "concentrations", None) is None
    ):
        raise ValueError(f"{found.name}: a `volume` needs the `concentration` (--concentration) in it.")
    name = own["decoration"]
    return dataclasses.replace(found, volume=own["volume"], decoration=name if name is None else str(name))


def check_overrides(
    sources: Sequence[Source],
    columns: Mapping[str, str | int] | None,
    units: Mapping[str, str] | None,
    **options: str | None,
) -> None:
    """After reading: all that was said of the columns of tables has served one."""
    read = [source for source in sources if not isinstance(source, Image)]
    if not read:
        if units:
            raise ValueError("An image has no `units` (--unit): give its `pixel` (--pixel) and `interval`.")
        text.refuse_options(sources[0].path, columns=columns, **options)  # type: ignore[union-attr]
    for name in sorted(read[0].overrides - {name for table in read for name in table.asked} if read else ()):
        warn(f"The column or unit that is given for `{name}` is not used: no table needs that quantity.")


def read_measurements(
    source: Given,
    *,
    observable: str | None = None,
    concentration: float | str | None = None,
    length: float | str | None = None,
    plus_end: str | None = None,
    blur: float | str | None = None,
    range: tuple[float | None, float | None] | None = None,
    align: bool | None = None,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    volume: float | None = None,
    decoration: str | None = None,
    net: Network | None = None,
    pixel: float | str | None = None,
    interval: float | str | None = None,
    origin: float | str | Sequence[float] | None = None,
    channel: int | str | None = None,
    plane: int | tuple[int, ...] | None = None,
    duration: float | str | None = None,
    shortest: int | None = None,
    bleaching: float | None = None,
    labelled: float | None = None,
    lanes: int | None = None,
    start: str | None = None,
) -> Experiment:
    """One experiment, for `fit_motor`: a table, tracks or an image.

    Amounts are in µm, seconds and nM, or text such as "73nm". An option that this kind of data cannot use is
    refused, and a row or a column that is not used is named in a warning. Printing the result shows what was
    taken.

    Args:
        source: A file, a DataFrame, a mapping from headers to columns, or an array.
        observable: "motility", "jam", "profile", "kymograph", "micrograph" or "tracks". By default the
            headers tell. A TIFF or PNG is a kymograph, or with `net` a micrograph; for an array, say which.
        concentration: Of all motors in solution, labelled or not, in nM. A column of the table prevails.
        length: Of the filament, in µm. Intensities need it, and so does motility with a `volume`. Tracks
            without it or a `net` give only `speed` and `detachment`, and arrivals at the plus end count as
            detaching.
        plus_end: "left" or "right". Intensities need it. Tracks show it themselves, and refuse it if under a
            tenth of them run that way.
        blur: The width σ of the microscope's Gaussian, in µm. By default it is fitted, or for a micrograph
            taken from the filaments' width.
        range: (low, high) in µm: the part of x to keep. Either may be None.
        align: Whether several traces of a profile are shifted onto each other's plus ends, as they are by
            default.
        columns: By quantity, the header of its column or its number from 1, as in {"x": "Distance"}.
        units: By quantity, its unit, as in {"x": "um"}. For pixels, give their size: {"x": "133nm"}.
        encoding: That of a text file, if it is none of UTF-8, UTF-16, UTF-32 and Windows-1252.
        decimal: "." or ",", if the file leaves its decimal mark open.
        sheet: The name of a workbook's sheet, if several hold tables.
        volume: That of a finite pool, in µm³ for each filament.
        decoration: The name of what the filaments carry, such as "tau". A fit then has the factors
            "tau.speed", "tau.attachment" and "tau.detachment", which tables of that name share, and
            `net.decorated(**fit.decorations["tau"])` applies them.
        net: The filaments of a micrograph, or of tracks in a plane. A track goes to the one that it follows
            longest, within 0.25 µm, and counts until it leaves that. Filaments whose tracks run backward are
            turned round, with a warning. For tracks, the crossings' rates and decorations are not used.
        pixel: Its size in µm. By default it is the file's.
        interval: The time from frame to frame, in seconds. By default it is the file's. One that contradicts
            the times of tracks by over 1% is refused.
        origin: In µm: for tracks, the position of the filament's left end; for a micrograph, (x, y) of its
            first pixel. That is ImageJ's by default.
        channel: Which of a stack's to take, counting from 1, or a colour.
        plane: Likewise; a pair, if the stack has both times and depths.
        duration: Of the film of tracks, in seconds from time 0. By default it is TrackMate's, or ends at the
            last spot.
        shortest: The fewest frames of a track that the tracker finds. Shorter ones are left out. By default
            it is Pylake's, or that of the shortest track.
        bleaching: The rate at which a bound motor goes dark, per second. Without it, that is part of
            `detachment`.
        labelled: The share of the motors that can be seen, by default 1.
        lanes: The protofilaments over which landings spread, by default 1.
        start: "empty" for a kymograph whose motors are let in at the first row, or "steady". By default it is
            steady if the filament is half as bright in the first row as later.

    >>> jn.read_measurements({"concentration (pM)": [20, 80, 400], "velocity (nm/s)": [600, 420, 150]})
    Measurements(motility from the table: speed (µm/s) at 3 points)
    Took concentration from 'concentration (pM)' in pM; speed from 'velocity (nm/s)' in nm/s.
    """
    how = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    found = opened(source, columns, units, observable, **how)
    if isinstance(found, Image):  # at once, so that an image is not asked for a calibration in vain
        check_overrides([found], columns, units, **how)
    given: Options = {"concentration": concentration, "length": length, "plus_end": plus_end, "blur": blur}
    given |= {"range": range, "align": align, "volume": volume, "decoration": decoration, "net": net}
    given |= {"pixel": pixel, "interval": interval, "origin": origin, "channel": channel, "plane": plane}
    given |= {"duration": duration, "shortest": shortest, "bleaching": bleaching, "labelled": labelled}
    given |= {"lanes": lanes, "start": start}
    whole = experiment(found, observable or kind_of(found, net is not None), given)
    check_overrides([found], columns, units, **how)
    return whole
