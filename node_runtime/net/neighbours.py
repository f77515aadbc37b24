"""A node's neighbours: how they meet, how to reach each, and what to do when one does not answer.

Each failure to reach a neighbour adds to its failure count, and it is left alone for a random back-off that grows with
the count. With enough failures it is *absent*, and packets may go another way. It is still tried after each back-off.
"""

from node_runtime.net.frames import HELLO, WHO_HAS
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    from node_runtime.net.frames import Framer, Packet
    from node_runtime.net.link import Link

# What `choose` and `reach` return when there is no neighbour to send to.
WAIT = const(-1)
ABSENT = const(-2)

ANSWER_SLOTS = const(4)


# What each kind of failure adds to a neighbour's count.
_FRAME_FAILURE = const(1)
_QUERY_FAILURE = const(2)
_RADIO_FAILURE = const(3)  # a radio that acknowledges has tried several times before it reports a failure
_FAILURES_TO_DOUBLE = const(3)  # with fewer, the pauses on a link that is merely poor would grow without bound
_FAILURES_TO_ABSENT = const(11)
# Pauses of up to 1,024 slots: enough for a hundred nodes that cannot sense each other to take turns.
_MAX_FAILURES = const(27)
_MAX_SILENT = const(64)  # more than a queue holds packets, so that none of theirs is forgotten
_MAX_QUERIED = const(32)

_HELLOS = const(3)  # in a round. A neighbour that misses them all may send this node's packets the long way
_HELLO_SLOTS = const(256)
# A neighbour may restart again and again. So a node gives only a few rounds of hellos in a row, and earns more slowly.
_ROUNDS = const(3)
_REFILL_SLOTS = const(16384)


class _Backoff(Timer):
    """It runs while a neighbour is left alone."""

    failures = 0


