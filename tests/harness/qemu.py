"""A 32-bit board: MicroPython on QEMU's Cortex-M3, built from Debian's source and the files in cortex_m3/."""

import hashlib
import os
import re
import select
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections import deque
from contextlib import suppress
from itertools import count
from pathlib import Path

import mpy_cross
from filelock import FileLock

from harness.support import HANG_SECONDS, ROOT, eventually, unpack

TOOLS = ("qemu-system-arm", "arm-none-eabi-gcc", "make")
CACHE = Path.home() / ".cache/hoplabel"
BOARD_FILES = Path(__file__).with_name("cortex_m3")
MANIFEST = ROOT / "examples/manifest.py"
SOURCE = "pool/main/m/micropython/micropython_1.25.0+ds.orig.tar.xz"
SOURCE_SHA256 = "7b25be99a502f070b2de81dafc08da7051d992325d6e67daa9045a918fffdbea"
HEAP_BYTES_AT, UNIQUE_ID_AT, IS_MUZZLED_AT = 0x20000000, 0x20000004, 0x20000008  # as in chip.h
STACK_TOP = 0x400000  # as in the port's linker script
PAINTED, PAINT = (STACK_TOP - 10_000, STACK_TOP - 2500), b"\xa5"
LOOPBACK = "127.0.0.1"


class NoSourceError(Exception):
    pass


def _source():
    """Get MicroPython's source from the cache, or from one of this machine's Debian mirrors."""
    places = [(CACHE / Path(SOURCE).name).as_uri()]
    if shutil.which("apt-get"):
        indexes = subprocess.run(["apt-get", "update", "--print-uris"], capture_output=True, text=True).stdout
        places += [f"{mirror}/{SOURCE}" for mirror in dict.fromkeys(re.findall(r"'(http\S+)/dists/", indexes))]
    for place in places:
        with suppress(OSError), urllib.request.urlopen(place, timeout=60) as answer:
            if hashlib.sha256(archive := answer.read()).hexdigest() == SOURCE_SHA256:
                return archive
    raise NoSourceError(f"put Debian's {SOURCE} in {CACHE}")


def firmware(frozen=False):
    """Return MicroPython for this board, perhaps with hoplabel `frozen` in. A change of files builds it anew."""
    files = [*BOARD_FILES.iterdir(), *([MANIFEST, *(ROOT / "node_runtime").rglob("*.py")] if frozen else [])]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()
    built = CACHE / f"cortex-m3-{digest[:12]}.elf"
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(CACHE / "cortex-m3.lock"), tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        if not built.exists():
            unpack(_source(), scratch)
            (port,) = Path(scratch).glob("*/ports/qemu")
            shutil.copytree(BOARD_FILES, port / "boards/HOPLABEL")
            make = ["make", "--silent", f"--jobs={os.cpu_count()}", "BOARD=HOPLABEL"]
            if frozen:  # this port has no modules of its own to freeze, and Debian leaves micropython-lib out
                for empty in (port / "boards/manifest.py", Path(scratch, "README.md")):
                    empty.touch()
                make += [f"FROZEN_MANIFEST={MANIFEST}", f"MPY_LIB_DIR={scratch}"]
            compiler = str(mpy_cross.mpy_cross)
            environment = os.environ | {
                "GIT_CEILING_DIRECTORIES": scratch,
                "MICROPY_MPYCROSS": compiler,
            }
            subprocess.run(make, cwd=port, env=environment, stdout=subprocess.DEVNULL, check=True)
            (port / "build-HOPLABEL/firmware.elf").rename(built)
    return built


