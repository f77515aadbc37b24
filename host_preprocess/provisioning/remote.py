"""Probing and flashing one board on a named port, through mpremote."""

import ast
import base64
import hashlib
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from threading import Event
from typing import Any, NamedTuple

from codec.support.errors import CheckError, InputError
from codec.support.shell import own_process_group
from host_preprocess.provisioning.fleet import ROOT, BoardFiles, identity

_TIMEOUT_SECONDS = 120
_LOOK_SECONDS = 0.1
_SCRIPT_BYTES = 4096  # about; the board holds one in memory
# The one file that is renamed lies alone in its folder. During a rename, littlefs loses sight of the next file there:
# it can give that file's blocks away, or hide it after a power cut.
_DRAFTS = f"{ROOT}/drafts"


class BoardError(CheckError):
    """The board did not answer, or did not end up with what was sent."""


class StoppedError(BoardError):
    def __init__(self) -> None:
        super().__init__("interrupted; the board is as it was, once it is reset")


class Probe(NamedTuple):
    identities: list[str]  # its unique id and MAC address, in hex, where it has them
    platform: str
    mpy: int
    main: bytes | None
    has_library: bool = True
    has_app: bool = False
    has_frozen_firmware: bool = False

    @property
    def id(self) -> str:
        return self.identities[0] if self.identities else ""

    @property
    def holds(self) -> str | None:
        return identity(self.main) if self.main else None


def check_port(port: str) -> None:
    if port in ("", "auto", "list") or port[0] in "-+":
        raise InputError(f"{port!r} is not a port: name one, such as /dev/ttyUSB0 or COM3")


def program(name: str) -> str:
    """Return one of the files here that run on a board, without its comments.

    Do not call this from a board's thread: Python 3.11's `ast.parse` can fail when two threads use it at once.
    """
    return ast.unparse(ast.parse(Path(__file__).with_name(name).read_text("utf-8")))


_STEPS = program("on_board.py")


def _run(command: list[str], stop: Event) -> "subprocess.CompletedProcess[str]":
    """Run a command out of Ctrl-C's reach, so that the caller decides which steps may be broken off."""
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        **own_process_group(),
    ) as process:
        while not stop.is_set() and time.monotonic() < deadline:
            with suppress(subprocess.TimeoutExpired):
                printed = process.communicate(timeout=_LOOK_SECONDS)
                return subprocess.CompletedProcess(command, process.returncode, *printed)
        process.kill()
    raise StoppedError if stop.is_set() else BoardError(f"no answer within {_TIMEOUT_SECONDS} s")


def mpremote(port: str, stop: Event, *commands: list[str]) -> Any:
    """Run the commands with the steps of `on_board.py` defined, and return the last answer."""
    steps = ["connect", port], ["exec", _STEPS], *commands
    done = _run([sys.executable, "-m", "mpremote", *[word for step in steps for word in (*step, "+")][:-1]], stop)
    answers = re.findall(r"^hoplabel-answer (.*)$", done.stdout, re.MULTILINE)
    if done.returncode or not answers:
        lines = (done.stderr.strip() or done.stdout.strip() or "the board gave no answer").splitlines()
        if re.match(r"OSError: (\[Errno )?28\b", lines[-1]):
            raise BoardError("its file system is full; it needs room for two builds while it is flashed")
        # mpremote quotes the code that it was sending, which may hold the key.
        raise BoardError(re.sub(r"""b['"].*""", "...", lines[-1])[:200])
    try:
        return json.loads(answers[-1])
    except ValueError:
        raise BoardError("the board's answer was garbled") from None


def probe(port: str, stop: Event, library: str) -> Probe:
    identities, platform, mpy, main, *rest = mpremote(port, stop, ["exec", f"probe({library!r})"])
    return Probe(identities, platform, mpy, None if main is None else bytes.fromhex(main), *rest)


def restart(port: str) -> None:
    """Restart a board. Any other step leaves it at its REPL, and so off the air."""
    with suppress(BoardError):
        mpremote(port, Event(), ["exec", "answer(0)"], ["reset"])


def install(port: str, stop: Event, board_files: BoardFiles) -> None:
    """Write the build's folder and read it back; then put `main.py` in place, read all again, and restart the board.

    That folder may be the running one, so files that are right are left alone. The last step does not heed `stop`.
    """
    final, draft = board_files.on_board(), f"{_DRAFTS}/main.py"
    staged = {draft if path == "/main.py" else path: data for path, data in final.items()}
    folders = sorted({str(folder) for path in staged for folder in PurePosixPath(path).parents[:-1]})
    to_write = _wrong(staged, mpremote(port, stop, ["exec", f"make_room(); make_folders({folders})"], _hashing(staged)))
    with tempfile.TemporaryDirectory() as scratch:  # in files, since a command line would show the keys to all
        scripts = {Path(scratch, f"{number}.py"): script for number, script in enumerate(_scripts(to_write))}
        for path, script in scripts.items():
            path.write_text(script)
        faulty = _wrong(staged, mpremote(port, stop, *(["run", str(path)] for path in scripts), _hashing(staged)))
    commit = ["exec", f"commit({draft!r}, {board_files.home!r})"], _hashing(final), ["reset"]
    if not faulty:
        faulty = _wrong(final, mpremote(port, Event(), *commit))
    if faulty:
        raise BoardError(f"{next(iter(faulty))} read back differently")


def _hashing(files: dict[str, bytes]) -> list[str]:
    return ["exec", f"hashes({list(files)})"]


def _wrong(files: dict[str, bytes], digests: list[str]) -> dict[str, bytes]:
    pairs = zip(files.items(), digests, strict=True)
    return {path: data for (path, data), digest in pairs if hashlib.sha256(data).hexdigest() != digest}


def _scripts(files: dict[str, bytes]) -> Iterator[str]:
    """Yield scripts that write the files. mpremote's `cp` would take a round trip for every 256 bytes."""
    script = ""
    for path, data in files.items():
        for at in range(0, max(len(data), 1), _SCRIPT_BYTES // 2):
            piece = base64.b64encode(data[at : at + _SCRIPT_BYTES // 2])
            script += f"write({path!r}, {at > 0}, {piece!r})\n"
            if len(script) > _SCRIPT_BYTES:
                yield script
                script = ""
    yield script or "pass"