class Neighbours:
    """The neighbour cache, which maps ids to ports. Until it overflows, it holds every neighbour that was heard."""

    def __init__(self, link: "Link", framer: "Framer", size: int, on_change: "Callable[[], object]") -> None:
        self.ports: dict[int, Any] = {}
        self.silent: dict[int, _Backoff] = {}
        self.asleep: set[int] = set()
        self._link = link
        self._framer = framer
        self._size = size
        self._on_change = on_change
        self.has_overflowed = False
        # Oldest first. MicroPython's dicts keep no order.
        self._port_order: list[int] = []
        self._silent_order: list[int] = []
        self._queried: list[int] = []
        self._query_timer = Timer(link.timers, on_change)

    # What a packet asks

    def choose(self, packet: "Packet") -> int:
        """Return the neighbour to send a packet to now, or WAIT, or ABSENT.

        That is the target if it is a neighbour, and otherwise the table's next hop. This may send a who-has query.
        """
        target, hop = packet.target, packet.hop
        if hop >= 0 and not self._framer.router.takes_shortcuts:
            return self.reach(hop)
        if hop < 0 or target in self.ports:
            next_hop = self.reach(target)
        elif self.has_overflowed or self._is_absent(hop):
            next_hop = self._query_target(packet)
        else:
            return self.reach(hop)
        return self.reach(hop) if next_hop == ABSENT and hop >= 0 else next_hop

    def reach(self, node: int) -> int:
        """Return `node` if a frame may go to it now, or else WAIT or ABSENT. A node without a port is queried."""
        if node in self.asleep:
            return WAIT
        backoff = self.silent.get(node)
        if not (backoff and backoff.running):
            if node in self.ports:
                return node
            self._query(node)
            backoff = self._count_failure(node, _QUERY_FAILURE, ANSWER_SLOTS)
        return ABSENT if backoff.failures >= _FAILURES_TO_ABSENT else WAIT

    def broadcast(self, node: int) -> "Any":
        """Return a neighbour's port, or None. This is the broadcast function that the router takes."""
        return None if self._is_absent(node) else self.ports.get(node)

    def is_gone(self, packet: "Packet") -> bool:
        """Say whether the packet's next hop has been silent for longer than busy air can explain."""
        return self._is_absent(packet.hop if packet.hop >= 0 else packet.target, _MAX_FAILURES)

    def _is_absent(self, node: int, failures: int = _FAILURES_TO_ABSENT) -> bool:
        return node in self.silent and self.silent[node].failures >= failures

    def _query_target(self, packet: "Packet") -> int:
        """Ask whether the target is a neighbour. It most likely is not, so ask once, and for one target at a time."""
        queried, target = self._queried, packet.target
        if packet.target_queried or target in queried:
            return WAIT if self._query_timer.running and queried and target == queried[-1] else ABSENT
        if not self._query_timer.running:
            if len(queried) == _MAX_QUERIED:
                queried.pop(0)
            queried.append(target)
            packet.target_queried = True
            self._query_timer.start(ANSWER_SLOTS * self._link.slot_ms)
            self._query(target)
        return WAIT

    def _query(self, node: int) -> None:
        self._link.send(self._framer.emit(WHO_HAS, node))

    # What is heard on the air

    def learn(self, node: int, port: "Any", wanted: bool = False) -> None:
        """Note a neighbour's port. A full cache takes only nodes that are wanted, so chatter cannot flush it."""
        asked = node in self.silent or node in self._queried
        if node not in self.ports:
            if len(self._port_order) == self._size:
                self.has_overflowed = True
                if not (asked or wanted):
                    return
                self.ports.pop(self._port_order.pop(0), None)
            self._port_order.append(node)
        self.ports[node] = port
        if asked:
            if node in self._queried:
                self._queried.remove(node)
            self.clear_failures(node)
            self._on_change()

    def on_missed(self, node: int) -> None:
        """Count a frame that the neighbour did not acknowledge."""
        self._count_failure(node, _RADIO_FAILURE if self._link.acknowledges else _FRAME_FAILURE, 0)

    def clear_failures(self, node: int) -> None:
        if node in self.silent:
            self.silent.pop(node).stop()

    def _count_failure(self, node: int, failures: int, min_slots: int) -> _Backoff:
        link = self._link
        if node in self._silent_order:
            self._silent_order.remove(node)
        elif len(self._silent_order) == _MAX_SILENT:
            self.clear_failures(self._silent_order.pop(0))
        self._silent_order.append(node)
        if node not in self.silent:
            self.silent[node] = _Backoff(link.timers, self._on_change)
        backoff = self.silent[node]
        backoff.failures = min(backoff.failures + failures, _MAX_FAILURES)
        backoff.start(link.backoff_ms(min_slots, 2 << (backoff.failures // _FAILURES_TO_DOUBLE)))
        return backoff


class NeighbourDiscovery:
    """How neighbours meet: a node that starts asks everyone to say hello. Only `mgmt/watch.py` adds later hellos."""

    def __init__(self, link: "Link", framer: "Framer", node: int) -> None:
        self._link = link
        self.hello = framer.emit(HELLO, node)
        self._hellos_left = _HELLOS
        self._rounds_left = _ROUNDS
        self._timer = Timer(link.timers, self._on_timer)
        self._refill_timer = Timer(link.timers, self._refill)
        link.send(framer.emit(WHO_HAS, node))  # before any other frame, so that neighbours can tell a restart
        self._schedule_hello()

    def answer(self) -> None:
        self._link.send(self.hello)

    def on_neighbour_start(self) -> None:
        """Say hello to a neighbour that has started, unless a round of hellos is under way."""
        if not self._timer.running:
            self._hellos_left = _HELLOS
            self._begin_round()

    def _begin_round(self) -> None:
        if self._hellos_left and self._rounds_left and not self._timer.running:
            self._rounds_left -= 1
            self._schedule_hello()
        if self._rounds_left < _ROUNDS and not self._refill_timer.running:
            self._refill_timer.start(_REFILL_SLOTS * self._link.slot_ms)

    def _refill(self) -> None:
        self._rounds_left += 1
        self._begin_round()

    def _schedule_hello(self) -> None:
        self._timer.start(self._link.backoff_ms(0, _HELLO_SLOTS))

    def _on_timer(self) -> None:
        self._hellos_left -= 1
        if self._hellos_left:
            self._schedule_hello()
        self.answer()
