"""Reading positions and links from the files that people have."""

from collections.abc import Sequence

from codec.support.errors import InputError
from codec.support.files import PathLike
from host_preprocess.sites.formats import cooja, geojson, ns2
from host_preprocess.sites.heard import Surveyed, assemble_links
from host_preprocess.sites.site import Hints, Site, assemble
from host_preprocess.sites.tables import k7, link_table, positions as table
from host_preprocess.sites.text import read_text


def read_site(
    path: PathLike, *, x: str | None = None, y: str | None = None, name: str | None = None, crs: str | None = None
) -> Site:
    """Read a table, GeoJSON, a Cooja simulation or an ns-2 scenario. The content tells which, not the file's name.

    `x`, `y` and `name` pick columns, by header or by number from 1. `crs` is "planar" or one that pyproj knows.
    """
    hints = Hints(*(None if hint is None else str(hint) for hint in (x, y, name, crs)))
    text = read_text(path)
    reader = next((module.read for module in (cooja, geojson, ns2) if module.recognises(text)), table.read)
    try:
        return assemble(reader(text, hints), hints)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_links(path: PathLike, names: Sequence[str] = (), *, strict: bool = False) -> Surveyed:
    """Read a table, a matrix, a k7 trace or a Cooja simulation's edges. Without `names`, it gives the nodes too."""
    text = read_text(path)
    try:
        if cooja.recognises(text):
            found = cooja.read_links(text)
        else:
            found = k7.read(text) if k7.recognises(text) else link_table.read(text, names)
        return assemble_links(found, names or found.names(), strict=strict)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
