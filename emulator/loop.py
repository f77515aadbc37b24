"""SimPy's event loop, timed, and paused now and then to settle finished packets."""

import math
import time
from collections.abc import Sequence

from codec.support.progress import Progress
from emulator.host import Hosted
from emulator.mesh import Mesh
from emulator.traffic import Traffic

_EVENTS_BETWEEN_SWEEPS = 4096
_OPEN_PACKETS = 2048  # beyond those still under way
_STEP_SLOTS = 64


class Loop:
    def __init__(self, mesh: Mesh, progress: Progress, expected: int) -> None:
        self._mesh, self.progress, self._expected = mesh, progress, expected
        self._sweep_at = _OPEN_PACKETS
        self.wall_seconds = 0.0
        self.host_start_us = 0
        self.hosted_us = 0  # for how long the host was at work, once it has finished
        self.hosted = Hosted()

    def power_on(self, nodes: Sequence[int]) -> None:
        for done, node in enumerate(nodes, 1):
            self._mesh.boot(node)
            self.progress("Starting nodes", done, len(nodes))
        for node in nodes:
            self._mesh.start(node)

    def run(self, until_us: int | None) -> None:
        if self.hosted.pass_time and until_us is not None:
            self.hosted.pass_time(max(0, until_us - self._mesh.now_us))
        else:
            self.emulate(until_us)

    def emulate(self, until_us: int | None) -> None:
        mesh = self._mesh
        busy = True
        while busy:
            started = time.perf_counter()
            busy = mesh.run(_EVENTS_BETWEEN_SWEEPS, math.inf if until_us is None else until_us)
            self.wall_seconds += time.perf_counter() - started
            if len(mesh.recorder.tracker.open) > self._sweep_at:
                mesh.sweep()
                self._sweep_at = len(mesh.recorder.tracker.open) + _OPEN_PACKETS
            self.progress("Emulating", mesh.recorder.tracker.sent, max(self._expected, mesh.recorder.tracker.sent, 1))

    def run_to_last_packet(self, traffic: Traffic) -> None:
        mesh = self._mesh
        step_us = _STEP_SLOTS * mesh.medium.radio.slot_ms * 1000
        while traffic.running:
            self.run(int(mesh.env.peek()) + step_us)
        mesh.sweep()
        patience_us = mesh.stack.patience_slots * mesh.medium.radio.slot_ms * 1000
        moved_us = mesh.now_us
        while any(each.counts for each in mesh.recorder.tracker.open.values()) and mesh.now_us - moved_us < patience_us:
            hops = mesh.recorder.hops
            self.run(mesh.now_us + step_us)
            mesh.sweep()
            if mesh.recorder.hops > hops:
                moved_us = mesh.now_us
            step_us += step_us // 8  # a packet may wait for hours, and a sweep visits every node
