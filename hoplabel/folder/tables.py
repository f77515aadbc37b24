"""A folder's two tables, `site.csv` and `links.csv`."""

import os
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from codec.graph.survey import Survey
from codec.support.errors import InputError
from codec.support.files import csv_rows, without_guard
from hoplabel.controller.survey import Findings
from hoplabel.folder.config import Config
from hoplabel.folder.folder import LINKS, SITE
from host_preprocess.sites import read_links, read_with_hints
from host_preprocess.sites.records import Hints
from host_preprocess.sites.site import Site
from host_preprocess.sites.text import decoded

Pdrs = dict[tuple[str, str], float]  # by sender and receiver

MAX_SETTINGS_BYTES = 1000  # of one node, with the columns' titles. A board holds them in memory

_MAX_CANDIDATE_ROWS = 20


def write_site(folder: Path, site: Site) -> None:
    in_degrees = bool(len(site.degrees))
    has_positions = bool(site.points.any()) or len(site.names) == 1
    unplaced, leaves = set(site.unplaced), set(site.leaves)
    places = (site.degrees[:, ::-1] if in_degrees else site.points).tolist()
    header = ["name", *(["latitude", "longitude"] if in_degrees else ["x", "y"]), "group", "role"]
    has_macs = any(site.macs)
    titles = list(dict.fromkeys(title for settings in site.settings.values() for title in settings))
    with csv_rows(folder / SITE, [*header, *(["mac"] if has_macs else []), *titles], os.linesep) as write_row:
        for name, place, mac in zip(site.names, places, site.macs, strict=True):
            cells = [_number(each) if has_positions and name not in unplaced else "" for each in place]
            row = [name, *cells, site.groups.get(name, ""), "leaf" if name in leaves else ""]
            # The colons keep a spreadsheet from taking the address for a number.
            row += [bytes.fromhex(mac).hex(":")] if has_macs else []
            write_row([*row, *(site.settings.get(name, {}).get(title, "") for title in titles)])


def _number(value: float) -> float | int:
    return int(value) if value.is_integer() else value


def read_site(folder: Path, config: Config, content: bytes | None = None) -> Site:
    """Read `site.csv`, or this content in its place. It needs a column `name`, so that no row number names a board."""
    if content is not None:
        with TemporaryDirectory() as scratch:
            Path(scratch, SITE).write_bytes(content)
            return read_site(Path(scratch), config)
    try:
        site = read_with_hints(
            folder / SITE, Hints(name="name", crs=config.crs, needs_positions=config.links is None, reads_settings=True)
        )
    except InputError as error:
        if " --" not in str(error):
            raise
        columns = "name, and x and y or latitude and longitude"
        raise InputError(f"{error}. A folder takes no such option: its columns must be called {columns}") from None
    return replace(
        site,
        names=[without_guard(name) for name in site.names],
        leaves=[without_guard(name) for name in site.leaves],
        unplaced=[without_guard(name) for name in site.unplaced],
        groups={without_guard(name): without_guard(group) for name, group in site.groups.items()},
        settings={
            without_guard(name): {without_guard(title): without_guard(text) for title, text in settings.items()}
            for name, settings in site.settings.items()
        },
    )


def settings_of(site: Site) -> dict[str, dict[str, str]]:
    """Return the settings of a site's nodes, unless some node's are too long for a board."""
    settings = {name: dict(site.settings[name]) for name in site.names if name in site.settings}
    for name, cells in settings.items():
        if (size := len("".join([*cells, *cells.values()]).encode())) > MAX_SETTINGS_BYTES:
            raise InputError(
                f"{SITE}: the further columns give node {name!r} {size:,} bytes of settings, "
                f"and a board takes {MAX_SETTINGS_BYTES:,}: shorten them, or delete columns"
            )
    return settings


def without_node(folder: Path, config: Config, name: str) -> bytes:
    """Return the content of `site.csv` without a node's row, and otherwise as the user has written it."""
    names, data = read_site(folder, config).names, (folder / SITE).read_bytes()
    if name not in names:
        return data
    rest = [other for other in names if other != name]
    lines, line_end = decoded(data).split("\n"), "\r\n" if b"\r" in data else "\n"
    cell = re.compile(rf"""(?:^|[,;\t|"' ]){re.escape(name).replace('"', '""?')}(?=[,;\t|"\s]|$)""")
    places = sorted((match.start(), row) for row, line in enumerate(lines) if (match := cell.search(line)))
    for _, row in places[:_MAX_CANDIDATE_ROWS]:
        text = line_end.join(lines[:row] + lines[row + 1 :])
        content = text.encode("ascii" if text.isascii() else "utf-8-sig")  # so that a spreadsheet knows the encoding
        with suppress(InputError):
            if list(read_site(folder, config, content).names) == rest:
                return content
    raise InputError(f"cannot find the row of {name!r} in {folder / SITE}: delete it yourself, and run this again")


def pdrs_of(survey: Survey, names: Sequence[str]) -> Pdrs:
    return {(names[a], names[b]): pdr for (a, b), pdr in zip(survey.pairs.tolist(), survey.pdr.tolist(), strict=True)}


def write_links(folder: Path, pdrs: Mapping[tuple[str, str], float], *, measured: bool = True) -> None:
    with csv_rows(folder / LINKS, ["src", "dst", "pdr"] if measured else ["src", "dst"]) as write_row:
        for pair, pdr in pdrs.items():
            write_row([*pair, pdr] if measured else pair)


def without_links(folder: Path, config: Config, names: list[str]) -> list[str]:
    """Return those of these nodes that the site still has, and that have no usable link in the folder's file."""
    if not names:
        return []
    site = read_site(folder, config)
    survey = replace(read_links(folder / LINKS, site.names).survey, min_pdr=config.min_pdr)
    lonely = set(site.names) - {site.names[node] for node in survey.usable().ravel().tolist()}
    return [name for name in names if name in lonely]


def merge_survey(folder: Path, config: Config, findings: Findings, surveyed: Iterable[str]) -> None:
    """Write the links of the `surveyed` nodes to `links.csv`. A node that did not report keeps those that it had."""
    earlier = folder / (config.links or LINKS)
    pdrs: Pdrs = {}
    if earlier.exists():
        found = read_links(earlier)
        pdrs = pdrs_of(found.survey, found.names)
    measured = set(surveyed)

    def is_replaced(pair: tuple[str, str], missing: Container[str] = findings.missing) -> bool:
        return not measured.isdisjoint(pair) and not any(name in missing for name in pair)

    kept = {pair: pdr for pair, pdr in pdrs.items() if not is_replaced(pair)}
    fresh = {(link.src, link.dst): link.pdr for link in findings.links if is_replaced((link.src, link.dst))}
    write_links(folder, kept | fresh)
