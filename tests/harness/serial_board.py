"""A stand-in for a board on a serial port: real MicroPython on a littlefs image, its REPL relayed to a socket."""

import os
import pty
import random
import select
import signal
import socket
import struct
import subprocess
import threading
import tty
from contextlib import suppress

from littlefs import LittleFS, UserContext

from harness.support import HANG_SECONDS, ROOT

BOOT = ROOT / "tests/harness/on_micropython/board.py"
PICO_W_BLOCKS = 212  # the smallest file system of the boards that hoplabel knows
RAW_BANNER = b"raw REPL; CTRL-B to exit\r\n>"


def free_udp_ports(count):
    """Return the first of so many free ports, below the range that the kernel hands out."""
    while True:
        base = random.randrange(20_000, 32_000 - count)
        try:
            for port in range(base, base + count):
                with socket.socket(type=socket.SOCK_DGRAM) as trial:
                    trial.bind(("127.0.0.1", port))
            return base
        except OSError:
            continue


def lines_printed(process, count=None, until=None):
    """Return a board's first lines, or those up to `until`, and switch it off."""
    watchdog = threading.Timer(HANG_SECONDS, process.kill)
    watchdog.start()
    try:
        lines = []
        while len(lines) != count and until not in lines:
            lines.append(process.stdout.readline())
            assert lines[-1], f"the board stopped after {lines}"
            lines[-1] = lines[-1].strip()
        return lines
    finally:
        watchdog.cancel()
        process.kill()
        process.communicate()


class Board:
    def __init__(self, program, image, unique_id, files=None, program_bytes=256):
        self.program, self.image, self.unique_id, self.program_bytes = program, image, unique_id, program_bytes
        if not image.exists():
            system = LittleFS(
                block_size=4096, block_count=PICO_W_BLOCKS, read_size=32, prog_size=256, disk_version=0x20000
            )
            for name, data in (files or {}).items():
                with system.open(name, "wb") as file:
                    file.write(data)
            image.write_bytes(system.context.buffer)

    def _mounted(self):
        data = self.image.read_bytes()
        context = UserContext(buffer=bytearray(data))
        system = LittleFS(context, mount=False, block_size=4096, block_count=len(data) // 4096)
        system.mount()
        return system

    def read(self, path):
        """Return a file's bytes, or None if it is missing."""
        try:
            with self._mounted().open(path, "rb") as file:
                return file.read()
        except FileNotFoundError:
            return None

    def files(self):
        system, found = self._mounted(), {}
        for folder, _, names in system.walk("/"):
            for path in (f"{folder.rstrip('/')}/{name}" for name in names):
                with system.open(path, "rb") as file:
                    found[path] = file.read()
        return found

    def take_writes(self):
        """Yield each (offset, bytes) that was written to the flash since the last call."""
        log = self.image.with_name(self.image.name + ".log")
        data, at = log.read_bytes(), 0
        log.write_bytes(b"")
        while at < len(data):
            offset, length = struct.unpack_from("<II", data, at)
            yield offset, data[at + 8 : (at := at + 8 + length)]

    def _environment(self):
        return {
            "BOARD_IMAGE": str(self.image),
            "BOARD_ID": self.unique_id,
            "BOARD_PROGRAM_BYTES": str(self.program_bytes),
        }

    def start(self):
        """Power the board up, so that it runs its main.py."""
        environment = self._environment() | {"BOARD_START": "1"}
        return subprocess.Popen(
            [self.program, BOOT], env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    def plug_in(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def unplug(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()

    def _serve(self):
        with suppress(OSError):
            while True:
                with self._listener.accept()[0] as client, suppress(ConnectionError):
                    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    soft_reset = False
                    while self._relay(client, soft_reset):
                        soft_reset = True

    def _relay(self, client, soft_reset):
        """Run one MicroPython process. The unix port exits on a soft reset; then this returns True."""
        ours, theirs = pty.openpty()
        tty.setraw(theirs)
        process = subprocess.Popen(
            [self.program, "-i", BOOT], env=self._environment(), stdin=theirs, stdout=theirs, stderr=theirs
        )
        os.close(theirs)
        try:
            _read_until(ours, b">>> ")
            if soft_reset:
                os.write(ours, b"\x01")
                _read_until(ours, RAW_BANNER)
                client.sendall(b"MPY: soft reboot\r\n" + RAW_BANNER)
            while True:
                if client in select.select([client, ours], [], [])[0]:
                    if not (data := client.recv(4096)):
                        return False
                    os.write(ours, data)
                    continue
                try:
                    data = os.read(ours, 4096)
                except OSError:
                    return True
                client.sendall(data)
        finally:
            process.kill()
            process.wait()
            os.close(ours)


def _read_until(descriptor, ending):
    data = b""
    while not data.endswith(ending):
        data += os.read(descriptor, 4096)


class RunningBoard(Board):
    """One that stays powered between clients. As on a real one, Ctrl-C interrupts main.py, and a soft reset runs it
    again unless the raw REPL asked for that."""

    def _serve(self):
        self._power_up()
        try:
            with suppress(OSError):
                while True:
                    if self._listener in select.select([self._listener, self._console], [], [])[0]:
                        with self._listener.accept()[0] as client, suppress(ConnectionError):
                            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                            self._attend(client)
                    else:
                        self._printed()
        finally:
            self._power_down()

    def _power_up(self, raw=False):
        self._console, theirs = pty.openpty()
        tty.setraw(theirs)
        self._in_main, self._raw = not raw, raw
        environment = self._environment() | ({} if raw else {"BOARD_START": "1"})
        command = [self.program, "-i", BOOT]
        self._process = subprocess.Popen(command, env=environment, stdin=theirs, stdout=theirs, stderr=theirs)
        os.close(theirs)

    def _power_down(self):
        self._process.kill()
        self._process.wait()
        os.close(self._console)

    def reset(self):
        self._process.kill()

    def _printed(self):
        try:
            return os.read(self._console, 4096)
        except OSError:  # the unix port exits on a soft reset
            self._power_down()
            self._power_up(self._raw)
            if not self._raw:
                return b""
            _read_until(self._console, b">>> ")
            os.write(self._console, b"\x01")
            _read_until(self._console, RAW_BANNER)
            return b"MPY: soft reboot\r\n" + RAW_BANNER

    def _attend(self, client):
        while True:
            if client not in select.select([client, self._console], [], [])[0]:
                client.sendall(self._printed())
            elif not (data := client.recv(4096)):
                return
            elif self._in_main and b"\x03" in data:
                self._process.send_signal(signal.SIGINT)
                _read_until(self._console, b">>> ")
                self._in_main = False
                self._type(data.rpartition(b"\x03")[2])
            else:
                self._type(data)

    def _type(self, data):
        self._raw = data.endswith(b"\r\x01") or (self._raw and not data.endswith(b"\r\x02"))
        with suppress(OSError):
            os.write(self._console, data)
