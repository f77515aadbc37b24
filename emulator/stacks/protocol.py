"""The public base of routing protocols other than hoplabel's. docs/manual/protocols.md describes it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from random import Random
from typing import Any, ClassVar

from codec.bundle import Bundle
from codec.radio.profiles import Radio
from emulator.air.medium import EVERYONE
from emulator.stacks.mac_frames import Frame, Packet
from emulator.stacks.station import Station
from node_runtime.schedule import Alarm


class Protocol(ABC):
    """One node's part in a routing protocol. The emulator makes a new one whenever a node starts."""

    frame_kinds: ClassVar[Sequence[str]] = ("control",)
    """The kinds of frame that it sends without a packet. The first is the default."""

    defaults: ClassVar[Mapping[str, float | str]] = {"tries": 8, "backoff_ms": 0}
    """Its settings, which `--set` can change. A subclass adds to those of its bases."""

    warm_up_seconds: ClassVar[float] = 10
    """How long the network needs after power-on. On a radio slower than 802.15.4, it gets `pace` times as long."""

    def __init__(self, station: Station) -> None:
        self.__station = station
        self.id: int = station.id
        self.bundle: Bundle = station.network.bundle
        self.is_leaf = bool(self.bundle.is_leaf[self.id])
        self.settings: Mapping[str, Any] = station.network.settings
        self.radio: Radio = station.network.radio
        self.pace: float = station.network.pace
        self.random = Random(station.seed)

    # What a protocol defines

    def start(self) -> None:  # noqa: B027  a protocol without state needs none
        """Set up the node's state and its first timers, at power-on."""

    @abstractmethod
    def route(self, packet: Packet) -> None:
        """Take a new packet from this node's application. Its target is another node."""

    @abstractmethod
    def receive(self, frame: Frame) -> None:
        """Take a frame that a neighbour has broadcast, or sent to this node."""

    # What it can do

    def unicast(
        self,
        neighbour: int,
        packet: Packet | None = None,
        *,
        body: bytes = b"",
        kind: str | None = None,
        done: Callable[[bool, int], object] | None = None,
    ) -> bool:
        """Queue a frame for one neighbour. Return False, and drop the packet, if that cannot be done.

        `done` is told whether the neighbour acknowledged the frame, and how many tries it got. Without `done`, a packet
        that is not acknowledged is dropped.
        """
        if not (isinstance(neighbour, Integral) and 0 <= int(neighbour) < len(self.bundle)):
            raise ValueError(f"unicast takes a neighbour's id first, and no node has the id {neighbour!r}")
        return self.__station.send(int(neighbour), packet, body, kind, done)

    def broadcast(self, packet: Packet | None = None, *, body: bytes = b"", kind: str | None = None) -> bool:
        """Queue a frame for all neighbours, which is sent once. Return what `unicast` does."""
        return self.__station.send(EVERYONE, packet, body, kind, None)

    def deliver(self, packet: Packet) -> None:
        """Give a packet to the application of its target, which must be this node."""
        if _checked(packet).target != self.id:
            raise ValueError(f"only node {packet.target} can deliver this packet, and this is node {self.id}")
        self.__station.deliver(packet)

    def drop(self, packet: Packet, reason: str) -> None:
        """Give a packet up. The results count it under `reason`."""
        self.__station.drop(_checked(packet), reason)

    def note(self, packet: Packet, text: str) -> None:
        """Add a remark to the packet's events, such as that it waits for a route."""
        self.__station.network.note(self.id, _checked(packet).id, str(text))

    def timer(self, delay_ms: float, action: Callable[[], object]) -> Alarm:
        """Call `action` once, later, unless `cancel()` is called on the result."""
        return self.__station.schedule.add(delay_ms, action, False)

    # What it can find out

    def now(self) -> int:
        """Return the milliseconds since this node started."""
        return self.__station.schedule.now()

    @property
    def gateway(self) -> int:
        """The id of the node that traffic centres on, for a protocol that needs a root."""
        return self.__station.network.gateway()

    def held_back(self, frame_bytes: int) -> int:
        """Return the milliseconds until the duty cycle lets a frame of this size go."""
        return self.__station.link.wait_ms(frame_bytes)

    def channel_is_busy(self) -> bool:
        """Return whether the radio senses a carrier."""
        return self.__station.network.medium().is_busy(self.id)

    def strength(self, neighbour: int) -> float:
        """Return the strength of a neighbour's signal here, from 0 for the weakest to 1."""
        return self.__station.network.medium().channel.strength(neighbour, self.id)

    def pdr(self, neighbour: int) -> float:
        """Return the true share of a neighbour's undisturbed frames that arrive here. A real node must estimate it."""
        return 1 - self.__station.network.medium().channel.loss(neighbour, self.id)


def _checked(packet: Packet) -> Packet:
    if not isinstance(packet, Packet):
        raise TypeError(f"expected a packet, such as frame.packet, and not {type(packet).__name__}")
    return packet
