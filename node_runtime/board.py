"""The board's main loop: the shell round the core, with the radio, the clock and the files."""

import gc
import json
import os
import sys
import time
from hashlib import sha256

from node_runtime.bits import LabelError
from node_runtime.portable import load
from node_runtime.station import Station
from node_runtime.storage import Store
from node_runtime.timers import CLOCK_MASK

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.relay import Relay


def run(home: str) -> None:
    """Forward for ever, as the files in `home` say."""
    try:
        config = json.loads(_read(home + "/node.json"))
    except (ValueError, OSError) as error:
        return _refuse("node.json", error)
    try:
        key = _read_key(home, config["key_check"]) if config["keyed"] else None
    except (ValueError, OSError) as error:
        return _refuse("key", error)
    radio = load("radio_" + config["radio"]).Radio(config["id"], **config["options"])
    seed = int.from_bytes(os.urandom(3), "big")
    application = config["app"]
    parts = {"services": config["services"], "duty": config["duty"], "store": Store(home), "role": config["role"]}
    node_type: Any = load("node").Node if application else Station
    try:
        label = _read(home + "/label.bin")
        node = node_type(label, radio.profile, seed, _now(), key, **parts)
    except (LabelError, OSError) as error:
        return _refuse("label", error)
    del label
    console = config["role"]["gateway"] and load("console").Console(node)
    gc.threshold(-1)  # main.py lowered it for the start
    print("hoplabel: forwarding as node", node.id)

    while True:
        try:
            if application:
                application = False
                node.introduce(config["name"], config["contacts"])
                node.start(__import__("app").setup)
            if console:
                console.serve()
            if step(node, radio):
                continue
            if node.link.asleep:
                load("doze").doze(node, radio, _now)
            else:
                time.sleep_ms(1)
        except KeyboardInterrupt:  # mpremote takes the board this way
            raise
        except BaseException as error:  # nothing else may take a relay off the air, not even sys.exit()
            print("hoplabel: node", config["name"], "goes on after this error:")
            sys.print_exception(error)


def step(node: "Relay", radio: "Any") -> bool:
    """Do what is due, transmit, and listen once. True if a frame was heard."""
    try:
        node.tick(_now())
    finally:  # a timer that raises at every turn must not keep the radio from its own
        heard = _use_radio(node, radio)
    return heard


def _use_radio(node: "Relay", radio: "Any") -> bool:
    while node.outbox:
        frame, port = node.outbox.pop(0)
        acknowledged = radio.send(frame, port)
        if port:
            node.sent(acknowledged, _now())
    node.sent(False, _now())  # a verdict is still owed only if an error cut the last step short
    heard = radio.receive()
    if heard:
        node.receive(heard[0], heard[1], _now())
    return bool(heard)


def _now() -> int:
    return time.ticks_diff(time.ticks_ms(), 0) & CLOCK_MASK


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        data: bytes = file.read()
    return data


def _read_key(home: str, check: str) -> bytes:
    key = _read(home + "/key.bin")
    if sha256(key).digest()[:4] != bytes.fromhex(check):
        raise ValueError("key.bin is not the file that was flashed")
    return key


def _refuse(what: str, error: Exception) -> None:
    print(f"hoplabel: damaged {what}, not forwarding:", error)
