"""Real MicroPython: finding it, installing it, and calling a script that runs in it."""

import asyncio
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

import node_runtime
from codec.support.errors import CheckError, InputError

_VERSION = "1.29"
TIMEOUT_SECONDS = 10.0
_INTERRUPT_SECONDS = 10.0
_LOADING_SECONDS = 60.0  # for a first call, which waits for the process to start and import


class WorkerError(CheckError):
    """A MicroPython process crashed or hung."""

    def __init__(self, message: str, traceback: str = "") -> None:
        super().__init__(message)
        self.traceback = traceback


def _prefix() -> Path:
    return user_cache_path("hoplabel") / f"micropython-{_VERSION}"


def find_micropython() -> str:
    found = shutil.which("micropython") or shutil.which("micropython", path=_prefix() / "bin")
    if found is None:
        raise InputError("MicroPython is not on PATH: run `hoplabel install-micropython` to get conda-forge's")
    return found


def install_micropython() -> str:
    """Put conda-forge's unix port in the user's cache, unless it is there, and return its path."""
    prefix = _prefix()
    program = prefix / "bin" / "micropython"
    if program.exists():
        return str(program)
    try:
        import rattler
    except ImportError:
        raise InputError("installing MicroPython needs the `micropython` extra: pip install py-rattler") from None

    async def install(target: Path) -> None:
        system = rattler.VirtualPackage.detect()
        records = await rattler.solve(["conda-forge"], [f"micropython={_VERSION}"], virtual_packages=system)
        await rattler.install(records, target, show_progress=False)

    prefix.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=prefix.parent) as scratch:
        try:
            asyncio.run(install(Path(scratch) / "prefix"))
            (Path(scratch) / "prefix").rename(prefix)
        except Exception as error:  # rattler's errors share no base class
            if not program.exists():  # or another process got there first
                raise InputError(f"could not install MicroPython from conda-forge: {error}") from None
    return str(program)


class Worker:
    """A MicroPython process that runs `serve.py` over a module's functions, one call at a time."""

    def __init__(self, module: Path, heap_mb: int = 64, library: Path | None = None) -> None:
        """Start the process. `library` is the folder that holds `node_runtime`."""
        library = library or Path(node_runtime.__file__).parent.parent
        script = Path(__file__).with_name("serve.py")
        command = [find_micropython(), "-X", f"heapsize={heap_mb}M", str(script)]
        arguments = [str(module), str(library), str(script.parents[2])]
        self._has_answered = False
        self._replies, their_end = os.pipe()
        try:
            # Replies have their own pipe, so that what an application prints cannot corrupt them.
            self._process = subprocess.Popen(
                [*command, str(their_end), *arguments],
                stdin=subprocess.PIPE,
                stdout=sys.__stderr__,
                pass_fds=[their_end],
                process_group=0,  # Ctrl-C is for this process, which may still have calls to make
            )
        finally:
            os.close(their_end)

    def call(self, function: str, *arguments: object) -> Any:
        assert self._process.stdin
        request = json.dumps([function, arguments], ensure_ascii=False).encode()
        try:
            self._process.stdin.write(b"%08d" % len(request) + request)  # MicroPython reads lines a byte at a time
            self._process.stdin.flush()
        except BrokenPipeError:
            raise WorkerError("the MicroPython process has died") from None
        timeout = TIMEOUT_SECONDS if self._has_answered else _LOADING_SECONDS
        self._has_answered = True
        reply = self._reply(timeout)
        if not reply:
            raise WorkerError(f"MicroPython hung for {timeout:g} s", self._interrupt())
        result, error, traceback = reply
        if error:
            raise WorkerError(error, traceback)
        return result

    def _interrupt(self) -> str:
        """Return the traceback of a hang. There is none if the signal lands in the collector, which locks the heap."""
        self._process.send_signal(signal.SIGINT)
        with suppress(WorkerError):
            if reply := self._reply(_INTERRUPT_SECONDS):
                return str(reply[2])
        return ""

    def _reply(self, seconds: float) -> Any:
        """Read the next reply, or return None if none comes in time."""
        line = b""
        poller = select.poll()
        poller.register(self._replies, select.POLLIN)
        while not line.endswith(b"\n"):
            if not poller.poll(1000 * seconds):
                return None
            if not (chunk := os.read(self._replies, 1 << 16)):
                raise WorkerError(f"the MicroPython process ended with status {self._process.wait()}")
            line += chunk
        return json.loads(line)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(BrokenPipeError):
            assert self._process.stdin
            self._process.stdin.close()
        os.close(self._replies)
