"""From a file to its layers. The content tells the format, and not the file's name."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from codec.support.errors import InputError
from codec.support.files import PathLike, read_file
from host_preprocess.limits import MAX_ARCHIVE_DEPTH, MAX_ARCHIVE_FILES, MAX_SITE_BYTES
from host_preprocess.sites import markup
from host_preprocess.sites.formats import cooja, gis, gpx, json_layers, kml, ns2
from host_preprocess.sites.records import Hints, Layer, NoPositionsError, Records
from host_preprocess.sites.tables import k7, link_table, positions, workbook
from host_preprocess.sites.text import decoded

_GZIP, _ZIP, _OLD_OFFICE = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"
_RESAVE = "save it as XLSX or CSV, without a password"
# The files of an archive that are looked into, the likeliest first.
_SUFFIXES = ".kml .shp .gpkg .geojson .gpx .xlsx .csv .tsv .json .csc .k7 .kmz .zip .gz .txt".split()  # noqa: SIM905
_MARKUPS = {"simconf": cooja.layers, "kml": kml.layers, "Document": kml.layers, "gpx": gpx.layers}

Sibling = Callable[[str], bytes | None]  # a file of the same name with another suffix


def layers_of(path: PathLike) -> list[Layer]:
    folder, stem = Path(path).parent, Path(path).stem

    def sibling(suffix: str) -> bytes | None:
        candidates = (folder / (stem + spelling) for spelling in (suffix, suffix.upper()))
        return next((read_file(each, MAX_SITE_BYTES) for each in candidates if each.is_file()), None)

    is_part = Path(path).suffix.lower() in gis.SHAPEFILE_PARTS
    data = (is_part and sibling(".shp")) or read_file(path, MAX_SITE_BYTES)
    try:
        return _Unpacker().layers(data, sibling, 0)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _Unpacker:
    """It keeps one limit over all that is unpacked from a file."""

    def __init__(self) -> None:
        self._bytes_left = MAX_SITE_BYTES

    def layers(self, data: bytes, sibling: Sibling, depth: int) -> list[Layer]:
        if data.startswith((_GZIP, *_ZIP)):
            if depth == MAX_ARCHIVE_DEPTH:
                raise InputError(f"archives are nested more than {MAX_ARCHIVE_DEPTH} deep: unpack it")
            try:
                if data.startswith(_GZIP):
                    return self.layers(self._gunzipped(data), sibling, depth + 1)
                return self._zipped(data, depth + 1)
            except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
                raise InputError(f"the archive is damaged: {error}") from None
            except RuntimeError:  # which includes NotImplementedError
                raise InputError("the archive has a password, or a rare compression: unpack it") from None
        if data.startswith(b"HOPLABEL"):
            raise InputError("this is a bundle, not a site file")
        if data.startswith(_OLD_OFFICE):
            raise InputError(f"this is an old or protected workbook: {_RESAVE}")
        if data.startswith(gis.SHAPEFILE):
            return gis.layers(".shp", {".shp": data} | {suffix: sibling(suffix) for suffix in gis.SHAPEFILE_PARTS})
        if data.startswith(gis.GEOPACKAGE):
            return gis.layers(".gpkg", {".gpkg": data})
        return _text_layers(decoded(data))

    def _spend(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise InputError(f"it unpacks to more than the limit of {MAX_SITE_BYTES:,} bytes")

    def _gunzipped(self, data: bytes) -> bytes:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(self._bytes_left + 1)
        self._spend(len(data))
        return data

    def _zipped(self, data: bytes, depth: int) -> list[Layer]:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = {PurePosixPath(member.filename.replace("\\", "/")): member for member in archive.infolist()}
        if len(members) > MAX_ARCHIVE_FILES:
            raise InputError(f"the archive has more than {MAX_ARCHIVE_FILES:,} files, which is the limit")
        self._spend(sum(member.file_size for member in archive.infolist()))  # zipfile reads no more than is claimed
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members.values()):
            raise NotImplementedError  # but it would unpack those whole, before it looks
        if PurePosixPath("[Content_Types].xml") in members:
            return workbook.layers(archive, data)
        if PurePosixPath("META-INF/manifest.xml") in members:
            raise InputError(f"this is an OpenDocument file: {_RESAVE}")
        by_spelling = {str(path).lower(): member for path, member in members.items()}

        def sibling(path: PurePosixPath, suffix: str) -> bytes | None:
            member = by_spelling.get(str(path.with_suffix(suffix)).lower())
            return archive.read(member) if member else None

        def inside(path: PurePosixPath) -> Iterator[Layer]:
            try:
                found = self.layers(archive.read(members[path]), partial(sibling, path), depth)
            except InputError as error:  # that matters only if this file is the one to be read
                found = [Layer("", partial(_refuse, error))]
            return (layer._replace(name=f"{path}/{layer.name}" if len(found) > 1 else str(path)) for layer in found)

        files = [path for suffix in _SUFFIXES for path in members if path.suffix.lower() == suffix]
        if layers := [layer for path in files if not path.name.startswith(".") for layer in inside(path)]:
            return layers
        raise InputError(f"the archive has no file that ends in {' '.join(_SUFFIXES)}")


def _refuse(error: InputError, hints: Hints) -> Records:
    raise error


def _text_layers(text: str) -> list[Layer]:
    if re.match(r"\s*<[?!\w]", text):
        root = markup.parse(text)
        if root.tag not in _MARKUPS:
            raise NoPositionsError(f"this XML is no KML, GPX or Cooja simulation: it begins with <{root.tag[:40]}>")
        return _MARKUPS[root.tag](root)
    if k7.recognises(text):
        return [Layer("", partial(_refuse, NoPositionsError("a k7 trace goes after --links")), lambda _: k7.read(text))]
    if json_layers.recognises(text):
        return json_layers.layers(text)
    if ns2.recognises(text):
        return [Layer("", partial(ns2.read, text))]
    return [Layer("", partial(positions.read, text), partial(link_table.read, text))]
