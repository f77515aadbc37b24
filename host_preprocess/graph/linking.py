"""Deciding which nodes are linked, by the disk rule or by a survey, without what the user rules out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from codec.graph.links import RANGE_TOLERANCE, SHORTEST_LINK, islands_of, link_costs
from codec.graph.survey import LOWEST_MIN_PDR, MIN_PDR, Survey, pair_keys
from codec.options import check_range
from codec.support.arrays import Flags, Floats, Ints
from codec.support.errors import InputError, as_names, check_number, listing, plain
from codec.support.files import Source, described
from host_preprocess.limits import MAX_LINKS
from host_preprocess.sites import read_links
from host_preprocess.sites.link_list import Surveyed, assemble_links
from host_preprocess.sites.names import case_warnings
from host_preprocess.sites.site import Site


@dataclass(frozen=True, eq=False)
class Linked:
    """A site with its links, ready to be labelled."""

    site: Site
    links: Ints  # pairs of rows
    radio_range: float
    disk_graph: bool
    leaves: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    survey: Survey | None = None  # if it has PDRs

    @property
    def has_positions(self) -> bool:
        return self.disk_graph or (bool(self.site.points.any()) and not self.site.unplaced)


def disk_links(points: Floats, radio_range: float) -> Ints:
    """Return the pairs of nodes that are within range of each other."""
    check_range(radio_range)
    reach = radio_range * RANGE_TOLERANCE
    too_many = InputError(
        f"a range of {radio_range:g} makes more than {MAX_LINKS:,} links, which is the limit; the site is "
        f"{np.ptp(points, axis=0).max():g} across, so check the range's unit"
    )
    # Nodes in one small cell are all linked. That count is instant, and bounds the work of the exact one.
    with np.errstate(over="ignore"):
        cells = np.floor((points - points.min(axis=0)) / (0.7 * radio_range))
    per_cell = np.unique(cells.view(np.complex128), return_counts=True)[1]
    if (per_cell * (per_cell - 1) // 2).sum() > MAX_LINKS:
        raise too_many
    tree = KDTree(points)
    if (tree.count_neighbors(tree, reach) - len(points)) // 2 > MAX_LINKS:
        raise too_many
    return np.asarray(tree.query_pairs(reach, output_type="ndarray"), np.int64)


def link(
    site: Site | None,
    radio_range: float | None,
    *,
    survey: Source | None = None,
    min_pdr: float = MIN_PDR,
    block: Source | None = None,
    without: Iterable[str] = (),
    leaves: Iterable[str] = (),
) -> Linked:
    """Link a site's nodes. Without a site, the nodes are those of the survey, all at 0,0."""
    check_number("the least usable PDR", min_pdr, LOWEST_MIN_PDR, 1)
    site, surveyed = _site_and_survey(site, survey)
    radio_range = site.radio_range if radio_range is None else plain(radio_range)
    if radio_range is not None:
        check_range(radio_range)
    notes, warnings, measured = list(site.notes), list(site.warnings), None
    kept = ~_named(site, "--without", without)
    if not kept.any():
        raise InputError("--without leaves no nodes")
    is_leaf = _named(site, "--leaves", leaves)
    new_rows = np.where(kept, np.cumsum(kept) - 1, -1)

    if surveyed:
        notes += surveyed.notes
        warnings += surveyed.warnings
        measured = replace(surveyed.survey, min_pdr=float(min_pdr))
        links = measured.usable()
    elif radio_range is None:
        raise InputError("give the radio's range with --range, in the unit of the coordinates (metres for degrees)")
    else:
        links = disk_links(site.points, radio_range)
    if block is not None:
        links = _without_blocked(links, block, site.names, warnings)
    site, is_leaf = site.only(kept), is_leaf[kept]
    links = new_rows[links[kept[links].all(axis=1)]]

    if measured:
        measured = measured.renumbered(new_rows)
        warnings += _unusable_warnings(measured, site.names)
        radio_range = _range_for(site, links, radio_range, warnings)
    elif min_pdr != MIN_PDR:
        warnings.append("--min-pdr has no effect without --links")
    assert radio_range
    if not measured:
        warnings += _unit_warnings(site, len(links), radio_range)
    linked = Linked(
        replace(site, notes=notes, warnings=warnings),
        links,
        radio_range,
        disk_graph=not surveyed and block is None,
        survey=measured if surveyed and surveyed.measured else None,
    )
    return with_leaves(linked, is_leaf)


