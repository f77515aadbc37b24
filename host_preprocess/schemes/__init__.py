"""The schemes by name. Each picks trees; pruning, the codec and the router are common to them all."""

from collections.abc import Callable
from typing import NamedTuple

from codec.label import Kind
from host_preprocess.graph.forest import Forest
from host_preprocess.graph.network import Network
from host_preprocess.pruning.pruner import Allowance
from host_preprocess.schemes import additive, low_diameter, paper, portal, tree


def _stretch(network: Network) -> Allowance:
    return Allowance(1 + network.epsilon)


class Scheme(NamedTuple):
    forest: Callable[[Network], Forest]
    members: Callable[[Network], float] = len  # an estimate of the forest's size, made without growing it
    kind: Kind = Kind.FULL
    promise: str = "stretch"
    allowance: Callable[[Network], Allowance] = _stretch
    needs_disk_graph: bool = False
    may_add_trees: bool = False  # whether pruning may finish a forest that leaves some pair unserved


_FOREST_SCHEMES = {
    "tree": Scheme(tree.forest, len, Kind.LIGHT, "delivery", tree.allowance),
    "low-diameter": Scheme(low_diameter.forest, low_diameter.members, Kind.LIGHT, needs_disk_graph=True),
    "additive": Scheme(additive.forest, additive.members, Kind.LIGHT, "detour", additive.allowance, True),
    "paper": Scheme(paper.forest, paper.members, Kind.LIGHT, needs_disk_graph=True),
    "portal": Scheme(portal.separator_forest, portal.separator_members, needs_disk_graph=True),
}
_PORTAL_FOR_PRUNING = Scheme(portal.cluster_forest, portal.cluster_members, may_add_trees=True)


def forest_scheme(choice: str | Callable[[Network], Forest], *, pruned: bool) -> Scheme:
    if callable(choice):
        return Scheme(choice)
    return _PORTAL_FOR_PRUNING if choice == "portal" and pruned else _FOREST_SCHEMES[choice]
