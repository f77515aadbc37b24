"""What the mesh asks of a protocol. A *packet id* tells a packet from all others, wherever its copies are."""

from collections.abc import Callable, Sequence
from typing import Protocol

from emulator.engines.engine import Running

Observer = Callable[[str, bytes, int], object]
"""Called with an event, the packet id, and a node.

The event is "sent", with the target; "sent_for_host", for a packet that does not count; "relayed" for a broadcast, with
its sender; "delivered"; or a reason to drop.
"""


class Stack(Protocol):
    frame_kinds: Sequence[str]  # "data" first
    settling_slots: int  # from power-on until the nodes know each other
    falls_silent: bool  # when it has nothing to deliver. If not, a run ends with its last packet

    def boot(self, node: int, seed: int, now_us: int, observer: Observer) -> Running: ...

    def start(self, node: int) -> None:
        """Run the application's `setup`, if there is one. This follows `boot` in the same instant."""

    def address(self, source: int, target: int) -> bytes:
        """Return the target's address as the source knows it, or no bytes if it knows none."""

    def kind_of(self, frame: bytes) -> str: ...

    def packet_id_in(self, frame: bytes) -> bytes:
        """Return the packet id in a data frame. A stack that sends other unicast frames returns no bytes for them."""

    def held(self, node: int) -> list[bytes]:
        """Return the ids of the packets that wait in the node."""
