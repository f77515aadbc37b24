"""Route discovery: a node whose next hop is absent floods a question, to find a node nearer to the target.

Nearer means that its potential for the target is lower. Each node remembers whom it heard the question from, so the
answer can find its way back. Every node that passes the answer on adds a step of the detour.

A question may cross a link that works in one direction only, and then the answer cannot return. So, as in AODV, a node
*blacklists* a neighbour that does not take its answer, and ignores that neighbour's questions. The next ring then
reaches it by another way. A hello or an answer from the neighbour ends the blacklisting.
"""

from node_runtime.net.caches import CacheEntry, ExpiringCache
from node_runtime.net.frames import HELLO, POTENTIAL_BYTES, SEARCH, WHO_HAS
from node_runtime.net.link import Rebroadcast
from node_runtime.net.neighbours import ANSWER_SLOTS
from node_runtime.portable import const
from node_runtime.routing.bits import require

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any, Protocol

    from node_runtime.net.forwarder import Forwarder
    from node_runtime.net.frames import Framer, Packet
    from node_runtime.net.link import Link

    class Paths(Protocol):
        def add_path(self, origin: int, target: int, next_relay: int, port: Any, ends: bool) -> None: ...
        def on_lost(self, origin: int, target: int, neighbour: int) -> None: ...


# A search frame's topic. Its three low bits count hops.
_QUESTION = const(0)
_ANSWER = const(8)
_LOST = const(16)
_OPEN_QUESTION = const(24)  # one that may also cross links that the labels do not list
_HOPS = const(7)

HOP_SLOTS = const(8)  # a node takes its turn within so many
_ENOUGH_COPIES = const(4)  # after which one more would reach hardly anyone new
_ANSWER_TRIES = const(3)
_PROBES = const(3)  # who-has frames for a neighbour that has not passed an answer on
_MAX_SEARCHES = const(12)  # at a time
_SEARCH_SLOTS = const(96)
_MAX_BLACKLISTED = const(8)
_BLACKLIST_SLOTS = const(16384)


class _Search(CacheEntry):
    """A search that has passed this node, and the frame that this node has yet to send for it."""

    def __init__(self, link: "Link", origin: int, target: int, serial: int) -> None:
        super().__init__(origin, target)
        self.serial = serial
        self.parent = -1  # the neighbour that the question came from
        self.hops_left = -1
        self.copies = 0
        self.answered = False  # by anyone
        self.answer_hops = -1  # in the answer that this node gave or passed on
        self.rebroadcast = Rebroadcast(link, ANSWER_SLOTS)


def read_potential(data: bytes) -> int:
    require(data[0] < 0x40, "potential")  # below 2^30
    return int.from_bytes(data[:POTENTIAL_BYTES], "big")


