"""What every engine is given, and what it offers."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypedDict

from codec.firmware import Role
from node_runtime.node import Node

ENGINES = ("cpython", "micropython")
APPLICATION_FILE = "app.py"  # as on a board

Observer = Callable[[str, bytes], object]
Setup = Callable[[Node], object]
Application = str | Setup  # source code, or its `setup` function
Roles = Callable[[int], Role]
Trace = tuple[int, int, Sequence[object]]  # a sensor's start and interval in microseconds, and its values


class Firmware(TypedDict):
    """What every node is given."""

    radio: tuple[int, int, bool]
    duty: Sequence[int] | None
    key: bytes | None
    services: list[str]
    cache: int
    contacts: dict[str, str]  # addresses in hex
    sensors: dict[str, dict[str, Trace]]  # by the node's name, then by the sensor's


class Clock(Protocol):
    retimed: bool


class Sleeper(Protocol):
    asleep: bool


class Running(Protocol):
    """The shell's side of `Node`."""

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
    def held(self, index: int) -> list[bytes]: ...
    def serial(self, index: int, data: bytes) -> bytes: ...
    def close(self) -> None: ...
