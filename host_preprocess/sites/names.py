"""Choosing the column that names the nodes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from codec.support.arrays import Flags
from codec.support.errors import InputError, listing
from codec.support.shell import quote
from host_preprocess.sites.headers import NAME_TITLES, UNTITLED_NAMES, is_attribute, normalised_title
from host_preprocess.sites.name_advice import near_duplicates, suggest_id
from host_preprocess.sites.records import Column, Records
from host_preprocess.sites.text import encodable, quoted

_BY_NUMBER = "nodes are named by their row number, from 0 (else --id)"


class Naming(NamedTuple):
    names: list[str]  # of every record
    kept: Flags  # the records that are left once those that are listed twice are left out
    suggested_id: str | None = None  # if the names are row numbers, a column that would serve better


def first_duplicate(values: Sequence[str], kept: Flags) -> tuple[int, int] | None:
    """Return the rows of the first value that occurs twice among the kept rows."""
    seen: dict[str, int] = {}
    for row in np.flatnonzero(kept).tolist():
        if seen.setdefault(values[row], row) != row:
            return seen[values[row]], row
    return None


def name_nodes(records: Records, kept: Flags, chosen: str | None, notes: list[str], warnings: list[str]) -> Naming:
    """Name the records by the `chosen` column, by one that looks like names, or else by their row numbers."""
    rows = np.flatnonzero(kept).tolist()
    title = _name_column(records, rows, chosen)
    if title is None:
        notes.append(_BY_NUMBER)
        return _numbered(records, kept, warnings)

    cells = records.cells(title)
    source = title if title == UNTITLED_NAMES else repr(title)
    names = [encodable(cell) or str(row) for row, cell in enumerate(cells)]
    repeated = kept & _repeats(records, names)
    if duplicate := first_duplicate(names, kept & ~repeated):
        first, again = duplicate
        clash = f"{records.place(again)}: the name {names[again]!r} is already used at {records.place(first)}"
        if chosen is not None:
            raise InputError(f"{clash}; rename one, or choose another column with --id")
        notes.append(f"{_BY_NUMBER}, as those in {source} are not distinct ({clash})")
        naming = _numbered(records, kept, warnings)
        if naming.suggested_id is None:
            warnings.append(
                f"two nodes are called {quoted(names[again])}, so no name was used: before you flash boards, rename one"
            )
        return naming
    if twice := [f"{names[row]!r} ({records.place(row)})" for row in np.flatnonzero(repeated)]:
        warnings.append(f"left out {len(twice):,} that repeat an earlier node: {listing(twice)}")
    if blank := [records.place(row) for row in rows if not cells[row]]:
        warnings.append(f"named by row number, for want of a name: {listing(blank)}")
    notes.append(f"names from {source}")
    return Naming(names, kept & ~repeated)


def _numbered(records: Records, kept: Flags, warnings: list[str]) -> Naming:
    suggestion = suggest_id(records, np.flatnonzero(kept).tolist())
    if suggestion is not None:
        warnings.append(
            "nodes are named by their row number, so adding or deleting a row renames the nodes below it: "
            f"before you flash boards, add --id {quote(encodable(suggestion))} to name them by that column"
        )
    return Naming([str(row) for row in range(len(kept))], kept, suggestion)


def case_warnings(names: Iterable[str]) -> list[str]:
    """Return a warning if some of the nodes' names look like slips of each other."""
    if alike := near_duplicates(names):
        return [f"took names that differ only in case or spacing for different nodes: {listing(alike)}"]
    return []


def _name_column(records: Records, rows: list[int], chosen: str | None) -> str | None:
    """Return the title of the column with the names. Boards are known by those, so this choice must never change."""
    if chosen is not None:
        if not records.columns.get(chosen):
            raise InputError(f"--id {chosen!r} is not a filled column of this file")
        return chosen
    filled = [title for title, column in records.columns.items() if column and not is_attribute(title)]
    if UNTITLED_NAMES in filled:
        return UNTITLED_NAMES
    declared = [title for title in filled if normalised_title(title) in NAME_TITLES]
    declared.sort(key=lambda title: NAME_TITLES.index(normalised_title(title)))
    for title in declared or filled:
        if _is_unique(records.columns[title], rows):
            return title
    return declared[0] if declared else None


def _is_unique(column: Column, rows: list[int]) -> bool:
    """Return whether each of the rows has a cell in the column, and no two have the same."""
    return all(row in column for row in rows) and len({column[row] for row in rows}) == len(rows)


def _repeats(records: Records, names: list[str]) -> Flags:
    """Flag the records that say exactly what an earlier one does."""
    cells = defaultdict(list)
    for title, column in records.columns.items():
        for row, cell in column.items():
            cells[row].append((title, cell))
    first_rows: dict[tuple[object, ...], int] = {}
    repeats = np.zeros(len(names), bool)
    for row, name in enumerate(names):
        content = (name, records.points[row].tobytes(), *cells.get(row, ()))
        repeats[row] = first_rows.setdefault(content, row) != row
    return repeats
