"""Runs on a flashed board, after `on_board.py`: its half of the radio check."""

import json
import os
import sys
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from host_preprocess.provisioning.on_board import answer, feed

# A frame version that no node takes, with a sender's id where the nRF24's driver looks for one.
_LEAD = b"\xf8??"
_SAMPLE = b"\x00\x55\xaa\xff"


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def describe(home: str) -> None:
    """Answer with the board's node.json, and the build that it runs now."""
    try:
        build = json.loads(_read("/hoplabel/state/builds")[4:])[0][0]["label"][2:6]
    except (OSError, ValueError):
        build = _read(home + "/label.bin")[1:3].hex()
    answer([json.loads(_read(home + "/node.json")), build])


def converse(home: str, peer: int, times: "list[int]", end_ms: int) -> None:
    """Send frames at these times, to the peer alone once it is heard, and count the peer's."""
    config = json.loads(_read(home + "/node.json"))
    found: dict[str, Any] = {"heard": 0, "garbled": 0, "unacknowledged": 0, "rssi": None, "error": None}
    if "firmware" in os.listdir(home) and "running" in os.listdir(home + "/firmware"):  # it came over the air
        home += "/firmware/" + _read(home + "/firmware/running").decode()
    sys.path.insert(0, home)
    try:
        is_frozen = "node_runtime" not in os.listdir(home)
        has_layers = is_frozen or "drivers" in os.listdir(home + "/node_runtime")  # 0.1 and 0.2 had one flat folder
        module = ("node_runtime.drivers." if has_layers else "node_runtime.radio_") + config["radio"]
        radio = __import__(module, None, None, ("Radio",)).Radio(config["id"], **config["options"])
        times = [time_ms + os.urandom(1)[0] // 8 for time_ms in times]  # or two in step would collide every time
        _talk(radio, config["id"], peer, times, end_ms, found)
    except Exception as error:
        found["error"] = f"{type(error).__name__}: {error}"
    answer(found)


def _talk(radio: "Any", own: int, peer: int, times: "list[int]", end_ms: int, found: "dict[str, Any]") -> None:
    clock: Any = time
    started, port, theirs = clock.ticks_ms(), 0, _LEAD + peer.to_bytes(3, "big")
    while (now := clock.ticks_diff(clock.ticks_ms(), started)) < end_ms:
        feed()
        if times and now >= times[0]:
            times.pop(0)
            acknowledged = radio.send(_LEAD + own.to_bytes(3, "big") + _SAMPLE, port)
            radio_acknowledges = radio.profile[2]
            if port and radio_acknowledges and not acknowledged:
                found["unacknowledged"] += 1
        heard = radio.receive()
        if heard and heard[0].startswith(theirs):
            found["heard" if heard[0] == theirs + _SAMPLE else "garbled"] += 1
            found["rssi"], port = getattr(radio, "rssi", None), heard[1]
        clock.sleep_ms(1)
