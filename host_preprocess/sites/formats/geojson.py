"""GeoJSON: points, and polygons by their centre."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from codec.support.errors import InputError
from host_preprocess.limits import check_node_count
from host_preprocess.sites.geometry import centre, parse_json
from host_preprocess.sites.headers import TRAIT_TITLES, may_identify, squashed
from host_preprocess.sites.site import Hints, Records


def recognises(text: str) -> bool:
    return bool(re.match(r'[\s\x1e]*(\{\s*["}]|\[\s*[\[{\]])', text))


def read(text: str, hints: Hints) -> Records:
    if hints.x or hints.y:
        raise InputError("--x and --y choose a table's columns, and this is GeoJSON")
    documents = parse_json(text)
    features = [feature for document in documents for feature in _features(document)]
    check_node_count(len(features), "the site")
    places, points, properties = [], [], []
    for place, feature in enumerate(features, 1):
        try:
            for geometry, attributes in _nodes(feature):
                places.append(place)
                points.append(centre(geometry))
                properties.append(attributes)
        except InputError as error:
            raise InputError(f"feature {place}: {error}") from None
    titles = dict.fromkeys(title for attributes in properties for title in attributes)
    columns = {
        title: [_text(attributes.get(title)) for attributes in properties]
        for title in titles
        if may_identify(title) or squashed(title) in TRAIT_TITLES or title == hints.name
    }
    crs = _named_crs(documents[0])
    notes = ["positions from GeoJSON geometries" + (f" in {crs}" if crs else "")]
    return Records("feature", places, np.array(points).reshape(-1, 2), columns, crs, notes)


def _features(document: Any) -> list[Any]:
    features = document.get("features", [document]) if isinstance(document, dict) else document
    if not isinstance(features, list):
        raise InputError("the JSON holds no list of GeoJSON features")
    return features


def _nodes(feature: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each node's geometry and properties. A MultiPoint is several nodes."""
    if not isinstance(feature, dict) or not {"geometry", "coordinates"} & feature.keys():
        if isinstance(feature, dict) and feature.get("type") == "Feature":
            feature = {**feature, "geometry": None}
        else:
            raise InputError("this is not a GeoJSON feature or geometry; save other JSON as a CSV table")
    geometry = feature.get("geometry", feature)
    attributes = dict(feature["properties"]) if isinstance(feature.get("properties"), dict) else {}
    if "id" in feature:
        attributes["feature id" if "id" in attributes else "id"] = feature["id"]
    places = (
        geometry.get("coordinates") if isinstance(geometry, dict) and geometry.get("type") == "MultiPoint" else None
    )
    if not isinstance(places, list) or len(places) < 2:
        yield geometry, attributes
        return
    for part, coordinates in enumerate(places, 1):
        numbered = {title: _text(value) and f"{_text(value)}/{part}" for title, value in attributes.items()}
        yield {"type": "Point", "coordinates": coordinates}, numbered


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).strip() if isinstance(value, str | int | float) else ""


def _named_crs(document: Any) -> str | None:
    """The `crs` member, which the current standard dropped but GIS programs still write."""
    try:
        return str(document["crs"]["properties"]["name"])
    except (KeyError, TypeError):
        return None
