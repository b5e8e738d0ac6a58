"""The one place where bytes become text."""

import codecs
import contextlib
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from jaxnet._storage import PathLike

MAX_BYTES = 200_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


# Bytes that decode as Windows-1252 but are hardly that: a word in another script, or damaged UTF-8.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{4}|[\xc2\xc3][\xa0-\xbf]")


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
    """Text with Unix line ends. Without `encoding`: by the byte-order mark, else by what the file
    declares, else UTF-16 or UTF-8 if it is that, else Windows-1252."""
    refuse_binary(data, path)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    candidates = [encoding or marked] if encoding or marked else [declared, "utf-8", "cp1252"]
    for name in filter(None, candidates):
        try:
            text = data.decode(name)
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding. Give one such as utf-8 or cp1252.") from None
        if name == "cp1252" and len(candidates) > 1 and _NOT_WESTERN.search(data):
            continue
        text = text.rstrip("\0\x1a")
        if "\0" not in text and not _CONTROLS.search(text, 0, 400):
            text = text.lstrip("\ufeff")
            return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    if not encoding and min(head) < ord("\t") and not any(data.startswith(mark) for mark, _ in _MARKS):
        raise ValueError(f"{path} is not text, but a binary file of an unknown kind. Export it as CSV.")
    raise ValueError(
        f"{path} is not text in {' or '.join(filter(None, candidates))}. Save it as UTF-8, or name its "
        "encoding (--encoding)."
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
