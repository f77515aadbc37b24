"""`hoplabel.export`: a bundle for spreadsheets, maps, C compilers and MicroPython programs."""

import json
import re
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import node_runtime
from codec.bundle import Bundle
from codec.label import ZONE_KINDS
from codec.support.errors import InputError, check_choice
from codec.support.files import PathLike, atomic_write, csv_rows
from host_preprocess.provisioning.router_folder import router_files, write_router

_OF_ALL_NODES, _OF_ONE_NODE = ("csv", "geojson"), ("c", "micropython")
_SUFFIXES = {".csv": "csv", ".geojson": "geojson", ".json": "geojson", ".c": "c", ".h": "c"}


def export(bundle: Bundle, path: PathLike, *, format: str | None = None, node: str | None = None) -> None:
    """Write all nodes as "csv" or "geojson", in the site file's order; or one `node`'s label as "c".

    "micropython" writes a folder, with one `node`'s label and the router for it.
    Without a `format`, the path's suffix decides, and any that is not known gives CSV.
    """
    format = format or _SUFFIXES.get(Path(path).suffix.lower(), "csv" if node is None else "c")
    check_choice("format", format, _OF_ALL_NODES + _OF_ONE_NODE)
    if format in _OF_ONE_NODE and node is None:
        what = "a C array" if format == "c" else "a MicroPython router"
        raise InputError(f"{what} holds one label: name its node with --node")
    if format in _OF_ALL_NODES and node is not None:
        raise InputError(f"{format} holds all nodes: leave out --node, or choose the format c or micropython")
    if format == "csv":
        _write_table(bundle, path)
    elif format == "micropython" and node is not None:
        write_router(router_files(bundle, bundle.id_of(node), Path(node_runtime.__file__).parent), Path(path))
    else:
        with atomic_write(path, text=True) as file:
            file.writelines(_map(bundle) if node is None else _c_array(bundle, bundle.id_of(node)))


def _places(bundle: Bundle, *, in_degrees: bool) -> list[list[float] | None]:
    has_any = bundle.has_positions or len(bundle.unplaced)
    unplaced = set(bundle.unplaced.tolist())
    points = bundle.degrees if in_degrees else bundle.points
    return [point if has_any and node not in unplaced else None for node, point in enumerate(points.tolist())]


def _write_table(bundle: Bundle, path: PathLike) -> None:
    places = _places(bundle, in_degrees=False)
    with csv_rows(path, ("name", "id", "x", "y", "address", "label")) as write:
        for node in bundle.site_order:
            x, y = places[node] or ("", "")
            write(
                (bundle.names[node], int(bundle.ids[node]), x, y, bundle.address(node).hex(), bundle.labels[node].hex())
            )


def _map(bundle: Bundle) -> Iterator[str]:
    if not len(bundle.degrees):
        what = "its own planar coordinates" if any(_places(bundle, in_degrees=False)) else "no geometries"
        warnings.warn(f"this build knows no longitudes and latitudes, so the GeoJSON has {what}", stacklevel=4)
    yield '{"type": "FeatureCollection", "features": [\n'
    for number, feature in enumerate(_features(bundle)):
        if number:
            yield ",\n"
        yield json.dumps(feature, ensure_ascii=False)
    yield "\n]}\n"


def _features(bundle: Bundle) -> Iterator[dict[str, Any]]:
    def feature(shape: str, coordinates: object, **properties: object) -> dict[str, Any]:
        geometry = {"type": shape, "coordinates": coordinates} if coordinates else None
        return {"type": "Feature", "geometry": geometry, "properties": properties}

    names = bundle.names
    places = _places(bundle, in_degrees=bool(len(bundle.degrees)))
    for node in bundle.site_order:
        traits = {"role": "leaf" if bundle.is_leaf[node] else "relay"}
        if bundle.groups and bundle.groups[node]:
            traits["group"] = bundle.groups[node]
        if bundle.macs[node]:
            traits["mac"] = bundle.macs[node]
        codes = {"address": bundle.address(node).hex(), "label_hex": bundle.labels[node].hex()}
        yield feature("Point", places[node], name=names[node], id=int(bundle.ids[node]), **traits, **codes)
    survey = bundle.survey
    pdr = dict(zip(map(tuple, survey.pairs.tolist()), survey.pdr.tolist(), strict=True)) if survey else {}
    for a, b in bundle.links.tolist():
        qualities = {"pdr": pdr[a, b], "pdr_back": pdr[b, a]} if pdr else {}
        line = [places[a], places[b]] if places[a] and places[b] else None
        yield feature("LineString", line, source=names[a], target=names[b], **qualities)


def _c_array(bundle: Bundle, node: int) -> Iterator[str]:
    if bundle.kind not in ZONE_KINDS:
        warnings.warn(
            f"this label is of the scheme {bundle.settings.scheme}, and the C router in examples/c_router takes only "
            "zones: build with --scheme zones",
            stacklevel=4,
        )
    name = json.dumps(bundle.names[node]).replace("*", "\\u002a").replace("?", "\\u003f")  # no "*/", and no trigraph
    node_id = bundle.ids[node]
    yield f"/* Node {name} has id {node_id} in build {bundle.build_id}. Its label begins with its address. */\n"
    yield "#include <stdint.h>\n\n"
    yield f"#define HOPLABEL_SCHEME {_c_string(bundle.settings.scheme)}\n"
    yield f"#define HOPLABEL_ADDRESS_BYTES {bundle.address_bytes[node]}\n\n"
    yield "static const uint8_t hoplabel_label[] = {\n"
    numbers = " ".join(f"0x{byte:02x}," for byte in bundle.labels[node])
    yield textwrap.indent(textwrap.fill(numbers, 72), "    ") + "\n};\n"


def _c_string(text: str) -> str:
    """Quote any text, such as the name of a user's own scheme, as a string literal."""
    escaped = re.sub(rb"[^\w -]", lambda match: b"\\%03o" % ord(match[0]), text.encode())
    return f'"{escaped.decode()}"'
