"""Finding the layers of a JSON file: each GeoJSON object, graph or list of records in it."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from host_preprocess.limits import MAX_LAYERS
from host_preprocess.sites.formats import geojson, graphs
from host_preprocess.sites.formats.features import Feature, gather
from host_preprocess.sites.formats.json_tables import (
    MAX_DEPTH,
    MAX_KEY_LENGTH,
    as_rows,
    flattened,
    has_position,
    records_in,
)
from host_preprocess.sites.geometry import NOWHERE, parse_json
from host_preprocess.sites.headers import ROLE_TITLE
from host_preprocess.sites.link_list import LinkList
from host_preprocess.sites.records import Hints, Layer, NoPositionsError, Records, as_column
from host_preprocess.sites.tables import link_table, positions
from host_preprocess.sites.text import as_text

_ZIGBEE_ADDRESS = "ieeeAddr"  # the id of a node in a Zigbee2MQTT network map
_ID_TITLES = ("id", "node_id", "name", _ZIGBEE_ADDRESS)
_SAMPLE_RECORDS = 100


def recognises(text: str) -> bool:
    """Return whether the text is JSON, even under a comment or a Markdown fence, so that the error is the right one."""
    return bool(re.match(r'((//|```).*\n)?[\s\x1e]*(\{\s*["}]|\[\s*[\[{\]])', text))


def layers(text: str) -> list[Layer]:
    documents = parse_json(text)
    found = _find(documents[0] if len(documents) == 1 else documents, (), None)
    return list(islice(found, MAX_LAYERS)) or [Layer("", partial(_read, [], None))]


def _find(value: Any, path: tuple[str, ...], crs: str | None) -> Iterator[Layer]:
    if not isinstance(value, dict | list):
        return
    name = ".".join(path)
    crs = _arcgis_system(value) or crs
    if geojson.recognises(value):
        yield Layer(name, partial(geojson.read, value))
        return
    if isinstance(value, dict) and _is_graph(value):
        yield Layer(name, partial(read_graph, value))
        return
    if records := records_in(value):
        yield Layer(name, partial(_read, records, crs), partial(_read_links, records))
        # A few records with no position may be pages, each of which holds a list of its own.
        if len(records) >= MAX_LAYERS or any(map(has_position, records[:_SAMPLE_RECORDS])):
            return
    if len(path) < MAX_DEPTH:
        members = value.items() if isinstance(value, dict) else enumerate(value)
        for key, member in members:
            yield from _find(member, (*path, str(key)[:MAX_KEY_LENGTH]), crs)


def _arcgis_system(value: Any) -> str | None:
    system = value.get("spatialReference") if isinstance(value, dict) else None
    if not isinstance(system, dict):
        return None
    code = system.get("latestWkid", system.get("wkid"))
    return f"EPSG:{code}" if code else None


def _is_graph(value: dict[str, Any]) -> bool:
    return isinstance(value.get("nodes"), list | dict) and isinstance(value.get("links", value.get("edges")), list)


def _read(records: list[Any], crs: str | None, hints: Hints) -> Records:
    if not records:
        raise NoPositionsError("the JSON has no records with a position, so there are no nodes")
    found = positions.read_grid(as_rows(records), hints)
    return found._replace(crs=crs or found.crs)


def _read_links(records: list[Any], names: Sequence[str]) -> LinkList:
    return link_table.read_grid(as_rows(records), names)


def read_graph(graph: dict[str, Any], hints: Hints) -> Records:
    nodes = _graph_nodes(graph["nodes"])
    links = graph["links"] if "links" in graph else graph["edges"]
    points, crs, notes = np.full((len(nodes), 2), np.nan), None, ["the nodes have no positions"]
    try:
        placed = _read(nodes, None, hints._replace(name=None))
    except NoPositionsError:
        if hints.x or not links:
            raise
    else:
        points[np.array(placed.places) - 1] = placed.points
        crs, notes = placed.crs, placed.notes
    records = gather("node", nodes, lambda node: Feature([NOWHERE], flattened(node)), crs, Hints(name=hints.name))
    if addresses := as_column(as_text(node.get(_ZIGBEE_ADDRESS)) for node in nodes):
        records.columns[_ZIGBEE_ADDRESS] = addresses
    listed = [(f"link {place}", link) for place, link in enumerate(_with_plain_ends(links, nodes), 1)]
    records = records._replace(points=points, notes=notes)
    return graphs.with_links(records, listed, _ID_TITLES, as_text(graph.get("metric")))


def _graph_nodes(listed: list[Any] | dict[str, Any]) -> list[dict[str, Any]]:
    """Return a graph's nodes as objects. They may also be keyed by id, or be bare ids."""
    if isinstance(listed, dict):
        return [{"id": key} | (node if isinstance(node, dict) else {}) for key, node in listed.items()]
    nodes = []
    for node in listed:
        if not isinstance(node, dict):
            nodes.append({"id": node})
        elif _ZIGBEE_ADDRESS in node:  # its type is Coordinator, Router or EndDevice
            nodes.append({ROLE_TITLE: node.get("type")} | node)
        else:
            nodes.append(node)
    return nodes


def _with_plain_ends(links: list[Any], nodes: list[dict[str, Any]]) -> Iterator[Any]:
    """Yield the links with a node's id at each end. In NetJSON an end may be any of a node's `local_addresses`."""
    id_of = {}
    for node in nodes:
        if isinstance(node.get("local_addresses"), list):
            id_of.update(dict.fromkeys(map(as_text, node["local_addresses"]), as_text(node.get("id"))))
    for link in links:
        if isinstance(link, dict):
            source, target = _end_id(link.get("source")), _end_id(link.get("target"))
            yield link | {"source": id_of.get(source, source), "target": id_of.get(target, target)}
        else:
            yield link


def _end_id(end: Any) -> str:
    """Return the id at one end of a link. Zigbee2MQTT and d3 put an object there, which holds the id."""
    if isinstance(end, dict):
        end = next((end[title] for title in _ID_TITLES if title in end), None)
    return as_text(end)
