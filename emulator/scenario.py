"""Scenarios: who sends what, who dies when, which links change, and what sensors read. Times are in seconds."""

import json
import math
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any

from codec.bundle import Bundle
from codec.support.errors import InputError, check_number, make_plain, plain
from codec.support.files import PathLike, read_file
from emulator.engines.engine import Trace
from emulator.engines.hosting import EVERY_NODE

_MAX_FILE_BYTES = 1 << 26


def _check_flag(key: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}")


def _check_span(start: float, end: float | None) -> None:
    check_number("start", start)
    if end is not None:
        check_number("end", end, start)


@dataclass(frozen=True)
class Flow:
    """`count` packets from `source` to `target`. One of the two may be "*", for every other node."""

    source: str
    target: str
    count: int = 1
    start: float = 0.0
    interval: float = 1.0
    payload: int = 8
    reply: bool = False  # whether to enclose the source's address

    def __post_init__(self) -> None:
        make_plain(self)
        if self.source == self.target == EVERY_NODE:
            raise InputError(f"only one end may be {EVERY_NODE!r}; --packets sends between random pairs")
        check_number("count", self.count, whole=True)
        check_number("start", self.start)
        check_number("interval", self.interval)
        check_number("payload", self.payload, most=65535, whole=True)
        _check_flag("reply", self.reply)


@dataclass(frozen=True)
class Outage:
    """`node` dies at `start`, and restarts at `end` if there is one."""

    node: str
    start: float = 0.0
    end: float | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        _check_span(self.start, self.end)


@dataclass(frozen=True)
class LinkChange:
    """From `start` until `end`, the share `pdr` of frames gets from `source` to `target`, and back if `both`."""

    source: str
    target: str
    pdr: float = 0.0
    both: bool = True
    start: float = 0.0
    end: float | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        check_number("pdr", self.pdr, most=1)
        _check_flag("both", self.both)
        _check_span(self.start, self.end)
        if str(self.source) == str(self.target):
            raise InputError(f"a link joins two nodes, not {self.source!r} and itself")


@dataclass(frozen=True)
class Sensor:
    """What `node.sense(name, ...)` gives on `node`, or on every node if that is "*": one value for each interval."""

    name: str
    values: Sequence[float | bool | str]
    node: str = EVERY_NODE
    start: float = 0.0
    interval: float = 1.0

    def __post_init__(self) -> None:
        make_plain(self)
        check_number("start", self.start)
        check_number("interval", self.interval, 1e-6)
        is_list = isinstance(self.values, Iterable) and not isinstance(self.values, str | bytes | dict)
        vars(self)["values"] = values = tuple(map(plain, self.values)) if is_list else ()
        if not values:
            raise InputError("values must be a list with at least one value")
        for value in values:
            if not (isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))):
                raise InputError(f"a value must be a finite number, true, false or text, not {value!r}")


@dataclass(frozen=True)
class Scenario:
    flows: Sequence[Flow] = ()
    outages: Sequence[Outage] = ()
    sensors: Sequence[Sensor] = ()
    links: Sequence[LinkChange] = ()

    def __post_init__(self) -> None:
        for title, kind in _TABLES.items():
            given = getattr(self, title + "s")
            items = given if isinstance(given, Sequence) or not isinstance(given, Iterable) else list(given)
            if not (isinstance(items, Sequence) and all(isinstance(item, kind) for item in items)):
                raise InputError(
                    f"a Scenario takes flows, outages, sensors and links, and {title}s is a list of {kind.__name__}"
                )
            vars(self)[title + "s"] = items

    @property
    def last_second(self) -> float:
        ends = [flow.start + flow.count * flow.interval for flow in self.flows]
        ends += [sensor.start + (len(sensor.values) - 1) * sensor.interval for sensor in self.sensors]
        ends += [change.end or change.start for change in self.links]
        return max([0.0, *ends, *(outage.end or outage.start for outage in self.outages)])

    def check_names(self, bundle: Bundle) -> None:
        for outage in self.outages:
            bundle.id_of(outage.node)
        for change in self.links:
            if EVERY_NODE in (change.source, change.target):
                raise InputError("a [[link]] entry joins two named nodes; to take out a whole node, use [[outage]]")
            bundle.id_of(change.source)
            bundle.id_of(change.target)
        for sensor in self.sensors:
            if sensor.node != EVERY_NODE:
                bundle.id_of(sensor.node)

    def traces(self) -> dict[str, dict[str, Trace]]:
        traces: dict[str, dict[str, Trace]] = {}
        for sensor in self.sensors:
            own = traces.setdefault(str(sensor.node), {})
            if sensor.name in own:
                raise InputError(f"the scenario gives sensor {sensor.name!r} twice for node {sensor.node!r}")
            own[sensor.name] = microseconds(sensor.start), microseconds(sensor.interval), sensor.values
        return traces

    def as_toml(self) -> str:
        """Return the text that `read_scenario` reads as this scenario."""
        lines = []
        for title in _TABLES:
            for item in getattr(self, title + "s"):
                keys = {key: value for key, value in vars(item).items() if value is not None}
                # JSON writes these values as TOML does, but for one control character.
                lines += [f"[[{title}]]", *(f"{key} = {json.dumps(keys[key], ensure_ascii=False)}" for key in keys), ""]
        return "\n".join(lines).replace("\x7f", "\\u007f")


_TABLES: dict[str, Any] = {"flow": Flow, "outage": Outage, "sensor": Sensor, "link": LinkChange}
_NAME_KEYS = {"source", "target", "node", "name"}  # a number there is a name all the same


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def read_scenario(path: PathLike) -> Scenario:
    """Read TOML tables whose keys are the fields of `Flow`, `Outage`, `Sensor` and `LinkChange`."""
    data = read_file(path, _MAX_FILE_BYTES)
    try:
        tables = tomllib.loads(data.decode("utf-8-sig"))
        if unknown := tables.keys() - _TABLES:
            known = ", ".join(f"[[{title}]]" for title in _TABLES)
            raise InputError(f"unknown key {min(unknown)!r}: a scenario has the tables {known}")
        return Scenario(*(_items(title, tables.get(title, [])) for title in _TABLES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def _items(title: str, entries: object) -> list[Any]:
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"write each {title} under [[{title}]]")
    defaults = {field.name: field.default for field in fields(_TABLES[title])}
    items = []
    for number, entry in enumerate(entries, 1):
        try:
            if unknown := entry.keys() - defaults:
                raise InputError(f"unknown key {min(unknown)!r}; the keys are {', '.join(defaults)}")
            if missing := [key for key, default in defaults.items() if default is MISSING and key not in entry]:
                raise InputError(f"{missing[0]} is missing")
            items.append(_TABLES[title](**entry | {key: str(entry[key]) for key in _NAME_KEYS & entry.keys()}))
        except InputError as error:
            raise InputError(f"{title} {number}: {error}") from None
    return items
