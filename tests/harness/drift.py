"""Boards whose crystals are off. The emulator's own clocks are perfect."""

from contextlib import contextmanager
from unittest import mock

from emulator.stacks import managed
from node_runtime.timers import CLOCK_MASK


@contextmanager
def drifting(ppm):
    """Let every second node's clock run fast by so much, and the others' slow, for runs of up to five days."""

    class Board(managed._Board):
        def _own(self, now):
            return round(now * (1 + ppm * (-1) ** self._node / 1e6)) & CLOCK_MASK

        def plug_in(self, firmware):
            super().plug_in(firmware)
            firmware.timers.now = firmware.timers.ticked = self._own(firmware.timers.now)

        def receive(self, frame, port, now):
            super().receive(frame, port, self._own(now))

        def sent(self, acknowledged, now):
            super().sent(acknowledged, self._own(now))

        def tick(self, now):
            return super().tick(self._own(now))

    with mock.patch.object(managed, "_Board", Board):
        yield


def clock_errors(host):
    """Return by how many seconds each living board's clock is ahead of the host's, or None where it is not set."""
    errors = {}
    for name in host.living():
        host.mesh._tick(host.bundle.id_of(name))
        clock = host.node(name).clock
        milliseconds = clock and clock.milliseconds()
        errors[name] = milliseconds and milliseconds / 1000 - host.utc()
    return errors
