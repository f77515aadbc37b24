"""A serial port that leads to a gateway board. It may be noisy, shared with the board's prints, or unplugged."""

import asyncio
import errno
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import serialx
from serialx.common import UnknownUriScheme

from codec.serial import ANSWER, BAUD, LEAD, Segment, decode_segment
from codec.support.errors import FormatError, InputError
from hoplabel.controller.serial import ANSWER_SECONDS, as_answer, question

T = TypeVar("T")

_STARTING_SECONDS = 10  # that an emulator may take to open its socket
_OPENING_SECONDS = 5
_SOFT_RESET = b"\x04"
_RESET_SECONDS = 5
_SILICON_LABS = 0x10C4
_PORT_ERRORS = (OSError, serialx.SerialException)


def _opens_with_a_reset(port: str) -> bool:
    """Say whether this is a CP210x on Windows, whose driver raises DTR and RTS at different times."""
    ports = serialx.list_serial_ports() if sys.platform == "win32" else []
    return any(each.vid == _SILICON_LABS and each.device.lower() == port.lower() for each in ports)


def _resolved(port: str) -> str:
    """Return the device that one of pyserial's own URLs stands for, such as hwgrep://CP2102. serialx lacks those."""
    if not port.lower().startswith(("hwgrep://", "spy://", "alt://")):
        return port
    import serial

    return str(serial.serial_for_url(port, do_not_open=True).port)


class SerialPort:
    max_pause_seconds = 0.025

    def __init__(self, name: str, on_print: Callable[[str], object] = lambda text: None) -> None:
        if re.fullmatch(r"([^/\\]+:)?\d+", name):
            raise InputError(f"{name!r} is not a port; `emulate --serve 7000` is at socket://127.0.0.1:7000")
        self.name, self._on_print = name, on_print
        self.trouble = self.last_print = ""
        self._serial: serialx.AsyncSerial | None = None
        self._next_reset = 0.0

    async def open(self) -> None:
        """Open the port now, for a command that does not wait for it."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + (_STARTING_SECONDS if self.name.startswith("socket://") else 0)
        while not await self._open():
            if loop.time() >= deadline or "refused" not in self.trouble:
                raise InputError(f"cannot open {self.name}: {self.trouble}")
            await asyncio.sleep(ANSWER_SECONDS)

    async def _open(self) -> serialx.AsyncSerial | None:
        """Open the port. An ESP32 restarts whenever RTS is high and DTR is low, so the two must change in order."""
        is_delicate = _opens_with_a_reset(self.name)
        level = serialx.PinState.LOW if is_delicate else serialx.PinState.HIGH
        try:
            port = serialx.async_serial_for_url(
                _resolved(self.name), baudrate=BAUD, dtr_on_open=level, rts_on_open=level
            )
            async with asyncio.timeout(_OPENING_SECONDS):
                await port.open()
            self._serial = port
            if is_delicate:
                await port.set_modem_pins(dtr=True)
                await port.set_modem_pins(rts=True)
        except (ValueError, UnknownUriScheme) as error:
            raise InputError(f"{self.name!r} is not a port: {error}") from None
        except _PORT_ERRORS as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else str(error) or "it does not answer"
            self.trouble = "another program has it" if number == errno.EBUSY else cause
            await self.close()
        return self._serial

    async def close(self) -> None:
        port, self._serial = self._serial, None
        if port:
            with suppress(*_PORT_ERRORS):  # a socket has no such lines, and a port that is unplugged none any more
                await port.set_modem_pins(rts=False)
                await port.set_modem_pins(dtr=False)
            port.abort()
            with suppress(*_PORT_ERRORS):
                await port.wait_closed()

    async def ask(self, segment: Segment) -> Segment | None:
        """Send a segment once, and return the answer if one comes in time."""
        if port := self._serial or await self._open():
            self.trouble = ""
            limit = asyncio.timeout(ANSWER_SECONDS)
            try:
                async with limit:
                    await port.write(question(segment))
                    while not (answer := as_answer(await self._read(port), segment)):
                        pass
                return answer
            except (EOFError, *_PORT_ERRORS):
                if limit.expired():
                    return None
                self.trouble = "the connection is lost"
                await self.close()
        await asyncio.sleep(ANSWER_SECONDS)
        return None

    async def _read(self, port: serialx.AsyncSerial) -> Segment | None:
        try:
            line = await port.readuntil(b"\n")
        except asyncio.LimitOverrunError as endless:
            line = await port.read(endless.consumed)
        try:
            segment = decode_segment(line.rstrip(b"\n"))
        except FormatError:
            if LEAD not in line and line.strip(b"> \r\n"):
                self.last_print = line.decode(errors="replace").rstrip()
                self._on_print(self.last_print)
            return None
        if segment.kind & ANSWER:
            return segment
        await self._leave_repl(port)
        return None

    async def _leave_repl(self, port: serialx.AsyncSerial) -> None:
        """Restart a board that echoes, as only the REPL does. mpremote leaves it there, and so does a stray Ctrl-C."""
        self.trouble = "the board is at its REPL"
        now = asyncio.get_running_loop().time()
        if now >= self._next_reset:
            self._next_reset = now + _RESET_SECONDS
            await port.write(_SOFT_RESET)

    async def compute(self, work: Callable[[], T]) -> T:
        return await asyncio.to_thread(work)

    def explain_silence(self) -> str:
        cause = self.trouble or "another program may be using it, or its board was not flashed with --gateway"
        said = f". The board last printed: {self.last_print}" if self.last_print else ""
        return f"no gateway answers on {self.name}: {cause}{said}"
