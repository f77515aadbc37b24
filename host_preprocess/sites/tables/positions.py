"""Reading a table of positions: CSV and its relatives, or the cells of a workbook, JSON or a GIS layer."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from codec.support.errors import InputError, listing
from host_preprocess.limits import MAX_NODES, check_node_count
from host_preprocess.sites.geometry import NOWHERE, Point, shape_position, split_pair
from host_preprocess.sites.headers import UNTITLED_NAMES, chosen_column, columns_by_axis, is_attribute, may_identify
from host_preprocess.sites.numbers import compass_letter, decimal_mark, is_missing, is_number, number
from host_preprocess.sites.projection import PLANAR
from host_preprocess.sites.records import CellReader, Column, Hints, NoPositionsError, Records
from host_preprocess.sites.tables.columns import Layout, find_grid_layout, find_layout
from host_preprocess.sites.tables.degrees import looks_like_degrees, with_degrees_recognised
from host_preprocess.sites.tables.rows import TOTAL_LABELS, Row, rows, skipped_lines
from host_preprocess.sites.text import quoted


def read(text: str, hints: Hints) -> Records:
    """Read delimited text."""
    layout = find_layout(text, hints)
    return _read(rows(text, layout.separator), layout, hints)


def read_grid(table: list[Row], hints: Hints) -> Records:
    """Read a table that its format has already split into cells."""
    return _read(table, find_grid_layout(table, hints), hints)


def _read(table: Iterable[Row], layout: Layout, hints: Hints) -> Records:
    # A page of notes may have two numbers in a row, so a fault in an uncertain table lets another layer be tried.
    is_certain = layout.has_header and not layout.is_guess
    fault = InputError if is_certain else NoPositionsError
    body = list(islice(_data_rows(table, layout), MAX_NODES + 1))
    check_node_count(len(body), "the site")
    knows_axes = layout.has_header or hints.x is not None
    if knows_axes and hints.crs is None:
        layout = with_degrees_recognised(layout, body)
    notes = _assumptions(layout)
    position = _position_reader(layout, body, notes)

    points = np.empty((len(body), 2))
    for index, row in enumerate(body):
        is_total = row is body[-1] and row.cell(0).casefold() in TOTAL_LABELS
        try:
            _check_width(row, layout)
            points[index] = NOWHERE if is_total else position(row)
        except InputError as error:
            raise fault(f"{row.place}: {error}") from None
    if hints.needs_positions and np.isnan(points).any(axis=1).all():
        raise NoPositionsError("there are no nodes with a position")
    is_assumed_planar = not layout.has_header and layout.position.crs == PLANAR and hints.crs is None
    if is_assumed_planar and (looks_like_degrees(points) or with_degrees_recognised(layout, body) != layout):
        raise fault(
            "there is no header, and the numbers look like degrees: give --crs EPSG:4326 with the columns of the "
            "longitude (--x) and the latitude (--y), from 1; or --crs planar"
        )
    return Records(
        body[0].word,
        [row.line for row in body],
        points,
        _collect(body, _name_columns(layout, body[0], hints)),
        layout.position.crs,
        notes,
        is_fallback=not is_certain,
        id_choices=_id_choices(layout, body),
    )


def _data_rows(table: Iterable[Row], layout: Layout) -> Iterator[Row]:
    """Yield the rows below the header, without comments, rules and repetitions of the header."""
    titles = Row.of(0, layout.header).filled
    for row in table:
        is_rule = "---" in row.cell(layout.position.columns[0]) and row.is_rule()
        if row.line >= layout.first_line and not (is_rule or _is_comment(row, layout) or row.filled == titles):
            yield row


def _is_comment(row: Row, layout: Layout) -> bool:
    """Tell a comment from a node whose name begins with #."""
    first = row.cell(0)
    if not first.startswith("#"):
        return False
    if first.split()[0] == "#":
        return True
    is_whole_row = row.word != "line" or row.width == len(layout.header)  # only lines of text can be short
    return not (is_whole_row or any(is_number(row.cell(column)) for column in layout.position.columns))


def _check_width(row: Row, layout: Layout) -> None:
    """Refuse a row whose cells a stray separator has shifted, since the wrong numbers would be read in silence."""
    width = len(layout.header)
    is_shifted_left = layout.separator == " " and max(layout.position.columns) < row.width < width
    if row.is_longer_than(width) or is_shifted_left:
        raise InputError(
            f"there are {row.width} cells where {width} are expected; quote cells that hold {layout.separator!r}"
        )


