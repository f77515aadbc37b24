"""Revisions of a bundle: for a site that has changed, and for a network from which some nodes or links are absent."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from codec.bundle import Bundle
from codec.bundle_file import Lineage
from codec.graph.links import islands_of
from codec.graph.survey import pair_keys
from codec.label import Kind, id_bits_in
from codec.support.arrays import Flags, Ints
from codec.support.progress import Progress, silent
from host_preprocess.graph.network import Network, default_unit
from host_preprocess.labelling.numbering import Numbering
from host_preprocess.mending.ids import CannotMendError, renumber
from host_preprocess.mending.labels import LABEL_GROWTH_BYTES, mend_labels
from host_preprocess.mending.tables import Tables
from host_preprocess.schemes.zones import needs_listing

T = TypeVar("T")


def with_lineage(bundle: Bundle) -> Bundle:
    """Make a fresh build with spare ids the first of its lineage."""
    return replace(bundle, lineage=Lineage(bundle.revision, _max_label_bytes(bundle.labels), {}))


def _max_label_bytes(fresh: Sequence[bytes]) -> int:
    return max(map(len, fresh)) + LABEL_GROWTH_BYTES


def mend_site(
    network: Network, names: Sequence[str], old: Bundle, gateway: str | None, progress: Progress
) -> tuple[Ints, list[bytes], Lineage]:
    """Mend a bundle for a changed site. Return the nodes in the order of their ids, their labels, and the lineage."""
    if not old.lineage:
        raise CannotMendError("the old build has no room to mend")
    if not any(name in old for name in names):
        raise CannotMendError("the old build has no node of this site")
    if needs_listing(network) and old.kind != Kind.LISTED:
        raise CannotMendError("leaves, measured links and blocked links need labels that list their neighbours")
    tables = Tables.of(old.labels)
    numbering = renumber(network, names, old, tables, gateway)
    order = np.argsort(numbering.ids)
    network, numbering = network.renumbered(order), numbering.only(order)
    labels = mend_labels(network, numbering, old.labels, tables, old.lineage.max_label_bytes, progress)
    if max(map(len, labels)) > old.lineage.max_label_bytes:
        raise CannotMendError(f"a label would grow beyond {old.lineage.max_label_bytes:,} bytes")
    return order, labels, _retiring(old, numbering.ids)


def _retiring(old: Bundle, ids: Ints) -> Lineage:
    """Return the lineage of a revision that has these ids."""
    assert old.lineage
    in_use = set(ids.tolist())
    ever = {**old.lineage.retired, **dict(zip(old.ids.tolist(), old.names, strict=True))}
    return replace(old.lineage, retired={node_id: name for node_id, name in ever.items() if node_id not in in_use})


def present_part(
    bundle: Bundle, gateways: Sequence[str], absent: Collection[str], lost_links: Iterable[Collection[str]] = ()
) -> Bundle:
    """Return the bundle without the absent nodes and the lost links, and without the nodes that those cut off.

    Its labels are not mended yet. No two `gateways` may share an island, and islands without one stay as they are.
    """
    lost = [sorted(map(bundle.id_of, ends)) for ends in lost_links if all(name in bundle for name in ends)]
    is_lost = np.isin(pair_keys(bundle.links), pair_keys(np.array(lost, np.int64).reshape(-1, 2)))
    roots, island = list(map(bundle.id_of, gateways)), islands_of(len(bundle), bundle.links)
    has_gateway = np.isin(island, island[roots])
    is_lost &= has_gateway[bundle.links[:, 0]]
    links = bundle.links[~is_lost]
    is_here = np.array([name not in absent for name in bundle.names])
    links_here = links[is_here[links].all(axis=1)]
    part = islands_of(len(bundle), links_here[~bundle.is_leaf[links_here].any(axis=1)])
    is_reached = np.isin(part, part[roots])
    is_reached[links_here[is_reached[links_here].any(axis=1)]] = True  # which adds the leaves
    settings = replace(bundle.settings, disk_graph=bundle.settings.disk_graph and not is_lost.any())
    return _only(replace(bundle, links=links, settings=settings), is_reached | ~has_gateway)


def _only(bundle: Bundle, kept: Flags) -> Bundle:
    nodes, new_nodes = np.flatnonzero(kept), np.where(kept, np.cumsum(kept) - 1, -1)

    def each(values: Sequence[T]) -> list[T]:
        return [values[node] for node in nodes.tolist()] if values else []

    groups = each(bundle.groups)
    return replace(
        bundle,
        names=each(bundle.names),
        macs=each(bundle.macs),
        labels=each(bundle.labels),
        groups=groups if any(groups) else (),
        address_bytes=bundle.address_bytes[nodes],
        rows=bundle.rows[nodes].argsort().argsort(),
        points=bundle.points[nodes],
        degrees=bundle.degrees[nodes] if len(bundle.degrees) else bundle.degrees,
        links=new_nodes[bundle.links[kept[bundle.links].all(axis=1)]],
        leaves=new_nodes[bundle.leaves[kept[bundle.leaves]]],
        unplaced=new_nodes[bundle.unplaced[kept[bundle.unplaced]]],
        survey=bundle.survey.renumbered(new_nodes) if bundle.survey else None,
        lineage=_retiring(bundle, bundle.ids[nodes]),
    )


def mended(bundle: Bundle, progress: Progress = silent) -> Bundle:
    """Mend a bundle's labels for its own nodes and links. No id changes, so this always succeeds."""
    assert bundle.lineage
    settings, tables = bundle.settings, Tables.of(bundle.labels)
    unit = default_unit(settings.epsilon, settings.cost)
    graph = bundle.points, bundle.links, settings.radio_range, settings.epsilon, settings.cost, unit
    network = Network(*graph, settings.disk_graph, bundle.leaves, bundle.survey)
    numbering = Numbering(bundle.ids, tables.zones.island_first, tables.zones.island_end, id_bits_in(bundle.labels[0]))
    labels = mend_labels(network, numbering, bundle.labels, tables, bundle.lineage.max_label_bytes, progress)
    return replace(bundle, labels=labels)
