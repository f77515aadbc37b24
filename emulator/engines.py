"""Where the firmware runs: in this process, or in real MicroPython."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from codec.bundle import Bundle
from codec.support.errors import InputError
from emulator.micropython import Worker
from node_runtime.node import Node

ENGINES = ("cpython", "micropython")
_NODES_PER_WORKER = 128  # one process each would run out of file descriptors
_MAX_WORKERS = 64

Observer = Callable[[str, bytes], object]
Setup = Callable[[Node], object]


@dataclass(frozen=True)
class Firmware:
    """What is the same on every node."""

    radio: tuple[int, int, bool]
    key: bytes | None
    rescue: bool
    cache: int
    contacts: dict[str, bytes]
    app: str | Setup | None  # source code, or its `setup` function


class Running(Protocol):
    """The shell's side of `Node`."""

    outbox: list[tuple[bytes, Any]]
    retimed: bool

    def send(self, address: bytes, payload: bytes, reply: bool) -> bool: ...
    def receive(self, frame: bytes, port: int, now: int) -> None: ...
    def sent(self, acknowledged: bool, now: int) -> None: ...
    def tick(self, now: int) -> int | None: ...


class CPythonEngine:
    def __init__(self, bundle: Bundle, firmware: Firmware) -> None:
        self._labels, self._firmware = bundle.labels, firmware
        self._nodes: dict[int, Node] = {}
        self._code = compile(firmware.app, "app.py", "exec") if isinstance(firmware.app, str) else None

    def boot(self, index: int, seed: int, now: int, observer: Observer) -> Running:
        settings = self._firmware
        node = Node(self._labels[index], settings.radio, seed, now, settings.key, settings.rescue, settings.cache)
        node.contacts.update(settings.contacts)
        node.observer = observer
        self._nodes[index] = node
        return node

    def start_application(self, index: int, now: int) -> None:
        namespace: dict[str, Any] = {"__name__": "app", "setup": self._firmware.app}
        self._nodes[index].tick(now)
        if self._code:  # each node gets its own globals, as on a board
            exec(self._code, namespace)
        namespace["setup"](self._nodes[index])

    def held(self, index: int) -> list[bytes]:
        return [packet for packet, _ in self._nodes[index]._queue]

    def close(self) -> None:
        self._nodes.clear()


class _RemoteNode:
    def __init__(self, worker: Worker, index: int, observer: Observer) -> None:
        self.worker, self._index, self._observer = worker, index, observer
        self.outbox: list[tuple[bytes, Any]] = []
        self.retimed = False

    def call(self, function: str, *arguments: object) -> Any:
        result, frames, self.retimed, events = self.worker.call(function, self._index, *arguments)
        self.outbox += [(bytes.fromhex(frame), port) for frame, port in frames]
        for event, packet in events:
            self._observer(event, bytes.fromhex(packet))
        return result

    def send(self, address: bytes, payload: bytes, reply: bool) -> bool:
        return bool(self.call("call", "send", address.hex(), payload.hex(), reply))

    def receive(self, frame: bytes, port: int, now: int) -> None:
        self.call("call", "receive", frame.hex(), port, now)

    def sent(self, acknowledged: bool, now: int) -> None:
        self.call("call", "sent", acknowledged, now)

    def tick(self, now: int) -> int | None:
        wait: int | None = self.call("call", "tick", now)
        return wait


class MicroPythonEngine:
    def __init__(self, bundle: Bundle, firmware: Firmware) -> None:
        if callable(firmware.app):
            raise InputError("the micropython engine needs the application as a file, not as a function")
        self._labels = bundle.labels
        self._count = min(math.ceil(len(bundle) / _NODES_PER_WORKER), _MAX_WORKERS)
        self._heap_mb = 16 + (100 * sum(map(len, bundle.labels)) + 50_000 * len(bundle)) // self._count // 2**20
        self._workers: dict[int, Worker] = {}
        self._nodes: dict[int, _RemoteNode] = {}
        contacts = {name: address.hex() for name, address in firmware.contacts.items()}
        self._settings = {**vars(firmware), "key": firmware.key and firmware.key.hex(), "contacts": contacts}

    def boot(self, index: int, seed: int, now: int, observer: Observer) -> Running:
        if (share := index % self._count) not in self._workers:
            self._workers[share] = Worker(Path(__file__).with_name("remote_nodes.py"), self._heap_mb)
            self._workers[share].call("configure", self._settings)
        node = self._nodes[index] = _RemoteNode(self._workers[share], index, observer)
        node.call("boot", self._labels[index].hex(), seed, now)
        return node

    def start_application(self, index: int, now: int) -> None:
        self._nodes[index].call("start_application", now)

    def held(self, index: int) -> list[bytes]:
        return [bytes.fromhex(packet) for packet in self._nodes[index].worker.call("held", index)]

    def close(self) -> None:
        while self._workers:
            self._workers.popitem()[1].close()


Engine = CPythonEngine | MicroPythonEngine
