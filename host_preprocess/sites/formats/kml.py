"""KML: the placemarks that are points; or, if none is, the polygons by their centres."""

import re
from collections import Counter
from functools import partial
from xml.etree.ElementTree import Element

from codec.support.errors import InputError
from host_preprocess.sites.formats.features import Feature, gather, one_for_each, with_positions
from host_preprocess.sites.geometry import NOWHERE, Point, centre
from host_preprocess.sites.markup import text_of
from host_preprocess.sites.numbers import number
from host_preprocess.sites.projection import DEGREES
from host_preprocess.sites.records import Hints, Layer, NoPositionsError, Records

_SHAPES = ("Point", "Model", "Polygon", "LineString", "LinearRing", "Track")


def layers(root: Element) -> list[Layer]:
    """All of it comes first, since folders as often sort one network as part several."""
    folders = [folder for folder in root.iter("Folder") if folder.find("Placemark") is not None]
    parts = [Layer(text_of(folder, "name"), partial(_read, folder)) for folder in folders]
    return [Layer("all folders", partial(_read, root)), *(parts if len(parts) > 1 else ())]


def _read(container: Element, hints: Hints) -> Records:
    placemarks = list(container.iter("Placemark"))
    if not placemarks and container.find(".//NetworkLink") is not None:
        raise NoPositionsError("this KML only links to a map elsewhere: export that with its data, and not as a link")
    shapes = Counter(map(_shape_of, placemarks))
    wanted = ("Point", "Model") if shapes["Point"] or shapes["Model"] else ("Polygon",)

    def nodes_in(placemark: Element) -> list[Feature]:
        shape = _shape_of(placemark)
        return one_for_each(_points(placemark, shape), _properties(placemark)) if shape in (*wanted, None) else []

    records = with_positions(gather("placemark", placemarks, nodes_in, DEGREES, hints))
    records.notes.append("positions from KML placemarks; heights are ignored")
    if others := [f"{count:,} {shape}" for shape, count in shapes.items() if shape not in (*wanted, None)]:
        records.notes.append(f"other shapes are no nodes: {', '.join(others)}")
    return records._replace(is_doubtful="Polygon" in wanted)


def _shape_of(placemark: Element) -> str | None:
    return next((shape for shape in _SHAPES if placemark.find(f".//{shape}") is not None), None)


def _points(placemark: Element, shape: str | None) -> list[Point]:
    if shape == "Point":
        return [[*_coordinates(point), NOWHERE][0] for point in placemark.iter("Point")]
    if shape == "Model":
        return [
            (number(text_of(placemark, ".//Location/longitude")), number(text_of(placemark, ".//Location/latitude")))
        ]
    rings = [[_coordinates(boundary)] for boundary in placemark.iter("outerBoundaryIs")]
    return [centre({"type": "MultiPolygon", "coordinates": rings})]


def _coordinates(shape: Element) -> list[Point]:
    tuples = [each.split(",") for each in re.sub(r"\s*,\s*", ",", text_of(shape, ".//coordinates")).split()]
    if odd := next((parts for parts in tuples if len(parts) < 2 or (len(parts) > 3 and "." not in parts[0])), None):
        raise InputError(f"{','.join(odd)[:60]!r} is not longitude,latitude with decimal points")
    return [(number(parts[0]), number(parts[1])) for parts in tuples]


def _properties(placemark: Element) -> dict[str, str]:
    found = {data.get("name", ""): text_of(data, "value") for data in placemark.iter("Data")}
    found |= {data.get("name", ""): data.text or "" for data in placemark.iter("SimpleData")}
    own = {"name": text_of(placemark, "name"), "description": text_of(placemark, "description")}
    return found | {title: text for title, text in own.items() if text}
