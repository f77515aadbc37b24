"""The board's main loop: the shell round the core, with the radio and the clock."""

import json
import os
import sys
import time

from node_runtime.bits import LabelError
from node_runtime.node import Node


def _now() -> int:
    return time.ticks_diff(time.ticks_ms(), 0) & 0x1FFFFFFF


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        data: bytes = file.read()
    return data


def run(home: str) -> None:
    """Forward for ever, as the files in `home` say."""
    config = json.loads(_read(home + "/node.json"))
    driver = "node_runtime.radio_" + config["radio"]
    __import__(driver)
    radio = sys.modules[driver].Radio(config["id"], **config["options"])
    key = _read(home + "/key.bin") if config["keyed"] else None
    try:
        node = Node(
            _read(home + "/label.bin"),
            radio.profile,
            int.from_bytes(os.urandom(3), "big"),
            _now(),
            key,
            config["services"],
        )
    except (LabelError, OSError) as error:
        print("hoplabel: damaged label, not forwarding:", error)
        return
    for name, address in config["contacts"].items():
        node.contacts[name] = bytes.fromhex(address)
    print("hoplabel: forwarding as node", node.id)

    application = config["app"]
    while True:
        try:
            if application:
                application = False
                __import__("app").setup(node)
            node.tick(_now())
            while node.outbox:
                frame, port = node.outbox.pop(0)
                acknowledged = False
                try:
                    acknowledged = radio.send(frame, port)
                finally:
                    if port and radio.profile[2]:
                        node.sent(acknowledged, _now())
            heard = radio.receive()
            if heard:
                node.receive(heard[0], heard[1], _now())
            else:
                time.sleep_ms(1)
        except Exception as error:  # a fault in the application or the radio must not take a relay off the air
            sys.print_exception(error)
