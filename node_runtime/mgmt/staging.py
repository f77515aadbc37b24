"""The commands that bring a board a whole new build or application. A board frees this code after each."""

import json

from node_runtime.mgmt.app_download import app_id
from node_runtime.mgmt.banks import NO_TEST, TEST_DUE, app_bytes
from node_runtime.mgmt.update import QUIET_SLOTS, config_hash
from node_runtime.portable import const, load
from node_runtime.routing.bits import require
from node_runtime.routing.router import Router
from node_runtime.transport.replay import SEQUENCE_BYTES

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.mgmt.app_download import AppDownload
    from node_runtime.mgmt.banks import BankStore
    from node_runtime.mgmt.transfer import Transfer
    from node_runtime.relay import Relay
    from node_runtime.timers import Timer

_HASH_BYTES = const(8)
_APP_BYTES = const(34)
_FLOORS_FILE = "floors"  # for each build that the board has dropped, the start of its digest and its highest ceiling
_FLOOR_BYTES = const(9)
_MAX_FLOORS = const(50)


def stage(relay: "Relay", banks: "BankStore", image: bytes) -> None:
    """Put a config image, which is a label and its settings, into the spare bank."""
    end = 2 + int.from_bytes(image[:2], "big")
    relay.drop_other_build()  # first, since there may be no room for three
    Router(image[2:end])
    bank = json.loads(image[end:])
    bank["label"] = image[2:end].hex()
    if bank["role"]["bundle"] == banks.all[0]["role"]["bundle"] and banks.all[0]["role"].get("is_revised"):
        bank["role"]["is_revised"] = True
    if floor := _floor_of(banks.store, bytes.fromhex(bank["role"]["bundle"][:8])):
        bank["role"]["floor"] = floor.hex()
    banks.save([banks.all[0], bank], banks.apps, banks.test_state)
    _tidy(banks)
    banks.serve_spare(relay)


def fetch(banks: "BankStore", download: "AppDownload", transfer: "Transfer", body: bytes) -> None:
    """Name the spare application, and start to fetch it from a neighbour."""
    require(len(body) >= _APP_BYTES, "application")
    app = body[:_APP_BYTES].hex()
    is_new = app != banks.apps[1]
    banks.save(banks.all, [banks.apps[0], app], NO_TEST)
    if is_new:
        download.check_stored()
        _tidy(banks)
    transfer.fetch(download, body[_APP_BYTES:])


def commit(relay: "Relay", banks: "BankStore", download: "AppDownload", restart: "Timer", body: bytes) -> None:
    """Switch to the named bank and application. If that needs a restart, leave its timer running."""
    wanted, app = body[:_HASH_BYTES], body[_HASH_BYTES:]
    is_new_build, is_new_app = wanted != config_hash(banks.all[0]), app != download.active_id()
    both = banks.all[::-1] if is_new_build else banks.all
    apps = banks.apps[::-1] if is_new_app else banks.apps
    require(wanted == config_hash(both[0]), "build")
    require(not is_new_app or (app == app_id(apps[0]) and download.have == app_bytes(apps[0])), "application")
    banks.save(both, apps, TEST_DUE if is_new_app else NO_TEST)
    restart.start(QUIET_SLOTS * relay.link.slot_ms)
    if is_new_build and not is_new_app and len(relay.builds) > 1 and not relay.builds[0].role.get("is_leaf"):
        relay.switch_builds()  # it serves both already, so nothing need stop
        relay.introduce(banks.config["name"], both[0]["contacts"])
        restart.stop()
        if both[0]["role"].get("reports_to"):
            load("mgmt.watch").start(relay)


def _tidy(banks: "BankStore") -> None:
    """Remove the files of what the record no longer names."""
    kept = [app[:8] for app in banks.apps] + [bank["role"]["bundle"][:8] for bank in banks.all]
    for name in list(banks.store):
        words = name.split("-")
        if words[0] in ("app", "seen") and words[1] not in kept:
            if words[0] == "seen":
                _raise_floor(banks.store, bytes.fromhex(words[1]), banks.store.get(name))
            del banks.store[name]


def _floor_of(store: "Any", bundle: bytes) -> bytes:
    """Return a floor over all that the board accepted in a build that it has dropped, or else no bytes."""
    _, found, rest = (store.get(_FLOORS_FILE) or b"").rpartition(bundle)
    return bytes(rest[:SEQUENCE_BYTES]) if found else b""


def _raise_floor(store: "Any", bundle: bytes, ceiling: bytes) -> None:
    """Cover a ceiling that is about to be deleted, or its messages could be replayed if their build returned."""
    if ceiling > _floor_of(store, bundle):
        floors = store.get(_FLOORS_FILE) or b""
        if floors[-_FLOOR_BYTES:].startswith(bundle):
            floors = floors[:-_FLOOR_BYTES]
        store[_FLOORS_FILE] = (floors + bundle + ceiling)[-_MAX_FLOORS * _FLOOR_BYTES :]
