"""Starting a board's node and its application, and deciding what an error leads to."""

import json
import os
import sys

from node_runtime.board.storage import Store, read, read_key
from node_runtime.boot import BootLog, Firmware
from node_runtime.drivers.chip import SHORTEST_LIMIT_MS, pause, reset, serial_number, watchdog
from node_runtime.mgmt.banks import BankStore
from node_runtime.portable import const, load
from node_runtime.relay import Relay, Restart
from node_runtime.routing.router import Router
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

_HANG_MS = const(30_000)
_REPL_MS = const(3_600_000)  # for a person or mpremote. Then the board goes back to work
_MAX_HANGS = const(3)
_HEALTHY_MS = const(600_000)
_FIRST_RETRY_MS = const(1000)
_RETRIES_BEFORE_RESET = const(7)  # each waits twice as long
_ENOENT = const(2)


class DamageError(Exception):
    """A board's files are damaged, and only flashing mends that."""


class Supervisor:
    def __init__(self, home: str, firmware_id: str) -> None:
        self._home, self._firmware_id, self._store = home, firmware_id, Store(home)
        self._boot_log = BootLog(self._store)
        self._firmware: Any = None
        self._failed_starts = 0

    def has_new_firmware(self) -> bool:
        """Say whether one waits for its test boot. Only where there is no reset does the board still run by then."""
        try:
            return bool(read(self._home + "/firmware/test"))  # as the loader does, since a power cut can leave it empty
        except OSError:
            return False

    def _get_disk(self) -> "Any":
        return load("board.disk").Disk(self._home, self._firmware_id)

    def prepare(self) -> "Any":
        """Read the files, arm the watchdog, and return what the radio's driver needs of node.json."""
        home, boot_log, what = self._home, self._boot_log, "node.json"
        try:
            self._config = config = json.loads(read(home + "/node.json"))
            what = "key"
            self._key = read_key(home + "/key.bin", config["key_check"])
            self._update_key = read_key(home + "/update-key.bin", config["update_check"])
            what = "label"
            label = read(home + "/label.bin")
            Router(label)
        except (ValueError, KeyError, OSError) as error:
            if isinstance(error, OSError) and error.errno != _ENOENT:
                raise
            raise DamageError(f"damaged {what}, not forwarding: {error}") from None
        if boot_log.is_running and watchdog.has_fired():
            boot_log.hangs += 1
            boot_log.note("it hung, and the watchdog restarted it")
        elif not self._failed_starts:
            boot_log.hangs = 0
        boot_log.is_running = False
        watchdog.arm(_HANG_MS)
        self._seed = int.from_bytes(os.urandom(3), "big")
        self._banks = BankStore(config, label, self._store, lambda: read(home + "/app.py"), self._seed)
        config["id"] = self._banks.radio_id(config["id"])
        config["firmware"] = self._firmware_id or config["firmware"]
        return config

    def start(self, radio: "tuple[int, int, bool]", now: int) -> "Any":
        """Start the firmware, and return its node. On a gateway, `console` is then its serial port."""
        banks, boot_log, seed = self._banks, self._boot_log, self._seed
        self._app_is_due = bool(banks.apps[0]) and boot_log.hangs < _MAX_HANGS
        if banks.apps[0] and not self._app_is_due:
            boot_log.note("it kept hanging, so it runs without its application")
        node_type = load("node").Node if self._app_is_due else Relay
        options = {"radio": radio, "seed": seed, "now": now, "key": self._key, "duty": self._config["duty"]}
        firmware = Firmware(node_type, banks, boot_log, self._update_key, serial_number(), self._get_disk, **options)
        node = firmware.node
        self.console = load("board.console").Console(firmware.host.serial) if firmware.host else None
        self._health_timer = Timer(node.timers, self._on_health)
        self._health_timer.start(_HEALTHY_MS)
        if banks.in_test_boot or watchdog.check_deadline:
            watchdog.arm(SHORTEST_LIMIT_MS)
        self._firmware = firmware  # last, since an error before this is a failed start
        return node

    def _on_health(self) -> None:
        self._health_timer.start(_HEALTHY_MS)
        self._boot_log.hangs = 0
        self._boot_log.save()

    def on_loop(self) -> None:
        """Feed the watchdog, and start the application at the main loop's first turn."""
        watchdog.feed()
        if self._app_is_due:
            self._app_is_due = False
            self._firmware.node.expect(self._banks.read_active_app())
            self._firmware.node.start(self._application()["setup"])

    def _application(self) -> "Any":
        """Run the application's file, and return its globals."""
        if self._banks.apps[0] == self._config["app"]:
            sys.modules.pop("app", None)
            return __import__("app").__dict__  # which takes less memory than `exec`
        names = {"__name__": "app"}
        exec(self._banks.read_active_app(), names)
        return names

    # Errors

    def on_radio_fault(self, error: BaseException) -> None:
        if watchdog.check_deadline:
            raise error
        self._report(error, "rebuilds its radio")

    def _report(self, error: BaseException, consequence: str) -> None:
        print("hoplabel: node", self._config["name"], consequence, "after this error:")
        sys.print_exception(error)
        self._boot_log.note(error)

    def goes_on_after(self, error: BaseException) -> bool:
        """Report an error from the main loop, and say whether the loop should go on."""
        if isinstance(error, (Restart, KeyboardInterrupt)) or watchdog.check_deadline:
            return False
        self._report(error, "drops its new application" if self._banks.in_test_boot else "goes on")
        return not self._banks.in_test_boot

    def restart_after(self, error: BaseException) -> None:
        """Restart the board. On a chip this does not return, unless the start had failed and is to be tried again."""
        has_run = bool(self._firmware)
        if has_run:
            self._firmware.shut_down()
        self._firmware = None
        if watchdog.check_deadline:
            self._boot_log.note_clean_stop()
            raise error
        if isinstance(error, KeyboardInterrupt):
            if not watchdog.is_firing():
                raise error
            print("hoplabel: it hung here:")
            sys.print_exception(error)
            return
        if not has_run:
            print("hoplabel: cannot start, and will try again:")
            sys.print_exception(error)
            self._boot_log.note(error)
        self._boot_log.note_clean_stop()
        self._failed_starts = 0 if has_run else self._failed_starts + 1
        if self._failed_starts:
            pause(_FIRST_RETRY_MS << ((self._failed_starts - 1) % _RETRIES_BEFORE_RESET))
        if self._failed_starts % _RETRIES_BEFORE_RESET == 0:
            reset()

    def yield_to_the_repl(self) -> None:
        watchdog.arm(_REPL_MS)
        self._boot_log.note_clean_stop()
