"""The pipeline: site -> network -> forest -> pruning -> labels -> bundle."""

import math
from dataclasses import replace

import numpy as np

from codec import bulk
from codec.bundle import Bundle, Settings
from codec.label import Kind, address_bits, id_bits
from codec.options import Options
from codec.support.errors import CheckError, InputError
from codec.support.progress import Progress, silent
from host_preprocess import limits
from host_preprocess.graph.forest import Forest
from host_preprocess.graph.linking import Linked
from host_preprocess.graph.network import Network, default_unit, id_order
from host_preprocess.labelling import packing
from host_preprocess.labelling.wiring import wire
from host_preprocess.pruning.pruner import AddressBudget, UnservedError, prune
from host_preprocess.schemes import Scheme, forest_scheme, interval

_MAX_UNIT = 1 << 24


class BudgetError(CheckError):
    """Addresses cannot be made as short as asked."""

    def __init__(self, budget: int, least: int, advice: str = "") -> None:
        super().__init__(budget, least, advice)
        self.budget, self.least, self.advice = budget, least, advice

    def __str__(self) -> str:
        return f"addresses cannot fit in {max(self.budget, 0)} bytes; {self.least} bytes would work{self.advice}"


def make_network(linked: Linked, options: Options) -> tuple[Network, np.ndarray]:
    """The network, and each node's row in the site."""
    rows = id_order(linked.site.points, linked.links)
    links = np.sort(np.argsort(rows)[linked.links], axis=1)
    links = links[np.argsort(links[:, 0] * len(rows) + links[:, 1])]
    unit = default_unit(options.epsilon, options.cost)
    return Network(linked.site.points[rows], links, linked.radio_range, options.epsilon, options.cost, unit), rows


def estimate_bytes(network: Network, options: Options) -> int:
    """About how much memory a build needs at its peak."""
    graph_bytes = 100 * len(network.links)
    if options.scheme == "interval":
        return graph_bytes + 10_000 * len(network)
    members = forest_scheme(options.scheme, pruned=options.prune).members(network)
    return graph_bytes + int(members * limits.BYTES_PER_MEMBER)


def feasible_network(linked: Linked, options: Options, memory_bytes: int) -> tuple[Network, np.ndarray]:
    """As `make_network`, but refuses a build that would take too long or too much memory."""
    nodes = len(linked.site.names)
    if nodes > limits.MAX_NODES_ALL_PAIRS and (options.prune or options.scheme == "interval"):
        raise InputError(
            f"{nodes:,} nodes are more than the {limits.MAX_NODES_ALL_PAIRS:,} for which all pairs can be "
            "visited: use --no-prune, with any scheme but interval"
        )
    network, rows = make_network(linked, options)
    needed = estimate_bytes(network, options)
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
    if not linked.disk_graph:  # without the geometry, only pruning can prove the promise
        options = replace(options, prune=True)
    network, rows = feasible_network(linked, options, limits.available_bytes())
    names = [linked.site.names[row] for row in rows]

    if options.scheme == "interval":
        promise, drafts = "stretch", interval.label(network, progress)
    else:
        scheme = forest_scheme(options.scheme, pruned=options.prune)
        if scheme.needs_disk_graph and not linked.disk_graph:
            raise InputError(
                f"scheme {options.scheme_name} needs the disk graph: use portal or interval with your own links"
            )
        try:
            promise, drafts = scheme.promise, _refined_labels(network, scheme, options.prune, max_address, progress)
        except UnservedError as error:
            pair = f"{names[error.source]!r} to {names[error.target]!r}"
            raise CheckError(f"no tree of scheme {options.scheme_name} keeps the promise from {pair}") from None

    address_bytes = np.array([len(draft.address) for draft in drafts])
    if max_address is not None and address_bytes.max() > max_address:
        advice = "" if options.prune or options.scheme == "interval" else ", or leave out --no-prune"
        raise BudgetError(max_address, int(address_bytes.max()), advice)
    settings = Settings(
        scheme=options.scheme_name,
        promise=promise,
        cost=options.cost,
        epsilon=options.epsilon,
        radio_range=linked.radio_range,
        pruned=options.prune,
        disk_graph=linked.disk_graph,
        radio=radio,
    )
    macs = [linked.site.macs[row] for row in rows]
    return Bundle(settings, names, macs, bulk.seal(drafts), address_bytes, rows, network.points, network.links)


def _refined_labels(
    network: Network, scheme: Scheme, pruned: bool, max_address: int | None, progress: Progress
) -> list[bulk.Draft]:
    """Off the disk graph a path may have many short links, which rounding inflates: refine the unit until it serves."""
    while True:
        try:
            return _labels(network, scheme, pruned, max_address, progress)
        except UnservedError:
            if not scheme.may_add_trees or network.cost == "hops" or network.unit >= _MAX_UNIT:
                raise
            network = replace(network, unit=2 * network.unit)


def _labels(
    network: Network, scheme: Scheme, pruned: bool, max_address: int | None, progress: Progress
) -> list[bulk.Draft]:
    nodes = len(network)
    least = math.ceil(address_bits(nodes, 1, id_bits(nodes) + (scheme.kind == Kind.LIGHT)) / 8)
    if pruned and max_address is not None and max_address < least:
        raise BudgetError(max_address, least)

    progress("Growing trees", 0, 1)
    forest = scheme.forest(network)
    if not isinstance(forest, Forest):
        raise InputError(f"a scheme must return a Forest, not {type(forest).__name__}")
    forest.check(nodes)
    progress("Growing trees", 1, 1)
    if not pruned:
        wiring = wire(network, forest, np.ones(len(forest.node), bool))
        return packing.label(network, forest, wiring, scheme.kind, progress)

    # Slots and light lists are known only after pruning. Guess their length, and guess higher after a miss.
    spare_bits = 2
    while True:
        budget = None if max_address is None else AddressBudget(8 * max_address, id_bits(nodes) + spare_bits)
        trees, wanted = prune(
            network,
            forest,
            scheme.allowance(network),
            may_add_trees=scheme.may_add_trees,
            budget=budget,
            progress=progress,
        )
        drafts = packing.label(network, trees, wire(network, trees, wanted), scheme.kind, progress)
        if max_address is None or max(len(draft.address) for draft in drafts) <= max_address:
            return drafts
        spare_bits = 2 * spare_bits - 1
