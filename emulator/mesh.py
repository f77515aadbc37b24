"""The shell round every node's firmware: it feeds them frames and time, and watches what they do."""

import hashlib
from collections import Counter
from functools import partial
from random import Random
from typing import Any

import numpy as np
import simpy
from scipy.sparse.csgraph import connected_components

from codec.bundle import Bundle
from codec.frame import FrameType, link_header_bytes, packet_key_bytes
from codec.label import NODE_ID_OFFSET, id_bits
from codec.support.arrays import Ints
from emulator.engines import Engine, Running
from emulator.medium import EVERYONE, IdealMedium, call_later
from emulator.pcap import Capture
from emulator.tracker import Tracker
from node_runtime.bits import Reader

_CLOCK_MASK = (1 << 29) - 1


class Mesh:
    medium: IdealMedium

    def __init__(
        self,
        env: simpy.Environment,
        bundle: Bundle,
        engine: Engine,
        tracker: Tracker,
        rng: Random,
        capture: Capture | None,
    ) -> None:
        self.env, self.bundle, self.engine, self.tracker, self.capture = env, bundle, engine, tracker, capture
        self._rng, self._size = rng, len(bundle)
        self.alive = [False] * self._size
        self.active = 0  # whose firmware ran last, to blame for a crash
        self._nodes: dict[int, Running] = {}
        self._wakes_us: dict[int, int] = {}
        self._parts: Ints | None = None

        # Node r calls its neighbour s by the port (shuffled[s] + salt[r]) % n + 1, which needs no table per link.
        self._shuffled = rng.sample(range(self._size), self._size)
        self._unshuffled = np.argsort(self._shuffled).tolist()
        self._salt = [rng.randrange(self._size) for _ in range(self._size)]

        self._key_bytes = packet_key_bytes(self._size)
        self._key = slice(link_header_bytes(self._size), link_header_bytes(self._size) + self._key_bytes)
        self.trace = hashlib.sha256()
        self.hops = 0
        self.load = [0] * self._size  # data frames transmitted
        self.frames, self.frame_bytes = [0] * len(FrameType), [0] * len(FrameType)
        self.drops: Counter[str] = Counter()
        self._active_us: float = 0
        self.end_us = 0
        self.down_us = [0] * self._size
        self._down_since: dict[int, int] = {}

    @property
    def now_us(self) -> int:
        return int(self.env.now)

    @property
    def _now_ms(self) -> int:
        return int(self.env.now) // 1000 & _CLOCK_MASK

    # Life and death

    def boot(self, node: int) -> None:
        self.active, self.alive[node], self._parts = node, True, None
        self.down_us[node] += self.now_us - self._down_since.pop(node, self.now_us)
        self._nodes[node] = self.engine.boot(
            node, self._rng.getrandbits(24), self._now_ms, partial(self._observe, node)
        )
        self._serve(node)

    def start_application(self, node: int) -> None:
        self.active = node
        self.engine.start_application(node, self._now_ms)
        self._nodes[node].retimed = True
        self._serve(node)

    def kill(self, node: int, reason: str = "node_died") -> None:
        if self.alive[node]:
            self.active = node
            for packet in self.engine.held(node):
                self.tracker.note(packet[: self._key_bytes], node, reason, self.now_us)
            self.alive[node], self._parts, self._down_since[node] = False, None, self.now_us
            self.medium.silence(node)

    def finish(self, *, at_last_activity: bool) -> None:
        """Stop every node, and settle the packets that are still under way.

        Timers that merely expire can run long after the last frame, and that silence should cost no energy.
        """
        longest_frame_us = self.medium.radio.airtime_us(self.medium.radio.frame_bytes)
        self.end_us = (
            min(self.now_us, max(int(self._active_us) + longest_frame_us, self.tracker.start_us))
            if at_last_activity
            else self.now_us
        )
        for node in range(self._size):
            self.kill(node, "unfinished")
            self.down_us[node] += max(self.end_us - self._down_since[node], 0)
        self.tracker.sweep(set())

    def sweep(self) -> None:
        held = {frame[self._key] for frame in self.medium.queued()}
        for node in np.flatnonzero(self.alive).tolist():
            held.update(packet[: self._key_bytes] for packet in self.engine.held(node))
        self.tracker.sweep(held)

    def _connected(self, source: int, target: int) -> bool:
        if self._parts is None:
            living = np.flatnonzero(self.alive)
            self._parts = np.full(self._size, -1)
            self._parts[living] = connected_components(self.bundle.costs[living][:, living], directed=False)[1]
        return target < self._size and bool(self._parts[source] == self._parts[target] >= 0)

    # Traffic

    def send(self, source: int, target: int, payload: bytes, reply: bool) -> None:
        if not self.alive[source]:
            self.tracker.launch(b"dead source %d" % self.tracker.sent, source, target, self.now_us, reachable=False)
            return
        self.active = source
        self._tick(source)
        self._nodes[source].send(self.bundle.address(target), payload, reply)
        self._serve(source)

    def _observe(self, node: int, event: str, packet: bytes) -> None:
        key = packet[: self._key_bytes]
        self._active_us = self.env.now
        self.trace.update(b"%d %d %s %s" % (self.now_us, node, event.encode(), key))
        if event == "sent":
            address = Reader(packet[self._key_bytes :])
            address.at = NODE_ID_OFFSET
            target = address.take(id_bits(self._size))
            self.tracker.launch(key, node, min(target, self._size - 1), self.now_us, self._connected(node, target))
            return
        if event != "delivered":
            self.drops[event] += 1
        if key in self.tracker.open:
            self.tracker.note(key, node, event, self.now_us)

    # Called by the medium

    def on_air(self, sender: int, frame: bytes, addressee: int) -> None:
        kind = frame[0] & 7
        self.frames[kind] += 1
        self.frame_bytes[kind] += len(frame)
        self.load[sender] += addressee != EVERYONE
        self._active_us = now = self.env.now
        self.trace.update(b"%d %d %s" % (now, len(frame), frame))
        if self.capture:
            self.capture.write(self.now_us, sender, frame, addressee)

    def hear(self, receiver: int, sender: int, frame: bytes, addressee: int) -> None:
        if receiver == addressee:
            self.hops += 1
            self.tracker.open[frame[self._key]].came_from.setdefault(receiver, sender)
        self.active, firmware = receiver, self._nodes[receiver]
        port = (self._shuffled[sender] + self._salt[receiver]) % self._size + 1
        firmware.receive(frame, port, self._now_ms)
        if firmware.outbox or firmware.retimed:
            self._serve(receiver)

    def sent(self, sender: int, acknowledged: bool) -> None:
        self.active, firmware = sender, self._nodes[sender]
        firmware.sent(acknowledged, self._now_ms)
        if firmware.outbox or firmware.retimed:
            self._serve(sender)

    # The shell's duties

    def _serve(self, node: int) -> None:
        firmware = self._nodes[node]
        if firmware.retimed:
            self._tick(node)
        while firmware.outbox:
            frame, port = firmware.outbox.pop(0)
            addressee = self._unshuffled[(port - 1 - self._salt[node]) % self._size] if port else EVERYONE
            self.medium.send(node, frame, addressee)

    def _tick(self, node: int) -> None:
        wait_ms = self._nodes[node].tick(self._now_ms)
        if wait_ms is not None:
            wake_us = max((self.now_us // 1000 + wait_ms) * 1000, self.now_us + 1)
            if wake_us < self._wakes_us.get(node, wake_us + 1):
                self._wakes_us[node] = wake_us
                call_later(self.env, wake_us - self.now_us, self._wake, node)

    def _wake(self, event: Any) -> None:
        node = event.value
        if self._wakes_us.get(node) == self.now_us:  # else an earlier wake took its place
            del self._wakes_us[node]
            if self.alive[node]:
                self.active = node
                self._tick(node)
                self._serve(node)
