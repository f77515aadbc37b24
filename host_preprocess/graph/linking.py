"""Which nodes hear each other: the disk rule, or a survey, less the links and nodes that the user rules out."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from codec.links import RANGE_TOLERANCE, link_costs
from codec.options import check_range
from codec.support.arrays import Floats, Ints
from codec.support.checks import as_names, plain
from codec.support.errors import InputError
from codec.support.files import PathLike
from host_preprocess.limits import MAX_LINKS
from host_preprocess.sites.pairs import read_pairs
from host_preprocess.sites.site import Site


@dataclass(frozen=True, eq=False)
class Linked:
    site: Site
    links: Ints  # pairs of rows
    radio_range: float
    disk_graph: bool


def disk_links(points: Floats, radio_range: float) -> Ints:
    """The pairs of nodes that are within range of each other."""
    check_range(radio_range)
    reach = radio_range * RANGE_TOLERANCE
    too_many = InputError(
        f"a range of {radio_range:g} makes more than {MAX_LINKS:,} links, which is the limit; the site is "
        f"{np.ptp(points, axis=0).max():g} across, so check the range's unit"
    )
    # Nodes in one small cell are all linked. That count is instant, and bounds the work of the exact one.
    with np.errstate(over="ignore"):
        cells = np.floor((points - points.min(axis=0)) / (0.7 * radio_range))
    crowds = np.unique(cells.view(np.complex128), return_counts=True)[1]
    if (crowds * (crowds - 1) // 2).sum() > MAX_LINKS:
        raise too_many
    tree = KDTree(points)
    if (tree.count_neighbors(tree, reach) - len(points)) // 2 > MAX_LINKS:
        raise too_many
    return np.asarray(tree.query_pairs(reach, output_type="ndarray"), np.int64)


def link(
    site: Site,
    radio_range: float | None,
    *,
    survey: PathLike | None = None,
    block: PathLike | None = None,
    without: Iterable[str] = (),
) -> Linked:
    radio_range = site.radio_range if radio_range is None else plain(radio_range)
    if radio_range is None:
        raise InputError("give the radio's range with --range, in the unit of the coordinates (metres for degrees)")
    check_range(radio_range)
    row_of = {name: row for row, name in enumerate(site.names)}
    kept = np.ones(len(site.names), bool)
    for name in as_names(without):
        if name not in row_of:
            raise InputError(f"--without names {name!r}, which is not a node of the site")
        kept[row_of[name]] = False
    if not kept.any():
        raise InputError("--without leaves no nodes")

    links = disk_links(site.points, radio_range) if survey is None else read_pairs(survey, row_of)
    warnings = list(site.warnings)
    if block is not None:
        keys, blocked = links @ [len(kept), 1], read_pairs(block, row_of) @ [len(kept), 1]
        links = links[~np.isin(keys, blocked)]
        if idle := int((~np.isin(blocked, keys)).sum()):
            warnings.append(f"{idle} of the pairs in {block} were not links anyway")
    links = (np.cumsum(kept) - 1)[links[kept[links].all(axis=1)]]
    site = site.only(kept)

    longest = float(link_costs(site.points, links, 1, "distance").max(initial=0))
    if survey is not None and longest > radio_range * RANGE_TOLERANCE:
        warnings.append(f"the range was raised from {radio_range:g} to {longest:g}, the longest surveyed link")
        radio_range = longest
    if survey is None:
        warnings += _unit_warnings(site, len(links), radio_range)
    return Linked(replace(site, warnings=warnings), links, radio_range, survey is None and block is None)


def _unit_warnings(site: Site, links: int, radio_range: float) -> list[str]:
    nodes, across = len(site.names), float(np.hypot(*np.ptp(site.points, axis=0)))
    unit = "metres" if site.geographic else "the unit of the coordinates"
    if nodes > 2 and 0 < across < radio_range / 2:
        degrees = not site.geographic and (np.abs(site.points) <= 180).all()
        hint = "; if the coordinates are degrees, add --crs EPSG:4326" if degrees else ""
        return [
            f"the range, {radio_range:g}, spans the whole site, which is {across:.4g} across: is it in {unit}{hint}?"
        ]
    if nodes > 2 and links < nodes / 4:
        spacing = np.median(KDTree(site.points).query(site.points, 2)[0][:, 1])
        return [f"the range, {radio_range:g}, links few nodes, which lie about {spacing:.4g} apart: is it in {unit}?"]
    return []
