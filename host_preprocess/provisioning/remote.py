"""One board on a named port, through mpremote."""

import ast
import hashlib
import json
import re
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from codec.support.errors import CheckError, InputError
from host_preprocess.provisioning.kit import ROOT, Kit, identity

_TIMEOUT_SECONDS = 120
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

    If that folder is the running one, mpremote leaves alone the files that are right.
    """
    final, draft = kit.on_board(), f"{_DRAFTS}/main.py"
    staged = {draft if path == "/main.py" else path: data for path, data in final.items()}

    def check(files: dict[str, bytes], *commands: list[str]) -> None:
        for (path, data), digest in zip(files.items(), _mpremote(port, *commands), strict=True):
            if hashlib.sha256(data).hexdigest() != digest:
                raise BoardError(f"{path} read back differently")

    with tempfile.TemporaryDirectory() as scratch:
        sources: dict[str, list[str]] = {}
        for path, data in staged.items():
            folder, _, name = path.rpartition("/")
            sources.setdefault(folder, []).append(str(Path(scratch, name)))
            Path(scratch, name).write_bytes(data)
        copies = [["cp", *files, f":{folder}/"] for folder, files in sources.items()]
        check(staged, ["exec", f"make_folders({[ROOT, *sources]})"], *copies, ["exec", f"hashes({list(staged)})"])
    check(final, ["exec", f"commit({draft!r}, {kit.home!r}); hashes({list(final)})"], ["reset"])
