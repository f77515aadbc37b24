"""Reading links from a table: a list with two names a row and an optional PDR, or else a matrix."""

import re
from bisect import bisect_left
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import islice

from codec.support.errors import InputError, listing
from codec.support.files import without_guard
from host_preprocess.sites.headers import normalised_title
from host_preprocess.sites.link_list import DirectedLink, LinkList
from host_preprocess.sites.numbers import is_number
from host_preprocess.sites.tables import link_matrix
from host_preprocess.sites.tables.pdr_cells import add_measured, is_pdr
from host_preprocess.sites.tables.rows import SEPARATORS, TOTAL_LABELS, Row, rows, skipped_lines

_END_WORDS = (  # the titles of a link's sender and receiver, best first
    ("from", "to"),
    ("source", "target"),
    ("source", "destination"),
    ("source", "dest"),
    ("src", "dst"),
    ("src", "dest"),
    ("tx", "rx"),
    ("sender", "receiver"),
    ("transmitter", "receiver"),
    ("a", "b"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
)
_AFFIX = "(?:node|id|name|mote|mac|addr|address)*"
_END_TITLES = {word: re.compile(_AFFIX + word + _AFFIX) for pair in _END_WORDS for word in pair}
_ANY_END_TITLE = re.compile(f"{_AFFIX}(?:{'|'.join(_END_TITLES)}){_AFFIX}")
_PDR_TITLE = re.compile(
    "(?:mean|avg|average|link)*(?:pdr|prr|(?:packet)?(?:delivery|reception|success)(?:ratio|rate)?|ratio)"
    "(?:mean|avg|percent|pct)*"
)
_FRACTION = re.compile(r"0?[.,]\d+")
_SAMPLE_ROWS = 100


def read(text: str, names: Sequence[str]) -> LinkList:
    """Read delimited text. `names` are the site's, if there is one."""
    known = set(names)
    separator = max(reversed(SEPARATORS), key=lambda separator: _separator_score(text, separator, known))
    return _read(rows(text, separator), names)


def read_grid(table: list[Row], names: Sequence[str]) -> LinkList:
    """Read a table that its format has already split into cells."""
    if table and all(row.filled.keys() == {0} for row in table):  # delimited text that was pasted into one column
        lines = {row.line: row.cell(0) for row in table}
        return read("\n".join(lines.get(line, "") for line in range(1, table[-1].line + 1)), names)
    return _read(table, names)


def read_exact(table: list[Row], names: Sequence[str]) -> LinkList:
    """Read a header and rows of data, among which there are no comments, titles or totals."""
    return (link_matrix.read(table, names) or _read_list(table, set(names))) if table[1:] else LinkList()


def _read(all_rows: Iterable[Row], names: Sequence[str]) -> LinkList:
    known = set(names)
    table = [row for row in map(_uncommented, all_rows) if not _is_comment(row, known)]
    title_rows = next((index for index, row in enumerate(table) if len(row.filled) > 1), 0)
    table = _without_empty_columns(table[title_rows:])
    if table and table[-1].cell(0).casefold() in TOTAL_LABELS and table[-1].cell(0) not in known:
        table.pop()
    if not table:
        return LinkList()
    found = link_matrix.read(table, names) or _read_list(table, known)
    if title_rows:
        found.notes.append("skipped the lines above the links")
    return found


def _without_empty_columns(table: list[Row]) -> list[Row]:
    used = sorted({column for row in table for column in row.filled})
    if len(used) == max((row.width for row in table), default=0):
        return table
    new_column = {column: index for index, column in enumerate(used)}
    narrowed = []
    for row in table:
        filled = {new_column[column]: cell for column, cell in row.filled.items()}
        narrowed.append(row._replace(filled=filled, width=bisect_left(used, row.width)))
    return narrowed


def _uncommented(row: Row) -> Row:
    """Return the header inside a comment, as NumPy writes it. Any other row is returned as it is."""
    if not row.cell(0).startswith("#"):
        return row
    first, *others = row.filled.values()
    cells = list(filter(None, [first.lstrip("# "), *others]))
    if titled_ends(Row.of(row.line, cells[:2])) and any(map(is_pdr_title, cells)):
        return Row.of(row.line, cells, row.word)
    return row


def _is_comment(row: Row, known: Collection[str]) -> bool:
    return row.is_rule() or (row.cell(0).startswith("#") and row.cell(0) not in known)


def is_pdr_title(title: str) -> bool:
    return bool(_PDR_TITLE.fullmatch(normalised_title(title)))


def _separator_score(text: str, separator: str, known: Collection[str]) -> tuple[int, int, bool]:
    """Score a separator by how many of the site's names it brings out, and then by how evenly it splits the rows."""
    with suppress(InputError):
        sample = [row for row in islice(rows(text, separator), _SAMPLE_ROWS) if not _is_comment(row, known)]
        names = sum(cell in known for row in sample for cell in row.filled.values())
        widths = [row.width for row in sample if row.width > 1]
        even_rows = widths.count(widths[-1]) if widths else 0
        return names, even_rows, separator != " "
    return 0, 0, False


def _read_list(table: list[Row], known: Collection[str]) -> LinkList:
    found = LinkList()
    start = next((index for index, row in enumerate(table[:_SAMPLE_ROWS]) if _is_header(row, known)), 0)
    if start:
        found.notes.append(skipped_lines(start, "links"))
    ends = _end_columns(table[start], known)
    if ends is None:
        header, body, ends = None, table, (0, 1)
    else:
        header = table[start]
        body = [row for row in table[start:] if row.filled != header.filled]
        if not body:
            raise InputError(f"{header.place} names no nodes of the site, and no links follow")
    links = [DirectedLink(row.place, _name(row.cell(ends[0]), known), _name(row.cell(ends[1]), known)) for row in body]
    if not known:
        _check_names(links)

    column = _pdr_column(header, body, ends, links)
    if column is None:
        for link in links:
            found.add(link)
        found.warnings += _ignored_numbers(header, body[0], ends)
        return found
    title = header.cell(column) if header else ""
    found.notes.append(f"PDRs from {title!r}" if header else "PDRs from the third column")
    cells = [row.cell(column) if all(map(row.cell, ends)) else "0" for row in body]  # a row of units has no ends
    add_measured(found, list(zip(links, cells, strict=True)), title)
    return found


def _check_names(links: list[DirectedLink]) -> None:
    """Refuse a matrix that has been mistaken for a list, so that its PDRs would become names."""
    for link in links:
        if _FRACTION.fullmatch(link.receiver):
            raise InputError(
                f"{link.place}: {link.receiver!r} is no name; a matrix needs names above and beside it, or a site file"
            )


def _pdr_column(header: Row | None, body: list[Row], ends: tuple[int, int], links: list[DirectedLink]) -> int | None:
    if header is None:
        has_pdrs = LinkList(links).is_directed() and all(is_pdr(row.cell(2)) for row in body)
        return 2 if has_pdrs else None
    titled = [column for column, title in header.filled.items() if column not in ends and is_pdr_title(title)]
    if not titled:
        return None
    for row in body:
        if row.is_longer_than(header.width):
            raise InputError(f"{row.place} has more cells than the header; quote a number with a decimal comma")
    return titled[0]


def _ignored_numbers(header: Row | None, first: Row, ends: tuple[int, int]) -> list[str]:
    """Return a warning if a column that was not read as PDRs holds numbers."""
    numeric = [column for column, cell in first.filled.items() if column not in ends and is_number(cell)]
    if header:
        titles = [repr(header.cell(column)) for column in numeric if column < header.width]
    else:
        titles = [f"column {column + 1}" for column in numeric]
    if not titles:
        return []
    return [f"took every link as sound, and ignored {listing(titles)}: a column of PDRs needs the title pdr"]


def _name(cell: str, known: Collection[str]) -> str:
    return cell if cell in known else without_guard(cell)


def titled_ends(row: Row) -> tuple[int, int] | None:
    """Return the columns that the row titles as a link's sender and receiver."""
    titles = {column: normalised_title(cell) for column, cell in row.filled.items()}
    candidates = {column: title for column, title in titles.items() if _ANY_END_TITLE.fullmatch(title)}

    def columns_titled(word: str) -> list[int]:
        return [column for column, title in candidates.items() if _END_TITLES[word].fullmatch(title)]

    for words in _END_WORDS:
        senders, receivers = map(columns_titled, words)
        # Nodes may well be called a and b. Only a third title shows that such a row is a header.
        if senders and receivers and (words != ("a", "b") or any(map(_PDR_TITLE.fullmatch, titles.values()))):
            return senders[0], receivers[0]
    return None


def _is_header(row: Row, known: Collection[str]) -> bool:
    ends = titled_ends(row)
    return ends is not None and not all(row.cell(end) in known for end in ends)


def _end_columns(row: Row, known: Collection[str]) -> tuple[int, int] | None:
    """Return the columns of a link's two ends if the row is a header. A misspelt first link must not pass for one."""
    if _is_header(row, known):
        return titled_ends(row)
    cells = row.cells()
    if any(is_pdr_title(cell) and cell not in known for cell in cells[:2]):
        raise InputError("title the columns of the two ends of a link src and dst")
    names_a_node = not set(map(normalised_title, known)).isdisjoint(map(normalised_title, cells[:2]))
    if names_a_node or any(map(is_number, cells)):
        return None
    if len(cells) > 2 and normalised_title(cells[0]) in ("", "id", "link", "index"):
        raise InputError("the first column seems to number the links: title the columns of their ends from and to")
    if known or any(map(is_pdr_title, cells[2:])):
        return 0, 1
    return None
