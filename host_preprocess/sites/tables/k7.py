"""Reading k7 connectivity traces: a line of JSON, and then a table of PDRs by time and channel."""

import math
import re
from collections import defaultdict
from statistics import fmean

from codec.support.errors import InputError
from host_preprocess.sites.link_list import DirectedLink, LinkList
from host_preprocess.sites.tables.pdr_cells import as_pdr
from host_preprocess.sites.tables.rows import rows

_COLUMNS = ("src", "dst", "channel", "pdr")


def recognises(text: str) -> bool:
    return bool(re.match(r"\s*+\{.*\}\s*\n.*\bpdr\b", text))


def read(text: str) -> LinkList:
    """Return the trace's links, each with its PDR averaged over time and then over the channels."""
    header, *body = rows(re.sub(r"\{.*", "", text, count=1), ",")
    titles = header.cells()
    if "channel" not in titles:  # early traces have lists, such as [11;12], of the channels that a row averages
        titles = ["channel" if title == "channels" else title for title in titles]
    if missing := [title for title in _COLUMNS if title not in titles]:
        raise InputError(f"line {header.line}: a k7 trace needs the column {missing[0]}")
    columns = [titles.index(title) for title in _COLUMNS]
    without_ends = 0
    first_lines: dict[tuple[str, str], int] = {}
    samples: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in body:
        sender, receiver, listed, cell = map(row.cell, columns)
        if not (sender and receiver):
            without_ends += 1
            continue
        first_lines.setdefault((sender, receiver), row.line)
        pdr = as_pdr(cell, f"line {row.line}")
        for channel in re.findall(r"[^][;,\s]+", listed) or [""]:
            samples[sender, receiver][channel].append(pdr)

    channels = {channel for link in samples.values() for channel in link if channel} or {""}
    found = LinkList(measured=True, notes=[f"PDRs from a k7 trace, averaged over time and {len(channels)} channel(s)"])
    if without_ends:
        found.warnings.append(f"left out {without_ends:,} rows of the trace that name no sender or no receiver")
    for pair, link in samples.items():
        found.add(DirectedLink(f"line {first_lines[pair]}", *pair, _mean_pdr(link, len(channels))))
    return found


def _mean_pdr(by_channel: dict[str, list[float]], channels: int) -> float:
    """Average one link over all the trace's channels. A channel with no row has the PDR of the rows that name none."""
    means = [fmean(pdrs) for channel, pdrs in by_channel.items() if channel]
    default = fmean(by_channel.get("", [0.0]))
    return math.fsum([*means, default * (channels - len(means))]) / channels
