"""The firmware in this process."""

from typing import Any

from codec.bundle import Bundle
from emulator.engines.engine import Firmware, Observer, Running
from node_runtime.node import Node
from node_runtime.timers import CLOCK_MASK


class CPythonEngine:
    def __init__(self, bundle: Bundle, firmware: Firmware) -> None:
        self._labels, self._firmware = bundle.labels, firmware
        self._nodes: dict[int, Node] = {}
        self._code = compile(firmware.app, "app.py", "exec") if isinstance(firmware.app, str) else None

    def boot(self, index: int, seed: int, now_ms: int, observer: Observer) -> Running:
        settings = self._firmware
        node = Node(
            self._labels[index],
            settings.radio,
            seed,
            now_ms & CLOCK_MASK,
            settings.key,
            settings.services,
            settings.cache,
            observer,
        )
        node.contacts.update(settings.contacts)
        self._nodes[index] = node
        return node

    def start_application(self, index: int, now_ms: int) -> None:
        namespace: dict[str, Any] = {"__name__": "app", "setup": self._firmware.app}
        self._nodes[index].tick(now_ms & CLOCK_MASK)
        if self._code:  # each node gets its own globals, as on a board
            exec(self._code, namespace)
        namespace["setup"](self._nodes[index])

    def held(self, index: int) -> list[bytes]:
        return [packet.data for packet in self._nodes[index].forwarder.queue]

    def close(self) -> None:
        self._nodes.clear()
