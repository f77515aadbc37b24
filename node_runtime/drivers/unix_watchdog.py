"""`machine.WDT` for the unix port. It cannot reset, so it interrupts the main thread.

As on a chip, there is only one, however often it is made.
"""

import _thread
import os
import time

from node_runtime.portable import const

_CHECK_MS = const(500)


class WDT:
    timeout_ms = left_ms = 0
    is_firing = False

    def __init__(self, timeout: int) -> None:
        is_first = not WDT.timeout_ms
        WDT.left_ms, WDT.timeout_ms, WDT.is_firing = timeout, timeout, False
        if is_first:
            _thread.start_new_thread(_watch, ())

    def feed(self) -> None:
        WDT.left_ms = WDT.timeout_ms


def _watch() -> None:
    while True:
        time.sleep_ms(_CHECK_MS)
        WDT.left_ms -= _CHECK_MS
        if WDT.left_ms < 0 and not WDT.is_firing:
            WDT.is_firing = True
            getattr(os, "system")("(sleep 0.2; kill -INT $PPID) &")  # noqa: B009  later, as `system` ignores the signal
