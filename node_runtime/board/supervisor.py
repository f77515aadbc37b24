"""Keeping a board's node running: what an error leads to."""

import sys

from node_runtime.board.storage import Store, read
from node_runtime.boot import BootLog
from node_runtime.drivers.chip import REPL_MS, SHORTEST_LIMIT_MS, pause, reset, system_free_bytes, watchdog
from node_runtime.portable import const, load, load_briefly
from node_runtime.relay import Relay, Restart
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.boot import Firmware

_HEALTHY_MS = const(600_000)
_FIRST_RETRY_MS = const(1000)
_RETRIES_BEFORE_RESET = const(7)  # each waits twice as long


class Supervisor:
    def __init__(self, home: str, firmware_id: str) -> None:
        self.home, self.firmware_id, self.store, self.name = home, firmware_id, Store(home), ""
        self.boot_log = BootLog(self.store, system_free_bytes)
        self._firmware: Any = None
        self.failed_starts = 0

    def has_new_firmware(self) -> bool:
        """Say whether one waits for its test boot. Only where there is no reset does the board still run by then."""
        try:
            return bool(read(self.home + "/firmware/test"))  # as the loader does, since a power cut can leave it empty
        except OSError:
            return False

    def get_disk(self) -> "Any":
        return load("board.disk").Disk(self.home, self.firmware_id)

    def read_app(self) -> bytes:
        return read(self.home + "/app.py")

    def take(self, firmware: "Firmware") -> "Any":
        """Look after a firmware that has started, and return its node. On a gateway, `console` is its serial port."""
        self.console = load("board.console").Console(firmware.host.serial) if firmware.host else None
        self._health_timer = Timer(firmware.node.timers, self._on_health)
        self._health_timer.start(_HEALTHY_MS)
        watchdog.keeps_input = bool(self.console)
        if firmware.banks.in_test_boot or watchdog.check_deadline:
            watchdog.arm(SHORTEST_LIMIT_MS)
        self._app_is_due = type(firmware.node) is not Relay
        self._firmware = firmware  # last, since an error before this is a failed start
        return firmware.node

    def _on_health(self) -> None:
        self._health_timer.start(_HEALTHY_MS)
        self.boot_log.hangs = 0
        self.boot_log.save()

    def on_loop(self) -> None:
        """Feed the watchdog, and start the application at the main loop's first turn."""
        watchdog.feed()
        if self._app_is_due:
            self._app_is_due = False
            load_briefly("board.start").start_application(self._firmware.node, self._firmware.banks)

    # Errors

    def on_radio_fault(self, error: BaseException) -> None:
        if watchdog.check_deadline:
            raise error
        self._report(error, "rebuilds its radio")

    def _report(self, error: BaseException, consequence: str) -> None:
        print("hoplabel: node", self.name, consequence, "after this error:")
        self._note(error)

    def _note(self, error: BaseException) -> None:
        try:
            self.boot_log.note(load_briefly("board.tracebacks").report_error(error))
        except (MemoryError, OSError, RuntimeError):  # no heap, file or stack is left to look the names up
            sys.print_exception(error)
            self.boot_log.note(error)

    def goes_on_after(self, error: BaseException) -> bool:
        """Report an error from the main loop, and say whether the loop should go on."""
        if isinstance(error, (Restart, KeyboardInterrupt)) or watchdog.check_deadline:
            return False
        in_test_boot = self._firmware.banks.in_test_boot
        self._report(error, "drops its new application" if in_test_boot else "goes on")
        return not in_test_boot

    def restart_after(self, error: BaseException) -> None:
        """Restart the board. On a chip this does not return, unless the start had failed and is to be tried again."""
        has_run = bool(self._firmware)
        if has_run:
            self._firmware.shut_down()
        self._firmware, watchdog.keeps_input = None, False
        if watchdog.check_deadline:
            self.boot_log.note_clean_stop()
            raise error
        if isinstance(error, KeyboardInterrupt):
            if not watchdog.is_firing():
                raise error
            print("hoplabel: it hung here:")
            load_briefly("board.tracebacks").report_error(error)
            return
        if not has_run:
            print("hoplabel: cannot start, and will try again:")
            self._note(error)
        self.boot_log.note_clean_stop()
        self.failed_starts = 0 if has_run else self.failed_starts + 1
        if self.failed_starts:
            pause(_FIRST_RETRY_MS << ((self.failed_starts - 1) % _RETRIES_BEFORE_RESET))
        if self.failed_starts % _RETRIES_BEFORE_RESET == 0:
            reset()

    def yield_to_the_repl(self) -> None:
        watchdog.arm(REPL_MS)
        self.boot_log.note_clean_stop()
