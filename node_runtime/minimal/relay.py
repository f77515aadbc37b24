"""A relay that only forwards. Its shell keeps the same rules as that of `relay.Relay`."""

from node_runtime.net.forwarder import Forwarder
from node_runtime.net.link import Link
from node_runtime.portable import const, load
from node_runtime.routing.router import FRAMINGS, Router
from node_runtime.timers import Timers

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Sequence
    from typing import Any

_NEIGHBOURS = const(64)


class MinimalRelay:
    def __init__(
        self,
        label: bytes,
        radio: "tuple[int, int, bool]",
        seed: int,
        now: int,
        key: "bytes | None" = None,
        duty: "Sequence[int] | None" = None,
        store: "Any" = None,
    ) -> None:
        self.timers, router = Timers(now), Router(label)
        parts = radio, self.timers, seed, key, None
        self.link: Link = load("net.duty_cycle").Link(duty, store, *parts) if duty else Link(*parts)
        self.receive, self.sent, self.outbox = self.link.receive, self.link.sent, self.link.outbox
        framer = load("net." + FRAMINGS[router.kind]).Framer(router, self.link.frame_bytes, seed)
        self.forwarder = Forwarder(self.link, framer, _NEIGHBOURS)

    def tick(self, now: int) -> "int | None":
        self.timers.now = now
        if self.forwarder.queue and not self.link.awaiting_status:
            self.forwarder.resume()
        return self.timers.tick()
