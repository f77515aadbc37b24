"""The board's main loop: the shell round the core, with the radio, the clock and the files."""

import gc
import json
import time

from node_runtime.bits import LabelError
from node_runtime.portable import load
from node_runtime.storage import read, read_key
from node_runtime.supervisor import Supervisor
from node_runtime.timers import CLOCK_MASK

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.station import Station


def run(home: str) -> None:
    """Forward for ever, as the files in `home` say."""
    try:
        config = json.loads(read(home + "/node.json"))
    except (ValueError, OSError) as error:
        return _refuse("node.json", error)
    try:
        supervisor = Supervisor(home, config, read_key(home + "/key.bin", config["key_check"]))
    except (ValueError, OSError) as error:
        return _refuse("key", error)
    radio = load("radio_" + config["radio"]).Radio(config["id"], **config["options"])
    while True:
        try:
            node = supervisor.start(radio.profile, _now())
        except (LabelError, OSError) as error:
            return _refuse("label", error)
        console = config["role"]["gateway"] and load("console").Console(node)
        gc.threshold(-1)  # main.py lowered it for the start
        print("hoplabel: forwarding as node", node.id)
        while True:
            try:
                supervisor.attend()
                if console:
                    console.serve()
                if step(node, radio):
                    continue
                if node.link.asleep:
                    load("doze").doze(node, radio, _now, supervisor.watchdog)
                else:
                    time.sleep_ms(1)
            except BaseException as error:  # nothing may take a relay off the air, not even sys.exit()
                if supervisor.restarts_after(error):
                    break


def step(node: "Station", radio: "Any") -> bool:
    """Do what is due, transmit, and listen once. True if a frame was heard."""
    try:
        node.tick(_now())
    finally:  # a timer that raises at every turn must not keep the radio from its own
        heard = _use_radio(node, radio)
    return heard


def _use_radio(node: "Station", radio: "Any") -> bool:
    while node.outbox:
        frame, port = node.outbox.pop(0)
        acknowledged = radio.send(frame, port)
        if port:
            node.sent(acknowledged, _now())
    for _ in range(len(node.link.verdicts)):  # still owed only if an error cut the last step short
        node.sent(False, _now())
    heard = radio.receive()
    if heard:
        node.rssi = radio.rssi
        node.receive(heard[0], heard[1], _now())
    return bool(heard)


def _now() -> int:
    return time.ticks_diff(time.ticks_ms(), 0) & CLOCK_MASK


def _refuse(what: str, error: Exception) -> None:
    print(f"hoplabel: damaged {what}, not forwarding:", error)
