"""Links in a table: two names a row with an optional PDR, or a matrix of PDRs with a row for each sender."""

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import islice

from codec.support.errors import InputError
from host_preprocess.sites.headers import squashed
from host_preprocess.sites.heard import Heard, LinkList, as_pdr
from host_preprocess.sites.numbers import is_missing, is_number, number
from host_preprocess.sites.text import SEPARATORS, Row, listing, rows

_END_TITLES = (
    "from to, source target, source destination, source dest, src dst, src dest, tx rx, sender receiver, "
    "transmitter receiver, a b, node1 node2, nodea nodeb"
)
_AFFIX = "(?:node|id|name|mote|mac|addr|address)*"
_PDR_TITLE = re.compile(
    "(?:mean|avg|average|link)*(?:pdr|prr|(?:packet)?(?:delivery|reception|success)(?:ratio|rate)?|ratio)"
    "(?:mean|avg|percent|pct)*"
)
_SAMPLED_ROWS = 100


def read(text: str, names: Sequence[str]) -> LinkList:
    """`names` are the site's, if there is one."""
    known = set(names)
    separator = max(reversed(SEPARATORS), key=lambda separator: _fitness(text, separator, known))
    table = [row for row in map(_uncommented, rows(text, separator)) if not _is_remark(row, known)]
    if not table:
        return LinkList()
    return _matrix(table, names) or _list(table, known)


def _uncommented(row: Row) -> Row:
    """NumPy writes its header as a comment."""
    if not row.cells[0].startswith("#"):
        return row
    cells = list(filter(None, [row.cells[0].lstrip("# "), *row.cells[1:]]))
    is_header = _titled_ends(cells[:2]) and any(_PDR_TITLE.fullmatch(squashed(cell)) for cell in cells)
    return row._replace(cells=cells) if is_header else row


def _is_remark(row: Row, known: Collection[str]) -> bool:
    is_rule = "---" in "".join(row.cells) and not "".join(row.cells).strip("-+:")
    return is_rule or (row.cells[0].startswith("#") and row.cells[0] not in known)


def _fitness(text: str, separator: str, known: Collection[str]) -> tuple[int, int, bool]:
    """A separator is good if it brings out the site's names, and splits the rows evenly."""
    with suppress(InputError):
        sample = [row.cells for row in islice(rows(text, separator), _SAMPLED_ROWS) if not _is_remark(row, known)]
        widths = [len(cells) for cells in sample if len(cells) > 1]
        even = widths.count(widths[-1]) if widths else 0
        return sum(cell in known for cells in sample for cell in cells), even, separator != " "
    return 0, 0, False


# Rows


def _list(table: list[Row], known: Collection[str]) -> LinkList:
    found = LinkList()
    if above := next((n for n, row in enumerate(table[:_SAMPLED_ROWS]) if _is_header(row.cells, known)), None):
        found.notes.append(f"skipped {above} line{'s' * (above > 1)} above the links")
    header, *body = table[above or 0 :]
    if not (ends := _end_columns(header.cells, known)):
        header, body, ends = Row(0, []), table, (0, 1)
    body = [row for row in body if row.cells != header.cells]
    if not body:
        raise InputError(f"line {header.line} names no nodes of the site, and no links follow")
    if not known and (short := next((row for row in body if not all(map(row.cell, ends))), None)):
        raise InputError(f"line {short.line}: each row names two nodes")
    found.rows = [Heard(f"line {row.line}", row.cell(ends[0]), row.cell(ends[1])) for row in body]

    others = [column for column in range(len(header.cells or body[0].cells)) if column not in ends]
    titled = [column for column in others if _PDR_TITLE.fullmatch(squashed(header.cell(column)))]
    if titled or (not header.cells and found.is_directed() and all(_is_share(row.cell(2)) for row in body)):
        column = titled[0] if titled else 2
        if wide := next((row for row in body if titled and any(row.cells[len(header.cells) :])), None):
            raise InputError(f"line {wide.line} has more cells than the header; quote a number with a decimal comma")
        found.notes.append(f"PDRs from {header.cell(column)!r}" if titled else "PDRs from the third column")
        _measure(found, [row.cell(column) for row in body], header.cell(column))
    elif numeric := [column for column in others if is_number(body[0].cell(column))]:
        titles = listing([repr(header.cell(column)) if header.cells else f"column {column + 1}" for column in numeric])
        found.warnings.append(f"took every link as sound, and ignored {titles}: a column of PDRs needs the title pdr")
    return found


