"""Everything that is counted during a run."""

import hashlib
from collections import Counter
from collections.abc import Sequence

from emulator.air.medium import EVERYONE
from emulator.record.pcap import Capture
from emulator.record.tracker import Tracker


class Recorder:
    def __init__(self, nodes: int, frame_kinds: Sequence[str], tracker: Tracker, capture: Capture | None) -> None:
        self.tracker, self._capture = tracker, capture
        self.trace = hashlib.sha256()
        self.hops = 0
        self.load = [0] * nodes  # data frames transmitted
        self.frames, self.frame_bytes = dict.fromkeys(frame_kinds, 0), dict.fromkeys(frame_kinds, 0)
        self.drops: Counter[str] = Counter()
        self.last_activity_us = self.end_us = 0
        self.alive_us = [0] * nodes
        self.asleep_us = [0] * nodes
        self.tries: Counter[tuple[int, int]] = Counter()  # frames by sender and addressee. Only with an event log
        self._booted_us: dict[int, int] = {}
        self._asleep_since_us: dict[int, int] = {}

    def booted(self, now_us: int, node: int) -> None:
        self._booted_us[node] = now_us

    def died(self, now_us: int, node: int) -> None:
        self.alive_us[node] += max(now_us - self._booted_us.pop(node), 0)
        self.woke(now_us, node)

    def fell_asleep(self, now_us: int, node: int) -> None:
        self._asleep_since_us[node] = now_us

    def woke(self, now_us: int, node: int) -> None:
        self.asleep_us[node] += now_us - self._asleep_since_us.pop(node, now_us)

    def transmitted(self, now_us: int, sender: int, frame: bytes, kind: str, addressee: int, is_retry: bool) -> None:
        self.frames[kind] += 1
        self.frame_bytes[kind] += len(frame)
        if kind == "data":
            self.load[sender] += 1
        self.last_activity_us = now_us
        self.trace.update(b"%d %d %s" % (now_us, len(frame), frame))
        if self._capture:
            ids = self.tracker.ids
            addressee_id = EVERYONE if addressee == EVERYONE else ids[addressee]
            self._capture.write(max(now_us - self.tracker.start_us, 0), ids[sender], frame, addressee_id, is_retry)

    def hopped(self, packet_id: bytes, sender: int, receiver: int) -> None:
        self.hops += 1
        if flight := self.tracker.open.get(packet_id):
            flight.hop_ends += sender, receiver

    def launched(self, now_us: int, source: int, packet_id: bytes, target: int, reachable: bool, sequence: int) -> None:
        self._trace_event(now_us, source, "sent", packet_id)
        self.tracker.launch(packet_id, source, target, now_us, reachable, sequence)

    def ended(self, now_us: int, node: int, event: str, packet_id: bytes) -> None:
        """Record that a copy of a packet was delivered or dropped."""
        self._trace_event(now_us, node, event, packet_id)
        if event != "delivered":
            self.drops[event] += 1
        self.tracker.note(packet_id, node, event, now_us)

    def _trace_event(self, now_us: int, node: int, event: str, packet_id: bytes) -> None:
        self.last_activity_us = now_us
        self.trace.update(b"%d %d %s %s" % (now_us, node, event.encode(), packet_id))
