"""k7 connectivity traces: a line of JSON, then a table of PDRs by time and channel."""

import re
from collections import defaultdict
from statistics import fmean

from codec.support.errors import InputError
from host_preprocess.sites.heard import Heard, LinkList
from host_preprocess.sites.tables.pdr_cells import as_pdr
from host_preprocess.sites.text import rows

_COLUMNS = ("src", "dst", "channel", "pdr")


def recognises(text: str) -> bool:
    return bool(re.match(r"\s*\{.*\}\s*\n.*\bpdr\b", text))


def read(text: str) -> LinkList:
    """A link's PDR is its mean over time on each channel, and then over the channels. One with no row counts as 0."""
    header, *body = rows(re.sub(r"\{.*", "", text, count=1), ",")
    if missing := [title for title in _COLUMNS if title not in header.cells]:
        raise InputError(f"line {header.line}: a k7 trace needs the column {missing[0]}")
    columns, unspecific = [header.cells.index(title) for title in _COLUMNS], 0
    first_lines: dict[tuple[str, str], int] = {}
    samples: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in body:
        sender, receiver, channel, cell = map(row.cell, columns)
        if not (sender and receiver):
            unspecific += 1
            continue
        first_lines.setdefault((sender, receiver), row.line)
        samples[sender, receiver][channel].append(as_pdr(cell, f"line {row.line}"))

    channels = {channel for link in samples.values() for channel in link if channel} or {""}
    found = LinkList(measured=True, notes=[f"PDRs from a k7 trace, averaged over time and {len(channels)} channel(s)"])
    if unspecific:
        found.warnings.append(f"left out {unspecific:,} rows of the trace that name no sender or no receiver")
    for pair, link in samples.items():
        on_any = link.get("", [0.0])  # a row without a channel holds for all
        found.add(Heard(f"line {first_lines[pair]}", *pair, fmean(fmean(link.get(each, on_any)) for each in channels)))
    return found
