"""What the shell needs of the processor. The unix port has none of it, and makes do."""

import os
import time
from hashlib import sha256

from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

try:
    _machine: "Any" = __import__("machine")
except ImportError:  # CPython
    _machine = None

_LIMIT_MS = const(8000)  # an RP2040 counts no further
_LOOK_MS = const(500)


def serial() -> bytes:
    """Two bytes that tell this chip from most others; or none."""
    return sha256(_machine.unique_id()).digest()[:2] if hasattr(_machine, "unique_id") else b""


def reset() -> None:
    """Returns only where there is no reset. Then the shell starts again by itself."""
    if hasattr(_machine, "reset"):
        _machine.reset()


class Watchdog:
    """Ends a hang. A chip's cannot be stopped, so it must be fed until the next reset."""

    def __init__(self, armed: bool) -> None:
        self.has_bitten = False
        self.longest_nap_ms = _LIMIT_MS // 2 if armed else 3_600_000  # an RP2040 sleeps for 71 minutes at most
        self._hungry_ms = 0
        self._chip = _machine.WDT(timeout=_LIMIT_MS) if armed and hasattr(_machine, "WDT") else None
        if armed and not self._chip:
            __import__("_thread").start_new_thread(self._watch, ())

    def feed(self) -> None:
        self._hungry_ms = 0
        if self._chip:
            self._chip.feed()

    def stop(self) -> None:
        self._hungry_ms = -1

    def _watch(self) -> None:
        while 0 <= self._hungry_ms < _LIMIT_MS:
            self._hungry_ms += _LOOK_MS
            time.sleep_ms(_LOOK_MS)
        if self._hungry_ms > 0:
            self.has_bitten = True
            getattr(os, "system")("(sleep 0.2; kill -INT $PPID) &")  # noqa: B009  later, as `system` ignores the signal
