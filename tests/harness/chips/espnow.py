"""An ESP32's Wi-Fi and MicroPython's built-in `espnow`, with the limits that its documentation states."""

from errno import ETIMEDOUT

import clock
from machine import Wiring
from spi_chip import Chip, air

EVERYONE = b"\xff" * 6


class Wifi(Chip):
    """It acknowledges while it is on, even if nothing reads its frames."""

    slow_sends = 0  # so many of the next get no verdict in time, as on a crowded channel

    def __init__(self):
        self.mac, self.link = len(air).to_bytes(6, "big"), None
        super().__init__()

    def power_on(self):
        super().power_on()
        self.is_on, self.channel = False, None

    def is_listening(self):
        return self.is_on

    def tuning(self):
        return "wifi", self.channel

    def hear(self, frame, sender):
        if sender.addressee not in (self.mac, EVERYONE):
            return False
        link = self.link
        if link and sum(len(held) + 13 for _, held in link.inbox) + len(frame) + 13 <= link.rxbuf:
            link.inbox.append((sender.mac, frame))
            self.heard_at_us = clock.now_us
        return True


class ESPNow:
    def __init__(self):
        self._chip, self._peers = Wiring.latest.chip, set()
        self.inbox, self.rxbuf, self.peers_table = [], 526, {}

    def config(self, *, rxbuf):
        assert not self._chip.link, "rxbuf counts only at the next activation"
        self.rxbuf = rxbuf

    def active(self, on):
        assert self._chip.is_on or not on
        self._chip.link = self if on else None

    def add_peer(self, mac):
        if not self._chip.link or mac in self._peers or len(self._peers) == 20:
            raise OSError("ESP_ERR_ESPNOW_NOT_INIT, _EXIST or _FULL")
        self._peers.add(mac)

    def del_peer(self, mac):
        self._peers.remove(mac)

    def send(self, mac, message):
        if mac not in self._peers or self._chip.is_hung:
            raise OSError("ESP_ERR_ESPNOW_NOT_FOUND or _NO_MEM")
        assert len(message) <= 250
        if self._chip.slow_sends:
            self._chip.slow_sends -= 1
            clock.sleep_ms(100)
            raise OSError(ETIMEDOUT)
        self._chip.addressee = mac
        return any(self._chip.transmit(bytes(message))) or mac == EVERYONE

    def recv(self, timeout_ms=300_000):
        assert timeout_ms == 0, "this would block the main loop"
        if not self.inbox:
            return None, None
        self.peers_table[self.inbox[0][0]] = [-71, 0]
        self._chip.read_after_us = clock.now_us - self._chip.heard_at_us
        return self.inbox.pop(0)
