"""What every engine is given, and what it offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from node_runtime.node import Node

ENGINES = ("cpython", "micropython")

Observer = Callable[[str, bytes], object]
Setup = Callable[[Node], object]


@dataclass(frozen=True)
class Firmware:
    """What is the same on every node."""

    radio: tuple[int, int, bool]
    key: bytes | None
    services: list[str]
    cache: int
    contacts: dict[str, bytes]
    app: str | Setup | None  # source code, or its `setup` function


class Alarm(Protocol):
    retimed: bool


class Running(Protocol):
    """The shell's side of `Node`."""

    outbox: list[tuple[bytes, Any]]

    @property
    def timers(self) -> Alarm: ...

    def send(self, address: bytes, payload: bytes, reply: bool) -> bool: ...
    def receive(self, frame: bytes, port: int, now: int) -> None: ...
    def sent(self, acknowledged: bool, now: int) -> None: ...
    def tick(self, now: int) -> int | None: ...


class Engine(Protocol):
    def boot(self, index: int, seed: int, now_ms: int, observer: Observer) -> Running: ...
    def start_application(self, index: int, now_ms: int) -> None: ...
    def held(self, index: int) -> list[bytes]: ...
    def close(self) -> None: ...
