"""What every board runs: a relay that can be addressed too. The code for that is loaded when it is first needed."""

from node_runtime.frames import FLOOD, SEARCH
from node_runtime.portable import load
from node_runtime.relay import Relay

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable, Sequence
    from typing import Any

    from node_runtime.endpoint import Endpoint
    from node_runtime.frames import Framer, Packet


class Station(Relay):
    def __init__(
        self,
        label: bytes,
        radio: "tuple[int, int, bool]",
        seed: int,
        now: int,
        key: "bytes | None" = None,
        services: "Sequence[str]" = ("detour",),
        cache: int = 64,
        observer: "Callable[[str, bytes], object] | None" = None,
        duty: "Sequence[int] | None" = None,
        store: "Any" = None,
        role: "Any" = None,
        aes: "Any" = None,
    ) -> None:
        """`role` is a `codec.firmware.Role`. `aes` stands in for `cryptolib.aes` where there is none."""
        store, self.role = {} if store is None else store, role or {}
        super().__init__(label, radio, seed, now, key, services, cache, observer, duty, store)
        self.forwarder.services.append(self)
        self._parts = self.role, store, seed, now, key, aes
        self._endpoint: Endpoint | None = None

    def endpoint(self) -> "Endpoint":
        if not self._endpoint:
            self._endpoint = load("endpoint").Endpoint(self.forwarder, self.hand_over, *self._parts)
        return self._endpoint

    def deliver(self, packet: "Packet") -> None:
        self.endpoint().deliver(packet)

    def hand_over(self, source: int, payload: bytes, reply: "bytes | None") -> None:
        """There is no application to give it to."""

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        if frame.kind == SEARCH and frame.body[0] == FLOOD:
            self.endpoint().floods.hear(frame.body[1:])

    def on_waiting(self, packet: "Packet") -> None:
        pass
