"""As in the previews of MicroPython 2, which have no `STA_IF`."""

from machine import Wiring


class WLAN:
    IF_STA = 0

    def __init__(self, interface):
        self._chip = Wiring.latest.chip

    def active(self, on):
        self._chip.power_on()
        self._chip.is_on = on

    def config(self, *, channel):
        assert self._chip.is_on
        if not 1 <= channel <= 11:  # the ESP-IDF's default country, which MicroPython never changes
            raise OSError("ESP_ERR_INVALID_ARG")
        self._chip.channel = channel
