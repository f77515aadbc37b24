"""One board on a named port, through mpremote."""

import ast
import base64
import hashlib
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from codec.support.errors import CheckError, InputError
from host_preprocess.provisioning.kit import ROOT, Kit, identity

_TIMEOUT_SECONDS = 120
_SCRIPT_BYTES = 4096  # about; the board holds one in memory
# The one file that is renamed lies alone in its folder. During a rename, littlefs loses sight of the next file there:
# it can give that file's blocks away, or hide it after a power cut.
_DRAFTS = f"{ROOT}/drafts"


class BoardError(CheckError):
    """The board did not answer, or did not end up with what was sent."""


class Probe(NamedTuple):
    identities: list[str]  # its unique id and MAC address, in hex, where it has them
    platform: str
    mpy: int
    main: bytes | None

    @property
    def id(self) -> str:
        return self.identities[0] if self.identities else ""

    @property
    def holds(self) -> str | None:
        return identity(self.main) if self.main else None


def check_port(port: str) -> None:
    if port in ("", "auto", "list") or port[0] in "-+":
        raise InputError(f"{port!r} is not a port: name one, such as /dev/ttyUSB0 or COM3")


@cache
def _steps() -> str:
    return ast.unparse(ast.parse(Path(__file__).with_name("on_board.py").read_text("utf-8")))


def _mpremote(port: str, *commands: list[str]) -> Any:
    """Run the commands with the steps of `on_board.py` defined. Returns the last answer."""
    words = [word for command in (["connect", port], ["exec", _steps()], *commands) for word in (*command, "+")]
    try:
        done = subprocess.run(
            [sys.executable, "-m", "mpremote", *words[:-1]],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TIMEOUT_SECONDS,
            encoding="utf-8",
            errors="replace",
        )
    except subprocess.TimeoutExpired:
        raise BoardError(f"no answer within {_TIMEOUT_SECONDS} s") from None
    answers = re.findall(r"^hoplabel-answer (.*)$", done.stdout, re.MULTILINE)
    if done.returncode or not answers:
        lines = (done.stderr.strip() or done.stdout.strip() or "the board gave no answer").splitlines()
        # mpremote quotes the code that it was sending, which may hold the key.
        raise BoardError(re.sub(r"""b['"].*""", "...", lines[-1])[:200])
    try:
        return json.loads(answers[-1])
    except ValueError:
        raise BoardError("the board's answer was garbled") from None


def probe(port: str) -> Probe:
    answer = _mpremote(port, ["exec", "probe()"])
    main = None if answer["main"] is None else bytes.fromhex(answer["main"])
    return Probe(answer["identities"], answer["platform"], answer["mpy"], main)


def install(port: str, kit: Kit) -> None:
    """Write the build's folder and read it back; then put `main.py` in place, read all again, and restart the board.

    That folder may be the running one, so files that are right are left alone.
    """
    final, draft = kit.on_board(), f"{_DRAFTS}/main.py"
    staged = {draft if path == "/main.py" else path: data for path, data in final.items()}

    def wrong(files: dict[str, bytes], *commands: list[str], then: Sequence[list[str]] = ()) -> dict[str, bytes]:
        digests = _mpremote(port, *commands, ["exec", f"hashes({list(files)})"], *then)
        pairs = zip(files.items(), digests, strict=True)
        return {path: data for (path, data), digest in pairs if hashlib.sha256(data).hexdigest() != digest}

    folders = [ROOT, *dict.fromkeys(path.rpartition("/")[0] for path in staged)]
    to_write = wrong(staged, ["exec", f"make_folders({folders})"])
    with tempfile.TemporaryDirectory() as scratch:  # in files, since a command line would show the keys to all
        scripts = {Path(scratch, f"{number}.py"): script for number, script in enumerate(_scripts(to_write))}
        for path, script in scripts.items():
            path.write_text(script)
        faulty = wrong(staged, *(["run", str(path)] for path in scripts))
    if faulty or (faulty := wrong(final, ["exec", f"commit({draft!r}, {kit.home!r})"], then=[["reset"]])):
        raise BoardError(f"{next(iter(faulty))} read back differently")


def _scripts(files: dict[str, bytes]) -> Iterator[str]:
    """That write the files. mpremote's `cp` takes a round trip for every 256 bytes, and five more for each file."""
    script = ""
    for path, data in files.items():
        for at in range(0, max(len(data), 1), _SCRIPT_BYTES // 2):
            piece = base64.b64encode(data[at : at + _SCRIPT_BYTES // 2])
            script += f"write({path!r}, {at > 0}, {piece!r})\n"
            if len(script) > _SCRIPT_BYTES:
                yield script
                script = ""
    yield script or "pass"