def _without_blocked(links: Ints, block: Source, names: Sequence[str], warnings: list[str]) -> Ints:
    keys = pair_keys(links)
    blocked = pair_keys(read_links(block, names, strict=True).survey.links())
    if unlinked := int((~np.isin(blocked, keys)).sum()):
        warnings.append(f"{unlinked} of the pairs in {described(block)} were not links anyway")
    return links[~np.isin(keys, blocked)]


def _own_links(site: Site) -> Surveyed | None:
    """Return the links that the site file itself lists, if it has any."""
    if site.links is None:
        return None
    try:
        return assemble_links(site.links, site.names)
    except InputError as error:
        raise InputError(
            f"no link in the site file is usable ({error}): correct each source and target, or use --links"
        ) from None


def _site_and_survey(site: Site | None, path: Source | None) -> tuple[Site, Surveyed | None]:
    if site and path is None:
        return site, _own_links(site)
    if path is None:
        raise InputError("give a site file with positions, or --links, or both")
    surveyed = read_links(path, site.names if site else ())
    if site:
        return site, surveyed
    names = surveyed.names
    return Site(names, np.zeros((len(names), 2)), [""] * len(names), warnings=case_warnings(names)), surveyed


def _named(site: Site, flag: str, values: Iterable[str]) -> Flags:
    """Flag the nodes that an option names. Each value is a name, or names with commas between them."""
    row_of = {name: row for row, name in enumerate(site.names)}
    named = np.zeros(len(site.names), bool)
    for value in as_names(values):
        names = [value] if value in row_of else [part.strip() for part in value.split(",") if part.strip()]
        for name in names:
            if name not in row_of:
                raise InputError(f"{flag} names {name!r}, which is not a node of the site")
            named[row_of[name]] = True
    return named


def _range_for(site: Site, links: Ints, stated: float | None, warnings: list[str]) -> float:
    """Return the range for a survey's links, which is raised if some link is longer."""
    longest = 0.0
    if not site.unplaced:
        longest = float(link_costs(site.points, links, 1, "distance").max(initial=0))
    if stated is None:
        return longest if longest > SHORTEST_LINK else 1.0
    if longest <= stated * RANGE_TOLERANCE:
        return stated
    warnings.append(f"the range was raised from {stated:g} to {longest:g}, the longest surveyed link")
    return longest


def _unusable_warnings(survey: Survey, names: Sequence[str]) -> list[str]:
    links, warnings = survey.links(), []
    worse = survey.worse_pdr(links)
    if poor := [f"{names[a]} and {names[b]}" for a, b in links[(worse > 0) & (worse < survey.min_pdr)].tolist()]:
        below = f"a PDR below {survey.min_pdr:g} (--min-pdr)"
        warnings.append(f"left out {len(poor):,} of the {len(links):,} links for {below}: {listing(poor)}")
    heard_one_way = survey.pairs[survey.worse_pdr(survey.pairs) == 0].tolist()
    if one_way := [f"{names[receiver]} to {names[sender]}" for sender, receiver in heard_one_way]:
        warnings.append(
            f"left out {len(one_way):,} of the {len(links):,} links as one-way: nothing goes from {listing(one_way)}"
        )
    return warnings


def with_leaves(linked: Linked, is_leaf: Flags) -> Linked:
    """Make the flagged nodes leaves. A leaf cannot join islands, so it keeps only its links to the largest one."""
    if not is_leaf.any():
        return linked
    names, links, leaf_ends = linked.site.names, linked.links, is_leaf[linked.links]
    between_relays = links[~leaf_ends.any(axis=1)]
    to_leaves = links[leaf_ends.sum(axis=1) == 1]
    island = islands_of(len(names), between_relays)
    leaf, relay = to_leaves[is_leaf[to_leaves]], to_leaves[~is_leaf[to_leaves]]
    rank_by_size = np.argsort(np.argsort(np.bincount(island), kind="stable"))
    rank = rank_by_size[island[relay]]  # per link to a leaf
    best = np.full(len(names), -1)  # per leaf, the highest rank among its links
    np.maximum.at(best, leaf, rank)
    warnings = list(linked.site.warnings)
    if bridges := [names[each] for each in np.unique(leaf[rank < best[leaf]])]:
        warnings.append(f"these leaves lie between islands, and as relays would join them: {listing(bridges)}")
    if isolated := [names[each] for each in np.unique(links[leaf_ends.all(axis=1)]) if best[each] < 0]:
        warnings.append(f"these leaves hear only other leaves, which do not relay: {listing(isolated)}")
    site = replace(linked.site, warnings=warnings)
    links = np.r_[between_relays, to_leaves[rank == best[leaf]]]
    return replace(linked, site=site, links=links, leaves=np.flatnonzero(is_leaf))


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
