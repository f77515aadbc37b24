"""The `Site` class, and the checks that turn the records of any format into one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from codec.support.arrays import Flags, Floats
from codec.support.errors import InputError, listing
from host_preprocess.limits import MAX_COORDINATE, check_node_count
from host_preprocess.sites.attributes import read_groups, read_leaves, read_macs, read_settings
from host_preprocess.sites.link_list import LinkList
from host_preprocess.sites.names import case_warnings, name_nodes
from host_preprocess.sites.projection import DEGREES, PLANAR, is_geographic, to_degrees, to_local_metres
from host_preprocess.sites.records import Hints, Records, as_column

_WIDE_SITE_M = 1e6


@dataclass(frozen=True, eq=False)
class Site:
    """Named nodes in the plane, in the order of their file."""

    names: Sequence[str] = field(repr=False)
    points: Floats = field(repr=False)
    macs: Sequence[str] = field(repr=False)
    geographic: bool = False  # projected from the globe, so in metres
    radio_range: float | None = None  # where the file states one
    notes: Sequence[str] = ()  # what was read, and what was assumed
    warnings: Sequence[str] = ()
    leaves: Sequence[str] = field(repr=False, default=())  # by name
    links: LinkList | None = field(repr=False, default=None)  # where the file lists its own
    groups: Mapping[str, str] = field(repr=False, default_factory=dict)  # by name
    unplaced: Sequence[str] = field(repr=False, default=())  # by name, if only some have a position. These are at 0,0
    degrees: Floats = field(repr=False, default_factory=lambda: np.empty((0, 2)))  # for maps, where they are known
    suggested_id: str | None = None  # if the names are row numbers, a column that could name the nodes
    settings: Mapping[str, Mapping[str, str]] = field(repr=False, default_factory=dict)  # by name, for a folder

    @classmethod
    def of(cls, points: ArrayLike, names: Sequence[str] | None = None) -> "Site":
        """Return a site of planar (x, y) pairs. Nodes are named by their row unless `names` are given."""
        try:
            pairs = np.array(points, float, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"positions must be (x, y) pairs of numbers: {error}") from None
        if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all():
            raise InputError("positions must be (x, y) pairs of finite numbers, at least one")
        if names is not None and len(names) != len(pairs):
            raise InputError(f"there are {len(names)} names for {len(pairs)} positions")
        columns = {} if names is None else {"name": as_column(map(str, names))}
        return assemble(Records("row", range(len(pairs)), pairs, columns, PLANAR, []), Hints())

    def only(self, kept: Flags) -> "Site":
        """Return the site with only the flagged nodes."""
        rows = np.flatnonzero(kept).tolist()
        names = [self.names[row] for row in rows]
        macs = [self.macs[row] for row in rows]
        degrees = self.degrees[kept] if len(self.degrees) else self.degrees
        unplaced = sorted(set(self.unplaced).intersection(names))
        return replace(self, names=names, points=self.points[kept], macs=macs, unplaced=unplaced, degrees=degrees)


def assemble(records: Records, hints: Hints) -> Site:
    """Check and name the records, and project their positions to the plane."""
    check_node_count(len(records.points), "the site")
    notes = list(records.notes)
    warnings: list[str] = []
    crs, placed = _system_and_placed(records, hints, notes)
    # Links give a node its place in the network, so a file that lists them needs no positions.
    kept = np.ones_like(placed) if records.links or not hints.needs_positions else placed
    if not kept.any():
        raise InputError("there are no nodes with a position")

    lacking = "no position" if crs == PLANAR else "no position, or 0,0"
    names, distinct, suggested_id = name_nodes(records, kept, hints.name, notes, warnings)
    warnings += case_warnings(compress(names, distinct))
    if left_out := [f"{names[row]!r} ({records.place(row)})" for row in np.flatnonzero(~kept)]:
        warnings.append(f"left out {len(left_out):,} with {lacking}: {', '.join(left_out)}")
    unplaced = list(compress(names, distinct & ~placed)) if placed.any() else []
    if unplaced:
        notes.append(f"kept {len(unplaced):,} with no usable position, so distances do not count: {listing(unplaced)}")
    points, degrees = _projected(records.points, placed & distinct, crs, notes, warnings)
    site = Site(
        names,
        points,
        read_macs(records, distinct, notes, warnings),
        geographic=crs != PLANAR,
        radio_range=records.radio_range,
        notes=notes,
        warnings=warnings,
        leaves=read_leaves(records, names, notes, warnings),
        links=records.links.renamed(records.keys, names) if records.links else None,
        groups=read_groups(records, names, notes, warnings),
        unplaced=unplaced,
        degrees=degrees,
        suggested_id=suggested_id,
        settings=read_settings(records, names) if hints.reads_settings else {},
    )
    return site.only(distinct)


def _system_and_placed(records: Records, hints: Hints, notes: list[str]) -> tuple[str, Flags]:
    """Return the coordinate system, and which records have a usable position in it."""
    points = records.points
    placed: Flags = np.isnan(points).sum(axis=1) == 0
    if not placed.any():
        return PLANAR, placed
    too_far = np.flatnonzero(placed & (np.abs(points) > MAX_COORDINATE).any(axis=1))
    if too_far.size:
        raise InputError(f"{records.place(too_far[0])}: a coordinate is beyond {MAX_COORDINATE:g}")
    in_degree_bounds = ~placed | (np.abs(points) <= (180, 90)).all(axis=1)
    crs = hints.crs or records.crs or _guess_crs(records, in_degree_bounds, placed, notes)
    if crs.lower() == PLANAR:
        return PLANAR, placed
    if not is_geographic(crs):
        return crs, placed
    is_off = placed & (np.abs(points) > (360, 90)).any(axis=1)
    # In a community mesh each owner types in a position, so a few impossible ones only count as unknown.
    is_tolerated = records.links is not None and 2 * is_off.sum() < placed.sum()
    if is_off.any() and not is_tolerated:
        x, y = points[is_off.argmax()]
        raise InputError(
            f"{records.place(is_off.argmax())}: longitude {x:g}, latitude {y:g} is not on the globe; "
            "correct that row, or name the columns with --x and --y, or the system with --crs"
        )
    return crs, placed & ~is_off & points.any(axis=1)


def _projected(given: Floats, placed: Flags, crs: str, notes: list[str], warnings: list[str]) -> tuple[Floats, Floats]:
    """Return the positions in the plane and in degrees. Both are 0 where there is no position."""
    points, degrees = np.where(placed[:, None], given, 0), np.zeros_like(given)
    if crs == PLANAR or not placed.any():
        return points, degrees[:0]
    points[placed] = to_local_metres(given[placed], crs)
    on_globe = to_degrees(given[placed], crs)
    notes.append("projected to metres about the site's centre")
    if np.abs(points).max() > _WIDE_SITE_M:
        warnings.append("some nodes lie over 1,000 km from the centre, where the projection distorts distances")
    if not len(on_globe):
        return points, on_globe
    degrees[placed] = on_globe
    return points, degrees


def _guess_crs(records: Records, in_degree_bounds: Flags, kept: Flags, notes: list[str]) -> str:
    if in_degree_bounds.all():
        notes.append("assumed longitude then latitude, as all numbers are within degree bounds (else --crs planar)")
        return DEGREES
    if (in_degree_bounds & kept & records.points.any(axis=1)).sum() > kept.sum() / 2:
        raise InputError(
            f"{records.place(int(in_degree_bounds.argmin()))} is outside degree bounds, while most positions are "
            "within them: correct it, or settle the system with --crs planar or --crs EPSG:4326"
        )
    notes.append("assumed planar coordinates, as the numbers are outside degree bounds (else --crs)")
    return PLANAR
