"""nRF24L01+, through micropython-lib's `nrf24l01`. A port is the neighbour's id plus 1, and gives its pipe address.

Payloads are padded to 32 bytes, so the first byte is the frame's length.
"""

from machine import SPI, Pin
from nrf24l01 import NRF24L01

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any


def _pipe(port: int) -> bytes:
    return port.to_bytes(3, "little") + b"hl"


class Radio:
    profile = (31, 8, True)
    rssi = stream = None
    poll_ms = 1  # the chip holds three frames, of 1.3 ms each

    def __init__(self, node: int, pins: "dict[str, int]", channel: int = 46) -> None:
        spi = SPI(pins["spi"], sck=Pin(pins["sck"]), mosi=Pin(pins["mosi"]), miso=Pin(pins["miso"]))
        select, enable = Pin(pins["cs"]), Pin(pins["ce"])
        self._control_pins: Any = select, enable
        self._hold(False)  # a hold can outlast a reset
        self._chip = chip = NRF24L01(spi, select, enable, channel, 32)
        self._heard: list[bytes] = []
        chip.open_rx_pipe(0, _pipe(0))
        chip.open_rx_pipe(1, _pipe(node + 1))
        self._listen()

    def _hold(self, is_held: bool) -> None:
        """Keep the pins' levels through light sleep, in which an ESP32-S3, C3 or C6 lets them float."""
        try:
            for pin in self._control_pins:
                pin.init(hold=is_held)
        except TypeError:  # only an ESP32 has `hold`
            pass

    def close(self) -> None:
        self._hold(False)
        self._chip.stop_listening()

    def sleep(self) -> None:
        self.close()
        self._hold(True)

    def wake(self) -> None:
        self._hold(False)
        self._listen()

    def _listen(self) -> None:
        self._chip.reg_write(1, 2)  # EN_AA: acknowledge on pipe 1 alone, not broadcasts on pipe 0
        self._chip.start_listening()

    def _drain(self) -> None:
        while len(self._heard) < 8 and self._chip.any():
            self._heard.append(self._chip.recv())

    def send(self, frame: bytes, port: int) -> bool:
        chip = self._chip
        chip.ce(0)
        self._drain()  # stop_listening discards frames that the chip has already acknowledged
        chip.stop_listening()
        chip.reg_write(1, 3 if port else 2)  # a sender waits for its acknowledgement on pipe 0
        chip.open_tx_pipe(_pipe(port))
        try:
            chip.send(bytes((len(frame),)) + frame)
        except OSError as error:
            if str(error) != "send failed":  # then it is the chip that does not answer, and not the neighbour
                raise
            return False
        finally:
            self._listen()
        return True

    def receive(self) -> "tuple[bytes, int] | None":
        self._drain()
        if not self._heard:
            return None
        data = self._heard.pop(0)
        id_bytes = data[1] >> 3 & 3
        # A management frame has no ids, and is answered on the common pipe.
        port = int.from_bytes(data[4 : 4 + id_bytes], "big") + 1 if id_bytes else 0
        return data[1 : 1 + data[0]], port
