"""From bytes to text, and from text to rows of cells."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from codec.support.errors import InputError
from codec.support.files import PathLike, read_file
from host_preprocess.limits import MAX_SITE_BYTES
from host_preprocess.sites.numbers import is_number

SEPARATORS = ("\t", ";", "|", ",", " ")  # those that are rare inside cells first
SUMS = ("total", "totals", "sum", "grand total")  # how a last row that is no data begins

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", _GZIP)
_MAX_LISTED = 10
_MAX_CELL_CHARACTERS = 1 << 24  # a polygon may fill one cell


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_text(path: PathLike) -> str:
    data = read_file(path, MAX_SITE_BYTES)
    if data.startswith(_GZIP):
        data = _gunzipped(data, path)
    if data.startswith(b"HOPLABEL"):
        raise InputError(f"{path} is a bundle, not a site file")
    if data.startswith(_ARCHIVES):
        raise InputError(f"{path} is a spreadsheet or an archive: save the table as CSV, or unpack it")
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1] or ["utf-8", "cp1252"]
    if len(encodings) > 1 and data[:200].count(0) > len(data[:200]) / 4:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings:
        try:
            text = data.decode(encoding).rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r+\n?", lambda ends: "\n" if "\n" in ends[0] else "\n" * len(ends[0]), text).replace(
                "\ufeff", ""
            )
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252")


def _gunzipped(data: bytes, path: PathLike) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_SITE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip archive: {error}") from None
    if len(data) > MAX_SITE_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_SITE_BYTES:,} bytes")
    return data


def rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL_CHARACTERS))
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and "".join(cells).count("\n") > reader.line_num - line:
                raise InputError(f"line {line}: a quotation mark is never closed")
            if reader.line_num > line and _swallows_a_row(cells, separator):
                raise InputError(f"line {line}: a quotation mark joins the rows up to line {reader.line_num}")
            if any(trimmed := [cell.strip() for cell in cells]):
                yield Row(line, trimmed)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None


def _swallows_a_row(cells: list[str], separator: str) -> bool:
    """Whether a cell's later lines look like rows of the table, as between two ditto marks."""
    later_lines = [line.split(separator) for cell in cells for line in cell.split("\n")[1:]]
    return any(len(parts) == len(cells) and sum(map(is_number, parts)) > 1 for parts in later_lines)


def listing(items: Sequence[str]) -> str:
    more = f" and {len(items) - _MAX_LISTED:,} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(items[:_MAX_LISTED]) + more
