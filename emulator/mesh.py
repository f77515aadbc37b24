"""The shell round every node: it feeds them frames and time, and tells the recorder what they do."""

import math
from collections.abc import Callable
from functools import partial
from random import Random
from typing import Any

import numpy as np
import simpy

from codec.support.arrays import Flags
from emulator.air.medium import EVERYONE, Medium, Stations, call_later
from emulator.air.reach import Reach
from emulator.engines.engine import Running
from emulator.record.recorder import Recorder
from emulator.stacks.stack import Stack
from node_runtime.timers import CLOCK_MASK


class Mesh:
    def __init__(
        self, is_leaf: Flags, stack: Stack, medium: Callable[[Stations], Medium], recorder: Recorder, rng: Random
    ) -> None:
        size = len(is_leaf)
        self.env = simpy.Environment()
        self.size, self.stack, self.recorder, self._rng = size, stack, recorder, rng
        self.now_us = self._now_ms = 0
        self.alive, self.listening = [False] * size, [False] * size
        self.medium = medium(self)
        self.active = 0  # whose firmware ran last, to blame for a crash
        self._nodes: dict[int, Running] = {}
        self._wakes_us: list[list[int]] = [[] for _ in range(size)]  # in SimPy's queue, latest first
        self._is_leaf = is_leaf
        self.may_sleep: list[bool] = is_leaf.tolist()
        self._reach: Reach | None = None
        self._generating = False

        # Node r calls its neighbour s by the port (shuffled[s] + salt[r]) % n + 1, which needs no table per link.
        self._shuffled = rng.sample(range(size), size)
        self._unshuffled = np.argsort(self._shuffled).tolist()
        self._salt = [rng.randrange(size) for _ in range(size)]

    def run(self, events: int, until_us: float) -> bool:
        """Handle at most `events` events that are due before `until_us`. Return False once none is left."""
        env = self.env
        for _ in range(events):
            next_us = env.peek()
            if next_us >= until_us:
                if env.now < until_us < math.inf:
                    env.run(until_us)
                self._set_clock(env.now)
                return False
            self._set_clock(next_us)
            env.step()
        return True

    def _set_clock(self, now_us: float) -> None:
        self.now_us = int(now_us)
        self._now_ms = self.now_us // 1000 & CLOCK_MASK

    # Life and death

    def boot(self, node: int) -> None:
        self.active = node
        self.alive[node] = self.listening[node] = True
        self.forget_reach()
        self.recorder.booted(self.now_us, node)
        self._nodes[node] = self.stack.boot(node, self._rng.getrandbits(24), self.now_us, partial(self.observe, node))

    def start(self, node: int) -> None:
        """Start a node's application. This is apart from `boot`, so that its first packets find the others alive."""
        self.active = node
        self.stack.start(node)
        self.serve(node)

    def kill(self, node: int) -> None:
        if self.alive[node]:
            self.stop(node, "node_died", self.now_us)

    def finish(self, *, at_last_activity: bool) -> None:
        """Stop every node, and settle the packets that are still under way.

        Timers that merely expire can run long after the last frame, and that silence should cost no energy.
        """
        recorder, radio = self.recorder, self.medium.radio
        quiet_us = max(recorder.last_activity_us + radio.airtime_us(radio.frame_bytes), recorder.tracker.start_us)
        recorder.end_us = min(self.now_us, quiet_us) if at_last_activity else self.now_us
        for node in self.living():
            self.stop(node, "unfinished", recorder.end_us)
        recorder.tracker.sweep(set())

    def stop(self, node: int, reason: str, now_us: int) -> None:
        self.active = node
        for packet_id in self.stack.held(node):
            self.recorder.tracker.note(packet_id, node, reason, now_us)
        self.recorder.died(now_us, node)
        self.alive[node] = self.listening[node] = False
        self.forget_reach()
        self.medium.silence(node)

    def living(self) -> list[int]:
        return [node for node, alive in enumerate(self.alive) if alive]

    def sweep(self) -> None:
        held = {self.stack.packet_id_in(frame) for frame in self.medium.queued()}
        for node in self.living():
            self.active = node
            held.update(self.stack.held(node))
        self.recorder.tracker.sweep(held)

    def forget_reach(self) -> None:
        self._reach = None

    def _connected(self, source: int, target: int) -> bool:
        self._reach = self._reach or Reach(self.medium.channel.links, self.alive, self._is_leaf)
        return target < self.size and self._reach.joins(source, target)

    # Traffic

    def send(self, source: int, target: int, payload: bytes, reply: bool) -> None:
        address = self.stack.address(source, target) if self.alive[source] else b""
        if not address:
            self.cannot_send(source, target)
            return
        self.active = source
        self._tick(source)
        self._generating = True
        self._nodes[source].send(address, payload, reply)
        self._generating = False
        self.serve(source)

    def cannot_send(self, source: int, target: int) -> bytes:
        """Count a packet whose source is dead, or has no address for it. Return an id that stands for its own."""
        tracker = self.recorder.tracker
        packet_id = b"unsent %d" % tracker.sent
        tracker.launch(packet_id, source, target, self.now_us, False, None)
        return packet_id

    def feed(self, node: int, port: Callable[[int, bytes], bytes], data: bytes) -> bytes:
        """Give a node bytes from outside the mesh, and return its answer."""
        if not self.alive[node]:
            return b""
        self.active = node
        self._tick(node)
        answer = port(node, data)
        self.serve(node)
        return answer

    def observe(self, node: int, event: str, packet_id: bytes, other: int) -> None:
        if event == "sent":
            target, reachable = min(other, self.size - 1), self._connected(node, other)
            self.recorder.launched(self.now_us, node, packet_id, target, reachable, self.stack.sequence_in(packet_id))
        elif event == "sent_for_host":
            self.recorder.tracker.overlook(packet_id, node)
        elif event == "relayed":
            self.recorder.hopped(packet_id, other, node)
        else:
            self.recorder.ended(self.now_us, node, event, packet_id)
            # Generated traffic cannot try again, so it is lost.
            if event == "queue_full" and not self._generating and self.stack.is_refusing(node):
                self.recorder.tracker.withdraw_if_refused(packet_id, node)

    def note(self, node: int, packet_id: bytes, text: str) -> None:
        """Do nothing with a protocol's remark on a packet, since there is no event log."""

    # Called by the medium

    def on_air(self, sender: int, frame: bytes, addressee: int, is_retry: bool) -> None:
        self.recorder.transmitted(self.now_us, sender, frame, self.stack.kind_of(frame), addressee, is_retry)

    def missed(self, sender: int, frame: bytes, addressee: int, reason: str) -> None:
        """Do nothing, since the sender finds out by itself."""

    def hear(self, receiver: int, sender: int, frame: bytes, addressee: int) -> None:
        if receiver == addressee:
            packet_id = self.stack.packet_id_in(frame)
            if packet_id:
                self.recorder.hopped(packet_id, sender, receiver)
        self.active = receiver
        firmware = self._nodes[receiver]
        port = (self._shuffled[sender] + self._salt[receiver]) % self.size + 1  # `port`, without the cost of a call
        firmware.receive(frame, port, self._now_ms)
        if firmware.outbox or firmware.timers.retimed:
            self.serve(receiver)

    def sent(self, sender: int, acknowledged: bool) -> None:
        self.active = sender
        firmware = self._nodes[sender]
        firmware.sent(acknowledged, self._now_ms)
        if firmware.outbox or firmware.timers.retimed:
            self.serve(sender)

    # Timers and outboxes

    def serve(self, node: int) -> None:
        firmware = self._nodes[node]
        if firmware.timers.retimed:
            self._tick(node)
        if self.may_sleep[node] and firmware.link.asleep == self.listening[node]:
            self.listening[node] = not firmware.link.asleep
            if self.listening[node]:
                self.recorder.woke(self.now_us, node)
            else:
                self.recorder.fell_asleep(self.now_us, node)
        while firmware.outbox:
            frame, port = firmware.outbox.pop(0)
            self.medium.send(node, frame, self.behind(node, port) if port else EVERYONE)

    def port(self, node: int, neighbour: int) -> int:
        return (self._shuffled[neighbour] + self._salt[node]) % self.size + 1

    def behind(self, node: int, port: int) -> int:
        neighbour: int = self._unshuffled[(port - 1 - self._salt[node]) % self.size]
        return neighbour

    def _tick(self, node: int) -> None:
        wait_ms = self._nodes[node].tick(self._now_ms)
        if wait_ms is not None:
            wake_us = max((self.now_us // 1000 + wait_ms) * 1000, self.now_us + 1)
            pending = self._wakes_us[node]
            if not pending or wake_us < pending[-1]:  # else an earlier wake will ask again
                pending.append(wake_us)
                call_later(self.env, wake_us - self.now_us, self._wake, node)

    def _wake(self, event: Any) -> None:
        node = event.value
        self._wakes_us[node].pop()
        if self.alive[node]:
            self.active = node
            self._tick(node)
            self.serve(node)
