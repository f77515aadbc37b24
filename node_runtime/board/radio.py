"""The board's radio: a driver, which is built anew when it raises or seems deaf.

A driver is the class `Radio` of a module in `drivers`. It has a `profile` as in `Relay`, the last frame's `rssi`, and
`send`, `receive`, `sleep`, `wake` and `close`. To be waited for, it has a `stream` to poll, or else a `poll_ms`.
"""

import time

from node_runtime.drivers.chip import pause
from node_runtime.portable import const, load
from node_runtime.relay import Restart

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

# A quiet mesh looks the same, but a new driver costs only milliseconds.
_DEAF_MS = const(600_000)
_DEAF_SENDS = const(16)
_MAX_FAULTS = const(5)  # with nothing heard between. Then the whole board restarts
_FAULT_PAUSE_MS = const(2000)


class SupervisedRadio:
    def __init__(self, config: "Any", on_fault: "Callable[[BaseException], object]") -> None:
        self._config, self._on_fault = config, on_fault
        self.rssi: int | None = None
        self._faults = 0
        self._early_frame: Any = None  # a frame that came during `wait`, or just before a `send`
        self._open()
        self.profile: tuple[int, int, bool] = self._driver.profile

    def _open(self) -> None:
        config = self._config
        self._driver = load("drivers." + config["radio"]).Radio(config["id"], **config["options"])
        self._heard_at, self._sends = time.ticks_ms(), 0
        self._poller: Any = None
        if self._driver.stream:
            try:
                select = __import__("select")
            except ImportError:
                return
            self._poller = select.poll()
            self._poller.register(self._driver.stream, select.POLLIN)

    def close(self) -> None:
        """Turn the radio off. One that is left on would acknowledge frames that nobody forwards."""
        try:
            self._driver.close()
        except Exception:  # it is broken, which may be why it is closed
            pass

    def send(self, frame: bytes, port: "Any") -> bool:
        self._early_frame = self.receive()  # a LoRa modem would drop it
        self._sends += 1
        try:
            acknowledged = self._driver.send(frame, port)
        except Exception as error:
            self._recover(error)
            return False
        if acknowledged and port:
            self._heard_at, self._sends, self._faults = time.ticks_ms(), 0, 0
        return bool(acknowledged)

    def receive(self) -> "Any":
        if heard := self._early_frame:
            self._early_frame = None
            return heard
        try:
            heard = self._driver.receive()
        except Exception as error:
            self._recover(error)
        if heard:
            self.rssi, self._heard_at, self._sends, self._faults = self._driver.rssi, time.ticks_ms(), 0, 0
        return heard

    def wait(self, milliseconds: int) -> None:
        """Wait for so long, or until a frame comes. While nothing happens, this allocates nothing."""
        if self._early_frame:
            return
        started = time.ticks_ms()
        if self._sends >= _DEAF_SENDS or not 0 <= time.ticks_diff(started, self._heard_at) < _DEAF_MS:
            self._reopen()
        if self._poller:
            self._poller.poll(milliseconds)
            return
        self._early_frame = self.receive()
        while not self._early_frame and (left_ms := milliseconds - time.ticks_diff(time.ticks_ms(), started)) > 0:
            pause(min(left_ms, self._driver.poll_ms))
            self._early_frame = self.receive()

    def set_awake(self, is_awake: bool) -> None:
        try:
            (self._driver.wake if is_awake else self._driver.sleep)()
        except Exception as error:
            self._recover(error)

    def _recover(self, error: Exception) -> None:
        """Build the driver anew, since it has raised this error."""
        if isinstance(error, MemoryError):  # no fault of the radio's
            raise error
        self._on_fault(error)
        if self._faults == _MAX_FAULTS:
            raise Restart
        self.close()  # now, so that it acknowledges nothing during the pause
        pause(self._faults * _FAULT_PAUSE_MS)
        self._faults += 1
        self._reopen()

    def _reopen(self) -> None:
        self.close()
        try:
            self._open()
        except Exception as error:
            self._on_fault(error)
            raise Restart from None