class Mcu:
    """`port` is its console, for one client after another. All that it prints is also kept in `printed`.

    Its files outlast a reset. With `counting`, its clock counts instructions, one a nanosecond.
    """

    _ids = count(1)

    def __init__(self, counting=False, patience_seconds=HANG_SECONDS, frozen=False):
        self.patience_seconds = patience_seconds  # for a board that falls silent
        self.printed, self.is_on_air, self.frames_sent = b"", True, deque(maxlen=4096)
        self.on_reception = lambda frame: None  # it is called before the board hears the frame
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port = f"socket://{LOOPBACK}:{self._listener.getsockname()[1]}"
        self._client, self._radio, self._lines = None, socket.socket(type=socket.SOCK_DGRAM), b""
        (self._console, self._air, self._monitor), theirs = zip(*(socket.socketpair() for _ in range(3)), strict=True)
        command = ["qemu-system-arm", "-machine", "mps2-an385", "-display", "none", "-semihosting"]
        command += ["-nic", "user,restrict=on", "-kernel", firmware(frozen)]
        if counting:
            command += ["-icount", "shift=0"]
        command += ["-device", f"loader,addr={UNIQUE_ID_AT},data={next(self._ids)},data-len=4"]
        for number, (use, end) in enumerate(zip(("-serial", "-serial", "-monitor"), theirs, strict=True)):
            command += ["-chardev", f"socket,id=end{number},fd={end.fileno()}", use, f"chardev:end{number}"]
        self._inputs = Path(tempfile.mkdtemp())  # chip.c says why input goes through files
        self._console_input, self._air_input = ((self._inputs / name).open("ab", 0) for name in ("console", "air"))
        descriptors = [end.fileno() for end in theirs]
        self._qemu = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, pass_fds=descriptors, cwd=self._inputs
        )
        for end in theirs:
            end.close()
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def mpremote(self, *words):
        """Run mpremote, and return what it printed. The board is left at its REPL."""
        command = [sys.executable, "-m", "mpremote", "connect", self.port, *map(str, words)]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=HANG_SECONDS)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def restart_with_heap(self, kib):
        self.mpremote("exec", f"import machine; machine.mem32[{HEAP_BYTES_AT}] = {1024 * kib}")
        self.reset()

    def reset(self):
        self.printed = b""
        self.frames_sent.clear()
        self._monitor.sendall(b"system_reset\n")

    def paint_stack(self):
        """Fill the unused stack with a pattern, which outlasts resets. The board is left at its REPL."""
        self.mpremote("exec", f"import machine\nfor at in range{PAINTED}: machine.mem8[at] = {PAINT[0]}")

    def stack_bytes(self):
        """Return the most stack that the board has used since it was painted."""
        dump, size = self._inputs / "stack", PAINTED[1] - PAINTED[0]
        dump.unlink(missing_ok=True)
        self._monitor.sendall(f'pmemsave {PAINTED[0]} {size} "stack"\n'.encode())
        eventually(lambda: dump.exists() and dump.stat().st_size == size)
        return STACK_TOP - PAINTED[1] + len(dump.read_bytes().lstrip(PAINT))

    def muzzle_watchdog(self):
        self.mpremote("exec", f"import machine; machine.mem32[{IS_MUZZLED_AT}] = 1")

    def has_started(self):
        """Wait for the firmware's first line, and say whether it started."""
        deadline = time.monotonic() + self.patience_seconds
        while not re.search(rb"forwarding as|Error", self.printed) and time.monotonic() < deadline:
            time.sleep(0.02)
        return b"forwarding as" in self.printed and b"Error" not in self.printed

    def type(self, text):
        self._console_input.write(text)

    def hear(self, frame):
        self._air_input.write(frame.hex().encode() + b"\n")

    def close(self):
        self._qemu.kill()
        self._qemu.wait()
        self._thread.join()
        for each in filter(None, (self._listener, self._client, self._radio, self._console, self._air, self._monitor)):
            each.close()
        self._console_input.close()
        self._air_input.close()
        shutil.rmtree(self._inputs)

    def _relay(self):
        with suppress(ConnectionError, EOFError):  # QEMU has ended
            while True:
                handlers = {
                    self._console: self._on_print,
                    self._air: self._on_transmission,
                    self._radio: self._on_reception,
                    self._client or self._listener: self._on_client,
                }
                handlers[select.select(list(handlers), [], [])[0][0]]()

    def _on_print(self):
        if not (text := self._console.recv(4096)):
            raise EOFError
        self.printed += text
        with suppress(OSError):
            self._client and self._client.sendall(text)

    def _on_client(self):
        if not self._client:
            self._client = self._listener.accept()[0]
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return
        typed = b""
        with suppress(OSError):
            typed = self._client.recv(4096)
        self._console_input.write(typed)
        if not typed:
            self._client = self._client.close()

    def _on_transmission(self):
        *lines, self._lines = (self._lines + self._air.recv(4096)).split(b"\n")
        for message in (bytes.fromhex(line.decode()) for line in lines if len(line) >= 4 and len(line) % 2 == 0):
            place, frame = (LOOPBACK, int.from_bytes(message[:2])), message[2:]
            if not frame and self._radio.getsockname() != place:
                self._radio.close()
                self._radio = socket.socket(type=socket.SOCK_DGRAM)
                self._radio.bind(place)
            elif frame and self.is_on_air:
                self.frames_sent.append(frame)
                self._radio.sendto(frame, place)

    def _on_reception(self):
        frame = self._radio.recv(256)
        if self.is_on_air:
            self.on_reception(frame)
            self.hear(frame)
