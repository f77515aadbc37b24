"""Finding a table's separator, its header, and the columns that hold the position."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from codec.errors import InputError
from host_preprocess.sites.geometry import is_shape, split_pair
from host_preprocess.sites.numbers import compass_letter, is_missing, is_number
from host_preprocess.sites.projection import DEGREES, PLANAR
from host_preprocess.sites.site import Hints, listing, squashed
from host_preprocess.sites.text import SEPARATORS, Row, rows

_SAMPLE_ROWS = 200
_AFFIX = "(?:gps|geo|wgs84|pos|position|loc|location|point|node|coord|coords|coordinate|decimal|deg|degrees|dd|m|ft)*"
_HEADERS = {
    role: re.compile(f"{_AFFIX}(?:{words}){_AFFIX}")
    for role, words in {
        "longitude": "lon|lng|long|longitude|longitud|longitudine|längengrad|laengengrad|länge",
        "latitude": "lat|latitude|latitud|latitudine|breitengrad|breite",
        "x": "x|east|easting|eastings",
        "y": "y|north|northing|northings",
        "height": "z|alt|altitude|height|elevation|ele",
        "pair": "location|position|coordinates|coords|point|geopoint2d|geolocation|gps|geometry|geom|thegeom|wkt",
        "lat-lon pair": "lat(?:itude)?(?:lon|lng|long|longitude)",
        "lon-lat pair": "(?:lon|lng|long|longitude)lat(?:itude)?",
        "x-y pair": "xy",
    }.items()
}


class Layout(NamedTuple):
    separator: str
    header: list[str]  # made up where the table has none
    first_line: int  # of the data
    position: tuple[int, ...]  # the columns of x and y, or the one column that holds both
    form: str  # "columns", "shape", or one of the pairs in _HEADERS
    crs: str | None
    has_header: bool = True


def columns_of(header: Sequence[str], role: str) -> list[int]:
    return [column for column, title in enumerate(header) if _HEADERS[role].fullmatch(squashed(title))]


def find_column(header: Sequence[str], wanted: str) -> int | None:
    for same in (str.__eq__, lambda a, b: a.casefold() == b.casefold()):
        for column, title in enumerate(header):
            if same(title, wanted):
                return column
    return int(wanted) - 1 if re.fullmatch("[0-9]{1,6}", wanted) and 1 <= int(wanted) <= len(header) else None


def find_layout(text: str, hints: Hints) -> Layout:
    if (hints.x is None) != (hints.y is None):
        raise InputError("give both --x and --y")
    samples = {separator: list(_sample(text, separator)) for separator in SEPARATORS}
    # The right separator cuts most rows into the same number of cells.
    ranked = sorted(SEPARATORS, key=lambda separator: _modal_width(samples[separator]) < 2)
    for find in (_under_header, _without_header):
        for separator in ranked:
            if layout := find(samples[separator], separator, hints):
                return layout
    sample = samples[ranked[0]]
    if not sample:
        list(islice(rows(text, ","), 1))  # an unclosed quotation mark also leaves no rows; say so
        raise InputError("the file is empty, so there are no nodes")
    first = next(row for row in sample if len(row.cells) == _modal_width(sample))
    wanted = f"columns {hints.x!r} and {hints.y!r}" if hints.x else "coordinates"
    raise InputError(
        f"found no {wanted} among {listing([repr(cell[:40]) for cell in first.cells])} (line {first.line}): "
        "name the columns with --x and --y, by header or by number from 1"
    )


def _sample(text: str, separator: str) -> Iterator[Row]:
    with suppress(InputError):  # a wrong separator can misread the quoting
        yield from islice(rows(text, separator), _SAMPLE_ROWS)


def _modal_width(sample: Sequence[Row]) -> int:
    widths = Counter(len(row.cells) for row in sample)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _mostly(test: Callable[[str], object], column: int, body: Sequence[Row]) -> bool:
    cells = [row.cell(column) for row in body if not is_missing(row.cell(column))]
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _under_header(sample: Sequence[Row], separator: str, hints: Hints) -> Layout | None:
    width = _modal_width(sample)
    for place, row in enumerate(sample):
        if _holds_data(row):
            continue
        header, body = row.cells, sample[place + 1 :]
        if header[0] == "#" and separator == " ":
            header = header[1:]
        is_title = bool(body) and not _holds_data(body[0]) and sum(map(bool, body[0].cells)) >= sum(map(bool, header))
        if separator == " " and (len(header) != width or any(mark in "".join(header) for mark in SEPARATORS)):
            continue
        found = _position_columns(header, body, hints)
        if found and not (is_title and _position_columns(body[0].cells, body[1:], hints)):
            if any(all(is_number(above.cell(column)) for column in found[0]) for above in sample[:place]):
                raise InputError(f"line {row.line} looks like the header, but there are data above it")
            return Layout(separator, header, row.line + 1, *found)
    return None


def _holds_data(row: Row) -> bool:
    return any(is_number(cell) or is_shape(cell) or split_pair(cell) for cell in row.cells)


def _position_columns(
    header: Sequence[str], body: Sequence[Row], hints: Hints
) -> tuple[tuple[int, ...], str, str | None] | None:
    if hints.x and hints.y:
        x, y = find_column(header, hints.x), find_column(header, hints.y)
        if x is None or y is None:
            return None
        if x == y:
            return (x,), "shape" if _mostly(is_shape, x, body) else "x-y pair", None
        if hints.x.isdigit() and not (body and _holds_data(body[0])):
            return None
        degrees = {x, y} <= {*columns_of(header, "longitude"), *columns_of(header, "latitude")}
        return (x, y), "columns", DEGREES if degrees else PLANAR

    for x_role, y_role, crs in (("longitude", "latitude", DEGREES), ("x", "y", PLANAR)):
        xs, ys = columns_of(header, x_role), columns_of(header, y_role)
        if xs and ys:
            if len(xs) + len(ys) > 2:
                titles = listing([repr(header[column]) for column in xs + ys])
                raise InputError(f"several columns could hold the position ({titles}): choose with --x and --y")
            return (xs[0], ys[0]), "columns", crs

    if not (body and _holds_data(body[0]) and len(body[0].cells) <= len(header)):
        body = [row for row in body if len(row.cells) == len(header) > 1]
    if shapes := [column for column in range(len(header)) if header[column] and _mostly(is_shape, column, body)]:
        return (shapes[0],), "shape", None
    for role, form, crs in (
        ("lat-lon pair", "lat-lon pair", DEGREES),
        ("lon-lat pair", "lon-lat pair", DEGREES),
        ("x-y pair", "x-y pair", PLANAR),
        ("pair", "lat-lon pair", DEGREES),
    ):
        if pairs := [column for column in columns_of(header, role) if _mostly(split_pair, column, body)]:
            if len(pairs) > 1:
                raise InputError("several columns hold a pair of coordinates: name one as both --x and --y")
            return (pairs[0],), form, crs
    return None


def _without_header(sample: Sequence[Row], separator: str, hints: Hints) -> Layout | None:
    width = _modal_width(sample)
    body = [row for row in sample if len(row.cells) == width and _holds_data(row)]
    if not body:
        return None
    header = [f"column {column + 1}" for column in range(width)]
    numeric = [column for column in range(width) if _mostly(is_number, column, body)]
    above = [row for row in sample if row.line < body[0].line and len(row.cells) == width > 1 and all(row.cells)]

    def layout(position: tuple[int, ...], form: str, crs: str | None) -> Layout:
        first_line = min(row.line for row in sample if _holds_data(row) and (row is body[0] or is_number(row.cells[0])))
        return Layout(separator, header, first_line, position, form, crs, has_header=False)

    if hints.x and hints.y:
        x, y = find_column(header, hints.x), find_column(header, hints.y)
        return (
            layout((x, y), "columns", PLANAR)
            if x in numeric and y in numeric and x is not None and y is not None
            else None
        )
    if shapes := [column for column in range(width) if _mostly(is_shape, column, body)]:
        return layout((shapes[0],), "shape", None)
    if len(numeric) < 2:
        pairs = [column for column in range(width) if column not in numeric and _mostly(split_pair, column, body)]
        if above and pairs:
            return Layout(separator, above[-1].cells, above[-1].line + 1, (pairs[0],), "lat-lon pair", DEGREES)
        return layout((pairs[0],), "lat-lon pair", DEGREES) if len(pairs) == 1 else None
    if above:  # a header that we do not know, so the order may be any
        return None
    if len(numeric) > 2 and numeric[0] == 0 and _counts_rows(0, body):
        numeric = numeric[1:]
    elif len(numeric) > 2 and all(row.cells[numeric[0]].isdigit() for row in body):
        raise InputError("there is no header, and the first number could be an id or x: give --x and --y, from 1")
    if len(numeric) > 3:
        raise InputError(f"there is no header, and {len(numeric)} columns hold numbers: give --x and --y, from 1")
    x, y = numeric[:2]
    if letter := compass_letter(body[0].cells[x]):
        return layout((x, y) if letter in "EW" else (y, x), "columns", DEGREES)
    return layout((x, y), "columns", PLANAR)


def _counts_rows(column: int, body: Sequence[Row]) -> bool:
    """Whether the column holds distinct whole numbers that rise, or stand beside fractions."""
    cells = [row.cells[column] for row in body]
    if not all(re.fullmatch("[0-9]{1,30}", cell) for cell in cells):
        return False
    fractions = any(re.search("[.,]", row.cells[column + 1]) for row in body)
    return fractions or list(map(int, cells)) == list(range(int(cells[0]), int(cells[0]) + len(cells)))
