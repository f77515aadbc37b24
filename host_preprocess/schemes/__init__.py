"""The schemes by name."""

from dataclasses import replace

from codec.label import Kind
from codec.options import Options
from host_preprocess.schemes import additive, low_diameter, paper, portal, tree
from host_preprocess.schemes.forest_scheme import ForestScheme
from host_preprocess.schemes.interval import Interval
from host_preprocess.schemes.scheme import Scheme
from host_preprocess.schemes.zones import Zones

_SCHEMES: dict[str, Scheme] = {
    "portal": ForestScheme(portal.cluster_forest, portal.cluster_members, may_add_trees=True),
    "zones": Zones(),
    "interval": Interval(),
    "paper": ForestScheme(paper.forest, paper.members, Kind.LIGHT, needs_disk_graph=True),
    "additive": ForestScheme(
        additive.forest, additive.members, Kind.LIGHT, "detour", additive.allowance, needs_disk_graph=True
    ),
    "low-diameter": ForestScheme(low_diameter.forest, low_diameter.members, Kind.LIGHT, needs_disk_graph=True),
    "tree": ForestScheme(tree.forest, len, Kind.LIGHT, "delivery", tree.allowance),
}
_PORTAL_AS_PROVED = ForestScheme(portal.separator_forest, portal.separator_members, needs_disk_graph=True, pruned=False)


def scheme_for(options: Options) -> Scheme:
    if options.spare:
        return Zones(spare=True)
    if options.scheme == "portal" and not options.prune:
        return _PORTAL_AS_PROVED
    scheme = ForestScheme(options.scheme) if callable(options.scheme) else _SCHEMES[options.scheme]
    return replace(scheme, pruned=options.prune) if isinstance(scheme, ForestScheme) else scheme
