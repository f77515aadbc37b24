"""Reading sites and links from Python objects: rows, data frames and graphs. Each is known by its methods alone."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from io import IOBase
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from codec.support.errors import InputError, listing, plain
from codec.support.files import is_path
from host_preprocess.limits import MAX_LINKS
from host_preprocess.sites.formats import json_layers
from host_preprocess.sites.formats.json_tables import has_position
from host_preprocess.sites.link_list import DirectedLink, LinkList
from host_preprocess.sites.projection import PLANAR
from host_preprocess.sites.records import Hints, Layer, Records, as_column
from host_preprocess.sites.tables import link_table, positions
from host_preprocess.sites.tables.pdr_cells import add_measured
from host_preprocess.sites.tables.rows import Row
from host_preprocess.sites.text import as_text

Cells = list[Any]


def layer_of(source: Any) -> Layer:
    if hasattr(source, "edges") and hasattr(source, "is_directed"):
        return Layer("", partial(_read_graph, source))
    if isinstance(source, Mapping):
        return Layer("", partial(_read_position_dict, source), partial(_read_link_dict, source))
    titles, rows = _frame_cells(source) if hasattr(source, "columns") else _row_cells(source)
    return Layer("", partial(_read_positions, titles, rows), partial(_read_links, titles, rows))


def _cells(row: Any) -> Cells:
    is_single = isinstance(plain(row), str | Mapping) or not isinstance(plain(row), Iterable)
    return [plain(row)] if is_single else list(map(plain, row))


def _row_cells(source: Any) -> tuple[Cells, list[Cells]]:
    """Return the titles, which only dicts and named tuples have, and the rows."""
    if isinstance(source, bytes) or not isinstance(source, Iterable):
        raise InputError("expected a path, rows, a data frame or a graph")
    rows = [row._asdict() if hasattr(row, "_asdict") else row for row in islice(source, MAX_LINKS + 1)]
    if len(rows) > MAX_LINKS:
        raise InputError(f"there are more than {MAX_LINKS:,} rows, which is the limit")
    if not all(isinstance(row, Mapping) for row in rows):
        return [], [_cells(row.values() if isinstance(row, Mapping) else row) for row in rows]
    titles = list(dict.fromkeys(title for row in rows for title in row))
    return titles, [[plain(row.get(title)) for title in titles] for row in rows]


def _frame_cells(frame: Any) -> tuple[Cells, list[Cells]]:
    """Return the titles and the rows of a data frame. Its index is a column too, unless that only numbers the rows."""
    titles, index = list(frame.columns), getattr(frame, "index", None)
    if index is None:
        raise InputError("this is no data frame of pandas: convert it to one, or to a list of dicts")
    known = frame.astype(object).where(frame.notna(), math.nan)
    rows = list(map(_cells, known.itertuples(index=False, name=None)))
    if titles == list(range(len(titles))):
        titles = []
    is_matrix = list(index) == titles
    if is_matrix or any(index.names) or index.dtype.kind not in "iu":
        keys = ([*map(plain, key)] if index.nlevels > 1 else [plain(key)] for key in index)
        rows = [[*key, *row] for key, row in zip(keys, rows, strict=True)]
        titles = titles and [*("" if is_matrix else name or "name" for name in index.names), *titles]
    return titles, rows


def _table(titles: Cells, rows: list[Cells]) -> list[Row]:
    table = [Row.of(-1, titles, "the header"), *(Row.of(line, cells, "row") for line, cells in enumerate(rows))]
    return [row for row in table if row.filled]


# Positions


def are_pairs(source: Any) -> bool:
    """Return whether a source is meant as bare (x, y) pairs, with no names and no titles that say otherwise."""
    if hasattr(source, "columns"):
        titles, index = Row.of(0, list(source.columns)), getattr(source, "index", None)
        has_meaning = has_position(dict.fromkeys(titles.cells())) or link_table.titled_ends(titles)
        is_numbered = index is not None and index.dtype.kind in "iu" and not any(index.names)
        return titles.width == 2 and is_numbered and not has_meaning
    if is_path(source) or isinstance(source, Mapping | IOBase) or hasattr(source, "edges"):
        return False
    first = next(iter(source), None) if isinstance(source, Iterable) else None
    cells = _cells(first)
    if len(cells) == 3 and not (hasattr(first, "_fields") or isinstance(cells[0], str)):
        raise InputError(
            "rows of three numbers could be (x, y, z): give (x, y) pairs, or (name, x, y) with text as names"
        )
    return not isinstance(first, Mapping) and len(cells) < 3


def _read_position_dict(source: Mapping[Any, Any], hints: Hints) -> Records:
    if has_position(dict.fromkeys(map(str, source))):
        raise InputError("its keys look like the titles of columns: make a data frame of it, or rows of (name, x, y)")
    return _read_positions([], [[plain(name), *_cells(point)] for name, point in source.items()], hints)


def _read_positions(titles: Cells, rows: list[Cells], hints: Hints) -> Records:
    if titles:
        return positions.read_grid(_table(titles, rows), hints)
    names, points = [], np.empty((len(rows), 2))
    for line, cells in enumerate(rows):
        try:
            name, points[line, 0], points[line, 1] = cells
        except (TypeError, ValueError):
            raise InputError(f"row {line} is no (name, x, y)") from None
        names.append(as_text(name))
    return Records("row", range(len(rows)), points, {"name": as_column(names)}, PLANAR, [])


# Links


def _read_link_dict(source: Mapping[Any, Any], names: Sequence[str]) -> LinkList:
    if not all(isinstance(key, tuple) and len(key) == 2 for key in source):
        raise InputError("each key must be a pair (src, dst), with its PDR as the value; or make a graph of it")
    return _read_links([], [[*map(plain, key), plain(pdr)] for key, pdr in source.items()], names)


def _read_links(titles: Cells, rows: list[Cells], names: Sequence[str]) -> LinkList:
    # A file's NaN is a PDR that is not known, and its empty cell is a perfect link.
    rows = [["NaN" if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells] for cells in rows]
    size = len(rows)
    is_matrix = all(len(cells) == size and all(map(_is_share, cells)) for cells in rows)
    if is_matrix and not titles:
        rows = [[a, b, pdr] for a, cells in enumerate(rows) for b, pdr in enumerate(cells) if pdr not in (0, "NaN")]
        found = _read_link_rows([cells for cells in rows if cells[0] != cells[1]])
        return replace(found, nodes=list(map(str, range(size))))
    if titles or link_table.titled_ends(Row.of(0, rows[0])):
        return link_table.read_exact(_table(titles, rows), names)
    return _read_link_rows(rows)


def _read_link_rows(rows: list[Cells]) -> LinkList:
    found, links = LinkList(), []
    for line, cells in enumerate(rows):
        if len(cells) not in (2, 3):
            raise InputError(f"row {line} is neither (src, dst) nor (src, dst, pdr)")
        pdr = cells[2] if cells[2:] else None
        pdr = _pdr_in(pdr) if isinstance(pdr, Mapping) else pdr  # as a graph's `edges(data=True)` has it
        links.append((DirectedLink(f"row {line}", as_text(cells[0]), as_text(cells[1])), as_text(pdr)))
    if any(pdr for _, pdr in links):
        add_measured(found, links)
    else:
        found.rows = [link for link, _ in links]
        found.warnings += _ignored(cells[2] for cells in rows if cells[2:] and isinstance(cells[2], Mapping))
    return found


def _is_share(cell: object) -> bool:
    return cell == "NaN" or (isinstance(cell, int | float) and 0 <= cell <= 1)


def _pdr_in(attributes: Mapping[Any, Any]) -> Any:
    return next((plain(value) for title, value in attributes.items() if link_table.is_pdr_title(str(title))), None)


def _ignored(edges: Iterable[Mapping[Any, Any]]) -> list[str]:
    """Return a warning if edges that have no PDRs have other numbers."""
    titles = sorted({repr(title) for edge in edges for title, value in edge.items() if isinstance(value, Real)})
    return [f"took every link as perfect, and ignored {listing(titles)}: a PDR is called pdr"] if titles else []


# Graphs


def _read_graph(graph: Any, hints: Hints) -> Records:
    """Read a graph of networkx. A node may have `pos`, or any column of a site file. An edge may have a PDR."""
    nodes, links = [], []
    for node, data in graph.nodes(data=True):
        members = {str(key): plain(value) for key, value in data.items() if isinstance(plain(value), str | Real)}
        members.pop("name", None)  # the graph's own key names the node
        position = dict(zip("xy", _cells(data.get("pos", ())), strict=False))
        nodes.append(members | position | {"id": as_text(plain(node))})
        if position:
            hints = hints._replace(crs=hints.crs or PLANAR)
    if not nodes:
        raise InputError("there are no nodes")
    for source, target, data in graph.edges(data=True):
        link = {"source": as_text(plain(source)), "target": as_text(plain(target)), "pdr": _pdr_in(data)}
        if graph.is_directed() and not graph.has_edge(target, source):
            link |= {"pdr": 1 if link["pdr"] is None else link["pdr"], "pdr_back": 0}
        links.append(link)
    records = json_layers.read_graph({"nodes": nodes, "links": links}, hints._replace(name=hints.name or "id"))
    if records.links and all(_pdr_in(data) is None for *_, data in graph.edges(data=True)):
        records.links.warnings += _ignored(data for *_, data in graph.edges(data=True))
    return records
