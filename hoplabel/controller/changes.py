"""How two builds differ, and what about the difference may not be what the user meant."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from codec.bundle import Bundle
from codec.graph.links import islands_of
from codec.graph.survey import pair_keys
from codec.support.errors import listing

_Place = tuple[float, ...]


def _places(bundle: Bundle, *, in_degrees: bool) -> dict[str, _Place]:
    """Return the nodes' positions by name. Projected positions shift with the site's centre, and degrees do not."""
    points = (bundle.degrees if in_degrees else bundle.points).round(7).tolist()
    return {bundle.names[node]: tuple(points[node]) for node in bundle.site_order} if bundle.has_positions else {}


def _names(bundle: Bundle) -> list[str]:
    return [bundle.names[node] for node in bundle.site_order]


def unlinked(bundle: Bundle) -> list[str]:
    """List the nodes that have no link."""
    has_link = np.isin(np.arange(len(bundle)), bundle.links)
    return [bundle.names[node] for node in bundle.site_order if not has_link[node]] if len(bundle) > 1 else []


def by_island(bundle: Bundle, gateways: Iterable[str]) -> dict[str, list[str]]:
    """Return the first of these gateways in each island that has one, with that island's nodes by rising id."""
    islands = islands_of(len(bundle), bundle.links)
    first: dict[int, str] = {}
    for name in filter(bundle.__contains__, gateways):
        first.setdefault(int(islands[bundle.id_of(name)]), name)
    return {
        name: [bundle.names[node] for node in np.flatnonzero(islands == each).tolist()] for each, name in first.items()
    }


def disconnected(bundle: Bundle, gateways: Iterable[str]) -> list[str]:
    """List the nodes that no path of links joins to any of the gateways."""
    joined = {name for island in by_island(bundle, gateways).values() for name in island}
    return [name for name in _names(bundle) if name not in joined]


def with_new_links(old: Bundle, new: Bundle) -> list[str]:
    """List the nodes that the new bundle links to one that the old bundle has too, and did not link them to."""
    old_nodes = np.array([old.id_of(name) if name in old else -1 for name in new.names])
    pairs = np.sort(old_nodes[new.links], axis=1)
    is_new = (pairs[:, 0] >= 0) & ~np.isin(pair_keys(pairs), pair_keys(old.links))
    return [new.names[node] for node in np.unique(new.links[is_new]).tolist()]


@dataclass(frozen=True)
class Changes:
    added: list[str]
    removed: list[str]
    moved: list[str]
    renamed: dict[str, str]  # each added node that stands exactly where a removed one stood, and that one
    displaced: list[str]  # moved nodes that stand exactly where another stood
    has_row_numbers: bool  # as names

    @classmethod
    def between(cls, old: Bundle, new: Bundle) -> "Changes":
        in_degrees = bool(len(old.degrees) and len(new.degrees))
        before, after = _places(old, in_degrees=in_degrees), _places(new, in_degrees=in_degrees)
        added = [name for name in _names(new) if name not in old]
        removed = [name for name in _names(old) if name not in new]
        moved = [name for name, place in after.items() if before.get(name, place) != place]
        vacated = {before[name]: name for name in removed if name in before}
        taken = set(before.values())
        return cls(
            added,
            removed,
            moved,
            renamed={name: vacated.pop(after[name]) for name in added if after.get(name) in vacated},
            displaced=[name for name in moved if after[name] in taken],
            has_row_numbers=all(name.isdecimal() and int(name) == row for row, name in enumerate(_names(new))),
        )

    def warnings(self) -> list[str]:
        warnings = [
            f"{old!r} is gone, and {new!r} stands in its place. A board keeps the name that it was flashed with, "
            f"so {new!r} needs a cable: flash that board again as {new!r}"
            for new, old in self.renamed.items()
        ]
        if self.displaced and self.has_row_numbers:
            warnings.append(
                f"the names are row numbers, and {len(self.displaced):,} nodes have taken another's place: "
                f"{listing(self.displaced)}. If a row was deleted or added, their boards get the wrong labels: "
                "give the site file a column of names that keeps each board's number"
            )
        elif self.displaced:
            warnings.append(
                f"these nodes have taken another's place, so their boards must move too: {listing(self.displaced)}"
            )
        if removed := [name for name in self.removed if name not in self.renamed.values()]:
            warnings.append(f"these nodes are gone. Their boards are not told, so switch them off: {listing(removed)}")
        return warnings
