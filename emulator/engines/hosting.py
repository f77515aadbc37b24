"""What a board's main.py and files do for a node, done for an emulated one. This runs on MicroPython and CPython."""

from emulator.engines.stand_ins import importer
from node_runtime.node import Node
from node_runtime.timers import CLOCK_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from codec.firmware import Role
    from emulator.engines.engine import Firmware, Observer, Trace

EVERY_NODE = "*"


class HostedNode:
    def __init__(
        self,
        firmware: "Firmware",
        label: bytes,
        name: str,
        own_services: "list[str]",
        role: "Role",
        seed: int,
        now_ms: int,
        observer: "Observer",
        store: "dict[str, bytes]",
        aes: "Any" = None,
    ) -> None:
        self.node = node = Node(
            label,
            firmware["radio"],
            seed,
            now_ms & CLOCK_MASK,
            firmware["key"],
            firmware["services"] + own_services,
            firmware["cache"],
            observer,
            firmware["duty"],
            store,
            role,
            aes,
        )
        node.introduce(name, firmware["contacts"])
        self._booted_ms, self._seed = now_ms, seed
        for owner in (EVERY_NODE, name):
            for sensor, trace in firmware["sensors"].get(owner, {}).items():
                node.sensors[sensor] = self._reader(trace)

    def _reader(self, trace: "Trace") -> "Callable[[], Any]":
        start_us, interval_us, values = trace

        def read() -> "Any":
            step = (1000 * (self._booted_ms + self.node.now()) - start_us) // interval_us
            return values[max(0, min(step, len(values) - 1))]

        return read

    def importer(self) -> "Callable[..., Any]":
        return importer(self.node.now, self._seed)

    def start(self, code: "Any", namespace: "dict[str, Any]") -> None:
        """Run the application's compiled file with globals of its own, and then its `setup`."""

        def setup(node: Node) -> None:
            namespace["__name__"] = "app"
            exec(code, namespace)
            namespace["setup"](node)

        self.node.start(setup)

    def serial(self, data: bytes) -> bytes:
        gateway: Any = self.node.endpoint().gateway
        return bytes(gateway.line.feed(data))

    def held(self) -> "list[bytes]":
        return [packet.data for packet in self.node.forwarder.queue]
