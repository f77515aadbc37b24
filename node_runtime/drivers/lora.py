"""LoRa, through micropython-lib's `lora`. It has no addresses, so every neighbour is on port 1."""

import lora
from machine import SPI, Pin

from node_runtime.drivers.chip import pause
from node_runtime.portable import const, load

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

_SPARE_MS = const(100)

# An SX127x's registers
_FIFO_POINTER = const(0x0D)
_LAST_FRAME_AT = const(0x10)
_FLAGS = const(0x12)
_HAS_FRAME = const(0x40)  # a flag
_WRITE = const(0x80)


class Radio:
    rssi = stream = None

    def __init__(
        self,
        node: int,
        pins: "dict[str, int]",
        lora_cfg: "dict[str, int]",
        modem: str = "SX1276",
        power_chip: "dict[str, int] | None" = None,
        **modem_options: int,
    ) -> None:
        """`pins` has the SPI bus number, sck, mosi and miso, and the modem's own pins by its names for them."""
        if power_chip:
            load("drivers.axp").power_the_radio(**power_chip)
        wires = {name: Pin(number) for name, number in pins.items() if name != "spi"}
        self._spi = SPI(pins["spi"], 2_000_000, sck=wires.pop("sck"), mosi=wires.pop("mosi"), miso=wires.pop("miso"))
        self._select, self._is_sx127x = wires["cs"], modem.startswith("SX127")
        self._control_pins: Any = wires["cs"], wires["reset"]
        self._hold(False)  # a hold can outlast a reset
        self._modem: Any = getattr(lora, modem)(spi=self._spi, lora_cfg=lora_cfg, **dict(wires, **modem_options))
        self._modem.calibrate()  # with a TCXO, it could not at power-on
        self._modem.calibrate_image()  # which returns once the modem is ready for a command
        if not self._is_sx127x:
            # Before 0.1.6, lora-sx126x masks the CRC error, and so passes damaged frames. This is the SetDioIrqParams
            # of 0.1.6: flag sent, received, CRC error and timeout, and put all but the CRC error on DIO1.
            self._transfer(b"\x08\x02\x43\x02\x03\0\0\0\0")
        self.profile = (255, self._airtime_ms(255), False)
        # The modem holds one frame. Asking it needs no interrupt pin, so a wrong one does no harm.
        self.poll_ms = max(1, self._airtime_ms(1) // 2)
        self.wake()

    def _airtime_ms(self, length: int) -> int:
        return int(self._modem.get_time_on_air_us(length)) // 1000

    def _hold(self, is_held: bool) -> None:
        """Keep the pins' levels through light sleep, in which an ESP32-S3, C3 or C6 lets them float."""
        try:
            for pin in self._control_pins:
                pin.init(hold=is_held)
        except TypeError:  # only an ESP32 has `hold`
            pass

    def close(self) -> None:
        self._hold(False)
        self._modem.sleep()

    def sleep(self) -> None:
        self.close()
        self._hold(True)

    def wake(self) -> None:
        self._hold(False)
        self._modem.start_recv(continuous=True)

    def send(self, frame: bytes, port: int) -> None:
        """Send a frame. The library's own `send` would wait for ever on a modem that has hung."""
        airtime_ms = self._airtime_ms(len(frame))
        self._modem.prepare_send(frame)
        self._modem.start_send()
        pause(airtime_ms)
        for _ in range(_SPARE_MS + airtime_ms // 8):
            if self._modem.poll_send() is not True:  # and then it listens again
                return
            pause(1)
        raise OSError("the modem did not finish sending")

    def receive(self) -> "tuple[bytes, int] | None":
        if self._is_sx127x:  # the library reads on from the last good frame, so after a bad one it would get garbage
            if not self._transfer((_FLAGS, 0)) & _HAS_FRAME:
                return None
            self._transfer((_FIFO_POINTER | _WRITE, self._transfer((_LAST_FRAME_AT, 0))))
        packet = self._modem.poll_recv()
        if isinstance(packet, bool):
            return None
        self.rssi = packet.rssi
        return bytes(packet), 1

    def _transfer(self, command: "bytes | tuple[int, int]") -> int:
        """Send a command past the library. Return the answer's second byte, which is an SX127x's register."""
        words = bytearray(command)
        self._select(0)
        self._spi.write_readinto(words, words)
        self._select(1)
        return words[1]
