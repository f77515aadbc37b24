"""Splitting a file into layers. The format is recognised by the content, and not by the file's name."""

import re
from collections.abc import Callable
from functools import partial
from io import IOBase
from pathlib import Path, PurePosixPath

from codec.support.errors import InputError
from codec.support.files import PathLike, Source, described, is_path, read_file
from host_preprocess.limits import MAX_ARCHIVE_DEPTH, MAX_SITE_BYTES
from host_preprocess.sites import markup, objects
from host_preprocess.sites.archives import (
    GZIP_SIGNATURE,
    ZIP_SIGNATURES,
    UnpackBudget,
    ZipArchive,
    archive_errors,
    gunzip,
)
from host_preprocess.sites.formats import cooja, gis, gpx, json_layers, kml, ns2
from host_preprocess.sites.records import Hints, Layer, NoPositionsError, Records
from host_preprocess.sites.tables import k7, link_table, positions, workbook
from host_preprocess.sites.text import decoded

_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_SAVE_AGAIN = "save it as XLSX or CSV, without a password"
# The files of an archive that are looked into, the likeliest first.
_SUFFIXES = ".kml .shp .gpkg .geojson .gpx .xlsx .csv .tsv .json .csc .k7 .kmz .zip .gz .txt".split()  # noqa: SIM905
_XML_READERS = {"simconf": cooja.layers, "kml": kml.layers, "Document": kml.layers, "gpx": gpx.layers}

ReadSibling = Callable[[str], bytes | None]  # reads the file that has the same name and the given suffix


def layers_of(source: Source) -> list[Layer]:
    """Return the parts of a source that may hold a site or links, the likeliest first."""
    if is_path(source):
        return _file_layers(source)
    try:
        if isinstance(source, IOBase):
            raise InputError("give the file's path, and not the open file")
        return [objects.layer_of(source)]
    except InputError as error:
        raise InputError(f"{described(source)}: {error}") from None


def _file_layers(path: PathLike) -> list[Layer]:
    folder, stem = Path(path).parent, Path(path).stem

    def read_sibling(suffix: str) -> bytes | None:
        for sibling in (folder / (stem + suffix), folder / (stem + suffix.upper())):
            if sibling.is_file():
                return read_file(sibling, MAX_SITE_BYTES)
        return None

    data = None
    if Path(path).suffix.lower() in gis.SHAPEFILE_PARTS:
        data = read_sibling(".shp")
    if not data:
        data = read_file(path, MAX_SITE_BYTES)
    try:
        return _layers(data, read_sibling, UnpackBudget(len(data)), 0)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _layers(data: bytes, read_sibling: ReadSibling, budget: UnpackBudget, depth: int) -> list[Layer]:
    if data.startswith((GZIP_SIGNATURE, *ZIP_SIGNATURES)):
        if depth == MAX_ARCHIVE_DEPTH:
            raise InputError(f"archives are nested more than {MAX_ARCHIVE_DEPTH} deep: unpack it")
        with archive_errors():
            if data.startswith(GZIP_SIGNATURE):
                return _layers(gunzip(data, budget), read_sibling, budget, depth + 1)
            return _zip_layers(data, budget, depth + 1)
    if data.startswith(b"HOPLABEL"):
        raise InputError("this is a bundle, not a site file")
    if data.startswith(_OLD_OFFICE_SIGNATURE):
        raise InputError(f"this is an old or protected workbook: {_SAVE_AGAIN}")
    if data.startswith(gis.SHAPEFILE):
        return gis.layers(".shp", {".shp": data} | {suffix: read_sibling(suffix) for suffix in gis.SHAPEFILE_PARTS})
    if data.startswith(gis.GEOPACKAGE):
        return gis.layers(".gpkg", {".gpkg": data})
    return _text_layers(decoded(data))


def _zip_layers(data: bytes, budget: UnpackBudget, depth: int) -> list[Layer]:
    archive = ZipArchive(data, budget)
    if PurePosixPath("[Content_Types].xml") in archive.paths:
        return workbook.layers(archive, budget)
    if PurePosixPath("META-INF/manifest.xml") in archive.paths:
        raise InputError(f"this is an OpenDocument file: {_SAVE_AGAIN}")
    by_lower_case = {str(path).lower(): path for path in archive.paths}

    def read_sibling(path: PurePosixPath, suffix: str) -> bytes | None:
        sibling = by_lower_case.get(str(path.with_suffix(suffix)).lower())
        return archive.read(sibling) if sibling else None

    visible = [path for path in archive.paths if not path.name.startswith(".")]
    files = [path for suffix in _SUFFIXES for path in visible if path.suffix.lower() == suffix]
    layers = []
    for path in files:
        try:
            found = _layers(archive.read(path), partial(read_sibling, path), budget, depth)
        except InputError as error:  # the error matters only if this file is the one to be read
            found = [Layer("", partial(_refuse, error))]
        for layer in found:
            name = f"{path}/{layer.name}" if len(found) > 1 else str(path)
            layers.append(layer._replace(name=name))
    if not layers:
        raise InputError(f"the archive has no file that ends in {' '.join(_SUFFIXES)}")
    return layers


def _refuse(error: InputError, hints: Hints) -> Records:
    raise error


def _text_layers(text: str) -> list[Layer]:
    if re.match(r"\s*<[?!\w]", text):
        root = markup.parse(text)
        if root.tag not in _XML_READERS:
            raise NoPositionsError(f"this XML is no KML, GPX or Cooja simulation: it begins with <{root.tag[:40]}>")
        return _XML_READERS[root.tag](root)
    if k7.recognises(text):
        refuse_as_site = partial(_refuse, NoPositionsError("a k7 trace goes after --links"))
        return [Layer("", refuse_as_site, lambda names: k7.read(text))]
    if json_layers.recognises(text):
        return json_layers.layers(text)
    if ns2.recognises(text):
        return [Layer("", partial(ns2.read, text))]
    return [Layer("", partial(positions.read, text), partial(link_table.read, text))]
