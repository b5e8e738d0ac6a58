"""`read_filaments`: from a file of traced lines to a `Network`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

from jaxnet._files import amira, points, rois, text, traces
from jaxnet._files.cells import whole
from jaxnet._files.sheet import Sheet
from jaxnet._files.traces import TracedFile
from jaxnet._network import Network, meshed, with_origin
from jaxnet._network.filaments import Polarity, mesh
from jaxnet._network.labels import NO_LABELS
from jaxnet._storage import PathLike

_CHOICES = '"listed", "random", or the points toward which the minus ends lie (--polarity X,Y)'


def _frame(found: TracedFile, frame: int | str | None, path: PathLike) -> Any:
    names = list(found.frames)
    wanted = names[0] if frame is None and len(names) == 1 else str(frame)
    wanted = wanted if wanted in names or whole(str(wanted)) is None else whole(str(wanted))
    if wanted not in found.frames:
        has = (
            f"{len(names)} frames, from {names[0]} to {names[-1]}" if names[1:] else f"only frame {names[0]}"
        )
        raise ValueError(f"{path} has {has}: choose with `frame` (--frame).")
    if not (lines := found.frames[wanted]):
        raise ValueError(f"{path} has no filament in frame {wanted}: choose another.")
    for name in (name for name, line in lines.items() if len(line) < 2):
        raise ValueError(f"{path}: filament {name} has only one point, and a line needs two. Remove it.")
    return wanted


def _polarity(found: TracedFile, polarity: Polarity | None, path: PathLike) -> Polarity:
    if isinstance(polarity, str) and polarity == "poles":
        if not len(found.poles):
            raise ValueError(f"{path} marks no poles. Give `polarity` as {_CHOICES}.")
        return found.poles
    if polarity is None and found.polarity == "none":
        raise ValueError(f"{path} does not say which ends are the minus ends. Give `polarity` as {_CHOICES}.")
    if polarity is None and found.polarity == "unstated":
        message = f'Each filament of {path} runs as listed, minus end first. Polarity "listed" confirms that.'
        if len(found.poles):
            message += f' If its {len(found.poles)} lone vertices are poles, give polarity "poles".'
        warnings.warn(message, stacklevel=3)
    return "listed" if polarity is None else polarity


def _traces(path: PathLike, as_listed: bool, **options: str | None) -> TracedFile:
    if rois.is_selection(path):
        text.refuse_options(path, **options)
        return rois.selections(path)
    opened = Sheet(path, **options)
    formats: dict[str, Callable[..., TracedFile]] = {traces.CYTOSIM: traces.cytosim, traces.SOAX: traces.soax}
    formats[amira.SIGNATURE] = functools.partial(amira.amira, as_listed=as_listed)
    read = next((read for mark, read in formats.items() if opened.shows(mark)), None)
    if read and opened.decimal == ",":
        raise ValueError(f"{path} is in a format that has decimal points: leave `decimal` out.")
    return read(opened.text, opened.path) if read else points.points(opened)


def read_filaments(
    path: PathLike,
    reach: float = 0.0,
    *,
    frame: int | str | None = None,
    polarity: Polarity | None = None,
    seed: int = 0,
    shared: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Network:
    """The network of the traced filaments in a file. Its unit of length becomes `net.unit`.

    * **Amira spatial graphs**, in ASCII. Two edges that alone share a vertex are one filament. Where more do,
      the straightest pairs are, if they turn by under 90°. Edges that all begin at a vertex stay apart. With
      the polarity as listed, edges must agree in direction.
    * **SOAX and TSOAX snakes**, in pixels. They also meet at each junction that the file lists, if they pass
      within its `grouping-distance-threshold`.
    * **Cytosim's** `report fiber:point`, in µm. A fibre's first point is its minus end.
    * **ImageJ's** .roi or RoiSet.zip, in pixels. Straight, segmented and freehand lines are taken, and a
      warning counts the other selections. A fitted spline keeps its curve.
    * **Tables** of id, x, y and maybe z, or of x and y alone, and napari's shapes. A column such as `object`
      or `cell` identifies a filament together with its id. One called `frame`, `time` or `image` tells
      pictures apart, and so does `slice` if there is no z. An id that returns after another begins a new
      filament, with a warning, unless a column `point` orders the rows.

    A table's further columns and Amira's edge and point data become `net.labels`. Where a label changes
    between two points, the filament is cut half way. Numbers that change at most points, as a brightness
    does, cut nothing, and each segment gets their mean. Text of over 64 characters is not kept.

    Args:
        path: The file.
        reach: The distance within which filaments meet, in the file's unit.
        frame: Which to take, if the file has several. ImageJ's lines at different times and depths are named
            as in "2,1".
        polarity: As for `Network.from_filaments`, or "poles" to point minus ends to the lone vertices of an
            Amira file. Snakes have none, and need it. The others are taken as listed, with a warning unless
            their format fixes it.
        seed: Of a random polarity.
        shared: As for `Network.from_filaments`.
        encoding: That of a text file, if it is none of UTF-8, UTF-16, UTF-32 and Windows-1252.
        decimal: "." or ",", if the file leaves its decimal mark open.
        sheet: The name of a workbook's sheet, if several hold tables.

    >>> _ = Path("lines.csv").write_text("id,x (um),y (um)\\na,0,0\\na,4,0\\nb,1,-1\\nb,1,2\\n")
    >>> net = jn.read_filaments("lines.csv", polarity="listed")
    >>> net.unit, net.length[:4].tolist()
    ('µm', [1.0, 3.0, 1.0, 2.0])
    """
    as_listed = polarity is None or (isinstance(polarity, str) and polarity in ("listed", "forward"))
    found = _traces(path, as_listed, encoding=encoding, decimal=decimal, sheet=sheet)
    frame, polarity = _frame(found, frame, path), _polarity(found, polarity, path)
    stated = found.junctions.get(frame), found.labels.get(frame, NO_LABELS)
    whole_mesh = mesh(found.frames[frame].values(), reach, polarity, seed, shared, *stated)
    return with_origin(meshed(whole_mesh), found.unit, found.origin)
