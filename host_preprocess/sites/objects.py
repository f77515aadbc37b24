"""Reading sites and links from Python objects: rows, data frames and graphs. Each is known by its methods alone."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from codec.support.errors import InputError, plain
from host_preprocess.limits import MAX_LINKS
from host_preprocess.sites.formats import json_layers
from host_preprocess.sites.formats.json_tables import as_rows
from host_preprocess.sites.link_list import DirectedLink, LinkList
from host_preprocess.sites.projection import PLANAR
from host_preprocess.sites.records import Hints, Layer, Records, as_column
from host_preprocess.sites.tables import link_table, positions
from host_preprocess.sites.tables.pdr_cells import add_measured
from host_preprocess.sites.tables.rows import Row
from host_preprocess.sites.text import as_text


def layer_of(source: Any) -> Layer:
    if hasattr(source, "edges") and hasattr(source, "is_directed"):
        return Layer("", partial(_read_graph, source))
    if hasattr(source, "columns") and not _has_titles(source):
        source = source.itertuples(index=False, name=None)
    if hasattr(source, "columns"):
        table = _frame_rows(source)
    elif isinstance(source, Mapping):
        rows = _listed([*_cells(key), *_cells(value)] for key, value in source.items())
        return Layer("", partial(_read_positions, rows), partial(_read_links, rows))
    else:
        rows = _listed(source)
        records = [row._asdict() if hasattr(row, "_asdict") else row for row in rows]
        if not (records and all(isinstance(record, Mapping) for record in records)):
            return Layer("", partial(_read_positions, rows), partial(_read_links, rows))
        table = as_rows([{str(key): plain(value) for key, value in record.items()} for record in records])
    return Layer("", partial(positions.read_grid, table), partial(link_table.read_exact, table))


def _listed(source: Any) -> list[Any]:
    if isinstance(source, bytes) or not isinstance(source, Iterable):
        raise InputError("expected a path, rows, a data frame or a graph")
    rows = list(islice(source, MAX_LINKS + 1))
    if len(rows) > MAX_LINKS:
        raise InputError(f"there are more than {MAX_LINKS:,} rows, which is the limit")
    return rows


def _cells(row: Any) -> list[Any]:
    return [plain(row)] if isinstance(plain(row), str) or not isinstance(row, Iterable) else list(map(plain, row))


def _has_titles(frame: Any) -> bool:
    """Return whether pandas has more than numbered a frame's columns. A square of numbers is a matrix."""
    titles = list(frame.columns)
    is_numbered = titles == list(range(len(titles)))
    return not is_numbered or (len(titles) == len(frame) and all(kind.kind == "f" for kind in frame.dtypes))


def _frame_rows(frame: Any) -> list[Row]:
    """Return a table of pandas or Polars under its header. An index is a column too, unless it only counts the rows."""
    titles = list(frame.columns)
    if hasattr(frame, "iter_rows"):
        rows = frame.iter_rows()
    else:
        index = frame.index
        is_matrix = list(index) == titles
        has_index = is_matrix or any(index.names) or index.dtype.kind not in "iu"
        rows = frame.astype(object).where(frame.notna(), None).itertuples(index=has_index, name=None)
        if has_index and index.nlevels > 1:
            titles, rows = [*index.names, *titles], ((*row[0], *row[1:]) for row in rows)
        elif has_index:
            titles = ["" if is_matrix else index.name or "name", *titles]
    table = [Row.of(line, _cells(row), "row") for line, row in enumerate([titles, *rows], -1)]
    return [row for row in table if row.filled]


def _read_positions(rows: list[Any], hints: Hints) -> Records:
    names, points = [], np.empty((len(rows), 2))
    for line, row in enumerate(rows):
        try:
            name, points[line, 0], points[line, 1] = _cells(row)
        except (TypeError, ValueError):
            raise InputError(f"row {line} is no (name, x, y)") from None
        names.append(as_text(name))
    return Records("row", range(len(rows)), points, {"name": as_column(names)}, PLANAR, [])


def _read_links(rows: list[Any], names: Sequence[str]) -> LinkList:
    found, measured = LinkList(), []
    for line, cells in enumerate(map(_cells, rows)):
        if len(cells) not in (2, 3):
            raise InputError(f"row {line} is neither (src, dst) nor (src, dst, pdr)")
        pdr = cells[2] if cells[2:] else None
        pdr = plain(pdr.get("pdr")) if isinstance(pdr, Mapping) else pdr  # as a graph's `edges(data=True)` has it
        measured.append((DirectedLink(f"row {line}", as_text(cells[0]), as_text(cells[1])), as_text(pdr)))
    if any(pdr for _, pdr in measured):
        add_measured(found, measured)
    else:
        found.rows = [link for link, _ in measured]
    return found


def _read_graph(graph: Any, hints: Hints) -> Records:
    """Read a graph of networkx. A node may have `pos`, or any column of a site file. An edge may have `pdr`."""
    nodes = []
    for node, data in graph.nodes(data=True):
        members = {str(key): plain(value) for key, value in data.items() if isinstance(plain(value), str | Real)}
        members.pop("name", None)  # the graph's own key names the node
        nodes.append(
            members | dict(zip("xy", _cells(data.get("pos", ())), strict=False)) | {"id": as_text(plain(node))}
        )
    links = []
    for source, target, data in graph.edges(data=True):
        link = {"source": as_text(plain(source)), "target": as_text(plain(target)), "pdr": plain(data.get("pdr"))}
        if graph.is_directed() and not graph.has_edge(target, source):
            link |= {"pdr": data.get("pdr", 1), "pdr_back": 0}
        links.append(link)
    if any("pos" in data for _, data in graph.nodes(data=True)):
        hints = hints._replace(crs=hints.crs or PLANAR)
    return json_layers.read_graph({"nodes": nodes, "links": links}, hints._replace(name=hints.name or "id"))
