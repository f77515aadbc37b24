"""Lists of links: two node names a row."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice

import numpy as np

from codec.support.arrays import Ints
from codec.support.errors import InputError
from codec.support.files import PathLike
from host_preprocess.limits import MAX_LINKS
from host_preprocess.sites.headers import squashed
from host_preprocess.sites.numbers import is_number
from host_preprocess.sites.text import SEPARATORS, read_text, rows

_END_TITLES = (("from", "to"), ("source", "target"), ("source", "destination"), ("src", "dst"), ("tx", "rx"))


def read_pairs(path: PathLike, row_of: Mapping[str, int]) -> Ints:
    """The distinct pairs, as site rows with the lower first. A header, comments and further columns are ignored."""
    text = read_text(path)

    def known_names(separator: str) -> int:
        with suppress(InputError):
            return sum(name in row_of for row in islice(rows(text, separator), 100) for name in row.cells)
        return 0

    pairs: list[tuple[int, int]] = []
    header, ends = None, (0, 1)
    try:
        for row in rows(text, max(reversed(SEPARATORS), key=known_names)):
            a, b = map(row.cell, ends)
            if row.cells[0].startswith("#") and row.cells[0] not in row_of:
                continue
            if not (pairs or header) and (titled := _end_columns(row.cells, row_of)):
                header, ends = row, titled
                continue
            for name in (a, b):
                if name not in row_of:
                    raise InputError(f"line {row.line}: {name!r} is not a node of the site; each row names two nodes")
            if a == b:
                raise InputError(f"line {row.line}: {a!r} is linked to itself")
            pairs.append((row_of[a], row_of[b]))
            if len(pairs) > MAX_LINKS:
                raise InputError(f"there are more than {MAX_LINKS:,} links, which is the limit")
        if header and not pairs:
            raise InputError(f"line {header.line} names no nodes of the site, and no links follow")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return np.unique(np.sort(np.array(pairs, np.int64).reshape(-1, 2), axis=1), axis=0)


def _end_columns(cells: list[str], names: Iterable[str]) -> tuple[int, int] | None:
    """The columns of a link's two ends, if these cells are a header. A misspelt first link must not pass for one."""
    titles = [squashed(cell) for cell in cells]
    for start, end in _END_TITLES:
        if (
            start in titles
            and end in titles
            and not {cells[titles.index(start)], cells[titles.index(end)]} <= set(names)
        ):
            return titles.index(start), titles.index(end)
    if any(map(is_number, cells)) or set(map(squashed, names)) & set(titles[:2]):
        return None
    if len(cells) > 2 and titles[0] in ("", "id", "link", "index"):
        raise InputError("the first column seems to number the links: title the columns of their ends from and to")
    return 0, 1
