"""Runs on the board, through mpremote: the steps of an installation. Each prints its answer as JSON."""

import binascii
import hashlib
import json
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def answer(value: object) -> None:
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
        station = network.WLAN(getattr(network.WLAN, "IF_STA", 0))  # named since 1.23
        station.active(True)  # a Pico W knows its MAC only once the radio is on
        found.append(_hex(station.config("mac")))
        station.active(False)  # or it would acknowledge frames that nobody forwards
    except (ImportError, AttributeError, OSError):
        pass
    return found


def _main() -> "bytes | None":
    if "main.py" not in os.listdir("/"):
        return None
    with open("/main.py", "rb") as file:
        return file.read(8192)


def _start_feeding() -> "Any":
    """Return a function that feeds the watchdog, if hoplabel has started one.

    A watchdog outlasts a soft reset. It is fed and not stopped, so that it restarts a board that is left at the REPL.
    """
    if (_main() or b"").startswith(b"# hoplabel "):
        for timeout_ms in (600_000, 16_000, 8000):
            try:
                return __import__("machine").WDT(timeout=timeout_ms).feed
            except (ValueError, ImportError, AttributeError):  # the timeout is too long, or there is no watchdog
                pass
    return lambda: None


feed = _start_feeding()


def _has(library: str) -> bool:
    module, _, name = library.rpartition(".")
    try:
        return not library or hasattr(__import__(module, None, None, (name,)), name)
    except ImportError:
        return False


def _has_app() -> bool:
    """Say whether the board has an application, which may have come by cable or over the air."""
    folders = ["/hoplabel/" + name for name in os.listdir("/hoplabel")] if "hoplabel" in os.listdir("/") else []
    names = [name for folder in folders if _is_folder(folder) for name in os.listdir(folder)]
    return any(name == "app.py" or name.startswith("app-") for name in names)


def probe(library: str) -> None:
    main, mpy = _main(), getattr(sys.implementation, "_mpy", 0) & 0xFF
    main_hex, is_frozen = None if main is None else _hex(main), _has("node_runtime.board.main.run")
    answer([_identities(), sys.platform, mpy, main_hex, _has(library), _has_app(), is_frozen])


def _updates(home: str) -> "list[str]":
    """List the paths of a home's firmware that came over the air. The files that name one come first."""
    names = os.listdir(home + "/firmware") if _is_folder(home) and "firmware" in os.listdir(home) else []
    return [home + "/firmware/" + name for name in sorted(names, reverse=True)]


def make_room() -> None:
    """Remove firmware that came over the air and does not run, since a small board has room for only two."""
    for name in os.listdir("/hoplabel") if "hoplabel" in os.listdir("/") else ():
        paths, kept = _updates("/hoplabel/" + name), ["running"]
        for path in paths:
            if path.endswith("/running"):
                with open(path) as file:
                    kept.append(file.read())
            elif path.rpartition("/")[2] not in kept:
                _remove(path)


def make_folders(folders: "list[str]") -> None:
    for folder in folders:
        parent, _, name = folder.rpartition("/")
        if name not in os.listdir(parent or "/"):
            os.mkdir(folder)


def write(path: str, append: bool, text: bytes) -> None:
    feed()
    with open(path, "ab" if append else "wb") as file:
        file.write(binascii.a2b_base64(text))


def _hash(path: str) -> str:
    feed()
    digest = hashlib.sha256()
    try:
        with open(path, "rb") as file:
            while chunk := file.read(512):
                digest.update(chunk)
    except OSError:  # it is not there
        return ""
    return _hex(digest.digest())


def hashes(paths: "list[str]") -> None:
    answer([_hash(path) for path in paths])


def _is_folder(path: str) -> bool:
    return bool(os.stat(path)[0] & 0x4000)


def _remove(path: str) -> None:
    feed()
    if _is_folder(path):
        for name in os.listdir(path):
            _remove(path + "/" + name)
        os.rmdir(path)
    else:
        os.remove(path)


def commit(draft: str, home: str) -> None:
    """Make the draft `main.py`, and only then remove the other builds, those that came over the air too."""
    os.rename(draft, "/main.py")
    _remove(draft.rpartition("/")[0])
    for path in _updates(home):
        _remove(path)
    root, _, current = home.rpartition("/")
    for name in os.listdir(root + "/state") if "state" in os.listdir(root) else ():
        if name in ("builds", "logbook") or name.startswith("app-"):
            _remove(root + "/state/" + name)
    for name in os.listdir(root):
        if name != current and len(name) == len(current) and not name.strip("0123456789abcdef"):
            _remove(root + "/" + name)
