"""The one place where bytes become text."""

import codecs
import contextlib
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from jaxnet._storage import PathLike

MAX_BYTES = 200_000_000
_ENCODINGS = ("utf_8", "cp1252", "utf_16", "utf_16_be", "utf_16_le", "utf_32")
TIFF, PNG = rb"II[*+]\x00|MM\x00[*+]", rb"\x89PNG"
# How files that are not text begin, and what to do with them.
_BINARY = {
    TIFF: "a TIFF image. `read_measurements` and `jaxnet fit` take those",
    PNG: "a PNG image. `read_measurements` and `jaxnet fit` take those",
    rb"\xff\xd8\xff": "a JPEG image. That loses intensities: use the TIFF from the camera",
    rb"GIF8[79]a": "a GIF image",
    rb"Iout\x00": "a selection from ImageJ. `read_filaments` takes those",
    rb"PK\x03\x04.*xl/workbook": "a workbook. End its name in .xlsx",
    rb"PK[\x03\x05][\x04\x06]": "a ZIP archive. Unpack it",
    rb"\x1f\x8b": "a gzip file. End its name in .gz",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a": "a compressed archive. Unpack it",
    rb"\xd0\xcf\x11\xe0": "an old Office file, such as xls",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"\x93NUMPY": "a NumPy array",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"%PDF-": "a PDF document",
    rb"PAR1\x15": "a Parquet file",
    rb"IMODV1": "a binary IMOD model",
    rb".{208}MAP [\x11\x44]": "an MRC image",
    rb"\x80[\x02-\x05].*\.\Z": "a Python pickle, which jaxnet never opens",
    rb"# *(AmiraMesh|Avizo)[^\n]*BINARY": "a binary Amira file. Export the spatial graph from Amira as ASCII",
}
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]")  # no text has these
_GARBLED = re.compile("[¡-ÿ]{4}|[ÂÃ][\xa0-¿]")  # as Windows-1252 shows another script, or damaged UTF-8


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    path = Path(path).expanduser()
    if path.is_dir() or not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    data = b""
    if path.stat().st_size <= limit:
        try:
            with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
                data = file.read(limit + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise ValueError(f"{path} is not a whole gzip file: compress it again.") from None
    if max(path.stat().st_size, len(data)) > limit:
        raise ValueError(
            f"{path} is larger than the limit of {limit / 1e6:g} MB. Load it yourself and pass arrays."
        )
    return data


def refuse_binary(data: bytes, path: PathLike) -> None:
    for what in (what for mark, what in _BINARY.items() if re.match(mark, data, re.DOTALL)):
        remedy = "" if ". " in what else ". Export its table as CSV or xlsx"
        raise ValueError(f"{path} is not text, but {what}{remedy}.")


def decode(data: bytes, path: PathLike, encoding: str | None = None, declared: str | None = None) -> str:
    """Text with Unix line ends. Without `encoding`, it is Unicode, Windows-1252 or what the file declares."""
    from charset_normalizer import from_bytes

    refuse_binary(data, path)
    try:
        names = [codecs.lookup(name).name for name in filter(None, [encoding or declared])]
    except LookupError:
        raise ValueError(f"{encoding or declared!r} is not an encoding. Give one such as utf-8.") from None
    names = [name.removesuffix("-sig") for name in names] + [*_ENCODINGS] * (not encoding)
    # Tables are too unlike prose for its ranking, so any reading is allowed, and valid UTF-8 is preferred.
    found = from_bytes(data, threshold=math.inf, cp_isolation=names)
    for match in sorted(found, key=lambda match: "utf_8" not in match.could_be_from_charset):
        text = str(match).rstrip("\0\x1a").lstrip("\ufeff")
        if "\0" in text or _CONTROLS.search(text, 0, 400):
            continue
        if encoding or "\n" in text or "\r" in text or text.isascii() or match.encoding in _ENCODINGS[:2]:
            if not encoding and match.encoding == "cp1252" and _GARBLED.search(text):
                break
            return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    raise ValueError(
        f"{path} is not text in {encoding or 'Unicode or Windows-1252'}. Save it as UTF-8, or name its "
        "encoding (--encoding). If it is a binary file, export it as CSV."
    )


def refuse_options(path: PathLike, **options: object) -> None:
    for name in (name for name, value in options.items() if value):
        raise ValueError(f"`{name}` is for a file that holds a table, and {path} is none: leave it out.")


def refuse_entities(source: str, path: PathLike) -> None:
    """A few of them can expand to gigabytes, or name another file."""
    if "<!ENTITY" in source:
        raise ValueError(f"{path} defines XML entities, which jaxnet does not expand: remove its DOCTYPE.")


def xml_tree(source: str, path: PathLike) -> ElementTree.Element:
    refuse_entities(source, path)
    try:
        return ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", source.lstrip()))
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not well-formed XML ({error}). Export it again.") from None


def opening(path: PathLike) -> bytes:
    """The first bytes of a file, which tell a binary format. A pipe would lose them, and gives none."""
    if not (path := Path(path).expanduser()).is_file():
        return b""
    with path.open("rb") as file:
        return file.read(8)


@contextlib.contextmanager
def parsing(path: PathLike, what: str) -> Iterator[None]:
    """Libraries that parse binary files fail on a damaged one in any way at all."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{path} is damaged, or not {what} ({error}). Save it again.") from None


def read_text(path: PathLike, encoding: str | None = None) -> str:
    return decode(read_bytes(path), path, encoding)
