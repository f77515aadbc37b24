"""`verify`, `route`, `inspect` and `export`. Each loads only the code that it needs."""

from typing import TYPE_CHECKING, Any

from codec.bundle import Bundle
from codec.support.errors import InputError
from codec.support.files import PathLike, check_outputs, is_path
from codec.support.progress import Progress, silent
from hoplabel.folder.folder import load

if TYPE_CHECKING:
    from emulator.verify.verifier import Verdict
    from hoplabel.api.inspect import Route


def as_bundle(bundle: Bundle | PathLike) -> Bundle:
    if isinstance(bundle, Bundle):
        return bundle
    if not is_path(bundle):
        raise InputError(f"expected a Bundle or the path of one, not {type(bundle).__name__}")
    return load(bundle)


def verify(bundle: Bundle | PathLike, *, targets: int | None = None, progress: Progress = silent) -> "Verdict":
    """Route from every node to every target, or to a sample of `targets`."""
    from emulator.verify import verifier

    return verifier.verify(as_bundle(bundle), targets=targets, progress=progress)


def route(bundle: Bundle | PathLike, source: str, target: str) -> "Route":
    """Follow one packet through the real routers."""
    from hoplabel.api import inspect

    return inspect.route(as_bundle(bundle), source, target)


def inspect(bundle: Bundle | PathLike) -> dict[str, Any]:
    """Return what `hoplabel inspect --json` prints: counts, sizes, cut-off islands, and single points of failure."""
    from hoplabel.api import inspect

    return inspect.inspect(as_bundle(bundle))


def export(bundle: Bundle | PathLike, path: PathLike, *, format: str | None = None, node: str | None = None) -> None:
    """Write all nodes as "csv" or "geojson", or one `node`'s label as "c" or "micropython". See `hoplabel export`."""
    from hoplabel.api import export

    if format != "micropython" or not is_path(path):  # which writes a folder
        check_outputs([path], [bundle])
    export.export(as_bundle(bundle), path, format=format, node=node)
