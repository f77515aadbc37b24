"""The owner's commands: they change a board's build, its application, its settings, its key and its firmware.

A command's tag is made with a key that is this board's alone. It covers the board's counter, which each command moves
on, so none can be replayed. Every command is answered with the board's status, whether it was carried out or not. So
the host needs to remember nothing.
"""

import json
from hashlib import sha256

from node_runtime.mgmt.app_download import AppDownload, app_id
from node_runtime.mgmt.banks import NO_TEST, TEST_BEGUN, TEST_DUE, TEST_FAILED
from node_runtime.mgmt.sealing import unseal
from node_runtime.mgmt.transfer import POSITION_BYTES, Transfer, is_next
from node_runtime.net.auth import Key, same
from node_runtime.portable import collect_often, const, load, load_briefly
from node_runtime.relay import Restart
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.mgmt.firmware import Installer
    from node_runtime.mgmt.source_route import SourceRouter

# Opcodes. _STAGE to _MARK and _CONFIGURE to _KEEP_FIRMWARE are commands, and must carry a tag
_CONTACTS = const(3)
_FRAGMENT = const(4)
_STAGE = const(5)
_FETCH = const(6)
_COMMIT = const(7)
_REVISE = const(8)
_MARK = const(9)
_CHECK = const(10)
_READ = const(11)
_SEALED = const(12)  # a wrapper round any other
_CONFIG_STATUS = const(13)
_CONFIGURE = const(14)
_CHANGE_KEY = const(15)
_FETCH_FIRMWARE = const(16)
_TEST_FIRMWARE = const(17)
_KEEP_FIRMWARE = const(18)
_FIRMWARE_FRAGMENT = const(19)
_FIRMWARE_STATUS = const(20)

# A status's flags
_SERVES_OTHER = const(1)
_UNSETTLED = const(2)
_ROLLED_BACK = const(4)
_AFTER_0_2 = const(8)  # the firmware is of a later release than 0.2

_TAG_BYTES = const(12)
_MARK_BYTES = const(6)
_FIRMWARE_ID_BYTES = const(3)
QUIET_SLOTS = const(64)
_MAX_WAITS = const(16)


def config_hash(bank: "Any") -> bytes:
    """Hash a bank's bundle and its contacts' names, which together fix all of its content."""
    names: bytes = sha256("\n".join(sorted(bank["contacts"])).encode()).digest()
    return bytes.fromhex(bank["role"]["bundle"][:8]) + names[:4]


def _push(download: "Any", fragment: bytes) -> None:
    """Take a fragment that the host has sent itself."""
    if is_next(download, fragment):
        download.take(fragment[POSITION_BYTES:])