class Searches:
    is_fit = True  # whether this node's heights are known to suit its neighbours'. If not, it keeps out of searches

    def __init__(self, forwarder: "Forwarder", paths: "Paths") -> None:
        self._link = forwarder.link
        self._framer = forwarder.framer
        self._id = forwarder.id
        self._paths = paths
        router = forwarder.framer.router
        self.listed_table: Any = None if router.takes_shortcuts else router.table
        self._serial = self._link.backoff_ms(0, 256) & 0xFF
        self.heard = ExpiringCache(self._link, _MAX_SEARCHES, _SEARCH_SLOTS)
        self._blacklist = ExpiringCache(self._link, _MAX_BLACKLISTED, _BLACKLIST_SLOTS)

    def ask(self, packet: "Packet", radius: int, any_link: bool) -> None:
        """Start a search that reaches `radius` hops."""
        topic = _OPEN_QUESTION if any_link and self.listed_table else _QUESTION
        self._serial = (self._serial + 1) & 0xFF
        absent = packet.hop if packet.hop >= 0 else self._id
        question = self.question(packet)
        if len(question) + 2 + self._framer.id_bytes <= self._framer.body_bytes:
            self._link.send(self._emit(absent, topic | (radius - 1), self._serial, self._id, question))

    def question(self, packet: "Packet") -> bytes:
        step, address_at = self._framer.step_for(packet.data), self._framer.packet_id_bytes
        return step.potential.to_bytes(POTENTIAL_BYTES, "big") + packet.data[address_at : address_at + step.length]

    def has_answered(self, target: int) -> bool:
        """Say whether this node has just offered another a detour to this target."""
        return any(search.target == target and search.answer_hops >= 0 for search in self.heard.all)

    def report_lost(self, origin: int, target: int) -> None:
        """Tell the nodes before this one that its part of a detour is gone."""
        self._link.send(self._emit(self._id, _LOST, 0, origin, self._framer.pack_id(target)))

    def _emit(self, subject: int, topic: int, serial: int, origin: int, rest: bytes) -> bytes:
        return self._framer.emit(SEARCH, subject, bytes((topic, serial)) + self._framer.pack_id(origin) + rest)

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        if frame.kind == HELLO:
            self._blacklist.remove(frame.sender, None)
            return
        topic, hops, serial = frame.body[0] & ~_HOPS, frame.body[0] & _HOPS, frame.body[1]
        origin, rest = int.from_bytes(frame.body[2 : 2 + frame.id_bytes], "big"), frame.body[2 + frame.id_bytes :]
        if topic in (_QUESTION, _OPEN_QUESTION):
            self._on_question(frame, topic, origin, serial, hops, rest)
            return
        require(topic <= _LOST and len(rest) == frame.id_bytes, "search")
        target = int.from_bytes(rest, "big")
        if topic == _ANSWER:
            self._on_answer(frame, port, origin, target, serial, hops)
        else:
            self._paths.on_lost(origin, target, frame.sender)

    def _on_question(self, frame: "Framer", topic: int, origin: int, serial: int, hops: int, question: bytes) -> None:
        to_beat, step = read_potential(question), frame.plan(question[POTENTIAL_BYTES:])
        require(POTENTIAL_BYTES + step.length == len(question), "length")
        target, absent, listed_table = step.target, frame.subject, self.listed_table
        if not (self.is_fit or target == self._id):
            return
        if listed_table and (listed_table.is_leaf or not (topic == _OPEN_QUESTION or listed_table.lists(frame.sender))):
            return
        if hops and frame.sender == origin and self._id in (target, absent):
            return  # the origin missed this node's answer to the first ring, so a wider one must find another link
        search = None if origin == self._id else self._remember(origin, target, serial)
        if not search or search.answered:
            return
        if self._blacklist.find(frame.sender, None):
            self._link.send(self._framer.emit(WHO_HAS, frame.sender))  # if it does hear this node, it will say hello
            return
        if hops <= search.hops_left:
            search.copies += 1
            if search.copies == _ENOUGH_COPIES:
                search.rebroadcast.stop()
            return
        # A copy that has come a shorter way than all before it.
        search.parent, search.hops_left, search.copies = frame.sender, hops, 1
        # A lower node that needs the same absent one would only have to search again.
        if target == self._id or (0 <= step.potential < to_beat and step.hop != absent):
            self._answer(search, 0, 1 if target == self._id else HOP_SLOTS)
        elif hops:
            self._broadcast(search, self._emit(absent, topic | (hops - 1), serial, origin, question), HOP_SLOTS, 1)

    def _remember(self, origin: int, target: int, serial: int) -> "_Search | None":
        """Find or add a search's entry. Return None if a later search has replaced it, or if there are too many."""
        search: _Search | None = self.heard.find(origin, target)
        if search:
            if search.serial == serial:
                return search
            if (serial - search.serial) & 0x80:
                return None
            search.rebroadcast.stop()
        elif self.heard.is_full():
            return None
        search = _Search(self._link, origin, target, serial)
        self.heard.add(search)
        return search

    def _broadcast(self, search: _Search, frame: bytes, wait_slots: int, times: int) -> None:
        search.rebroadcast.frame, search.rebroadcast.times = frame, times
        search.rebroadcast.start(self._link.backoff_ms(0, wait_slots))

    def _answer(self, search: _Search, hops: int, wait_slots: int) -> None:
        """Send an answer towards the origin, and repeat it until the next node is heard to pass it on."""
        search.answered, search.answer_hops = True, hops
        target = self._framer.pack_id(search.target)
        answer = self._emit(search.parent, _ANSWER | hops, search.serial, search.origin, target)
        search.rebroadcast.action = lambda: self._repeat_answer(search)
        self._broadcast(search, answer, wait_slots, _ANSWER_TRIES + _PROBES)

    def _repeat_answer(self, search: _Search) -> None:
        """Send the answer again. Once its tries are spent, blacklist the neighbour, and probe it in their place."""
        rebroadcast = search.rebroadcast
        if rebroadcast.times == _PROBES:
            self._blacklist.add(CacheEntry(search.parent, None))
            rebroadcast.frame = self._framer.emit(WHO_HAS, search.parent)
        if rebroadcast.times > _PROBES or self._blacklist.find(search.parent, None):
            rebroadcast.send()

    def _on_answer(self, frame: "Framer", port: "Any", origin: int, target: int, serial: int, hops: int) -> None:
        for_me = frame.subject == self._id
        if origin == self._id:
            if for_me:
                self._link.send(self._emit(origin, _ANSWER | _HOPS, serial, origin, frame.pack_id(target)))  # an echo
                self._paths.add_path(origin, target, frame.sender, port, hops == 0)
            return
        search = self.heard.find(origin, target)
        if not search or search.serial != serial:
            return
        search.answered = True
        if frame.sender == search.parent:
            self._blacklist.remove(frame.sender, None)
        if for_me and search.answer_hops < 0 and hops < _HOPS:
            self._answer(search, hops + 1, 1)
            self._paths.add_path(origin, target, frame.sender, port, hops == 0)
        elif hops >= search.answer_hops or frame.sender == search.parent:
            # One answer is enough, and this one has come as far as ours.
            search.rebroadcast.stop()
