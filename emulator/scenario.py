"""Scenarios: who sends what, and who dies when. Times are in seconds, from the end of the nodes' hellos."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from codec.support.checks import check_number
from codec.support.errors import InputError
from codec.support.files import PathLike, read_file

EVERY_NODE = "*"
_MAX_FILE_BYTES = 1 << 26


@dataclass(frozen=True)
class Flow:
    """`count` packets from `source`, or from every other node if that is "*"."""

    source: str
    target: str
    count: int = 1
    start: float = 0.0
    interval: float = 1.0
    payload: int = 8
    reply: bool = False  # whether to enclose the source's address

    def __post_init__(self) -> None:
        if self.target == EVERY_NODE:
            raise InputError(f"only the source may be {EVERY_NODE!r}")
        check_number("count", self.count, whole=True)
        check_number("start", self.start)
        check_number("interval", self.interval)
        check_number("payload", self.payload, most=65535, whole=True)
        if not isinstance(self.reply, bool):
            raise InputError(f"reply must be true or false, not {self.reply!r}")


@dataclass(frozen=True)
class Outage:
    """`node` dies at `start`, and restarts at `end` if there is one."""

    node: str
    start: float = 0.0
    end: float | None = None

    def __post_init__(self) -> None:
        check_number("start", self.start)
        if self.end is not None:
            check_number("end", self.end, self.start)


@dataclass(frozen=True)
class Scenario:
    flows: Sequence[Flow] = ()
    outages: Sequence[Outage] = ()

    @property
    def last_second(self) -> float:
        ends = [flow.start + flow.count * flow.interval for flow in self.flows]
        return max([0.0, *ends, *(outage.end or outage.start for outage in self.outages)])


def read_scenario(path: PathLike) -> Scenario:
    """Read [[flow]] and [[outage]] tables, whose keys are the fields of `Flow` and `Outage`."""
    data = read_file(path, _MAX_FILE_BYTES)
    try:
        tables = tomllib.loads(data.decode("utf-8-sig"))
        if unknown := tables.keys() - {"flow", "outage"}:
            raise InputError(f"unknown key {min(unknown)!r}: a scenario has [[flow]] and [[outage]] tables")
        return Scenario(_items(tables, "flow", Flow, ("source", "target")), _items(tables, "outage", Outage, ("node",)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def _items(tables: dict[str, Any], title: str, kind: Any, name_keys: tuple[str, ...]) -> list[Any]:
    entries, items = tables.get(title, []), []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"write each {title} under [[{title}]]")
    for number, entry in enumerate(entries, 1):
        try:
            if unknown := entry.keys() - kind.__dataclass_fields__:
                raise InputError(f"unknown key {min(unknown)!r}; the keys are {', '.join(kind.__dataclass_fields__)}")
            if missing := set(name_keys) - entry.keys():
                raise InputError(f"{min(missing)} is missing")
            items.append(kind(**entry | {key: str(entry[key]) for key in name_keys}))
        except InputError as error:
            raise InputError(f"{title} {number}: {error}") from None
    return items
