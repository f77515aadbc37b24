"""What the mesh asks of a protocol. A *packet id* tells a packet from all others, wherever its copies are."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from emulator.engines.engine import Running

Observer = Callable[[str, bytes, int], object]
"""Called with an event, the packet id, and a node.

The event is "sent", with the target; "sent_for_host", for a packet that does not count; "relayed" for a broadcast, with
its sender; "delivered"; or a reason to drop.
"""
OBSERVED = ("sent", "sent_for_host", "relayed", "delivered", "runs")  # the events that are no reason to drop


class Waiting(NamedTuple):
    """A packet in a node."""

    target: int | None
    next_hop: int | None = None
    reason: str = ""  # why it waits, unless it is with the radio
    has_detour: bool = False  # whether the node has found one for it


class Stack(Protocol):
    frame_kinds: Sequence[str]  # "data" first
    settling_slots: int  # from power-on until the nodes know each other
    falls_silent: bool  # when it has nothing to deliver. If not, a run ends with its last packet
    patience_slots: float  # such a run also ends if no packet has moved for so long

    def boot(self, node: int, seed: int, now_us: int, observer: Observer) -> Running: ...

    def start(self, node: int) -> None:
        """Run the application's `setup`, if there is one. This follows `boot` in the same instant."""

    def address(self, source: int, target: int) -> bytes:
        """Return the target's address as the source knows it, or no bytes if it knows none."""

    def kind_of(self, frame: bytes) -> str: ...

    def packet_id_in(self, frame: bytes) -> bytes:
        """Return the packet id in a data frame. A stack that sends other unicast frames returns no bytes for them."""

    def is_refusing(self, node: int) -> bool:
        """Return whether a source that drops its new packet now, for a full queue, tells its application so."""

    def sequence_in(self, packet_id: bytes) -> int: ...

    def search_in(self, frame: bytes, sender: int) -> tuple[int, int] | None:
        """Return the target and the radius, if the frame starts a search of the sender's own."""

    def waiting(self, node: int) -> dict[bytes, Waiting]:
        """Return the packets in the node's queue, by id."""

    def held(self, node: int) -> list[bytes]:
        """Return the ids of the packets that wait in the node."""
