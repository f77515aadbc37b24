"""The main loop of a board that was flashed with `--minimal`.

Its one remedy is a reset: after every few errors, and through the watchdog if it hangs or cannot start.
"""

import json
import os
import sys
import time

from node_runtime.board.loop import now, step
from node_runtime.drivers.chip import HANG_MS, REPL_MS, pace_collections, reset, watchdog
from node_runtime.minimal.relay import MinimalRelay
from node_runtime.portable import Heap, const, load, load_briefly

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

_MAX_ERRORS = const(5)


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        data: bytes = file.read()
    return data


def run(home: str) -> None:
    Heap.is_small = True
    watchdog.arm(HANG_MS)
    watchdog.discard_input()
    config = json.loads(_read(home + "/node.json"))
    radio = load("drivers." + config["radio"]).Radio(config["id"], **config["options"])
    try:
        node = _start(home, config, radio)
        del config
        errors = 0
        while True:
            try:
                pace_collections()
                watchdog.feed()
                if step(node, radio) != 0:
                    time.sleep_ms(radio.poll_ms)
            except (Exception, SystemExit) as error:
                _report(error)
                errors += not isinstance(error, MemoryError)
                if errors == _MAX_ERRORS:
                    reset()
    except KeyboardInterrupt:  # mpremote takes the board this way
        watchdog.arm(REPL_MS)
        raise
    except Exception as error:
        _report(error)
    finally:
        radio.close()


def _start(home: str, config: "Any", radio: "Any") -> "Any":
    key = _read(home + "/key.bin") if config["key_check"] else None
    store = load("board.storage").Store(home) if config["duty"] else None
    node_type: Any = load("minimal.node").MinimalNode if config["app"] else MinimalRelay
    seed = int.from_bytes(os.urandom(3), "big")
    node = node_type(_read(home + "/label.bin"), radio.profile, seed, now(), key, config["duty"], store)
    print("hoplabel: forwarding as node", node.forwarder.id)
    if config["app"]:
        try:
            watchdog.leave_input_to(_read(home + "/app.py"))
            node.start(config["name"], config["contacts"], __import__("app").setup)
        except (Exception, SystemExit) as error:  # it still forwards
            _report(error)
    return node


def _report(error: BaseException) -> None:
    try:
        load_briefly("board.tracebacks").report_error(error)
    except (MemoryError, OSError):
        sys.print_exception(error)