class Updater:
    def __init__(self, board: "Any", source_router: "SourceRouter") -> None:
        """`board` is the `boot.Firmware`."""
        self._board, self._relay, self._banks = board, board.node, board.banks
        self._key, self._source_router = Key(board.update_key), source_router
        self._app = AppDownload(board.banks)
        self._installer: Installer | None = None
        self.transfer = Transfer(board.node.link, board.banks.address, self._read_file)
        self._restart = Timer(board.node.timers, self._restart_when_quiet)
        self._waits = 0

    def answer(self, request: bytes) -> bytes:
        if request[0] == _SEALED:
            request = unseal(self._key, request[:1], request[1:]) or request
        kind, command, tag = request[0], request[:-_TAG_BYTES], request[-_TAG_BYTES:]
        if self._banks.in_test_boot and self._banks.may_pass:
            self._banks.save(self._banks.all, self._banks.apps, NO_TEST)
        if kind == _CONTACTS:
            return json.dumps(list(self._banks.all[0]["contacts"])).encode()
        is_command = _STAGE <= kind <= _MARK or _CONFIGURE <= kind <= _KEEP_FIRMWARE
        if kind == _FRAGMENT:
            _push(self._app, request[1:])
        elif kind == _FIRMWARE_FRAGMENT:
            _push(self._get_installer(), request[1 + _FIRMWARE_ID_BYTES :])
        elif is_command and command and not self._is_unsettled():
            if not same(self._key.tag(b"order" + self._counter() + command, _TAG_BYTES), tag):
                self._relay.link.drop("bad_tag")
            elif self._carry_out(kind, command[1:]):
                self._restart.start(QUIET_SLOTS * self._relay.link.slot_ms)
        status: bytes = self._counter() + self._flags() + self._status_for(kind, request[1:])
        return status + self._key.tag(b"answer" + len(status).to_bytes(4, "big") + status + request)

    def _carry_out(self, kind: int, body: bytes) -> bool:
        """Carry out a command, and return True if the board must restart for it."""
        collect_often()
        if kind >= _FETCH_FIRMWARE:
            self._banks.configure({})  # so that it cannot be replayed
        if kind == _STAGE:
            load_briefly("mgmt.staging").stage(self._relay, self._banks, body)
        elif kind == _FETCH:
            load_briefly("mgmt.staging").fetch(self._banks, self._app, self.transfer, body)
        elif kind == _COMMIT:
            load_briefly("mgmt.staging").commit(self._relay, self._banks, self._app, self._restart, body)
        elif kind == _MARK:
            load_briefly("mgmt.revision").set_role(self._banks, {"revision": body.hex()})
        elif kind == _REVISE:
            return bool(load_briefly("mgmt.revision").revise(self._relay, self._banks, body))
        elif kind == _CONFIGURE:
            must_restart = load_briefly("mgmt.config").configure(self._banks, body)
            if self._banks.config.get("envelopes"):
                self._board.get_keys().offer_envelopes()
            return bool(must_restart)
        elif kind == _CHANGE_KEY:
            self._board.get_keys().take_step(body)
            self._board.release_keys()
        elif kind == _FETCH_FIRMWARE:
            self._get_installer().fetch(body)
        elif kind == _TEST_FIRMWARE:
            self._get_installer().test(body)
        else:
            self._get_installer().keep(body)
        return kind == _TEST_FIRMWARE

    def _get_installer(self) -> "Installer":
        if not self._installer:
            relay, disk = self._relay, self._board.get_disk()
            self._installer = load("mgmt.firmware").Installer(disk, relay.timers, relay.started_at, self.transfer)
        return self._installer

    def _read_file(self, wanted: bytes, offset: int, size: int) -> bytes:
        """Return a part of an application or of the firmware. The host has asked for this board's own status first."""
        data = self._app.read(wanted, offset, size)
        return data or (self._installer.read(wanted, offset, size) if self._installer else b"")

    def _counter(self) -> bytes:
        return b"".join(part.to_bytes(3, "big") for part in self._banks.counter)

    def _is_unsettled(self) -> bool:
        """Say whether a restart or a test boot is still to come, or under way."""
        return self._restart.running or self._banks.test_state in (TEST_DUE, TEST_BEGUN)

    def _flags(self) -> bytes:
        flags = _AFTER_0_2
        if len(self._relay.builds) > 1:
            flags |= _SERVES_OTHER
        if self._is_unsettled():
            flags |= _UNSETTLED
        if self._banks.test_state == TEST_FAILED:
            flags |= _ROLLED_BACK
        return bytes((flags,))

    def _status_for(self, kind: int, body: bytes) -> bytes:
        if _REVISE <= kind <= _READ:
            return self._label_status(kind, body)
        if _CONFIG_STATUS <= kind <= _CHANGE_KEY:
            return bytes(load_briefly("mgmt.config").status(self._relay, self._banks, self._key))
        if _FETCH_FIRMWARE <= kind <= _FIRMWARE_STATUS:
            running = bytes.fromhex(self._banks.config["firmware"] or "000000")
            return running + self._get_installer().status(body[:_FIRMWARE_ID_BYTES])
        return self._status()

    def _label_status(self, kind: int, body: bytes) -> bytes:
        """Say which image a bank holds. A check also tells this node whether the host takes that image to be fit."""
        revision = load_briefly("mgmt.revision")
        bank = self._banks.all[-1 if kind == _READ and body[:1] == b"\x01" else 0]
        image, role = revision.image_of(bank), bank["role"]
        image_hash = revision.hash_of(image)
        if kind == _CHECK and role.get("reports_to") and (watch := load("mgmt.watch").watch_of(self._relay)):
            watch.fitness.on_verdict(body[: len(image_hash)] == image_hash)
        status: bytes = bytes.fromhex(role["bundle"][:8]) + image_hash
        return status + bytes.fromhex(role.get("revision", "00" * _MARK_BYTES)) + image if kind == _READ else status

    def _status(self) -> bytes:
        banks = self._banks
        apps = self._app.active_id() + app_id(banks.apps[1]) + self._app.have.to_bytes(2, "big")
        return config_hash(banks.all[0]) + config_hash(banks.all[-1]) + apps

    def _restart_when_quiet(self) -> None:
        self._waits += 1
        is_quiet = self._source_router.is_idle() and not any(build.forwarder.queue for build in self._relay.builds)
        if is_quiet or self._waits == _MAX_WAITS:
            raise Restart
        self._restart.start(QUIET_SLOTS * self._relay.link.slot_ms)