def _assumptions(layout: Layout) -> list[str]:
    position = layout.position
    titles = [repr(layout.header[column]) for column in position.columns]
    if position.form == "columns":
        x, y = ("x", "y") if position.crs == PLANAR else ("longitude", "latitude")
        reason = "" if layout.has_header else ", as there is no header"
        notes = [f"{x} from {titles[0]}, {y} from {titles[1]}{reason}"]
    else:
        notes = [f"positions from {titles[0]}, read as {position.form}"]
        if position.form == "WKT or GeoJSON" and position.crs:
            notes.append(f"its SRID is {position.crs}, with x or the longitude first")
    top_line = layout.first_line - 1 if layout.has_header else layout.first_line
    if top_line > 1:
        notes.append(skipped_lines(top_line - 1, "table"))
    notes += [f"ignored the height in {layout.header[column]!r}" for column in columns_by_axis(layout.header)["height"]]
    return notes


def _position_reader(layout: Layout, body: Sequence[Row], notes: list[str]) -> Callable[[Row], Point]:
    """Return the function that finds a row's position, and add what it assumes to `notes`."""
    x, y = layout.position.columns[0], layout.position.columns[-1]
    if layout.position.form == "WKT or GeoJSON":
        return lambda row: shape_position(row.cell(x))
    if layout.position.form != "columns":
        return lambda row: _pair(row.cell(x), layout.position.form)
    # Degrees never reach a thousand, so there any comma is a decimal one.
    cells = (row.cell(column) for row in body for column in (x, y))
    decimal = decimal_mark(cells, layout.separator) if layout.position.crs == PLANAR else ""
    if decimal == ",":
        notes.append("read commas as decimal marks")

    east_west = north_south = None
    if layout.position.crs != PLANAR:
        east_west, north_south = _hemisphere_column(body, x + 1, "EW"), _hemisphere_column(body, y + 1, "NS")
    if east_west or north_south:
        notes.append("took each hemisphere from the column after its coordinate")

    def with_letter(row: Row, column: int, hemisphere: int | None) -> str:
        cell = row.cell(column)
        if hemisphere is None or is_missing(cell) or cell.startswith("-"):
            return cell
        return cell + row.cell(hemisphere)

    def position(row: Row) -> Point:
        east, north = with_letter(row, x, east_west), with_letter(row, y, north_south)
        if compass_letter(east) in ("N", "S") or compass_letter(north) in ("E", "W"):
            raise InputError(f"the compass letters in {east!r} and {north!r} contradict the columns: give --x and --y")
        return number(east, decimal), number(north, decimal)

    return position


def _hemisphere_column(body: Sequence[Row], column: int, letters: str) -> int | None:
    """Return the column if it holds only these compass letters, as GPS loggers write them after the number."""
    cells = {row.cell(column).upper() for row in body} - {""}
    return column if cells and cells <= set(letters) else None


def _pair(cell: str, form: str) -> Point:
    if is_missing(cell.strip("()[], ")):
        return NOWHERE
    pair = split_pair(cell)
    if pair is None:
        raise InputError(f"{quoted(cell)} is not a pair of finite numbers")
    first, second = map(number, pair)
    if form == "latitude then longitude" or compass_letter(pair[0]):
        return second, first
    return first, second


def _name_columns(layout: Layout, first: Row, hints: Hints) -> dict[str, int]:
    """Return the columns that may hold names, MAC addresses, roles or groups, by title."""
    header = layout.header
    others = [column for column in range(len(header)) if column not in layout.position.columns]
    if layout.has_header:
        naming = [column for column in others if may_identify(header[column])]
        if not naming and 0 in others and not is_number(first.cell(0)):
            naming = [0]
        attributes = [column for column in others if is_attribute(header[column])]
        found = {header[column]: column for column in naming + attributes}
    elif 0 in others:
        found = {UNTITLED_NAMES: 0}
    else:
        found = {header[column]: column for column in others if not is_number(first.cell(column))}
    if hints.name is not None:
        column = chosen_column(layout.header, hints.name)
        if column is None:
            raise InputError(
                f"--id {hints.name!r} is none of the columns {listing([repr(title) for title in layout.header])}"
            )
        found[hints.name] = column
    return found


def _id_choices(layout: Layout, body: Sequence[Row]) -> list[tuple[str, CellReader]]:
    """Return the columns that --id could name, each by its title or, if it has none of its own, by its number."""

    def cell(column: int, row: int) -> str:
        return body[row].cell(column)

    uses = Counter(layout.header)
    choices: list[tuple[str, CellReader]] = []
    for column, title in enumerate(layout.header):
        is_bare_number = not layout.has_header and column > 0 and is_number(cell(column, 0))  # probably a height
        if column in layout.position.columns or is_bare_number:
            continue
        has_title = layout.has_header and title and uses[title] == 1
        choices.append((title if has_title else str(column + 1), partial(cell, column)))
    return choices


def _collect(body: Sequence[Row], wanted: dict[str, int]) -> dict[str, Column]:
    """Return the filled cells of the wanted columns, by title."""
    columns: dict[int, Column] = {column: {} for column in wanted.values()}
    for index, row in enumerate(body):
        for column, cell in row.filled.items():
            if column in columns:
                columns[column][index] = cell
    return {title: columns[column] for title, column in wanted.items()}
