"""Reading positions and links from the files that people have."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from io import IOBase
from typing import Any

from codec.support.errors import InputError, listing
from codec.support.files import Source, described
from host_preprocess.sites.layers import layers_of
from host_preprocess.sites.link_list import LinkList, Surveyed, assemble_links
from host_preprocess.sites.objects import are_pairs
from host_preprocess.sites.records import Hints, Layer, NoPositionsError, Records
from host_preprocess.sites.site import Site, assemble


def read_site(
    path: Source,
    *,
    x: str | None = None,
    y: str | None = None,
    name: str | None = None,
    crs: str | None = None,
    layer: str | None = None,
) -> Site:
    """Read any of the formats in docs/manual/sites.md. The format is recognised by the content, not by the file's name.

    `x`, `y` and `name` pick columns, and `layer` a sheet or layer, by title or by number from 1.
    `crs` is "planar" or one that pyproj knows.
    """
    x, y, name, crs, layer = (None if hint is None else str(hint) for hint in (x, y, name, crs, layer))
    return read_with_hints(path, Hints(x, y, name, crs, layer))


def as_site(site: Site | Source) -> Site:
    """Return the site that a function was given: a `Site`, (x, y) pairs, or whatever `read_site` takes."""
    if isinstance(site, Site):
        return site
    given: Any = list(site) if isinstance(site, Iterator) and not isinstance(site, IOBase) else site
    found = Site.of(given) if are_pairs(given) else read_site(given)
    if hasattr(given, "columns") and _counts_from_0(found.names) and not _counts_from_0(given.index):
        advice = "the nodes are named 0, 1, 2 and so on. To name them by the index, pass frame.rename_axis('name')"
        found = replace(found, warnings=[*found.warnings, advice])
    return found


def _counts_from_0(names: Iterable[object]) -> bool:
    return all(str(name) == str(row) for row, name in enumerate(names))


def read_with_hints(path: Source, hints: Hints) -> Site:
    with _refusing_deep_nesting(path):
        layers = layers_of(path)
        try:
            chosen, records = _first_with_positions(_chosen(layers, hints.layer), hints, several=len(layers) > 1)
            if len(layers) > 1:
                choice = listing([repr(each.name) for each in layers])
                records.notes.insert(0, f"took the layer {chosen.name!r}; --layer chooses among {choice}")
            return assemble(records, hints)
        except InputError as error:
            raise InputError(f"{described(path)}: {error}") from None


@contextmanager
def _refusing_deep_nesting(path: Source) -> Iterator[None]:
    """Refuse JSON that is just shallow enough to be parsed, and too deep for a later step."""
    try:
        yield
    except RecursionError:
        raise InputError(f"{described(path)}: the file is nested too deeply") from None


def _chosen(layers: list[Layer], wanted: str | None) -> list[Layer]:
    """Return the layers that --layer names. One within an archive need not be given with its whole path."""
    if wanted is None:
        return layers
    exact = [layer for layer in layers if layer.name == wanted]
    alike = [layer for layer in layers if wanted.casefold() in _short_names(layer.name.casefold())]
    by_number = [layer for number, layer in enumerate(layers, 1) if str(number) == wanted]
    if found := exact or alike or by_number:
        return found
    names = listing([repr(layer.name) for layer in layers if layer.name])
    raise InputError(f"there is no layer {wanted!r}; " + (f"there are {names}" if names else "this file has none"))


def _short_names(name: str) -> set[str]:
    folder, _, file = name.rpartition("/")
    stem = file.rpartition(".")[0]
    return {name, file, stem, folder} - {""}


def _in_layer(layer: Layer, error: InputError, *, several: bool) -> str:
    """Return the error's message, with the layer's name if the file has several."""
    return f"layer {layer.name!r}: {error}" if several else str(error)


def _first_with_positions(layers: list[Layer], hints: Hints, *, several: bool) -> tuple[Layer, Records]:
    """Return the first layer that has positions. A fault in such a layer is raised, and the next is not tried."""
    fallback, failures = None, []
    for layer in layers:
        try:
            records = layer.read(hints)
        except NoPositionsError as error:
            failures.append(_in_layer(layer, error, several=several))
            continue
        except InputError as error:
            raise InputError(_in_layer(layer, error, several=several)) from None
        if not records.is_fallback:
            return layer, records
        if fallback is None:
            fallback = layer, records
    if fallback:
        return fallback
    message = failures[0]
    if len(layers) > 1:
        message += f". Nor are there positions in {listing([repr(layer.name) for layer in layers[1:]])}"
    raise InputError(message)


def read_links(path: Source, names: Sequence[str] = (), *, strict: bool = False) -> Surveyed:
    """Read any of the forms in docs/manual/links.md. Without `names`, the nodes are those that the file names."""
    failures = []
    with _refusing_deep_nesting(path):
        layers = layers_of(path)
        for layer in sorted(layers, key=_is_named_for_links, reverse=True):
            try:
                found = _links_in(layer, names)
                if len(layers) > 1:
                    found.notes.append(f"took the links from the layer {layer.name!r}")
                return assemble_links(found, names or found.names(), strict=strict)
            except InputError as error:
                failures.append(_in_layer(layer, error, several=len(layers) > 1))
    raise InputError(f"{described(path)}: {failures[0]}")


def _is_named_for_links(layer: Layer) -> bool:
    return "link" in layer.name.lower() or "edge" in layer.name.lower()


def _links_in(layer: Layer, names: Sequence[str]) -> LinkList:
    if layer.read_links:
        return layer.read_links(names)
    records = layer.read(Hints())
    if records.links is None:
        raise InputError("this file has positions, and lists no links")
    own = assemble(records, Hints()).links
    assert own is not None
    # The site may call its nodes by another column than this file would.
    known = set(names)
    matches = {title: len(known.intersection(column.values())) for title, column in records.columns.items()}
    if max(matches.values(), default=0) <= len(known.intersection(own.nodes)):
        return own
    return records.links.renamed(records.keys, records.cells(max(matches, key=matches.__getitem__)))
