"""The rows of a table. A row stores only its filled cells, so a sparse table costs no more than its contents."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from codec.support.errors import InputError
from host_preprocess.sites.numbers import is_number
from host_preprocess.sites.text import as_text

SEPARATORS = ("\t", ";", "|", ",", " ")  # those that are rare inside cells first
TOTAL_LABELS = ("total", "totals", "sum", "grand total")  # the first cell of a last row that holds no data

_MAX_CELL_CHARACTERS = 1 << 24  # a polygon may fill one cell


class Row(NamedTuple):
    line: int
    filled: dict[int, str]  # by column, from left to right
    width: int  # the number of cells, including the empty ones
    word: str = "line"  # what the format calls a row

    @classmethod
    def of(cls, line: int, values: Sequence[object], word: str = "line") -> "Row":
        texts = ((column, as_text(value)) for column, value in enumerate(values) if value is not None)
        return cls(line, {column: text for column, text in texts if text}, len(values), word)

    @property
    def place(self) -> str:
        """Return the row's place for a message, such as "line 3". A row before the numbered ones has only its word."""
        return f"{self.word} {self.line}" if self.line >= 0 else self.word

    def cell(self, column: int) -> str:
        return self.filled.get(column, "")

    def cells(self) -> list[str]:
        """Return every cell, including the empty ones. The cost is the table's width, so use it for few rows."""
        return [self.cell(column) for column in range(self.width)]

    def is_longer_than(self, width: int) -> bool:
        """Return whether any cell beyond the first `width` is filled."""
        return max(self.filled, default=-1) >= width

    def is_rule(self) -> bool:
        """Return whether the row is a horizontal rule, such as the one under a Markdown table's header."""
        text = "".join(self.filled.values())
        return "---" in text and not text.strip("-+:")


def by_column(table: Iterable[Row]) -> defaultdict[int, list[str]]:
    """Return the filled cells of each column, from top to bottom."""
    columns = defaultdict(list)
    for row in table:
        for column, cell in row.filled.items():
            columns[column].append(cell)
    return columns


def rows(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows of delimited text that are not empty, with their cells trimmed."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL_CHARACTERS))
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _check_quoting(cells, separator, line, reader.line_num)
            if any(cells):
                filled = {column: cell for column, cell in enumerate(map(str.strip, cells)) if cell}
                if filled:
                    yield Row(line, filled, len(cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None


def _check_quoting(cells: list[str], separator: str, first_line: int, last_line: int) -> None:
    """Refuse a row of several lines that comes from stray quotation marks, such as two ditto marks."""
    if "".join(cells).count("\n") > last_line - first_line:
        raise InputError(f"line {first_line}: a quotation mark is never closed")
    later_lines = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
    if any(len(parts) == len(cells) and sum(map(is_number, parts)) > 1 for parts in later_lines):
        raise InputError(f"line {first_line}: a quotation mark joins the rows up to line {last_line}")


def skipped_lines(count: int, above: str) -> str:
    """Return the note that `count` lines above a table were skipped."""
    noun = "line" if count == 1 else "lines"
    return f"skipped {count} {noun} above the {above}"
