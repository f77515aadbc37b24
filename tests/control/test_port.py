"""Opening and closing a real serial port."""

import asyncio
import os
import pty
from types import SimpleNamespace

import pytest
import serialx

from codec.serial import Segment
from codec.support.errors import InputError
from hoplabel.controller import port
from hoplabel.controller.port import SerialPort


class Esp32:
    """Its reset line is pulled whenever RTS is high and DTR is low. As on Windows, closing drops DTR first."""

    def __init__(self, is_cp210x):
        self.is_cp210x, self.dtr, self.rts, self.resets = is_cp210x, False, False, 0

    def __call__(self, url, baudrate, dtr_on_open, rts_on_open):
        self._on_open = dtr_on_open is serialx.PinState.HIGH, rts_on_open is serialx.PinState.HIGH
        return self

    def _set(self, **levels):
        vars(self).update(levels)
        self.resets += self.rts and not self.dtr

    async def open(self):
        if self.is_cp210x:
            self._set(rts=self._on_open[1])
        self._set(dtr=self._on_open[0], rts=self._on_open[1])

    async def set_modem_pins(self, **levels):
        self._set(**levels)

    def abort(self):
        self._set(dtr=False)
        self._set(rts=False)

    async def wait_closed(self):
        pass


@pytest.mark.parametrize("vendor", [0x10C4, 0x1A86])
def test_opening_and_closing_on_windows_restarts_no_esp32(monkeypatch, vendor):
    board = Esp32(is_cp210x=vendor == 0x10C4)
    monkeypatch.setattr(port, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(serialx, "list_serial_ports", lambda: [SimpleNamespace(device="COM7", vid=vendor)])
    monkeypatch.setattr(serialx, "async_serial_for_url", board)

    async def use():
        serial_port = SerialPort("com7")
        await serial_port.open()
        assert (board.dtr, board.rts) == (True, True)
        await serial_port.close()

    asyncio.run(use())
    assert board.resets == 0


@pytest.mark.parametrize("form", ["{}", "spy://{}?file=/dev/null", "alt://{}"])
def test_a_port_without_modem_lines_opens_once_by_any_of_its_names(form):
    board_end, host_end = pty.openpty()
    name = os.ttyname(host_end)

    async def use():
        printed = []
        first = SerialPort(form.format(name), printed.append)
        await first.open()
        with pytest.raises(InputError, match="another program has it"):
            await SerialPort(name).open()
        os.write(board_end, b"hello\n")
        while not printed:
            assert await first.ask(Segment(0, b"abcd", 1, b"")) is None
        await first.close()
        return printed

    assert asyncio.run(use()) == ["hello"]
    os.close(board_end), os.close(host_end)
