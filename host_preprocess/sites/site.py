"""A site, and the checks that every kind of file goes through on the way to one."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import index
from typing import NamedTuple, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from codec.support.arrays import Flags, Floats
from codec.support.errors import InputError
from host_preprocess.limits import MAX_COORDINATE, check_node_count
from host_preprocess.sites.headers import (
    GROUP_TITLE,
    MAC_TITLES,
    NAME_TITLES,
    ROLE_TITLE,
    TRAIT_TITLES,
    UNTITLED_NAMES,
    squashed,
)
from host_preprocess.sites.heard import LinkList
from host_preprocess.sites.projection import DEGREES, PLANAR, is_geographic, to_local_metres
from host_preprocess.sites.text import listing

_LEAF_ROLES = ("leaf", "battery", "sleepy", "sleeper", "enddevice", "endnode")
_RELAY_ROLES = ("", "relay", "router", "repeater", "gateway", "root", "sink", "coordinator", "mains")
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

    @classmethod
    def of(cls, points: ArrayLike, names: Sequence[str] | None = None) -> "Site":
        """A site from planar (x, y) pairs. Nodes are named by their row unless `names` are given."""
        try:
            pairs = np.array(points, float, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"positions must be (x, y) pairs of numbers: {error}") from None
        if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all():
            raise InputError("positions must be (x, y) pairs of finite numbers, at least one")
        if names is not None and len(names) != len(pairs):
            raise InputError(f"there are {len(names)} names for {len(pairs)} positions")
        columns = {} if names is None else {"name": [str(name) for name in names]}
        return assemble(Records("row", range(len(pairs)), pairs, columns, PLANAR, []), Hints())

    def only(self, kept: Flags) -> "Site":
        rows = np.flatnonzero(kept).tolist()
        return replace(
            self, names=[self.names[r] for r in rows], points=self.points[kept], macs=[self.macs[r] for r in rows]
        )


class Hints(NamedTuple):
    """What the user said about the file: --x, --y, --id and --crs."""

    x: str | None = None
    y: str | None = None
    name: str | None = None
    crs: str | None = None


class Records(NamedTuple):
    """What a reader found, before any check."""

    place_word: str  # "line", "feature"
    places: Sequence[int]
    points: Floats  # NaN where a record has no position
    columns: dict[str, list[str]]  # those that may hold names, MAC addresses, roles or groups
    crs: str | None  # None: degrees if the numbers allow it
    notes: list[str]
    radio_range: float | None = None
    links: LinkList | None = None

    def place(self, row: SupportsIndex) -> str:
        return f"{self.place_word} {self.places[index(row)]}"


def assemble(records: Records, hints: Hints) -> Site:
    check_node_count(len(records.points), "the site")
    points, notes, warnings = records.points.reshape(-1, 2), list(records.notes), list[str]()
    kept: Flags = np.isnan(points).sum(axis=1) == 0
    if (too_far := np.flatnonzero(kept & (np.abs(points) > MAX_COORDINATE).any(axis=1))).size:
        raise InputError(f"{records.place(too_far[0])}: a coordinate is beyond {MAX_COORDINATE:g}")
    in_degree_bounds = ~kept | (np.abs(points) <= (180, 90)).all(axis=1)
    crs = hints.crs or records.crs or _guess_crs(records, in_degree_bounds, kept, notes)
    planar = crs.lower() == PLANAR
    if not planar and is_geographic(crs):
        if (outside := np.flatnonzero(kept & (np.abs(points) > (360, 90)).any(axis=1))).size:
            x, y = points[outside[0]]
            raise InputError(
                f"{records.place(outside[0])}: longitude {x:g}, latitude {y:g} is not on the globe; "
                "correct that row, or name the columns with --x and --y, or the system with --crs"
            )
        kept &= points.any(axis=1)
    if not kept.any():
        raise InputError("there are no nodes with a position")

    names = _names(records, kept, hints.name, notes, warnings)
    if left_out := [f"{names[row]!r} ({records.place(row)})" for row in np.flatnonzero(~kept)]:
        what = "no position" if planar else "no position, or 0,0"
        warnings.append(f"left out {len(left_out):,} with {what}: {', '.join(left_out)}")
    site = Site(names, points, _macs(records, kept, notes, warnings), not planar, records.radio_range).only(kept)
    if not planar:
        site = replace(site, points=to_local_metres(site.points, crs))
        notes.append("projected to metres about the site's centre")
        if np.abs(site.points).max() > _WIDE_SITE_M:
            warnings.append("some nodes lie over 1,000 km from the centre, where the projection distorts distances")
    leaves, groups = (
        _leaves(_trait(records, ROLE_TITLE, names, notes), warnings),
        _trait(records, GROUP_TITLE, names, notes),
    )
    return replace(site, notes=notes, warnings=warnings, leaves=leaves, links=records.links, groups=groups)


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


def _first_duplicate(values: Sequence[str], kept: Flags) -> tuple[int, int] | None:
    seen: dict[str, int] = {}
    for row in np.flatnonzero(kept).tolist():
        if seen.setdefault(values[row], row) != row:
            return seen[values[row]], row
    return None


def _names(records: Records, kept: Flags, chosen: str | None, notes: list[str], warnings: list[str]) -> list[str]:
    """A column called name or id must be unique. One that merely ends in "id" is used only if it is."""
    columns = {header: cells for header, cells in records.columns.items() if any(cells)}
    columns = {
        header: cells for header, cells in columns.items() if header == chosen or squashed(header) not in TRAIT_TITLES
    }
    if chosen is not None and chosen not in columns:
        raise InputError(f"--id {chosen!r} is not a filled column of this file")
    declared = [header for wanted in NAME_TITLES for header in columns if squashed(header) == wanted]
    if chosen is not None or UNTITLED_NAMES in columns:
        declared = [chosen or UNTITLED_NAMES]
    for header in declared or columns:
        if all(columns[header][row] for row in np.flatnonzero(kept)) and not _first_duplicate(columns[header], kept):
            break
    else:
        if not declared:
            notes.append("nodes are named by their row number, from 0 (else --id)")
            return [str(row) for row in range(len(kept))]
        header = declared[0]

    names = [name.encode(errors="replace").decode() or str(row) for row, name in enumerate(columns[header])]
    if duplicate := _first_duplicate(names, kept):
        first, again = duplicate
        raise InputError(
            f"{records.place(again)}: the name {names[again]!r} is already used at {records.place(first)}; "
            "rename one, or choose another column with --id"
        )
    if blank := [records.place(row) for row in np.flatnonzero(kept) if not columns[header][row]]:
        warnings.append(f"named by row number, for want of a name: {listing(blank)}")
    notes.append(f"names from {header if header == UNTITLED_NAMES else repr(header)}")
    return names


def _macs(records: Records, kept: Flags, notes: list[str], warnings: list[str]) -> list[str]:
    header = next((header for header in records.columns if squashed(header) in MAC_TITLES), None)
    if header is None:
        return [""] * len(kept)
    macs = [re.sub(r"^0x|[-:. ]", "", cell.lower()) for cell in records.columns[header]]
    if bad := [row for row, mac in enumerate(macs) if not re.fullmatch(r"([0-9a-f]{2})*", mac)]:
        warnings.append(
            f"ignored {header!r} where it is not hexadecimal bytes: {listing([records.place(r) for r in bad])}"
        )
        for row in bad:
            macs[row] = ""
    if duplicate := _first_duplicate(macs, kept & np.array([bool(mac) for mac in macs])):
        raise InputError(
            f"{records.place(duplicate[1])}: this {header} is already used at {records.place(duplicate[0])}"
        )
    notes.append(f"board identities from {header!r}")
    return macs


def _trait(records: Records, title: str, names: list[str], notes: list[str]) -> dict[str, str]:
    """By name; empty if there is no such column."""
    header = next((header for header in records.columns if squashed(header) == title), None)
    if header is None:
        return {}
    notes.append(f"{title}s from {header!r}")
    return {
        name: cell.encode(errors="replace").decode() for name, cell in zip(names, records.columns[header], strict=True)
    }


def _leaves(roles: dict[str, str], warnings: list[str]) -> list[str]:
    if unknown := sorted({repr(role) for role in roles.values() if squashed(role) not in _LEAF_ROLES + _RELAY_ROLES}):
        warnings.append(f"took the roles {listing(unknown)} as relay; a node that sleeps has the role leaf")
    return [name for name, role in roles.items() if squashed(role) in _LEAF_ROLES]
