"""Detours round absent nodes.

A node whose next hop is absent is the detour's *origin*. It searches for a node of lower potential, and its packets
follow the path that the answer sets up. A packet on a detour is unchanged, and its frame names the origin in place of
the sender. The last step is an ordinary data frame. Every detour ends lower than it began, so no packet loops;
docs/design.md has the proof.
"""

from node_runtime.net.caches import CacheEntry, DuplicateFilter, ExpiringCache
from node_runtime.net.frames import DETOUR, FLOOD, HELLO, HOLD_SLOTS, SEARCH
from node_runtime.net.neighbours import ABSENT, ANSWER_SLOTS
from node_runtime.net.search import HOP_SLOTS, Searches
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.net.forwarder import Forwarder
    from node_runtime.net.frames import Framer, Packet

WIDEST = const(8)
_RADII = (1, 2, 4, WIDEST, 1, 2, WIDEST)  # twice, for air that loses frames
_LISTED_RINGS = const(4)  # the first so many keep to the links that the labels list
_SECOND_TRY_SLOTS = const(512)
_FAILURE_SLOTS = const(4096)  # from a search's first ring until it may start again
_PATH_SLOTS = const(1024)  # for the origin. Relays keep it for packets that were held on the way, too
_MAX_DOUBLINGS = const(7)
_MAX_OWN = const(16)
_MAX_RELAYED = const(32)
_RELAYED_IDS = const(64)


class _Path(CacheEntry):
    """This node's step of a detour."""

    next_relay = -1
    ends = False  # whether `next_relay` is the lower node
    broken = False  # whether the origin has been told so, since its last packet


class _Discovery(Timer, CacheEntry):
    """This node's own expanding-ring search for one target. It runs while the next ring must wait."""

    rings = 0  # since the last answer
    answers = 0


class Service:
    def __init__(self, forwarder: "Forwarder") -> None:
        link = forwarder.link
        self.forwarder = forwarder
        self.searches = Searches(forwarder, self)
        self.discoveries = ExpiringCache(link, _MAX_OWN, _FAILURE_SLOTS)
        self.own_paths = ExpiringCache(link, _MAX_OWN, _PATH_SLOTS)
        self.relayed_paths = ExpiringCache(link, _MAX_RELAYED, _PATH_SLOTS + HOLD_SLOTS)
        self._advance = forwarder.advance  # bound once, for all timers
        self._relayed = DuplicateFilter(_RELAYED_IDS)

    # Packets

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        if frame.kind == HELLO or (frame.kind == SEARCH and frame.body[0] != FLOOD):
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
            forwarder.accept(packet, origin, self._relayed, forwarder.framer.pack_id(origin))
        else:
            forwarder.acknowledge(packet, origin)  # or its sender would try on, and hold up its other packets
            forwarder.link.drop("no_route", packet.data)
            self.searches.report_lost(origin, packet.target)

    def on_waiting(self, packet: "Packet") -> None:
        forwarder = self.forwarder
        if packet.origin >= 0 or self.searches.has_answered(packet.target):
            packet.has_copy = True  # it has come by a detour, and the origin may only have missed an acknowledgement
        origin = forwarder.id if packet.origin < 0 else packet.origin
        path = self._paths(origin).find(origin, packet.target)
        if path:
            next_hop = forwarder.neighbours.reach(path.next_relay)
            if next_hop >= 0:
                forwarder.forward(packet, next_hop, -1 if path.ends else origin)
            if next_hop != ABSENT:
                packet.stuck = False
                return
            self._give_up(path)
        if packet.stuck and origin == forwarder.id:
            self._search(packet)

    def _search(self, packet: "Packet") -> None:
        link, discovery = self.forwarder.link, self._discovery_for(packet)
        if discovery and discovery.rings < len(_RADII) and not discovery.running:
            radius = _RADII[discovery.rings]
            discovery.rings += 1
            round_trip_slots = ANSWER_SLOTS + radius * (HOP_SLOTS + 1)
            discovery.start(link.backoff_ms(round_trip_slots, _SECOND_TRY_SLOTS if radius == WIDEST else 1))
            self.ask(packet, radius, discovery.rings > _LISTED_RINGS)

    def _discovery_for(self, packet: "Packet") -> "_Discovery | None":
        """Find or start the search for a packet's target. Return None if that is on another island.

        Also return None while too many other searches are needed. Displacing one would start it afresh, and so on.
        """
        forwarder, discoveries, target = self.forwarder, self.discoveries, packet.target
        discovery: _Discovery | None = discoveries.find(forwarder.id, target)
        if discovery or forwarder.framer.step_for(packet.data).potential < 0:
            return discovery
        if discoveries.is_full():
            needed = [each.target for each in forwarder.queue]
            idle = [each for each in discoveries.all if each.target not in needed]
            if not idle:
                return None
            idle[0].stop()
            discoveries.all.remove(idle[0])
        discovery = _Discovery(forwarder.link.timers, self._advance)
        discovery.origin, discovery.target = forwarder.id, target
        discoveries.add(discovery)
        return discovery

    def ask(self, packet: "Packet", radius: int, any_link: bool) -> None:
        self.searches.ask(packet, radius, any_link)

    # Paths

    def add_path(self, origin: int, target: int, next_relay: int, port: "Any", ends: bool) -> None:
        """Remember the step of a detour that an answer has found."""
        forwarder = self.forwarder
        if origin == forwarder.id:
            discovery = self.discoveries.find(origin, target)
            if not (discovery and discovery.rings):  # an earlier answer has ended it
                return
            discovery.rings, discovery.answers = 0, min(discovery.answers + 1, _MAX_DOUBLINGS)
            # Should this path fail too, the next search waits longer.
            discovery.start(forwarder.link.backoff_ms(0, HOP_SLOTS << discovery.answers))
        path = _Path(origin, target)
        path.next_relay, path.ends = next_relay, ends
        displaced = self._paths(origin).add(path)
        if displaced and forwarder.link.timers.since(displaced.added_at) < _PATH_SLOTS * forwarder.link.slot_ms:
            self._give_up(displaced)
        forwarder.neighbours.learn(next_relay, port, True)
        forwarder.advance()

    def on_lost(self, origin: int, target: int, neighbour: int) -> None:
        path = self._paths(origin).find(origin, target)
        if path and path.next_relay == neighbour:
            self._give_up(path)
            self.forwarder.advance()

    def _give_up(self, path: _Path) -> None:
        """Make the origin search again. A relay keeps the path for the packets on it, which have no other."""
        if path.origin == self.forwarder.id:
            self.own_paths.remove(path.origin, path.target)
        elif not path.broken:
            path.broken = True
            self.searches.report_lost(path.origin, path.target)

    def _paths(self, origin: int) -> ExpiringCache:
        return self.own_paths if origin == self.forwarder.id else self.relayed_paths
