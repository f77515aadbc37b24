"""What every engine is given, and what it offers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypedDict

from codec.node_config import Flashed
from node_runtime.node import Node

ENGINES = ("cpython", "micropython")
APPLICATION_FILE = "app.py"  # as on a board

Observer = Callable[[str, bytes], object]
Setup = Callable[[Node], object]
Application = str | Setup  # source code, or its `setup` function
Trace = tuple[int, int, Sequence[object]]  # a sensor's start and interval in microseconds, and its values


class SharedConfig(TypedDict):
    """What every node is given."""

    radio: tuple[int, int, bool]
    duty: Sequence[int] | None
    key: bytes | None
    cache: int
    app: str  # its source, or else what stands for it
    scratch: str  # a folder, in which each node's application gets one for its files
    firmware: dict[str, str]  # the files that it is flashed with, in hex, if it can be updated
    stand_in_host: str | None  # in a run without a host, the node that gets the time and takes reports
    sensors: dict[str, dict[str, Trace]]  # by the node's name, then by the sensor's


class NodeConfig(NamedTuple):
    """What one node is flashed with."""

    config: Flashed
    label: bytes
    update_key: bytes | None


class State(NamedTuple):
    bundle: str  # the digest of the one that it runs
    app: str
    in_test_boot: bool
    label: str = ""  # in hex
    firmware: str = ""


NodeConfigs = Callable[[int], NodeConfig]


class Clock(Protocol):
    retimed: bool


class Sleeper(Protocol):
    asleep: bool


class Running(Protocol):
    """The part of a `Node` that the mesh uses."""

    outbox: list[tuple[bytes, Any]]

    @property
    def timers(self) -> Clock: ...
    @property
    def link(self) -> Sleeper: ...

    def send(self, address: bytes, payload: bytes, reply: bool) -> bool: ...
    def receive(self, frame: bytes, port: int, now: int) -> None: ...
    def sent(self, acknowledged: bool, now: int) -> None: ...
    def tick(self, now: int) -> int | None: ...


class Engine(Protocol):
    def boot(self, index: int, seed: int, now_ms: int, observer: Observer) -> Running: ...
    def start(self, index: int) -> None: ...
    def call(self, index: int, method: str, *arguments: object) -> Any:
        """Call a method of a node's `HostedNode`, such as `held` or `serial`."""

    def close(self) -> None: ...
