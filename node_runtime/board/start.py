"""Reading a board's files, and making its node and its application of them. A board frees this code once it runs."""

import json
import os
import sys
from hashlib import sha256

from node_runtime.board.storage import DamageError, read
from node_runtime.boot import Firmware
from node_runtime.drivers.chip import HANG_MS, serial_number, watchdog
from node_runtime.mgmt.banks import BankStore
from node_runtime.portable import const, load
from node_runtime.relay import Relay
from node_runtime.routing.router import Router

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.board.supervisor import Supervisor

_MAX_HANGS = const(3)
_ENOENT = const(2)


def _read_key(path: str, check: "str | None") -> "bytes | None":
    """Read a key, and compare it with its check value. Without a check value there is no key, so return None."""
    if not check:
        return None
    key = read(path)
    if sha256(key).digest()[:4].hex() != check:
        raise ValueError(path.rpartition("/")[2] + " is not the file that was flashed")
    return key


class Start:
    def __init__(self, supervisor: "Supervisor") -> None:
        """Read the files, and arm the watchdog. `config` then has what the radio's driver needs of node.json."""
        self._supervisor, home, boot_log, what = supervisor, supervisor.home, supervisor.boot_log, "node.json"
        try:
            self.config = config = json.loads(read(home + "/node.json"))
            what = "key"
            self._key = _read_key(home + "/key.bin", config["key_check"])
            self._update_key = _read_key(home + "/update-key.bin", config["update_check"])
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
        elif not supervisor.failed_starts:
            boot_log.hangs = 0
        boot_log.is_running = False
        watchdog.arm(HANG_MS)
        self._seed = int.from_bytes(os.urandom(3), "big")
        self._banks = BankStore(config, label, supervisor.store, supervisor.read_app, self._seed)
        config["id"] = self._banks.radio_id(config["id"])
        config["firmware"] = supervisor.firmware_id or config["firmware"]
        supervisor.name = config["name"]

    def make_firmware(self, radio: "tuple[int, int, bool]", now: int) -> Firmware:
        banks, boot_log, get_disk = self._banks, self._supervisor.boot_log, self._supervisor.get_disk
        runs_app = banks.apps[0] and boot_log.hangs < _MAX_HANGS
        if banks.apps[0] and not runs_app:
            boot_log.note("it kept hanging, so it runs without its application")
        node_type = load("node").Node if runs_app else Relay
        options = {"radio": radio, "seed": self._seed, "now": now, "key": self._key, "duty": self.config["duty"]}
        return Firmware(node_type, banks, boot_log, self._update_key, serial_number(), get_disk, **options)


def start_application(node: "Any", banks: BankStore) -> None:
    source = banks.read_active_app()
    node.expect(source)
    watchdog.leave_input_to(source)
    if banks.apps[0] == banks.config["app"]:
        del source
        sys.modules.pop("app", None)
        names = __import__("app").__dict__  # which takes less memory than `exec`
    else:
        names = {"__name__": "app"}
        exec(source, names)
    node.start(names["setup"])
