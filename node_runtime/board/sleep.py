"""A leaf's board between its wakes: the radio off, and the processor in light sleep."""

import time

from node_runtime.board.loop import now
from node_runtime.drivers.chip import watchdog

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.relay import Relay

_AWAKE_AT_FIRST_MS = 10_000  # for mpremote, since a sleeping processor is deaf to its serial port
_STARTED = time.ticks_ms()

try:
    from machine import lightsleep
except ImportError:  # the unix port
    lightsleep = time.sleep_ms  # type: ignore[assignment]


def light_sleep(node: "Relay", radio: "Any") -> None:
    radio.set_awake(False)
    try:
        wait_ms = node.tick(now())
        while wait_ms and node.link.asleep:
            if 0 <= time.ticks_diff(time.ticks_ms(), _STARTED) < _AWAKE_AT_FIRST_MS:
                time.sleep_ms(1)
            else:
                lightsleep(min(wait_ms, watchdog.max_sleep_ms))
            watchdog.feed()
            wait_ms = node.tick(now())
    finally:
        radio.set_awake(True)
