"""LoRa, through micropython-lib's `lora`. It has no addresses, so every neighbour is on port 1."""

import lora
from machine import SPI, Pin


class Radio:
    rssi = None

    def __init__(self, node: int, pins: "dict[str, int]", lora_cfg: "dict[str, int]", modem: str = "SX1276") -> None:
        """`pins` has the SPI bus number, sck, mosi and miso, and the modem's own pins by its names for them."""
        wires = {name: Pin(number) for name, number in pins.items() if name != "spi"}
        spi = SPI(pins["spi"], 2_000_000, sck=wires.pop("sck"), mosi=wires.pop("mosi"), miso=wires.pop("miso"))
        self._modem = getattr(lora, modem)(spi=spi, lora_cfg=lora_cfg, **wires)
        self.profile = (255, self._modem.get_time_on_air_us(255) // 1000, False)
        self.wake()

    def sleep(self) -> None:
        self._modem.sleep()

    def wake(self) -> None:
        self._modem.start_recv(continuous=True)

    def send(self, frame: bytes, port: int) -> None:
        self._modem.send(frame)

    def receive(self) -> "tuple[bytes, int] | None":
        packet = self._modem.poll_recv()  # True while listening; it also resumes listening after a send
        if isinstance(packet, bool):
            return None
        self.rssi = packet.rssi
        return bytes(packet), 1