def _titled_ends(cells: list[str]) -> tuple[int, int] | None:
    titles = [squashed(cell) for cell in cells]
    for words in _END_TITLES.split(", "):
        start, end = (
            [column for column, title in enumerate(titles) if re.fullmatch(_AFFIX + word + _AFFIX, title)]
            for word in words.split()
        )
        # Nodes may well be called a and b. Only a third title shows that such a row is a header.
        if start and end and (words != "a b" or any(map(_PDR_TITLE.fullmatch, titles))):
            return start[0], end[0]
    return None


def _is_header(cells: list[str], known: Collection[str]) -> bool:
    ends = _titled_ends(cells)
    return bool(ends and not all(cells[end] in known for end in ends))


def _end_columns(cells: list[str], known: Collection[str]) -> tuple[int, int] | None:
    """The columns of a link's two ends, if these cells are a header. A misspelt first link must not pass for one."""
    titles = [squashed(cell) for cell in cells]
    if _is_header(cells, known):
        return _titled_ends(cells)
    if any(map(is_number, cells)) or set(map(squashed, known)) & set(titles[:2]):
        return None
    if len(cells) > 2 and titles[0] in ("", "id", "link", "index"):
        raise InputError("the first column seems to number the links: title the columns of their ends from and to")
    return (0, 1) if known or any(map(_PDR_TITLE.fullmatch, titles[2:])) else None


# Matrices


def _matrix(table: list[Row], names: Sequence[str]) -> LinkList | None:
    """None if the table is no matrix."""
    first, *body = table
    senders = [row.cells[0] for row in body]
    receivers = first.cells[len(first.cells) == max(len(row.cells) for row in table) :]  # the corner may be missing
    while receivers and not receivers[-1]:
        receivers.pop()
    is_named = len(receivers) > 1 and len(set(senders)) == len(senders) and len(set(receivers)) == len(receivers)
    if is_named and not is_number(first.cells[0] if len(receivers) < len(first.cells) else ""):
        is_named = 2 * len({*receivers} & {*senders, *names}) > len(receivers) and _holds_numbers(body, 1)
    else:
        is_named = is_named and {*receivers} == {*senders} and len(receivers) > 2 and _holds_numbers(body, 1)
    if is_named:
        body = [Row(row.line, row.cells[1:]) for row in body]
    elif _is_bare_matrix(table, names):
        body, senders = table, list(names or map(str, range(len(table))))
        receivers = senders
    else:
        return None

    found, cells = LinkList(notes=["PDRs from a matrix, with a row for each sender"]), []
    found.notes += ["the matrix has no names, so it follows the order of the nodes"] * (not is_named)
    for sender, row in zip(senders, body, strict=True):
        if any(row.cells[len(receivers) :]):
            raise InputError(f"line {row.line} has more cells than the matrix has columns")
        for receiver, cell in zip(receivers, row.cells, strict=False):
            if receiver != sender and _value(cell) != 0 and not is_missing(cell):
                found.add(Heard(f"line {row.line}", sender, receiver))
                cells.append(cell)
    _measure(found, cells, "")
    found.nodes = [*senders, *receivers]
    return found


def _holds_numbers(body: list[Row], first_column: int) -> bool:
    cells = [cell for row in body[:_SAMPLED_ROWS] for cell in row.cells[first_column:] if not is_missing(cell)]
    return 2 * sum(is_number(cell.rstrip("% ")) for cell in cells) > len(cells)


def _is_bare_matrix(table: list[Row], names: Sequence[str]) -> bool:
    """Square, with the same all along the diagonal. Three rows of three are more likely a list."""
    is_square = len(table) > 3 and len(names) in (0, len(table)) and all(len(row.cells) == len(table) for row in table)
    return is_square and len({row.cells[n] for n, row in enumerate(table)}) == 1 and _holds_numbers(table, 0)


# PDRs


def _value(cell: str) -> float:
    """NaN if it is no number."""
    try:
        return number(cell.rstrip("% "))
    except InputError:
        return math.nan


def _is_share(cell: str) -> bool:
    return 0 <= _value(cell) <= (100 if "%" in cell else 1)


def _measure(found: LinkList, cells: list[str], title: str) -> None:
    """Give each row the PDR in its cell. One scale holds for all that have no percent sign."""
    # A survey that counts a few frames twice has PDRs just over 1, and those are not percent.
    in_percent = re.search("(?i)%|percent|pct", title) or any(_value(cell) > 2 for cell in cells if "%" not in cell)
    found.notes += ["PDRs read as percent"] * bool(in_percent)
    found.measured, blank = True, []
    for place, (row, cell) in enumerate(zip(found.rows, cells, strict=True)):
        if is_missing(cell):
            blank.append(row.place)
        else:
            found.rows[place] = row._replace(pdr=as_pdr(cell, row.place, 100 if in_percent else 1))
    if blank:
        found.warnings.append(f"took a link without a PDR as perfect: {listing(blank)}")
