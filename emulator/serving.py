"""The gateways' serial ports on loopback sockets, with the emulated clock held to real time."""

import os
import select
import socket
import time
from collections.abc import Sequence
from threading import Event

from codec.support.errors import InputError
from emulator.host import Advance, Serial

_POLL_SECONDS = 0.002
_MAX_LAG_SECONDS = 0.05  # that is made up for; an emulation that is slower than asked stays slower


class _Line:
    """One gateway's port, for one client at a time."""

    def __init__(self, port: int) -> None:
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            cause = os.strerror(error.errno or 0) if isinstance(error, OSError) else "there is no such port"
            raise InputError(f"cannot serve on port {port}: {cause}") from None
        self.url = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"
        self._client: socket.socket | None = None

    def fileno(self) -> int:
        return (self._client or self._listener).fileno()

    def attend(self, board: Serial) -> None:
        if not self._client:
            self._client = self._listener.accept()[0]
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._client.setblocking(False)
            return
        try:
            data = self._client.recv(4096)
        except OSError:
            data = b""
        if not data:
            self._hang_up()
        elif answer := board(data):
            try:
                self._client.send(answer)  # as on a serial port, what the host does not read in time is lost
            except BlockingIOError:
                pass
            except OSError:
                self._hang_up()

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    def close(self) -> None:
        self._hang_up()
        self._listener.close()


class Server:
    def __init__(self, first_port: int, count: int) -> None:
        """Listen on so many ports in a row. With 0, each is any free one."""
        self._lines: list[_Line] = []
        try:
            for offset in range(count):
                self._lines.append(_Line(first_port + offset if first_port else 0))
        except InputError:
            self.close()
            raise
        self.urls = [line.url for line in self._lines]

    def run(self, advance: Advance, boards: Sequence[Serial], speed: float, step_us: int, stop: Event) -> None:
        """Emulate in steps, and serve the clients between them."""
        max_behind_us = max(_MAX_LAG_SECONDS * speed * 1e6, 1)
        behind_us = 0.0
        last = time.monotonic()
        while not stop.is_set():
            now = time.monotonic()
            behind_us = min(behind_us + (now - last) * speed * 1e6, max_behind_us)
            last = now
            taken_us = min(int(behind_us), step_us)
            behind_us -= taken_us
            if not advance(taken_us):
                return
            for line in select.select(self._lines, [], [], 0 if behind_us >= step_us else _POLL_SECONDS)[0]:
                line.attend(boards[self._lines.index(line)])

    def close(self) -> None:
        for line in self._lines:
            line.close()
