"""Reading the optional columns of a site: MAC addresses, roles, groups and settings."""

import re
from collections.abc import Sequence

import numpy as np

from codec.support.arrays import Flags
from codec.support.errors import InputError, listing
from host_preprocess.sites.headers import GROUP_TITLE, MAC_TITLES, ROLE_TITLE, is_attribute, normalised_title
from host_preprocess.sites.name_advice import near_duplicates
from host_preprocess.sites.names import first_duplicate
from host_preprocess.sites.records import Records
from host_preprocess.sites.text import encodable

_LEAF_ROLES = ("leaf", "battery", "sleepy", "sleeper", "enddevice", "endnode")
_RELAY_ROLES = ("", "relay", "router", "repeater", "gateway", "root", "sink", "coordinator", "mains")


def read_macs(records: Records, kept: Flags, notes: list[str], warnings: list[str]) -> list[str]:
    """Return each record's MAC address as hexadecimal digits, or an empty string if it has none."""
    title = _find_column(records, MAC_TITLES)
    if title is None:
        return [""] * len(kept)
    macs = [re.sub(r"^0x|[-:. ]", "", cell.lower()) for cell in records.cells(title)]
    if bad := [row for row, mac in enumerate(macs) if len(mac) % 2 or not re.fullmatch("[0-9a-f]*", mac)]:
        places = listing([records.place(row) for row in bad])
        warnings.append(f"ignored {title!r} where it is not hexadecimal bytes: {places}")
        for row in bad:
            macs[row] = ""
    if duplicate := first_duplicate(macs, kept & np.array([bool(mac) for mac in macs])):
        first, again = duplicate
        raise InputError(f"{records.place(again)}: this {title} is already used at {records.place(first)}")
    notes.append(f"board identities from {title!r}")
    return macs


def read_leaves(records: Records, names: list[str], notes: list[str], warnings: list[str]) -> list[str]:
    """Return the names of the nodes whose role makes them leaves."""
    roles = _by_name(records, ROLE_TITLE, names, notes)
    unknown = {repr(role) for role in roles.values() if normalised_title(role) not in _LEAF_ROLES + _RELAY_ROLES}
    if unknown:
        warnings.append(f"took the roles {listing(sorted(unknown))} as relay; a node that sleeps has the role leaf")
    return [name for name, role in roles.items() if normalised_title(role) in _LEAF_ROLES]


def read_groups(records: Records, names: list[str], notes: list[str], warnings: list[str]) -> dict[str, str]:
    """Return each node's group, by the node's name."""
    groups = _by_name(records, GROUP_TITLE, names, notes)
    if alike := near_duplicates(groups.values()):
        warnings.append(
            f"took groups that differ only in case or spacing for different groups: {listing(alike)}; "
            "spell them alike if they are one"
        )
    return groups


def read_settings(records: Records, names: list[str]) -> dict[str, dict[str, str]]:
    """Return each node's filled cells in the columns that have no other meaning, by the node's name."""
    settings: dict[str, dict[str, str]] = {}
    has_names = False
    for title, cell in records.id_choices:
        cells = [encodable(cell(row)) for row in range(len(names))]
        if not has_names and any(cells) and all(each in ("", name) for each, name in zip(cells, names, strict=True)):
            has_names = True
        elif not (is_attribute(title) or title == _find_column(records, MAC_TITLES)):
            for name, text in zip(names, cells, strict=True):
                if text:
                    settings.setdefault(name, {}).setdefault(encodable(title), text)
    return settings


def _by_name(records: Records, wanted: str, names: list[str], notes: list[str]) -> dict[str, str]:
    """Return a column's cells by the nodes' names, or nothing if there is no such column."""
    title = _find_column(records, [wanted])
    if title is None:
        return {}
    notes.append(f"{wanted}s from {title!r}")
    return {name: encodable(cell) for name, cell in zip(names, records.cells(title), strict=True)}


def _find_column(records: Records, titles: Sequence[str]) -> str | None:
    return next((title for title in records.columns if normalised_title(title) in titles), None)
