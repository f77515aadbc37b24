"""What the shell needs of the processor. The unix port has little of it, and makes do."""

import gc
import sys
import time
from hashlib import sha256

from node_runtime.portable import OFTEN_BYTES, const, load

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

SHORTEST_LIMIT_MS = const(8000)  # an RP2040's watchdog counts no further. From 1.29, an RP2350's counts twice that
HANG_MS = const(30_000)
REPL_MS = const(3_600_000)  # for a person or mpremote. Then the board goes back to work
_AMPLE_BYTES = const(49_152)  # of unused heap
_FEWEST_BYTES = const(3072)  # between two collections
_MAX_DISCARDED = const(4096)


def _machine() -> "Any":
    return __import__("machine")


def serial_number() -> bytes:
    """Return two bytes that tell this chip from most others, or none if it has no unique id."""
    return sha256(_machine().unique_id()).digest()[:2] if hasattr(_machine(), "unique_id") else b""


def _system_regions() -> "Any":
    """Return the size, the free bytes and the largest gap of each region of an ESP32's system heap."""
    if sys.platform != "esp32":  # an import that fails would search the file system each time
        return ()
    esp32 = __import__("esp32")
    return esp32.idf_heap_info(esp32.HEAP_DATA)


def system_free_bytes() -> int:
    """Return the free bytes of the ESP-IDF's heap, which the Wi-Fi lives on, or 0 on any chip but an ESP32."""
    return sum(region[1] for region in _system_regions())


def pace_collections() -> None:
    """End the frequent collections of main.py or `collect_often`, but still collect long before the heap is full.

    With no limit, the objects that live long would end up all over the heap, and leave no large gap.
    """
    if gc.threshold() <= OFTEN_BYTES:
        gc.collect()
        growth = max([region[2] for region in _system_regions()] or [0])  # which an ESP32 counts as free
        free = gc.mem_free() - growth
        gc.threshold(max(free // 3, free - _AMPLE_BYTES, _FEWEST_BYTES))


def reset() -> None:
    """Reset the chip. This returns only where there is no reset, and then the shell starts again by itself."""
    if hasattr(_machine(), "reset"):
        _machine().reset()


class _Watchdog:
    """Ends a hang with a reset. MicroPython has no call that stops a chip's."""

    def __init__(self) -> None:
        self.max_sleep_ms = SHORTEST_LIMIT_MS // 2
        self._timer: Any = None
        self._input: Any = None  # it polls the serial port
        self.keeps_input = False  # for a gateway or an application that reads it
        self.check_deadline: Callable[[], None] | None = None  # the loader's, during the firmware's test boot

    def arm(self, wanted_ms: int) -> None:
        """Start the watchdog with this limit, or with the longest that the chip can count."""
        for limit_ms in (wanted_ms, 2 * SHORTEST_LIMIT_MS, SHORTEST_LIMIT_MS):
            try:
                module = _machine() if hasattr(_machine(), "WDT") else load("drivers.unix_watchdog")
                self._timer = module.WDT(timeout=limit_ms)
            except (ValueError, ImportError):  # too long; or there is neither
                continue
            self.max_sleep_ms = limit_ms // 2
            return

    def feed(self) -> None:
        if self.check_deadline:
            self.check_deadline()
        if self._timer is not None:
            self._timer.feed()
        left = 0 if self.keeps_input or not self._input else _MAX_DISCARDED
        while left and self._has_input():
            getattr(sys.stdin, "buffer").read(1)  # noqa: B009  the stubs lack it
            left -= 1

    def discard_input(self) -> None:
        """From now on, empty the serial port at each feed. With a full buffer, a USB board would never see Ctrl-C."""
        try:
            select = __import__("select")
        except ImportError:
            return
        if hasattr(_machine(), "reset"):  # the unix port's input is its user's terminal
            self._input = select.poll()
            self._input.register(sys.stdin, select.POLLIN)

    def leave_input_to(self, application: bytes) -> None:
        """Keep the input if an application with this source reads it."""
        if b"stdin" in application or b"input(" in application:
            self.keeps_input = True

    def _has_input(self) -> bool:
        for _ in self._input.ipoll(0):
            return True
        return False

    def is_firing(self) -> bool:
        """Say whether a KeyboardInterrupt is the watchdog's. The unix port has no reset, so its watchdog raises one."""
        return getattr(self._timer, "is_firing", False)

    def has_fired(self) -> bool:
        """Say whether the watchdog caused this start. An RP2 says so of any reset that a program asked for, too."""
        machine = _machine()
        return self.is_firing() or (hasattr(machine, "WDT_RESET") and machine.reset_cause() == machine.WDT_RESET)


watchdog = _Watchdog()


def pause(milliseconds: int) -> None:
    """Sleep, and keep the watchdog fed."""
    while milliseconds > 0:
        sleep_ms = min(milliseconds, watchdog.max_sleep_ms)
        time.sleep_ms(sleep_ms)
        milliseconds -= sleep_ms
        watchdog.feed()
