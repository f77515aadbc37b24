"""Runs on the board, through mpremote: the steps of an installation. Each prints its answer as JSON."""

import binascii
import hashlib
import json
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def _answer(value: object) -> None:
    print("hoplabel-answer", json.dumps(value))


def _hex(data: bytes) -> str:
    return binascii.hexlify(data).decode()


def _identities() -> "list[str]":
    found = []
    try:  # noqa: SIM105  MicroPython has no contextlib
        found.append(_hex(__import__("machine").unique_id()))
    except (ImportError, AttributeError):
        pass
    try:
        network: Any = __import__("network")
        station = network.WLAN(network.STA_IF)
        station.active(True)  # a Pico W knows its MAC only once the radio is on
        found.append(_hex(station.config("mac")))
    except (ImportError, AttributeError, OSError):
        pass
    return found


def probe() -> None:
    main = None
    if "main.py" in os.listdir("/"):
        with open("/main.py", "rb") as file:
            main = _hex(file.read(8192))
    mpy = getattr(sys.implementation, "_mpy", 0) & 0xFF
    _answer({"identities": _identities(), "platform": sys.platform, "mpy": mpy, "main": main})


def make_folders(folders: "list[str]") -> None:
    for folder in folders:
        parent, _, name = folder.rpartition("/")
        if name not in os.listdir(parent or "/"):
            os.mkdir(folder)


def write(path: str, append: bool, text: bytes) -> None:
    with open(path, "ab" if append else "wb") as file:
        file.write(binascii.a2b_base64(text))


def _hash(path: str) -> str:
    digest = hashlib.sha256()
    try:
        with open(path, "rb") as file:
            while chunk := file.read(512):
                digest.update(chunk)
    except OSError:  # it is not there
        return ""
    return _hex(digest.digest())


def hashes(paths: "list[str]") -> None:
    _answer([_hash(path) for path in paths])


def _remove(path: str) -> None:
    if os.stat(path)[0] & 0x4000:
        for name in os.listdir(path):
            _remove(path + "/" + name)
        os.rmdir(path)
    else:
        os.remove(path)


def commit(draft: str, home: str) -> None:
    """Make the draft `main.py`, and only then remove the other builds, those that came over the air too."""
    os.rename(draft, "/main.py")
    _remove(draft.rpartition("/")[0])
    root, _, current = home.rpartition("/")
    if "state" in os.listdir(root) and "builds" in os.listdir(root + "/state"):
        os.remove(root + "/state/builds")
    for name in os.listdir(root):
        if name != current and len(name) == len(current) and not name.strip("0123456789abcdef"):
            _remove(root + "/" + name)
