"""A relay beside leaves keeps their packets in its queue, and hands them over when a leaf says hello."""

from node_runtime.net.frames import HELLO
from node_runtime.net.neighbours import ANSWER_SLOTS
from node_runtime.net.polling import LISTEN_SLOTS, poll_interval_ms
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.net.forwarder import Forwarder
    from node_runtime.net.frames import Framer, Packet

_MAX_KEPT = const(32)
_POLLS_KEPT = const(12)  # since a hello can be missed


class Service:
    def __init__(self, forwarder: "Forwarder") -> None:
        self._forwarder, self._link = forwarder, forwarder.link
        self._asleep = forwarder.neighbours.asleep
        self._hand_over_timer = Timer(self._link.timers, forwarder.advance)
        self.on_new_table()

    def on_new_table(self) -> None:
        table: Any = self._forwarder.framer.router.table
        self._leaves = table.leaves
        self._asleep.clear()
        self._asleep.update(self._leaves)

    def _fall_asleep(self, leaf: int) -> None:
        self._asleep.update(each for each in self._leaves if each == leaf)  # a new table may have come meanwhile

    def on_waiting(self, packet: "Packet") -> None:
        if packet.hop not in self._asleep:
            return
        timers = self._link.timers
        if packet.mailbox_since < 0:
            if not self._make_room(packet.hop):
                packet.stuck = True  # so it waits as long as any packet, and makes room for others
                return
            packet.mailbox_since = packet.accepted_at
        if timers.since(packet.mailbox_since) < _POLLS_KEPT * poll_interval_ms(self._link.slot_ms):
            packet.accepted_at = timers.now

    def _make_room(self, leaf: int) -> bool:
        """Say whether one more packet can be kept. In a full mailbox the leaf with the most loses one."""
        kept = [packet for packet in self._forwarder.queue if packet.mailbox_since >= 0]
        if len(kept) < _MAX_KEPT:
            return True
        leaves = [packet.hop for packet in kept]
        fullest = max(leaves, key=leaves.count)
        if leaves.count(fullest) <= leaves.count(leaf) + 1:
            return False
        kept[leaves.index(fullest)].mailbox_since = -1
        return True

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        leaf, link = frame.sender, self._link
        if frame.kind != HELLO or leaf not in self._asleep:
            return
        # It stays out of `asleep` until this timer ends, so there is one timer at most for each leaf.
        Timer(link.timers, lambda: self._fall_asleep(leaf)).start((LISTEN_SLOTS - 1) * link.slot_ms)
        self._asleep.remove(leaf)
        if any(packet.hop == leaf for packet in self._forwarder.queue):
            self._hand_over_timer.start(link.backoff_ms(0, ANSWER_SLOTS))  # other relays may have packets for it too
            self._forwarder.neighbours.learn(leaf, port, True)
