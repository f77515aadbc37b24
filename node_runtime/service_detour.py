"""Detours: a stuck node, the origin, searches for a lower one, and its packets follow the path that the answer lays.

A packet on a detour is unchanged, and its frame names the origin in place of the sender. The last step is an ordinary
data frame. Every detour ends lower than it began, so no packet loops. docs/design.md has the argument.
"""

from node_runtime.duplicates import Window
from node_runtime.forwarder import HOLD_SLOTS
from node_runtime.frames import DETOUR, SEARCH
from node_runtime.neighbours import ABSENT, ANSWER_SLOTS
from node_runtime.notes import Note, Notes
from node_runtime.portable import const
from node_runtime.search import HOP_SLOTS, Searches
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.forwarder import Forwarder
    from node_runtime.frames import Framer, Packet

WIDEST = const(8)
_RADII = (1, 2, 4, WIDEST, 1, 2, WIDEST)  # twice, for air that loses frames
_SECOND_TRY_SLOTS = const(512)
_FAILURE_SLOTS = const(4096)  # from a search's first ring until it may start again
_PATH_SLOTS = const(1024)  # for the origin. Relays keep it for packets that were held on the way, too
_MOST_OWN = const(16)
_MOST_RELAYED = const(32)
_RELAYED_NAMES = const(64)


class _Path(Note):
    onward = -1
    ends = False  # whether `onward` is the lower node
    broken = False  # whether the origin has been told so, since its last packet


class _Quest(Note):
    """This node's own search for one target."""

    rings = 0  # so far
    timer: "Timer | None" = None


class Service:
    def __init__(self, forwarder: "Forwarder") -> None:
        link = forwarder.link
        self.forwarder = forwarder
        self.searches = Searches(forwarder, self)
        self.quests = Notes(link, _MOST_OWN, _FAILURE_SLOTS)
        self.own_paths = Notes(link, _MOST_OWN, _PATH_SLOTS)
        self.relayed_paths = Notes(link, _MOST_RELAYED, _PATH_SLOTS + HOLD_SLOTS)
        self._relayed = Window(_RELAYED_NAMES)

    # Packets

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        if frame.kind == SEARCH:
            self.searches.on_frame(frame, port)
        elif frame.kind == DETOUR and frame.subject == self.forwarder.id:
            packet = self.forwarder.unpack(frame.body)
            if packet:
                self._relay(packet, frame.sender)

    def _relay(self, packet: "Packet", origin: int) -> None:
        forwarder = self.forwarder
        path = self.relayed_paths.find(origin, packet.target)
        if path:
            path.broken = False
            packet.origin = origin  # it may well have been here before, on its way to the origin
            forwarder.accept(packet, origin, self._relayed, packet.name + forwarder.framer.pack_id(origin))
        else:
            forwarder.link.drop("no_route", packet.data)
            self.searches.tell_lost(origin, packet.target)

    def on_waiting(self, packet: "Packet") -> None:
        forwarder = self.forwarder
        origin = forwarder.id if packet.origin < 0 else packet.origin
        path = self._paths(origin).find(origin, packet.target)
        if path:
            way = forwarder.neighbours.reach(path.onward)
            if way >= 0:
                forwarder.forward(packet, way, -1 if path.ends else origin)
            if way != ABSENT:
                packet.stuck = False
                return
            self._give_up(path)
        if packet.stuck and origin == forwarder.id and packet.potential >= 0:
            self._search(packet)

    def _search(self, packet: "Packet") -> None:
        forwarder, link = self.forwarder, self.forwarder.link
        quest = self.quests.find(forwarder.id, packet.target)
        if not quest:
            quest = _Quest(forwarder.id, packet.target)
            quest.timer = Timer(link.timers, forwarder.advance)
            self.quests.add(quest)
        if quest.rings < len(_RADII) and not quest.timer.running:
            radius = _RADII[quest.rings]
            quest.rings += 1
            wait_ms = (ANSWER_SLOTS + radius * (HOP_SLOTS + 1)) * link.slot_ms
            quest.timer.start(wait_ms + link.jitter(_SECOND_TRY_SLOTS if radius == WIDEST else 1))
            self.ask(packet, radius)

    def ask(self, packet: "Packet", radius: int) -> None:
        self.searches.ask(packet, radius)

    # Paths

    def lay(self, origin: int, target: int, onward: int, port: "Any", ends: bool) -> None:
        forwarder = self.forwarder
        if origin == forwarder.id:
            if not self.quests.find(origin, target):  # an earlier answer has ended it
                return
            self.quests.remove(origin, target)
        path = _Path(origin, target)
        path.onward, path.ends = onward, ends
        displaced = self._paths(origin).add(path)
        if displaced and forwarder.link.timers.since(displaced.made) < _PATH_SLOTS * forwarder.link.slot_ms:
            self._give_up(displaced)
        forwarder.neighbours.learn(onward, port, True)
        forwarder.advance()

    def on_lost(self, origin: int, target: int, neighbour: int) -> None:
        path = self._paths(origin).find(origin, target)
        if path and path.onward == neighbour:
            self._give_up(path)
            self.forwarder.advance()

    def _give_up(self, path: _Path) -> None:
        """The origin will search again. A relay keeps the path for the packets on it, which have no other."""
        if path.origin == self.forwarder.id:
            self.own_paths.remove(path.origin, path.target)
        elif not path.broken:
            path.broken = True
            self.searches.tell_lost(path.origin, path.target)

    def _paths(self, origin: int) -> Notes:
        return self.own_paths if origin == self.forwarder.id else self.relayed_paths
