"""A folder's two tables, `site.csv` and `links.csv`."""

import os
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from codec.graph.survey import Survey
from codec.support.errors import InputError
from codec.support.files import csv_rows, without_guard
from hoplabel.controller.survey import Findings
from hoplabel.folder.config import Config
from hoplabel.folder.folder import LINKS, SITE
from host_preprocess.sites import read_links, read_with_hints
from host_preprocess.sites.records import Hints
from host_preprocess.sites.site import Site

Pdrs = dict[tuple[str, str], float]  # by sender and receiver


def write_site(folder: Path, site: Site) -> None:
    in_degrees = bool(len(site.degrees))
    has_positions = bool(site.points.any()) or len(site.names) == 1
    unplaced, leaves = set(site.unplaced), set(site.leaves)
    places = (site.degrees[:, ::-1] if in_degrees else site.points).tolist()
    header = ["name", *(["latitude", "longitude"] if in_degrees else ["x", "y"]), "group", "role"]
    has_macs = any(site.macs)
    with csv_rows(folder / SITE, [*header, "mac"] if has_macs else header, os.linesep) as write_row:
        for name, place, mac in zip(site.names, places, site.macs, strict=True):
            cells = [_number(each) if has_positions and name not in unplaced else "" for each in place]
            row = [name, *cells, site.groups.get(name, ""), "leaf" if name in leaves else ""]
            # The colons keep a spreadsheet from taking the address for a number.
            write_row([*row, bytes.fromhex(mac).hex(":")] if has_macs else row)


def _number(value: float) -> float | int:
    return int(value) if value.is_integer() else value


def read_site(folder: Path, config: Config) -> Site:
    """Read `site.csv`. Its column `name` is required, so that a row's number never names a board."""
    try:
        site = read_with_hints(folder / SITE, Hints(name="name", crs=config.crs, needs_positions=config.links is None))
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
    )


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
