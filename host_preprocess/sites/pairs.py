"""Lists of links: two node names a row."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import islice

import numpy as np

from codec.arrays import Ints
from codec.errors import InputError
from codec.files import PathLike
from host_preprocess.limits import MAX_LINKS
from host_preprocess.sites.text import SEPARATORS, read_text, rows


def read_pairs(path: PathLike, row_of: Mapping[str, int]) -> Ints:
    """The distinct pairs, as site rows with the lower first. A header, comments and further columns are ignored."""
    text = read_text(path)

    def known_names(separator: str) -> int:
        with suppress(InputError):
            return sum(name in row_of for row in islice(rows(text, separator), 100) for name in row.cells[:2])
        return 0

    pairs: list[tuple[int, int]] = []
    header = None
    try:
        for row in rows(text, max(reversed(SEPARATORS), key=known_names)):
            a, b = row.cell(0), row.cell(1)
            if a.startswith("#") and a not in row_of:
                continue
            if not (pairs or header or a in row_of or b in row_of or a.isdigit()):
                header = row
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
