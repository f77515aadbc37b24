"""The pipeline that turns a linked site into a network, labels it with a scheme, and returns a bundle."""

from dataclasses import replace

import numpy as np

from codec import bulk
from codec.bundle import Bundle
from codec.bundle_file import Lineage, Settings
from codec.options import Options
from codec.support.arrays import Ints
from codec.support.errors import CheckError, InputError
from codec.support.progress import Progress, silent
from host_preprocess import limits
from host_preprocess.graph.linking import Linked
from host_preprocess.graph.network import Network, default_unit, id_order
from host_preprocess.mending.revisions import mend_site, with_lineage
from host_preprocess.pruning.pruner import UnservedError
from host_preprocess.schemes import scheme_for
from host_preprocess.schemes.scheme import BudgetError


def make_network(linked: Linked, options: Options) -> tuple[Network, np.ndarray]:
    """Return the network, and each node's row in the site."""
    rows = id_order(linked.site.points, linked.links)
    unit = default_unit(options.epsilon, options.cost)
    network = Network(
        linked.site.points, linked.links, linked.radio_range, options.epsilon, options.cost, unit, linked.disk_graph
    )
    return replace(network, leaves=linked.leaves, survey=linked.survey).renumbered(rows), rows


def feasible_network(linked: Linked, options: Options, memory_bytes: int) -> tuple[Network, np.ndarray]:
    """Do as `make_network` does, but refuse a build that would take too long or too much memory."""
    nodes, scheme = len(linked.site.names), scheme_for(options)
    if nodes > limits.MAX_NODES_ALL_PAIRS and scheme.link_visits:
        raise InputError(
            f"{nodes:,} nodes are more than the {limits.MAX_NODES_ALL_PAIRS:,} for which all pairs can be "
            "visited: use --no-prune, with any scheme but zones and interval"
        )
    network, rows = make_network(linked, options)
    links_in = np.bincount(network.island, weights=np.diff(network.costs.indptr))
    if scheme.link_visits * links_in[network.island].sum() > limits.MAX_LINK_VISITS:
        raise InputError(
            f"visiting all pairs of {nodes:,} nodes over {len(network.links):,} links would take hours: "
            "use a shorter range, or --no-prune with any scheme but zones and interval"
        )
    needed = limits.BYTES_PER_LINK * len(network.links) + scheme.estimate_bytes(network)
    if needed > memory_bytes:
        raise InputError(
            f"scheme {options.scheme_name} would need about {needed / 1e9:.3g} GB for {nodes:,} nodes, and "
            f"{memory_bytes / 1e9:.3g} GB are available: raise epsilon or choose another scheme"
        )
    return network, rows


def build(
    linked: Linked,
    options: Options,
    *,
    max_address: int | None = None,
    radio: str = "",
    progress: Progress = silent,
) -> Bundle:
    """Label a linked site, with addresses of at most `max_address` bytes."""
    options = _provable(options, linked)
    network, rows = feasible_network(linked, options, limits.available_bytes())
    scheme = scheme_for(options)
    order = scheme.order(network)
    if order is not None:
        network, rows = network.renumbered(order), rows[order]
    names = [linked.site.names[row] for row in rows]

    if scheme.needs_disk_graph and not linked.disk_graph:
        raise InputError(
            f"scheme {options.scheme_name} needs the disk graph: use zones, portal or interval with your own links"
        )
    try:
        drafts = scheme.label(network, max_address, progress)
    except UnservedError as error:
        pair = f"{names[error.source]!r} to {names[error.target]!r}"
        raise CheckError(f"no tree of scheme {options.scheme_name} keeps the promise from {pair}") from None

    address_bytes = np.array([len(draft.address) for draft in drafts])
    if max_address is not None and address_bytes.max() > max_address:
        advice = "" if scheme.link_visits else ", or leave out --no-prune"
        raise BudgetError(max_address, int(address_bytes.max()), advice)
    bundle = _bundle(linked, options, radio, network, rows, bulk.seal(drafts, names), address_bytes)
    return with_lineage(bundle) if options.spare else bundle


def mend(
    linked: Linked, options: Options, old: Bundle, *, radio: str, gateway: str | None, progress: Progress = silent
) -> Bundle:
    """Label a linked site as a revision of `old`, or raise `CannotMendError`. The `gateway` keeps its id if it can."""
    options = _provable(options, linked)
    network, rows = feasible_network(linked, options, limits.available_bytes())
    order, labels, lineage = mend_site(network, [linked.site.names[row] for row in rows], old, gateway, progress)
    address_bytes = np.full(len(labels), old.address_bytes[0])
    return _bundle(linked, options, radio, network.renumbered(order), rows[order], labels, address_bytes, lineage)


def _provable(options: Options, linked: Linked) -> Options:
    """Without the geometry, only pruning can prove the promise."""
    return options if linked.disk_graph else replace(options, prune=True)


def _bundle(
    linked: Linked,
    options: Options,
    radio: str,
    network: Network,
    rows: Ints,
    labels: list[bytes],
    address_bytes: Ints,
    lineage: Lineage | None = None,
) -> Bundle:
    settings = Settings(
        scheme=options.scheme_name,
        promise=scheme_for(options).promise,
        cost=options.cost,
        epsilon=options.epsilon,
        radio_range=linked.radio_range,
        pruned=options.prune,
        disk_graph=linked.disk_graph,
        radio=radio,
    )
    site = linked.site
    names, unplaced = [site.names[row] for row in rows], set(site.unplaced)
    groups = [site.groups.get(name, "") for name in names]
    return Bundle(
        settings=settings,
        names=names,
        macs=[site.macs[row] for row in rows],
        labels=labels,
        address_bytes=address_bytes,
        rows=rows,
        points=network.points,
        links=network.links,
        leaves=network.leaves,
        survey=network.survey,
        groups=groups if any(groups) else (),
        unplaced=np.flatnonzero([name in unplaced for name in names]),
        degrees=site.degrees[rows] if len(site.degrees) else site.degrees,
        lineage=lineage,
    )
